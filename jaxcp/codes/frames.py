"""What is drawn, decoded and counted as one independent trial."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode, message_positions
from jaxcp.codes.product import ProductCode

AnyCode = ProductCode | CoupledCode


def word_codes(code: AnyCode) -> tuple[ComponentCode, ...]:
    """The different component codes."""
    if isinstance(code, CoupledCode):
        return (code.component,)
    return tuple(dict.fromkeys((code.row, code.column)))


def frame_shape(code: AnyCode) -> tuple[int, ...]:
    """The last axes of a product code's LLRs; a stream has no fixed shape."""
    return code.shape if isinstance(code, ProductCode) else ()


@dataclass(frozen=True)
class Segment:
    """A stream of its own. The `lead` blocks at its start are easier than the rest and the `tail`
    blocks harder, so only those between them count. It is used like a product code."""

    code: CoupledCode
    lead: int
    counted: int
    tail: int

    @property
    def blocks(self) -> int:
        return self.lead + self.counted + self.tail

    @property
    def length(self) -> int:
        return self.blocks * self.code.length

    @property
    def dimension(self) -> int:
        return self.counted * self.code.dimension

    @property
    def rate(self) -> float:
        return self.code.rate

    @property
    def shape(self) -> tuple[int]:
        return (self.length,)

    @property
    def message_shape(self) -> tuple[int]:
        return (self.blocks * self.code.dimension,)

    def encode(self, message: Array) -> Array:
        return self.code.encode(message)

    def middle(self, stream: Array) -> Array:
        """The `[..., counted, block]` values that count."""
        blocks = stream.reshape(*stream.shape[:-1], self.blocks, -1)
        return blocks[..., self.lead : self.lead + self.counted, :]


Frame = ProductCode | Segment


def counted_part(frame: Frame, values: Array) -> tuple[Array, np.ndarray]:
    """The `[..., rows, columns]` of frames that count, and where their information bits are."""
    if isinstance(frame, Segment):
        mask = np.isin(np.arange(frame.code.length), message_positions(frame.code))
        return frame.middle(jnp.asarray(values)), mask[None]
    mask = np.zeros(frame.shape, bool)
    mask[np.ix_(frame.column.message_positions, frame.row.message_positions)] = True
    return values, mask
