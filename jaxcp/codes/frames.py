"""What is drawn, decoded and counted as one independent trial."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.blocks import groups_per_block
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode, message_positions
from jaxcp.codes.graph import GraphCode
from jaxcp.codes.product import ProductCode

BlockCode = ProductCode | GraphCode
AnyCode = BlockCode | CoupledCode


def word_codes(code: "AnyCode | Segment") -> tuple[ComponentCode, ...]:
    """The different component codes."""
    if isinstance(code, Segment):
        return word_codes(code.code)
    if isinstance(code, CoupledCode):
        return (code.component,)
    if isinstance(code, ProductCode):
        return tuple(dict.fromkeys((code.row, code.column)))
    return tuple(dict.fromkeys(layer.code for layer in code.layers))


def frames_abreast(code: BlockCode) -> int:
    """How many frames are decoded side by side."""
    if isinstance(code, ProductCode):
        return groups_per_block(max(code.shape), min(code.shape))
    return min(groups_per_block(*bits.T.shape) for _, bits in code.layers)


def steps_an_iteration(code: AnyCode) -> int:
    """The half iterations in which every word is decoded once."""
    return len(code.layers) if isinstance(code, GraphCode) else 2


def degree_of(code: AnyCode) -> int:
    """The most words that a bit lies in."""
    return code.degree if isinstance(code, GraphCode) else 2


def refuse_graph(code: AnyCode, what: str, remedy: str) -> ProductCode | CoupledCode:
    """`code`, unless it is a graph, whose bits need not lie in pairs of words."""
    if isinstance(code, GraphCode):
        raise ValueError(
            f"{what} needs the pairs of words of a product code or a coupled code, and does not "
            f"take {code.name}. {remedy}."
        )
    return code


def frame_shape(code: AnyCode) -> tuple[int, ...]:
    """The last axes of a frame's LLRs; a stream has no fixed shape."""
    return () if isinstance(code, CoupledCode) else code.shape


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


Frame = BlockCode | Segment
PairedFrame = ProductCode | Segment  # each bit lies in two words, which share no other


def counted_blocks(frame: Frame) -> tuple[int, int, int]:
    """The first block that counts, how many do, and their length. A block code's frame is one."""
    if isinstance(frame, Segment):
        return frame.lead, frame.counted, frame.code.length
    return 0, 1, frame.length


def counted_part(frame: Frame, values: Array) -> tuple[Array, np.ndarray]:
    """The `[..., rows, columns]` of frames that count, and where their information bits are."""
    if isinstance(frame, Segment):
        mask = np.isin(np.arange(frame.code.length), message_positions(frame.code))
        return frame.middle(jnp.asarray(values)), mask[None]
    mask = np.zeros(frame.shape, bool)
    if isinstance(frame, GraphCode):
        mask[frame.message_positions] = True
        return values[..., None, :], mask[None]
    mask[np.ix_(frame.column.message_positions, frame.row.message_positions)] = True
    return values, mask
