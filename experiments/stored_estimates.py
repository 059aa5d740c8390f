"""Long runs of `estimate_floor` that are kept in a file, and carry on from it."""

from typing import Any

import jaxcp
from experiments.common import Run
from experiments.floor_truths import Case
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.campaigns.points import point_of
from jaxcp.stores.estimates import Entry, read_estimates

PRECISION = 0.45  # about the least at which an estimate can be reliable


def stored_estimate(run: Run, name: str, case: Case, **options: Any) -> Entry | None:
    """What `name`.csv holds of this case, or else a new run. One that `--only` names goes on."""
    path, campaign = run.folder / f"{name}.csv", jaxcp.Campaign(seed=3, channel=case.channel)
    decoder, channel = case.decoder, jaxcp.make_channel(case.channel)
    point = point_of(decoder, channel, case.ebn0_db, True, decoder.init(), False, estimated=True)
    entries = read_estimates(path) if path.exists() else []
    stored = next((entry for entry in entries if entry.point.id == point.id), None)
    if not run.wants(case.label) or (stored and not run.only):
        return stored
    options |= {"precision": PRECISION, "keep": 0} | ({"decodes": 1} if run.quick else {})
    return estimate_resumably(path, campaign, decoder, case.ebn0_db, None, **options)


def interval_of(found: jaxcp.Estimate) -> str:
    """That of the BER, for a table."""
    return "{:.1e} to {:.1e}".format(*found.ber_interval) if found.ber_interval else "not reliable"


def main_kind_of(found: jaxcp.Estimate) -> str:
    """With its share of the BER, for a table."""
    return f"{found.kinds[0].name}, {found.kinds[0].ber / found.ber:.0%}"
