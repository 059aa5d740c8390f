"""Failing frames, and the kinds into which their wrong bits sort them."""

import math
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.bounds import lightest
from jaxcp.codes.frames import PairedFrame, Segment, word_codes
from jaxcp.rare.crossings import NONE, crossings_of

WATERFALL, SCATTERED = "waterfall", "scattered"
_SPARE_LINES = 2  # a pattern may have so many more rows, and columns, than a lightest codeword
_FLOOR_WEIGHTS = 2  # a failure of up to so many times a lightest codeword's bits is of the floor


class Failure(NamedTuple):
    """A frame that fails. For a coupled code it is a whole stream, and its arrays are flat.

    Attributes:
        weight: The part of the FER that it stands for.
        llr: Its channel LLRs.
        sent: The codeword.
        wrong: Which bits were decoded wrongly; in a stream, among the blocks that count.
    """

    weight: float
    llr: np.ndarray
    sent: np.ndarray
    wrong: np.ndarray

    @property
    def shape(self) -> str:
        """Such as "16 bits in 4 x 4": the wrong bits, and the rows and columns that hold them."""
        if self.wrong.ndim == 1:
            return f"{self.wrong.sum()} bits"
        rows, columns = self.wrong.any(1).sum(), self.wrong.any(0).sum()
        return f"{self.wrong.sum()} bits in {rows} x {columns}"


def _weights(frame: PairedFrame) -> tuple[int, int]:
    """Those of the lightest column and the lightest row."""
    codes = word_codes(frame)
    return lightest(codes[-1]).weight, lightest(codes[0]).weight


def most_floor_bits(frame: PairedFrame) -> int:
    """The most wrong bits of a failure that belongs to the floor."""
    return _FLOOR_WEIGHTS * math.prod(_weights(frame))


def kind_of(frame: PairedFrame, bits: np.ndarray) -> str:
    """The `Kind.name` of a frame whose wrong bits have these numbers."""
    if len(bits) > most_floor_bits(frame):
        return WATERFALL
    words = crossings_of(frame).words[bits]
    most = np.add(_weights(frame), _SPARE_LINES)
    if isinstance(frame, Segment):
        count = len(np.setdiff1d(words, NONE))
        return f"{count} words" if count <= most.sum() else SCATTERED
    rows, columns = (len(np.unique(side)) for side in words.T)
    return f"{rows} x {columns}" if rows <= most[0] and columns <= most[1] else SCATTERED
