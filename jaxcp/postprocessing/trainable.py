"""Post-processing with more than two parameters.

Both functions start out equal to `linear_scaling`, and both are odd in `w`, so they treat all
codewords alike. Neither reads the bit's own input or decision: greedy training would use them to
raise the GMI with what the next half iteration already knows, and decoding would get worse.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.forms import fenced
from jaxcp.checks import require_integer
from jaxcp.components.base import SoftOutput
from jaxcp.parts import Part
from jaxcp.postprocessing.base import Params, PostProcessing
from jaxcp.postprocessing.scaling import linear_scaling, scale_by_class

# LLRs are divided by this, which brings them near the size that optimisers expect.
_UNIT = 4.0
# Training never sees larger inputs, so a network's response to them would be arbitrary.
_INPUT_LIMIT = 8.0
_KNEE = 2.0


def _of_class(soft: SoftOutput, pair: Array | Sequence[Array]) -> Array:
    return jnp.where(soft.has_alternative, pair[0], pair[1])


def _straight(index: int, *, knots: int) -> Params:
    return linear_scaling().init(index) | {"bends": np.zeros((knots, 2))}


def _piecewise_linear(params: Params, soft: SoftOutput, *, knots: tuple[float, ...]) -> Array:
    v = scale_by_class(params, soft)
    for knot, bend in zip(knots, params["bends"], strict=True):
        v += _of_class(soft, bend) * jnp.clip(soft.w, -knot, knot) / _UNIT
    return v


def piecewise_linear(knots: Sequence[float] = (0.5, 1.5, 3, 6, 12)) -> PostProcessing:
    """A piecewise-linear function of `w` that bends at ±`knots`: one for the bits with an
    alternative, and one for the others."""
    apply = Part(_piecewise_linear, knots=tuple(map(float, knots)))
    return PostProcessing(Part(_straight, knots=len(knots)), apply, per_word=True)


def _untrained(index: int, *, hidden: int, inputs: int) -> Params:
    # NumPy promises that this legacy generator's numbers never change.
    weights = np.random.RandomState(0).normal(size=(hidden, inputs))
    layers = {"weights": weights / 2, "bias": np.zeros(hidden), "output": np.zeros((4, hidden))}
    return linear_scaling().init(index) | layers | {"knee": np.zeros(2)}


@fenced
def _network(params: Params, inputs: Array) -> Array:
    flat = jnp.clip(inputs / _UNIT, -_INPUT_LIMIT, _INPUT_LIMIT).reshape(len(inputs), -1)
    units = jnp.tanh((params["weights"][..., None] * flat[None]).sum(1) + params["bias"][:, None])
    output = (params["output"][..., None] * units[None]).sum(1) / _UNIT
    return output + jnp.stack([params["gamma"], params["delta"], *params["knee"]])[:, None]


def _neural(params: Params, soft: SoftOutput, *, features: tuple[str, ...]) -> Array:
    if (missing := set(features) - set(soft.features)) or not features:
        raise ValueError(
            f"The network needs features that this component decoder lacks: {sorted(missing)}. "
            f"Choose some of {sorted(soft.features)}, or use piecewise_linear."
        )
    inputs = jnp.stack(jnp.broadcast_arrays(*(soft.features[name] for name in features)))
    own = _network(params, inputs).reshape(-1, *inputs.shape[1:])
    bent = jnp.clip(soft.w, -_KNEE, _KNEE)
    return _of_class(soft, own[:2]) * soft.w + _of_class(soft, own[2:]) * bent


def neural(hidden: int = 8, features: Sequence[str] = ("best_metric", "gap")) -> PostProcessing:
    """`v = a w + b clip(w, ±2)`, with `a` and `b` set for each word by a small network.

    The network has one hidden layer. It reads the component decoder's `features` named here, and
    gives one `(a, b)` for the bits with an alternative and one for the others.
    """
    init = Part(_untrained, hidden=require_integer("hidden", hidden, 1), inputs=len(features))
    return PostProcessing(init, Part(_neural, features=tuple(features)), per_word=True)
