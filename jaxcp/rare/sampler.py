"""Decoding frames whose noise is drawn on the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.blocks import block_elements
from jaxcp.backend.devices import parallel_map, tuned
from jaxcp.channels.frames import frame_indices, random_codewords
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.chain import AnyDecoder
from jaxcp.postprocessing.base import Params
from jaxcp.rare.noise_laws import Gaussian, Random
from jaxcp.rare.proposals import Draw, Proposal, draw
from jaxcp.simulation.errors import wrong_bits

Result = TypeVar("Result")

_BLOCKS_A_PIECE = 16  # so that a call's overhead is small beside its work


class Outcome(NamedTuple):
    """What became of some frames."""

    errors: np.ndarray  # each frame's wrong information bits
    wrong: np.ndarray  # [frames, rows, columns]: which bits are wrong
    sent: np.ndarray


@tuned(0, 1)
def _decode(
    decoder: AnyDecoder, early_stop: bool, params: Params, key: Array, indices: Array, llr: Array
) -> Outcome:
    """`llr` is given for bit 0, and is put on random codewords, so that ties favour neither bit."""
    assert isinstance(decoder.code, ProductCode)
    sent, _ = random_codewords(decoder.code, key, indices)
    received = jnp.where(sent == 1, -llr, llr)
    output = decoder.decode(params, received, early_stop=early_stop, sent=sent).llr
    return Outcome(wrong_bits(decoder.code, output, sent), (output < 0) != (sent == 1), sent)  # type: ignore[arg-type]


def require_numbers(errors: Array | np.ndarray) -> np.ndarray:
    """The result of `wrong_bits`, unless it marks a frame with NaN."""
    if (np.asarray(errors) < 0).any():
        raise ValueError("The post-processing returned NaN. It must return numbers.")
    return np.asarray(errors)


@dataclass
class Pieces(ABC):
    """A decoder at one point. Work comes in *pieces* of frames, which the workers share.

    Each call has a `number`, which tells its noise and its codewords from any other call's.
    """

    MOST_IN_A_PIECE: ClassVar[int] = 1 << 10
    LEAST_IN_A_ROUND: ClassVar[int] = 256

    decoder: AnyDecoder
    params: Params
    early_stop: bool
    law: Gaussian
    key: Array
    decodes: int  # so far

    @property
    @abstractmethod
    def piece(self) -> int:
        """Frames in a piece."""

    @property
    def seed(self) -> list[int]:
        """The key, for NumPy's generators."""
        return list(np.asarray(jax.random.key_data(self.key)).tolist())

    def in_pieces(
        self, number: int, frames: int, work: Callable[[slice, Random], Result]
    ) -> list[Result]:
        """`work` on each piece of so many frames, with a generator of its own."""
        seed, size = self.seed, self.piece

        def of_piece(first: int) -> Result:
            random = np.random.default_rng([*seed, number, first])
            return work(slice(first, min(first + size, frames)), random)

        self.decodes += frames
        return parallel_map(of_piece, range(0, frames, size))


@dataclass
class Sampler(Pieces):
    """That of a product code."""

    code: ProductCode

    @property
    def piece(self) -> int:
        fitting = _BLOCKS_A_PIECE * block_elements() // self.code.length
        return min(max(1, fitting), self.MOST_IN_A_PIECE)

    def decode(self, number: int, first: int, noise: np.ndarray) -> Outcome:
        """At most one piece of frames with this noise."""
        llr = np.ones((self.piece, *self.code.shape), np.float32)
        llr[: len(noise)] = self.law.llr(noise)
        indices = frame_indices((number << 32) + first, self.piece)
        outputs = _decode(self.decoder, self.early_stop, self.params, self.key, indices, llr)
        outcome = Outcome(*(np.asarray(each)[: len(noise)] for each in outputs))
        require_numbers(outcome.errors)
        return outcome

    def failures(
        self,
        number: int,
        proposals: Sequence[Proposal],
        chosen: np.ndarray,
        use: Callable[[Draw, Outcome, Random], Result],
    ) -> list[Result]:
        """Decode a frame of each of the `chosen` proposals, and `use` those that fail."""

        def of_piece(piece: slice, random: Random) -> Result:
            frames = draw(random, self.law, self.code, proposals, chosen[piece])
            outcome = self.decode(number, piece.start, frames.noise)
            failed = np.flatnonzero(outcome.errors)
            return use(
                Draw(*(x[failed] for x in frames)), Outcome(*(x[failed] for x in outcome)), random
            )

        return self.in_pieces(number, len(chosen), of_piece)
