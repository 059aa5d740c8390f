"""Recordings with the faults that real ones have, and a user who follows the advice."""

import re
import warnings
from typing import NamedTuple

import numpy as np

import jaxcp

OF_VALUES = (
    "offset",
    "large offset",
    "gain",
    "int8",
    "offset binary",
    "two's complement",
    "6 bits",
)
OF_SYMBOLS = ("turn", "mirror", "carrier", "centre", "gain")
OF_BOTH = ("late", "gap", "slip", "sync words", "spikes", "stuck")
FORMATS = OF_VALUES[3:]


def transmitted(code, frames, ebn0_db, random, zeros=False):
    """Messages as `[frames, bits]`, and flat samples of ±1 in noise, with that noise's variance."""
    message = random.integers(0, 2 - zeros, (frames, code.dimension))
    shaped = message.reshape(-1, *code.message_shape) if hasattr(code, "shape") else message.ravel()
    variance = 1 / (2 * code.rate * 10 ** (ebn0_db / 10))
    sent = 1 - 2 * np.ravel(code.encode(shaped))
    return message, sent + random.normal(0, variance**0.5, sent.shape), variance


def with_faults(samples, variance, length, faults, as_symbols, random):
    """The recording, and the arguments that anyone would give for it."""
    x = 2 * samples / variance
    size, frames = 2 / variance, len(samples) // length
    if "stuck" in faults:
        x.reshape(frames, -1)[frames // 3 :][:2] = random.choice([-1, 1]) * size
    if "spikes" in faults:
        at = random.choice(len(x), frames * max(2, length // 300), replace=False)
        x[at] = random.choice([-127, 127], len(at))
    if "sync words" in faults:
        sync = size * (random.choice([-1, 1], 24) + random.normal(0, variance**0.5, (frames, 24)))
        x = np.hstack([sync, x.reshape(frames, -1)]).ravel()
    if as_symbols:
        x = x[::2] + 1j * x[1::2]
        x = x.conj() if "mirror" in faults else x
        x = x * np.exp(2j * np.pi * random.random() * ("turn" in faults))
        frequency = random.choice([-1, 1]) * 10 ** random.uniform(-5, -3) * ("carrier" in faults)
        x = x * np.exp(2j * np.pi * frequency * np.arange(len(x)))
        x = x + ("centre" in faults) * size * (0.5 - 0.3j)
    for fault, count in (("gap", random.integers(2, length // 2)), ("slip", 1)):
        if fault in faults:
            x = np.delete(x, random.integers(len(x) // 8, 7 * len(x) // 8) + np.arange(count))
    x = x[random.integers(1, length // 2) :] if "late" in faults else x
    x = x + size * (0.4 * ("offset" in faults) + 1.6 * ("large offset" in faults))
    if set(FORMATS) & set(faults):
        half = 32 if "6 bits" in faults else 128
        x = np.round(x * (1 if "spikes" in faults else half / 4 / size)).clip(-half, half - 1)
        x = x + half if "offset binary" in faults else x if "int8" in faults else x % (2 * half)
    elif "gain" in faults:
        x = x * 10 ** random.uniform(-3, 3)
    return x, {"modulation": "qpsk"} if as_symbols else {}


class Outcome(NamedTuple):
    bits: np.ndarray  # [frames, bits]
    valid: np.ndarray
    said: str

    def counts(self, message):
        """The valid frames that are right, and those that are wrong. All may be inverted."""
        sent = {row.tobytes() for row in message.astype(np.int8)}
        found = self.bits[self.valid].astype(np.int8)
        right = max(sum(row.tobytes() in sent for row in each) for each in (found, 1 - found))
        return right, len(found) - right


def decoded(values, decoder, **given):
    """Decode as a user would, who gives the first argument whose value a refusal names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            recording = jaxcp.open_recording(values, drop_partial=True)
            calibration = jaxcp.calibrate_recording(recording, decoder, decoder.init(), **given)
        except ValueError as error:
            advice = re.search(r"(\w+)=(-?\d[\d.e+-]*\d|\d)", str(error))
            if not advice or advice[1] in given:
                return Outcome(np.zeros((0, 1)), np.zeros(0, bool), str(error))
            value = float(advice[2]) if advice[1] == "offset" else int(advice[2])
            outcome = decoded(values, decoder, **given, **{advice[1]: value})
            return outcome._replace(said=f"{error} {outcome.said}")
        pieces = list(jaxcp.decode_recording(calibration))
    bits = np.concatenate([piece.bits.reshape(len(piece.bits), -1) for piece in pieces])
    valid = np.concatenate([piece.valid for piece in pieces])
    return Outcome(bits, valid, " ".join(str(each.message) for each in caught))


def cases():
    """Every fault alone and in pairs, and whether it needs symbols."""
    found = []
    for as_symbols, own in enumerate((OF_VALUES, OF_SYMBOLS)):
        names = own + OF_BOTH
        pairs = [(a, b) for i, a in enumerate(names) for b in names[i + 1 :]]
        pairs = [pair for pair in pairs if not set(pair) <= set(FORMATS)]
        found += [(faults, as_symbols) for faults in [(), *((x,) for x in names), *pairs]]
    return found
