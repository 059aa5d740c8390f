"""Decoding frames whose noise is given, as `[frames, symbols]` outcomes of a `Law`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.blocks import map_blocks
from jaxcp.backend.devices import compiled
from jaxcp.backend.indexing import gather
from jaxcp.backend.packing import PACKED_BITS, packed_rows
from jaxcp.channels.frames import random_codewords
from jaxcp.channels.models import interleaver
from jaxcp.codes.frames import PairedFrame, Segment, counted_blocks, counted_part, refuse_graph
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.packed.graphs import StreamGraph
from jaxcp.decoding.packed.run import run_rule
from jaxcp.decoding.packed.state import Packed, with_errors, without_errors
from jaxcp.decoding.trials import frame_of, frames_per_block
from jaxcp.postprocessing.base import Params
from jaxcp.rare.crossings import NONE, Crossings, crossings_of
from jaxcp.rare.marks import Ones, packed, places_in_packed
from jaxcp.rare.noise_laws import Flips, Law
from jaxcp.rare.seeds import Random
from jaxcp.simulation.sparse import graph_of, sparse_width

# The frames of a population: more where a call's overhead would dominate, and fewer long streams.
_SHORT_FRAME, _SIZE_OF_SHORT = 1 << 12, 64
_SIZES, _BITS_A_POPULATION, _SPARSE_BITS_A_POPULATION = (8, 32), 1 << 23, 1 << 25
_BITS_A_LISTED_ERROR, _LEAST_LISTED = 512, 8  # a list is filled again until all errors are in
_COUNTED_REACHES = 6  # a shape around a stream's middle block must fit in the blocks that count


def trial_of(decoder: Decoder) -> PairedFrame:
    """A frame, or a stream with as few blocks that count as one failure needs."""
    code = refuse_graph(decoder.code, "An estimate below counting", "Count its errors instead")
    if isinstance(code, ProductCode):
        return code
    frame = frame_of(decoder)
    assert isinstance(frame, Segment)
    counted = max(frame.tail, _COUNTED_REACHES * frame.code.delays[1] + 1)
    return Segment(frame.code, frame.lead, counted, frame.tail)


class Mapping(NamedTuple):
    """How a frame's bits get their LLRs."""

    law: Law
    symbol_of: Any  # the symbol that carries each bit
    slot_of: Any  # and which bit of that symbol it is

    def llrs(self, outcomes: Array) -> Array:
        """Those of all bits, as they would be for bit 0."""
        rows = outcomes.astype(jnp.int32)
        if self.law.width > 1:
            rows = rows[:, self.symbol_of] * self.law.width + self.slot_of[None]
        return gather(self.law.llr.ravel(), rows)

    def llrs_at(self, outcomes: Array, bits: Array) -> Array:
        """Those of `[frames, some]` bits, and 0 for `NONE`."""
        symbols, slots = bits, 0
        if self.law.width > 1:
            symbols, slots = self.symbol_of[bits], self.slot_of[bits]
        llrs = self.law.llr[outcomes[jnp.arange(len(bits))[:, None], symbols], slots]
        return jnp.where(bits == NONE, 0, llrs)


class Outcome(NamedTuple):
    """What became of some frames, in the blocks that count."""

    bit_errors: Array  # [frames, blocks]: the wrong information bits
    wrong: Array  # [frames, blocks, integers]: all wrong bits, packed as the `Layout` says


class Layout(NamedTuple):
    """How the bits of a block are packed."""

    bits: Any  # [integers, PACKED_BITS]: the bit of the block that each place holds
    information: Any  # [integers]: a mask of its information bits

    def outcome(self, wrong: Array) -> Outcome:
        errors = lax.population_count(wrong & self.information[None, None])
        return Outcome(errors.sum(2, dtype=jnp.int32), wrong)

    def bit_of(self, frame: PairedFrame, integer: Any, place: Any) -> Any:
        """Its number in the frame, from that of its integer among those of all blocks."""
        first, _, length = counted_blocks(frame)
        block, integer = divmod(integer, len(self.bits))
        return (first + block) * length + self.bits[integer, place]


