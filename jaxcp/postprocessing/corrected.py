"""Scaling that takes back what a list decoder's output repeats of its own input."""

import jax.numpy as jnp
from jax import Array

from jaxcp.components.base import SoftOutput
from jaxcp.parts import Part
from jaxcp.postprocessing.base import Params, PostProcessing, from_lists

_KNEE = 2.0
_ECHO_LIMIT = 4.0
_CHANNEL_LIMIT = 32.0


def _corrected(params: Params, soft: SoftOutput) -> Array:
    echo = params["echo"] * jnp.clip(soft.l_in, -_ECHO_LIMIT, _ECHO_LIMIT)
    v = jnp.where(soft.has_alternative, params["gamma"] * soft.w - echo, params["delta"] * soft.w)
    v += params["knee"] * jnp.clip(soft.w, -_KNEE, _KNEE)
    return v - params["temper"] * jnp.clip(soft.l_ch, -_CHANNEL_LIMIT, _CHANNEL_LIMIT)


def corrected_scaling() -> PostProcessing:
    """The post-processing of `recall`."""
    init = from_lists(gamma=0.9, delta=0.64, knee=0.18, echo=0.09, temper=0.07)
    return PostProcessing(init, Part(_corrected), fixed=True, per_word=True)
