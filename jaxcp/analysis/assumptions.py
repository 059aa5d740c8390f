"""Trying a decoder for what density evolution and EXIT curves assume: that it is extrinsic.

A message must not depend on what the bit's other word said, nor on earlier iterations. So some
words are decoded twice, with another input at one bit, and that bit's two messages are compared.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.devices import compiled, is_traced
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import word_codes
from jaxcp.components.base import ComponentDecoder
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import Words, decode_words, first_memories, post_process
from jaxcp.postprocessing.base import Params

ASSUMED = "assumed extrinsic"  # the label of a result that rests on the user's word

_WORDS = 1024
_MEANS = 1.0, 30.0  # of the words' LLRs: from many errors to none
_ROUNDING = 1e-3
_MOST_DIFFERENT = 2  # words, since near ties may go either way


@lru_cache(maxsize=2)
def _trial_words(code: ComponentCode) -> tuple[np.ndarray, ...]:
    """`[n, 1, words]` signs, channel LLRs and priors, and which bit of each word is watched.

    The second half repeats the first, but for the watched bits' priors. Both lie in one frame, so
    that an average over the frame treats them alike.
    """
    random, shape = np.random.default_rng(0), (code.length, _WORDS)
    message = random.integers(0, 2, (code.dimension, _WORDS)).astype(np.float32)
    sent = 1 - 2 * (code.generator_matrix.T @ message % 2)
    mean = np.geomspace(*_MEANS, _WORDS) / 2
    l_ch, prior = random.normal(sent * mean, np.sqrt(2 * mean), (2, *shape))
    watched = np.arange(code.length)[:, None] == np.arange(_WORDS) % code.length
    other = np.where(watched, random.normal(-l_ch, mean), prior)
    halves = (sent, sent), (l_ch, l_ch), (prior, other), (watched, watched)
    return tuple(np.hstack(pair)[:, None].astype(np.float32) for pair in halves)


def _close(first: Array, second: Array) -> Array:
    return jnp.isclose(first, second, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True)


def _changed(values: Array, watched: Array) -> Array:
    """In how many words the watched bit's value differs between the halves."""
    return (~_close(*jnp.split(values, 2, -1)) & (watched[..., :_WORDS] == 1)).sum()


def _without_rounding(values: Array) -> Array:
    """With both halves equal where they are close, since a quantiser could magnify the rest."""
    first, second = jnp.split(values, 2, -1)
    return jnp.concatenate([first, jnp.where(_close(first, second), first, second)], -1)


@compiled(0, 1)
def _dependences(
    stage: MessagePassing, code: ComponentCode, schedule: Params, trial: tuple[Any, ...]
) -> Array:
    """In how many words a message depends on its own input, and on the word's memory."""
    sent, llr, prior, watched = trial
    l_ch = stage.prepare.of_any(llr.swapaxes(0, 1)).swapaxes(0, 1)
    start = first_memories(stage, code, llr.shape)
    words = Words(l_ch + prior, l_ch, sent.astype(jnp.int8), start)
    soft, state = decode_words(stage, code, words)
    later = soft
    if state is not None:
        # Each word gets its neighbour's past, since its own might only confirm the present.
        past = start._replace(component=jax.tree.map(lambda x: jnp.roll(x, 1, -1), state))
        later = decode_words(stage, code, words._replace(memory=past)).soft
    soft, later = jax.tree.map(_without_rounding, (soft, later))

    def of_step(_: None, theta: Params) -> tuple[None, Array]:
        v, memory = post_process(stage, theta, soft, start.post)
        memory = jax.tree.map(lambda x: jnp.roll(x, 1, -1), memory)
        again = post_process(stage, theta, later, memory)[0]
        return None, jnp.stack([_changed(v, watched), (~_close(v, again)).any(0).sum()])

    return lax.scan(of_step, None, schedule, length=stage.half_iterations)[1].max(0)


def _schedule_to_try(stage: MessagePassing, params: Params) -> Params:
    """The schedule in use. One that is yet to be found may give a weight to what starts at 0."""
    if params is None and stage.fixed:
        return stage.init()
    if params is not None and not is_traced(params):
        return jax.tree.map(lambda x: np.asarray(x, np.float32), params)
    random = np.random.default_rng(0)

    def moved(values: Any) -> Array:
        return values + random.uniform(0.1, 0.2, values.shape).astype(np.float32)

    return jax.tree.map(moved, stage.init())


def is_assumed(stage: MessagePassing, params: Params, assume_extrinsic: bool) -> bool:
    """Whether the decoder is extrinsic only by assumption. Without that, such a one is refused."""
    with jax.core.eval_context():  # the answer is needed now, even under a caller's `jit`
        schedule = _schedule_to_try(stage, params)
        counts = [
            _dependences(stage, code, schedule, _trial_words(code))
            for code in word_codes(stage.code)
        ]
        own, remembered = np.max(counts, axis=0) > _MOST_DIFFERENT
    if (own or remembered) and not assume_extrinsic:
        cause = "that bit's own input" if own else "what the word kept from earlier iterations"
        raise ValueError(
            f"The decoder {stage.settings['decoder']} is not extrinsic: its message to a bit "
            f"depends on {cause}. Density evolution overlooks that, and can be far too hopeful. "
            "Simulate this stage, take ecpd-gmi, ecpd, bp or max-log, or give "
            "assume_extrinsic=True for a result that is labelled as a guess."
        )
    return bool(own or remembered)


@compiled(0, 1)
def _own_input(component: ComponentDecoder, code: ComponentCode, trial: tuple[Any, ...]) -> Array:
    _, l_ch, prior, watched = (x[:, 0] for x in trial)
    soft = component(code, (l_ch + prior).T, l_ch.T)
    has_alternative = jnp.broadcast_to(soft.has_alternative, soft.w.shape)
    return jnp.maximum(_changed(soft.w.T, watched), _changed(has_alternative.T, watched))


def is_assumed_of_component(
    component: ComponentDecoder, code: ComponentCode, assume_extrinsic: bool
) -> bool:
    """As `is_assumed`, for the soft output of one decoding."""
    own = bool(_own_input(component, code, _trial_words(code)) > _MOST_DIFFERENT)
    if own and not assume_extrinsic:
        raise ValueError(
            "This component decoder is not extrinsic: its output for a bit depends on that bit's "
            "own input, so its EXIT curve would show too wide a tunnel. Take the component of "
            "ecpd-gmi, bp or max-log, or give assume_extrinsic=True for a curve that is labelled "
            "as a guess."
        )
    return own
