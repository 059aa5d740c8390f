"""Values as `$readmemh` takes them, and as `$writememh` or a testbench writes them."""

import re

import numpy as np

from jaxcp.io.files import PathLike, read_text

_COMMENT = re.compile(r"(?s)//[^\n]*|/\*.*?\*/")
_VALUE = re.compile(r"[0-9a-fxz]+")


def as_lines(values: np.ndarray, bits: int) -> bytes:
    """One value a line, in two's complement, with as many digits as `bits` need."""
    lines = np.array([f"{value:0{-(-bits // 4)}x}\n" for value in range(1 << bits)], bytes)
    return lines[values.ravel().astype(np.int32) & (1 << bits) - 1].tobytes()


def read_words(path: PathLike) -> list[str]:
    """The values of a dump, as they are spelled. Unknown digits, x and z, stay."""
    words = _COMMENT.sub(" ", read_text(path)).lower().replace("_", "").split()
    addresses = [place for place, word in enumerate(words) if word[0] == "@"]
    for earlier, place in enumerate(addresses):
        if words[place][1:].lstrip("0") != f"{place - earlier:x}".lstrip("0"):
            raise ValueError(
                f"{path} jumps to the address {words[place]} after {place - earlier} values. "
                "Dump all values in order, from the address 0."
            )
    words = [word.removeprefix("0x") or "x" for word in words if word[0] != "@"]
    if stray := [word for word in set(words) if not _VALUE.fullmatch(word)]:
        raise ValueError(
            f"{path} holds {min(stray, key=words.index)!r}, which is not hexadecimal. Write each "
            "value with %h, and any other text after //."
        )
    return words


def value_of(word: str, bits: int, signed: bool) -> int | None:
    """None if it has unknown digits, or does not fit. A wider register may extend its sign."""
    if "x" in word or "z" in word:
        return None
    value = int(word, 16)
    if value < 1 << bits:
        return value - (signed and value >> bits - 1) * (1 << bits)
    value -= 1 << 4 * len(word)
    return value if signed and value >= -(1 << bits - 1) else None
