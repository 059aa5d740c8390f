"""What a release promises. `python -m tests.surface FILE` records it for a new release."""

import inspect
import json
import sys

import typer

import jaxcp
from jaxcp.cli.main import app
from jaxcp.stores.schedules import from_json, to_json

SMALL = "--code 16,11 -p 2 --half-iterations 4"
TINY = "--code 8,7 --decoder max-log --samples 1e3 --half-iterations 3"
JSON_COMMANDS = [
    f"simulate {SMALL} --ebn0 3 --frames 50 --fit-frames 1024 --out r.csv",
    f"simulate {SMALL} --target-ber 1e-2 --frame-errors 5 --ebn0 2 --fit-frames 1024",
    f"fit {SMALL} --ebn0 3 --frames 1024",
    f"train {SMALL} --decoder mcpd-gmi --ebn0 3 --frames 16 --steps 1 --greedy-steps 2",
    f"threshold {TINY} --seeds 1 --resolution 0.5",
    f"exit {TINY} --ebn0 3",
    "merge r.csv",
    f"replay {SMALL} --ebn0 3 --frame 0 --fit-frames 1024 --llr-out llr.npy",
    f"decode llr.npy {SMALL} --out bits.npy",
    "encode bits.npy --code 16,11 --out sent.npy",
    "codes -n 8",
    "floor --code 8,4 --decoder ibdd --half-iterations 1 --ebn0 16 --decodes 1",
    f"bench {SMALL} --decoder pyndiah --rounds 1",
    f"tune {SMALL} --decoder recall2 --ebn0 3 --time-limit 2s --out t.json",
]
DECODERS = [
    ("mcpd-gmi", "16,11", {}),
    ("pyndiah", "32,21", {}),
    ("learned", "32,26", {}),
    ("list-gmi", "31,21", {"unlisted": "explored"}),
    ("aff3ct", "16,11", {}),
    ("recall2", "32,26", {}),
    ("recall2", "128,113", {"polish": True}),
    ("recall2:2+ibdd:1", "staircase:32,26", {}),
    ("anchor:4+erase", "32,21", {}),
    ("sabm", "32,21", {}),
    ("tb-bmp", "32,21", {}),
    ("pyndiah", "16,11", {"bits": 5, "step": 0.2}),
    ("ibdd", "32,21", {}),
    ("ecpd-gmi", "16,11", {"patterns": "logistic"}),
    ("bp", "16,11", {}),
    ("max-log", "16,11", {}),
    ("ibdd-sr:3+ibdd:2", "32,21", {}),
    ("mcpd-gmi", "16,11", {"bits": 4, "step": 1.0, "post": "piecewise"}),
]


def parameters(function):
    def default(value):
        plain = isinstance(value, int | float | str | tuple | None)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "some"

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed if p.name[0] != "_"]


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    members = {name: member for name, member in vars(value).items() if name[0] != "_"}
    methods = {n: parameters(getattr(value, n)) for n in members if callable(getattr(value, n))}
    return {
        "parameters": parameters(value),
        "fields": list(getattr(value, "_fields", ())),
        "members": sorted(members),
        "methods": methods,
    }


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: {x: repr(p.default) for p in command.params for x in (*p.opts, *p.secondary_opts)}
        for name, command in commands.items()
    }


def results(name, code, options, schedule=None):
    """A named decoder's point and counts, and their schedule: by default its `init()`."""
    words = jaxcp.component_code(code.removeprefix("staircase:"))
    whole = jaxcp.staircase(words) if code.startswith("staircase:") else jaxcp.ProductCode(words)
    decoder = jaxcp.make_decoder(name, whole, p=3, half_iterations=6, **options)
    params = decoder.init() if schedule is None else from_json(schedule, decoder.init())
    found = jaxcp.Campaign().measure(decoder, 2.2, params=params, frames=300, frame_errors=0)
    return [found.point.id, found.counts.bit_errors, found.counts.frame_errors, to_json(params)]


if __name__ == "__main__":
    import subprocess
    import tempfile

    def keys(line):
        arguments = [sys.executable, "-m", "jaxcp", *line.split(), "--json"]
        return list(json.loads(subprocess.check_output(arguments, cwd=folder).splitlines()[0]))

    with tempfile.TemporaryDirectory() as folder:
        surface = {
            "names": {name: describe(getattr(jaxcp, name)) for name in jaxcp.__all__},
            "flags": flags(),
            "keys": {line: keys(line) for line in JSON_COMMANDS},
            "results": [[*case, results(*case)] for case in DECODERS],
        }
    with open(sys.argv[1], "w") as file:
        json.dump(surface, file)
