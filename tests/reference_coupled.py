"""Coupled codes, literally: a dictionary of bits, and one word at a time."""

import numpy as np


def staircase_map(m):
    return lambda i, j: (m * (i // m - 1) + j, m + i % m)


def diagonal_map(m, delay):
    return lambda i, j: (i - j - delay, m + j)


def places(source, n, m, i):
    """The (word, position) at which each bit of word i is sent; the word is negative before 0."""
    return [source(i, j) if j < m else (i, j) for j in range(n)]


def order_in_passes(blocks, iterations):
    return [(block, step) for step in range(iterations) for block in range(blocks)]


def order_in_window(blocks, active, sweeps):
    """Each block of words with the number of its θ, newest to oldest in every sweep."""
    return [
        (newest - back, sweep * active + back)
        for newest in range(blocks + active)
        for sweep in range(sweeps)
        for back in range(active)
        if 0 <= newest - back < blocks
    ]


def hard_decode(correct, source, n, m, period, received, order):
    """Iterative BDD, which flips the bits where they lie. `received` is `[words, n - m]`."""
    bits = np.array(received)
    for block, _ in order:
        for i in range(block * period, (block + 1) * period):
            at = places(source, n, m, i)
            word = correct(np.array([bits[a, b - m] if a >= 0 else 0 for a, b in at]))
            for (a, b), bit in zip(at, word, strict=True):
                if a >= 0:
                    bits[a, b - m] = bit
    return bits


def soft_decode(respond, source, n, m, period, llr, order):
    """`respond(step, l_in)` is a word's v. Its input is the channel and the other word's v."""
    said, output = {}, np.array(llr, float)
    for block, step in order:
        for i in range(block * period, (block + 1) * period):
            at = places(source, n, m, i)
            l_in = np.array(
                [
                    llr[a, b - m] + said.get((a, b, j >= m), 0) if a >= 0 else 1e12
                    for j, (a, b) in enumerate(at)
                ]
            )
            for j, ((a, b), v) in enumerate(zip(at, respond(step, l_in), strict=True)):
                said[a, b, j < m] = v
                if a >= 0:
                    output[a, b - m] = l_in[j] + v
    return output


def ofec_words(y):
    """Every word W of a stream y, by the equations of the Open ROADM specification."""

    def v(big_r, big_c, r, c):
        return y[4096 * (big_r // 2) + 512 * big_c + 256 * (big_r % 2) + 16 * r + c]

    k = np.arange(128)
    for big_r in range(len(y) // 2048):
        for r in range(16):
            row = (big_r ^ 1) - 20 + 2 * (k // 16)
            front = v(row, k // 16, (k % 16) ^ r, r) if big_r >= 20 else 0 * k
            yield np.r_[front, v(big_r, k // 16, r, (k % 16) ^ r)]
