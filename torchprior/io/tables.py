"""Tables of text, with one signal a column."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io import cells
from torchprior.io.cells import Row
from torchprior.io.content import Content, Request

_AXIS_NAME = re.compile(
    r"(time(stamp)?|t|x|date(time)?|index|idx|i|n|no|id|sample|step|frame|row|sec(ond)?s?|ms"
    r"|zeit|temps|wavelength|freq(uency)?|position|unnamed|wave ?number|ppm)([\W_].*)?|",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sums?|summe|gesamt|somme|mean|average|avg|median|min(imum)?"
    r"|max(imum)?|std?(ev|dev)?|sd|count)\W*",
    re.IGNORECASE,
)
_BYTES_A_CELL = 32
_SNIFFED = 2**16
_ENDS, _PLAIN = 500, b"0123456789.eE+-,;| \t\r\n"  # lines that show the form of a long table


def is_table(path: Path) -> bool:
    """Whether a file with a vague name, such as `.txt`, starts like a table and not like prose."""
    try:
        with path.open("rb") as file:
            text = file.read(_SNIFFED).replace(b"\0", b"").decode("latin-1")
    except OSError:
        return True  # so that reading it gives the reason
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] not in "#%"]
    numeric = [
        line
        for line in lines
        if 2 * len(re.findall(r"[\d.,;+\-eE]", line)) > len("".join(line.split()))
    ]
    return len(numeric) > 3 and 2 * len(numeric) > len(lines)


def read(path: Path, request: Request) -> Content:
    """Read the numeric columns as `(signals, samples)`."""
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {request.decimal!r}.")
    request.check_size([path.stat().st_size // _BYTES_A_CELL])
    text, encoding = cells.decode(path.read_bytes())
    controls = re.findall(r"[\x01-\x08\x0e-\x1f]|\x00+", text[:_SNIFFED])
    if 10 * len(controls) > len(text[:_SNIFFED]) / 2 + 30:
        raise ValueError("it is binary, and not a table of text.")
    lines = text.split("\n")
    middle = "\n".join(lines[_ENDS:-_ENDS])
    if len(lines) > 4 * _ENDS and not middle.encode().translate(None, _PLAIN) and "\0" not in text:
        ends = "\n".join(lines[:_ENDS] + lines[-_ENDS:])
        with suppress(ValueError):  # the slow way then says what is wrong, if anything is
            content = _read(ends, encoding, request, lines[_ENDS:-_ENDS])
            content.write = lambda file, new: _read(text, encoding, request).write(file, new)
            return content
    return _read(text, encoding, request)


def _read(text: str, encoding: str, request: Request, middle: Sequence[str] = ()) -> Content:
    """`middle` are plain rows that were cut out of a long text, for NumPy to read."""
    notes: list[str] = []
    rows, delimiter = cells.split(_without_nul(text, notes), request.delimiter, request.decimal)
    rows = [Row(row.line + len(middle) * (row.line > _ENDS), row.cells) for row in rows]
    heading, body, numeric = _sections(rows, notes)
    width = len(body[0].cells)
    footer = list[Row]()
    while (
        len(body) > 2
        and any(_SUMMARY.fullmatch(cell) for cell in body[-1].cells)
        and not any(_SUMMARY.fullmatch(cell) for cell in body[0].cells)
    ):
        footer.insert(0, body.pop())
    headers = [row.cells for row in heading if len(row.cells) == width and all(row.cells[1:])]
    comments = re.findall(
        r"^#(?![A-Z/0]+[!?]?\b).*", "\n".join(text.splitlines()[: body[0].line - 1]), re.MULTILINE
    )
    if not headers and comments:  # as NumPy writes its header
        last = [
            heading.strip()
            for heading in comments[-1][1:].split(None if delimiter == " " else delimiter)
        ]
        headers = [last] if len(last) == width and all(last) else []
    names = None
    if headers:
        names = headers[0] if width > 1 else headers[-1]

    def label(column: int) -> str:
        return f"column {column + 1}" + (f" ({names[column]!r})" if names else "")

    if request.key is None:
        chosen = numeric
    else:
        chosen = _select(request.key, names, width)
    request.check_size((len(chosen), len(body) + len(middle)))
    # One column gives no hint of the locale, so there "1.234" is taken as written.
    hint = delimiter if width > 1 else ","
    decimal = request.decimal or cells.find_decimal(
        (r.cells[c] for r in body for c in chosen), hint
    )
    values = np.array([[cells.parse(r.cells[c], decimal, r.line) for r in body] for c in chosen])
    if middle:
        mark = None if delimiter == " " else delimiter
        if middle[0].strip():
            more = np.loadtxt(middle, delimiter=mark, ndmin=2)
        else:
            more = np.empty(0)
        before = sum(row.line <= _ENDS for row in body)
        if (
            decimal != "."
            or more.shape != (len(middle), width)
            or len(numeric) < width
            or not 0 < before < len(body)
        ):
            raise ValueError("its middle is not like its ends.")
        values = np.concatenate([values[:, :before], more.T[chosen], values[:, before:]], 1)

    if not footer and not request.matrix and _ends_in_total(values):
        values = values[:, :-1]
        footer = [body.pop()]
    notes += [f"line {row.line} is a total or a summary, and was left out." for row in footer]
    if request.key is None:
        filled = [r.cells for r in body] + ([names] if names else [])
        words = [c for c in range(width) if c not in numeric and any(row[c] for row in filled)]
        notes += [f"{label(c)} holds no numbers, and was left out." for c in words]
        for place in reversed(range(len(chosen))):
            column = chosen[place]
            named = any(_AXIS_NAME.fullmatch(header[column]) for header in headers)
            may_be_axis = len(chosen) > 1 and (named or not request.matrix)
            if may_be_axis and _is_axis(values[place], named, place == 0):
                fate = "was left out" if named else "was still read as a signal"
                notes.append(
                    f"{label(column)} looks like a time or an index, and {fate}. "
                    "Set key (--key) to choose the columns."
                )
                if not _is_even(values[place]):
                    notes.append(f"{label(column)} is uneven, but rows count as evenly spaced.")
                if named:
                    chosen = [c for c in chosen if c != column]
                    values = np.delete(values, place, 0)
    if width == 1 and body[-1].line - body[0].line >= len(body) + len(middle):
        notes.append("its empty rows were skipped. Write NaN for a sample that is missing.")

    def write(file: BinaryIO, new: np.ndarray) -> None:
        numbers = [[repr(value).replace(".", decimal) for value in row] for row in new.T.tolist()]
        if new.shape == values.shape:  # the other columns still fit
            table = [list(row.cells) for row in (*heading, *body)]
            for row, fresh in zip(table[len(heading) :], numbers, strict=True):
                for column, number in zip(chosen, fresh, strict=True):
                    row[column] = number
            table += [row.cells for row in footer]
        else:
            table = [[names[c] for c in chosen], *numbers] if names else numbers
        output = io.StringIO()
        for comment in comments:
            output.write(
                re.sub(r'([,;\t]"?)([=+@-])(?![\d.]+(?:[,;\t]|$))', r"\1'\2", comment) + "\r\n"
            )
        csv.writer(output, delimiter=delimiter).writerows(
            [map(cells.as_text, row) for row in table]
        )
        file.write(output.getvalue().encode(encoding, "replace"))

    return Content(values, "table", write, notes, names=names and [names[c] for c in chosen])


def _without_nul(text: str, notes: list[str]) -> str:
    """A logger that loses power leaves zero bytes. They may have replaced digits of their cell."""
    if "\0" not in text:
        return text
    lines = io.StringIO(text, newline=None).read().split("\n")
    for index, line in enumerate(lines):
        if "\0" in line:
            fate = "skipped"
            lines[index] = line = line.lstrip("\0").removesuffix("\0")
            if "\0" in line and re.search(r"\d", line):
                marks = "\t;" if re.search("[\t;]", line) else "\t;, "
                lines[index] = re.sub(rf"[^{marks}]*\0[^{marks}]*", "nan", line)
                fate = "taken for a missing sample"
            lines[index] = lines[index].replace("\0", "")
            notes.append(f"line {index + 1} holds a NUL byte, which was {fate}.")
    return "\n".join(lines)


def _ends_in_total(values: np.ndarray) -> bool:
    """Whether, in each column where it has a number, the last row is the sum of the others."""
    filled = values[np.isfinite(values[:, -1])]
    if values.shape[1] < 6 or len(filled) == 0:
        return False
    last = filled[:, -1]
    others = np.nan_to_num(filled[:, :-1])
    stands_out = np.abs(last) > 2 * np.abs(others).max(1)
    return bool(np.isclose(last, others.sum(1), 1e-3).all() and stands_out.any())


def _sections(rows: list[Row], notes: list[str]) -> tuple[list[Row], list[Row], list[int]]:
    """Titles and headers, the rows of data, and the columns that hold numbers."""
    with_numbers = [row for row in rows if any(map(cells.looks_numeric, row.cells))]
    if not with_numbers:
        raise ValueError("it holds no rows of numbers.")
    width = Counter(len(row.cells) for row in reversed(with_numbers)).most_common(1)[0][0]
    full = [row.cells for row in with_numbers if len(row.cells) == width]
    numeric = []
    for column in range(width):
        filled = [row[column] for row in full if not cells.is_missing(row[column])]
        if filled and 2 * sum(map(cells.looks_numeric, filled)) >= len(filled):
            numeric.append(column)

    def is_data(row: Row) -> bool:
        numbers = [row.cells[c] for c in numeric if c < len(row.cells)]
        return any(numbers) and all(
            cells.looks_numeric(cell) or cells.is_missing(cell) for cell in numbers
        )

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise ValueError("no row holds a number in every column.")
    if start == 0 and _is_default_header(rows):
        start = 1
    else:
        start = _include_broken_rows(rows, start, width)
    heading = rows[:start]
    body = rows[start:]
    notes += [
        f"line {row.line} was read as a heading, though it holds numbers."
        for row in heading
        if any(cells.looks_numeric(cell) for cell in row.cells)
        or (row is heading[-1] and any(re.search(r"\s\d[\d.,]*$", cell) for cell in row.cells))
    ]
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but most have {width}. "
                "Complete the row, or set delimiter (--delimiter)."
            )
    header = [row for row in heading[-1:] if len(row.cells) == width]  # it may name an empty column
    used = max(c for row in header + body for c in range(width) if row.cells[c]) + 1
    trimmed = [Row(r.line, r.cells if any(r.cells[used:]) else r.cells[:used]) for r in heading]
    return trimmed, [Row(row.line, row.cells[:used]) for row in body], numeric


def _include_broken_rows(rows: list[Row], start: int, width: int) -> int:
    """Move `start` up past rows of data with a bad cell, which would pass for headings."""
    meant_as_number = re.compile(r"\W*\d[\d.,]*\W*|#[A-Z/0]+[!?]?")
    while start > 0 and len(rows[start - 1].cells) == width:
        numbers = [bool(meant_as_number.fullmatch(cell)) for cell in rows[start - 1].cells]
        below_header = start > 1 and len(rows[start - 2].cells) == width > 1
        # A header may name its columns by numbers, but starts with a word or a gap.
        if not (numbers[0] or (any(numbers) and below_header and all(rows[start - 2].cells[1:]))):
            break
        start -= 1
    return start


def _is_default_header(rows: list[Row]) -> bool:
    """pandas names columns 0, 1, 2, which would pass for a first sample above decimal numbers."""
    if rows[0].cells[0] == "":
        names = rows[0].cells[1:]
    else:
        names = rows[0].cells
    if len(rows) < 2 or names != [str(number) for number in range(len(names))]:
        return False
    decimals = all("." in cell for row in rows[1:] for cell in row.cells[-len(names) :] if cell)
    return decimals and len(rows[0].cells) > 1


def _select(key: str, names: list[str] | None, width: int) -> list[int]:
    names = names or []
    numbers = [str(number) for number in range(1, width + 1)]
    chosen = []
    for name in [key] if key in names else [part.strip() for part in key.split(",")]:
        if name not in names and name not in numbers:
            raise ValueError(f"it has no column {name!r}, only {', '.join(names or numbers)}.")
        chosen.append(names.index(name) if name in names else numbers.index(name))
    return chosen


def _is_even(column: np.ndarray) -> bool:
    steps = np.abs(np.diff(column[np.isfinite(column)]))
    return bool(np.ptp(steps) <= 0.1 * steps.mean())


def _is_axis(column: np.ndarray, named: bool, first: bool) -> bool:
    column = column[np.isfinite(column)]
    if len(column) < 3:
        return False
    steps = np.diff(column)
    if named:
        return bool(((steps >= 0).all() or (steps <= 0).all()) and steps.any())
    is_monotonic = bool((steps > 0).all() or (steps < 0).all())
    return first and is_monotonic and (len(column) >= 10 or _is_even(column))
