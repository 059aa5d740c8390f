"""A last stage for product codes: step to a more likely codeword next to the decided one.

Far down the curve, iterative decoding ends on wrong codewords that are *less* likely than the one
sent. They differ from it in a rectangle, where a light row codeword crosses a light column
codeword. No check fails, but the channel values there speak against the decision.

The *cost* of a bit is the log likelihood that is lost by flipping its decision. The search starts
from each of the rows that the channel doubts most, and finds its cheapest codeword. It sums the
costs of every row over that codeword's columns, and finds the cheapest column codeword in those
sums. It goes back and forth in this way, since a single row often shows only half of the columns.
"""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Real

from jaxcp.backend.devices import compiled
from jaxcp.backend.forms import stored
from jaxcp.backend.packing import unpack
from jaxcp.backend.primitives import signs
from jaxcp.backend.reductions import reduce_first, sum_first
from jaxcp.checks import require_llrs
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import AnyCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.candidates import packed_flips
from jaxcp.components.chase import sparse_list
from jaxcp.components.patterns import Patterns
from jaxcp.llrs import LOUD, saturate

_CHEAP_BITS = 8  # of a word, among which most bits of its cheapest codeword are expected
_FOLLOWED_SHARE = 4  # a search starts from one row in so many,
_FOLLOWED = 4, 32  # within these limits
_LEAST_MARGIN = 1e-30  # keeps the sign of a bit whose rival is exactly as likely
_ROUND_TRIPS = 3  # between row and column codewords; two miss about twice as many rectangles


def has_a_high_floor(code: AnyCode) -> bool:
    """Whether wrong codewords set a floor above a BER of about 1e-11, unless they are polished."""
    if not isinstance(code, ProductCode):
        return False
    return code.row.distance * code.column.distance < 36 or code.length < 1 << 13


@cache
def _patterns(code: ComponentCode) -> Patterns:
    """Each holds all but t ones of a lightest codeword, so that BDD supplies the rest."""
    ones = min(code.radius + 1 + code.extended, code.length)
    span = min(max(_CHEAP_BITS, ones + 2), code.length)
    chosen = itertools.combinations(range(span), ones)
    return Patterns(tuple(sum(1 << bit for bit in each) for each in chosen))


