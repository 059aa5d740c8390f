"""Running a function of frames over a user's batch axes, which may be sharded or symbolic."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, PartitionSpec

from jaxcp.backend import control
from jaxcp.backend.blocks import map_blocks

# Takes what all frames share, and arrays of `[frames, ...]`; returns a pytree of such arrays.
OfFrames = Callable[..., Any]


def _in_blocks_of_any_number(function: OfFrames, limit: int, *arrays: Array) -> Any:
    """`map_blocks` for a number of frames that is only known when the program runs."""
    total = arrays[0].shape[0]

    def block(number: Array) -> Any:
        frames = number * limit + jnp.arange(limit)
        return function(*(jnp.take(x, frames, axis=0, mode="clip") for x in arrays))

    blocks = lax.map(block, jnp.arange((total + limit - 1) // limit))
    number, place = jnp.divmod(jnp.arange(total), limit)
    return jax.tree.map(lambda x: x[number, place], blocks)


def _on_one_device(function: OfFrames, limit: int, axes: int, shared: Any, *arrays: Array) -> Any:
    # Under `shard_map`, the gradient of what is shared is summed over devices where it is first
    # marked as varying. Inside an early stop, some devices would never come to that sum.
    shared, arrays = control.alike((shared, arrays))
    batch = arrays[0].shape[:axes]
    flat = [x.reshape(math.prod(batch), *x.shape[axes:]) for x in arrays]

    def block(*frames: Array) -> Any:
        return function(shared, *frames)

    if any(map(jax.export.is_symbolic_dim, batch)):
        output = _in_blocks_of_any_number(block, limit, *flat)
    else:
        output = map_blocks(block, limit, 0, *flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), output)


def _on_automatic_mesh(
    function: OfFrames, limit: int, axes: int, devices: int, shared: Any, *arrays: Array
) -> Any:
    """The compiler has yet to say which axis it shards. So each batch axis is cut into as many
    pieces as it could have shards, and those are mapped side by side, which it can partition."""
    batch = arrays[0].shape[:axes]
    pieces = [1 if jax.export.is_symbolic_dim(size) else math.gcd(size, devices) for size in batch]
    split = [x for size, count in zip(batch, pieces, strict=True) for x in (count, size // count)]

    def run(*own: Array) -> Any:
        return _on_one_device(function, limit, axes, shared, *own)

    mapped = run
    for axis in reversed(range(axes)):
        mapped = jax.vmap(mapped, in_axes=axis, out_axes=axis)
    output = mapped(*(x.reshape(*split, *x.shape[axes:]) for x in arrays))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[2 * axes :]), output)


def over_batch(function: OfFrames, shared: Any, *arrays: Array, axes: int, limit: int) -> Any:
    """`function(shared, *frames)` on at most `limit` frames at a time, over `axes` batch axes.

    Each device decodes its own frames, and nothing is gathered.
    """
    sharding = jax.typeof(arrays[0]).sharding
    mesh = sharding.mesh if sharding.mesh.axis_names else jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        spec = PartitionSpec(*(*sharding.spec, *[None] * axes)[:axes])
        placed = [
            jax.sharding.reshard(x, jax.NamedSharding(mesh, spec)) for x in arrays
        ]  # a frame is never split
        return jax.shard_map(
            lambda *local: over_batch(function, *local, axes=axes, limit=limit),
            mesh=mesh,
            axis_names=set(mesh.explicit_axes),
            in_specs=(PartitionSpec(), *[spec] * len(arrays)),
            out_specs=spec,
        )(shared, *placed)
    sizes = zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    devices = math.prod(size for size, kind in sizes if kind == AxisType.Auto)
    if devices > 1:
        return _on_automatic_mesh(function, limit, axes, devices, shared, *arrays)
    return _on_one_device(function, limit, axes, shared, *arrays)
