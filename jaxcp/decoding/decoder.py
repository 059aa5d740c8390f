"""A decoder: a code, a component decoder and a post-processing, as one value."""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Real

from jaxcp.backend.blocks import map_blocks
from jaxcp.backend.devices import tuned
from jaxcp.checks import require_integer, require_llrs
from jaxcp.codes.coupled import CoupledCode, in_blocks
from jaxcp.codes.frames import AnyCode, word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.components.base import ComponentDecoder
from jaxcp.decoding import product, step
from jaxcp.decoding.decisions import Decoded, Diagnostics, a_posteriori, as_received, is_founded
from jaxcp.decoding.identity import fingerprint
from jaxcp.decoding.window import Window, decode_streams, satisfied
from jaxcp.parts import Part, as_key, readable
from jaxcp.postprocessing.base import Memory, Params, PostProcessing, first_memory, structure_of
from jaxcp.postprocessing.scaling import pass_decision

OBJECTIVES = ("l_in", "l_ch")
UNNAMED = "custom"
MAX_HALF_ITERATIONS = 100_000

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
    # The parts and the settings as a recipe made them. While they stand, the name tells all.
    _recipe: tuple[Any, ...] | None = None

    @property
    def _parts(self) -> tuple[Any, ...]:
        functions = self.component, *self.post, self.prepare, self.decide
        options = self.columns_first, self.objective, repr(sorted(self.settings.items()))
        return *map(as_key, functions), *options, self.sweeps

    @cached_property
    def _fingerprint(self) -> str:
        shape = getattr(self.code, "shape", (self.code.length,))
        return "".join(fingerprint(self, words, shape) for words in word_codes(self.code))

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        # The same function of a user's computes something else once a global of its has changed.
        return self.code, self.half_iterations, self._parts, self._fingerprint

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

    def init(self) -> Params:
        """The starting parameters: a pytree whose leading axis is the half iteration.

        On a coupled code, iteration i has the rows 2i and 2i + 1, for the copies at the front of
        a word and for the rest.
        """
        each = [self.post.init(index) for index in range(self.half_iterations)]
        return jax.tree.map(_stack_after_first, self.post.init(0), *each)

    def decode(
        self, params: Params, llr: Received, *, early_stop: bool = False, diagnostics: bool = False
    ) -> Decoded:
        """Decode channel LLRs, of which positive means 0: `[..., *code.shape]` frames of a product
        code, or `[..., bits]` streams of a coupled code, in whole blocks from their start.

        With `early_stop`, a frame ends once its decisions are a product codeword; a stream never
        ends early. `diagnostics` records every half iteration. Both flags are static under `jit`.
        """
        require_llrs("The LLR array", llr, getattr(self.code, "shape", ()))
        require_schedule(self, params)
        if not np.size(llr):
            raise ValueError(f"The LLR array has shape {list(np.shape(llr))}, and holds no frame.")
        values = jnp.asarray(llr, jnp.float32)
        if isinstance(self.code, CoupledCode):
            return _decode_streams(self, params, values, bool(diagnostics))
        return _decode_frames(self, params, values, bool(early_stop), bool(diagnostics))

    def half_iteration(
        self,
        params: Params,
        l_in: Frames,
        l_ch: Frames,
        *,
        columns: bool = False,
        memory: Memory = None,
        earlier: Array | None = None,
    ) -> Any:
        """Decode the rows, or columns, of `[..., *code.shape]` LLRs once, for loops of your own.

        `params` are those of one half iteration. Returns `v` and the soft output behind it; the
        next input is `l_ch + v`. A `recurrent` post-processing also takes this direction's
        `memory`, at first its `start`, and returns the next one as a third value. `recall`
        takes this direction's last `soft.features["memory"]` as `earlier`.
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

        own = jax.tree.map(
            lambda x: product.to_block(x.reshape(-1, *x.shape[-2:]), columns), earlier
        )
        memories = step.Memories(own, jax.tree.map(block, memory))
        words = step.Words(block(l_in), block(l_ch), None, memories)
        soft = step.decode_words(self.component, code.column if columns else code.row, words)
        v, kept = step.post_process(self.post, params, soft, memories.post)
        v = step.keeping_nan(v, words.l_in)
        return jax.tree.map(restore, (v, soft) if memory is None else (v, soft, kept))


def _stack_after_first(*leaves: Any) -> Array:
    """The first leaf gives the shape even where there is no half iteration."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jnp.asarray((jnp if traced else np).array(leaves, np.float32)[1:])


