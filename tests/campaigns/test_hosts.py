"""Jobs of two processes, over loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest

import jaxcp
from jaxcp.stores.results import read_batches
from tests.campaigns.test_campaign import finish, wait_for_a_row

pytestmark = pytest.mark.slow

ENDLESS = "--code 8,4 --decoder ibdd --iterations 1 --ebn0 3,4 --frames 1e12 --frame-errors 0"


@pytest.fixture
def job(tmp_path):
    """Starts both processes of `jaxcp simulate`, and leaves none behind."""
    processes = []

    def start(options):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            place = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = os.environ | {"NO_PROXY": "127.0.0.1"}
        for number in range(2):
            line = f"-m jaxcp simulate {options} --out r.csv {place} --process-id {number}"
            command = [sys.executable, *line.split()]
            processes.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **streams))
        return processes

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("signalled", [(0, 1), (1,)])
def test_sigterm_ends_all_cleanly(job, tmp_path, signalled):
    processes = job(ENDLESS)
    wait_for_a_row(processes[0], tmp_path / "r.csv")
    for number in signalled:
        processes[number].send_signal(signal.SIGTERM)
    for process in processes:
        assert "again to resume" in process.communicate(timeout=60)[1]
        assert process.returncode == 143
    assert [result.point.ebn0_db for result in jaxcp.read_results(tmp_path / "r.csv")] == [3]


def test_a_refusal_on_the_first_host_ends_all(job, tmp_path):
    (tmp_path / "r.csv").write_text("name,age\n")
    processes = job(ENDLESS)
    first, _ = (process.communicate(timeout=60)[1] for process in processes)
    assert "not a jaxcp results file" in first and "Traceback" not in first
    assert processes[0].returncode == 2 and processes[1].returncode != 0


def test_hosts_share_out_the_recordings_of_a_link(job, cli, tmp_path):
    line = "--link comtech-tpc78 --decoder ibdd --iterations 0 --ebn0 5 --json"
    line += " --frames 200 --frame-errors 0"
    for process in job(line):
        finish(process)
    (row,) = read_batches(tmp_path / "r.csv")  # two recordings in one batch
    assert row.counts.bit_errors == cli(f"simulate {line}").records[0]["bit_errors"]
