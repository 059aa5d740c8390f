"""Many frames, with the bits that were sent, passing through the scan together.

The pure core is `_advance`. Under `jit`, `vmap` or `grad` it runs once, for all steps. A plain
call runs it in pieces, between which the host shows progress, ends early, and can be interrupted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcp.backend.blocks import entry
from jaxcp.backend.devices import compiled, is_traced
from jaxcp.backend.forms import fenced
from jaxcp.backend.indexing import count_bins
from jaxcp.backend.primitives import rounded_down
from jaxcp.backend.reductions import sum_all
from jaxcp.components.base import SoftOutput
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import (
    Observed,
    Source,
    State,
    Wiring,
    keeping_nan,
    post_process,
    scan,
)
from jaxcp.decoding.window import Window
from jaxcp.fitting.gmi import information_loss
from jaxcp.parts import Part
from jaxcp.postprocessing.base import Params

BYTES_PER_BIT = 48  # the peak, with room for the solvers' copies
HISTOGRAM_EDGES = np.linspace(-32, 32, 257)
_BITS_A_PIECE = 1 << 28  # about a second on one core


class HalfIteration(NamedTuple):
    """What one half iteration did to a population.

    Attributes:
        params: The post-processing's parameters, θ.
        gmi: The GMI that fitting maximises.
        error_probability: Pr[V < 0] for bit 0; a V of 0 counts as half an error.
        histogram: The density of V for bit 0 in 256 bins from -32 to 32, in density evolution.
    """

    params: Params
    gmi: float
    error_probability: float
    histogram: np.ndarray | None


class Population(NamedTuple):
    """A wiring's state at the start. A window has a `stream` of groups of LLRs and signs too."""

    state: State
    stream: tuple[Array, Array] | None = None


def objective_base(stage: MessagePassing, soft: SoftOutput) -> Array:
    """What is added to `v` before its GMI is measured."""
    return soft.l_in if stage.objective == "l_in" else soft.l_ch


def greedy_messages(stage: MessagePassing, params: Params, observed: Observed) -> Array:
    """`v` of one block, with no slope in the parameters that a greedy fit must leave."""
    if held := stage.lifted_post.held:
        params = params | {name: lax.stop_gradient(params[name]) for name in held}
    return post_process(stage, params, observed.soft, observed.memory)[0]


@fenced
def _loss(margin: Array) -> Array:
    return information_loss(margin)


def _tally(
    stage: MessagePassing, signs: Array, soft: SoftOutput, v: Array, *, histogram: bool
) -> Float[Array, " sums"]:
    """A block's bits, their information loss, the wrong `v`, and the histogram."""
    sent = jnp.broadcast_to(signs, v.shape).astype(jnp.float32)
    counts, margin = jnp.abs(sent), sent * v
    loss = _loss(margin + sent * keeping_nan(objective_base(stage, soft), soft.l_in))
    wrong = jnp.where(v == 0, counts / 2, (margin < 0).astype(jnp.float32))
    sums = jnp.stack([sum_all(term) for term in (counts, counts * loss, wrong)])
    if not histogram:
        return sums
    low, bins = HISTOGRAM_EDGES[0].item(), len(HISTOGRAM_EDGES) - 1
    index = rounded_down(jnp.clip((margin - low) * (bins / (-2 * low)), 0, bins - 1))
    filled = count_bins(jnp.where(sent == 0, bins, index), bins)
    return jnp.concatenate([sums, filled.astype(jnp.float32)])


def _rows(thetas: list[Params], records: list[Array | None]) -> HalfIteration:
    """One row for each step and part."""
    params, sums = jax.tree.map(
        lambda *each: lax.collapse(jnp.stack(each, 1), 0, 2), *zip(thetas, records, strict=True)
    )
    if sums is None:
        return HalfIteration(params, None, None, None)  # type: ignore[arg-type]
    means = sums.sum(1)[:, 1:] / jnp.maximum(sums.sum(1)[:, :1], 1)
    density = means[:, 2:] / np.float32(np.diff(HISTOGRAM_EDGES)[0]) if sums.shape[2] > 3 else None
    errors = keeping_nan(means[:, 1], means[:, 0])
    return HalfIteration(params, 1 - means[:, 0], errors, density)  # type: ignore[arg-type]