@compiled(0)
def _codewords(frame: PairedFrame, key: Array, numbers: Array) -> Array:
    return random_codewords(frame, key, jnp.stack([0 * numbers, numbers], axis=-1))[0]


@compiled(0, 1)
def _outcome_of_llrs(
    decoder: Decoder,
    early_stop: bool,
    params: Params,
    key: Array,
    mapping: Mapping,
    layout: Layout,
    numbers: Array,
    outcomes: Array,
) -> tuple[Outcome, Array]:
    """And whether it met a NaN. The noise is put on random codewords, lest ties favour bit 0."""
    frame = trial_of(decoder)
    first, blocks, length = counted_blocks(frame)

    def of_block(numbers: Array, outcomes: Array) -> tuple[Array, Array]:
        sent = _codewords(frame, key, numbers)
        llr = mapping.llrs(outcomes).reshape(sent.shape)
        received = jnp.where(sent == 1, -llr, llr)
        output = decoder.decode(params, received, early_stop=early_stop, sent=sent).llr
        wrong = ((output < 0) != (sent == 1)).reshape(len(sent), -1, length)
        has_nan = jnp.isnan(output).reshape(len(sent), -1).any(1)
        return packed(wrong[:, first : first + blocks]), has_nan

    wrong, has_nan = map_blocks(of_block, frames_per_block(decoder), 0, numbers, outcomes)
    return layout.outcome(wrong), has_nan.any()


