"""Writes api.md from the docstrings, so that it can be read in a checkout: run this file."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxcp

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

Look up any public name here. Each is `jaxcp.NAME`; submodules are internal, and may change. A `key`
is a JAX key or an integer seed. `python docs/write_api.py` writes this page from the docstrings.
"""
# Each section, and the packages whose names it holds.
SECTIONS = {
    "Codes": ["codes"],
    "Channels": ["channels"],
    "Component decoders": ["components"],
    "Post-processing": ["postprocessing"],
    "Decoding": ["decoding"],
    "Fitting and tuning": ["fitting", "tuning"],
    "Analysis": ["analysis"],
    "Simulation and campaigns": ["simulation", "campaigns", "stores"],
    "Estimates below counting": ["rare"],
    "Recordings, links and matrices": ["receiver", "links", "readers"],
    "Curves and plots": ["plots"],
    "Devices": ["backend"],
}
_HEADINGS = {"Args:": "Arguments:", "Keyword Args:": "Keywords:", "Attributes:": "Fields:"}


def _paragraph(text: str) -> str:
    """One paragraph of a docstring, in Markdown."""
    first, _, rest = text.partition("\n")
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if first in _HEADINGS:
        items = re.sub(r"(?m)^    (\w+)(?: \(\w+\))?:", r"- `\1`:", rest)
        return f"{_HEADINGS[first]}\n\n" + re.sub(r"(?m)^ +", "  ", items)
    return re.sub(r"(?m)^ +", "", text)


def _prose(value: Any) -> str:
    return "\n\n".join(map(_paragraph, inspect.cleandoc(value.__doc__).split("\n\n")))


def _call(name: str, function: Any) -> str:
    """How it is called, without the types. A function as a default is shown by its name."""
    shown = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    text = re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(shown)))
    return f"`{name}{text}`"


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "func", None)
        if name.startswith("_"):
            continue
        if function and function.__doc__:
            yield f"**`{kind.__name__}.{name}`**: {_prose(function)}"
        elif inspect.isroutine(member) and member.__doc__:
            yield f"**{_call(f'{kind.__name__}.{name}', getattr(kind, name))}**: {_prose(member)}"


def _entry(name: str) -> Iterator[str]:
    value = getattr(jaxcp, name)
    yield f"### {name}"
    if name != value.__name__:
        yield f"It is another name for `{value.__name__}`."
    elif inspect.isclass(value):
        if not getattr(value, "_is_protocol", False):
            yield _call(name, value)
        yield from (_prose(value), *_members(value))
    else:
        yield from (_call(name, value), _prose(value))


def page() -> str:
    """The whole of api.md."""
    section_of = {package: title for title, packages in SECTIONS.items() for package in packages}
    paragraphs = {title: [f"## {title}"] for title in SECTIONS}
    for name in sorted(vars(jaxcp)["__all__"], key=lambda name: (name.lower(), name.swapcase())):
        paragraphs[section_of[getattr(jaxcp, name).__module__.split(".")[1]]] += _entry(name)
    return INTRODUCTION + "".join(f"\n{text}\n" for each in paragraphs.values() for text in each)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
