"""The TPC 7/8 frames of Comtech's satellite modems, on QPSK."""

from functools import cache

import numpy as np

from jaxcp.codes.families import ebch
from jaxcp.codes.product import ProductCode
from jaxcp.links.base import Link, bits_of, shift_register

_SYNC_WORD = 0xF8DD4258
# A message is zeros that are not sent, the user's bits, and bits whose meaning is unknown.
_UNSENT_BITS, _USER_BITS, _OVERHEAD_BITS = 96, 14_280, 24


@cache
def scrambler() -> np.ndarray:
    """It restarts in each frame."""
    return shift_register(bits_of(0xD0E, 12).tolist(), (2, 3, 9, 12), _USER_BITS)


def _adapt(payload: np.ndarray) -> np.ndarray:
    return np.pad(payload ^ scrambler(), (_UNSENT_BITS, _OVERHEAD_BITS))[None]


def _recover(messages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return messages[0, _UNSENT_BITS:-_OVERHEAD_BITS] ^ scrambler(), np.zeros(0, bool)


@cache
def comtech() -> Link:
    """A sync word, and then a (128,120)² frame without its first bits."""
    code = ProductCode(ebch(128, 120, 0x89))
    points = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    sync = points[bits_of(_SYNC_WORD, 32).reshape(-1, 2) @ [2, 1]]
    line = np.arange(_UNSENT_BITS, code.length).reshape(-1, 1, 2)
    return Link(
        name="comtech-tpc78",
        code=code,
        payload_bits=_USER_BITS,
        adapt=_adapt,
        recover=_recover,
        line=line,
        points=points,
        known=np.pad(sync, (0, len(line)))[:, None],
        places=len(sync) + np.arange(len(line)),
        marker=slice(0, len(sync)),
    )
