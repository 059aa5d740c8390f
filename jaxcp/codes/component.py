"""A binary linear component code and its systematic encoder."""

import dataclasses
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Int32, Shaped

from jaxcp.backend.forms import fenced
from jaxcp.backend.reductions import xor_selected
from jaxcp.checks import require_bits, require_shape
from jaxcp.codes.binary import null_space, pack_rows
from jaxcp.codes.field import Field


@dataclasses.dataclass(frozen=True)
class ComponentCode:
    """A binary linear code. Make one with `ebch`, `bch`, `spc`, `linear_code` or `shorten`.

    Attributes:
        name: Identifies the code, in comparisons and in files.
        length: n.
        dimension: k.
        radius: t, the number of errors that bounded-distance decoding corrects.
        extended: Whether the last bit is the parity of all the others.
        checks: The parity checks, `[rows, n]`, apart from that overall parity.
        field: The field of a BCH code, whose checks are then S1, S3, ..., m bits each.
        message_last: Whether the message is the last bits of a word.
        locators: Each bit's field element, where they are not the falling powers of alpha. More
            checks may then follow those of the BCH code.
    """

    name: str
    length: int
    dimension: int
    radius: int
    extended: bool
    checks: np.ndarray = dataclasses.field(compare=False, repr=False)
    field: Field | None = dataclasses.field(default=None, repr=False)
    message_last: bool = dataclasses.field(default=False, repr=False)
    locators: tuple[int, ...] | None = dataclasses.field(default=None, repr=False)

    @property
    def rate(self) -> float:
        """k/n."""
        return self.dimension / self.length

    @property
    def distance(self) -> int:
        """The designed distance, a lower bound on the minimum distance."""
        return 2 * self.radius + 1 + self.extended

    @cached_property
    def _systematic(self) -> tuple[np.ndarray, np.ndarray]:
        overall_parity = np.ones((int(self.extended), self.length), np.uint8)
        checks = np.vstack([self.checks, overall_parity])
        if not self.message_last:
            return null_space(checks)
        mirrored, positions = null_space(checks[:, ::-1])
        return mirrored[::-1, ::-1], self.length - 1 - positions[::-1]

    @property
    def generator_matrix(self) -> np.ndarray:
        """The systematic generator matrix, `[k, n]`."""
        return self._systematic[0]

    @property
    def message_positions(self) -> np.ndarray:
        """Where the message lies: the first k bits, unless a user's code has it elsewhere."""
        return self._systematic[1]

    @cached_property
    def parity_check_matrix(self) -> np.ndarray:
        """A parity-check matrix of full rank, `[n - k, n]`."""
        return null_space(self.generator_matrix)[0]

    @property
    def _message_leads(self) -> bool:
        return bool(self.message_positions[-1] == self.dimension - 1)

    def encode(self, message: Shaped[ArrayLike, "*batch k"]) -> Int32[Array, "*batch n"]:
        """Encode `[..., k]` bits to `[..., n]` bits. They are int32, so `1 - 2 * bits` is ±1."""
        require_shape("The message", message, (self.dimension,))
        require_bits("The message", message)
        word = encode_first_axis(self, jnp.moveaxis(jnp.asarray(message), -1, 0))
        return jnp.moveaxis(word, 0, -1).astype(jnp.int32)

    def message(self, word: Shaped[ArrayLike, "*batch n"]) -> Shaped[Array, "*batch k"]:
        """The `[..., k]` message part of `[..., n]` bits or LLRs."""
        require_shape("The word", word, (self.length,))
        where = slice(self.dimension) if self._message_leads else self.message_positions
        return jnp.asarray(word)[..., where]


@fenced
def _as_bytes(*parts: Array) -> Array:
    return jnp.concatenate([part.astype(jnp.uint8) for part in parts])


@partial(jax.jit, static_argnums=0, inline=True)
def encode_first_axis(code: ComponentCode, message: Array) -> Array:
    """Encode `[k, ...]` bits to `[n, ...]` bits."""
    bits = _as_bytes(message)
    redundant = np.setdiff1d(np.arange(code.length), code.message_positions)
    shifts = np.arange(30, dtype=np.int32).reshape(-1, *[1] * (bits.ndim - 1))
    lanes = pack_rows(code.generator_matrix[:, redundant].T, len(shifts))
    parity = jnp.concatenate([xor_selected(bits != 0, lane)[None] >> shifts & 1 for lane in lanes])
    word = _as_bytes(bits, parity[: len(redundant)])
    if code._message_leads:
        return word
    return word[np.argsort(np.concatenate([code.message_positions, redundant]))]
