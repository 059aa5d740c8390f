"""The fingerprint of a decoder's four functions; `jaxcp.fingerprints` has the rule."""

import hashlib
import math
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.step import Rules, Words, decode_words, first_memories, post_process
from jaxcp.fingerprints import Trace, trace
from jaxcp.parts import is_built_in, readable
from jaxcp.postprocessing.base import first_memory

# Primitives by which one word's message can depend on another word.
_MIXES_WORDS = re.compile(
    r"\b(reduce\w*|cum\w+|arg(max|min)|dot_general|sort|top_k|\w+_callback)\b"
)


class Fingerprint(NamedTuple):
    """What a decoder computes on the words of one component code."""

    program: str  # a digest of what a compiled program holds fixed
    unseen: str  # what else tells it from others; empty for most decoders


def _calls(rules: Rules, code: ComponentCode, shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Each of the four functions, with arguments to trace it on."""
    block_shape = (code.length, 1, math.prod(shape) // code.length or 1)
    block: Any = jax.ShapeDtypeStruct(block_shape, np.float32)

    def decode(l_in: Any, l_ch: Any, state: Any, sent: Any) -> Any:
        memories = first_memories(rules, code, block_shape)._replace(component=state, post=None)
        return decode_words(rules.component, code, Words(l_in, l_ch, sent, memories))

    def post(theta: Any, soft: Any) -> Any:
        return post_process(rules.post, theta, soft, first_memory(rules.post, block_shape))

    state = jax.eval_shape(lambda: first_memories(rules, code, block_shape).component)
    sent = jax.ShapeDtypeStruct(block_shape, np.int8) if rules.needs_sent else None
    soft = jax.eval_shape(decode, block, block, state, sent).soft
    theta = jax.tree.map(lambda x: np.zeros(np.shape(x), np.float32), rules.post.init(0))

    def component(*inputs: Any) -> Any:
        if state is None:
            return decode(*inputs)
        return decode(*inputs), first_memories(rules, code, block_shape).component

    return [
        (component, block, block, state, sent),
        (post, theta, soft),
        (rules.prepare, jax.ShapeDtypeStruct(shape, np.float32)),
        (rules.decide, block, soft),
    ]


def fingerprint(rules: Rules, code: ComponentCode, shape: tuple[int, ...]) -> Fingerprint:
    """The built-in functions enter by their names and options, so theirs is the same in every
    release and on every device. `shape` is what `prepare` gets."""
    roles = [rules.component, rules.post.apply, rules.prepare, rules.decide]
    traces = [Trace(readable(role), "") for role in roles]
    if not all(map(is_built_in, roles)):
        for number, call in enumerate(_calls(rules, code, shape)):
            if not is_built_in(roles[number]):
                traces[number] = trace(*call)
    unseen = "".join(each.unseen for each in traces)
    # Given only some of a frame's words, a post-processing that averages computes something else.
    if rules.post.per_word and (
        _MIXES_WORDS.search(traces[1].program) or "pyndiah" in traces[1].program
    ):
        unseen += "per_word"
    programs = "\n".join(each.program for each in traces)
    return Fingerprint(hashlib.sha256(programs.encode()).hexdigest(), unseen)
