"""Optimal and max-log component decoding, on the trellis of partial syndromes (Wolf, 1978)."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.layout import least, look_up, reduce_first, signs, stored, sum_first
from jaxcp.codes.binary import pack_rows
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.component import ComponentDecoder, SoftOutput, from_kernel, saturate

MAX_TRELLIS_NODES = 1 << 21
_UNREACHABLE = np.float32(-1e30)  # not -inf, whose differences and gradients are NaN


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


def _log_sum(metrics: Array) -> Array:
    shift = reduce_first(lax.stop_gradient(metrics), np.float32(-np.inf), lax.max)
    return shift + jnp.log(sum_first(stored(jnp.exp(metrics - shift[None]))))


def _kernel(
    pair: Callable[[Array, Array], Array],
    total: Callable[[Array], Array],
    code: ComponentCode,
    l_in: Array,
    l_ch: Array,
) -> SoftOutput:
    checks = code.parity_check_matrix
    states = np.arange(1 << len(checks), dtype=np.int32)
    llr = saturate(l_in)
    sections = (pack_rows(checks)[0], llr)

    def after_one(metric: Array, column: Array) -> Array:
        return look_up(metric, column ^ states)

    def extend(zero: Array, one: Array, llr: Array) -> Array:
        return pair(zero + jnp.minimum(llr, 0)[None], one + jnp.minimum(-llr, 0)[None])

    def forward(metric: Array, section: tuple[Array, Array]) -> tuple[Array, Array]:
        return extend(metric, after_one(metric, section[0]), section[1]), metric

    def backward(metric: Array, section: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        column, llr, past = section
        one = after_one(metric, column)
        return extend(metric, one, llr), total(past + metric) - total(past + one)

    ends = jnp.full((len(states), llr.shape[1]), _UNREACHABLE).at[0].set(0)
    _, pasts = lax.scan(forward, ends, sections)
    _, w = lax.scan(backward, ends, (*sections, pasts), reverse=True)
    w = saturate(w)
    return SoftOutput(w, jnp.ones(w.shape, bool), signs(w + llr < 0), l_in, l_ch, {})


def app() -> ComponentDecoder:
    """Exact a-posteriori decoding: `w` is the extrinsic LLR. It takes n 2^(n-k) steps a word.

    >>> round(float(jaxcp.app()(jaxcp.spc(3), jnp.array([0.0, 1.0, 2.0])).w[0]), 3)
    0.735
    """
    return from_kernel(partial(_kernel, _log_add, _log_sum), _trellis_nodes)


def max_log_app() -> ComponentDecoder:
    """`app` with each sum over codewords replaced by its largest term."""
    return from_kernel(partial(_kernel, jnp.maximum, _largest), _trellis_nodes)
