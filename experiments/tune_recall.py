"""The coefficients of `recall`, tuned on the frames that fail. Delete a code's entry to redo it.

`estimate_floor` supplies the hard frames, in the waterfall and far below it.
"""

import json
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcp
from experiments.common import Run, square
from experiments.evolution import evolve
from jaxcp.analysis.bounds import lightest
from jaxcp.decoding.presets import FILE

NAMES = ("gamma", "delta", "echo", "knee", "other", "channel", "weak")
STEPS = np.array([0.05, 0.06, 0.04, 0.06, 0.025, 0.03, 0.04])[:, None]
# Coefficients are sums of a constant, a slope, and terms for the first and the last steps.
TIME = np.arange(20)
BASIS = np.stack([TIME * 0 + 1, TIME / 7 - 1, 2 * np.exp(-TIME / 1.5), 2 * np.exp((TIME - 19) / 2)])
LONG = [
    [0.94, 0.0, -0.03, 0],
    [0.78, 0.0, -0.03, 0],
    [0.04, 0.04, 0.18, 0],
    [0.24, 0.02, 0.0, 0],
    [-0.075, -0.01, -0.06, 0],
    [0.0, 0.01, 0.15, 0],
    [-0.1, -0.035, -0.06, 0],
]
# By code: where the search starts, or None for a ramp; an Eb/N0 in the waterfall; one far below it.
CODES: dict[str, tuple[Any, ...]] = {
    "32,26": (None, 2.2, 5.0),
    "64,57": (None, 2.7, 4.6),
    "32,21": (None, 1.3, 3.4),
    "64,51": (None, 1.9, 2.9),
    "128,113": (LONG, 2.68, 2.95),
    "256,239": (LONG, 3.44, 3.56),
}
QUICK = {"8,4": (LONG, 3.0), "16,11": (None, 2.0, 5.0)}
BOLDNESS = (1.3, 0.85)


def decoder_for(code: Any, half_iterations: int, p: int = 5) -> Any:
    return jaxcp.iterative(code, jaxcp.recall(p), jaxcp.corrected_scaling(), half_iterations)


def schedule(values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(NAMES, values.astype(np.float32), strict=True))


