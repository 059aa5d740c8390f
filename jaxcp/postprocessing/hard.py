"""Post-processing of BDD, whose `w` is the decision, ±1, and 0 in a word that failed."""

import jax.numpy as jnp
from jax import Array

from jaxcp.backend.primitives import signs
from jaxcp.components.base import SoftOutput
from jaxcp.components.marking import MESSAGE, RELIABLE
from jaxcp.parts import Part
from jaxcp.postprocessing.base import Params, PostProcessing, from_lists, lift_post

_HAS_SPOKEN = 1e-4  # tells a word that failed at its first try from one that has not been decoded
# A fit weighs TB-BMP's decisions as if there were no memory. They must also outvote it, or decoding
# stalls, so they get this many times the memory on top.
_LEAST_WEIGHT = 2.0


def _combined_reliability(params: Params, soft: SoftOutput) -> Array:
    decoded = jnp.where(soft.w * soft.l_ch > 0, params["agree"], params["oppose"]) * soft.w
    return jnp.where(soft.w == 0, -params["failed"] * signs(soft.l_ch < 0), decoded)


def combined_reliability() -> PostProcessing:
    """iBDD-CR (Sheikh et al., 2021): one weight where BDD agrees with the channel, one where it
    opposes it, and one against the channel where it fails."""
    init = from_lists(agree=1.0, oppose=4.0, failed=0.2)
    return PostProcessing(init, Part(_combined_reliability), per_word=True, scaling=True)


def _two_bit_messages(params: Params, soft: SoftOutput) -> Array:
    memory, threshold = params["memory"], params["threshold"]
    last = soft.l_in - soft.l_ch
    # A word that failed sent only its memory term, and one that decoded sent far more.
    doubtful = (jnp.abs(last) < 1.5 * memory) | (jnp.abs(soft.l_in) < threshold)
    second_bit = jnp.where(doubtful, -signs(soft.l_in < 0), signs(last < 0))
    first_time = jnp.where(soft.w == 0, _HAS_SPOKEN * signs(soft.l_in < 0), 0)
    weight = _LEAST_WEIGHT * memory + params["extra"]
    return weight * soft.w + jnp.where(last == 0, first_time, memory * second_bit)


def two_bit_messages() -> PostProcessing:
    """TB-BMP-1 (Zhao et al., 2024): `v = (2 memory + extra) w + memory B`.

    B is the crossing word's decision, or the opposite of the bit's input if that word failed or
    the input is below `threshold`.
    """
    init = from_lists(extra=1.5, memory=1.0, threshold=3.0)
    apply = lift_post(_two_bit_messages, held=("memory", "threshold"))
    return PostProcessing(init, apply, per_word=True, scaling=True)


def _with_trust(decision: Array, trusted: Array) -> Array:
    return decision * jnp.where(trusted, 2 * MESSAGE, MESSAGE)


def _trusting_codewords(params: Params, soft: SoftOutput) -> Array:
    return _with_trust(soft.decision, soft.w != 0)


def trusting_codewords() -> PostProcessing:
    """The messages of `components.marking`, in which the bits of a codeword are trusted."""
    apply = lift_post(_trusting_codewords, sends="marks")
    return PostProcessing(from_lists(), apply, fixed=True, per_word=True)


def _marking(params: Params, soft: SoftOutput) -> Array:
    aided = params["aided"] > 0.5
    w = jnp.where(aided, soft.w, soft.features["plain_w"])
    decision = jnp.where(aided, soft.decision, soft.features["plain_decision"])
    return _with_trust(decision, (w != 0) | (jnp.abs(soft.l_ch) > params["threshold"]))


def marking(aided_steps: int) -> PostProcessing:
    """SABM's messages, which also trust a channel value above `threshold`. After `aided_steps`
    half iterations, they are those of plain BDD."""
    init = from_lists(aided=[1.0] * aided_steps + [0.0], threshold=RELIABLE)
    return PostProcessing(init, lift_post(_marking, sends="marks"), fixed=True, per_word=True)
