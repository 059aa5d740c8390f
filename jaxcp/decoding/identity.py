"""Telling decoders apart by what they compute, whatever their names."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcp.backend.forms import use_form
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.step import Memories, Rules, Words, decode_words, post_process
from jaxcp.parts import is_built_in, readable
from jaxcp.postprocessing.base import first_memory

_NAMES = ("name", "debug_info")  # of a primitive's parameters, those that change nothing


def _value(value: Any) -> Iterator[str]:
    if hasattr(value, "consts") and hasattr(value, "jaxpr"):
        yield from _value([*value.consts])
        yield from _program(value.jaxpr)
    elif hasattr(value, "eqns"):
        yield from _program(value)
    elif isinstance(value, list | tuple):
        yield from (text for each in value for text in _value(each))
    elif isinstance(value, jax.core.Tracer):
        yield f"traced {id(value)}"
    elif hasattr(value, "shape") and hasattr(value, "dtype") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    elif " at 0x" not in (text := repr(value)):
        yield text


def _program(jaxpr: Any) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def named(variables: list[Any]) -> Iterator[str]:
        for each in variables:
            if isinstance(each, Literal):
                yield from _value(each.val)
            else:
                yield f"{numbers.setdefault(each, len(numbers))}:{each.aval.str_short()}"

    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        yield from _value([x for x in sorted(equation.params.items()) if x[0] not in _NAMES])
    yield from named(jaxpr.outvars)


def _traced(function: Callable[..., Any], *args: Any) -> str:
    """A function's operations and constants, which hold its closure and its globals too."""
    program, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*args)
    return " ".join([*_value(program), str(len(jax.tree.leaves(shapes)))])


def fingerprint(rules: Rules, code: ComponentCode, shape: tuple[int, ...]) -> str:
    """A digest of the four functions. The built-in ones enter by their names and options, so
    theirs is the same in every release and on every device. `shape` is what `prepare` gets."""
    roles = [rules.component, rules.post.apply, rules.prepare, rules.decide]
    texts = list(map(readable, roles))
    if not all(map(is_built_in, roles)):
        words = int(np.prod(shape)) // code.length or 1
        block = jax.ShapeDtypeStruct((code.length, 1, words), np.float32)
        decode = partial(decode_words, rules.component, code)

        def post(theta: Any, soft: Any) -> Any:
            return post_process(rules.post, theta, soft, first_memory(rules.post, block.shape))

        with use_form("cpu"):
            inputs = Words(block, block, None, Memories(None, None))  # type: ignore[arg-type]
            soft = jax.eval_shape(decode, inputs)
            theta = jax.tree.map(lambda x: np.zeros(np.shape(x), np.float32), rules.post.init(0))
            calls: list[tuple[Any, ...]] = [
                (decode, inputs),
                (post, theta, soft),
                (rules.prepare, jax.ShapeDtypeStruct(shape, np.float32)),
                (rules.decide, block, soft),
            ]
            texts = [
                text if is_built_in(role) else _traced(*call)
                for role, text, call in zip(roles, texts, calls, strict=True)
            ]
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()
