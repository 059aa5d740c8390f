"""The one step, and its scan, which decoding, fitting, training and density evolution share.

    l_in ──component──▶ soft ──post-processing(θ)──▶ v ──wiring──▶ next l_in

They differ in the wiring, and in whether θ is looked up or solved for. The step works on
*blocks* of words, `[n, frames, words]`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int8

from jaxcp.backend.blocks import entry
from jaxcp.backend.forms import stage
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, GenieAided, SoftOutput, Stateful
from jaxcp.decoding.loop import repeat_steps
from jaxcp.llrs import condition_frame, is_certain, saturate
from jaxcp.postprocessing.base import (
    Memory,
    Params,
    PostProcessing,
    first_memory,
    respond,
    structure_of,
)

Block = Float[Array, "n frames words"]
Decide = Callable[[Array, SoftOutput], Array]
State = Any  # a wiring's own pytree


class Rules(Protocol):
    """What the step needs of a decoder."""

    @property
    def component(self) -> ComponentDecoder: ...
    @property
    def post(self) -> PostProcessing: ...
    @property
    def prepare(self) -> Callable[[Array], Array]: ...
    @property
    def decide(self) -> Decide: ...
    @property
    def objective(self) -> str: ...
    @property
    def known_bits(self) -> str: ...
    @property
    def needs_sent(self) -> bool: ...
    @property
    def weakens_spikes(self) -> bool: ...
    @property
    def message_type(self) -> DTypeLike: ...
    def require_unchanged(self) -> None: ...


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
    result: Block  # the output LLRs if decoding ended here
    memory: Memories
    soft: SoftOutput
    record: Any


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

    def survey(self, state: State, index: Array, phase: int, look: Callable[[Words], Any]) -> Any:
        """`look` at each block of the step's words, and change nothing. Results are stacked."""
        raise NotImplementedError

    def visit(
        self,
        state: State,
        index: Array,
        phase: int,
        answer: Callable[[Words, Decoding | None], Reply],
        surveyed: Decoding | None,
    ) -> tuple[State, Any]:
        """Call `answer` on each block, and pass its messages on. Returns a record too.

        After a survey, `answer` gets that block's entry of `surveyed`, and decodes nothing again.
        """
        raise NotImplementedError


class Source(Protocol):
    """Where θ comes from. One that `solves` first sees the soft output of all words."""

    solves: ClassVar[bool]

    def __hash__(self) -> int: ...
    def choose(self, rules: Rules, row: Array, previous: Params, observed: Any) -> Params: ...


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Schedule:
    """θ is looked up."""

    params: Params
    solves: ClassVar[bool] = False

    def choose(self, rules: Rules, row: Array, previous: Params, observed: None) -> Params:
        return entry(jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), self.params), row)


def first_memories(rules: Rules, code: ComponentCode, shape: tuple[int, ...]) -> Memories:
    """Those of words that have not been decoded yet, for blocks of `[..., n, frames, words]`."""

    def for_every_word(start: Any) -> Array:
        values = jnp.reshape(start, (*[1] * (len(shape) - 3), -1, 1, 1))
        return jnp.broadcast_to(values, (*shape[:-3], values.size, *shape[-2:]))

    component = rules.component
    start = component.start(code) if isinstance(component, Stateful) else None
    return Memories(jax.tree.map(for_every_word, start), first_memory(rules.post, shape))


@stage
def channel_values(rules: Rules, frames: Array) -> Array:
    """`l_ch` from each frame's LLRs. Known bits keep their mark, and NaN stays NaN."""
    marked = jax.vmap(partial(condition_frame, known_bits=rules.known_bits))(frames)
    prepared = jax.vmap(rules.prepare)(saturate(marked)).astype(jnp.float32)
    return jnp.where(jnp.isnan(frames), frames, jnp.where(is_certain(marked), marked, prepared))


def _as_rows(block: Array) -> Array:
    """One row for each word. The built-in decoders transpose straight back, which costs nothing."""
    return block.reshape(len(block), -1).T


def _step_with_state(
    component: Stateful, code: ComponentCode, l_in: Array, l_ch: Array, flat_state: Any
) -> tuple[SoftOutput, Any]:
    """`component.step`, on a state whose arrays have one row of values for each word."""
    start = component.start(code)
    before = jax.tree.map(lambda x, one: x.reshape(len(x), *np.shape(one)), flat_state, start)
    soft, after = component.step(code, l_in, l_ch, before)
    shapes = [jax.tree.map(np.shape, state) for state in (before, after)]
    if structure_of(after) != structure_of(before) or shapes[0] != shapes[1]:
        raise ValueError(
            f"The component decoder got a state of the shapes {shapes[0]}, and returned "
            f"{shapes[1]}. Return one like that of its start, for each word."
        )
    after = jax.tree.map(
        lambda x, old: jnp.asarray(x, old.dtype).reshape(old.shape), after, flat_state
    )
    return soft._replace(features=soft.features | {"memory": after}), after


