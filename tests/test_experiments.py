import importlib
import json
import re

import pytest

import jaxcp
from experiments.__main__ import MAKE_PACKAGE_DATA, OTHERS, main
from experiments.common import Run
from experiments.published import CURVES


@pytest.mark.slow
def test_the_papers_experiments_in_quick_mode(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    assert {"figure_1.png", "coefficients.png"} <= {f.name for f in tmp_path.iterdir()}
    results = jaxcp.read_results(tmp_path / "paper_curves.csv")
    assert len(results) == 4
    for point, counts, _ in results:
        low, high = counts.ber_interval(0.99)
        assert 0 < low < CURVES["64,51", point.decoder, 5][point.ebn0_db] < high < 0.2


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_the_others_in_quick_mode(tmp_path, name):
    run = Run(tmp_path, quick=True)
    importlib.import_module(f"experiments.{name}").main(run)
    if name in MAKE_PACKAGE_DATA:
        assert all(json.loads(file.read_text()) for file in tmp_path.glob("*.json"))
        assert list(tmp_path.glob("*.json"))
    else:
        rows = [table.splitlines()[2:] for table in run.tables.values()]
        assert rows and all(each and re.search(r"\d", each[0]) for each in rows)
