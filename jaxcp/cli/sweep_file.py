"""TOML files of sweeps. Their keys are the options of `jaxcp simulate`."""

import difflib
import tomllib
from typing import Any

import typer


def _arguments(path: str, table: dict[str, Any], context: typer.Context) -> list[str]:
    options = {option.name: option for option in context.command.params if option.name != "config"}
    arguments = []
    for name, value in table.items():
        if name not in options:
            near = difflib.get_close_matches(name, [str(known) for known in options], 1)
            hint = f"Did you mean {near[0]}?" if near else "See jaxcp simulate --help."
            raise ValueError(f"{path}: unknown key {name!r}. {hint}")
        option = options[name]
        if isinstance(option.default, bool):
            if not isinstance(value, bool):
                raise ValueError(f"{path}: {name} must be true or false, without quotes.")
            arguments += (option.opts if value else option.secondary_opts)[:1]
        else:
            arguments += [
                option.opts[0],
                ",".join(map(str, value)) if isinstance(value, list) else str(value),
            ]
    return arguments


def read_sweeps(path: str, context: typer.Context) -> list[dict[str, Any]]:
    """The options of each `[[run]]`, over those at the top and under those on the command line."""
    from jaxcp.io.files import read_nested

    def tidy(table: Any) -> dict[str, Any]:
        if not isinstance(table, dict):
            raise ValueError(f"{path}: begin each run with a line [[run]].")
        names = {key.lower().replace("-", "_"): value for key, value in table.items()}
        return {"as_json" if name == "json" else name: value for name, value in names.items()}

    try:
        shared = tidy(tomllib.loads(read_nested(path, 1 << 20)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text and ranges need straight quotes, as in "
            'code = "256,239".'
        ) from None
    runs = shared.pop("run", [{}])
    sources = {name: context.get_parameter_source(name) for name in context.params}
    typed = {
        n: context.params[n]
        for n, source in sources.items()
        if source and source.name == "COMMANDLINE"
    }
    sweeps = []
    for run in runs if isinstance(runs, list) else [runs]:
        arguments = _arguments(path, shared | tidy(run), context)
        sweeps.append(context.command.make_context(path, arguments, context.parent).params | typed)
    return sweeps
