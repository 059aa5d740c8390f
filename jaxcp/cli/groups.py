"""Lets commands share options: a parameter whose type is a dataclass stands for its fields."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from typer import Context

from jaxcp.cli.flags import naming_flags


def regroup(command: Callable[..., Any], flat: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `command`, from one value for each option."""
    arguments = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(group := parameter.annotation) and isinstance(group, type):
            arguments[name] = group(
                **{f.name: flat[f.name] for f in dataclasses.fields(group) if f.name in flat}
            )
        elif name in flat:
            arguments[name] = flat[name]
    return arguments


def with_groups(
    command: Callable[..., None], before: Callable[[Context], None], without: tuple[str, ...] = ()
) -> Callable[..., None]:
    """`command` with the flat signature that Typer reads, `without` some options of its groups.

    `before` sees the options first.
    """
    parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=Context)]
    for parameter in inspect.signature(command).parameters.values():
        grouped = dataclasses.is_dataclass(parameter.annotation)
        members = (
            inspect.signature(parameter.annotation).parameters.values() if grouped else [parameter]
        )
        parameters += [
            member.replace(kind=member.KEYWORD_ONLY)
            for member in members
            if member.name not in ("context", *without)
        ]

    @wraps(command)
    def flat(**values: Any) -> None:
        before(values["context"])
        with naming_flags(values["context"]):
            command(**regroup(command, values))

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
