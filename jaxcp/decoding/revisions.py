"""Which decoders give other results than release 0.3 gave under the same name and options.

A point's identity holds its decoder's revision, so that their counts are never added up.
"""

from typing import Any

from jaxcp.codes.frames import word_codes
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.description import is_polishing
from jaxcp.decoding.named import SIGN_RECIPES
from jaxcp.decoding.stages import Iterating, Stage


def _has_changed(stage: Stage, before: tuple[Stage, ...]) -> bool:
    if is_polishing(stage):  # unasked, from fewer short words, or from the channel in a chain
        is_short = min(words.length for words in word_codes(stage.code)) < 128
        is_later = any(isinstance(each, Iterating) for each in before[1:])
        return not stage.settings or is_short or is_later
    if not isinstance(stage, Iterating):
        return False
    name = stage.settings["decoder"]
    if stage.prepare.gain != 1 or (name == "pyndiah" and "bits" in stage.settings):
        return True
    if not before or name in SIGN_RECIPES:
        return False
    # It hears other sizes than it did, from a calibrated or a polished output.
    return not isinstance(before[-1], Iterating) or before[-1].settings["decoder"] == "recall2"


def revision_of(decoder: Decoder) -> dict[str, Any]:
    """The setting that marks a later revision, or nothing for the first."""
    changed = (_has_changed(x, decoder.stages[:place]) for place, x in enumerate(decoder.stages))
    return {"revision": 2} if any(changed) else {}
