"""Looking for what the families would miss, because they take all places and maps to be alike."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled, parallel_map
from jaxcp.codes.frames import PairedFrame, Segment, counted_blocks
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.shapes import places_of, smallest_stall

_LEVEL = 1 / 64  # of a rough FER: each bit gets the worst noise that is at least so likely
_WORDS_A_PROBED_BIT = 32  # bits so far apart are probed in one frame


@compiled(0)
def _quiet_but_for(length: int, quiet: Array, symbols: Array, outcomes: Array) -> Array:
    frames = jnp.arange(len(symbols))[:, None]
    return jnp.full((len(symbols), length), quiet).at[frames, symbols].set(outcomes)


def _fails(sampler: Sampler, bits: np.ndarray, probability: float) -> np.ndarray:
    """For `[frames, some]` bits: whether a frame fails with noise on those bits alone."""
    law, symbol_of, slot_of = sampler.mapping
    quiet = law.dtype.type(law.log_mass.argmax())
    worst = law.worst_outcome(probability).astype(law.dtype)

    def of_piece(first: int) -> np.ndarray:
        numbers = first + np.arange(sampler.size, dtype=np.uint32)
        own = bits[numbers % len(bits)]
        outcomes = _quiet_but_for(sampler.symbols, quiet, symbol_of[own], worst[slot_of[own]])
        return np.asarray(sampler.decode(outcomes, numbers).bit_errors).sum(1) > 0

    pieces = parallel_map(of_piece, range(0, len(bits), sampler.size))
    return np.concatenate([np.zeros(0, bool), *pieces])[: len(bits)]


def find_weak_bits(sampler: Sampler, fer: float) -> tuple[tuple[int, ...], int]:
    """The bits that alone make a real part of this FER, and the decodes that finding them took.

    An index slip or an uneven code makes such bits. In a stream, each bit of a block is tried in
    one of the blocks that count.
    """
    frame = sampler.frame
    if not fer:
        return (), 0
    first, blocks, length = counted_blocks(frame)
    bits = np.arange(length)
    bits += (first + bits % blocks) * length
    together = max(1, blocks * crossings_of(frame).period // _WORDS_A_PROBED_BIT)
    shuffled = np.random.default_rng(0).permutation(bits)
    groups = np.resize(shuffled, (-(-len(bits) // together), together))
    suspects = np.unique(groups[_fails(sampler, groups, _LEVEL * fer)])
    weak = suspects[_fails(sampler, suspects[:, None], _LEVEL * fer)]
    return tuple(weak.tolist()), len(groups) + len(suspects)


def caveats_of(frame: PairedFrame) -> tuple[str, ...]:
    """Why the smallest stall patterns of a coupled code are no shapes, if so."""
    if not isinstance(frame, Segment):
        return ()
    crossings = crossings_of(frame)
    words = crossings.typical + np.arange(crossings.period)
    others = crossings.neighbours[words]
    if (others[:, frame.code.copies :] == NONE).any():
        return ("some bits lie in one word only, and their floor is not searched",)
    if any((crossings.position(own[:, None], own) != NONE).any() for own in others):
        return ("three words of this map can all cross, and such stall patterns are not searched",)
    if not places_of(frame, smallest_stall(frame)).number:
        return ("this map has no square stall patterns, and others are not searched",)
    return ()
