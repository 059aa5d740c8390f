"""Functions with their options filled in, which compare, hash, pickle and print as values."""

import sys
from collections.abc import Callable
from typing import Any


class Part:
    """`functools.partial`, for a function at the top of a module and hashable keywords."""

    def __init__(self, function: Callable[..., Any], /, **options: Any) -> None:
        self.function, self.options = function, options

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords, **self.options)

    def members(self) -> tuple[Any, ...]:
        """All that it is made of."""
        return self.function, *self.options.values()

    def _key(self) -> tuple[Any, ...]:
        return as_key(self.function), *(
            (name, as_key(value)) for name, value in self.options.items()
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={readable(value)}" for name, value in self.options.items())
        return f"{readable(self.function)}({options})"


def as_key(value: Any) -> Any:
    """`value`, or its identity if it has no hash, as a user's network has none."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def readable(value: Any) -> str:
    """`repr`, with a function as its name."""
    if callable(value) and not isinstance(value, Part):
        return str(getattr(value, "__name__", type(value).__name__)).lstrip("_")
    return repr(value)


def is_built_in(value: Any) -> bool:
    """Whether no function of a user's is in `value`, so that its `repr` tells what it computes."""
    if isinstance(value, Part):
        return all(map(is_built_in, value.members()))
    if not callable(value):
        return True
    # `functools.wraps` copies a function's module and name, so look up what they stand for.
    module = str(getattr(value, "__module__", ""))
    original = getattr(sys.modules.get(module), getattr(value, "__qualname__", ""), None)
    return module.startswith("jaxcp.") and original is value
