"""Telling users' functions apart by what they compute, whatever their names.

One rule serves components, post-processings and channels. A function is traced, and its program
is written out with its constants, which hold its closure and its globals too. What a trace does
not show is added: the Python behind a host callback, and a derivative rule of the user's. What
cannot be seen through even so gets a mark that no other process shares, so it is never resumed.
"""

import hashlib
import sys
import sysconfig
import types
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcp.backend.forms import use_barriers, use_form

_LABELS = ("name", "debug_info")  # of a primitive's parameters, those that change nothing
_CALLBACKS = ("pure_callback", "io_callback")
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent),
)
_THIS_PROCESS = uuid.uuid4().hex


class Trace(NamedTuple):
    """What a function computes, as text."""

    program: str  # what a compiled program holds fixed
    unseen: str  # callbacks and derivative rules; empty for most functions


def short_digest(text: str) -> str:
    """Eight hexadecimal digits."""
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "dtype") and not isinstance(value, type)


def _array_text(value: Any) -> str:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _constant(value: Any) -> Iterator[str]:
    """A constant of a program, or a parameter of one of its primitives."""
    if hasattr(value, "consts") and hasattr(value, "jaxpr"):
        yield from _constant([*value.consts])
        yield from _program(value.jaxpr)
    elif hasattr(value, "eqns"):
        yield from _program(value)
    elif isinstance(value, list | tuple):
        yield from (text for each in value for text in _constant(each))
    elif isinstance(value, jax.core.Tracer):
        yield f"traced {id(value)}"
    elif _is_array(value):
        yield _array_text(value)
    elif " at 0x" not in (text := repr(value)):
        yield text


def _program(jaxpr: Any) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def named(variables: list[Any]) -> Iterator[str]:
        for each in variables:
            if isinstance(each, Literal):
                yield from _constant(each.val)
            else:
                yield f"{numbers.setdefault(each, len(numbers))}:{each.aval.str_short()}"

    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        yield from _constant([x for x in sorted(equation.params.items()) if x[0] not in _LABELS])
    yield from named(jaxpr.outvars)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a program, and of the programs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from _equations(value)


def _in_library(path: Any) -> bool:
    return not isinstance(path, str) or path.startswith(_LIBRARIES)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _function(function: types.FunctionType, seen: dict[int, Any]) -> Iterator[str]:
    """Its bytecode, its defaults, its closure, and the globals that it reads."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if _in_library(function.__code__.co_filename):
        yield f"{function.__module__}.{function.__qualname__}"
        yield from _python(cells, seen)
        return
    names = sorted(_names_in(function.__code__))
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [x for x in (*read, *cells) if isinstance(x, types.ModuleType)]:
        if not _in_library(vars(module).get("__file__")):
            read += [vars(module)[name] for name in names if name in vars(module)]
    defaults = function.__defaults__, function.__kwdefaults__
    yield from _python([function.__code__, defaults, cells, read], seen)


def _python(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """Any Python value, with all that it refers to."""
    if isinstance(value, int | float | complex | str | bytes | np.ufunc | np.dtype | None):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # which also keeps it alive, so that its id is not used again
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield _array_text(value)
    elif isinstance(value, list | tuple | dict):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _python(each, seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(" ".join(_python(each, seen)) for each in value)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, types.CodeType):
        yield from _python([value.co_code, value.co_consts, value.co_names], seen)
    elif isinstance(value, types.FunctionType):
        yield from _function(value, seen)
    elif isinstance(value, types.MethodType):
        yield from _python([value.__func__, value.__self__], seen)
    elif isinstance(value, type):
        yield value.__qualname__
        source = getattr(sys.modules.get(value.__module__), "__file__", "")
        if value.__module__ != "builtins" and not _in_library(source):
            members = {k: v for k, v in vars(value).items() if k[:2] != "__" or k == "__call__"}
            yield from _python([members, value.__bases__], seen)
    else:
        yield from _object(value, seen)


def _object(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """An instance, by what pickle would keep of it."""
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:  # each C library refuses in a way of its own
        warnings.warn(
            f"jaxcp cannot see what {type(value).__name__} computes, so no stored result of this "
            "part is resumed. Write the part in JAX or in plain Python to have it resume.",
            stacklevel=2,
        )
        yield uuid.uuid5(uuid.UUID(_THIS_PROCESS), str(id(value))).hex
    else:
        yield from _python([type(value), recipe if isinstance(recipe, str) else recipe[:3]], seen)


def _has_users_rule(equation: Any) -> bool:
    if equation.primitive.name not in _DERIVATIVE_RULES:
        return False
    return not _in_library(equation.params["call_jaxpr"].jaxpr.debug_info.func_filename)


def _backward(function: Callable[..., Any]) -> Callable[..., Any]:
    def total(*args: Any) -> Any:
        outputs = jax.tree.leaves(function(*args))
        return sum(jnp.sum(x) for x in outputs if jnp.issubdtype(jnp.result_type(x), jnp.floating))

    return lambda *args: jax.grad(lambda each: total(*each), allow_int=True)(args)


def trace(function: Callable[..., Any], *args: Any, derivatives: bool = True) -> Trace:
    """What `function` computes from arguments of these shapes, whatever the device."""
    with use_form("cpu"), use_barriers(False):
        # JAX would hand back its last trace of the same function, with the globals of that time.
        program, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*args)
    equations = list(_equations(program.jaxpr))
    callbacks = [x.params["callback"] for x in equations if x.primitive.name in _CALLBACKS]
    unseen = list(_python([callback.callback_func for callback in callbacks], {}))
    if derivatives and any(map(_has_users_rule, equations)):
        unseen += trace(_backward(function), *args, derivatives=False)
    text = " ".join([*_constant(program), str(len(jax.tree.leaves(shapes)))])
    return Trace(text, " ".join(unseen))


def python_text(value: Any) -> str:
    """For what cannot be traced: its Python, and all that it refers to."""
    return " ".join(_python(value, {}))
