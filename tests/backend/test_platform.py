"""Where the libraries below us behave otherwise than one would assume."""

import errno
import fcntl
import functools
import gc
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import devices, hosts, memory
from jaxcp.backend.devices import shrinking_shares
from jaxcp.backend.indexing import count_bins
from jaxcp.cli import cache
from jaxcp.decoding.trials import frames_per_block
from jaxcp.simulation import monte_carlo
from jaxcp.stores import locks
from jaxcp.stores.results import append_rows, read_batches
from tests.small import slow
from tests.stores.test_results import row


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        append_rows(tmp_path / "r.csv", [row(0)])
    assert read_batches(tmp_path / "r.csv") == [row(0)]
    with pytest.warns(UserWarning, match="has no locks"):  # and nothing is left that stops the next
        append_rows(tmp_path / "r.csv", [row(10)])


def test_a_lock_that_is_never_let_go(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "TIMEOUT_SECONDS", 0.1)
    with filelock.FileLock(tmp_path / ".r.csv.lock"), pytest.raises(ValueError, match="has held"):
        append_rows(tmp_path / "r.csv", [row(0)])


def test_open_mpi_5(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args: calls.append(args))
    monkeypatch.setattr(hosts, "find_spec", lambda name: None)
    for name, value in {"SIZE": 8, "RANK": 6, "LOCAL_RANK": 2, "LOCAL_SIZE": 4}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", str(value))
    hosts.join("127.0.0.1:1", None, None, None)
    hosts.join("127.0.0.1:1", 2, 0, [1, 3])
    assert [call[1:4] for call in calls] == [(8, 6, [2]), (2, 0, [1, 3])]
    with pytest.raises(ValueError, match="Add coordinator="):
        hosts.join(None, None, None, None)


def test_processes_that_claim_the_same_gpus_are_warned(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args: None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hosts, "gather_from_hosts", lambda x: x[None].repeat(2, 0))
    with pytest.warns(UserWarning, match="local_devices="):
        hosts.join("127.0.0.1:1", 2, 0, None)


def test_each_accelerator_holds_its_own_share_and_the_host_has_limits_too(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 16 << 30})
    monkeypatch.setattr(jax, "local_devices", lambda: [device] * 8)
    monkeypatch.setattr(memory, "_host_limit", lambda: (4 << 30, "this job's limit"))
    memory.require_memory(10 << 30, "This", "", workers=8)
    with pytest.raises(ValueError, match="the device's memory"):
        memory.require_memory(20 << 30, "This", "")
    with pytest.raises(ValueError, match="this job's limit"):
        memory.require_memory(1 << 30, "This", "", host=5 << 30)


@pytest.mark.parametrize("own_folder", [False, True])
def test_the_caches_bound_works_after_a_kill(tmp_path, monkeypatch, own_folder):
    folder = str(tmp_path)
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": folder} if own_folder else {})
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: folder)
    for name in ("jit_f-0-cache", "jit_g-0-cache", "jit_g-0-atime"):
        (tmp_path / name).write_bytes(bytes(8))
    cache.set_up()
    kept = {"jit_g-0-cache", "jit_g-0-atime"}
    assert set(os.listdir(tmp_path)) == (kept | {"jit_f-0-cache"} if own_folder else kept)
    assert os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE") == (None if own_folder else str(2**28))


@pytest.mark.slow
def test_a_torn_cache_entry_is_written_again(tmp_path):
    line = "-m jaxcp simulate --code 4,3 --decoder ibdd --iterations 1 --ebn0 3 --frames 1"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def run():
        command = [sys.executable, *line.split()]
        return subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)

    run()
    torn = max(tmp_path.glob("*-cache"), key=lambda file: file.stat().st_size)
    torn.write_bytes(torn.read_bytes()[:100])
    assert b"Warning" not in run().stderr
    assert torn.stat().st_size > 1000


def test_a_bin_counts_beyond_24_bits():
    assert jax.jit(lambda: count_bins(jnp.zeros(2**24 + 3, jnp.int32), 2))()[0] == 2**24 + 3


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="reads /proc")
@pytest.mark.parametrize("count", [slow(24)])
def test_memory_mappings_stay_flat_over_many_decoders(count, monkeypatch):
    small = functools.lru_cache(maxsize=4)(devices._specialised.__wrapped__)
    monkeypatch.setattr(devices, "_specialised", small)
    code, mappings = jaxcp.ProductCode(jaxcp.spc(4)), []
    for number in range(count):
        decoder = jaxcp.make_decoder("ibdd-sr", code, half_iterations=2 + number)
        jaxcp.simulate(0, decoder, decoder.init(), 3, frames=8)
        gc.collect()
        mappings.append(Path("/proc/self/maps").read_text().count("\n"))
    assert mappings[-1] - mappings[count // 2] < 200  # each decoder's program has over 100


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="reads /proc")
def test_memory_mappings_stay_flat_over_many_shapes(monkeypatch):
    small = functools.lru_cache(maxsize=4)(devices._specialised.__wrapped__)
    monkeypatch.setattr(devices, "_specialised", small)
    doubled, mappings = devices.compiled()(lambda values: 2 * values), []
    for size in range(2, 42):
        doubled(np.ones(size, np.float32))
        if size in (11, 41):
            gc.collect()
            mappings.append(Path("/proc/self/maps").read_text().count("\n"))
    assert mappings[1] - mappings[0] < 30  # each shape's program has several


@pytest.mark.parametrize("cores", [1, 2, 16])
def test_shares_cover_everything_and_end_small(monkeypatch, cores):
    monkeypatch.setattr("jaxcp.backend.devices.workers", lambda: [None] * cores)
    items = range(8, 8000, 8)
    pieces = shrinking_shares(items, most=256)
    assert [item for piece in pieces for item in piece] == list(items)
    assert max(map(len, pieces)) <= 256
    assert len(pieces) == 4 if cores == 1 else all(len(x) == 1 for x in pieces[-cores:])


def test_streams_follow_the_memory_of_an_accelerator(monkeypatch):
    decoder, found = jaxcp.make_decoder("recall2", jaxcp.ofec()), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "_host_limit", lambda: (1 << 30, "the free memory"))
    for limit in (15 << 30, 60 << 30):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda x=limit: {"bytes_limit": x})
        monkeypatch.setattr(jax, "local_devices", lambda device=device: [device])
        monte_carlo._require_room(decoder)
        found.append(frames_per_block(decoder))
    assert found[1] >= 4 * found[0] > 4 * 12


def test_a_device_that_runs_out_of_memory_gives_a_message(cli, monkeypatch):
    def exhausted(*args):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    monkeypatch.setattr(monte_carlo, "of_blocks", exhausted)
    outcome = cli("simulate --code 16,11 --decoder ibdd --ebn0 3")
    assert outcome.status == 2 and "device is out of memory" in outcome.err


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("chase-int", {}, {"step": 1.5}),
        slow("list-int", {}, {"step": 1.5}),
        slow("pyndiah:2+ibdd:1", {}, {"alpha": 0.9}),
    ],
)
def test_another_step_or_coefficient_compiles_nothing_anew(name, first, second, caplog):
    def errors(options):
        code = jaxcp.ProductCode(jaxcp.ebch(8, 4))
        decoder = jaxcp.make_decoder(name, code, p=1, half_iterations=2, **options)
        return jaxcp.simulate(0, decoder, decoder.init(), 1.0, frames=200).bit_errors

    with jax.log_compiles():
        before = errors(first)
        caplog.clear()
        assert errors(second) != before
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
