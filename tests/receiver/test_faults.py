"""No fault makes a wrong frame valid, and none that can be mended costs many frames."""

import numpy as np
import pytest

import jaxcp
from tests.receiver.faults import cases, decoded, transmitted, with_faults
from tests.small import CODE, DECODER, PARAMS

# At these values of Eb/N0 the codes lose no frame of the clean input. By code: those, and frames.
CODES = {"16,11": (5.5, 30), "32,26": (5.0, 14), "64,57": (5.0, 7), "staircase:32,26": (6.0, 48)}
QUICK = [(), ("large offset",), ("6 bits", "gap"), ("offset", "spikes"), ("gain", "stuck")]
QUICK += [("turn", "mirror"), ("carrier", "late"), ("int8", "sync words"), ("slip",)]


def decoder_of(name):
    if name == "16,11":
        return DECODER
    component = jaxcp.component_code(name.rpartition(":")[2])
    code = jaxcp.staircase(component) if ":" in name else jaxcp.ProductCode(component)
    return jaxcp.make_decoder("recall2", code, p=3, iterations=4)


def check(name, chosen):
    decoder, (ebn0_db, frames) = decoder_of(name), CODES[name]
    for seed, (faults, as_symbols) in enumerate(cases()):
        if not chosen(faults) or (":" in name and "sync words" in faults):
            continue
        random = np.random.default_rng(seed)
        message, samples, variance = transmitted(decoder.code, frames, ebn0_db, random)
        length = decoder.code.length
        values, given = with_faults(samples, variance, length, faults, as_symbols, random)
        outcome = decoded(values, decoder, **given)
        right, wrong = outcome.counts(message)
        assert not wrong, (faults, outcome.said)
        if "carrier" in faults and not len(outcome.valid):
            assert {"gap", "slip", "stuck"} & set(faults) and "carrier" in outcome.said
        elif "sync words" in faults and {"gap", "slip"} & set(faults):
            assert right >= frames // 2  # with no one spacing, each frame must show its own start
        # With a large offset, the few negative values of two's complement look loud and positive.
        elif "large offset" not in faults or not {"two's complement", "6 bits"} & set(faults):
            assert right >= frames - 4 - 8 * (":" in name), (faults, outcome.said)


@pytest.mark.parametrize("faults", QUICK, ids=" and ".join)
def test_some_faults(faults):
    check("16,11", faults.__eq__)


@pytest.mark.slow
@pytest.mark.parametrize("name", CODES)
def test_every_fault_alone_and_in_pairs(name):
    check(name, lambda faults: True)


@pytest.mark.parametrize("kind", ["LLRs", "noiseless", "hard bits", "int8", "symbols"])
def test_a_transmission_of_zeros_decodes(kind):
    _, samples, variance = transmitted(CODE, 30, 6.0, np.random.default_rng(0), zeros=True)
    values = {
        "LLRs": 2 * samples / variance,
        "noiseless": np.ones_like(samples),
        "hard bits": samples < 0,
        "int8": np.round(20 * samples).astype("i1"),
        "symbols": samples[::2] + 1j * samples[1::2],
    }[kind]
    outcome = decoded(values, DECODER, **({"modulation": "qpsk"} if kind == "symbols" else {}))
    assert outcome.valid.sum() == 30 and not outcome.bits.any()
    assert "no signal" in outcome.said  # which would look the same


def test_frames_with_no_signal_among_good_ones_are_not_valid():
    random = np.random.default_rng(0)
    values = np.round(20 * transmitted(CODE, 30, 6.0, random)[1]).reshape(30, -1)
    values[5:7], values[20] = np.round(3 + random.normal(size=(2, 256))), 20
    assert np.flatnonzero(~decoded(values, DECODER).valid).tolist() == [5, 6, 20]


def test_noise_gives_no_valid_frame():
    assert not decoded(np.random.default_rng(0).normal(size=(30, 256)), DECODER).valid.any()


@pytest.mark.parametrize("deviation", [0, 0.5])
def test_bits_that_have_wrapped_get_no_advice_that_inverts_them(deviation):
    random = np.random.default_rng(0)
    sent = np.asarray(CODE.encode(random.integers(0, 2, (4, 11, 11))), np.uint8)
    outcome = decoded(2.5 * (1 - 2 * sent + random.normal(0, deviation, sent.shape)), DECODER)
    assert not len(outcome.valid)
    assert "two groups on one side of zero" in outcome.said and "1 - 2.0 * bits" in outcome.said


@pytest.mark.parametrize("ebn0_db", [4.0, 12.0])
@pytest.mark.parametrize("name", ["offset binary", "two's complement", "6 bits"])
def test_no_number_format_comes_out_inverted(name, ebn0_db):
    random = np.random.default_rng(0)
    message, samples, variance = transmitted(CODE, 30, ebn0_db, random)
    outcome = decoded(with_faults(samples, variance, 256, [name], False, random)[0], DECODER)
    assert outcome.valid.sum() > 25
    np.testing.assert_array_equal(outcome.bits[outcome.valid], message[outcome.valid])


@pytest.mark.parametrize(("known", "erased"), [(True, False), (False, True)])
def test_loud_values_are_erased_unless_they_are_right(known, erased):
    random = np.random.default_rng(0)
    message, samples, variance = transmitted(CODE, 30, 4.0, random)
    llr = 2 * samples.reshape(30, -1) / variance
    llr[:, :6] = 127 * (1 - 2 * (message[:, :6] if known else random.integers(0, 2, (30, 6))))
    assert ("Erased spikes" in decoded(llr, DECODER).said) == erased


def test_symbols_that_slip_by_quarter_turns_are_refused():
    samples = transmitted(CODE, 30, 7.0, np.random.default_rng(0))[1]
    turns = np.repeat([0, 0, 0, 0, 1, 2], 5 * 128)  # the last frames would be inverted
    outcome = decoded((samples[::2] + 1j * samples[1::2]) * 1j**turns, DECODER, modulation="qpsk")
    assert not len(outcome.valid) and "carrier" in outcome.said


def test_a_gap_far_into_a_recording_is_found():
    message, samples, _ = transmitted(CODE, 1500, 6.0, np.random.default_rng(0))
    with pytest.warns(UserWarning) as caught:
        recording = jaxcp.open_recording(np.delete(samples, 900 * 256 + 99), drop_partial=True)
        calibration = jaxcp.calibrate_recording(recording, DECODER, PARAMS, scale=7.0)
    assert calibration.runs == [range(0, 900 * 256, 256), range(901 * 256 - 1, 1500 * 256 - 1, 256)]
    assert "1 gap" in str(caught[0].message) and "gaps=1" in str(calibration)
    assert calibration.frames == len(message) - 1


def test_stuck_hard_bits_among_good_ones_are_not_valid():
    random = np.random.default_rng(0)
    bits = transmitted(CODE, 30, 5.5, random)[1].reshape(30, -1) < 0
    bits[5], bits[20] = 0, 1
    valid = decoded(bits.astype(np.int8), DECODER).valid
    assert not valid[[5, 20]].any() and valid.sum() > 20


def test_a_file_of_i_and_q_needs_its_modulation(tmp_path):
    np.zeros(1024, np.int16).tofile(tmp_path / "a.cs16")
    with pytest.raises(ValueError, match="modulation="):
        jaxcp.calibrate_recording(jaxcp.open_recording(tmp_path / "a.cs16"), DECODER, PARAMS)
