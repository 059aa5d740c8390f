"""The named decoders, each a few lines that compose the parts."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp.backend.devices import workers
from jaxcp.backend.forms import use_barriers
from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.components.app import app, max_log_app
from jaxcp.components.base import ComponentDecoder, SoftOutput
from jaxcp.components.bdd import hard_decision, ideal_decision
from jaxcp.components.chase import chase
from jaxcp.components.extrinsic import extrinsic_chase
from jaxcp.components.list_probability import list_probability
from jaxcp.components.marking import (
    below_messages,
    decided_at_channel_size,
    soft_aided_marking,
    stall_removal,
)
from jaxcp.components.recall import recall
from jaxcp.decoding.builder import iterative
from jaxcp.decoding.chain import AnyDecoder, chain
from jaxcp.decoding.decisions import bare_decision, best_candidate, next_input, signs_only
from jaxcp.decoding.decoder import Decoder, as_named
from jaxcp.decoding.packed.rules import IBDD, IDEAL, HardRule, anchor_rule
from jaxcp.decoding.presets import recall_coefficients, ruled_coefficients
from jaxcp.decoding.product import frames_per_block
from jaxcp.decoding.quantized import quantized, takes_a_quantiser
from jaxcp.parts import Part
from jaxcp.postprocessing import hard
from jaxcp.postprocessing import scaling as pp
from jaxcp.postprocessing.base import PostProcessing
from jaxcp.postprocessing.corrected import corrected_scaling
from jaxcp.postprocessing.trainable import neural, piecewise_linear

# `iterative` with the code and the number of half iterations filled in.
Loop = Callable[..., Decoder]
Numbers = Sequence[float] | float


def _fitted(loop: Loop, component: ComponentDecoder, post: str, objective: str) -> Decoder:
    choices: dict[str, Callable[[], PostProcessing]] = {
        "scaling": pp.linear_scaling,
        "none": pp.unscaled,
        "piecewise": piecewise_linear,
        "neural": neural,
    }
    if post not in choices:
        raise ValueError(f"Unknown post-processing {post!r}. Use {', '.join(choices)}.")
    return loop(component, choices[post](), objective=objective)


def _pyndiah(
    loop: Loop,
    p: int,
    patterns: Any = "chase2",
    alpha: Numbers = pp.PYNDIAH_ALPHA,
    beta: Numbers = pp.PYNDIAH_BETA,
) -> Decoder:
    post = pp.pyndiah_scaling(alpha, beta)
    component = chase(p, patterns=patterns)
    return loop(component, post, prepare=pp.normalize_channel, decide=best_candidate)


def _mcpd_gmi(
    loop: Loop, p: int, patterns: Any = "chase2", post: str = "scaling", objective: str = "l_in"
) -> Decoder:
    return _fitted(loop, chase(p, patterns=patterns), post, objective)


def _ecpd_gmi(
    loop: Loop, p: int, patterns: Any = "chase2", post: str = "scaling", objective: str = "l_in"
) -> Decoder:
    return _fitted(loop, extrinsic_chase(p, patterns=patterns), post, objective)


def _ecpd(loop: Loop, p: int, patterns: Any = "chase2") -> Decoder:
    return loop(extrinsic_chase(p, patterns=patterns), pp.unscaled())


def _bp(loop: Loop, post: str = "scaling", objective: str = "l_in") -> Decoder:
    return _fitted(loop, app(), post, objective)


def _max_log(loop: Loop, post: str = "scaling", objective: str = "l_in") -> Decoder:
    return _fitted(loop, max_log_app(), post, objective)


def _list_gmi(
    loop: Loop,
    p: int,
    patterns: Any = "chase2",
    unlisted: str = "constant",
    post: str = "scaling",
    objective: str = "l_in",
) -> Decoder:
    return _fitted(loop, list_probability(p, patterns=patterns, unlisted=unlisted), post, objective)


def _by_parity(
    code: ComponentCode, *llrs: Array, extended: ComponentDecoder, other: ComponentDecoder
) -> SoftOutput:
    return (extended if code.extended else other)(code, *llrs)


def _learned(loop: Loop, p: int) -> Decoder:
    listed = partial(list_probability, p, unlisted="explored")
    component = Part(
        _by_parity, extended=listed(patterns="parity-logistic"), other=listed(patterns="logistic")
    )
    return loop(component, neural(features=("confidence", "gap", "best_metric")))


def _recall(loop: Loop, p: int, patterns: Any = None) -> Decoder:
    decoder = loop(recall(p, patterns=patterns), corrected_scaling())
    coefficients: dict[str, Any] = recall_coefficients(decoder.code, decoder.half_iterations)
    return dataclasses.replace(decoder, post=corrected_scaling(**coefficients))


def _recall2(loop: Loop, p: int, patterns: Any = None) -> Decoder:
    decoder = loop(recall(p, patterns=patterns), corrected_scaling())
    coefficients: dict[str, Any] = ruled_coefficients(decoder.code, decoder.half_iterations, p)
    return dataclasses.replace(decoder, post=corrected_scaling(**coefficients))


def _aff3ct(
    loop: Loop,
    p: int,
    alpha: Numbers = 0.5,
    beta: Numbers | None = None,
    cp_coef: Sequence[float] = (1, 1, 1, 1, 0),
) -> Decoder:
    post = pp.aff3ct_scaling(alpha, beta, cp_coef)
    return loop(chase(p, flip_parity=False), post, decide=best_candidate, columns_first=True)


def _hard(loop: Loop, component: ComponentDecoder, rule: HardRule) -> Decoder:
    post = pp.pass_decision()
    decoder = loop(component, post, prepare=signs_only, decide=bare_decision, weaken_spikes=False)
    return dataclasses.replace(decoder, packed=rule)


def _ibdd(loop: Loop) -> Decoder:
    return _hard(loop, hard_decision(), IBDD)


def _ideal(loop: Loop) -> Decoder:
    return _hard(loop, ideal_decision(), IDEAL)


def _on_packed_bits_only(code: ComponentCode, *llrs: Array) -> SoftOutput:
    raise ValueError(
        "Anchor decoding undoes the work of crossing words, so it has no soft output of one word "
        "to quantise, analyse or compose. Decode or simulate with it as it is, or use ibdd."
    )


def _anchor(loop: Loop, conflicts: int = 1) -> Decoder:
    rule = anchor_rule(require_integer("conflicts", conflicts, 0, 1 << 10))
    return _hard(loop, _on_packed_bits_only, rule)


def _hybrid(loop: Loop, post: PostProcessing) -> Decoder:
    return loop(hard_decision(), post, decide=next_input, objective="l_ch")


def _ibdd_sr(loop: Loop) -> Decoder:
    return _hybrid(loop, pp.linear_scaling(delta=4))


def _ibdd_cr(loop: Loop) -> Decoder:
    return _hybrid(loop, hard.combined_reliability())


def _tb_bmp(loop: Loop) -> Decoder:
    return _hybrid(loop, hard.two_bit_messages())


def _marked(loop: Loop, component: ComponentDecoder) -> Decoder:
    post = hard.trusting_codewords()
    return loop(
        component, post, prepare=below_messages, decide=decided_at_channel_size, weaken_spikes=False
    )


def _sabm(loop: Loop) -> Decoder:
    decoder = _marked(loop, soft_aided_marking())
    first_half = 2 * math.ceil(decoder.half_iterations / 4)  # in whole iterations
    return dataclasses.replace(decoder, post=hard.marking(aided_steps=first_half))


def _flip(loop: Loop) -> Decoder:
    return _marked(loop, stall_removal(erase=False))


def _erase(loop: Loop) -> Decoder:
    return _marked(loop, stall_removal(erase=True))


RECIPES: dict[str, Callable[..., Decoder]] = {
    "pyndiah": _pyndiah,
    "mcpd-gmi": _mcpd_gmi,
    "ecpd-gmi": _ecpd_gmi,
    "ecpd": _ecpd,
    "bp": _bp,
    "max-log": _max_log,
    "list-gmi": _list_gmi,
    "learned": _learned,
    "recall": _recall,
    "recall2": _recall2,
    "aff3ct": _aff3ct,
    "ibdd": _ibdd,
    "ideal": _ideal,
    "anchor": _anchor,
    "ibdd-sr": _ibdd_sr,
    "ibdd-cr": _ibdd_cr,
    "tb-bmp": _tb_bmp,
    "sabm": _sabm,
    "flip": _flip,
    "erase": _erase,
}
# Stall removal has a length of its own: one iteration finds the failed words, and two mend them.
_OWN_ITERATIONS = {"flip": 3, "erase": 3}
_HARD = ("ibdd", "ideal", "anchor", "sabm", "flip", "erase")  # their messages are flags


def _stages(name: str) -> list[tuple[str, str]]:
    """Each stage's recipe, and its number of half iterations if one is given."""
    stages = [
        part.strip().partition(":")[::2] for part in name.lower().replace("_", "-").split("+")
    ]
    for recipe, count in stages:
        if recipe not in RECIPES or not (count.isdecimal() or not count):
            raise ValueError(
                f"Unknown decoder {name!r}. Use {', '.join(RECIPES)}, "
                "or a chain such as mcpd-gmi:16+ibdd:4."
            )
    return stages


