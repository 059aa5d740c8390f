"""The coefficients of `recall`, which were tuned on the frames that fail, for a few codes."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes

FILE = Path(__file__).parent.parent / "data" / "recall" / "coefficients.json"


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


def ruled_coefficients(code: AnyCode, half_iterations: int, p: int) -> dict[str, np.ndarray]:
    return recall_coefficients(code, half_iterations)
