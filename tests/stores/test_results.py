import errno
import os
from pathlib import Path

import pandas as pd
import pytest

import jaxcp
from jaxcp.stores import results
from jaxcp.stores.records import Row
from jaxcp.stores.results import append_rows, read_batches
from tests.small import DECODER, tally

RELEASED = Path(__file__).parent.parent / "data"
POINT = jaxcp.Point(
    "p1", "(8,4)x(8,4)", "=cmd|' /C calc'", 2, 4, "", True, "fixed", "bpsk", 0.25, -1.5
)


def row(first):
    return Row(
        POINT, 0, first, jaxcp.Counts(10, 160, 5, 2, 13, 0.5), (first, first + 3), "0.1.0", "0.10.2"
    )


@pytest.fixture
def path(tmp_path):
    append_rows(tmp_path / "r.csv", [row(0), row(10)])
    return tmp_path / "r.csv"


def test_pandas_opens_it_and_labels_stay_text(path):
    table = pd.read_csv(path)
    assert (table.bit_errors.sum(), table.ebn0_db[0]) == (10, -1.5)
    assert table.decoder[0].startswith("'=")
    assert read_batches(path) == [row(0), row(10)]


@pytest.mark.filterwarnings("ignore:.*incomplete row")
def test_a_file_torn_anywhere_loses_no_whole_row(path):
    data = path.read_bytes()
    for cut in range(len(data)):
        path.write_bytes(data[:cut])
        whole = [each.counts for each in read_batches(path)]
        assert len(whole) >= data[:cut].count(b"\n") - 1
        assert whole == [row(0).counts] * len(whole)
        append_rows(path, [row(20)])
        assert read_batches(path)[len(whole) :] == [row(20)]


def test_a_full_disk_keeps_the_earlier_rows(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="earlier rows are intact"):
        append_rows(path, [row(20)])
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize("seen", [0, 40])
def test_a_writer_that_the_lock_does_not_stop_keeps_its_row(path, monkeypatch, seen):
    whole = path.read_bytes()
    cut = whole.rindex(b"jaxcp-results") + seen
    path.write_bytes(whole[:cut])
    continuation = results._continuation

    def while_another_writes(*arguments):
        found = continuation(*arguments)
        with path.open("ab") as file:
            file.write(whole[cut:])
        return found

    monkeypatch.setattr(results, "_continuation", while_another_writes)
    append_rows(path, [row(20)])
    assert read_batches(path) == [row(0), row(10), row(20)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_torn_row_leaves_no_trace_that_a_reader_sees(path, encoding):
    path.write_bytes(path.read_text().encode(encoding)[:-61])
    append_rows(path, [row(20)])
    assert read_batches(path) == [row(0), row(20)]
    assert pd.read_csv(path, encoding=encoding).first_frame.tolist() == [0, 20]


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"encoding": "utf-16", "sep": "\t", "lineterminator": "\r\n"},
        {"sep": ";", "decimal": ","},
        {"index": True},
        {"quoting": 1},
    ],
)
def test_saved_again_by_a_spreadsheet_it_reads_and_grows(path, options):
    table = pd.read_csv(path).rename(columns=str.upper)
    table.iloc[:, ::-1].to_csv(path, **{"index": False} | options)
    append_rows(path, [row(20)])
    assert read_batches(path) == [row(0), row(10), row(20)]


@pytest.mark.filterwarnings("error")
def test_a_comment_is_skipped_and_a_row_that_begins_with_its_failed_frames_is_not(path):
    table = pd.read_csv(path)
    table = table[["failed_frames", *table.columns.drop("failed_frames")]]
    path.write_text(table.to_csv(index=False) + "# moved to the cluster, 3 May\n")
    assert read_batches(path) == [row(0), row(10)]


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        (",160,5,", ",160,five,", "line 2: bit_errors is 'five'"),
        (",160,5,", ",160,1.2E+05,", "rounded"),
        (",160,5,", ",160,1,", "contradict"),
        ("results-1", "results-9", "upgrade"),
        ("jaxcp-results-1", "Total", "line 2: its format is 'Total', not jaxcp-results-1"),
        (",seed,", ",sown,", "lacks the columns seed"),
    ],
)
def test_damage_is_reported_with_its_place(path, old, new, hint):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=hint):
        jaxcp.read_results(path)


def test_another_file_is_not_written_to(path):
    path.write_text("name,age\nA,3\n")
    with pytest.raises(ValueError, match="not a jaxcp results file"):
        jaxcp.Campaign(path)
    assert path.read_text() == "name,age\nA,3\n"


def test_version_1_opens_and_resumes(tmp_path):
    params = jaxcp.load_schedule(RELEASED / "schedule-1.json", DECODER, 2.5)
    assert params["gamma"].tolist() == [0.25, 0.5, 0.5, 0.75]
    (copy := tmp_path / "r.csv").write_bytes((RELEASED / "results-1.csv").read_bytes())
    (before,) = jaxcp.read_results(copy)
    assert before.counts.frames == 200
    resumed = jaxcp.Campaign(copy).measure(DECODER, 2.5, params=params, frames=300)
    assert resumed.point == before.point and len(read_batches(copy)) == 3
    assert tally(resumed.counts) == tally(jaxcp.simulate(0, DECODER, params, 2.5, frames=300))
