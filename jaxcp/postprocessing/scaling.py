"""Rules that scale the soft output: the paper's, Pyndiah's and AFF3CT's."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcp.components.base import SoftOutput
from jaxcp.llrs import LLR_LIMIT
from jaxcp.parts import Part
from jaxcp.postprocessing.base import Params, PostProcessing, from_lists, lift_post

PYNDIAH_ALPHA = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
PYNDIAH_BETA = (0.2, 0.4, 0.6, 0.8, 1.0)


def scale_by_class(params: Params, soft: SoftOutput) -> Array:
    """The `apply` of `linear_scaling`."""
    return jnp.where(soft.has_alternative, params["gamma"], params["delta"]) * soft.w


def linear_scaling(
    gamma: Sequence[float] | float = 0.5, delta: Sequence[float] | float = 1.0
) -> PostProcessing:
    """The paper's rule: `v = gamma w` where an alternative exists, and `delta w` elsewhere."""
    init = from_lists(gamma=gamma, delta=delta)
    return PostProcessing(init, Part(scale_by_class), per_word=True, scaling=True)


def _unscaled(params: Params, soft: SoftOutput) -> Array:
    return soft.w


def unscaled() -> PostProcessing:
    """No post-processing: `v = w`."""
    return PostProcessing(from_lists(), Part(_unscaled), fixed=True, per_word=True)


def _mean_magnitude(values: Array, where: Array) -> Array:
    """The mean of |values| over `where`, or 1 if there is nothing to divide by."""
    total = jnp.where(where, jnp.abs(values), 0).sum()
    count = jnp.maximum(where.astype(jnp.float32).sum(), 1)
    return jnp.where(total > 1e-15 * count, total, count) / count


def normalize_channel(llr: Float[Array, "*frame"]) -> Float[Array, "*frame"]:
    """Divide a frame by its mean magnitude, which bits known for certain do not count in."""
    return llr / _mean_magnitude(llr, jnp.abs(llr) < LLR_LIMIT)


def _pyndiah(params: Params, soft: SoftOutput) -> Array:
    scale = params["alpha"] / _mean_magnitude(soft.w, soft.has_alternative)
    return jnp.where(soft.has_alternative, scale, scale * params["beta"]) * soft.w


def pyndiah_scaling(
    alpha: Sequence[float] | float = PYNDIAH_ALPHA, beta: Sequence[float] | float = PYNDIAH_BETA
) -> PostProcessing:
    """Pyndiah's rule: `v = alpha w / avg|w|` with an alternative, `alpha beta w / avg|w|` without.

    The average is over the frame's bits that have an alternative, and is 1 if there are none.
    """
    return PostProcessing(from_lists(alpha=alpha, beta=beta), Part(_pyndiah), fixed=True)


def _in_channel_units(params: Params, soft: SoftOutput, *, apply: Callable[..., Array]) -> Array:
    unit = _mean_magnitude(soft.l_ch, jnp.abs(soft.l_ch) < LLR_LIMIT)
    w = jnp.where(soft.has_alternative, soft.w / unit, soft.w)  # without one, it is a sign
    return unit * apply(params, soft._replace(w=w, l_in=soft.l_in / unit, l_ch=soft.l_ch / unit))


def in_channel_units(post: PostProcessing) -> PostProcessing:
    """A rule for `chase` on a normalised channel, for the channel as it is received."""
    return post._replace(apply=Part(_in_channel_units, apply=post.apply), per_word=False)


def _aff3ct(params: Params, soft: SoftOutput, *, cp_coef: tuple[float, ...]) -> Array:
    a, b, c, d, e = cp_coef
    p = sum(name.startswith("weakest_") for name in soft.features)
    weakest = sum(soft.features[f"weakest_{rank}"] for rank in range(min(int(e) or p, p)))
    estimate = weakest - c * soft.features["best_metric"] + d * jnp.abs(soft.l_in)
    unopposed = soft.decision * params.get("beta", jnp.maximum(estimate, 0))
    posterior = jnp.where(soft.has_alternative, b * (soft.w + soft.l_in), unopposed)
    return params["alpha"] * (posterior - a * soft.l_in)


def aff3ct_scaling(
    alpha: Sequence[float] | float = 0.5,
    beta: Sequence[float] | float | None = None,
    cp_coef: Sequence[float] = (1, 1, 1, 1, 0),
) -> PostProcessing:
    """The rule of AFF3CT 3.0.2, for the output of `chase`; see docs/algorithms.md."""
    if len(cp_coef) != 5 or not np.isfinite(cp_coef).all() or cp_coef[4] < 0:
        raise ValueError(
            f"cp_coef must be five numbers a,b,c,d,e with e >= 0, such as 1,1,1,1,0, "
            f"but is {list(cp_coef)}."
        )
    init = from_lists(alpha=alpha) if beta is None else from_lists(alpha=alpha, beta=beta)
    apply = Part(_aff3ct, cp_coef=tuple(map(float, cp_coef)))
    return PostProcessing(init, apply, fixed=True, per_word=True)


def _decision(params: Params, soft: SoftOutput) -> Array:
    return 2 * soft.decision


def pass_decision() -> PostProcessing:
    """Hard message passing: the decision, made large enough to outvote a channel value of ±1."""
    return unscaled()._replace(apply=lift_post(_decision, sends="decisions"))