def options_of(name: str) -> set[str]:
    """The options that `make_decoder` takes for this decoder or chain."""
    recipes = [recipe for recipe, _ in _stages(name)]
    signatures = (inspect.signature(RECIPES[recipe]) for recipe in recipes)
    options = {"bits", "step", "known_bits"}.union(
        *(list(each.parameters)[1:] for each in signatures)
    )
    if recipes[0] not in _HARD:
        options |= {"polish", "bfloat16"}
    return options | ({"fit_at"} if "post" in options else set())


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | None) else np.asarray(value, float).ravel().tolist()


def _build(name: str, loop: Loop, given: dict[str, Any]) -> Decoder:
    parameters = inspect.signature(RECIPES[name]).parameters
    own = {option: value for option, value in given.items() if option in parameters}
    decoder = RECIPES[name](loop, **own)
    # Defaults are left out, so that a new option never changes what older files refer to.
    settings: dict[str, Any] = {"decoder": name} | ({"p": int(own.pop("p"))} if "p" in own else {})
    for option, value in own.items():
        if option == "patterns" and not isinstance(value, str | None):
            settings[option] = ["".join(str(int(bit)) for bit in row) for row in value]
        elif _plain(value) != _plain(parameters[option].default):
            settings[option] = _plain(value)
    if (fit_at := given.get("fit_at", "point")) not in ("point", "waterfall"):
        raise ValueError(f"A schedule is fitted at the point or at the waterfall, not {fit_at!r}.")
    if fit_at != "point" and not decoder.fixed:
        settings["fit_at"] = fit_at
    return as_named(dataclasses.replace(decoder, settings=decoder.settings | settings))


