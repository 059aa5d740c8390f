"""Other people's tables of error rates, cut into columns with their names."""

import re
from typing import NamedTuple

from jaxcp.io.files import PathLike
from jaxcp.io.tables import (
    COMMENT,
    Line,
    data_lines,
    delimiter_of,
    is_title,
    split_cells,
    to_number,
)

_WORD = r"(?<![a-z])({})(?![a-z])".format
BOUNDS = {"low": _WORD("low|lower|lo|min|lb"), "high": _WORD("high|upper|hi|max|ub")}
_UNITS = "bit|frame|block|word|codeword|packet"
METRICS = {
    "ber": _WORD("ber|pb|p_b|bit.?error.?(rate|ratio|prob[a-z]*)"),
    "fer": _WORD(
        "fer|bler|wer|cer|^per|(frame|block|word|codeword|packet).?error.?(rate|ratio|prob[a-z]*)"
    ),
}
# What a column holds, by its name. The first match counts. A name with BER in it may still be
# that of a bound, which only the other columns can tell.
_ROLES = {
    "ebn0": r"eb\W?_?n[0o]|snr_?b(?![a-z])|snr per bit",
    "esn0": r"es\W?_?n[0o]",
    "snr": _WORD("snr(db)?"),
    "pre-fec-ber": r"pre\W?_?fec|(input|channel|raw)\W?_?ber|ber\W?_?in\b"
    rf"|crossover|^ep$|^(?!.*({_UNITS}).?error).*error prob|channel.*error prob",
    "erasure": r"erasure",
    "spread": _WORD("std|stderr|sigma|err|ci|var") + rf"(?!.*({'|'.join(BOUNDS.values())}))",
    **METRICS,
    **BOUNDS,
    "count": _WORD("thr|seconds|time|et/rt|errors|bits|be|note|notes|status"),
    "frames": r"^(fra|frames)$",
    "bad": r"^fe$",
    "x": r"^x$",
    "rate": r"^(y|rate|error.?rate)$",
}
AXES = ("ebn0", "esn0", "snr", "pre-fec-ber", "erasure")
UNNAMED_AXIS = re.compile(r"(?i)\W*(x|db|x\W+db)?\W*")
# How a title names an axis: as in "BER against launch power", or by a word that is no SNR of ours.
_AGAINST = re.compile(r"(?i)\b(?:against|versus|vs\b\.?|as a function of)\s+(?:the\s+)?([^,;\t]+)")
_OTHER_AXIS = re.compile(r"(?i)\b([a-z]snr|sinr|sndr|cnr|c/n0?|dbm)(?![a-z])")
# Around a line: the first bar of a Markdown table, and the brackets of a printed array.
_FRAME = re.compile(r"^\s*\||^\s*\[(?=[-\d\s\[])\[?|\]+,?\s*$(?<!B\])")


class Table(NamedTuple):
    """Lines of data under their columns' names, which are none if the file has no header."""

    title: str
    names: list[str]
    groups: list[str]  # the line above the header, in which a plot digitiser names its sets
    rows: list[Line]


def plain_name(name: str) -> str:
    """A column's name in lower case, without LaTeX, and with its words apart."""
    plain = re.sub(r"\\\w+\{|[${}]|(?<=\b[EeNn])_", "", name).replace("₀", "0")
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=ER)(?=[a-z])", " ", plain).lower().strip()


def role_of(name: str) -> str:
    """What a column of this name holds, or "" if it does not tell."""
    plain = plain_name(name)
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, plain)), "")


def _names(line: str, delimiter: str, width: int) -> list[str]:
    """The column names in this line, which may use another delimiter than the data."""
    line = COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
    glued = re.sub(r"\s+(?=[(\[]|d[Bb]\b)", "_", line)  # a unit belongs to the name before it
    wide = re.sub(r"\s{2,}", "\t", line.strip())
    ways = [split_cells(line, delimiter), split_cells(wide, "\t"), split_cells(glued, " ")]
    ways += [split_cells(line, other) for other in ",;"]
    return next((way for way in ways if len(way) == width), ways[0] if delimiter != " " else [])


def _axis_in(title: list[str]) -> str:
    """The axis that these lines name, or "x"."""
    text = "\t".join(title)
    if (said := _AGAINST.search(text)) and role_of(said[1]) in AXES:
        return role_of(said[1])
    if other := _OTHER_AXIS.search(text):
        return said[1].strip(' ."') if said and other[1] in said[1] else other[1]
    if len(axes := {role_of(word) for word in re.split(r"[\s,;]+", text)} & set(AXES)) == 1:
        return axes.pop()
    # "Chase versus Pyndiah" names no axis.
    if said and role_of(text[: said.start()].rpartition("\t")[2]) in METRICS:
        return "x" if role_of(said[1]) else said[1].strip(' ."')
    return "x"


def _header(
    path: PathLike, above: list[Line], delimiter: str, width: int
) -> tuple[list[str], list[str]]:
    """The names nearest above the data, and the cells of the line above them."""
    texts = [line.text for line in above]
    for index, line in reversed(list(enumerate(above))):
        names = _names(line.text, delimiter, width)
        known = any(map(role_of, names))
        if len(names) >= width and (known or not line.is_comment):
            if known or not any(map(role_of, texts[:index])):
                if names[0] and UNNAMED_AXIS.fullmatch(names[0]) and width == 2:
                    names[0] = _axis_in(texts[:index])
                return names, above[index - 1].cells if index else []
        elif line is above[-1] and role_of(line.text) and not line.is_comment and width > 2:
            raise ValueError(
                f"{path}, line {line.number}: this header does not have the {width} columns of the "
                "rows below it. Separate the names as the numbers are."
            )
    # Without a header, a title such as "FER against Es/N0" may still tell what two columns are.
    told = [role_of(word) for text in texts for word in re.split(r"[\s,;]+", text)]
    axis, metrics = _axis_in(texts), set(told) & set(METRICS)
    if width == 2 and (axis != "x" or len(metrics) == 1):
        return [axis, metrics.pop() if len(metrics) == 1 else "y"], []
    return [], []


def _count_numbers(cells: list[str]) -> int:
    return sum(to_number(cell.rstrip("% ")) is not None for cell in cells)


def _is_header(cells: list[str]) -> bool:
    return not _count_numbers(cells) and sum(bool(role_of(cell)) for cell in cells) > 1


def _is_title(cells: list[str], width: int) -> bool:
    """A point has two numbers, however many words stand beside them."""
    return _count_numbers(cells) < 2 and is_title(cells, width)


def tables_of_text(path: PathLike, text: str) -> list[Table]:
    """The tables in delimited text. A header below data begins a new one."""
    texts = [(n, _FRAME.sub("", line)) for n, line in enumerate(text.splitlines(), 1)]
    texts = [(n, line) for n, line in texts if line.strip(' \t,;"')]
    delimiter = delimiter_of(texts, decimal_commas=True)
    data = [line for _, line in texts if not COMMENT.match(line)]
    if delimiter == " " and data and len(data[-1].split()) == 1:  # such as "3,0"
        delimiter = ","
    tables: list[Table] = []
    for above, line in data_lines(path, texts, delimiter, _is_title, _is_header):
        if not _count_numbers(line.cells):
            raise line.not_a_number(path, 0)
        names, groups = _header(path, above, delimiter, len(line.cells))
        if not tables or _is_header(names):
            legend = (re.fullmatch(r"% curve \d+: ?(.*)", each.text) for each in above)
            tables.append(Table("", names, [found[1] for found in legend if found] or groups, []))
        tables[-1].rows.append(line)
    return tables