@compiled(0, 1, 2, 3, 4, donate=(6,))
def _advance(
    stage: MessagePassing,
    wiring: Wiring,
    measure: Part | None,
    count: int,
    phase: int,
    source: Source,
    carry: tuple[State, list[Params]],
    first: Array,
    stream: tuple[Array, Array] | None,
) -> tuple[Any, HalfIteration]:
    """`count` half iterations; or `count` ticks of a window, and the rows of the last."""
    if not isinstance(wiring, Window):
        carry, outputs = scan(
            stage, wiring, source, carry, count, first=first, phase=phase, measure=measure
        )
        return carry, _rows(*outputs)

    @jax.checkpoint
    def tick(ring: State, number: Array) -> tuple[State, HalfIteration]:
        entered = wiring.enter(stage, None, ring, *entry(stream or (), number)), carry[1]
        (ring, _), outputs = scan(stage, wiring, source, entered, wiring.steps, measure=measure)
        return ring, _rows(*outputs)

    ring, rows = lax.scan(tick, carry[0], first + jnp.arange(count, dtype=jnp.int32))
    return (ring, carry[1]), entry(rows, count - 1)


def _own_array(leaf: Any) -> Array:
    """From the host, this neither compiles a copy nor waits for the device."""
    if isinstance(leaf, Array):
        return jnp.array(leaf, jnp.float32)
    return jax.device_put(np.array(leaf, np.float32))


def _require_numbers(rows: HalfIteration) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(rows)):
        raise ValueError(
            "NaN arose, from the channel, the component decoder or the post-processing. "
            "Each must return numbers, also for an LLR of 0."
        )


def evolve(
    stage: MessagePassing,
    wiring: Wiring,
    source: Source,
    population: Population,
    *,
    measured: bool = False,
    histogram: bool = False,
    on_step: Callable[[HalfIteration], bool | None] | None = None,
    on_pause: Callable[[], None] | None = None,
) -> HalfIteration:
    """Run the decoder's half iterations, and return their rows, stacked. The state is used up.

    `on_step` receives each row, and ends the run by returning True. A window's rows are those of
    its last tick, when the start of the stream lies behind it. `on_pause` is called every second
    or so.
    """
    (state, stream), windowed = population, population.stream is not None
    total = stage.half_iterations if stream is None else len(stream[0])
    # Each part needs arrays of its own, since they are donated.
    carry = state, [jax.tree.map(_own_array, stage.post.init(0)) for _ in wiring.parts]
    measure = Part(_tally, histogram=histogram) if measured or on_step else None
    if is_traced(source, population):
        if on_step:
            raise ValueError(
                "Under jit, vmap or grad, no step can be watched or end the run. "
                "Leave out on_step, and give density_evolution stop_early=False."
            )
        return _advance(stage, wiring, measure, total, 0, source, carry, np.int32(0), stream)[1]

    bits = max(leaf.size for leaf in jax.tree.leaves(state)) * (
        stage.half_iterations if windowed else 1
    )
    most = 1 if on_step and not windowed else max(1, _BITS_A_PIECE // bits)
    count = max(size for size in range(1, min(most, total) + 1) if total % size == 0)
    kept: list[HalfIteration] = []
    for first in range(0, total, count):
        phase = first % len(wiring.codes)
        carry, rows = _advance(
            stage, wiring, measure, count, phase, source, carry, np.int32(first), stream
        )
        rows = jax.device_get(rows)
        _require_numbers(rows)
        if on_pause and first + count < total:
            on_pause()
        if windowed and first + count < total:
            continue
        kept.append(rows)
        ends = [on_step(row_of(rows, index)) for index in range(len(rows.gmi))] if on_step else []
        if any(ends):
            break
    return jax.tree.map(lambda *each: np.concatenate(each), *kept)


def row_of(rows: HalfIteration, index: int) -> HalfIteration:
    """One of the rows on the host, with Python numbers."""
    params, gmi, errors, histogram = jax.tree.map(lambda x: x[index], rows)
    return HalfIteration(params, float(gmi), float(errors), histogram)