def _require_fit(decoder: Decoder) -> None:
    """Report now, and not in the middle of a run, that the component does not suit the code."""
    if decoder.hard_rule or decoder.needs_sent:
        return
    code = decoder.code
    for words in word_codes(code):
        # A simulation of a product code will trace the same call, and then finds it cached.
        bits = frames_per_block(code) * code.length if isinstance(code, ProductCode) else 0
        llr = jax.ShapeDtypeStruct((bits // words.length or 1, words.length), np.float32)
        with use_barriers(True), jax.default_device(workers()[0]):
            jax.eval_shape(partial(decoder.component, words), llr, llr)


def make_decoder(
    name: str,
    code: AnyCode,
    *,
    p: int = 5,
    half_iterations: int = 20,
    bits: int | None = None,
    step: float | None = None,
    iterations: int | None = None,
    window: int | None = None,
    sweeps: int | None = None,
    **options: Any,
) -> AnyDecoder:
    """A named decoder; docs/decoders.md lists the names and their options.

    `"mcpd-gmi:16+ibdd:4"` is a chain, with each stage's half iterations; on a coupled code the
    counts are iterations. `bits` and `step` quantise the messages. A decoder without test patterns
    ignores `p`. `iterative` explains `iterations`, `window`, `sweeps`, `polish` and
    `bfloat16`.

    >>> jaxcp.make_decoder("pyndiah", jaxcp.ProductCode(jaxcp.ebch(32, 26)), p=4).settings
    {'decoder': 'pyndiah', 'p': 4}
    """
    if unknown := set(options) - options_of(name):
        raise ValueError(
            f"The decoder {name} has no option {', '.join(sorted(unknown))}. "
            f"It takes {', '.join(sorted(options_of(name)))}."
        )
    if (bits is None) != (step is None):
        raise ValueError("Quantised messages need both bits and step, such as 5 and 1.0.")
    lengths = {"iterations": iterations, "window": window, "sweeps": sweeps}
    decoders: list[Any] = []
    for recipe, count in _stages(name):
        length: dict[str, Any] = lengths | {"half_iterations": half_iterations}
        if recipe in _OWN_ITERATIONS:
            length = {"iterations": _OWN_ITERATIONS[recipe]}
        if count:
            unit = "iterations" if isinstance(code, CoupledCode) else "half_iterations"
            length |= {"iterations": None, unit: int(count)}
        loop = partial(
            iterative,
            code,
            **length,
            weaken_spikes=True,
            known_bits=options.get("known_bits", "auto"),
            polish=bool(options.get("polish")) and not decoders,  # later stages lack the channel
            bfloat16=bool(options.get("bfloat16")) and recipe not in _HARD,
        )
        decoder = _build(recipe, loop, options | {"p": p})
        # In a chain, a stage of hard decisions stays as it is beside the quantised ones.
        if bits is not None and step is not None and (takes_a_quantiser(decoder) or not decoders):
            decoder = quantized(decoder, bits, step)
        _require_fit(decoder)
        decoders.append(decoder)
    return decoders[0] if len(decoders) == 1 else chain(*decoders)
