"""The one step, and its scan, which decoding, fitting, training and density evolution share.

    l_in ──component──▶ soft ──post-processing(θ)──▶ v ──wiring──▶ next l_in

They differ in the wiring, and in whether θ is looked up or solved for. The step works on
*blocks* of words, `[n, frames, words]`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int8

from jaxcp.backend.blocks import entry, over_blocks
from jaxcp.backend.reductions import is_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import SoftOutput
from jaxcp.decoding.loop import repeat_steps
from jaxcp.postprocessing.base import Memory, Params, structure_of

if TYPE_CHECKING:
    from jaxcp.decoding.messages import MessagePassing

Block = Float[Array, "n frames words"]
Decide = Callable[[Array, SoftOutput], Array]
State = Any  # a wiring's own pytree


class Memories(NamedTuple):
    """What a word keeps from its last step. Either may be None."""

    component: Any  # each array of its state is flattened to `[values, frames, words]`
    post: Memory


class Words(NamedTuple):
    """The input of one step."""

    l_in: Block
    l_ch: Block
    sent: Int8[Array, "n frames words"] | None  # +1 for bit 0, -1 for bit 1, 0 not to count
    memory: Memories


class Decoding(NamedTuple):
    """What the component decoder makes of a block."""

    soft: SoftOutput
    state: Any  # its next one, or None


class Observed(NamedTuple):
    """What a solver sees: the soft output of every block, and the truth about it."""

    soft: SoftOutput
    sent: Any
    memory: Memory


class Reply(NamedTuple):
    """The output of one step. A wiring pays only for what it reads."""

    v: Block
    l_in: Block  # what the bit's other word will decode
    result: Block  # the output LLRs if decoding ended here
    memory: Memories
    soft: SoftOutput
    record: Any


# The step, on the words of the block with this index.
Respond = Callable[[Words, Any], Reply]


class Wiring:
    """Says which words are decoded together, and where each message goes next."""

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        """The component code of each step, until they repeat. `phase` is an index into them."""
        raise NotImplementedError

    @property
    def parts(self) -> tuple[slice, ...]:
        """The parts of a word that have a θ of their own."""
        return (slice(None),)

    def idle(self, state: State) -> Array | None:
        """Whether the remaining steps may be skipped, or None if they never may."""
        return None

    def blocks(self, state: State, phase: int) -> int:
        """How many blocks a step has."""
        return 1

    def read(self, state: State, index: Array, phase: int, block: Any) -> Words:
        """The words of one block of the step `index`."""
        raise NotImplementedError

    def visit(self, state: State, index: Array, phase: int, respond: Respond) -> tuple[State, Any]:
        """Call `respond` on each block, and pass its messages on. Returns a record too."""
        raise NotImplementedError


class Source(Protocol):
    """Where θ comes from. One that `solves` first sees the soft output of all words."""

    solves: ClassVar[bool]

    def __hash__(self) -> int: ...
    def choose(
        self, stage: MessagePassing, row: Array, previous: Params, observed: Any
    ) -> Params: ...


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Schedule:
    """θ is looked up."""

    params: Params
    constants: dict[str, Array] | None = None  # which join every row
    solves: ClassVar[bool] = False

    def choose(self, stage: MessagePassing, row: Array, previous: Params, observed: None) -> Params:
        theta = entry(jax.tree.map(lambda x: jnp.asarray(x, stage.value_type), self.params), row)
        return theta | self.constants if self.constants else theta


def first_memories(stage: MessagePassing, code: ComponentCode, shape: tuple[int, ...]) -> Memories:
    """Those of words that have not been decoded yet, for blocks of `[..., n, frames, words]`."""

    def for_every_word(start: Any) -> Array:
        values = jnp.reshape(start, (*[1] * (len(shape) - 3), -1, 1, 1))
        return jnp.broadcast_to(values, (*shape[:-3], values.size, *shape[-2:]))

    return Memories(
        component=jax.tree.map(for_every_word, stage.lifted_component.start(code)),
        post=jax.tree.map(lambda x: jnp.full(shape, x, jnp.float32), stage.lifted_post.start),
    )


def widened(stored: Array) -> Array:
    """Stored values, in the type that a step computes in."""
    return stored.astype(jnp.int32 if is_integer(stored) else jnp.float32)


def _as_rows(block: Array) -> Array:
    """One row for each word. The built-in decoders transpose straight back, which costs nothing."""
    return block.reshape(len(block), -1).T


def decode_words(stage: MessagePassing, code: ComponentCode, words: Words) -> Decoding:
    """Run the component decoder on a block."""
    component, (_, frames, count) = stage.lifted_component, words.l_in.shape
    chex.assert_shape([words.l_in, words.l_ch], (code.length, frames, count))
    sent = None
    if words.sent is not None:
        sent = _as_rows(jnp.broadcast_to(words.sent < 0, words.l_in.shape).astype(jnp.int8))
    before = jax.tree.map(
        lambda block, one: _as_rows(block).reshape(-1, *np.shape(one)),
        words.memory.component,
        component.start(code),
    )
    soft, after = component.step(code, _as_rows(words.l_in), _as_rows(words.l_ch), before, sent)
    shapes = [jax.tree.map(np.shape, state) for state in (before, after)]
    if structure_of(after) != structure_of(before) or shapes[0] != shapes[1]:
        raise ValueError(
            f"The component decoder got a state of the shapes {shapes[0]}, and returned "
            f"{shapes[1]}. Return one like that of its start, for each word."
        )
    after = jax.tree.map(
        lambda x, old: jnp.asarray(x, old.dtype).reshape(len(old), -1), after, before
    )

    def as_block(values: Array) -> Array:
        full = jnp.broadcast_shapes(jnp.shape(values), (frames * count, 1))
        return jnp.broadcast_to(values, full).T.reshape(-1, frames, count)

    # One number for each word would otherwise be taken for one for each bit.
    counters = {k: v[:, None] if jnp.ndim(v) == 1 else v for k, v in soft.counters.items()}
    soft, after = jax.tree.map(as_block, (soft._replace(counters=counters), after))
    return Decoding(soft._replace(l_in=keeping_nan(soft.l_in, words.l_in)), after)


def post_process(
    stage: MessagePassing, theta: Params, soft: SoftOutput, memory: Memory
) -> tuple[Block, Memory]:
    """Apply the post-processing to each frame of a block."""

    def of_frame(soft: SoftOutput, memory: Memory) -> tuple[Array, Memory]:
        v, new = stage.lifted_post.step(theta, soft, memory)
        if structure_of(new) != structure_of(memory):
            raise ValueError(
                f"The post-processing returned a memory of the form {structure_of(new)}, but "
                f"its start has {structure_of(memory)}. Make them alike."
            )
        shape = jnp.broadcast_shapes(soft.w.shape, soft.l_in.shape)
        # They have 32 bits even if JAX is in its 64-bit mode.
        return jax.tree.map(lambda x: jnp.full(shape, x, stage.value_type), (v, new))

    return jax.vmap(of_frame, in_axes=1, out_axes=1)(soft, memory)


def keeping_nan(values: Array, *sources: Array) -> Array:
    """A component decoder would turn NaN into plausible numbers, so it is passed along here."""
    for source in sources:
        values = jnp.where(jnp.isnan(source), source, values)
    return values


def _positions(tree: Any, part: slice, length: int, axis: int = 0) -> Any:
    """These positions of each word. A value for the whole word serves every part."""
    at = (*[slice(None)] * axis, part)
    return jax.tree.map(lambda x: x[at] if x.shape[axis] == length else x, tree)


def _post_process_parts(
    stage: MessagePassing, thetas: list[Params], parts: tuple[slice, ...], soft: Any, memory: Memory
) -> tuple[Block, Memory]:
    """`post_process`, with each part of the words under its own θ."""
    output = post_process(stage, thetas[0], soft, memory)
    for theta, part in zip(thetas[1:], parts[1:], strict=True):
        inside = np.arange(len(output[0]))[:, None, None] >= part.start
        later = post_process(stage, theta, soft, memory)
        output = jax.tree.map(partial(jnp.where, inside), later, output)
    return output


def _survey(
    stage: MessagePassing, wiring: Wiring, state: State, index: Array, phase: int
) -> tuple[Decoding, Observed]:
    """Decode every block for a solver, and pass nothing on."""

    def of_block(_: None, block: Any) -> tuple[None, tuple[Decoding, Any, Memory]]:
        words = wiring.read(state, index, phase, block)
        return None, (
            decode_words(stage, wiring.codes[phase], words),
            words.sent,
            words.memory.post,
        )

    decoding, sent, memory = over_blocks(of_block, None, wiring.blocks(state, phase))[1]
    return decoding, Observed(decoding.soft, sent, memory)


def _step(
    stage: MessagePassing,
    wiring: Wiring,
    source: Source,
    measure: Callable[..., Any] | None,
    carry: tuple[State, list[Params]],
    index: Array,
    phase: int,
) -> tuple[tuple[State, list[Params]], tuple[list[Params], Any]]:
    (state, previous), parts, code = carry, wiring.parts, wiring.codes[phase]
    surveyed = observed = None
    if source.solves:
        surveyed, observed = _survey(stage, wiring, state, index, phase)
    thetas = [
        source.choose(
            stage,
            row=len(parts) * index + number,
            previous=previous[number],
            observed=_positions(observed, part, code.length, axis=1),
        )
        for number, part in enumerate(parts)
    ]

    def respond(words: Words, block: Any) -> Reply:
        soft, kept = entry(surveyed, block) if surveyed else decode_words(stage, code, words)
        v, memory = _post_process_parts(stage, thetas, parts, soft, words.memory.post)
        l_in = words.l_ch + v

        result = keeping_nan(stage.decide(v, soft).astype(stage.value_type), v, words.l_in)
        records = [
            measure and measure(stage, *_positions((words.sent, soft, v), part, code.length))
            for part in parts
        ]
        return Reply(v, l_in, result, Memories(kept, memory), soft, records)

    state, record = wiring.visit(state, index, phase, respond)
    return (state, thetas if source.solves else previous), (thetas, record)


def scan(
    stage: MessagePassing,
    wiring: Wiring,
    source: Source,
    carry: tuple[State, list[Params]],
    count: int,
    *,
    first: Array | int = 0,
    phase: int = 0,
    measure: Callable[..., Any] | None = None,
) -> tuple[tuple[State, list[Params]], tuple[list[Params], Any]]:
    """Take `count` steps, from the one with the index `first` and this `phase`.

    The carry is the wiring's state and each part's last θ. Each step gives each part's θ and the
    wiring's record, which holds `measure(stage, sent, soft, v)` of each part.
    """
    stage.require_unchanged()
    carry, outputs = repeat_steps(
        partial(_step, stage, wiring, source, measure),
        carry,
        count,
        period=len(wiring.codes),
        idle=lambda now: wiring.idle(now[0]),
        first=first,
        phase=phase,
    )
    return carry, outputs or ([], None)


def look_up_and_scan(
    stage: MessagePassing, wiring: Wiring, params: Params, state: State, count: int
) -> tuple[State, Any]:
    """`scan` with a schedule: decoding."""
    carry = state, [None] * len(wiring.parts)
    (state, _), (_, records) = scan(stage, wiring, stage.source(params), carry, count)
    return state, records
