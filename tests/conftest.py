import json
import shlex
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from jaxcp.cli.main import main

MAPPINGS = Path("/proc/self/maps")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Compiled programs stay mapped, and XLA crashes at Linux's limit of 65,530 mappings."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
