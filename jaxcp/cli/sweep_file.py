"""TOML files of sweeps. Their keys are the options of `jaxcp simulate`."""

import difflib
import tomllib
from typing import Any

import typer

Options = dict[str, Any]


def _as_typed(where: str, value: Any, option: Any) -> Any:
    """The value as the command line would hold it, where 1.5 is no seed and 0 is no flag."""
    if option.is_flag:
        if not isinstance(value, bool):
            raise ValueError(f"{where} must be true or false, without quotes.")
        return value if value or option.secondary_opts else option.default
    items = value if isinstance(value, list) and option.metavar != "FILE" else [value]
    if any(isinstance(item, bool | dict | list) for item in items):
        raise ValueError(f"{where} cannot be {str(value).lower()}. See jaxcp simulate --help.")
    if not items or not all(str(item).strip(" ,") for item in items):
        raise ValueError(f"{where} is empty. Give it a value, or leave it out.")
    return ",".join(map(str, items))


def _options(path: str, table: Any, context: typer.Context) -> Options:
    if not isinstance(table, dict):
        raise ValueError(f"{path}: begin each run with a line [[run]].")
    known = {str(each.name): each for each in context.command.params if each.name != "config"}
    options: Options = {}
    for key, value in table.items():
        name = "as_json" if key.lower() == "json" else key.lower().replace("-", "_")
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]}?" if near else "See jaxcp simulate --help."
            raise ValueError(f"{path}: unknown key {key!r}. {hint}")
        if name in options:
            raise ValueError(f"{path}: {key} is given twice, in two spellings. Delete one.")
        options[name] = _as_typed(f"{path}: {key}", value, known[name])
    return options


def read_sweeps(path: str, context: typer.Context) -> list[tuple[Options, str | None]]:
    """The options of each `[[run]]`, over those at the top and under those on the command line.

    A run's own time limit comes beside its options, in which it is that of the whole command.
    """
    from jaxcp.io.files import read_parsed

    try:
        table = read_parsed(path, 1 << 20, tomllib.loads)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text and ranges need straight quotes, as in "
            'code = "256,239".'
        ) from None
    runs = table.pop(next((key for key in table if key.lower() == "run"), "run"), [{}])
    shared = _options(path, table, context)
    typed = {
        name: value
        for name, value in context.params.items()
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE"
    }
    sweeps = []
    for run in runs if runs and isinstance(runs, list) else [runs]:
        own = _options(path, run, context)
        time_limit = own.pop("time_limit", None)
        parsed = context.command.make_context(
            f"simulate {path}", [], context.parent, default_map=shared | own
        )
        sweeps.append((parsed.params | typed, None if "time_limit" in typed else time_limit))
    return sweeps
