"""What the four functions of a stage compute; `jaxcp.fingerprints` has the rule."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import frame_shape, word_codes
from jaxcp.decoding.step import Words, decode_words, first_memories, post_process
from jaxcp.fingerprints import Program, program_of
from jaxcp.parts import is_built_in, readable

if TYPE_CHECKING:
    from jaxcp.decoding.messages import MessagePassing


def _users_programs(stage: MessagePassing, code: ComponentCode) -> list[Program]:
    """Those of the functions that are a user's, on a frame of the words of `code`."""
    frame = jax.ShapeDtypeStruct(frame_shape(stage.code) or (stage.code.length,), np.float32)
    shape = (code.length, 1, math.prod(frame.shape) // code.length or 1)
    block: Any = jax.ShapeDtypeStruct(shape, np.float32)
    start = partial(first_memories, stage, code, shape)
    words = Words(block, block, block.update(dtype=np.int8), jax.eval_shape(start))
    soft = jax.eval_shape(partial(decode_words, stage, code), words).soft
    theta = jax.tree.map(lambda x: np.zeros(np.shape(x), np.float32), stage.post.init(0))

    def component(words: Words) -> Any:
        return decode_words(stage, code, words), start().component

    def post(*inputs: Any) -> Any:
        return post_process(stage, *inputs), start().post

    programs = []
    if not is_built_in(stage.component):
        programs.append(program_of(component, words))
    if not is_built_in(stage.post.apply):
        programs.append(program_of(post, theta, soft, words.memory.post))
        # A derivative rule of the user's changes a fit. Without a derivative, there is no fit.
        with suppress(ValueError):
            slope = jax.grad(lambda *inputs: post_process(stage, *inputs)[0].sum())
            programs.append(program_of(slope, theta, soft, words.memory.post))
    if not is_built_in(stage.prepare.function):
        programs.append(program_of(stage.prepare.function, frame))
    if not is_built_in(stage.decide):
        programs.append(program_of(stage.decide, block, soft))
    return programs


def programs_of(stage: MessagePassing) -> list[Program]:
    """The built-in functions with the stage's options, and then those of a user."""
    functions = stage.component, stage.post.apply, stage.prepare.function, stage.decide
    built_in = [readable(each) if is_built_in(each) else None for each in functions]
    options = stage.columns_first, stage.sweeps, stage.objective, np.dtype(stage.message_type).name
    hearing = stage.prepare.known_bits, stage.prepare.weakens_spikes, stage.prepare.gain
    flags = stage.post.fixed, stage.post.per_word, stage.post.scaling
    programs = [Program(repr((built_in, options, hearing, flags)))]
    if None in built_in:
        for code in word_codes(stage.code):
            programs += _users_programs(stage, code)
    return programs