@compiled(0)
def _outcome_of_errors(decoder: Decoder, layout: Layout, outcomes: Array) -> Outcome:
    """A hard decoder treats all codewords alike, and needs only the places of the BSC's errors."""
    frame, rule = trial_of(decoder), decoder.hard_rule
    graph, (first, blocks, _) = graph_of(decoder, frame), counted_blocks(frame)
    first += graph.margin if isinstance(graph, StreamGraph) else 0
    listed = max(frame.length // _BITS_A_LISTED_ERROR, _LEAST_LISTED)
    assert rule

    def of_block(outcomes: Array) -> Array:
        errors = Ones.of(packed(outcomes == 1))

        def with_more(turn: Array, state: Packed) -> Packed:
            integer, bit, exists = errors.listed(turn * listed + lax.iota(jnp.int32, listed))
            places = bit * packed_rows(frame.length) + integer
            return with_errors(graph, state, places.T, exists.T)

        state = without_errors(graph, len(outcomes), decoder.needs_sent)
        state = lax.fori_loop(0, -(-errors.counts.max() // listed), with_more, state)
        state = state._replace(any_known=False)  # the loop has made a value of that constant
        bits = run_rule(rule, graph, state)[0].bits
        return bits.T.reshape(len(outcomes), -1, len(layout.bits))[:, first : first + blocks]

    return layout.outcome(map_blocks(of_block, sparse_width(decoder), 0, outcomes))


class Tables(NamedTuple):
    """What the device keeps for a whole estimate."""

    mapping: Mapping
    layout: Layout
    crossings: Crossings


@dataclass(frozen=True, eq=False)
class Sampler:
    """A decoder at one point."""

    decoder: Decoder
    params: Params
    early_stop: bool
    law: Law
    key: Array

    @cached_property
    def frame(self) -> PairedFrame:
        return trial_of(self.decoder)

    @property
    def blocks(self) -> int:
        """Those that count."""
        return counted_blocks(self.frame)[1]

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the places of the errors are all that the decoder needs."""
        is_packed = len(self.decoder.stages) == 1 and self.decoder.hard_rule is not None
        return is_packed and isinstance(self.law, Flips)

    @cached_property
    def is_hard(self) -> bool:
        """Whether the decoder sees only signs."""
        return isinstance(self.law, Flips) or self.decoder.hard_rule is not None

    @cached_property
    def size(self) -> int:
        """The frames of a population. With one size, each program is compiled once."""
        if self.frame.length <= _SHORT_FRAME:
            return _SIZE_OF_SHORT
        bits = _SPARSE_BITS_A_POPULATION if self.is_sparse else _BITS_A_POPULATION
        fitting = int(np.clip(bits // self.frame.length, *_SIZES))
        return 1 << fitting.bit_length() - 1

    @cached_property
    def _seed(self) -> list[int]:
        return list(np.asarray(jax.random.key_data(self.key)).tolist())

    def random(self, *purpose: int) -> Random:
        """A generator that depends on the key and on these numbers alone."""
        return np.random.default_rng([*self._seed, *purpose])

    @cached_property
    def mapping(self) -> Mapping:
        """The channel fills up the last symbols of each block."""
        size, width, block = self.frame.length, self.law.width, counted_blocks(self.frame)[2]
        if width == 1:
            return Mapping(self.law, np.arange(size, dtype=np.int32), np.zeros(size, np.int8))
        symbols = 2 * -(-block // (2 * width))  # I and Q come in pairs
        slot, symbol = np.divmod(np.argsort(interleaver(block)), symbols)
        starts = symbols * np.arange(size // block)[:, None]
        symbol_of, slot_of = (starts + symbol).ravel(), np.tile(slot, size // block)
        return Mapping(self.law, symbol_of.astype(np.int32), slot_of.astype(np.int8))

    @cached_property
    def symbols(self) -> int:
        """In a frame."""
        return int(self.mapping.symbol_of.max()) + 1

    @cached_property
    def blank(self) -> Array:
        """A population's outcomes, yet to be drawn."""
        return jnp.zeros((self.size, self.symbols), self.law.dtype)

    def _bits_of_packed_decoder(self) -> np.ndarray:
        """`Layout.bits`, as its state holds them: those of each owner in turn."""
        graph, length = graph_of(self.decoder, self.frame), counted_blocks(self.frame)[2]
        owner, place = (np.asarray(x - x.min()) for x in graph.locate(jnp.arange(length)))
        table = np.zeros((owner.max() + 1, packed_rows(graph.stored_shape[0]) * PACKED_BITS), int)
        table[owner, place] = np.arange(length)
        return table.reshape(-1, PACKED_BITS).astype(np.int32)

    @cached_property
    def _layout(self) -> Layout:
        length = counted_blocks(self.frame)[2]
        bits = self._bits_of_packed_decoder() if self.is_sparse else places_in_packed(length)
        part, mask = counted_part(self.frame, np.zeros(self.frame.shape, bool))  # type: ignore[arg-type]
        is_information = np.broadcast_to(mask, part.shape).ravel()[bits]
        return Layout(bits, (is_information << np.arange(PACKED_BITS)).sum(1, dtype=np.int32))

    @cached_property
    def tables(self) -> Tables:
        return jax.device_put(Tables(self.mapping, self._layout, crossings_of(self.frame)))

    def sent(self, number: int) -> np.ndarray:
        """The codeword with this number."""
        return np.asarray(_codewords(self.frame, self.key, np.array([number], np.uint32)))[0]

    def decode(self, outcomes: Array, numbers: Any) -> Outcome:
        """Decode this noise on the codewords with these numbers."""
        mapping, layout, _ = self.tables
        if self.is_sparse:
            return _outcome_of_errors(self.decoder, layout, outcomes)
        settings = self.decoder, self.early_stop, self.params, self.key, mapping, layout
        outcome, has_nan = _outcome_of_llrs(*settings, numbers, outcomes)
        if has_nan:
            raise ValueError("The post-processing returned NaN. It must return numbers.")
        return outcome

    def wrong_bits(self, outcome: Outcome) -> list[np.ndarray]:
        """The numbers of each frame's, on the host."""
        found = []
        for integers in np.asarray(outcome.wrong).reshape(len(outcome.wrong), -1):
            at = np.flatnonzero(integers)
            entry, place = np.nonzero(integers[at, None] >> np.arange(PACKED_BITS) & 1)
            found.append(self._layout.bit_of(self.frame, at[entry], place))
        return found
