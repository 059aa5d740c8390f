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
import numpy as np
from jax import Array, lax

from jaxcp.checks import require_integer
from jaxcp.postprocessing.base import Params, structure_of

_LEAST_SIZE = 0.5
_ONLY_IN_PARAMS = (
    "A smoothed loss has a gradient only in its first argument, not in its batch or in values that "
    "it closes over. Move what you want to learn into params, and make the batch within the loss."
)


def sizes_of(params: Params) -> Params:
    """Give what each parameter's perturbations are in proportion to."""
    return jax.tree.map(lambda leaf: abs(leaf).clip(min=_LEAST_SIZE), params)


def perturbed_gradient(
    losses_of: Callable[[Params], Any],
    params: Params,
    widths: Params,
    noise: Params,
    weigh: Callable[[Any], Any],
) -> tuple[Any, Params]:
    """Try pairs of opposite perturbations, and give the mean loss and the way uphill.

    It works on NumPy's arrays and on JAX's.

    Args:
        losses_of: Gives the `[pairs, 2]` losses of parameters that have those two axes in front.
        params: The centre.
        widths: How far a noise of 1 moves each parameter.
        noise: The directions, with the pairs as their first axis.
        weigh: Turns the pairs' differences in loss into their directions' weights in the sum.
    """

    def on_both_sides(centre: Any, width: Any, directions: Any) -> Any:
        sides = np.array([1, -1], directions.dtype).reshape(1, 2, *[1] * centre.ndim)
        moves = sides * (width[None] * directions)[:, None]
        return (centre[None, None] + moves).astype(centre.dtype)

    losses = losses_of(jax.tree.map(on_both_sides, params, widths, noise))
    weights = weigh(losses[:, 0] - losses[:, 1])

    def weighted_sum(directions: Any) -> Any:
        return (weights.reshape(-1, *[1] * (directions.ndim - 1)) * directions).sum(0)

    return losses.mean(), jax.tree.map(weighted_sum, noise)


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
        each_share = jax.tree.map(shares, batch) if split else None

        def with_values(near: dict[int, Array], own_batch: Any) -> Array:
            tree = structure.unflatten([near.get(at, leaf) for at, leaf in enumerate(leaves)])
            return loss(tree, *(own_batch if split else batch))

        def at_centre() -> Array:
            return with_values(centre, jax.tree.map(lambda x: x[0], each_share))

        # Whatever else the loss reads, in its batch or from outside, is a constant of its trace.
        _without_slope(_ONLY_IN_PARAMS, jax.make_jaxpr(at_centre)().consts)
        if not live:
            return loss(params, *batch)

        def noise_of(own_key: Array) -> dict[int, Array]:
            return {
                at: jax.random.normal(jax.random.fold_in(own_key, at), x.shape, x.dtype)
                for at, x in centre.items()
            }

        def of_pair(both: dict[int, Array], own_batch: Any) -> Array:
            return lax.map(lambda near: with_values(near, own_batch), both)

        def losses_of(near: dict[int, Array]) -> Array:
            return lax.stop_gradient(lax.map(lambda pair: of_pair(*pair), (near, each_share)))

        is_seed = not jnp.ndim(key) and jnp.issubdtype(jnp.result_type(key), jnp.integer)
        keys = jax.random.split(jax.random.key(key) if is_seed else jnp.asarray(key), pairs)
        widths = jax.tree.map(lambda size: scale * size, sizes_of(centre))
        value, uphill = perturbed_gradient(
            losses_of, centre, widths, lax.map(noise_of, keys), lambda rise: rise / (2 * pairs)
        )
        return value + sum(_zero_with_slope(live[at], uphill[at] / widths[at]) for at in live)

    return smoothed_loss
