"""Chase decoding on integers, as docs/integer-decoders.md specifies it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import stored
from jaxcp.backend.indexing import pick
from jaxcp.backend.primitives import kept, narrow
from jaxcp.backend.reductions import BEYOND, least_keys
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import DECODES, Kernel, SoftOutput, in_blocks
from jaxcp.components.candidates import list_candidates, most_likely
from jaxcp.components.chase import working_set
from jaxcp.components.patterns import Patterns, suited_patterns
from jaxcp.components.rivals import combine_rivals
from jaxcp.components.syndromes import syndrome_of


def largest(bits: int) -> int:
    """Of a signed value, whose range is symmetric."""
    return (1 << bits - 1) - 1


def saturated(values: Array, bits: int) -> Array:
    return jnp.clip(values, -largest(bits), largest(bits))


def _weakest(size: Array, count: int, most: int) -> tuple[Array, Array]:
    """Positions and sizes. A key holds the size above the position, so a minimum finds both."""
    shift = (len(size) - 1).bit_length()
    narrowest = np.min_scalar_type(most + 1 << shift)
    keys = size.astype(narrowest) << shift | lax.broadcasted_iota(narrowest, size.shape, 0)
    found = least_keys(stored(keys), max(count, 1))[:count].astype(jnp.int32)
    return found & (1 << shift) - 1, found >> shift


def _metrics(
    code: ComponentCode,
    l_in: Array,
    l_ch: Array,
    *,
    patterns: Patterns,
    input_bits: int,
    metric_bits: int,
    known: int,
) -> tuple[Array, ...]:
    """Each bit's saturated input, its least rival metric and whether the best candidate flips it;
    and each word's best metric and weakest sizes. `BEYOND` stands for no candidate."""
    l_in = saturated(jnp.where(jnp.abs(l_ch) == known, l_ch, l_in), input_bits)
    l_in = kept(narrow(l_in, largest(input_bits)))
    size = jnp.abs(l_in)
    weak = _weakest(size, patterns.span, largest(input_bits))
    syndrome = syndrome_of(code, l_in < 0)

    def cost(positions: Array) -> Array:
        return jnp.abs(pick(l_in, positions).astype(jnp.int32))

    found = list_candidates(code, patterns, syndrome, weak, cost, size[-1:].astype(jnp.int32))
    metric = jnp.minimum(found.metric, (1 << metric_bits) - 1)
    found = found._replace(metric=jnp.where(found.metric < BEYOND, metric, BEYOND))
    best = most_likely(found, code.length)
    rival, flipped = combine_rivals(found, best, found.metric, "min", code.length)
    return l_in.astype(jnp.int32), rival, flipped, best.metric, weak[1]


def integer_chase(
    code: ComponentCode,
    l_in: Array,
    l_ch: Array,
    *,
    p: int,
    patterns: Patterns | None,
    input_bits: int,
    metric_bits: int,
    known: int,
) -> SoftOutput:
    """`chase` for int32 inputs, which it saturates. A bit whose `l_ch` is ±`known` hears no
    message. Its `w` is 0 without an alternative.

    The features are `rival`, `best_metric` and the `weakest` sizes, as `_metrics` gives them, and
    the code's `checks` and `radius`.
    """
    patterns = (patterns or suited_patterns(code, p)).on(code)
    widths = {"input_bits": input_bits, "metric_bits": metric_bits}
    kernel = Kernel(_metrics, working_set, patterns=patterns, known=known, **widths)
    l_in, rival, flipped, best, weakest = in_blocks(kernel, code, l_in, l_ch)
    decision = jnp.where((l_in < 0) ^ flipped, np.int32(-1), np.int32(1))
    has_alternative = rival < BEYOND
    w = jnp.where(has_alternative, decision * (rival - best) - l_in, 0)
    features: dict[str, Any] = {"rival": rival, "best_metric": best, "weakest": weakest}
    features |= {"checks": np.int32(code.length - code.dimension), "radius": np.int32(code.radius)}
    counters = {DECODES: jnp.float32(len(patterns.masks))}
    return SoftOutput(w, has_alternative, decision, l_in, l_ch, features, counters)
