"""Other people's tables of error rates, cut into columns with their names."""

import re
import warnings
from typing import NamedTuple

from jaxcp.io.files import PathLike, read_text
from jaxcp.io.tables import (
    COMMENT,
    cells_of,
    delimiter_of,
    is_heading,
    not_a_number,
    note_title,
    split_cells,
    to_number,
)

MAX_BYTES = 1 << 26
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


class Table(NamedTuple):
    """Rows with their line numbers. `names` is empty if the file has no header."""

    title: str
    names: list[str]
    groups: list[str]  # the line above the header, in which a plot digitiser names its sets
    rows: list[tuple[int, list[str]]]


def plain_name(name: str) -> str:
    """A column's name in lower case, without LaTeX, and with its words apart."""
    plain = re.sub(r"\\\w+\{|[${}]|(?<=\b[EeNn])_", "", name).replace("₀", "0")
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=ER)(?=[a-z])", " ", plain).lower().strip()


def role_of(name: str) -> str:
    """What a column of this name holds, or "" if it does not tell."""
    plain = plain_name(name)
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, plain)), "")


def _without_progress(path: PathLike, text: str) -> str:
    """The table of Sionna's `sim_ber`, as a terminal shows it in the end."""
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")]
    for number, line in enumerate(lines):
        unfinished = re.search(r"\|\s*iter: \d+/\d+", line)
        # Where a log gives progress a line of its own, the point comes again.
        point = line.partition("|")[0]
        if unfinished and not any(later.startswith(f"{point}|") for later in lines[number + 1 :]):
            warnings.warn(f"{path}, line {number + 1}: left out an unfinished point.", stacklevel=2)
        if unfinished or "|" not in line:
            lines[number] = ""
    return "\n".join(lines)


def _from_aff3ct(path: PathLike, text: str) -> list[Table]:
    """A table for each run."""
    tables: list[Table] = []
    title, erasures = "", False
    for number, line in enumerate(text.split("\n"), 1):
        # A terminal shows only what was written last on a line.
        line = re.sub(r"\x1b\[[\d;]*\w", "", line.rstrip("\r").rpartition("\r")[2])
        cells = [cell.strip() for cell in line.lstrip("# ").split("|") if cell.strip()]
        if found := re.match(r"\s*title\s*=(.+)", line, re.IGNORECASE):
            title = found[1].strip()
        elif found := re.search(r"Type\s*=\s*B([ES])C", line):
            erasures = found[1] == "E"
        elif "fra" in map(str.lower, cells):
            names = ["erasure" if erasures and cell.lower() == "ep" else cell for cell in cells]
            tables.append(Table(f"AFF3CT {title}".strip(), names, [], []))
        elif tables and "|" in line and not line.lstrip().startswith("#"):
            tables[-1].rows.append((number, cells))
    if not any(table.rows for table in tables):
        raise ValueError(f"{path} looks like an AFF3CT file, but has no row of results.")
    return [table for table in tables if table.rows]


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
    path: PathLike, above: list[tuple[int, str]], delimiter: str, width: int
) -> tuple[list[str], list[str]]:
    """The names nearest above the data, and the cells of the line above them."""
    for index, (number, line) in reversed(list(enumerate(above))):
        names = _names(line, delimiter, width)
        known = sum(bool(role_of(name)) for name in names)
        if len(names) >= width and (known or not COMMENT.match(line)):
            if known or not any(role_of(text) for _, text in above[:index]):
                if names[0] and UNNAMED_AXIS.fullmatch(names[0]) and width == 2:
                    names[0] = _axis_in([text for _, text in above[:index]])
                return names, split_cells(above[index - 1][1], delimiter) if index else []
        elif role_of(line) and not COMMENT.match(line) and index == len(above) - 1 and width > 2:
            raise ValueError(
                f"{path}, line {number}: this header does not have the {width} columns of the "
                "rows below it. Separate the names as the numbers are."
            )
    # Without a header, a title such as "FER against Es/N0" may still tell what two columns are.
    told = [role_of(word) for _, line in above for word in re.split(r"[\s,;]+", line)]
    axis, metrics = _axis_in([line for _, line in above]), set(told) & set(METRICS)
    if width == 2 and (axis != "x" or len(metrics) == 1):
        return [axis, metrics.pop() if len(metrics) == 1 else "y"], []
    return [], []


def read_tables(path: PathLike) -> list[Table]:
    """The tables of a file of delimited text. A header below data begins a new one."""
    text = read_text(path, MAX_BYTES, keep_returns=True)
    if re.search(r"(?i)\|\s*num blocks\s*\|", text):
        text = _without_progress(path, text)
    if re.search(r"(?im)^\s*#.*\|\s*fra\s*\|", text):
        return _from_aff3ct(path, text)
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;"')]
    lines = [(n, line) for n, line in lines if not re.fullmatch(r"[-=:|+\s]{3,}", line)]
    lines = [
        (n, re.sub(r"^\s*\||^\s*\[(?=[-\d\s\[])\[?|\]+,?\s*$(?<!B\])", "", x)) for n, x in lines
    ]
    data = [line for _, line in lines if not COMMENT.match(line)]
    delimiter = delimiter_of(data, decimal_commas=True)
    if delimiter == " " and data and len(data[-1].split()) == 1:  # such as "3,0"
        delimiter = ","
    widths = [len(cells_of(line, delimiter)) for line in data]
    tables: list[Table] = []
    above: list[tuple[int, str]] = []
    for number, line in lines:
        cells = cells_of(line, delimiter)
        numbers = sum(to_number(cell.rstrip("% ")) is not None for cell in cells)
        names = sum(bool(role_of(cell)) for cell in cells)
        if COMMENT.match(line) or (not numbers and names > 1):
            above.append((number, line))
        elif not tables and numbers < 2 and is_heading(cells, widths[-1]):
            note_title(path, number, cells)
            above.append((number, line))
        elif not numbers:
            raise not_a_number(path, number, 0, cells[0] if cells else "")
        else:
            header = _header(path, above, delimiter, len(cells))
            if not tables or sum(bool(role_of(name)) for name in header[0]) > 1:
                legend = (re.fullmatch(r"% curve \d+: ?(.*)", text) for _, text in above)
                labels = [found[1] for found in legend if found]
                tables.append(Table("", header[0], labels or header[1], []))
            tables[-1].rows.append((number, cells))
            above = []
    if not tables:
        raise ValueError(f"{path} holds no row of numbers.")
    return tables
