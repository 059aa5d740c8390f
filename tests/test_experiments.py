import pytest

import jaxcp
from experiments.__main__ import OTHERS, main
from experiments.published import CURVES


@pytest.mark.slow
def test_the_papers_experiments_in_quick_mode(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    assert {"figure_1.png", "coefficients.png"} <= {f.name for f in tmp_path.iterdir()}
    for point, counts, _ in jaxcp.read_results(tmp_path / "paper_curves.csv"):
        assert counts.ber == pytest.approx(
            CURVES["64,51", point.decoder, 5][point.ebn0_db], rel=0.9
        )


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_the_others_in_quick_mode(tmp_path, name):
    main(["--quick", "--out", str(tmp_path), name])
    assert list(tmp_path.glob("*.csv")) or list(tmp_path.glob("*.json"))
