"""Many frames that pass through the half iterations together, as fitting needs.

The frames are held in *chunks*, which the workers share out. A chunk is a stack of the blocks of
`decoding.step`. Sums are taken per block and added on the host in float64, so results do not
depend on the number of workers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.analysis.gmi import information_loss
from jaxcp.backend.devices import parallel_map, tuned
from jaxcp.backend.layout import even_block, on_cpu, stored, sum_first
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import draw_frames, frame_indices
from jaxcp.channels.models import Channel
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding import step
from jaxcp.decoding.component import SoftOutput
from jaxcp.decoding.iterative import Decoder, channel_block, frames_per_block, word_code
from jaxcp.decoding.postprocessing import Params

BYTES_PER_BIT = 48  # the peak, with room for the solvers' copies
HISTOGRAM_EDGES = np.linspace(-32, 32, 257)

Pair = tuple[Array, Array]


class Chunk(NamedTuple):
    """Stacked blocks. Pairs hold this half iteration's layout, then the next one's."""

    l_in: Array
    l_ch: Pair
    sent: Pair  # int8: +1 for bit 0, -1 for bit 1, 0 in frames that only fill up


class Observed(NamedTuple):
    """A chunk's soft output, and the truth about it."""

    soft: SoftOutput
    sent: Array


class HalfIteration(NamedTuple):
    """What one half iteration did to a population.

    Attributes:
        params: The post-processing's parameters, θ.
        gmi: The GMI that fitting maximises.
        error_probability: Pr[V < 0] for bit 0; a V of 0 counts as half an error.
        histogram: The density of V for bit 0 in 256 bins from -32 to 32, in density evolution.
    """

    params: Params
    gmi: float
    error_probability: float
    histogram: np.ndarray | None


Solver = Callable[[list[Observed], Params], Params]
Shuffle = Callable[[list[Chunk], int], list[Chunk]]
# Turns channel LLRs into the input of a later stage in a chain: pairs of stage and parameters.
Front = tuple[tuple[Decoder, ...], list[Params]]


def total(function: Callable[[Any], Array], chunks: Sequence[Any]) -> np.ndarray:
    """The sum of `function`'s results, which have one row a block."""
    return np.concatenate(parallel_map(function, chunks)).sum(0, dtype=np.float64)


def block_sum(values: Array) -> Array:
    """The sum over a block, fused with whatever computes it."""
    return sum_first(values.reshape(len(values), -1)).sum()


def objective_base(decoder: Decoder, soft: SoftOutput) -> Array:
    """What is added to `v` before its GMI is measured."""
    return soft.l_in if decoder.objective == "l_in" else soft.l_ch


@tuned(0, 1, 2)
def _draw(
    decoder: Decoder,
    channel: Channel,
    stages: tuple[Decoder, ...],
    schedules: list[Params],
    key: Array,
    esn0_db: Array,
    indices: Array,
    frames: Array,
) -> tuple[Pair, Pair]:
    def block(indices: Array) -> tuple[Pair, Pair]:
        bits, llr = draw_frames(decoder.code, channel, key, esn0_db, indices)
        for stage, schedule in zip(stages, schedules, strict=True):
            llr = stage.decode(schedule, llr).llr
        counts = (indices[:, 1] < frames).astype(jnp.int8)[:, None, None]
        signs = stored((1 - 2 * bits.astype(jnp.int8)) * counts)
        l_ch = channel_block(decoder, llr)
        sent = [step.to_block(signs, decoder.columns_first ^ second) for second in (False, True)]
        return (l_ch, step.rewire(l_ch)), (stored(sent[0]), stored(sent[1]))

    return lax.map(block, indices)


