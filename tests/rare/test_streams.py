"""The waterfall of a coupled code, against counting."""

import pytest

import jaxcp
from tests.small import slow

STAIRCASE = jaxcp.staircase(jaxcp.ebch(32, 21))


@pytest.mark.parametrize(
    ("name", "channel", "ebn0_db"), [("ibdd", "bsc", 6.5), slow("pyndiah", "bpsk", 6.0)]
)
def test_an_estimate_agrees_with_counting(name, channel, ebn0_db):
    decoder = jaxcp.make_decoder(name, STAIRCASE, p=2, window=3, sweeps=2)
    run = (0, decoder, decoder.init(), ebn0_db)
    counts = jaxcp.simulate(*run, channel=channel, sparse=channel == "bsc", frame_errors=150)
    found = jaxcp.estimate_floor(*run, channel=channel, decodes=6000, precision=0.15)
    assert counts.fer < 0.1
    assert found.fer == pytest.approx(counts.fer, rel=0.35)
    assert found.ber == pytest.approx(counts.ber, rel=0.4)


@pytest.mark.slow
def test_it_never_calls_a_waterfall_alone_reliable_and_resumes(cli):
    line = "floor --code staircase:32,21 --decoder ibdd --window 3 --sweeps 2 --channel bsc"
    line += " --ebn0 6.5 --out floor.csv --json --precision 0.01 --decodes"
    (first,), (second,) = (cli(f"{line} {decodes}").records for decodes in (500, 1500))
    assert 0 < first["decodes"] < second["decodes"]
    assert not second["reliable"]
    assert "only the waterfall" in second["doubts"][-1]
