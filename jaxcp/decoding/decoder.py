"""A decoder: a code, a component decoder and a post-processing, as one value."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Real, Shaped

from jaxcp.checks import require_bits, require_llrs
from jaxcp.codes.coupled import CoupledCode, require_whole_blocks
from jaxcp.codes.frames import AnyCode, frame_shape, word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.components.base import NEEDS_SENT, ComponentDecoder, GenieAided, Stateful
from jaxcp.decoding import product, step
from jaxcp.decoding.decisions import Decoded
from jaxcp.decoding.identity import Fingerprint, fingerprint
from jaxcp.decoding.packed.rules import HardRule
from jaxcp.decoding.running import run_frames, run_streams
from jaxcp.fingerprints import short_digest
from jaxcp.parts import as_key, readable
from jaxcp.postprocessing.base import Memory, Params, PostProcessing, first_memory, structure_of

UNNAMED = "custom"

Frames = Real[ArrayLike, "*batch rows columns"]
Received = Frames | Real[ArrayLike, "*batch stream"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decoder:
    """An iterative decoder. Make one with `iterative` or `make_decoder`; see those for fields.

    It is a value: decoders that are built alike are equal and compile once, and one can be
    pickled, or passed to a function under `jit`.
    """

    code: AnyCode
    component: ComponentDecoder
    post: PostProcessing
    half_iterations: int
    prepare: Callable[[Array], Array]
    decide: step.Decide
    columns_first: bool
    objective: str
    settings: dict[str, Any]  # what names this decoder in files, beside code and length
    sweeps: int | None = None
    known_bits: str = "auto"
    weakens_spikes: bool = False
    packed: HardRule | None = None  # a named hard decoder's rule on packed bits
    # The parts and the settings as a recipe made them. While they stand, the name tells all.
    _recipe: tuple[Any, ...] | None = None
    polishes: bool = False
    message_type: DTypeLike = np.float32  # as they are stored between steps

    @property
    def _parts(self) -> tuple[Any, ...]:
        functions = self.component, *self.post, self.prepare, self.decide
        options = self.columns_first, self.objective, repr(sorted(self.settings.items()))
        parts = *map(as_key, functions), *options, self.sweeps, self.known_bits, self.weakens_spikes
        return *parts, *self._extras

    @property
    def _extras(self) -> list[str]:
        """Options that are named only when in use, so that they change no other's identity."""
        return ["polishes"] * self.polishes + ["bfloat16"] * (self.message_type != np.float32)

    def _fingerprints(self) -> list[Fingerprint]:
        shape = frame_shape(self.code) or (self.code.length,)
        return [fingerprint(self, words, shape) for words in word_codes(self.code)]

    @cached_property
    def _program(self) -> str:
        """What the parts computed when this decoder was first used."""
        return "".join(each.program for each in self._fingerprints())

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        # The same function of a user's computes something else once a global of its has changed.
        return self.code, self.half_iterations, self._parts, self.hard_rule, self._program

    def require_unchanged(self) -> None:
        """Refuse to mix the results of a part from before and after one of its globals changed."""
        if self._program != "".join(each.program for each in self._fingerprints()):
            raise ValueError(
                "A part of this decoder computes something else than when the decoder was first "
                "used: a global or an attribute that it reads has changed. Build the decoder "
                "again, or make that value one of its parameters."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Decoder) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        shown = {"code": self.code.name} | self.settings | {"half_iterations": self.half_iterations}
        name = shown.pop("decoder", UNNAMED)
        shown |= {"component": readable(self.component), "post": readable(self.post.apply)}
        return f"Decoder({name}, {', '.join(f'{key}={value}' for key, value in shown.items())})"

    @property
    def fixed(self) -> bool:
        """Whether `init()` is meant to be used without fitting."""
        return self.post.fixed

    @property
    def needs_sent(self) -> bool:
        """Whether a genie tells the component decoder what was sent."""
        return isinstance(self.component, GenieAided)

    @property
    def hard_rule(self) -> HardRule | None:
        """How it runs on packed bits, if it can. Replacing any of its parts ends that."""
        return self.packed if self._recipe == self._parts else None

    def init(self) -> Params:
        """The starting parameters: a pytree whose leading axis is the half iteration.

        On a coupled code, iteration i has the rows 2i and 2i + 1, for the copies at the front of
        a word and for the rest.
        """
        each = [self.post.init(index) for index in range(self.half_iterations)]
        return jax.tree.map(_stack_after_first, self.post.init(0), *each)

    def decode(
        self,
        params: Params,
        llr: Received,
        *,
        early_stop: bool = False,
        diagnostics: bool = False,
        mid_stream: bool = False,
        sent: Shaped[ArrayLike, "..."] | None = None,
    ) -> Decoded:
        """Decode channel LLRs, of which positive means 0.

        The batch axes stay yours: they may be sharded, mapped or symbolic. The three flags are
        static under `jit`.

        Args:
            params: The schedule.
            llr: `[..., *code.shape]` frames of a product code, or `[..., bits]` streams of a
                coupled code, in whole blocks.
            early_stop: Whether a frame ends once its decisions are a product codeword. A stream
                never ends early.
            diagnostics: Whether to record every half iteration.
            mid_stream: Whether a stream was joined after its start, so that its past is unknown.
            sent: The coded bits that were sent. Only a `genie_aided` component looks at them.
        """
        require_llrs("The LLR array", llr, frame_shape(self.code))
        require_schedule(self, params)
        if any(size == 0 for size in np.shape(llr)):
            raise ValueError(f"The LLR array has shape {list(np.shape(llr))}, and holds no frame.")
        inputs = [jnp.asarray(llr, jnp.float32)]
        if self.needs_sent:
            inputs.append(_signs_sent(sent, inputs[0].shape))
        if isinstance(self.code, CoupledCode):
            require_whole_blocks("The LLR array", np.shape(llr), self.code.length)
            return run_streams(self, bool(mid_stream), bool(diagnostics), params, *inputs)
        if mid_stream:
            raise ValueError("A product code has frames, not a stream. Leave out mid_stream.")
        return run_frames(self, bool(early_stop), bool(diagnostics), params, *inputs)

    def half_iteration(
        self,
        params: Params,
        l_in: Frames,
        l_ch: Frames,
        *,
        columns: bool = False,
        memory: Memory = None,
        earlier: Any = None,
        sent: Any = None,
    ) -> Any:
        """Decode the rows, or columns, of `[..., *code.shape]` LLRs once, for loops of your own.

        `params` are those of one half iteration. Returns `v` and the soft output behind it; the
        next input is `l_ch + v`. A `recurrent` post-processing also takes this direction's
        `memory`, at first its `start`, and returns the next one as a third value. A `stateful`
        component takes this direction's last `soft.features["memory"]` as `earlier`.
        """
        code = self.code
        if not isinstance(code, ProductCode):
            raise ValueError("A coupled code has no rows and columns. Use decode.")
        if structure_of(memory) != structure_of(first_memory(self.post, ())):
            raise ValueError("memory= must be like the start of a recurrent post-processing.")
        for name, llr in (("l_in", l_in), ("l_ch", l_ch)):
            require_llrs(name, llr, code.shape)
        shape = np.broadcast_shapes(np.shape(l_in), np.shape(l_ch))

        def block(values: ArrayLike) -> Array:
            frames = jnp.broadcast_to(jnp.asarray(values, jnp.float32), shape)
            return product.to_block(frames.reshape(-1, *code.shape), columns)

        def restore(block: Array) -> Array:
            frames = product.to_frames(block, columns)
            return frames.reshape(shape[:-2] + frames.shape[1:])

        def state_block(values: Array) -> Array:
            return product.to_block(values.reshape(-1, *values.shape[-2:]), columns)

        word_code = code.column if columns else code.row
        inputs = block(l_in)
        state = step.first_memories(self, word_code, inputs.shape).component
        if earlier is not None:
            if not isinstance(self.component, Stateful):
                raise ValueError("This component decoder keeps no state. Leave out earlier=.")
            state = jax.tree.map(state_block, earlier)
        words = step.Words(
            l_in=inputs,
            l_ch=block(l_ch),
            sent=block(_signs_sent(sent, shape)) if self.needs_sent else None,
            memory=step.Memories(component=state, post=jax.tree.map(block, memory)),
        )
        soft = step.decode_words(self.component, word_code, words).soft
        v, kept = step.post_process(self.post, params, soft, words.memory.post)
        v = step.keeping_nan(v, words.l_in)
        return jax.tree.map(restore, (v, soft) if memory is None else (v, soft, kept))


