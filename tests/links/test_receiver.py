from pathlib import Path

import numpy as np
import pytest

import jaxcp
from tests.small import slow


def transmitted(link, frames, esn0_db, seed=0):
    random = np.random.default_rng(seed)
    payloads = random.integers(0, 2, (frames, link.payload_bits), np.uint8)
    sent = link.encode(payloads).reshape(-1, link.polarisations)
    deviation = (np.mean(np.abs(link.points) ** 2) / 10 ** (esn0_db / 10) / 2) ** 0.5
    return payloads, sent + random.normal(0, deviation, (*sent.shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("name", "esn0_db"), [slow("openroadm-qpsk", 6.25), slow("openroadm-16qam", 12.71)]
)
def test_open_roadm_at_its_threshold_with_slips_and_a_gap(cli, name, esn0_db):
    link = jaxcp.make_link(name)
    payloads, symbols = transmitted(link, 7, esn0_db)
    period = link.frame_symbols
    symbols[period + 50_001 :, 0] *= 1j
    symbols[2 * period + 999 :, 1] *= -1
    symbols = np.delete(symbols, slice(3 * period + 120_000, 4 * period + 30_000), axis=0)[40_000:]
    symbols = np.c_[symbols[:, 1].conj() * 0.02 * np.exp(2j), symbols[:, 0] * 0.03j]
    symbols[:-40_000].astype("c8").tofile("a.cf32")
    (record,) = cli(f"decode a.cf32 --link {name} --out b.npy --plot c.png --json").records
    np.testing.assert_array_equal(np.load("b.npy")[[0, 1, 3]], payloads[[1, 2, 5]])
    assert (record["invalid_frames"], record["gaps"]) == ([2], 1)  # the gap lies in that frame
    assert [record["each"][number]["slips"] for number in (0, 1, 3)] == [1, 1, 0]
    assert record["pre_fec_ber"] == pytest.approx(0.02, rel=0.03)


@pytest.mark.slow
def test_a_wrong_payload_fails_its_crc():
    link = jaxcp.make_link("openroadm-qpsk")
    _, symbols = transmitted(link, 2, 12)
    symbols[link.frame_symbols + link.places] *= -1  # all ones is a codeword
    decoder = jaxcp.make_decoder("ibdd", link.code, iterations=2)
    first, second = jaxcp.receive(link, symbols, decoder, {})
    assert all(first.crc[:10]) and not second.good and not any(second.crc)


@pytest.mark.slow
def test_comtech_at_its_threshold_calls_no_wrong_frame_good(cli):
    link = jaxcp.make_link("comtech-tpc78")
    payloads, symbols = transmitted(link, 14, 4.0 + 10 * np.log10(2 * link.rate))
    symbols[4 * 8160 + 3000 :] *= 1j
    symbols[7 * 8160 + 16 + 64 * 124 - 48 :] *= -1  # a half turn that inverts four whole rows
    np.save("a.npy", 250 * np.delete(symbols[:, 0], slice(82_000, 82_700))[5000:].conj())
    (record,) = cli("decode a.npy --link comtech-tpc78 --out b.npy --json").records
    good = np.delete(np.load("b.npy"), record["invalid_frames"], axis=0)
    np.testing.assert_array_equal(good, payloads[[1, 2, 3, 5, 6, 8, 9, 11, 12, 13]])


@pytest.mark.parametrize("name", ["comtech-tpc78", slow("openroadm-qpsk")])
def test_noise_gets_a_message(cli, name):
    np.random.default_rng(0).normal(size=1_600_000).astype("f4").tofile("a.cf32")
    outcome = cli(f"decode a.cf32 --link {name} --out b.npy")
    assert outcome.status == 2 and "only noise" in outcome.err and not Path("b.npy").exists()


@pytest.mark.slow
def test_a_simulated_link_resumes_and_has_its_channels_errors(cli):
    line = "simulate --link comtech-tpc78 --decoder ibdd --iterations 0 --ebn0 5 --json"
    cli(f"{line} --frames 20 --out r.csv")
    (resumed,), (whole,) = (
        cli(f"{line} --frames 50 --out r.csv").records,
        cli(f"{line} --frames 50").records,
    )
    assert resumed["bit_errors"] == whole["bit_errors"] and whole["bits"] == 50 * 14_280
    assert whole["ber"] == pytest.approx(whole["pre_fec_ber"], rel=0.05)


@pytest.mark.parametrize(
    "line", ["decode a.npy --out b.npy", "simulate --ebn0 5 --frames 1"], ids=["decode", "simulate"]
)
def test_no_early_stop_reaches_a_links_decoder(cli, monkeypatch, line):
    def tell(*_, early_stop, **__):
        raise ValueError(f"early_stop={early_stop}")

    monkeypatch.setattr("jaxcp.receiver.link_frames.decode_pieces", tell)
    np.save("a.npy", transmitted(jaxcp.make_link("comtech-tpc78"), 2, 20)[1])
    outcome = cli(f"{line} --link comtech-tpc78 --decoder ibdd --no-early-stop")
    assert "early_stop=False" in outcome.err


@pytest.mark.parametrize(
    ("name", "esn0_db", "frequency"),
    [("comtech-tpc78", 9, 1e-3), ("comtech-tpc78", 9, -3e-5), slow("openroadm-16qam", 16, -1e-3)],
)
def test_a_carrier_that_is_off_is_followed(name, esn0_db, frequency):
    link = jaxcp.make_link(name)
    payloads, symbols = transmitted(link, 3, esn0_db)
    symbols *= np.exp(2j * np.pi * frequency * np.arange(len(symbols)))[:, None]
    decoder = jaxcp.make_decoder("ibdd", link.code, iterations=3)
    calibration = jaxcp.calibrate_recording(jaxcp.open_recording(symbols), decoder, {}, link=link)
    assert calibration.choices["carrier"].value == pytest.approx(frequency, abs=1e-6)
    _, middle, _ = jaxcp.decode_recording(calibration)
    assert middle.valid.all() and (middle.bits == payloads[1:2]).all()
    assert middle.report.esn0_db == pytest.approx(esn0_db, abs=0.15)


def test_a_stuck_frame_between_good_ones_is_not_good():
    link = jaxcp.make_link("comtech-tpc78")
    symbols = transmitted(link, 3, 9)[1]
    symbols[8160 : 2 * 8160] = 1 + 1j
    frames = jaxcp.receive(link, symbols, jaxcp.make_decoder("ibdd", link.code, iterations=3), {})
    assert [frame.good for frame in frames] == [True, False, True]
