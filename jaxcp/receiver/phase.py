"""Following the carrier's phase through a frame, by its known symbols."""

import numpy as np
import scipy  # which loads `ndimage` only when it is used

_PHASES = 16  # that the Viterbi search tells apart
# In units of one known symbol that fits perfectly: what it costs to move on by one phase, and to
# slip to any other. Noise at 6 dB then causes no slip, and a true one is placed within a symbol.
_DRIFT_COST, _SLIP_COST = 1.5, 5.0
_SMOOTHED = 129  # known symbols, over which the phase is averaged between two slips
# Where the known symbols fit less than this share as well as in the frame's best tenth, the frame
# is lost, as after a gap.
_LEAST_FIT, _BEST_PERCENTILE = 0.6, 90


def _coarse_phases(echoes: np.ndarray) -> np.ndarray:
    """The cheapest path of phase numbers through `received * conj(known)`, of mean size 1."""
    phases = np.arange(_PHASES)
    fit = (echoes[:, None] * np.exp(-2j * np.pi * phases / _PHASES)).real
    apart = np.minimum((phases[:, None] - phases) % _PHASES, (phases - phases[:, None]) % _PHASES)
    cost = np.select([apart == 0, apart == 1], [0, _DRIFT_COST], _SLIP_COST)
    score, came_from = np.zeros(_PHASES), np.empty(fit.shape, int)
    for index, row in enumerate(fit):
        options = score[:, None] - cost
        came_from[index], score = options.argmax(0), options.max(0) + row
    path = np.empty(len(fit), int)
    path[-1] = score.argmax()
    for index in range(len(fit) - 1, 0, -1):
        path[index - 1] = came_from[index, path[index]]
    return path


def _is_lost(turned: np.ndarray, known: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which symbols lie among known ones that do not fit. They would spoil the frame's gain."""
    fit = scipy.ndimage.uniform_filter1d((turned[places] / known[places]).real, _SMOOTHED)
    least = _LEAST_FIT * np.percentile(fit, _BEST_PERCENTILE)
    return np.interp(np.arange(len(turned)), places, fit) < least


def derotated(symbols: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, int]:
    """One polarisation of a frame with its phase undone, and the number of slips in it.

    The symbols around a slip, whose side of it is unknown, become 0, which stands for no value.
    So do those of a stretch in which the frame is lost.
    """
    places = np.flatnonzero((known != 0) & (symbols != 0))
    if not len(places):
        return np.zeros_like(symbols), 0
    echoes = symbols[places] * known[places].conj()
    path = _coarse_phases(echoes / np.abs(echoes).mean())
    moves = (np.diff(path) + _PHASES // 2) % _PHASES - _PHASES // 2
    slips = 1 + np.flatnonzero(np.abs(moves) > 1)
    angles = []
    for part in np.split(echoes, slips):
        smooth = np.convolve(part, np.ones(_SMOOTHED))[_SMOOTHED // 2 :][: len(part)]
        angles.append(np.unwrap(np.angle(smooth)))
    turned = symbols * np.exp(
        -1j * np.interp(np.arange(len(symbols)), places, np.concatenate(angles))
    )
    turned[_is_lost(turned, known, places)] = 0
    for slip in slips.tolist():
        turned[places[max(slip - 2, 0)] + 1 : places[min(slip + 1, len(places) - 1)]] = 0
    return turned, len(slips)
