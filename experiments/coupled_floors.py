"""`estimate_floor` on G.709.2, beside its specification."""

from functools import partial

from experiments.common import Run
from experiments.floor_suite import PRECISION, estimated
from experiments.floor_truths import Case, named


def g709() -> Case:
    """ITU-T G.709.2, Table A.1, for a decoder that it does not prescribe."""
    case = named("g709.2", "ibdd", 0.0045, "bsc", window=7, sweeps=4)
    return case._replace(source="specified, at most", ber=1e-15)


STREAMS = 7000  # at the most


def quick() -> Case:
    return named("staircase:16,11", "ibdd", 0.01, "bsc", iterations=1)._replace(ber=1.0)


def main(run: Run) -> None:
    case = quick() if run.quick else g709()
    compute = partial(estimated, case, 0, precision=PRECISION, decodes=1 if run.quick else STREAMS)
    if found := run.remember("coupled_floors", case.label, compute):
        ends = "{:.1e} to {:.1e}".format(*found["interval"]) if found["interval"] else None
        ours = f"{found['ber']:.1e} ({ends or 'not reliable'})"
        kind, share = next(iter(found["kinds"].items()))
        known, main_kind = f"{case.ber:.0e}, {case.source}", f"{kind}, {share:.0%}"
        row = [case.label, known, ours, f"{found['effective']:.0f}", main_kind]
        header = ["Case", "Known BER", "Estimate", "Effective frames", "Main kind"]
        run.table("coupled_floors", header, [row])