def _steps(
    code: AnyCode, half_iterations: int, iterations: int | None, window: int | None, sweeps: Any
) -> int:
    """The number of half iterations, however it was given."""
    if iterations is not None:
        half_iterations = 2 * require_integer("iterations", iterations, 0, MAX_HALF_ITERATIONS // 2)
    if window is not None or sweeps is not None:
        if not isinstance(code, CoupledCode) or not (window and sweeps) or iterations is not None:
            raise ValueError(
                "A window and its sweeps, each at least 1, go together on a coupled code, in place "
                "of iterations."
            )
        if require_integer("window", window, 1) <= code.delays[1]:
            raise ValueError(
                f"A window of {window} blocks is too short: a word of {code.name} spans "
                f"{code.delays[1] + 1}. Use at least that many."
            )
        half_iterations = 2 * (window - code.delays[1]) * require_integer("sweeps", sweeps, 1)
    count = require_integer("half_iterations", half_iterations, 0, MAX_HALF_ITERATIONS)
    if isinstance(code, CoupledCode) and count % 2:
        raise ValueError(f"A coupled code takes whole iterations, not {count} half iterations.")
    return count


def iterative(
    code: AnyCode,
    component: ComponentDecoder,
    post: PostProcessing,
    half_iterations: int = 20,
    *,
    prepare: Callable[[Array], Array] = as_received,
    decide: step.Decide = a_posteriori,
    columns_first: bool = False,
    objective: str = "l_in",
    name: str = UNNAMED,
    iterations: int | None = None,
    window: int | None = None,
    sweeps: int | None = None,
) -> Decoder:
    """Compose a decoder. It alternates between rows and columns, or slides along a stream.

    Args:
        code: A product code or a coupled code.
        component: Decodes the words, such as `chase(p=5)`.
        post: Turns its soft output into `v`; the next input is `l_ch + v`.
        half_iterations: How many times rows or columns are decoded.
        prepare: Maps one frame, or one block, of channel LLRs to `l_ch`.
        decide: Maps the last `(v, soft)` to the output LLRs. The default is `v + l_in`.
        columns_first: Whether to begin with the columns.
        objective: What fitting adds to `v` before it measures the GMI: `"l_in"` or `"l_ch"`.
        name: Labels the decoder in schedules and results files.
        iterations: How many times every word is decoded, in place of twice as many half iterations.
        window: On a coupled code, in place of `iterations`: the blocks that the window holds.
        sweeps: How often it is swept, newest block to oldest, before it moves on by one.

    >>> code = jaxcp.ProductCode(jaxcp.ebch(16, 11))
    >>> decoder = jaxcp.iterative(code, jaxcp.chase(p=3), jaxcp.linear_scaling(), 4)
    >>> bool(decoder.decode(decoder.init(), jnp.ones(code.shape)).valid)
    True
    """
    if not isinstance(code, AnyCode):
        raise TypeError(
            "An iterative decoder needs a product code or a coupled code: pass ProductCode(code)."
        )
    if objective not in OBJECTIVES:
        raise ValueError(f"Unknown objective {objective!r}. Use {' or '.join(OBJECTIVES)}.")
    count = _steps(code, half_iterations, iterations, window, sweeps)
    settings: dict[str, Any] = {"decoder": name}
    if window is not None and sweeps is not None:
        settings |= {"window": int(window), "sweeps": (sweeps := int(sweeps))}
    options = bool(columns_first), objective, settings, sweeps
    return Decoder(code, component, post, count, prepare, decide, *options)


def as_named(decoder: Decoder) -> Decoder:
    """`decoder`, with a note that its settings tell exactly what it computes."""
    return dataclasses.replace(decoder, _recipe=decoder._parts)


def digest_of(decoder: Decoder) -> str | None:
    """What tells a composed decoder from others of its name; None for a named one."""
    if decoder._recipe == decoder._parts:
        return None
    start = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(decoder.init())]
    options = decoder.columns_first, decoder.objective, decoder.fixed, decoder.post.scaling
    return hashlib.sha256(repr((decoder._fingerprint, start, options)).encode()).hexdigest()[:8]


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


def window_of(decoder: Decoder) -> Window:
    """The wiring of a decoder of a coupled code."""
    assert isinstance(decoder.code, CoupledCode)
    # Decisions replace the bits, so the latest one stands, whichever word made it.
    in_place = _innermost(decoder.post.apply) == pass_decision().apply
    return Window(decoder.code, decoder.half_iterations // 2, decoder.sweeps, in_place)


def _innermost(apply: Any) -> Any:
    wraps = isinstance(apply, Part) and "first" in apply.options
    return _innermost(apply.options["first"]) if wraps else apply


def _in_batch(decoded: Decoded, batch: tuple[int, ...]) -> Decoded:
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), decoded)


@tuned(0, 3, 4)
def _decode_frames(
    decoder: Decoder, params: Params, llr: Array, early_stop: bool, diagnostics: bool
) -> Decoded:
    code = decoder.code
    assert isinstance(code, ProductCode)
    options = decoder.half_iterations, early_stop, diagnostics, decoder.post.per_word
    wiring = product.Deciding(code, decoder.columns_first, *options)
    block = partial(product.decode_block, decoder, wiring, params)
    decoded = map_blocks(block, product.frames_per_block(code), 0, llr.reshape(-1, *code.shape))
    return _in_batch(decoded, llr.shape[:-2])


@tuned(0, 3)
def _decode_streams(decoder: Decoder, params: Params, llr: Array, diagnostics: bool) -> Decoded:
    wiring = window_of(decoder)
    blocks = in_blocks("The LLR array", llr, wiring.code.length)
    decode = partial(decode_streams, decoder, wiring, params)
    output = map_blocks(decode, wiring.streams_per_block, 0, blocks)
    chex.assert_equal_shape([blocks, output])
    received, flat = (x.reshape(len(x), -1) for x in (blocks, output))
    valid = satisfied(wiring.code, output < 0).all(1) & is_founded(received, flat, wiring.code.rate)
    used = jnp.full(len(flat), decoder.half_iterations, jnp.int32)
    last = Diagnostics(flat[:, None], valid[:, None], jnp.full((len(flat), 1), math.nan))
    decoded = Decoded(
        (flat < 0).astype(jnp.uint8), flat, valid, used, last if diagnostics else None
    )
    return _in_batch(decoded, llr.shape[:-1])
