"""The iterative decoder of a product code: one step under `lax.scan`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp.backend.layout import block_elements, map_blocks, map_tiles, stored
from jaxcp.checks import reject_nan, require_integer, require_shape
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.decoding import step
from jaxcp.decoding.component import ComponentDecoder, SoftOutput, saturate
from jaxcp.decoding.postprocessing import Params, PostProcessing
from jaxcp.decoding.syndromes import is_codeword

OBJECTIVES = ("l_in", "l_ch")
UNNAMED = "custom"


class Diagnostics(NamedTuple):
    """The state after each half iteration; that axis follows the batch axes.

    Attributes:
        llr: What decoding would have returned had it ended here, `[..., half iterations, *shape]`.
        valid: Whether those decisions form a product codeword.
        alternatives: The share of bits for which the component decoder had an alternative.
    """

    llr: Array
    valid: Array
    alternatives: Array


class Decoded(NamedTuple):
    """What a decoder returns, with the batch shape of its input in front.

    Attributes:
        bits: The decided frame.
        llr: Its soft values; positive means 0.
        valid: Whether `bits` is a product codeword.
        half_iterations: How many were used.
        diagnostics: If they were asked for.
    """

    bits: Array
    llr: Array
    valid: Array
    half_iterations: Array
    diagnostics: Diagnostics | None = None


class _State(NamedTuple):
    message: Array  # a block: the next input, or the result of a frame that has ended
    running: Array  # [frames]
    used: Array  # [frames] half iterations


@dataclass(frozen=True, eq=False)
class Decoder:
    """An iterative decoder. Make one with `iterative` or `make_decoder`; see those for fields."""

    code: ProductCode
    component: ComponentDecoder
    post: PostProcessing
    half_iterations: int
    prepare: Callable[[Array], Array]
    decide: step.Decide
    columns_first: bool
    objective: str
    settings: dict[str, Any]  # what identifies this decoder in files, beside code and length

    @property
    def fixed(self) -> bool:
        """Whether `init()` is meant to be used without fitting."""
        return self.post.fixed

    def init(self) -> Params:
        """The starting parameters: a pytree whose leading axis is the half iteration."""
        each = [self.post.init(index) for index in range(self.half_iterations)]
        return jax.tree.map(
            lambda *leaves: jnp.asarray(np.array(leaves, np.float32)[1:]), self.post.init(0), *each
        )

    def decode(
        self, params: Params, llr: ArrayLike, *, early_stop: bool = False, diagnostics: bool = False
    ) -> Decoded:
        """Decode `[..., *code.shape]` channel LLRs, of which positive means 0.

        With `early_stop`, a frame ends once its decisions are a product codeword. `diagnostics`
        records every half iteration. Both flags are static under `jit`.
        """
        require_shape("The LLR array", llr, self.code.shape)
        reject_nan("The LLR array", llr)
        require_schedule(self, params)
        return _decode(self, params, jnp.asarray(llr, jnp.float32), early_stop, diagnostics)

    def half_iteration(
        self, params: Params, l_in: ArrayLike, l_ch: ArrayLike, *, columns: bool = False
    ) -> tuple[Array, SoftOutput]:
        """Decode the rows, or columns, of `[..., *code.shape]` LLRs once, for loops of your own.

        `params` are those of one half iteration. Returns `v` and the soft output behind it; the
        next input is `l_ch + v`.
        """
        for name, llr in (("l_in", l_in), ("l_ch", l_ch)):
            require_shape(name, llr, self.code.shape)
            reject_nan(name, llr)
        inputs = jnp.broadcast_arrays(*(jnp.asarray(llr, jnp.float32) for llr in (l_in, l_ch)))
        blocks = [step.to_block(llr.reshape(-1, *self.code.shape), columns) for llr in inputs]
        soft = step.decode_words(self.component, word_code(self.code, columns), *blocks)
        v = step.post_process(self.post, params, soft)

        def restore(block: Array) -> Array:
            frames = step.to_frames(block, columns)
            return frames.reshape(inputs[0].shape[:-2] + frames.shape[1:])

        return restore(v), jax.tree.map(restore, soft)


def iterative(
    code: ProductCode,
    component: ComponentDecoder,
    post: PostProcessing,
    half_iterations: int = 20,
    *,
    prepare: Callable[[Array], Array] = jnp.asarray,
    decide: step.Decide = step.a_posteriori,
    columns_first: bool = False,
    objective: str = "l_in",
    name: str = UNNAMED,
) -> Decoder:
    """Compose a decoder that alternates between rows and columns.

    Args:
        code: The product code.
        component: Decodes the words, such as `chase(p=5)`.
        post: Turns its soft output into `v`; the next input is `l_ch + v`.
        half_iterations: How many times rows or columns are decoded.
        prepare: Maps one frame of channel LLRs to `l_ch`.
        decide: Maps the last `(v, soft)` to the output LLRs. The default is `v + l_in`.
        columns_first: Whether to begin with the columns.
        objective: What fitting adds to `v` before it measures the GMI: `"l_in"` or `"l_ch"`.
        name: Identifies the decoder in schedules and results files.

    >>> code = jaxcp.ProductCode(jaxcp.ebch(16, 11))
    >>> decoder = jaxcp.iterative(code, jaxcp.chase(p=3), jaxcp.linear_scaling(), 4)
    >>> bool(decoder.decode(decoder.init(), jnp.ones(code.shape)).valid)
    True
    """
    if not isinstance(code, ProductCode):
        raise TypeError("An iterative decoder needs a product code: pass ProductCode(code).")
    if objective not in OBJECTIVES:
        raise ValueError(f"Unknown objective {objective!r}. Use {' or '.join(OBJECTIVES)}.")
    count = require_integer("half_iterations", half_iterations, 0)
    settings = {"decoder": name}
    return Decoder(
        code, component, post, count, prepare, decide, columns_first, objective, settings
    )


def require_schedule(decoder: Decoder, params: Params) -> None:
    """Explain why `params` are no schedule for this decoder, if so."""
    for leaf in jax.tree.leaves(params):
        reject_nan("The schedule", leaf)
    expected = jax.tree.map(lambda x: (decoder.half_iterations, *np.shape(x)), decoder.post.init(0))
    if jax.tree.map(np.shape, params) != expected:
        raise ValueError(
            f"This decoder needs parameters of shapes {expected}, but got "
            f"{jax.tree.map(np.shape, params)}. Take them from its init(), fit_gmi or train."
        )


def word_code(code: ProductCode, columns: bool) -> ComponentCode:
    """The code of the columns, or of the rows."""
    return code.column if columns else code.row


def frames_per_block(code: ProductCode) -> int:
    """How many frames are decoded side by side."""
    return max(1, block_elements() // code.length)


def channel_block(decoder: Decoder, frames: Array) -> Array:
    """`l_ch` for the first half iteration."""
    prepared = stored(jax.vmap(decoder.prepare)(saturate(frames)))
    return stored(step.to_block(prepared, decoder.columns_first))


def _is_valid(code: ProductCode, bits: Array, columns: bool) -> Array:
    along = is_codeword(word_code(code, columns), bits).all(-1)
    # Checking across the words costs a transpose, and is seldom needed before the end.
    return lax.cond(
        along.any(),
        lambda: along & is_codeword(word_code(code, not columns), step.rewire(bits)).all(-1),
        lambda: along,
    )


def _frames_valid(code: ProductCode, llr: Array) -> Array:
    return _is_valid(code, stored(step.to_block(llr < 0, True)), True)


def _advance(
    decoder: Decoder,
    early_stop: bool,
    columns: bool,
    state: _State,
    l_ch: tuple[Array, Array],
    theta: Params,
) -> tuple[_State, tuple[Array, Array]]:
    """One half iteration; also returns the output so far and the share of alternatives.

    `l_ch` is a stack of layouts and the index of this one, so that only a tile is ever cut out.
    """
    code = word_code(decoder.code, columns)
    used = state.used + state.running.astype(jnp.int32)
    ends = used == decoder.half_iterations

    def decode_tile(take: Callable[[Array, int], Array]) -> tuple[Array, Array, Array]:
        # The message is carried as it was written, so that the transpose is a loop of its own.
        l_in = step.rewire(take(state.message, 0))
        soft = step.decode_words(decoder.component, code, l_in, take(l_ch[0], 3)[l_ch[1]])
        v = step.post_process(decoder.post, theta, soft)
        result, message = decoder.decide(v, soft), step.next_input(v, soft)
        if early_stop:
            result = stored(jnp.where(state.running[None, :, None], result, l_in))
        else:
            message = jnp.where(ends[None, :, None], result, message)
        return message, result, soft.has_alternative.astype(jnp.float32).mean(0)

    words = len(state.message)
    limit = block_elements() // code.length if decoder.post.per_word else words
    message, result, alternatives = map_tiles(decode_tile, words, limit)
    if early_stop:
        ends |= ~state.running | _is_valid(decoder.code, result < 0, columns)
        message = jnp.where(ends[None, :, None], result, message)
    return _State(message, state.running & ~ends, used), (result, alternatives.mean(1))


def _decode_block(
    decoder: Decoder, params: Params, early_stop: bool, diagnostics: bool, frames: Array
) -> Decoded:
    code, total = decoder.code, decoder.half_iterations
    first = channel_block(decoder, frames)
    channel = [first, step.rewire(first)]
    # With one code on rows and columns, one compiled step serves both directions.
    period = 1 if code.row == code.column else 2
    channels = [jnp.stack(channel[offset::period]) for offset in range(period)]

    def as_frames(block: Array, index: Array | int) -> Array:
        """Undo the layout of half iteration `index`."""
        if isinstance(index, int):
            return stored(step.to_frames(block, decoder.columns_first ^ (index % 2 == 1)))
        return jnp.where(index % 2 == 1, as_frames(block, 1), as_frames(block, 0))

    def run(steps: int, state: _State, start: Array) -> tuple[_State, Diagnostics | None]:
        seen = []
        for offset in range(steps):
            index = start + offset
            theta = jax.tree.map(lambda leaf, index=index: jnp.asarray(leaf)[index], params)
            l_ch = channels[offset], start % 2
            columns = decoder.columns_first ^ (offset == 1)
            state, (result, share) = _advance(decoder, early_stop, columns, state, l_ch, theta)
            if diagnostics:
                llr = as_frames(result, index if period == 1 else offset)
                seen.append(Diagnostics(llr, _frames_valid(code, llr), share))
        return state, jax.tree.map(lambda *each: jnp.stack(each), *seen) if seen else None

    # Only the state is kept for the backward pass; each half iteration is run again there.
    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: _State, start: Array) -> tuple[_State, Diagnostics | None]:
        if early_stop and not diagnostics:
            work = partial(run, period)
            return lax.cond(state.running.any(), work, lambda same, _: (same, None), state, start)
        return run(period, state, start)

    state = _State(channel[1], jnp.ones(len(frames), bool), jnp.zeros(len(frames), jnp.int32))
    records = []
    if total >= period:
        starts = np.arange(0, total - total % period, period, dtype=np.int32)
        state, record = lax.scan(body, state, starts)
        records.append(jax.tree.map(lambda x: lax.collapse(x, 0, 2), record))
    if total % period:
        state, record = run(1, state, jnp.int32(total - 1))
        records.append(record)
    skips = early_stop and not diagnostics and period == 1
    llr = as_frames(state.message, (state.used.max() if skips else total) - 1)
    history = None
    if records:
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts).swapaxes(0, 1), *records)
    return Decoded((llr < 0).astype(jnp.uint8), llr, _frames_valid(code, llr), state.used, history)


@partial(jax.jit, static_argnums=(0, 3, 4))
def _decode(
    decoder: Decoder, params: Params, llr: Array, early_stop: bool, diagnostics: bool
) -> Decoded:
    if not llr.size:
        raise ValueError(f"The LLR array has shape {list(llr.shape)}, which holds no frame.")
    block = partial(_decode_block, decoder, params, early_stop, diagnostics)
    frames = llr.reshape(-1, *decoder.code.shape)
    decoded = map_blocks(block, frames_per_block(decoder.code), 0, frames)
    return jax.tree.map(lambda x: x.reshape(llr.shape[:-2] + x.shape[1:]), decoded)
