import jax
import numpy as np
import pytest

import jaxcp
from tests.small import CODE, DECODER, PARAMS


@pytest.mark.parametrize("name", ["learned", "mcpd-gmi:3+ibdd:2", "pyndiah:0"])
def test_every_bit_comes_back(tmp_path, name):
    decoder, rng = jaxcp.make_decoder(name, CODE, p=2), np.random.default_rng(0)
    params = jax.tree.map(lambda x: rng.normal(size=x.shape).astype(np.float32), decoder.init())
    jaxcp.save_schedule(tmp_path / "s.json", decoder, params, 2)
    jax.tree.map(
        np.testing.assert_array_equal, jaxcp.load_schedule(tmp_path / "s.json", decoder), params
    )


def test_a_mismatch_is_reported(tmp_path):
    params = PARAMS | {"gamma": np.full(4, 0.5)}
    jaxcp.save_schedule(path := tmp_path / "s.json", DECODER, params, 2)
    with pytest.raises(ValueError, match="made for p=2, but this decoder has p=3"):
        jaxcp.load_schedule(path, jaxcp.make_decoder("mcpd-gmi", CODE, p=3, half_iterations=4))
    with pytest.warns(UserWarning, match="made at 2 dB, not at 3 dB"):
        jaxcp.load_schedule(path, DECODER, 3)
    text = path.read_text()
    for damaged, hint in [
        (text[:-20], r"line \d+, column"),
        (text.replace('"version": 1', '"version": 7'), "Upgrade"),
        (text.replace("0.5, ", "NaN, ", 1), "not a finite number"),
        (text.replace("0.5, ", "", 1), r"shape \[3\], not \[4\]"),
    ]:
        path.write_text(damaged, encoding="utf-16")
        with pytest.raises(ValueError, match=hint):
            jaxcp.load_schedule(path, DECODER)


def test_an_snr_that_is_no_number_is_refused(tmp_path):
    jaxcp.save_schedule(path := tmp_path / "s.json", DECODER, PARAMS, 3)
    path.write_text(path.read_text().replace('"ebn0_db": 3.0', '"ebn0_db": NaN'))
    with pytest.raises(ValueError, match="ebn0_db must be a number"):
        jaxcp.load_schedule(path, DECODER)
