"""The coefficients that come with the package: a table for `recall`, and a rule for `recall2`."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes

FILE = Path(__file__).parent.parent / "data" / "recall" / "coefficients.json"
RULE_FILE = FILE.with_name("rule.json")
# The first and the last steps of a schedule differ from the rest, over about so many passes.
_FIRST_STEPS, _LAST_STEPS = 1.2, 1.5


@cache
def _presets() -> list[dict]:
    return list(json.loads(FILE.read_text(encoding="utf-8")).values())


def recall_coefficients(code: AnyCode, half_iterations: int) -> dict[str, np.ndarray]:
    """Those of the most similar code, stretched or squeezed to this many half iterations."""
    words, coupled = word_codes(code), isinstance(code, CoupledCode)
    length = np.mean([math.log2(each.length) for each in words])
    radius = np.mean([each.radius for each in words])

    def distance(preset: dict) -> tuple[bool, float]:
        apart = abs(math.log2(preset["length"]) - length) + 1.1 * abs(preset["radius"] - radius)
        # A window's few passes suit only a decoder that has about as few.
        return preset["coupled"] != (coupled and half_iterations <= 8 and apart < 1.5), apart

    def stretched(values: list[float]) -> np.ndarray:
        if not coupled:
            return _resampled(np.array(values), half_iterations)
        halves = np.reshape(values, (-1, 2)).T
        return np.stack([_resampled(half, half_iterations // 2) for half in halves], 1).ravel()

    return {name: stretched(x) for name, x in min(_presets(), key=distance)["params"].items()}


def _resampled(values: np.ndarray, count: int) -> np.ndarray:
    """The first value is for a word that has heard nothing yet, so it stays the first alone."""
    places = np.r_[0, np.linspace(1, len(values) - 1, max(count - 1, 0))]
    return np.interp(places, np.arange(len(values)), values).round(3)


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


@cache
def _rule() -> dict[str, list[float]]:
    return dict(json.loads(RULE_FILE.read_text(encoding="utf-8")))


def ruled_coefficients(code: AnyCode, half_iterations: int, p: int) -> dict[str, np.ndarray]:
    """Those of `recall2`: a least-squares fit of `rule_terms` to schedules from `jaxcp.tune`."""
    terms = rule_terms(code, max(half_iterations, 2), p)
    return {name: (terms @ weights).round(3) for name, weights in _rule().items()}
