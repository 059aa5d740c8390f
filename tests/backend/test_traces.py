"""A kept trace serves only the very program that it was made from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import devices, traces
from jaxcp.backend.forms import use_form
from jaxcp.backend.primitives import running_sums
from jaxcp.checks import require_integer
from jaxcp.parts import Part
from tests.small import CODE, tally

pytestmark = pytest.mark.newest

VALUES = np.arange(6, dtype=np.int32)[:, None]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(traces.FOLDER_VARIABLE, str(tmp_path))
    return tmp_path


def sums(limit, values=VALUES, function=running_sums):
    part = Part(function, limit=limit)
    return jax.jit(lambda x: traces.traced_once(Part.__call__, part, x))(values).ravel().tolist()


def refuse(*args, **options):
    raise AssertionError("It was traced again.")


def test_a_second_run_traces_nothing(folder, monkeypatch):
    assert sums(7) == [0, 1, 3, 6, 7, 7]
    monkeypatch.setattr(jax.export, "export", refuse)
    assert sums(7) == [0, 1, 3, 6, 7, 7]


def test_whatever_changes_a_program_changes_its_entry(folder, monkeypatch):
    sums(7)
    assert sums(4) == [0, 1, 3, 4, 4, 4]
    assert sums(7, VALUES[:3]) == [0, 1, 3]
    with use_form("tpu"):
        sums(7)
    with jax.enable_x64():
        sums(7)
    monkeypatch.setattr(traces, "_source_digest", lambda: "edited")
    sums(7)
    assert len(list(folder.iterdir())) == 6


def capped(values, limit):
    return jnp.minimum(values, limit)


@pytest.mark.parametrize("function", [capped, lambda values, limit: capped(values, limit)])
def test_a_users_code_is_never_kept(folder, function):
    assert sums(2, function=function) == [0, 1, 2, 2, 2, 2]
    assert not list(folder.iterdir())


def test_a_torn_entry_is_made_again(folder):
    sums(7)
    (entry,) = folder.iterdir()
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert sums(7) == [0, 1, 3, 6, 7, 7]
    assert entry.stat().st_size > size // 2


def test_a_folder_that_cannot_be_made_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(traces.FOLDER_VARIABLE, str(tmp_path / "file" / "folder"))
    assert sums(7) == [0, 1, 3, 6, 7, 7]


def test_only_a_check_that_passed_is_remembered(folder):
    traces.check_once(require_integer, "frames", 1, 1)
    for _ in range(2):
        with pytest.raises(ValueError, match="frames"):
            traces.check_once(require_integer, "frames", 0, 1)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("name", "code", "options"),
    [
        ("recall2", CODE, {"channel": "qam16"}),
        ("ibdd", CODE, {"channel": "bsc", "sparse": True}),
        ("mcpd-gmi:1+ibdd:1", jaxcp.staircase(CODE.row), {}),
    ],
)
@pytest.mark.slow
def test_a_simulation_counts_the_same_from_a_kept_trace(tmp_path, monkeypatch, name, code, options):
    decoder = jaxcp.make_decoder(name, code, p=2, half_iterations=2)

    def counts():
        devices._specialised.cache_clear()
        return tally(jaxcp.simulate(0, decoder, decoder.init(), 3.0, frames=20, **options))

    plain = counts()
    monkeypatch.setenv(traces.FOLDER_VARIABLE, str(tmp_path))
    assert counts() == plain and plain[2] > 0
    monkeypatch.setattr(jax.export, "export", refuse)
    assert counts() == plain
