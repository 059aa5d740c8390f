"""What a link is: an invertible map from payload bits to symbols, and a way to find its start."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxcp.checks import require_bits
from jaxcp.codes.coupled import CoupledCode, encode_after, no_history
from jaxcp.codes.frames import AnyCode


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """The parts around a code, as two functions and some tables. All work on one *frame*.

        payload ──adapt──▶ messages ──code──▶ coded bits ──line──▶ points ──places──▶ symbols

    Attributes:
        name: Identifies the link in files.
        code: A product code, or a coupled code whose encoders run on from frame to frame.
        payload_bits: In a frame.
        adapt: From a frame's payload to its `[encoders, bits]` messages: CRCs, filling, scrambling.
        recover: The inverse. It returns the payload, and a flag for each CRC that holds.
        line: `[symbols, polarisations, bits of a point]` indices into the flattened coded bits of
            all encoders, with a label's highest bit first. A bit that is left out must be 0.
        points: The complex point of each label.
        known: `[frame symbols, polarisations]`: the symbols that every frame has, and 0 elsewhere.
        places: Where in the frame the symbols of `line` lie.
        marker: The run of known symbols by which the start of a frame is found.
        filler: What is sent in the places that are left. A receiver ignores them.
        channel: The name of the channel that has this constellation, for its pre-FEC BER.
        decoder: The decoder that the command line uses unless it is told another.
        periods: Into how many equal parts a frame can be cut with no word interleaved across.
    """

    name: str
    code: AnyCode
    payload_bits: int
    adapt: Callable[[np.ndarray], np.ndarray]
    recover: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    line: np.ndarray
    points: np.ndarray
    known: np.ndarray
    places: np.ndarray
    marker: slice
    filler: complex = 0
    channel: str = "qpsk"
    decoder: str = "recall2"
    periods: int = 1

    def __post_init__(self) -> None:
        if self.line.ndim != 3 or self.line.shape[:2] != (len(self.places), self.polarisations):
            raise ValueError("line must be [symbols, polarisations, bits], with a symbol a place.")
        if len(self.points) != 1 << self.line.shape[2]:
            raise ValueError(f"{self.line.shape[2]} bits need {1 << self.line.shape[2]} points.")
        if self.known[self.places].any() or not self.known[self.marker].all():
            raise ValueError("known must be 0 in the places of the line, and not 0 in the marker.")
        if self.message_shape[1] % self.code.dimension:
            raise ValueError(f"adapt must give whole messages of {self.code.dimension} bits.")

    def __repr__(self) -> str:
        return f"Link({self.name})"

    @property
    def polarisations(self) -> int:
        """1, or 2 for X and Y."""
        return self.known.shape[1]

    @property
    def frame_symbols(self) -> int:
        """All symbols of a frame."""
        return len(self.known)

    @property
    def rate(self) -> float:
        """Payload bits over the bits that all symbols of a frame could carry."""
        return self.payload_bits / (self.known.size * self.line.shape[2])

    @cached_property
    def message_shape(self) -> tuple[int, ...]:
        """Encoders, and the information bits of each in a frame."""
        return self.adapt(np.zeros(self.payload_bits, np.uint8)).shape

    @property
    def codewords(self) -> int:
        """Frames or blocks of the code that each encoder makes for a frame of the link."""
        return self.message_shape[1] // self.code.dimension

    @property
    def labels(self) -> np.ndarray:
        """`[points, bits]`."""
        width = self.line.shape[2]
        return np.arange(1 << width)[:, None] >> np.arange(width)[::-1] & 1

    def coded_frames(self, payloads: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The `[encoders, coded bits]` of each payload, from the start of the encoders."""
        code, encoders = self.code, self.message_shape[0]
        history = no_history(code, encoders) if isinstance(code, CoupledCode) else None
        for number, payload in enumerate(payloads):
            messages = self.adapt(payload).reshape(encoders, self.codewords, -1)
            if isinstance(code, CoupledCode):
                history, coded = encode_after(code, history, number * self.codewords, messages)
            else:
                coded = code.encode(messages.reshape(-1, *code.message_shape))
            yield np.asarray(coded, np.int32).reshape(encoders, -1)

    def modulate(self, coded: np.ndarray) -> np.ndarray:
        """One frame's `[frame symbols, polarisations]`, from its coded bits."""
        symbols = np.where(self.known != 0, self.known, self.filler).astype(np.complex64)
        weights = 1 << np.arange(self.line.shape[2])[::-1]
        symbols[self.places] = self.points[coded.ravel()[self.line] @ weights]
        return symbols

    def encode(self, payload: Any) -> np.ndarray:
        """The symbols of whole frames of payload bits: `[symbols]`, or `[symbols, 2]`."""
        require_bits("The payload", payload)
        if not np.size(payload) or np.size(payload) % self.payload_bits:
            raise ValueError(
                f"The payload has {np.size(payload)} bits, but must be whole frames of "
                f"{self.payload_bits}. Add {-np.size(payload) % self.payload_bits}."
            )
        payloads = np.asarray(payload, np.uint8).reshape(-1, self.payload_bits)
        symbols = np.concatenate([self.modulate(x) for x in self.coded_frames(payloads)])
        return symbols[:, 0] if self.polarisations == 1 else symbols

    @property
    def coded_bits(self) -> int:
        """Of all encoders in a frame, sent or not."""
        return math.prod(self.message_shape) // self.code.dimension * self.code.length


def shift_register(start: Iterable[int], taps: tuple[int, ...], length: int) -> np.ndarray:
    """The bits s that begin with `start`, and go on as the XOR of `s[n - tap]` over the taps."""
    bits = list(start)
    period = (1 << len(bits)) - 1  # at most; the polynomials here are primitive
    while len(bits) < min(length, period):
        bits.append(sum(bits[-tap] for tap in taps) & 1)
    return np.resize(np.array(bits, np.uint8), length)


def bits_of(value: int, width: int) -> np.ndarray:
    """With the highest bit first."""
    return (value >> np.arange(width)[::-1] & 1).astype(np.uint8)