def decode_words(component: ComponentDecoder, code: ComponentCode, words: Words) -> Decoding:
    """Run the component decoder on a block."""
    _, frames, count = words.l_in.shape
    chex.assert_shape([words.l_in, words.l_ch], (code.length, frames, count))
    l_in = _as_rows(words.l_in)
    l_ch = _as_rows(words.l_ch)
    state = None
    if isinstance(component, Stateful):
        # Density evolution decodes no word twice, and so keeps no state.
        if words.memory.component is None:
            soft = component(code, l_in, l_ch)
            soft.features["memory"] = jax.tree.map(
                lambda x: x.reshape(len(x), -1), soft.features["memory"]
            )
        else:
            before = jax.tree.map(_as_rows, words.memory.component)
            soft, state = _step_with_state(component, code, l_in, l_ch, before)
    elif isinstance(component, GenieAided) and words.sent is not None:
        sent = jnp.broadcast_to(words.sent < 0, words.l_in.shape).astype(jnp.uint8)
        soft = component(code, l_in, l_ch, _as_rows(sent))
    else:
        soft = component(code, l_in, l_ch)

    def as_block(values: Array) -> Array:
        full = jnp.broadcast_shapes(jnp.shape(values), (frames * count, 1))
        return jnp.broadcast_to(values, full).T.reshape(-1, frames, count)

    return jax.tree.map(as_block, Decoding(soft, state))


def post_process(
    post: PostProcessing, theta: Params, soft: SoftOutput, memory: Memory
) -> tuple[Block, Memory]:
    """Apply the post-processing to each frame of a block."""
    return jax.vmap(partial(respond, post, theta), in_axes=1, out_axes=1)(soft, memory)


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
    post: PostProcessing, thetas: list[Params], parts: tuple[slice, ...], soft: Any, memory: Memory
) -> tuple[Block, Memory]:
    """`post_process`, with each part of the words under its own θ."""
    output = post_process(post, thetas[0], soft, memory)
    for theta, part in zip(thetas[1:], parts[1:], strict=True):
        inside = np.arange(len(output[0]))[:, None, None] >= part.start
        later = post_process(post, theta, soft, memory)
        output = jax.tree.map(partial(jnp.where, inside), later, output)
    return output


def _step(
    rules: Rules,
    wiring: Wiring,
    source: Source,
    measure: Callable[..., Any] | None,
    carry: tuple[State, list[Params]],
    index: Array,
    phase: int,
) -> tuple[tuple[State, list[Params]], tuple[list[Params], Any]]:
    (state, previous), parts, code = carry, wiring.parts, wiring.codes[phase]

    def decode(words: Words) -> Decoding:
        soft, next_state = decode_words(rules.component, code, words)
        return Decoding(soft._replace(l_in=keeping_nan(soft.l_in, words.l_in)), next_state)

    def look(words: Words) -> tuple[Decoding, Any, Memory]:
        return decode(words), words.sent, words.memory.post

    surveyed = observed = None
    if source.solves:
        surveyed, sent, memory = wiring.survey(state, index, phase, look)
        observed = Observed(surveyed.soft, sent, memory)
    thetas = [
        source.choose(
            rules,
            row=len(parts) * index + number,
            previous=previous[number],
            observed=_positions(observed, part, code.length, axis=1),
        )
        for number, part in enumerate(parts)
    ]

    def answer(words: Words, decoding: Decoding | None) -> Reply:
        soft, next_state = decode(words) if decoding is None else decoding
        v, memory = _post_process_parts(rules.post, thetas, parts, soft, words.memory.post)
        records = [
            measure and measure(rules, *_positions((words.sent, soft, v), part, code.length))
            for part in parts
        ]
        result = keeping_nan(rules.decide(v, soft).astype(jnp.float32), v, words.l_in)
        return Reply(v, result, Memories(next_state, memory), soft, records)

    state, record = wiring.visit(state, index, phase, answer, surveyed)
    return (state, thetas if source.solves else previous), (thetas, record)


def scan(
    rules: Rules,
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
    wiring's record, which holds `measure(rules, sent, soft, v)` of each part.
    """
    rules.require_unchanged()
    carry, outputs = repeat_steps(
        partial(_step, rules, wiring, source, measure),
        carry,
        count,
        period=len(wiring.codes),
        idle=lambda now: wiring.idle(now[0]),
        first=first,
        phase=phase,
    )
    return carry, outputs or ([], None)


def look_up_and_scan(
    rules: Rules, wiring: Wiring, params: Params, state: State, count: int
) -> tuple[State, Any]:
    """`scan` with a schedule: decoding."""
    carry = state, [None] * len(wiring.parts)
    (state, _), (_, records) = scan(rules, wiring, Schedule(params=params), carry, count)
    return state, records
