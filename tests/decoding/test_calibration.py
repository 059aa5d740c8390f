"""The output of `recall2` is an LLR."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcp
from jaxcp.codes.frames import counted_part
from jaxcp.codes.zippers import coupled_code
from jaxcp.decoding.trials import frame_of
from tests.small import CODE, slow


def margins(decoder, ebn0_db, bits, early_stop=False, channel="bpsk"):
    frame = frame_of(decoder)
    sent, llr = jaxcp.draw_frames(0, decoder, ebn0_db, bits // frame.length, channel=channel)
    output = decoder.decode(decoder.init(), llr, early_stop=early_stop, sent=sent).llr
    return np.asarray(counted_part(frame, output * (1 - 2.0 * sent))[0]).ravel()


def assert_calibrated(found):
    best = minimize_scalar(lambda s: np.logaddexp(0, -s * found).mean(), bounds=(0.05, 5))
    print(f"BER {(found < 0).mean():.1e}, best scale {best.x:.2f}")
    assert (found < 0).sum() > 200 and 0.7 < best.x < 1.4


@pytest.mark.parametrize(
    ("code", "p", "half_iterations", "ebn0_db", "early_stop"),
    [
        ("16,11", 3, 6, 1.5, False),
        slow("16,11", 5, 20, 2, True),
        slow("8,4", 2, 8, 2, False),
        slow("32,21", 5, 20, 1.1, False),
        slow("32,16", 4, 12, 1.3, True),
        slow("63,57", 4, 2, 4, False),
        slow("128,120", 5, 10, 3.45, False),
        slow("256,239", 5, 20, 3.4, True),
        slow("staircase:128,113", 4, 6, 2.8, False),
    ],
)
def test_its_best_scale_in_the_waterfall_is_near_1(code, p, half_iterations, ebn0_db, early_stop):
    code = coupled_code(code, jaxcp.component_code) or jaxcp.ProductCode(jaxcp.component_code(code))
    decoder = jaxcp.make_decoder("recall2", code, p=p, half_iterations=half_iterations)
    found = margins(decoder, ebn0_db, 1 << (18 if code == CODE else 21), early_stop)
    assert_calibrated(found)


@pytest.mark.slow
def test_so_it_is_under_fading():
    code = jaxcp.ProductCode(jaxcp.shorten(jaxcp.ebch(32, 26), 24, 18), jaxcp.spc(12))
    decoder = jaxcp.make_decoder("recall2", code)
    assert_calibrated(margins(decoder, 10, 1 << 19, channel="rayleigh-qam16"))


@pytest.mark.slow
def test_so_it_is_in_a_window_of_short_words():
    code = jaxcp.delayed_diagonal(jaxcp.ebch(32, 26), 16)
    decoder = jaxcp.make_decoder("recall2", code, window=4, sweeps=2, p=3)
    for ebn0_db in (2.4, 3.3):
        assert_calibrated(margins(decoder, ebn0_db, 1 << 21))


@pytest.mark.slow
def test_large_magnitudes_are_wrong_within_a_decade_of_what_they_claim():
    found = margins(jaxcp.make_decoder("recall2", CODE, p=3, half_iterations=6), 1.5, 1 << 22)
    for low, high, factor in ((1, 3, 4), (3, 6, 4), (6, 9, 4), (9, 12, 10)):
        chosen = found[(low < np.abs(found)) & (np.abs(found) < high)]
        claimed = np.mean(1 / (1 + np.exp(np.abs(chosen))))
        assert claimed / factor < (chosen < 0).mean() < factor * claimed, low
