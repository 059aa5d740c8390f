"""An evolution strategy, for coefficients whose gradient misleads.

Gradients hold the Chase list fixed, and miss what a change does to it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

PAIRS, BEST = 8, 6


def evolve(
    cost: Callable[[np.ndarray, int], float], start: Any, steps: Any, generations: int
) -> Any:
    """Minimise `cost(values, generation)`, with mirrored samples that see the same frames."""
    random, mean = np.random.default_rng(0), np.array(start, float)
    weights = np.log(BEST + 0.5) - np.log(np.arange(1, BEST + 1))
    for generation in range(generations):
        moves = random.normal(size=(PAIRS, *mean.shape)) * steps
        moves = np.r_[moves, -moves]
        best = np.argsort([cost(mean + move, generation) for move in moves])[:BEST]
        pace = 0.8 - 0.6 * generation / generations
        mean = mean + pace * np.tensordot(weights / weights.sum(), moves[best], 1)
    return mean
