"""Linear algebra over GF(2), in NumPy, for building codes."""

from collections.abc import Iterator

import numpy as np


def null_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the null space, and the columns in which that basis is the identity.

    Pivots are taken from the right, so those columns are the leading ones where possible.
    """
    rows = np.array(matrix, np.uint8)
    pivots: list[int] = []
    for column in reversed(range(rows.shape[1])):
        rank = len(pivots)
        ones = np.flatnonzero(rows[rank:, column])
        if ones.size:
            rows[[rank, rank + ones[0]]] = rows[[rank + ones[0], rank]]
            others = np.flatnonzero(rows[:, column])
            rows[others[others != rank]] ^= rows[rank]
            pivots.append(column)
    free = np.setdiff1d(np.arange(rows.shape[1]), pivots)
    basis = np.zeros((free.size, rows.shape[1]), np.uint8)
    basis[np.arange(free.size), free] = 1
    basis[:, pivots] = rows[: len(pivots), free].T
    return basis, free


def pack_rows(matrix: np.ndarray, rows_per_lane: int = 30) -> np.ndarray:
    """Pack each column into int32 lanes, `[lanes, columns]`, with the first row lowest."""
    lanes = np.zeros((max(1, -(-len(matrix) // rows_per_lane)), matrix.shape[1]), np.int32)
    for index, row in enumerate(matrix):
        lanes[index // rows_per_lane] |= row.astype(np.int32) << index % rows_per_lane
    return lanes


def error_patterns(columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield positions `[weight, count]` and syndromes `[lanes, count]` for weight 0, 1, ..."""
    positions = np.zeros((0, 1), np.int32)
    syndromes = np.zeros((len(columns), 1), np.int32)
    while positions.shape[1]:
        yield positions, syndromes
        start = positions[-1] + 1 if len(positions) else np.zeros(1, np.int32)
        choices = columns.shape[1] - start
        parent = np.repeat(np.arange(start.size), choices)
        added = np.arange(parent.size) - (np.cumsum(choices) - choices - start)[parent]
        positions = np.vstack([positions[:, parent], added.astype(np.int32)])
        syndromes = syndromes[:, parent] ^ columns[:, added]


def lightest_found(generator: np.ndarray) -> int:
    """An upper bound on the minimum distance, from sums of two rows in random systematic forms."""
    checks, length = null_space(generator)[0], generator.shape[1]
    random, lightest = np.random.RandomState(0), length
    for _ in range(max(8, min(200, (1 << 24) // (length * generator.size // 16)))):
        rows = null_space(checks[:, random.permutation(length)])[0].astype(np.float32)
        weights = rows.sum(1)
        pairs = weights[:, None] + weights[None] - 2 * rows @ rows.T
        lightest = int(min(lightest, weights.min(), pairs[pairs > 0].min(initial=length)))
    return lightest
