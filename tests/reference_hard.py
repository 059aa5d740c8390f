"""Hard and hybrid decoders, literally: a list of words over one array of bits."""

import itertools
from collections import Counter
from functools import cache

import numpy as np


@cache
def _correctable(code):
    checks, found = code.parity_check_matrix, {}
    for weight in range(code.radius + 1):
        for places in itertools.combinations(range(code.length), weight):
            found[(checks[:, list(places)].sum(1) % 2).tobytes()] = list(places)
    return found


def flips_of(code, word):
    """The positions that BDD flips, or None if it fails."""
    checks = code.parity_check_matrix
    return _correctable(code).get((checks[:, np.flatnonzero(word)].sum(1) % 2).tobytes())


def product_steps(code, count):
    """For each step, its code and its words: a name, and the indices of its bits."""
    index = np.arange(code.length).reshape(code.shape)
    rows = code.row, [(("row", i), at) for i, at in enumerate(index)]
    columns = code.column, [(("column", j), at) for j, at in enumerate(index.T)]
    return [(rows, columns)[step % 2] for step in range(count)], list(range(count))


def staircase_steps(code, blocks, iterations):
    """The same in passes. The index -1 is a copy from before the start, which is 0."""
    m = code.copies
    index = np.r_[np.full(m * m, -1), np.arange(blocks * m * m)].reshape(-1, m, m)
    each = [
        (code.component, [((b, i), np.r_[index[b][:, i], index[b + 1][i]]) for i in range(m)])
        for b in range(blocks)
    ]
    # Pass i follows i blocks behind the first.
    order = [(t - i, i) for t in range(blocks + iterations) for i in range(iterations)]
    order = [(block, i) for block, i in order if 0 <= block < blocks]
    return [each[block] for block, _ in order], [i for _, i in order]


def _holders(steps):
    holders = {}
    for name, at in {name: at for _, words in steps for name, at in words}.items():
        for bit in at[at >= 0]:
            holders.setdefault(bit, set()).add(name)
    return lambda name, bit: next(iter(holders.get(bit, {name}) - {name}), None)


def ideal(steps, llr, sent):
    bits, sent = np.r_[llr < 0, False], np.r_[sent == 1, False]
    for code, words in steps:
        for _, at in words:
            if (bits[at] != sent[at]).sum() <= code.radius:
                bits[at] = sent[at]
    return bits[:-1]


def anchor(steps, llr, threshold=1):
    bits, other, anchors = np.r_[llr < 0, False], _holders(steps), {}
    against = {}  # by word and crossing block: the conflicts of that block's last step
    for code, words in steps:
        block = words[0][0][0]
        for _ in range(2):
            proposed = {n: (at, flips_of(code, bits[at])) for n, at in words if n not in anchors}
            wanted = {n: at[f] for n, (at, f) in proposed.items() if f is not None}
            conflicts = Counter(other(name, bit) for name in wanted for bit in wanted[name])
            against = {name: against.get(name, {}) | {block: conflicts[name]} for name in anchors}
            doomed = [x for x in anchors if conflicts[x] and sum(against[x].values()) > threshold]
            standing = set(anchors) - set(doomed)
            for name, flips in wanted.items():
                if not any(other(name, bit) in standing for bit in flips):
                    anchors[name] = flips[flips >= 0]
                    bits[anchors[name]] ^= True
            undone = [bit for x in doomed for bit in anchors[x] if other(x, bit) not in anchors]
            for bit in undone:
                bits[bit] ^= True
            anchors = {name: flips for name, flips in anchors.items() if name not in doomed}
            against = {name: each for name, each in against.items() if name not in doomed}
            if not doomed:
                break
    return bits[:-1]


def pass_messages(steps, numbers, llr, respond):
    """`respond(number, code, name, l_ch, heard)` gives a word's messages and its output. It hears
    each bit's last message from its other word, or None."""
    llr, other, said = np.r_[llr, 1e12], _holders(steps), {}
    output = np.zeros(len(llr))
    for (code, words), number in zip(steps, numbers, strict=True):
        for name, at in words:
            heard = [said.get((other(name, bit), bit)) for bit in at]
            messages, output[at] = respond(number, code, name, llr[at], heard)
            said |= {(name, bit): x for bit, x in zip(at, messages, strict=True)}
    return output[:-1] < 0


def _decisions(code, l_in):
    """μ: ±1, or 0 if the word fails."""
    word, flips = l_in < 0, flips_of(code, l_in < 0)
    if flips is None:
        return np.zeros(len(word))
    word[[at for at in flips if abs(l_in[at]) < 1e9]] ^= True
    return 1 - 2.0 * word


def combined_reliability(agree, oppose, failed):
    def respond(number, code, name, l_ch, heard):
        mu = _decisions(
            code, np.array([a if b is None else b for a, b in zip(l_ch, heard, strict=True)])
        )
        g = np.select([mu == 0, mu * l_ch > 0], [-failed, agree], -oppose)
        return (l_ch + g * np.sign(l_ch),) * 2

    return respond


def two_bit_messages(weight, memory, threshold):
    def respond(number, code, name, l_ch, heard):
        u, b = np.array([x or (own, 0) for own, x in zip(l_ch, heard, strict=True)]).T
        mu = _decisions(code, u)
        u = l_ch + weight * mu + memory * b
        b = np.where((np.abs(u) < threshold) | (mu == 0), -np.sign(u), mu)
        return list(zip(u, b, strict=True)), u

    return respond


def _bits_and_flags(l_ch, heard):
    """Each message is a bit, and whether its word ended on a codeword."""
    return np.array([x or (own < 0, own > 1e9) for own, x in zip(l_ch, heard, strict=True)]).T


def _reply(word, success, l_ch):
    word = word & (l_ch < 1e9)
    return [(bit, success) for bit in word], 0.5 - word


def soft_aided(aided):
    def respond(number, code, name, l_ch, heard):
        word, trusted = _bits_and_flags(l_ch, heard)
        trusted = trusted | (np.abs(l_ch) > 5)
        flips, trial = flips_of(code, word), word.copy()
        if number < aided and (flips is None or trusted[flips].any()):
            count = 1 if flips is None else code.distance - code.radius - len(flips)
            trial[np.argsort(np.abs(l_ch))[:count]] ^= True
            flips = flips_of(code, trial)
            flips = None if flips is None or trusted[flips].any() else flips
        if flips is None:
            return _reply(word, False, l_ch)
        trial[flips] ^= True
        return _reply(trial, True, l_ch)

    return respond


def stall_removal(erase):
    visited = set()

    def respond(number, code, name, l_ch, heard):
        word, trusted = _bits_and_flags(l_ch, heard)
        crossings = [at for at, x in enumerate(heard) if x and not trusted[at]]
        flips = flips_of(code, word)
        if name not in visited:
            flips = []
        elif erase and (flips is None or set(flips) - set(crossings)):
            subsets = itertools.product((False, True), repeat=len(crossings))
            tried = (np.compress(x, crossings) for x in subsets if len(x) < code.distance)
            solved = (x for x in tried if flips_of(code, word ^ np.isin(range(len(word)), x)) == [])
            flips = list(next(solved, [])) if len(crossings) < code.distance else []
        elif flips is None:
            flips = crossings if len(crossings) <= code.radius + 1 else []
        visited.add(name)
        word[flips] ^= True
        return _reply(word, flips_of(code, word) == [], l_ch)

    return respond
