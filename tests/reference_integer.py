"""`list-int` and `chase-int`, word by word, written from docs/integer-decoders.md alone.

It takes only a code's public fields and a schedule from jaxcp. The names of one letter are the
page's. Keep it that way: if the two differ, then the page or the product is wrong.
"""

import math
from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

HALF = Fraction(1, 2)
KNOWN = 2**20
ROUNDINGS = {
    "nearest": lambda x: math.floor(x + HALF) if x >= 0 else math.ceil(x - HALF),
    "even": round,
    "up": lambda x: math.floor(x + HALF),
    "zero": math.trunc,
    "floor": math.floor,
}


def limit(x, low, high):
    return max(low, min(x, high))


def largest(bits):
    return 2 ** (bits - 1) - 1


def sat(x, bits):
    return limit(x, -largest(bits), largest(bits))


def whole_step(step):
    """S."""
    return limit(round(64 * Fraction(float(step))), 8, 256)


def numerator(coefficient, f):
    return round(2**f * Fraction(limit(float(coefficient), -127, 127)))


def constants(S):
    """R and K."""
    return (32768 + S) // (2 * S), (1792 + S) // (2 * S)


@cache
def table_f(S):
    return [round(256 * math.log1p(math.exp(-a * S / 64))) for a in range(32)]


