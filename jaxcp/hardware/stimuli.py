"""The frames of test vectors: random ones, and directed ones for the corners that those miss."""

import numpy as np

from jaxcp.backend.devices import compiled
from jaxcp.backend.reductions import BEYOND
from jaxcp.channels.models import Channel
from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import word_codes
from jaxcp.components.integer import largest
from jaxcp.components.patterns import Patterns
from jaxcp.components.syndromes import columns, locate_errors, split_parity
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.integer import IntegerPassing
from jaxcp.decoding.trials import frame_of
from jaxcp.simulation.monte_carlo import draw_frames

_BEAM = 1 << 10  # words that the search for an empty list follows at a time
_locate_errors = compiled(0)(locate_errors)


def random_frames(
    seed: int, decoder: Decoder, ebn0_db: float, frames: int, channel: Channel, blocks: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """A simulation's first codeword, and the LLRs of its first frames. Streams are cut short."""
    code, count = decoder.code, require_integer("frames", frames, 0)
    sent, llr = map(np.asarray, draw_frames(seed, decoder, ebn0_db, max(count, 1), channel=channel))
    if not isinstance(code, CoupledCode):
        if blocks is not None:
            raise ValueError("A product code has frames, not a stream. Leave out blocks=.")
        return sent[0], llr[:count]
    blocks = code.first_copy + 2 * code.delays[1] + 2 if blocks is None else blocks
    bits = code.length * require_integer(
        "blocks", blocks, 1, frame_of(decoder).length // code.length
    )
    return sent[0, :bits], llr[:count, :bits]


def _with_an_empty_list(
    code: ComponentCode, patterns: Patterns, zeros: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """A word that begins with `zeros` zeros, and weak places at which every test pattern fails.

    For t = 2 a random word has that once in 2^32 at p = 5, so the places are chosen one by one.
    """
    words = random.integers(0, 2, (_BEAM, code.length)) * (np.arange(code.length) >= zeros)
    words[:, -1] ^= words.sum(1) % 2 * code.extended
    masks = np.array(patterns.masks)
    masks |= (np.bitwise_count(masks) + code.radius) % 2 * patterns.match_parity
    lanes = np.array(split_parity(list(columns(code)))[0])
    syndromes = np.bitwise_xor.reduce(words * lanes[:, None], axis=2)
    chosen, weak = np.arange(_BEAM), np.zeros((_BEAM, 0), int)
    for rank in range(max(patterns.span, 1)):
        fails = (np.arange(code.length) != weak[..., None]).all(1)
        fails[:, :zeros] = False
        for mask in masks[np.maximum(masks, 1) >> rank == 1]:
            earlier = lanes[:, weak] * (mask >> np.arange(rank) & 1)
            start = syndromes[:, chosen] ^ np.bitwise_xor.reduce(earlier, axis=2)
            tests = start[..., None] ^ lanes[:, None] * (mask >> rank)
            fails &= ~np.asarray(_locate_errors(code, list(tests.astype(np.int32)))[1])
        if not fails.any():
            return None
        row, place = random.choice(np.argwhere(fails), _BEAM).T
        chosen, weak = chosen[row], np.c_[weak[row], place]
    return words[chosen[0]], weak[0, : patterns.span]


def _empty_list(
    stage: IntegerPassing, shape: tuple[int, ...], random: np.random.Generator
) -> np.ndarray | None:
    """Every row, or every word of a stream's first block, has an empty list at first."""
    code, words = stage.code, word_codes(stage.code)[0]
    zeros = code.copies if isinstance(code, CoupledCode) else 0
    if not (found := _with_an_empty_list(words, stage.patterns_on(words), zeros, random)):
        return None
    (bits, weak), most = found, largest(stage.arithmetic.channel_bits)
    sizes = np.full(words.length, most)
    sizes[weak] = np.minimum(np.arange(len(weak)) + 1, most - 1)
    word = (sizes * (1 - 2 * bits)).astype(np.int32)
    if stage.component(words, word, word).features["best_metric"] < BEYOND:
        return None  # too narrow a channel cannot put the weak places in their order
    if isinstance(code, CoupledCode):
        return np.resize(np.tile(word[zeros:], code.period)[code.sent_order], shape)
    return np.resize(word, shape)


def directed_frames(stage: IntegerPassing, sent: np.ndarray) -> dict[str, np.ndarray]:
    """Channel integers by name, from the bits of a codeword. Some codes have no empty list."""
    random, words = np.random.default_rng(0), word_codes(stage.code)[0]
    wrong = random.random(sent.shape) < (words.radius + 1) / words.length
    signs = np.where(wrong == (sent == 1), 1, -1)
    frames = {"zeros": 0 * signs, "ties": signs}
    frames["full scale"] = signs * largest(stage.arithmetic.channel_bits)
    empty = _empty_list(stage, sent.shape, random)
    return frames if empty is None else frames | {"empty list": empty}
