import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxcp
from jaxcp.campaigns import campaign as campaign_module
from jaxcp.fitting import population
from jaxcp.stores import results
from jaxcp.stores.records import Row
from jaxcp.stores.results import append_rows, read_batches
from tests.small import DECODER, OPTIONS, PARAMS, tally

FRAMES = 60_000


def measure(path, frames, **options):
    campaign = jaxcp.Campaign(path, **options)
    return campaign.measure(DECODER, 2.5, params=PARAMS, frames=frames, frame_errors=0)


def stored(path):
    (result,) = jaxcp.read_results(path)
    return tally(result.counts)


@pytest.fixture(scope="module")
def unbroken():
    return tally(jaxcp.simulate(0, DECODER, PARAMS, 2.5, frames=FRAMES, frame_errors=0))


@pytest.fixture
def launch(tmp_path):
    """Starts `jaxcp simulate` on the point of `unbroken`, and leaves no process behind."""
    jaxcp.save_schedule(tmp_path / "s.json", DECODER, PARAMS, 2.5)
    line = f"-m jaxcp simulate {OPTIONS} --ebn0 2.5 --schedule s.json --out r.csv --json"
    processes = []

    def start(options, **environment):
        arguments = f"{line} --frames {FRAMES} --frame-errors 0 {options}".split()
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        place = {"cwd": tmp_path, "env": os.environ | environment}
        processes.append(subprocess.Popen([sys.executable, *arguments], **streams, **place))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def wait_for_a_row(process, path):
    size = max(path.stat().st_size if path.exists() else 0, 300)
    while not path.exists() or path.stat().st_size <= size:
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def finish(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


@pytest.mark.parametrize("kills", [1, 20])
@pytest.mark.slow
def test_killed_and_resumed_equals_unbroken(launch, tmp_path, unbroken, kills):
    moments, path = random.Random(0), tmp_path / "r.csv"
    for _ in range(kills):
        process = launch(f"--batch {moments.randint(5, 40)}")
        wait_for_a_row(process, path)
        time.sleep(moments.random() / 5)
        process.kill()
        process.wait()
    process = launch("--batch 50")
    wait_for_a_row(process, path)
    process.send_signal(signal.SIGTERM)
    assert "again to resume" in process.communicate()[1]
    assert process.returncode == 143 and 0 < stored(path)[0] < FRAMES
    finish(launch("", XLA_FLAGS="--xla_force_host_platform_device_count=2"))
    assert stored(path) == unbroken
    assert sum(row.counts.frames for row in read_batches(path)) == FRAMES  # none was drawn twice


@pytest.mark.slow
def test_two_processes_on_one_file(launch, tmp_path, unbroken):
    for process in [launch("--batch 700"), launch("--batch 1100")]:
        finish(process)
    assert stored(tmp_path / "r.csv") == unbroken


@pytest.mark.slow
def test_two_distributed_processes_over_loopback(launch, tmp_path, unbroken):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    processes = [launch(f"{job} --process-id {i}", NO_PROXY="127.0.0.1") for i in range(2)]
    assert [finish(process).count("ber_low") for process in processes] == [1, 0]
    assert stored(tmp_path / "r.csv") == unbroken


def test_a_fitted_schedule_is_used_again(tmp_path, monkeypatch):
    def run(frames):
        campaign = jaxcp.Campaign(tmp_path / "r.csv", fit_frames=1024)
        return campaign.measure(DECODER, 2.5, frames=frames, frame_errors=0)

    first = run(100)
    monkeypatch.setattr(campaign_module, "fitted_schedule", None)
    assert run(300).point == first.point
    assert [(row.first_frame, row.end) for row in read_batches(tmp_path / "r.csv")] == [
        (0, 100),
        (100, 300),
    ]


def test_resuming_beyond_32_bits(tmp_path):
    path, frames = tmp_path / "r.csv", 2**32 + 1
    past = jaxcp.Counts(frames, frames * 121, 2**33, 2**30, 2**40)
    append_rows(path, [Row(measure(None, 1).point, 0, 0, past, (), "0.1.0", "0.10.2")])
    fresh = jaxcp.simulate(0, DECODER, PARAMS, 2.5, frames=frames + 99, frame_errors=0, start=past)
    assert tally(measure(path, frames + 99).counts) == stored(path) == tally(fresh)
    assert fresh.bits == (frames + 99) * 121 and fresh.bit_errors > 2**33


def test_merging_counts_each_frame_once(tmp_path):
    a, b, other, out = (tmp_path / name for name in ("a.csv", "b.csv", "c.csv", "all.csv"))
    measure(a, 500, batch=100)
    longer, apart = measure(b, 800, batch=230), measure(other, 300, seed=1)
    for _ in range(2):
        jaxcp.merge_results([a, a, b, other], out)
        assert stored(out) == tally(longer.counts + apart.counts)


def test_a_sweep_ends_below_its_least_ber():
    swept = jaxcp.Campaign().sweep(DECODER, [1, 3, 5, 7], params=PARAMS, frames=2000, min_ber=1e-2)
    assert [result.point.ebn0_db for result in swept] == [1, 3]


def test_the_crossing_of_an_uncoded_curve_is_the_closed_form():
    decoder = jaxcp.make_decoder("ibdd", DECODER.code, half_iterations=0)
    found = jaxcp.Campaign().find_ebn0(decoder, 1e-3, frame_errors=400)
    assert found.low_db < jaxcp.ebn0_from_pre_fec_ber(1e-3, decoder.code.rate) + 0.03
    assert found.ebn0_db == pytest.approx(6.79 + 3.25, abs=0.12)
    assert found.low_db < found.ebn0_db < found.high_db < found.low_db + 0.3


def test_shipped_schedules_load_for_the_papers_codes():
    for name in ("256,239", "128,113", "64,51"):
        for p in (3, 4, 5):
            decoder = jaxcp.make_decoder(
                "learned", jaxcp.ProductCode(jaxcp.component_code(name)), p=p
            )
            file = (
                Path(jaxcp.__file__).parent
                / "data"
                / f"learned_{name.replace(',', '-')}_p{p}_h20.json"
            )
            shipped = jaxcp.load_schedule(file, decoder)
            assert (jaxcp.default_schedule(decoder, 0)["gamma"] == shipped["gamma"]).all()


@pytest.mark.slow
def test_learned_beats_the_papers_decoder_out_of_the_box():
    decoder = jaxcp.make_decoder("learned", jaxcp.ProductCode(jaxcp.ebch(64, 51)), p=3)
    counts = jaxcp.Campaign().measure(decoder, 2.2, frames=3000).counts
    assert counts.ber < 4.5e-4  # the paper's figure for Pyndiah's decoder at p = 5


def test_a_row_is_parsed_once_however_many_points_the_file_holds(tmp_path, monkeypatch):
    path, parsed, parse = tmp_path / "r.csv", [], results._parse
    measure(path, 600, batch=10)
    monkeypatch.setattr(results, "_parse", lambda cells: parsed.append(cells.line) or parse(cells))
    campaign = jaxcp.Campaign(path)
    assert len(list(campaign.sweep(DECODER, [2.5, 3, 3.5], params=PARAMS, frames=20))) == 3
    assert parsed == list(range(2, 63))
    # What another process adds is seen, and so is a file that has been replaced.
    measure(path, 700)
    assert campaign.measure(DECODER, 2.5, params=PARAMS, frames=20).counts.frames == 700
    path.unlink()
    assert campaign.measure(DECODER, 2.5, params=PARAMS, frames=20).counts.frames == 20


def test_a_stop_cuts_in_on_a_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(population, "_BITS_A_PIECE", 1)
    answers = iter([False, False, True])
    campaign = jaxcp.Campaign(tmp_path / "r.csv", fit_frames=1024, should_stop=answers.__next__)
    assert not list(campaign.sweep(DECODER, [2.5])) and not list(answers)
    assert not list(tmp_path.glob("*.schedules/*"))


@pytest.mark.slow
def test_a_killed_run_of_a_coupled_code_equals_an_unbroken_one(tmp_path):
    line = "-m jaxcp simulate --code staircase:16,11 --decoder ibdd --window 3 --sweeps 2 --ebn0 6"
    command = [sys.executable, *f"{line} --frames 20000 --frame-errors 0 --out r.csv".split()]
    with subprocess.Popen([*command, "--batch", "45"], cwd=tmp_path) as process:
        wait_for_a_row(process, tmp_path / "r.csv")
        process.kill()
    assert 0 < stored(tmp_path / "r.csv")[0] < 20_000
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    decoder = jaxcp.make_decoder("ibdd", jaxcp.staircase(DECODER.code.row), window=3, sweeps=2)
    unbroken = jaxcp.simulate(0, decoder, {}, 6, frames=20_000, frame_errors=0)
    assert stored(tmp_path / "r.csv") == tally(unbroken)