@cache
def table_g(t):
    table = []
    for j in range(48):
        e = max(j // 4 - 1, 0)
        mean = (j - 4 * e + 0.5) * 2**e / 256
        terms = (
            math.exp(i * math.log(mean) - mean - math.lgamma(i + 1)) for i in range(t + 1, 400)
        )
        table.append(round(-256 * math.log(max(math.fsum(terms), 1e-100))))
    return table


class Component:
    """Bounded-distance decoding, by trying error patterns."""

    def __init__(self, code):
        self.n, self.k, self.t = code.length, code.dimension, code.radius
        self.extended = code.extended
        self.matrix = np.asarray(code.parity_check_matrix, int)
        counted = np.asarray(code.checks).T[: self.n - self.extended]
        self.columns = [sum(int(bit) << row for row, bit in enumerate(c)) for c in counted]
        self.table = {
            self.syndrome(places): places
            for weight in range(min(self.t, 2) + 1)
            for places in combinations(range(len(self.columns)), weight)
        }

    def syndrome(self, places):
        total = 0
        for place in places:
            total ^= self.columns[place]
        return total

    def errors(self, syndrome, most):
        """At most so many places that have this syndrome, or None."""
        if syndrome in self.table or most <= 2:
            return self.table.get(syndrome)
        for place, column in enumerate(self.columns):
            rest = self.errors(syndrome ^ column, most - 1)
            if rest is not None:
                return (place, *rest)
        return None

    def candidate(self, test_word):
        word = test_word[: len(self.columns)]
        places = self.errors(self.syndrome(i for i, bit in enumerate(word) if bit), self.t)
        if places is None:
            return None
        for place in places:
            word[place] ^= 1
        return [*word, sum(word) % 2] if self.extended else word

    def holds(self, words):
        return not (words @ self.matrix.T % 2).any()


component = cache(Component)


class Run(NamedTuple):
    """One frame. The arrays of words are `[half iterations or steps, words, bits]`."""

    channel: np.ndarray
    inputs: list
    messages: list
    decisions: list
    llr: np.ndarray  # what is returned at the end
    early_llr: np.ndarray  # the same with early stop
    early_half_iterations: int


class Reference:
    """A decoder with its schedule. `met` counts the special cases that it has come across."""

    def __init__(
        self,
        name,
        code,
        *,
        S,
        coefficients,
        p=5,
        patterns=None,
        bits=6,
        channel_bits=None,
        message_bits=None,
        input_bits=None,
        metric_bits=None,
        fraction_bits=5,
        rounding="nearest",
        window=None,
        sweeps=None,
    ):
        self.name, self.code, self.S, self.p, self.patterns = name, code, S, p, patterns
        self.C, self.V = channel_bits or bits, message_bits or bits
        self.I = input_bits or max(self.C, self.V) + 1
        self.M = metric_bits or self.I + 1
        self.f, self.rounding = fraction_bits, rounding
        self.window, self.sweeps = window, sweeps
        first, second = {"list-int": ("gamma", "delta"), "chase-int": ("alpha", "beta")}[name]
        self.rows = list(zip(coefficients[first], coefficients[second], strict=True))
        self.met = Counter()

    @classmethod
    def from_schedule(cls, name, code, schedule, **options):
        f = options.get("fraction_bits", 5)
        coefficients = {
            key: [numerator(value, f) for value in np.asarray(values)]
            for key, values in schedule.items()
            if key != "step"
        }
        return cls(name, code, S=whole_step(schedule["step"]), coefficients=coefficients, **options)

    def meet(self, case, happened=True):
        if happened:
            self.met[case] += 1

    # Arithmetic, and the channel

    def message(self, product, shift):
        """`sat(rnd(product, shift), V)`."""
        exact = Fraction(product, 2**shift)
        rounded = ROUNDINGS[self.rounding](exact)
        self.meet("positive half" if exact > 0 else "negative half", exact.denominator == 2)
        self.meet("saturated message", abs(rounded) > largest(self.V))
        return sat(rounded, self.V)

    def channel_value(self, llr):
        exact = 64 * Fraction(limit(float(llr), -KNOWN, KNOWN)) / self.S
        self.meet("channel half", exact.denominator == 2)
        return sat(ROUNDINGS["nearest"](exact), self.C)

    # One word

    def test_patterns(self, code, hard):
        """The patterns' numbers, and how many weak bits they need."""
        usual = "parity" if self.name == "list-int" and code.extended else "chase2"
        chosen = self.patterns or usual
        if chosen == "chase2":
            return range(2**self.p), self.p
        if chosen == "parity":
            numbers, match_parity = range(0, 2 ** (self.p + 1), 2), True
        else:
            numbers, match_parity = chosen["patterns"], chosen["match_parity"]  # of a manifest
        if not match_parity:
            return numbers, max(numbers).bit_length()
        matched = [x + (x.bit_count() + sum(hard) + code.t) % 2 for x in numbers]
        return matched, (max(numbers) + 1).bit_length()

    def make_list(self, code, hard, a):
        """The weak bits, and each candidate with its metric, in the order of the patterns."""
        patterns, count = self.test_patterns(code, hard)
        weak = sorted(range(code.n), key=lambda i: (a[i], i))[:count]
        found = []
        for pattern in patterns:
            test_word = list(hard)
            for j, place in enumerate(weak):
                test_word[place] ^= pattern >> j & 1
            word = code.candidate(test_word)
            if word is not None:
                metric = sum(a[i] for i in range(code.n) if word[i] != hard[i])
                self.meet("saturated metric", metric > 2**self.M - 1)
                found.append((min(metric, 2**self.M - 1), word))
        self.meet("empty list", not found)
        self.meet("weak parity bit", code.extended and code.n - 1 in weak)
        return weak, found

    def chase_messages(self, inputs, d, found, rows):
        if not found:
            return [0] * len(inputs)
        best = min(metric for metric, _ in found)
        v = []
        for i, (alpha, beta) in enumerate(rows):
            rivals = [metric for metric, word in found if 1 - 2 * word[i] != d[i]]
            self.meet("alternative" if rivals else "no alternative")
            if rivals:
                v.append(self.message(alpha * (d[i] * (min(rivals) - best) - inputs[i]), self.f))
            else:
                v.append(self.message(beta * d[i], self.f))
        return v

    def unlisted_metric(self, code, a, weak):
        """Q."""
        F = [table_f(self.S)[size] if size < 32 else 0 for size in a]
        R, _ = constants(self.S)
        D = sum(F)
        E = D - sum(F[i] for i in weak)
        self.meet("limited E", E > 8191)
        E = min(E, 8191)
        e = max(E.bit_length() - 3, 0)
        Q = ((177 * (code.n - code.k) + table_g(code.t)[4 * e + (E >> e)] - D) * R + 8192) >> 14
        most = 4 * (2**self.M - 1)
        self.meet("Q too high", most < Q)
        self.meet("Q too low", -most > Q)
        return limit(Q, -most, most)

    def list_messages(self, inputs, Q, found, rows):
        _, K = constants(self.S)

        def soft(metrics):
            if not metrics:
                return Q
            x = min(metrics)
            return min(Q, 4 * x) - (max(K - abs(Q - 4 * x), 0) >> 2)

        v = []
        for i, (gamma, delta) in enumerate(rows):
            hard, a = inputs[i] < 0, abs(inputs[i])
            keep = [metric for metric, word in found if word[i] == hard]
            flip = [metric - a for metric, word in found if word[i] != hard]
            self.meet("alternative" if flip else "no alternative")
            w = soft(flip) - soft(keep)
            v.append(self.message((gamma if flip else delta) * (-w if hard else w), self.f + 2))
        return v

    def decode_word(self, code, c, u, known, rows):
        """The inputs, messages and outputs. Each bit has its own row of coefficients."""
        inputs = []
        for c_i, u_i, known_i in zip(map(int, c), map(int, u), known, strict=True):
            self.meet("known bit", known_i)
            self.meet("saturated input", not known_i and abs(c_i + u_i) > largest(self.I))
            sign = -1 if c_i < 0 else 1
            inputs.append(sign * largest(self.I) if known_i else sat(c_i + u_i, self.I))
        hard, a = [int(x < 0) for x in inputs], [abs(x) for x in inputs]

        weak, found = self.make_list(code, hard, a)
        least, best = min(found, key=lambda candidate: candidate[0], default=(None, hard))
        self.meet("tied best", any(metric == least and word != best for metric, word in found))
        d = [1 - 2 * bit for bit in best]
        if self.name == "chase-int":
            v = self.chase_messages(inputs, d, found, rows)
        else:
            v = self.list_messages(inputs, self.unlisted_metric(code, a, weak), found, rows)

        outputs = []
        for l_i, v_i, d_i, known_i in zip(inputs, v, d, known, strict=True):
            self.meet("sum of 0 settled as 1", l_i + v_i == 0 and d_i < 0)
            self.meet("known bit opposed", known_i and l_i * v_i < 0)
            outputs.append(2 * (l_i if known_i else sat(l_i + v_i, self.I)) + d_i)
        return inputs, v, outputs

    # One frame

    def decode(self, llr):
        llr = np.asarray(llr, np.float32)
        c = np.array([self.channel_value(x) for x in llr.flat]).reshape(llr.shape)
        return self.decode_integers(c, np.abs(llr) >= KNOWN)

    def decode_integers(self, c, known=None):
        known = np.zeros(c.shape, bool) if known is None else known
        order = self.product_order if hasattr(self.code, "row") else self.coupled_order
        inputs, messages, outputs, last, early, used = order(c, known)
        decisions = [(o < 0).astype(int) for o in outputs]
        return Run(c, inputs, messages, decisions, last * self.S / 128, early * self.S / 128, used)

    def product_order(self, c, known):
        row, column = component(self.code.row), component(self.code.column)
        inputs, messages, outputs, stops = [], [], [], []
        u = np.zeros_like(c)
        for half, coefficients in enumerate(self.rows):
            code, turn = (column, np.transpose) if half % 2 else (row, np.asarray)
            words = zip(turn(c), turn(u), turn(known), strict=True)
            decoded = [self.decode_word(code, *word, [coefficients] * code.n) for word in words]
            l_in, v, o = np.transpose(decoded, (1, 0, 2))
            inputs.append(l_in)
            messages.append(v)
            outputs.append(o)
            u, last = turn(v), turn(o)
            if row.holds(last < 0) and column.holds(last.T < 0):
                stops.append((last, half + 1))
        self.meet("early stop", stops and stops[0][1] < len(self.rows))
        self.meet("no early stop", not stops)
        return inputs, messages, outputs, last, *(stops[0] if stops else (last, len(self.rows)))

    def stream_places(self, blocks):
        """For each bit of each word, its place in the stream, or -1 for a known 0."""
        code = self.code
        own = np.empty(code.length, int)
        own[np.asarray(code.sent_order)] = np.arange(code.length)
        places = np.full((blocks * code.period, code.component.length), -1)
        for word in range(len(places)):
            block, index = divmod(word, code.period)
            places[word, code.copies :] = block * code.length + own.reshape(code.period, -1)[index]
            if block < code.first_copy or index in code.uncoupled:
                continue
            for j in range(code.copies):
                source = block * code.period + code.source_word[index, j]
                if source >= 0:
                    places[word, j] = places[source, code.source_position[index, j]]
        return places

    def turns(self, blocks):
        """Each block with its step, in the order in which they are decoded."""
        if self.window is None:
            return [(block, step) for step in range(len(self.rows) // 2) for block in range(blocks)]
        A = self.window - self.code.delays[1]
        return [
            (b - j, r * A + j)
            for b in range(blocks + A)
            for r in range(self.sweeps)
            for j in range(A)
            if 0 <= b - j < blocks
        ]

    def coupled_order(self, c, known):
        code, period, copies = component(self.code.component), self.code.period, self.code.copies
        blocks = len(c) // self.code.length
        places = self.stream_places(blocks)
        c, known = np.append(c, 0), np.append(known, True)  # the place -1
        is_copy = (np.arange(code.n) < copies).astype(int)
        latest = np.zeros(
            (2, len(c)), int
        )  # from a bit's own word, and from the one that copies it
        last = np.zeros_like(c)
        inputs, messages, outputs = np.zeros((3, len(self.rows) // 2, *places.shape), int)
        for block, step in self.turns(blocks):
            rows = [self.rows[2 * step]] * copies + [self.rows[2 * step + 1]] * (code.n - copies)
            for word in range(block * period, (block + 1) * period):
                at = places[word]
                l_in, v, o = self.decode_word(code, c[at], latest[1 - is_copy, at], known[at], rows)
                inputs[step, word], messages[step, word], outputs[step, word] = l_in, v, o
                latest[is_copy, at], last[at] = v, o
        return list(inputs), list(messages), outputs, last[:-1], last[:-1], len(self.rows)