def _signs_sent(sent: Any, shape: tuple[int, ...]) -> Array:
    if sent is None:
        raise ValueError(NEEDS_SENT)
    require_bits("sent", sent)
    if np.shape(sent) != shape:
        raise ValueError(
            f"sent has shape {list(np.shape(sent))} and the LLRs {list(shape)}. Give one coded "
            "bit for each LLR."
        )
    return 1 - 2 * jnp.asarray(sent).astype(jnp.int8)


def _stack_after_first(*leaves: Any) -> Array:
    """The first leaf gives the shape even where there is no half iteration."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jnp.asarray((jnp if traced else np).array(leaves, np.float32)[1:])


def as_named(decoder: Decoder) -> Decoder:
    """`decoder`, with a note that its settings tell exactly what it computes."""
    return dataclasses.replace(decoder, _recipe=decoder._parts)


def digest_of(decoder: Decoder) -> str | None:
    """What tells a composed decoder from others of its name; None for a named one."""
    if decoder._recipe == decoder._parts:
        return None
    start = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(decoder.init())]
    options = decoder.columns_first, decoder.objective, decoder.fixed, decoder.post.scaling
    unseen = "".join(each.unseen for each in decoder._fingerprints())
    unseen += "weakens spikes" * decoder.weakens_spikes + "".join(decoder._extras)
    return short_digest(repr((decoder._program, start, options)) + unseen)


def require_schedule(decoder: Decoder, params: Params) -> None:
    """Explain why `params` are no schedule for this decoder, if so."""
    start = decoder.post.init(0)
    shapes = [(decoder.half_iterations, *np.shape(leaf)) for leaf in jax.tree.leaves(start)]
    leaves, structure = jax.tree.leaves(params), structure_of(params)
    if structure != structure_of(start) or list(map(np.shape, leaves)) != shapes:
        raise ValueError(
            f"This decoder needs parameters of shapes {structure_of(start).unflatten(shapes)}"
            f", but got {jax.tree.map(np.shape, params)}. Take them from its init(), fit_gmi or "
            "train."
        )
    for leaf in leaves:
        if not isinstance(leaf, jax.core.Tracer) and not np.isfinite(leaf).all():
            raise ValueError("The schedule holds NaN or infinity. Fit it again.")
