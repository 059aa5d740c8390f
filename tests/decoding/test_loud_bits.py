import numpy as np
import pytest

import jaxcp
from jaxcp.codes.zippers import coupled_code
from jaxcp.decoding.preparation import Preparation
from jaxcp.llrs import CERTAIN
from tests import reference
from tests.small import CODE, slow

SIZES = np.array([17, 30, 50, 95, 130, 1e3, 1e6], np.float32)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("recall2", "16,11"),
        *(slow(name, "64,57") for name in ("recall2", "list-gmi", "mcpd-gmi", "pyndiah")),
        *(
            slow(name, "16,11")
            for name in ("learned", "ecpd-gmi", "bp", "max-log", "aff3ct", "ibdd-sr")
        ),
        slow("list-gmi", "256,239"),
        slow("recall2", "16,15"),
        slow("recall2", "32,21:30,19"),
        slow("list-gmi", "staircase:32,26"),
        slow("recall2", "ofec"),
        slow("ibdd", "16,11"),
    ],
)
def test_one_wrong_bit_of_any_size_is_corrected(name, code):
    code = coupled_code(code, jaxcp.component_code) or jaxcp.ProductCode(jaxcp.component_code(code))
    decoder = jaxcp.make_decoder(name, code, p=3, iterations=3)
    shape = (len(SIZES), *getattr(code, "shape", (30 * code.length,)))
    random = np.random.default_rng(0)
    clean = [np.full(shape, x) for x in (4, 50)]
    clean += [np.abs(random.normal(x, (2 * x) ** 0.5, shape)) for x in (8, 20)]
    llr = np.array(clean, np.float32)
    llr.reshape(*llr.shape[:2], -1)[..., llr[0, 0].size // 2 + 3] = -SIZES
    assert not decoder.decode(decoder.init(), llr).bits.any()


@pytest.mark.slow
def test_a_loud_wrong_bit_among_ordinary_errors_is_overruled():
    code = jaxcp.ProductCode(jaxcp.ebch(64, 57))
    decoder, (sent, llr) = jaxcp.make_decoder("recall2", code), reference.noisy(code, (40,), 11.5)
    llr[:, 3, 5] = -32 * (1 - 2.0 * sent[:, 3, 5])
    np.testing.assert_array_equal(decoder.decode(decoder.init(), llr).bits, sent)


def condition_frame(llr, known_bits="auto"):
    return Preparation(known_bits=known_bits).of_any(llr[None])[0]


def test_only_a_constant_that_several_bits_share_marks_known_bits():
    _, llr = reference.noisy(CODE, (), mean=5)
    np.testing.assert_array_equal(condition_frame(llr), llr)
    spiky, marked = llr.copy(), llr.copy()
    spiky[0, :3], marked[0, :6] = [-130, 500, -999], 999
    assert np.abs(condition_frame(spiky)).max() < 50
    assert (np.abs(condition_frame(marked)) == CERTAIN).sum() == 6
    assert np.abs(condition_frame(marked, "marked")).max() < CERTAIN


@pytest.mark.slow
def test_a_wrong_frame_that_clipped_samples_lead_to_is_not_valid():
    sent, llr = reference.noisy(CODE, (256,), mean=5)
    random, spiky = np.random.default_rng(0), np.round(llr).reshape(256, -1)
    for frame in spiky:
        frame[random.choice(256, 4, replace=False)] = random.choice([-128, 127], 4)
    decoder = jaxcp.make_decoder("recall2", CODE, p=3, iterations=3)
    result = decoder.decode(decoder.init(), spiky.reshape(llr.shape))
    wrong = (result.bits != sent).any((1, 2))
    is_codeword = (CODE.encode(CODE.message(result.bits)) == result.bits).all((1, 2))
    assert (wrong & is_codeword).sum() > 5 and result.valid.sum() > 5
    assert not (wrong & result.valid).any()
