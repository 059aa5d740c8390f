"""From a name and its options to a decoder or a chain."""

import dataclasses
import inspect
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcp.backend.devices import workers
from jaxcp.backend.forms import use_barriers
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.builder import iterative
from jaxcp.decoding.chain import AnyDecoder, chain
from jaxcp.decoding.decisions import decisions_as_llrs
from jaxcp.decoding.decoder import Decoder, as_named
from jaxcp.decoding.named import HARD_RECIPES, OWN_ITERATIONS, RECIPES, Loop
from jaxcp.decoding.product import frames_per_block
from jaxcp.decoding.quantized import quantized, takes_a_quantiser
from jaxcp.parts import Part
from jaxcp.postprocessing.base import in_turn


def require_fit_place(fit_at: str | None) -> None:
    """Explain why a schedule cannot be fitted there, if so."""
    if fit_at not in (None, "waterfall", "point"):
        raise ValueError(f"fit_at is waterfall or point, not {fit_at!r}.")


def _stages(name: str) -> list[tuple[str, str]]:
    """Each stage's recipe, and its number of half iterations if one is given."""
    stages = [
        part.strip().partition(":")[::2] for part in name.lower().replace("_", "-").split("+")
    ]
    for recipe, count in stages:
        if recipe == "recall":
            raise ValueError("The decoder recall is gone. Use recall2, which loads its schedules.")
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
    if recipes[0] not in HARD_RECIPES:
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
    fit_at = given.get("fit_at")
    require_fit_place(fit_at)
    if fit_at and not decoder.fixed:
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
    `bfloat16`. `recall2` polishes short and weak product codes unless `polish` is False.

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
    polish = None if options.get("polish") is None else bool(options["polish"])
    for recipe, count in _stages(name):
        length: dict[str, Any] = lengths | {"half_iterations": half_iterations}
        if recipe in OWN_ITERATIONS:
            length = {"iterations": OWN_ITERATIONS[recipe]}
        if count:
            unit = "iterations" if isinstance(code, CoupledCode) else "half_iterations"
            length |= {"iterations": None, unit: int(count)}
        loop = partial(
            iterative,
            code,
            **length,
            weaken_spikes=True,
            known_bits=options.get("known_bits", "auto"),
            polish=bool(polish) and not decoders,
            bfloat16=bool(options.get("bfloat16")) and recipe not in HARD_RECIPES,
        )
        decoder = _build(recipe, loop, options | {"p": p})
        # Later stages lack the channel that polishing needs.
        if decoder.polishes and (decoders or polish is False):
            off = {} if decoders else {"polish": "off"}
            decoder = dataclasses.replace(decoder, polishes=False, settings=decoder.settings | off)
            decoder = as_named(decoder)
        # In a chain, a stage of hard decisions stays as it is beside the quantised ones.
        if bits is not None and step is not None and (takes_a_quantiser(decoder) or not decoders):
            decoder = quantized(decoder, bits, step)
        if decoders and decoders[-1].hard_rule and recipe not in HARD_RECIPES:
            prepare = Part(in_turn, first=decisions_as_llrs, second=decoder.prepare)
            decoder = as_named(dataclasses.replace(decoder, prepare=prepare))
        _require_fit(decoder)
        decoders.append(decoder)
    return decoders[0] if len(decoders) == 1 else chain(*decoders)
