"""The coefficients that come with the package, as rules in the traits of a setting."""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes

RULE_FILE = Path(__file__).parent.parent / "data" / "rules" / "recall2.json"
SCALES_FILE = RULE_FILE.with_name("scales.json")
# The first and the last steps of a schedule differ from the rest, over about so many passes.
_FIRST_STEPS, _LAST_STEPS = 1.2, 1.5


def rule_terms(code: AnyCode, half_iterations: int, p: int) -> np.ndarray:
    """`[half iterations, terms]`: each a trait of the setting times a shape along the schedule.

    Each trait is 0 for (128,113)² at p = 5, and stops growing beyond the settings that were tuned.
    """
    words, coupled = word_codes(code), isinstance(code, CoupledCode)
    passes = half_iterations // 2 if coupled else half_iterations
    traits = [
        1.0,
        np.clip(np.mean([math.log2(each.length) for each in words]) - 7, -2.5, 1.5) / 2,
        np.clip(np.mean([each.radius for each in words]) - 2, -1, 1),
        np.clip(p - 5, -2, 1) / 2,
        np.clip(math.log2(max(half_iterations, 1) / 10), -1.5, 1),
        float(coupled),
    ]
    time = np.arange(half_iterations) // (2 if coupled else 1)
    shapes = [
        np.ones(half_iterations),
        2 * time / max(passes - 1, 1) - 1,
        np.exp(-time / _FIRST_STEPS),
        np.exp((time + 1 - passes) / _LAST_STEPS),
    ]
    terms = [trait * shape for trait in traits for shape in shapes]
    copies = coupled * (1 - 2 * (np.arange(half_iterations) % 2))
    return np.stack([*terms, copies, copies * shapes[2]], axis=1)


def scale_terms(code: AnyCode, half_iterations: int, p: int, sweeps: int | None) -> np.ndarray:
    """`rule_terms` in the order of a window's steps, and one for the row that makes the output."""
    terms = rule_terms(code, half_iterations, p)
    output = half_iterations - 1 - isinstance(code, CoupledCode)
    terms = np.c_[terms, np.arange(half_iterations) == output]
    if not sweeps:
        return terms
    # A word meets every sweep at one place of the window before it moves to the next.
    by_age = terms.reshape(-1, sweeps, 2, terms.shape[1])
    return by_age.swapaxes(0, 1).reshape(terms.shape)


@cache
def _weights(file: Path) -> dict[str, Any]:
    return dict(json.loads(file.read_text(encoding="utf-8")))


def ruled_coefficients(code: AnyCode, half_iterations: int, p: int) -> dict[str, np.ndarray]:
    """Those of `recall2`: a least-squares fit of `rule_terms` to schedules from `jaxcp.tune`."""
    terms = rule_terms(code, max(half_iterations, 2), p)
    return {name: (terms @ weights).round(3) for name, weights in _weights(RULE_FILE).items()}


def integer_coefficients(code: AnyCode, half_iterations: int, p: int) -> dict[str, np.ndarray]:
    """Those of `list-int`: the two main ones of `recall2`, moved as `jaxcp.tune` moves them."""
    ruled = ruled_coefficients(code, half_iterations, p)
    _, ramp, _, last_steps = rule_terms(code, max(half_iterations, 2), p).T[:4]
    gamma = ruled["gamma"] + 0.04 - 0.06 * ramp
    return {"gamma": gamma, "delta": ruled["delta"].mean() - 0.16 + 0.28 * last_steps}


def _least_gamma(family: str, code: AnyCode, time: np.ndarray) -> np.ndarray | float:
    """A message sums d - 1 others. If gamma lets that shrink, solved frames come undone.

    `time` runs from -1 to 1 along the schedule.
    """
    others = max(min(words.distance for words in word_codes(code)) - 1, 1)
    if family == "list-constant":  # with few checks, its q damps the output from the start
        return 3.2 / others
    return min(1.3 / others, 0.9) * np.minimum(1 + time, 1)


def ruled_scales(
    family: str, code: AnyCode, half_iterations: int, p: int, sweeps: int | None
) -> dict[str, np.ndarray]:
    """What a fit by GMI would give: a least-squares fit of `scale_terms` to their logarithms."""
    terms = scale_terms(code, max(half_iterations, 2), p, sweeps)
    rule = _weights(SCALES_FILE)[family]
    scales = {name: np.exp(terms @ weights) for name, weights in rule.items()}
    if "gamma" in scales:
        scales["gamma"] = np.maximum(scales["gamma"], _least_gamma(family, code, terms[:, 1]))
    return {name: values.round(3) for name, values in scales.items()}
