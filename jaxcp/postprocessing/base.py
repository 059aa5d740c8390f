"""What post-processing is, with and without a memory."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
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


class LiftedPost(Part):
    """Any `apply`, as the step runs it. Called as a plain one, it has no past.

    Attributes:
        step: `v, memory = step(params, soft, memory)`.
        start: The memory of a bit that has not been decoded yet. That of a plain function is None.
        held: The parameters that a greedy fit leaves as they are. They read the bit's own input,
            and repeating that raises one step's GMI and spoils the next steps.
        sends: What a message is. A bit has only the latest of its two words' `"decisions"`, where
            each word otherwise hears the other. `"marks"` are decisions with a flag.
    """

    def __init__(
        self,
        step: Callable[..., tuple[Array, Memory]],
        start: Memory = None,
        held: tuple[str, ...] = (),
        sends: Literal["llrs", "decisions", "marks"] = "llrs",
    ) -> None:
        super().__init__(step, start=start, held=held, sends=sends)
        self.step, self.start, self.held, self.sends = step, start, held, sends

    def __call__(self, params: Params, soft: SoftOutput) -> Array:
        return self.step(params, soft, self.start)[0]

    def with_step(self, step: Callable[..., tuple[Array, Memory]]) -> "LiftedPost":
        """The same but for its step."""
        return LiftedPost(step, **self.options)


def _plain(params: Params, soft: SoftOutput, memory: None, *, apply: Any) -> tuple[Array, None]:
    return apply(params, soft), None


def lift_post(apply: Callable[[Params, SoftOutput], Array], **traits: Any) -> LiftedPost:
    """`apply` in the form that the step runs; a plain function gets these `traits`."""
    if isinstance(apply, LiftedPost):
        return apply
    return LiftedPost(Part(_plain, apply=apply), **traits)


def recurrent(
    init: Callable[[int], Params],
    apply: Callable[[Params, SoftOutput, Memory], tuple[Array, Memory]],
    start: Memory = 0.0,
    *,
    fixed: bool = False,
    per_word: bool = False,
) -> PostProcessing:
    """Make a post-processing with a memory: `v, memory = apply(params, soft, memory)`.

    `memory` is what `apply` returned when the same word was last decoded. It is a pytree whose
    leaves have one value a bit, and begins as the numbers in `start`. The other arguments are the
    fields of `PostProcessing`.
    """
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(start)):
        raise ValueError("start must hold plain numbers, such as 0.0; each bit gets a copy.")
    return PostProcessing(init, LiftedPost(apply, start), fixed, per_word)
