"""The named decoders, each a few lines that compose the parts."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes
from jaxcp.components.app import app, max_log_app
from jaxcp.components.base import ComponentDecoder, SoftOutput
from jaxcp.components.bdd import hard_decision
from jaxcp.components.chase import chase
from jaxcp.components.extrinsic import extrinsic_chase
from jaxcp.components.list_probability import list_probability
from jaxcp.components.recall import recall
from jaxcp.decoding.chain import AnyDecoder, chain
from jaxcp.decoding.decisions import bare_decision, best_candidate, next_input, signs_only
from jaxcp.decoding.decoder import Decoder, as_named, iterative
from jaxcp.decoding.presets import recall_coefficients
from jaxcp.decoding.quantized import quantized
from jaxcp.parts import Part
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


def _aff3ct(
    loop: Loop,
    p: int,
    alpha: Numbers = 0.5,
    beta: Numbers | None = None,
    cp_coef: Sequence[float] = (1, 1, 1, 1, 0),
) -> Decoder:
    post = pp.aff3ct_scaling(alpha, beta, cp_coef)
    return loop(chase(p, flip_parity=False), post, decide=best_candidate, columns_first=True)


def _ibdd(loop: Loop) -> Decoder:
    return loop(hard_decision(), pp.pass_decision(), prepare=signs_only, decide=bare_decision)


def _ibdd_sr(loop: Loop) -> Decoder:
    return loop(hard_decision(), pp.linear_scaling(delta=4), decide=next_input, objective="l_ch")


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
    "aff3ct": _aff3ct,
    "ibdd": _ibdd,
    "ibdd-sr": _ibdd_sr,
}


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
    signatures = (inspect.signature(RECIPES[recipe]) for recipe, _ in _stages(name))
    options = {"bits", "step"}.union(*(list(each.parameters)[1:] for each in signatures))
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
    ignores `p`. `iterative` explains `iterations`, `window` and `sweeps`.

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
    decoders, coupled = [], isinstance(code, CoupledCode)
    for recipe, count in _stages(name):
        length: dict[str, Any] = {"half_iterations": half_iterations, "iterations": iterations}
        if count:
            length = {"iterations" if coupled else "half_iterations": int(count)}
        loop = partial(iterative, code, **length, window=window, sweeps=sweeps)
        decoder = _build(recipe, loop, options | {"p": p})
        # Report a misfit now, not in the middle of a run.
        for words in word_codes(code):
            llr = jax.ShapeDtypeStruct((1, words.length), np.float32)
            jax.eval_shape(partial(decoder.component, words), llr, llr)
        decoders.append(decoder if bits is None or step is None else quantized(decoder, bits, step))
    return decoders[0] if len(decoders) == 1 else chain(*decoders)
