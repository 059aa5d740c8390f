"""The Chase list, for soft outputs of one's own."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Int8

from jaxcp.backend.devices import compiled
from jaxcp.checks import require_llrs
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import Llrs
from jaxcp.components.candidates import has_bit
from jaxcp.components.chase import sparse_list
from jaxcp.components.patterns import Patterns, make_patterns


class ChaseList(NamedTuple):
    """One candidate for each test pattern. Under `jit`, a field that is not read costs nothing.

    Attributes:
        bits: The candidates. Where BDD failed, this is the hard decision.
        metric: The sum of |l| over the bits in which a candidate leaves the hard decision, so
            that its probability is in proportion to `exp(-metric)`. Infinite where BDD failed.
        distinct: True once for each codeword, since several patterns may find the same.
        flips: Those bits as positions, in no order, filled up with n.
    """

    bits: Int8[Array, "*batch patterns n"]
    metric: Float[Array, "*batch patterns"]
    distinct: Bool[Array, "*batch patterns"]
    flips: Int[Array, "*batch patterns flips"]


@compiled(0, 1, 2, inline=True)
def _listed(code: ComponentCode, patterns: Patterns, flip_parity: bool, llr: Array) -> ChaseList:
    n, words = code.length, llr.reshape(-1, code.length)
    found, _, _ = sparse_list(code, patterns, words.T, flip_parity)
    tracked = [jnp.where(has_bit(found.mask, j), at[None], n) for j, at in enumerate(found.tracked)]
    flips = [jnp.where(found.metric < np.inf, at, n).T for at in tracked + found.outside]
    flips = flips or [jnp.full(found.mask.T.shape, n)]
    each = np.arange(n, dtype=np.int32)[None, None]
    bits = reduce(jnp.logical_xor, [at[..., None] == each for at in flips], words[:, None] < 0)
    listed = ChaseList(bits.astype(jnp.int8), found.metric.T, found.distinct.T, jnp.stack(flips, 2))
    return jax.tree.map(lambda x: x.reshape(llr.shape[:-1] + x.shape[1:]), listed)


def chase_list(
    code: ComponentCode,
    llr: Llrs,
    p: int = 5,
    *,
    patterns: Any = "chase2",
    flip_parity: bool = True,
) -> ChaseList:
    """The candidates that `chase` with these options finds for `[..., n]` LLRs.

    >>> found = jaxcp.chase_list(jaxcp.ebch(8, 4), jnp.array([4.0, 3, -1, 5, 2, 6, 7, 8]), p=1)
    >>> found.metric.tolist(), found.distinct.tolist()
    ([1.0, 1.0], [False, True])
    """
    require_llrs("The LLR array", llr, (code.length,))
    return _listed(code, make_patterns(p, patterns), flip_parity, jnp.asarray(llr, jnp.float32))
