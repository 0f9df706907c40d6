"""From a table's bytes to cells, and from cells to numbers."""

import csv
import io
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import chardet

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_SPACES = " \u00a0\u202f\u2009'’"  # all in use between groups of thousands
# Invisible marks go, and full-width digits and signs become ASCII.
_PLAIN = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+", "\ufeff\u200b")
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_ENCODINGS += ["cp1252", "cp1251", "cp932", "gb18030"]  # of Windows


class Row(NamedTuple):
    """The cells of one line that is not empty."""

    line: int
    cells: list[str]


def decode(raw: bytes) -> tuple[str, str]:
    """The text, and its encoding."""
    words = re.sub(rb"[\d.,;\s]{8,}", b"\n", raw)  # numbers would drown the few that tell
    encoding = chardet.detect(words, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    return raw.decode(encoding, "replace").translate(_PLAIN).rstrip("\x1a\x00"), encoding


def split(text: str, delimiter: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter, which is worked out unless it is given."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    if delimiter in ("tab", r"\t"):
        delimiter = "\t"
    if delimiter is None:
        delimiter = _find_delimiter(text, decimal)
    if len(delimiter) != 1:
        raise ValueError(f"the delimiter must be one character, got {delimiter!r}.")
    return _rows(text, delimiter), delimiter


def _rows(text: str, delimiter: str) -> list[Row]:
    lines = (line.strip() if delimiter == " " else line for line in io.StringIO(text, newline=None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    # "# " starts a comment, while a cell like "#N/A" or "#DIV/0!" is a spreadsheet's error value.
    comment = re.compile(r"#(?![A-Z/0]+[!?]?$)")
    return [row for row in rows if any(row.cells) and not comment.match(row.cells[0])]


def _find_delimiter(text: str, decimal: str | None) -> str:
    lines = [line for line in text.splitlines() if line.strip()]
    body = "\n".join(lines[-200:])
    for candidate in "\t;|" if decimal == "," else "\t;|,":
        rows = _rows(body, candidate)
        if 2 * sum(len(row.cells) > 1 for row in rows) > len(rows):
            if candidate == "," and decimal is None and _commas_are_decimal(lines):
                break
            return candidate
    rows = _rows(body, " ")
    grouped = re.compile(r"-?\d{1,3}( \d{3})+([.,]\d+)?")
    spaced = [r for r in rows if len(r.cells) > 1 and all(map(looks_numeric, r.cells))]
    if 2 * len(spaced) > len(rows) and not all(
        grouped.fullmatch(" ".join(r.cells)) for r in spaced
    ):
        return " "
    return ";"  # one column, in which a comma is part of the number


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether lines like `1,5` are one number each, rather than two."""
    body = [line.strip() for line in lines if re.match(r"\s*[-+\u2212]?[\d.]", line)]
    numbers = [re.fullmatch(r"([-+]?\d+)(?:,(\d+)(?:[eE][-+]?\d+)?)?", line) for line in body]
    parts = [(match[1], match[2]) for match in numbers if match]
    if len(parts) < len(body) or not body:
        return False
    heading = [
        line for line in lines[: [x.strip() for x in lines].index(body[0])] if line.strip(",")
    ]
    if any(whole == "-0" or part is None or re.match(r"0\d", part) for whole, part in parts):
        return not heading or heading[-1].count(",") != 1
    if heading and heading[-1].count(",") == 1:
        return False
    # Fixed-point numbers all have one length, and no others end in zero.
    if len({len(part) for _, part in parts}) > 1 and any(p.endswith("0") for _, p in parts):
        return False
    raise ValueError(
        f"{body[0]!r} could be two whole numbers, or one with a decimal comma. "
        "Set delimiter (--delimiter) or decimal (--decimal) to ','."
    )


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)"
    return re.compile(rf"[-+\u2212]?(?:{digits}(?:[eE][-+\u2212]?\d+)?|(?i:inf|infinity))")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {
    ".": str.maketrans("\u2212", "-", "," + _SPACES),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACES),
}


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def as_text(cell: str) -> str:
    """The cell, behind an apostrophe if a spreadsheet would evaluate it."""
    is_live = cell.lstrip()[:1] in tuple("=+-@＝＠") and len(cell) > 1
    if not is_live or looks_numeric(cell) or is_missing(cell):
        return cell
    return f"'{cell}"


def is_missing(cell: str) -> bool:
    """Whether the cell stands for a sample that was not measured."""
    return cell.lower() in _MISSING


def find_decimal(cells: Iterable[str], delimiter: str) -> str:
    """The decimal mark that the cells prove or, failing that, the delimiter implies."""
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks:
                doubtful = cell
    if doubtful is None or ("." in doubtful and delimiter != ";"):
        return "."
    raise ValueError(
        f"in {doubtful!r} the mark could be a decimal one or could group thousands. "
        "Set decimal (--decimal) to '.' or ','."
    )


def parse(cell: str, decimal: str, line: int) -> float:
    """The cell's number; NaN if it is missing."""
    if is_missing(cell):
        return math.nan
    if not _NUMBER[decimal].fullmatch(cell):
        mark = ""
        if looks_numeric(cell):
            mark = f" with the decimal mark {decimal!r}"
        raise ValueError(f"line {line}: {cell!r} is not a number{mark}. Correct or empty the cell.")
    return float(cell.translate(_CLEAN[decimal]))
