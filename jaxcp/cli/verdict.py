"""The errors before and after `tune` or `train`."""

from typing import Any

import jaxcp


def _figures(counts: "jaxcp.Counts") -> dict[str, Any]:
    record = {
        name: getattr(counts, name)
        for name in ("frames", "bit_errors", "frame_errors", "ber", "fer")
    }
    return record | dict(zip(("ber_low", "ber_high"), counts.ber_interval(), strict=True))


def verdict_record(ebn0_db: float, before: "jaxcp.Counts", after: "jaxcp.Counts") -> dict[str, Any]:
    """For JSON."""
    record = {"ebn0_db": ebn0_db, "improved": after.bit_errors < before.bit_errors}
    return record | {"before": _figures(before), "after": _figures(after)}


def print_verdict(ebn0_db: float, before: "jaxcp.Counts", after: "jaxcp.Counts") -> None:
    """For a reader."""
    print(f"At {ebn0_db:g} dB, on {before.frames} frames that it did not learn from:")
    for name, counts in (("before", before), ("after", after)):
        low, high = counts.ber_interval()
        print(
            f"{name:<7} BER {counts.ber:.2e} (95 % interval {low:.2e} to {high:.2e}), "
            f"{counts.frame_errors} bad frames"
        )
