"""Which decoders give other results than release 0.3 gave under the same name and options.

A point's identity holds its decoder's revision, so that their counts are never added up.
"""

from itertools import pairwise
from typing import Any

from jaxcp.codes.frames import word_codes
from jaxcp.decoding.calibration import Calibrated
from jaxcp.decoding.chain import AnyDecoder, stages_of
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.named import HARD_RECIPES, SIGN_RECIPES


def _decides_otherwise(stage: Decoder) -> bool:
    if stage.polishes:  # unasked, or on short words from fewer of them
        shortest = min(words.length for words in word_codes(stage.code))
        if "polish" not in stage.settings or shortest < 128:
            return True
    return stage.settings["decoder"] == "pyndiah" and "bits" in stage.settings


def _hands_on_other_sizes(stage: Decoder, following: Decoder) -> bool:
    if stage.hard_rule:
        return following.settings["decoder"] not in HARD_RECIPES
    has_other_sizes = stage.polishes or isinstance(stage.decide, Calibrated)
    return has_other_sizes and following.settings["decoder"] not in SIGN_RECIPES


def revision_of(decoder: AnyDecoder) -> dict[str, Any]:
    """The setting that marks a later revision, or nothing for the first."""
    stages = stages_of(decoder)
    changed = any(map(_decides_otherwise, stages))
    changed |= any(_hands_on_other_sizes(*pair) for pair in pairwise(stages))
    return {"revision": 2} if changed else {}
