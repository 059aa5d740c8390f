"""Scaling that corrects for what a list decoder's output repeats of its own input."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcp.components.base import SoftOutput
from jaxcp.postprocessing.base import Params, PostProcessing, from_lists, lift_post

Numbers = Sequence[float] | float


def _corrected(params: Params, soft: SoftOutput) -> Array:
    def bounded(values: Array, limit: float) -> Array:
        return jnp.clip(values, -limit, limit)

    opposed = params["gamma"] * soft.w + params["echo"] * bounded(soft.l_in, 4)
    v = jnp.where(soft.has_alternative, opposed, params["delta"] * soft.w)
    v += params["knee"] * bounded(soft.w, 2) + params["other"] * bounded(soft.l_in - soft.l_ch, 8)
    return v + params["channel"] * bounded(soft.l_ch, 32) + params["weak"] * bounded(soft.l_ch, 2)


def corrected_scaling(
    gamma: Numbers = 0.8,
    delta: Numbers = 0.6,
    echo: Numbers = 0.0,
    knee: Numbers = 0.0,
    other: Numbers = 0.0,
    channel: Numbers = 0.0,
    weak: Numbers = 0.0,
) -> PostProcessing:
    """`linear_scaling` with five corrections, each with one value a half iteration.

    With `[x]_a` for x clipped to ±a, a bit with an alternative gets `echo [l_in]_4`, and every bit
    gets `knee [w]_2 + other [l_in - l_ch]_8 + channel [l_ch]_32 + weak [l_ch]_2`. A greedy fit
    leaves the values as they are; `tune` and `train_end_to_end` improve them together.
    """
    scales = {"gamma": gamma, "delta": delta, "echo": echo, "knee": knee}
    scales |= {"other": other, "channel": channel, "weak": weak}
    apply = lift_post(_corrected, held=tuple(scales))
    return PostProcessing(from_lists(**scales), apply, fixed=True, per_word=True)
