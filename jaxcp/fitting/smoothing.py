"""The gradient of a loss that is smoothed over its parameters (Nesterov and Spokoiny, 2017).

`jax.grad` holds a Chase list fixed, and so misses most of the slope of the expected loss: better
messages put better codewords on the next list. Two runs on the same frames, with the parameters
moved by opposite random amounts, see all of it, and see through quantisers and hard decisions too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.checks import require_integer
from jaxcp.postprocessing.base import Params, structure_of

# A parameter's perturbation is in proportion to its size, or to this if it is smaller.
LEAST_SIZE = 0.5
_ONLY_IN_PARAMS = (
    "A smoothed loss has a gradient only in its first argument, not in its batch or in values that "
    "it closes over. Move what you want to learn into params, and make the batch within the loss."
)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_slope(reason: str, values: Any) -> Any:
    """`values`. Asking for their slope is an error, where `stop_gradient` would answer 0."""
    return values


@_without_slope.defjvp
def _refuse_slope(reason: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(reason)


@jax.custom_jvp
def _zero_with_slope(values: Array, slope: Array) -> Array:
    return jnp.zeros((), values.dtype)


@_zero_with_slope.defjvp
def _given_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    values = _without_slope("A smoothed loss has first derivatives only.", primals[0])
    return _zero_with_slope(values, primals[1]), jnp.vdot(primals[1], tangents[0])


def smoothed(
    loss: Callable[..., Array], *, scale: float = 0.05, pairs: int = 4, split: bool = False
) -> Callable[..., Array]:
    """Turn `loss(params, *batch)` into `loss(params, key, *batch)`, whose `jax.grad` is right on
    average over keys, even where the loss jumps.

    It works under `jit` and `vmap`, with any optax optimiser, on any pytree of parameters. Its
    variance grows with their number. It has first derivatives only, and only in `params`; asking
    for any other is an error. So to learn a transmitter, put it into `params`, and draw the frames
    within `loss`.

    Args:
        loss: Returns one number.
        scale: Each parameter is moved by this share of its size, or of 0.5 if that is more.
        pairs: How many pairs of opposite perturbations are tried. Each costs two calls of `loss`.
        split: Whether each pair gets only its own share of the batch's first axis. That costs two
            calls in all, and suits a loss that is a mean over frames.

    >>> import jax
    >>> steps = jaxcp.smoothed(lambda x: jnp.floor(100 * x) / 100, pairs=4096)
    >>> round(float(jax.grad(steps)(1.0, jax.random.key(0))))  # plain `jax.grad` gives 0
    1
    """
    pairs = require_integer("pairs", pairs, 1)
    if not 0 < scale < float("inf"):
        raise ValueError(f"The scale must be a positive number such as 0.05, but is {scale}.")

    def shares(array: Any) -> Array:
        if not jnp.ndim(array) or len(array) % pairs:
            raise ValueError(
                f"With split, each array of the batch needs a multiple of {pairs} frames along its "
                f"first axis, but one has shape {list(jnp.shape(array))}."
            )
        return jnp.reshape(array, (pairs, -1, *jnp.shape(array)[1:]))

    def smoothed_loss(params: Params, key: Array | int, *batch: Any) -> Array:
        leaves, structure = jax.tree.leaves(params), structure_of(params)
        live = {at: jnp.asarray(leaf) for at, leaf in enumerate(leaves) if _is_float(leaf)}
        centre = lax.stop_gradient(live)
        widths = {at: scale * jnp.maximum(jnp.abs(x), LEAST_SIZE) for at, x in centre.items()}

        each_share = jax.tree.map(shares, batch) if split else None

        def with_values(near: dict[int, Array], own_batch: Any) -> Array:
            tree = structure.unflatten([near.get(at, leaf) for at, leaf in enumerate(leaves)])
            return loss(tree, *(own_batch if split else batch))

        def at_centre() -> Array:
            return with_values(centre, jax.tree.map(lambda x: x[0], each_share))

        # Whatever else the loss reads, in its batch or from outside, is a constant of its trace.
        _without_slope(_ONLY_IN_PARAMS, jax.make_jaxpr(at_centre)().consts)

        def one_pair(inputs: tuple[Array, Any]) -> tuple[Array, dict[int, Array]]:
            own_key, own_batch = inputs
            noise = {
                at: jax.random.normal(jax.random.fold_in(own_key, at), x.shape, x.dtype)
                for at, x in centre.items()
            }

            def moved(side: Array) -> Array:
                near = {
                    at: x + side.astype(x.dtype) * widths[at] * noise[at]
                    for at, x in centre.items()
                }
                return with_values(near, own_batch)

            up, down = lax.stop_gradient(lax.map(moved, jnp.array([1.0, -1.0])))
            return (up + down) / 2, {at: (up - down) / 2 * noise[at] / widths[at] for at in noise}

        is_seed = not jnp.ndim(key) and jnp.issubdtype(jnp.result_type(key), jnp.integer)
        keys = jax.random.split(jax.random.key(key) if is_seed else jnp.asarray(key), pairs)
        values, slopes = lax.map(one_pair, (keys, each_share))
        return values.mean() + sum(_zero_with_slope(live[at], slopes[at].mean(0)) for at in live)

    return smoothed_loss
