"""Optimal and max-log component decoding, on the trellis of partial syndromes (Wolf, 1978)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.forms import fenced
from jaxcp.backend.indexing import gather
from jaxcp.backend.primitives import signs
from jaxcp.backend.reductions import least, reduce_first, sum_first
from jaxcp.codes.binary import pack_rows
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput
from jaxcp.llrs import saturate

MAX_TRELLIS_NODES = 1 << 21
_UNREACHABLE = np.float32(-1e30)  # not -inf, whose differences and gradients are NaN
_LEAST_PROBABILITY = 1e-28  # above it, what float32 flushes to 0 cannot show


def _trellis_nodes(code: ComponentCode) -> int:
    redundancy = code.length - code.dimension
    if code.length << redundancy > MAX_TRELLIS_NODES:
        raise ValueError(
            f"APP decoding of ({code.name}) needs a trellis of {code.length} x 2^{redundancy} "
            "nodes, and the limit is 2^21. Use a code of less redundancy, or a Chase decoder."
        )
    return code.length << redundancy


def _largest(metrics: Array) -> Array:
    return -least(jnp.abs(metrics))  # max-log metrics are never positive


def _log_add(a: Array, b: Array) -> Array:
    larger, smaller = jnp.where(a < b, b, a), jnp.where(a < b, a, b)
    return larger + jnp.log(1 + jnp.exp(smaller - larger))


@fenced
def _exp(metrics: Array) -> Array:
    return jnp.exp(metrics)


def _log_sum(metrics: Array) -> Array:
    shift = reduce_first(lax.stop_gradient(metrics), np.float32(-np.inf), lax.max)
    return shift + jnp.log(sum_first(_exp(metrics - shift[None])))


class _Semiring(NamedTuple):
    """How the metrics of paths are joined, added in pairs, and added over all states."""

    times: Callable[[Array, Array], Array]
    plus: Callable[[Array, Array], Array]
    total: Callable[[Array], Array]
    zero: float
    one: float


_PROBABILITIES = _Semiring(jnp.multiply, jnp.add, sum_first, 0, 1)
_LOGARITHMS = _Semiring(jnp.add, _log_add, _log_sum, float(_UNREACHABLE), 0)
_MAX_LOG = _LOGARITHMS._replace(plus=jnp.maximum, total=_largest)


def _totals(code: ComponentCode, ring: _Semiring, zeros: Lanes, ones: Lanes) -> tuple[Lanes, Lanes]:
    """For each bit at 0 and at 1, the total over all codewords of the other bits' metrics."""
    checks = code.parity_check_matrix
    states = np.arange(1 << len(checks), dtype=np.int32)
    sections = (pack_rows(checks)[0], zeros, ones)

    def extend(metric: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
        column, zero, one = section[:3]
        moved = gather(metric, column ^ states)
        return ring.plus(ring.times(metric, zero[None]), ring.times(moved, one[None])), moved

    def forward(metric: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
        return extend(metric, section)[0], metric

    def backward(metric: Array, section: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        (extended, moved), past = extend(metric, section), section[3]
        return extended, (ring.total(ring.times(past, metric)), ring.total(ring.times(past, moved)))

    ends = jnp.full((len(states), *zeros.shape[1:]), ring.zero, jnp.float32).at[0].set(ring.one)
    _, pasts = control.scan(forward, ends, sections)
    return control.scan(backward, ends, (*sections, pasts), reverse=True)[1]


def _in_logarithms(code: ComponentCode, ring: _Semiring, llr: Lanes) -> Lanes:
    zero, one = _totals(code, ring, jnp.minimum(llr, 0), jnp.minimum(-llr, 0))
    return saturate(zero - one)


def _output(w: Lanes, l_in: Lanes, l_ch: Lanes) -> SoftOutput:
    return SoftOutput(w, jnp.ones(w.shape, bool), signs(w + l_in < 0), l_in, l_ch, {})


def _app(code: ComponentCode, l_in: Lanes, l_ch: Lanes) -> SoftOutput:
    # Probabilities need no logarithm at each node. Logarithms take over where they underflow.
    llr = saturate(l_in)
    totals = jnp.stack(_totals(code, _PROBABILITIES, lax.logistic(llr), lax.logistic(-llr)))
    fine = (totals > _LEAST_PROBABILITY).all((0, 1))[None]
    zero, one = jnp.log(jnp.where(fine[None], totals, 1))

    def mended() -> Array:
        return jnp.where(fine, zero - one, _in_logarithms(code, _LOGARITHMS, llr))

    return _output(lax.cond(fine.all(), lambda: zero - one, mended), l_in, l_ch)


def _max_log_app(code: ComponentCode, l_in: Lanes, l_ch: Lanes) -> SoftOutput:
    return _output(_in_logarithms(code, _MAX_LOG, saturate(l_in)), l_in, l_ch)


def app() -> ComponentDecoder:
    """Exact a-posteriori decoding: `w` is the extrinsic LLR. It takes n 2^(n-k) steps a word.

    >>> round(float(jaxcp.app()(jaxcp.spc(3), jnp.array([0.0, 1.0, 2.0])).w[0]), 3)
    0.735
    """
    return Kernel(_app, _trellis_nodes)


def max_log_app() -> ComponentDecoder:
    """`app` with each sum over codewords replaced by its largest term."""
    return Kernel(_max_log_app, _trellis_nodes)
