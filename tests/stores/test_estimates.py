from pathlib import Path

import pandas as pd
import pytest

from jaxcp.stores.estimates import read_estimates, store

STORED = Path(__file__).parents[1] / "data" / "release-0.3" / "floor-3.csv"


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_what_a_user_added_in_a_spreadsheet_stays(tmp_path, options):
    (entry,), path = read_estimates(STORED), tmp_path / "f.csv"
    pd.read_csv(STORED).assign(note="für später").to_csv(path, index=False, **options)
    longer = entry._replace(estimate=entry.estimate._replace(decodes=10**9))
    store(path, other := entry._replace(seed=1))
    store(path, longer)
    assert read_estimates(path) == [longer, other]
    table = pd.read_csv(path, **options | {"encoding": "utf-8"})
    assert table.note.fillna("").tolist() == ["für später", ""]
    assert table.ber.tolist() == pytest.approx([entry.estimate.ber] * 2, abs=0)