def _followed(crossing: ComponentCode) -> int:
    """From how many of the words along `crossing` a search starts."""
    return min(int(np.clip(crossing.length // _FOLLOWED_SHARE, *_FOLLOWED)), crossing.length)


def polishing_decodes(code: ProductCode) -> int:
    """The algebraic decodes that `polish` spends on a frame."""
    searches = _followed(code.row) + _followed(code.column)
    return searches * _ROUND_TRIPS * sum(len(_patterns(x).masks) for x in (code.row, code.column))


def _cheapest_codewords(code: ComponentCode, block: Array) -> tuple[Array, Array]:
    """For `[n, frames, words]` costs: each word's cheapest codeword, if any, and its cost."""
    costs = block.reshape(code.length, -1)
    plain = lax.stop_gradient(costs)
    # With no cost below 0, the hard decision is the zero word and the weak bits are the cheap ones.
    raised = stored(plain - reduce_first(plain, np.float32(np.inf), lax.min)[None])
    candidates, best, _ = sparse_list(code, _patterns(code), raised)
    ones = unpack(packed_flips(candidates, best, code.length), code.length)
    total = sum_first(jnp.where(ones, costs, 0))
    return stored(ones.reshape(block.shape)), total.reshape(block.shape[1:])


def _cheapest_crossing(code: ComponentCode, costs: Array, words: Array) -> tuple[Array, Array]:
    """For `[frames, n, m]` costs: the cheapest codewords to cross `[m, frames, words]` words."""
    ones = words.astype(jnp.float32)
    summed = jnp.einsum("fnm,mfw->nfw", costs, ones, precision=lax.Precision.HIGHEST)
    return _cheapest_codewords(code, stored(summed))


def _cheapest_rectangle(
    row: ComponentCode, column: ComponentCode, costs: Array
) -> tuple[Array, Array, Array]:
    """For `[frames, rows, columns]` costs, starting from the rows: its cost, rows and columns."""

    def round_trip(down: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        across, _totals = _cheapest_crossing(row, costs.mT, down)
        down, totals = _cheapest_crossing(column, costs, across)
        return down, (totals, down, across)

    frames = jnp.arange(len(costs))
    doubts = jnp.maximum(-costs, 0).sum(2)
    # `lax.top_k` would gather a sharded batch, so each row counts those that are ahead of it.
    mine, other = doubts.T[None], doubts.T[:, None]
    is_earlier = np.tri(column.length, k=-1, dtype=bool).T[..., None]
    rank = stored(((other > mine) | (other == mine) & is_earlier).sum(0, dtype=jnp.int32))
    alone = rank[..., None] == np.arange(_followed(column), dtype=np.int32)[None, None]
    _, (totals, down, across) = lax.scan(round_trip, alone, length=_ROUND_TRIPS)
    trip = totals.min(2).argmin(0)
    best = totals[trip, frames].argmin(1)
    return totals[trip, frames, best], down[trip, :, frames, best], across[trip, :, frames, best]


@compiled(0)
def _polish_frames(code: ProductCode, l_ch: Array, llr: Array) -> Array:
    """`polish` for `[frames, rows, columns]` LLRs."""
    decision = signs(llr < 0)
    # One spike must not outweigh the rest of a rectangle.
    costs = stored(jnp.maximum(decision * saturate(l_ch), -LOUD))
    by_rows = _cheapest_rectangle(code.row, code.column, costs)
    cost, columns, rows = _cheapest_rectangle(code.column, code.row, costs.mT)
    is_cheaper = (cost < by_rows[0])[:, None]
    cost = jnp.minimum(cost, by_rows[0])[:, None, None]
    rows = stored(jnp.where(is_cheaper, rows, by_rows[1]))
    columns = stored(jnp.where(is_cheaper, columns, by_rows[2]))
    # A rival that is less likely still bounds how sure its bits can be.
    margin = jnp.where(cost < 0, cost, jnp.minimum(jnp.abs(llr), cost + _LEAST_MARGIN))
    inside = rows[:, :, None] & columns[:, None] & ~jnp.isnan(llr)
    return jnp.where(inside, margin * decision, llr)


def polish(
    code: ProductCode,
    l_ch: Real[ArrayLike, "*batch rows columns"],
    llr: Real[ArrayLike, "*batch rows columns"],
) -> Float[Array, "*batch rows columns"]:
    """Flip one light codeword in a decoder's output `llr`, if that makes it more likely.

    It is a stage: `chain(decoder, polish)` is what `polish=True` builds. The likelihood is that of
    the channel LLRs `l_ch`, and it never falls. Flipped bits get the gain in log likelihood as
    their reliability. If nothing gains, the bits of the nearest rival are no more reliable than
    its loss.

    >>> code = jaxcp.ProductCode(jaxcp.ebch(8, 4))
    >>> wrong = 1.0 - 2.0 * code.encode(jnp.zeros((4, 4), int).at[0, 0].set(1))
    >>> int((wrong < 0).sum()), int((jaxcp.polish(code, jnp.ones((8, 8)), wrong) < 0).sum())
    (16, 0)
    """
    if not isinstance(code, ProductCode):
        raise TypeError(f"Only a product code can be polished, which {code.name} is not.")
    for name, values in (("l_ch", l_ch), ("llr", llr)):
        require_llrs(name, values, code.shape)
    l_ch, llr = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float32) for x in (l_ch, llr)))
    frames = (x.reshape(-1, *code.shape) for x in (l_ch, llr))
    return _polish_frames(code, *frames).reshape(llr.shape)
