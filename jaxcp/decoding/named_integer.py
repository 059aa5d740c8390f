"""The named integer decoders, and the defaults of their widths and their step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp.checks import require_integer
from jaxcp.codes.frames import word_codes
from jaxcp.components.integer import integer_chase
from jaxcp.components.patterns import make_patterns
from jaxcp.decoding.integer import IntegerPassing, known_mark, storage_type
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.preparation import Preparation
from jaxcp.decoding.presets import integer_coefficients, ruled_scales
from jaxcp.parts import Part
from jaxcp.postprocessing import integer as rules
from jaxcp.postprocessing.base import PostProcessing, from_lists
from jaxcp.postprocessing.integer import ROUNDINGS, STEP_GRID, STEP_RANGE, Arithmetic
from jaxcp.postprocessing.scaling import unscaled

_BITS = 6
# By the narrower of the channel and the messages. A bit more buys some range and some resolution.
_STEPS = {2: 2.5, 3: 1.625, 4: 1.0, 5: 0.625, 6: 0.4375, 7: 0.3125}
_FINEST_STEP = 0.25

# From a stage of the right code and length, its arithmetic, p and the step.
Rule = Callable[[MessagePassing, Arithmetic, int, float], PostProcessing]


def _list_rule(like: MessagePassing, arithmetic: Arithmetic, p: int, step: float) -> PostProcessing:
    ruled: Any = integer_coefficients(like.code, like.half_iterations, p)
    radii = tuple(words.radius for words in word_codes(like.code))
    apply = Part(rules.list_rule, arithmetic=arithmetic, radii=radii)
    init = from_lists(**ruled)
    return PostProcessing(init, apply, fixed=True, per_word=True)


def _chase_rule(
    like: MessagePassing, arithmetic: Arithmetic, p: int, step: float
) -> PostProcessing:
    """It has the coefficients of `mcpd-gmi`, with that of a bit without an alternative in steps."""
    ruled: Any = ruled_scales("mcpd-gmi", like.code, like.half_iterations, p, like.sweeps)
    init = from_lists(alpha=ruled["gamma"], beta=ruled["delta"] / step)
    apply = Part(rules.chase_rule, arithmetic=arithmetic)
    return PostProcessing(init, apply, fixed=True, per_word=True)


def _arithmetic(given: dict[str, Any]) -> Arithmetic:
    def width(name: str, default: int, least: int, most: int) -> int:
        return require_integer(name, given.get(name, default), least, most)

    bits = width("bits", _BITS, 2, 10)
    channel, message = width("channel_bits", bits, 2, 10), width("message_bits", bits, 2, 10)
    inputs = width("input_bits", max(channel, message) + 1, channel, 12)
    if (rounding := given.get("rounding", "nearest")) not in ROUNDINGS:
        raise ValueError(f"Unknown rounding {rounding!r}. Use {', '.join(ROUNDINGS)}.")
    metric, fraction = width("metric_bits", inputs + 1, 2, 13), width("fraction_bits", 5, 1, 7)
    return Arithmetic(channel, message, inputs, metric, fraction, rounding)


def _step_of(arithmetic: Arithmetic, step: float | None) -> float:
    if step is None:
        return _STEPS.get(min(arithmetic.channel_bits, arithmetic.message_bits), _FINEST_STEP)
    least, most = np.divide(STEP_RANGE, STEP_GRID)
    if not least <= step <= most:
        raise ValueError(f"The step is an LLR from {least:g} to {most:g}, but is {step}.")
    return round(step * STEP_GRID) / STEP_GRID


def _settings(arithmetic: Arithmetic, step: float) -> dict[str, Any]:
    """The fewest options that give these, so that two spellings of a decoder are one point."""
    settings: dict[str, Any] = {}
    if arithmetic.channel_bits == arithmetic.message_bits != _BITS:
        settings["bits"] = arithmetic.channel_bits
    for name, value in arithmetic._asdict().items():  # a default follows from the fields before it
        if value != getattr(_arithmetic(settings), name):
            settings[name] = value
    return settings | ({} if step == _step_of(arithmetic, None) else {"step": step})


def _recipe(rule: Rule, default_patterns: str | None) -> Callable[..., IntegerPassing]:
    def build(
        loop: Callable[..., MessagePassing],
        p: int,
        patterns: Any = default_patterns,
        bits: int | None = None,
        step: float | None = None,
        channel_bits: int | None = None,
        message_bits: int | None = None,
        input_bits: int | None = None,
        metric_bits: int | None = None,
        fraction_bits: int | None = None,
        rounding: str | None = None,
    ) -> IntegerPassing:
        values = channel_bits, message_bits, input_bits, metric_bits, fraction_bits, rounding
        options = dict(zip(Arithmetic._fields, values, strict=True), bits=bits)
        arithmetic = _arithmetic({name: x for name, x in options.items() if x is not None})
        chosen = make_patterns(p, "chase2" if patterns is None else patterns)
        component = Part(
            integer_chase,
            p=int(p),
            patterns=None if patterns is None else chosen,
            input_bits=arithmetic.input_bits,
            metric_bits=arithmetic.metric_bits,
            known=known_mark(arithmetic),
        )
        decide = Part(
            rules.with_tie_break, bits=arithmetic.input_bits, known=known_mark(arithmetic)
        )
        like = loop(component, unscaled(), decide=decide, known_bits="auto", bfloat16=False)
        step = _step_of(arithmetic, step)
        fields = like.fields_of(MessagePassing)
        fields["settings"] = like.settings | _settings(arithmetic, step)
        fields |= {"post": rule(like, arithmetic, p, step), "prepare": Preparation()}
        fields["message_type"] = storage_type(arithmetic)
        return IntegerPassing(**fields, arithmetic=arithmetic, step=step)

    return build


INTEGER_RECIPES = {
    "list-int": _recipe(_list_rule, None),
    "chase-int": _recipe(_chase_rule, "chase2"),
}
