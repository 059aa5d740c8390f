"""Whether a piecewise-linear term or a small network adds to the rule of `recall2`, when tuned."""

from functools import partial
from typing import Any

import jax

import jaxcp
from experiments.common import Run, square, with_interval

EBN0_DB, HALF_ITERATIONS, SECONDS = 3.52, 8, 100
TERMS = {
    "none": None,
    "piecewise linear": jaxcp.piecewise_linear(),
    "network of 4 units": jaxcp.neural(4, ("confidence", "gap", "best_metric")),
}


def with_term(rule: Any, term: Any) -> Any:
    """The sum of two post-processings."""

    def init(index: int) -> dict[str, Any]:
        return {"rule": rule.init(index), "term": term.init(index) | {"gamma": 0.0, "delta": 0.0}}

    def apply(params: dict[str, Any], soft: Any) -> Any:
        return rule.apply(params["rule"], soft) + term.apply(params["term"], soft)

    return jaxcp.PostProcessing(init, apply, fixed=True, per_word=True)


def measure(run: Run, term: Any) -> dict[str, Any]:
    code = square("32,26" if run.quick else "256,239")
    decoder: Any = jaxcp.make_decoder("recall2", code, half_iterations=HALF_ITERATIONS)
    if term:
        post = with_term(decoder.post, term)
        decoder = jaxcp.iterative(code, decoder.component, post, HALF_ITERATIONS)
    start = decoder.init()
    found = jaxcp.tune(0, decoder, EBN0_DB, start=start, time_limit=1 if run.quick else SECONDS)
    return {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(start)),
        "before": with_interval(found.before),
        "after": with_interval(found.after) if found.improved else "no better",
    }


def main(run: Run) -> None:
    rows = []
    for name, term in run.some(TERMS.items()):
        if found := run.remember("richer_rules", name, partial(measure, run, term)):
            rows.append([found["parameters"], name, found["before"], found["after"]])
    run.table("richer_rules", ["Parameters", "Added term", "BER before", "BER after"], rows)
