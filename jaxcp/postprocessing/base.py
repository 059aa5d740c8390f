"""What post-processing is, with and without a memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.components.base import SoftOutput
from jaxcp.parts import Part

Params = Any  # a pytree of arrays
Memory = Any  # a pytree with a value for each bit in each leaf

structure_of: Callable[[Any], Any] = jax.tree.structure  # whose result jaxlib leaves untyped


class PostProcessing(NamedTuple):
    """A differentiable function `v = apply(params, soft)`, and where its parameters start.

    Attributes:
        init: Maps a half iteration's number, from 0, to its parameters, a pytree.
        apply: Sees one frame at a time, with its axes in no promised order. On a coupled code it
            sees the words of one step.
        fixed: Whether `init` is meant to be used as it is, without fitting.
        per_word: Whether `apply` may be given only some of a frame's words, as it may if it
            takes no average over them. Large frames then decode faster.
        scaling: Whether each parameter is one number that scales bits of its own, as in
            `linear_scaling`. That has a faster way of fitting.
    """

    init: Callable[[int], Params]
    apply: Callable[[Params, SoftOutput], Array]
    fixed: bool = False
    per_word: bool = False
    scaling: bool = False


def _from_lists(index: int, **lists: tuple[float, ...]) -> Params:
    return {name: np.float32(each[min(index, len(each) - 1)]) for name, each in lists.items()}


def from_lists(**lists: Sequence[float] | float) -> Callable[[int], Params]:
    """An `init` that reads each parameter from a list, whose last value repeats."""
    tables = {name: np.asarray(values, np.float32).ravel() for name, values in lists.items()}
    for name, table in tables.items():
        if not table.size or not np.isfinite(table).all():
            raise ValueError(f"{name} must be one or more finite numbers, but is {table.tolist()}.")
    return Part(_from_lists, **{k: tuple(map(float, v.astype(str))) for k, v in tables.items()})


class Recurrent(Part):
    """The `apply` of a post-processing with a memory. Called as any other, it has no past."""

    def __init__(self, step: Callable[..., tuple[Array, Memory]], start: Memory) -> None:
        super().__init__(_recurrent, step=step, start=start)
        self.step, self.start = step, start


def _recurrent(params: Params, soft: SoftOutput, *, step: Callable[..., Any], start: Any) -> Array:
    return step(params, soft, start)[0]


class InPlace(Part):
    """The `apply` of a post-processing whose message replaces the bit, as in hard decoding.

    A bit then has one value, the latest, where otherwise each of its words hears only the other.
    """


class Holding(Part):
    """The `apply` of a post-processing with parameters that a greedy fit leaves as they are.

    They read the bit's own input. Repeating that raises one step's GMI, and spoils the next steps.
    """

    def __init__(
        self, function: Callable[..., Array], held: tuple[str, ...], /, **options: Any
    ) -> None:
        super().__init__(function, **options)
        self.held = held


def held_in(post: PostProcessing) -> tuple[str, ...]:
    """The names of the parameters that a greedy fit leaves as they are."""
    return post.apply.held if isinstance(post.apply, Holding) else ()


def recurrent(
    init: Callable[[int], Params],
    apply: Callable[[Params, SoftOutput, Memory], tuple[Array, Memory]],
    start: Memory = 0.0,
    *,
    fixed: bool = False,
    per_word: bool = False,
) -> PostProcessing:
    """Post-processing with a memory: `v, memory = apply(params, soft, memory)`.

    `memory` is what `apply` returned when the same word was last decoded. It is a pytree whose
    leaves have one value a bit, and begins as the numbers in `start`. The other arguments are the
    fields of `PostProcessing`.
    """
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(start)):
        raise ValueError("start must hold plain numbers, such as 0.0; each bit gets a copy.")
    return PostProcessing(init, Recurrent(apply, start), fixed, per_word)


def first_memory(post: PostProcessing, shape: tuple[int, ...]) -> Memory:
    """The memory of bits that have not been decoded yet; None if there is no memory."""
    if not isinstance(post.apply, Recurrent):
        return None
    return jax.tree.map(lambda x: jnp.full(shape, x, jnp.float32), post.apply.start)


def respond(
    post: PostProcessing, params: Params, soft: SoftOutput, memory: Memory
) -> tuple[Array, Memory]:
    """`v` and the next memory, of any post-processing."""
    if isinstance(post.apply, Recurrent):
        v, new = post.apply.step(params, soft, memory)
    else:
        v, new = post.apply(params, soft), None
    if structure_of(new) != structure_of(memory):
        raise ValueError(
            f"The post-processing returned a memory of the form {jax.tree.structure(new)}, but "
            f"its start has {jax.tree.structure(memory)}. Make them alike."
        )
    shape = jnp.broadcast_shapes(soft.w.shape, soft.l_in.shape)
    # They are float32 even if JAX is in its 64-bit mode.
    return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(x, jnp.float32), shape), (v, new))


def in_turn(*args: Any, first: Callable[..., Any], second: Callable[[Array], Array]) -> Any:
    """`second` of the output of `first`, beside which a memory passes unchanged."""
    output = first(*args)
    return (second(output[0]), output[1]) if isinstance(output, tuple) else second(output)


def followed_by(post: PostProcessing, function: Callable[[Array], Array]) -> PostProcessing:
    """`post`, with `function` applied to its `v`."""
    if isinstance(post.apply, Recurrent):
        step = Part(in_turn, first=post.apply.step, second=function)
        return post._replace(apply=Recurrent(step, post.apply.start))
    return post._replace(apply=Holding(in_turn, held_in(post), first=post.apply, second=function))