def near_a_rival(code: Any, ebn0_db: float, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """LLRs of the zero word in which it just beats a lightest codeword, and their weights."""
    random, words = np.random.default_rng(0), lightest(code.row)
    mean, bits = 4 * code.rate * 10 ** (ebn0_db / 10), words.weight**2
    llr = random.normal(mean, np.sqrt(2 * mean), (frames, *code.shape))
    margins = random.uniform(0, 9, frames)
    for frame, margin in zip(llr, margins, strict=True):
        rival = np.ix_(random.choice(words.sample), random.choice(words.sample))
        frame[rival] += (margin - frame[rival].sum()) / bits
    return llr.astype(np.float32), np.exp(margins / 2 - margins**2 / (4 * bits * mean))


def choose_ramp(run: Run, name: str, waterfall_db: float, floor_db: float) -> np.ndarray:
    """On a short code, most errors are wrong codewords, and bold early steps cause them. This is
    the ramp with the best waterfall, of those that cause nearly the fewest."""
    code = square(name)
    decoder, frames = decoder_for(code, len(TIME)), 8 if run.quick else (1 << 17) // code.row.length
    close, weights = near_a_rival(code, floor_db, frames)
    sent, llr = jaxcp.draw_frames(100, code, waterfall_db, frames // 2)
    ramps, costs = [], []
    for first, (echo, channel) in product((0.1, 0.2, 0.3, 0.4), ((0, 0), (-0.1, 0.2), (-0.2, 0.3))):
        gamma = np.linspace(first, 0.8, len(TIME))
        ramps.append(np.stack(np.broadcast_arrays(gamma, gamma, echo, 0, 0, channel, 0)))
        decode = partial(decoder.decode, schedule(ramps[-1]), early_stop=True)
        failed = decode(close).bits.any((1, 2)), (decode(llr).bits != sent).any((1, 2))
        # Maximum likelihood fails where the margin is negative; those weights would add up to 2.
        costs.append((1 + 4.5 * (weights * failed[0]).mean(), failed[1].mean()))
        print(name, first, echo, "times the floor of ML, FER:", np.round(costs[-1], 3), flush=True)
    floors, waterfalls = np.transpose(costs)
    return ramps[np.where(floors < 1.12 * floors.min(), waterfalls, 1).argmin()]


def tune_product(run: Run, name: str, start: Any, *points: float) -> np.ndarray:
    if start is None:
        return choose_ramp(run, name, *points)
    code, mean = square(name), np.array(start, float)
    decoder, least = decoder_for(code, len(TIME)), code.row.distance**2
    batch, start = int(np.clip((1 << 19) // code.length, 8, 256)), schedule(mean @ BASIS)

    @jax.jit(compiler_options=jaxcp.compiler_options())
    def harm(params: Any, llr: Any, sent: Any) -> Any:
        """Wrong bits count, and so does ending late, which tells that a frame came near failing."""
        result = decoder.decode(params, llr, early_stop=True)
        wrong = (result.bits != sent).sum((1, 2)) / least
        return (jnp.log2(1 + wrong) + jax.nn.relu(result.half_iterations - 14) / 12).mean()

    def pool(ebn0_db: float, weak: Any) -> tuple[float, Any, Any]:
        """The FER of a weakened schedule, and frames on which it fails."""
        budget = 1 if run.quick else int(np.clip((1 << 27) // code.length, 2500, 20_000))
        options: dict[str, Any] = {"precision": 0.01, "decodes": budget, "keep": 16 * batch}
        found = jaxcp.estimate_floor(100, decoder, weak, ebn0_db, **options)
        print(
            f"{name} at {ebn0_db} dB: FER {found.fer:.1e}, {len(found.failures)} frames", flush=True
        )
        frames = found.failures
        return found.fer, np.stack([x.llr for x in frames]), np.stack([x.sent for x in frames])

    # Whatever defeats a good schedule also defeats one that is too bold, or one that is too timid.
    weakened = [
        start | {"gamma": start["gamma"] * x, "delta": start["delta"] * x} for x in BOLDNESS
    ]
    pools = [[pool(ebn0_db, weak) for weak in weakened] for ebn0_db in points]

    def costs(values: np.ndarray, generation: int) -> np.ndarray:
        random, params = np.random.default_rng(generation), schedule(values @ BASIS)

        def cost(fer: float, llr: Any, sent: Any) -> float:
            chosen = random.choice(len(llr), batch)
            return fer * float(harm(params, llr[chosen], sent[chosen]))

        return np.array([sum(cost(*each) for each in at_point) for at_point in pools])

    first = np.mean([costs(mean, generation) for generation in range(8)], axis=0) + 1e-300
    generations = 1 if run.quick else 30
    mean = evolve(
        lambda *x: (costs(*x) / first).sum(), mean, STEPS * [1, 0.7, 0.7, 0.7], generations
    )
    print(
        "left of the harm:", np.mean([costs(mean, g) for g in range(8)], axis=0) / first, flush=True
    )
    return mean @ BASIS


def tune_ofec(run: Run) -> np.ndarray:
    """Three iterations at p = 6, for the least loss in the middle of a stream."""
    code = jaxcp.ofec()
    decoder, ebn0_db = decoder_for(code, 6, p=6), jaxcp.ebn0_from_pre_fec_ber(0.026, code.rate)
    esn0_db, transmit = (
        jnp.float32(jaxcp.esn0_from_ebn0(ebn0_db, code.rate)),
        jaxcp.make_channel().transmit,
    )

    @jax.jit(compiler_options=jaxcp.compiler_options())
    def loss(params: Any, seed: Any) -> Any:
        keys = jax.random.split(jax.random.key(seed))
        sent = code.encode(jax.random.bernoulli(keys[0], shape=(240 * code.dimension,)))
        margins = decoder.decode(params, transmit(keys[1], sent, esn0_db)).llr * (1 - 2.0 * sent)
        return jax.nn.sigmoid(-margins[45 * code.length : -36 * code.length]).mean()

    start = np.array(LONG)[:, :1] + np.zeros(6)
    return evolve(lambda x, seed: float(loss(schedule(x), seed)), start, 1.5 * STEPS, 40)


def main(run: Run) -> None:
    file = run.folder / FILE.name if run.quick else FILE
    settings: dict[str, Any] = QUICK if run.quick else {**CODES, "ofec": ()}
    for name, setting in settings.items():
        if not run.wants(name) or (file.exists() and name in json.loads(file.read_text())):
            continue
        values = tune_product(run, name, *setting) if setting else tune_ofec(run)
        words = jaxcp.component_code(name if setting else "256,239")
        entry = {"length": words.length, "radius": words.radius, "coupled": not setting}
        params = dict(zip(NAMES, values.round(3).tolist(), strict=True))
        presets = json.loads(file.read_text()) if file.exists() else {}
        presets[name] = entry | {"params": params}
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in presets.items())
        file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
