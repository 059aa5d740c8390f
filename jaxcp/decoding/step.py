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
from jax import Array, lax
from jaxtyping import Float, Int8

from jaxcp.backend.blocks import entry
from jaxcp.backend.forms import stage
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, SoftOutput
from jaxcp.llrs import is_certain, mark_certain, saturate
from jaxcp.postprocessing.base import Memory, Params, PostProcessing, first_memory, respond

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


class Memories(NamedTuple):
    """What a word keeps from its last step. Either may be None."""

    component: Any
    post: Memory


class Words(NamedTuple):
    """The input of one step."""

    l_in: Block
    l_ch: Block
    sent: Int8[Array, "n frames words"] | None  # +1 for bit 0, -1 for bit 1, 0 not to count
    memory: Memories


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
        """`look` at each block of the step's words; the results are stacked."""
        raise NotImplementedError

    def visit(
        self, state: State, index: Array, phase: int, answer: Callable[..., Reply], seen: Any
    ) -> tuple[State, Any]:
        """Pass on `answer(words, its entry of seen)` of each block. Returns a record too."""
        raise NotImplementedError


class Source(Protocol):
    """Where θ comes from. One that `solves` first sees what all words have to say."""

    solves: ClassVar[bool]

    def choose(self, rules: Rules, row: Array, previous: Params, observed: Any) -> Params: ...


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Schedule:
    """θ is looked up."""

    params: Params
    solves: ClassVar[bool] = False

    def choose(self, rules: Rules, row: Array, previous: Params, observed: None) -> Params:
        return entry(jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), self.params), row)


def first_memories(rules: Rules, shape: tuple[int, ...]) -> Memories:
    """Those of words that have not been decoded yet."""
    rows = getattr(rules.component, "memory_rows", None)
    own = jnp.zeros((*shape[:-3], rows(shape[-3]), *shape[-2:]), jnp.int32) if rows else None
    return Memories(own, first_memory(rules.post, shape))


@stage
def channel_values(rules: Rules, frames: Array) -> Array:
    """`l_ch` from each frame's LLRs. Certain bits keep their mark, and NaN stays NaN."""
    marked = jax.vmap(mark_certain)(frames)
    prepared = jax.vmap(rules.prepare)(saturate(marked)).astype(jnp.float32)
    return jnp.where(jnp.isnan(frames), frames, jnp.where(is_certain(marked), marked, prepared))


def decode_words(component: ComponentDecoder, code: ComponentCode, words: Words) -> SoftOutput:
    """Run the component decoder on a block."""
    shape = words.l_in.shape
    chex.assert_shape([words.l_in, words.l_ch], (code.length, *shape[1:]))
    inputs = jax.tree.leaves((words.l_in, words.l_ch, words.memory.component))
    # The built-in decoders transpose straight back, so the compiler drops these transposes.
    soft = component(code, *(x.reshape(len(x), -1).T for x in inputs))

    def to_block(values: Array) -> Array:
        full = jnp.broadcast_shapes(jnp.shape(values), (shape[1] * shape[2], 1))
        return jnp.broadcast_to(values, full).T.reshape(-1, *shape[1:])

    return jax.tree.map(to_block, soft)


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


def _cut(tree: Any, part: slice, length: int, axis: int = 0) -> Any:
    """These positions of each word. A value for the whole word serves every part."""
    at = (*[slice(None)] * axis, part)
    return jax.tree.map(lambda x: x[at] if x.shape[axis] == length else x, tree)


def _step(
    rules: Rules,
    wiring: Wiring,
    source: Source,
    measure: Callable[..., Any] | None,
    phase: int,
    carry: tuple[State, list[Params]],
    index: Array,
) -> tuple[tuple[State, list[Params]], tuple[list[Params], Any]]:
    (state, previous), parts = carry, wiring.parts
    decode = partial(decode_words, rules.component, wiring.codes[phase])
    cut = partial(_cut, length=wiring.codes[phase].length)

    def look(words: Words) -> Observed:
        soft = decode(words)
        soft = soft._replace(l_in=keeping_nan(soft.l_in, words.l_in))
        return Observed(soft, words.sent, words.memory.post)

    observed = wiring.survey(state, index, phase, look) if source.solves else None
    thetas = [
        source.choose(
            rules, len(parts) * index + number, previous[number], cut(observed, part, axis=1)
        )
        for number, part in enumerate(parts)
    ]

    def answer(words: Words, soft: SoftOutput | None) -> Reply:
        soft = look(words).soft if soft is None else soft
        v, memory = post_process(rules.post, thetas[0], soft, words.memory.post)
        for theta, part in zip(thetas[1:], parts[1:], strict=True):
            own = np.arange(len(v))[:, None, None] >= part.start
            later = post_process(rules.post, theta, soft, words.memory.post)
            v, memory = jax.tree.map(partial(jnp.where, own), later, (v, memory))
        records = [measure and measure(rules, *cut((words.sent, soft, v), part)) for part in parts]
        kept = None if words.memory.component is None else soft.features["memory"]
        result = keeping_nan(rules.decide(v, soft).astype(jnp.float32), v, words.l_in)
        return Reply(v, result, Memories(kept, memory), soft, records)

    state, record = wiring.visit(state, index, phase, answer, observed and observed.soft)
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
    period = len(wiring.codes)

    def run(steps: int, carry: Any, start: Array) -> tuple[Any, Any]:
        outputs = []
        for offset in range(steps):
            own = (phase + offset) % period
            carry, output = _step(rules, wiring, source, measure, own, carry, start + offset)
            outputs.append(output)
        return carry, jax.tree.map(lambda *each: jnp.stack(each), *outputs)

    # Only the carry is kept for the backward pass; each step is run again there.
    @partial(jax.checkpoint, prevent_cse=False)
    def body(carry: Any, start: Array) -> tuple[Any, Any]:
        if (idle := wiring.idle(carry[0])) is None:
            return run(period, carry, start)
        # With the branches the other way round, XLA copies the whole carry at every idle step.
        return lax.cond(~idle, lambda now: run(period, now, start)[0], lambda now: now, carry), None

    outputs, rest = [], count % period
    if count >= period:
        starts = first + jnp.asarray(np.arange(0, count - rest, period, dtype=np.int32))
        carry, output = lax.scan(body, carry, starts)
        outputs.append(jax.tree.map(lambda x: lax.collapse(x, 0, 2), output))
    if rest:
        carry, output = run(rest, carry, first + jnp.int32(count - rest))
        outputs.append(output)
    if not outputs or outputs[0] is None:
        return carry, ([], None)
    return carry, jax.tree.map(lambda *each: jnp.concatenate(each), *outputs)


def look_up_and_scan(
    rules: Rules, wiring: Wiring, params: Params, state: State, count: int
) -> tuple[State, Any]:
    """`scan` with a schedule: decoding."""
    carry = state, [None] * len(wiring.parts)
    (state, _), (_, records) = scan(rules, wiring, Schedule(params=params), carry, count)
    return state, records
