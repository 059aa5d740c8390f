"""The library's errors and warnings advise Python's arguments. A command advises its flags."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer import Context

# As in `axis="ebn0"`, `offset=-1.5`, `sparse=True`, or `rate=` without a value.
_ADVICE = re.compile(r'(?<=[ (])([a-z_0-9]+)=("[^"]*"|-?\w+(?:\.\d+)?(?:e[+-]?\d+)?|)')


def with_flags(message: str, flags: set[str]) -> str:
    """`message`, with these flags in place of the arguments of the same names."""

    def as_flag(advice: re.Match[str]) -> str:
        name, value = advice[1].replace("_", "-"), advice[2].strip('"')
        flag = f"--no-{name}" if value == "False" else f"--{name}"
        if flag not in flags:
            return advice[0]
        return flag if value in ("", "True", "False") else f"{flag} {value}"

    return _ADVICE.sub(as_flag, message)


@contextmanager
def naming_flags(context: Context) -> Iterator[None]:
    """Within this context, errors and warnings advise the flags of the command that runs."""
    flags = {flag for each in context.command.params for flag in each.opts + each.secondary_opts}
    show = warnings.showwarning

    def show_with_flags(message: Warning | str, *details: Any, **keywords: Any) -> None:
        show(with_flags(str(message), flags), *details, **keywords)

    warnings.showwarning = show_with_flags  # `main` restores it
    try:
        yield
    except ValueError as error:
        raise ValueError(with_flags(str(error), flags)) from error