def draw_population(
    key: Array,
    decoder: Decoder,
    channel: Channel,
    esn0_db: float,
    frames: int,
    *,
    blocks_per_chunk: int = 8,
    front: Front = ((), []),
) -> list[Chunk]:
    """`frames` random codewords with their noise, ready for the first half iteration."""
    bits = frames * decoder.code.length
    require_memory(
        bits * BYTES_PER_BIT, f"Holding {bits:.3g} bits", "Ask for fewer frames or samples."
    )
    width = even_block(frames, frames_per_block(decoder.code))
    depth = even_block(-(-frames // width), blocks_per_chunk if on_cpu() else 1)

    def draw(first: int) -> Chunk:
        indices = frame_indices(first, depth * width).reshape(depth, width, 2)
        l_ch, sent = _draw(
            decoder, channel, *front, key, np.float32(esn0_db), indices, np.uint32(frames)
        )
        if np.isnan(l_ch[0]).any():
            raise ValueError(f"The channel {channel.name} returned NaN. It must return LLRs.")
        return Chunk(l_ch[0].copy(), l_ch, sent)

    return parallel_map(draw, range(0, frames, depth * width))


def _map_into(function: Callable[[Any], Any], inputs: Any, spent: Any) -> Any:
    """`lax.map` into the memory of `spent`, because fresh pages cost as much as decoding does."""

    def fill(outputs: Any, item: tuple[Array, Any]) -> tuple[Any, None]:
        index, block = item

        def put(stack: Array, result: Array) -> Array:
            return lax.dynamic_update_index_in_dim(stack, result, index, 0)

        return jax.tree.map(put, outputs, function(block)), None

    return lax.scan(fill, spent, (jnp.arange(len(jax.tree.leaves(spent)[0])), inputs))[0]


@tuned(0, 1)
def _soft_output(decoder: Decoder, code: ComponentCode, l_in: Array, l_ch: Array) -> SoftOutput:
    return lax.map(lambda pair: step.decode_words(decoder.component, code, *pair), (l_in, l_ch))


@tuned(0, 1, donate=(4,))
def _scalable_output(
    decoder: Decoder, code: ComponentCode, l_in: Array, l_ch: Array, spent: Pair
) -> Pair:
    """Only `w` and `has_alternative`: linear scaling reads nothing else."""
    spent = spent[0].reshape(l_in.shape), spent[1].reshape(l_in.shape)
    return _map_into(
        lambda pair: step.decode_words(decoder.component, code, *pair)[:2], (l_in, l_ch), spent
    )


def _observe(
    decoder: Decoder, code: ComponentCode, work: tuple[Chunk, Observed | None]
) -> Observed:
    """Decode a chunk. The arrays of its last observation are used up."""
    (l_in, (l_ch, _), (sent, _)), last = work
    if not decoder.post.scaling:
        return Observed(_soft_output(decoder, code, l_in, l_ch), sent)
    spent = last.soft[:2] if last else (jnp.zeros_like(l_in), jnp.zeros_like(l_in, bool))
    w, has_alternative = _scalable_output(decoder, code, l_in, l_ch, spent)
    return Observed(SoftOutput(w, has_alternative, w, l_in, l_ch, {}), sent)


@tuned(0, donate=(3,))
def _next_inputs(decoder: Decoder, params: Params, soft: SoftOutput, spent: Array) -> Array:
    def block(soft: SoftOutput) -> Array:
        v = step.post_process(decoder.post, params, soft)
        return step.rewire(stored(step.next_input(v, soft)))

    blocks, length, frames, words = spent.shape
    return _map_into(block, soft, spent.reshape(blocks, words, frames, length))


def _advance(decoder: Decoder, params: Params, work: tuple[Chunk, Observed]) -> Chunk:
    """The chunk for the next half iteration. The last one's input is used up."""
    chunk, (soft, _) = work
    if decoder.post.scaling:  # then it is the chunk's own array, and is not read
        soft = soft._replace(l_in=soft.w)
    l_in = _next_inputs(decoder, params, soft, chunk.l_in)
    return Chunk(l_in, chunk.l_ch[::-1], chunk.sent[::-1])


@tuned(0, 1)
def _statistics(decoder: Decoder, histogram: bool, params: Params, observed: Observed) -> Array:
    """For each block: its bits, their information loss, the wrong `v`, and the histogram."""

    def block(observed: Observed) -> Array:
        soft, sent = observed.soft, observed.sent.astype(jnp.float32)
        v = stored(step.post_process(decoder.post, params, soft))
        loss = stored(information_loss(sent * (v + objective_base(decoder, soft))))
        counts = jnp.abs(sent)
        wrong = jnp.where(v == 0, counts / 2, jnp.where(sent * v < 0, counts, 0))
        sums = jnp.stack([block_sum(term) for term in (counts, counts * loss, wrong)])
        if not histogram:
            return sums
        low, bins = HISTOGRAM_EDGES[0].item(), len(HISTOGRAM_EDGES) - 1
        index = jnp.clip((sent * v - low) * (bins / (-2 * low)), 0, bins - 1).astype(jnp.int32)
        filled = jnp.zeros(bins, jnp.float32).at[stored(index).ravel()].add(counts.ravel())
        return jnp.concatenate([sums, filled])

    return lax.map(block, observed)


def summarize(
    decoder: Decoder, params: Params, observed: list[Observed], histogram: bool = False
) -> HalfIteration:
    """Measure what `params` make of a half iteration's soft output."""
    sums = total(partial(_statistics, decoder, histogram, params), observed)
    loss, errors, *counts = (sums[1:] / sums[0]).tolist()
    density = np.array(counts) / np.diff(HISTOGRAM_EDGES) if histogram else None
    return HalfIteration(params, 1 - loss, errors, density)


def evolve(
    decoder: Decoder, chunks: list[Chunk], choose: Solver, shuffle: Shuffle | None = None
) -> Iterator[tuple[Params, list[Observed]]]:
    """Run the half iterations, with `choose(observed, previous θ)` in place of a schedule.

    `shuffle` turns the product code into the ensemble. What is yielded lasts until the next step.
    """
    params = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), decoder.post.init(0))
    observed: list[Observed] = []
    for index in range(decoder.half_iterations):
        if observed:
            work = list(zip(chunks, observed, strict=True))
            chunks = parallel_map(partial(_advance, decoder, params), work)
        if shuffle:
            chunks = shuffle(chunks, index)
        code = word_code(decoder.code, decoder.columns_first ^ (index % 2 == 1))
        observed = parallel_map(
            partial(_observe, decoder, code), list(zip_longest(chunks, observed))
        )
        params = jax.device_get(choose(observed, params))
        yield params, observed
