"""Tables of numbers in text, as people and their programs write them."""

import codecs
import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchorb.errors import InputError

_BULK = 2**20  # bytes, above which reading a table line by line is slow
_HEAD_LINES = 12  # that decide how a longer table is read: a header and some rows
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"""^["']?\s*(?:#(?![A-Z/0]+[!?]|N/A)|[%!]|//)|\s[#!].*$|\s%\s.*$""")
# Fortran drops the letter of a three-digit exponent: 1.0-100.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|-+|#[A-Z/0]+[!?]?", re.I)
# With full-width signs and an accountant's brackets, lest such rows be passed over as titles.
_LOOKS_NUMERIC = re.compile(r"[-+\uff0d\uff0b]?[.,]?\d|\(\d*[.,]\d+\)$")
_TIDY = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "[": None, "]": None}
    | dict.fromkeys("\ufeff\u200b\x1a")
)


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """(rows, columns)."""
    names: list[str] | None
    reading: str
    """How the text was taken, for messages."""


def decode(content: bytes) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), ""
    )
    if not encoding:
        even, odd = (content[start::2].count(0) > len(content) / 5 for start in (0, 1))
        encoding = "utf-16-be" if even else "utf-16-le" if odd else "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"it is truncated, or is not {encoding} text") from None
        text = content.decode(
            "cp1252", errors="replace"
        )  # the digits are the same in any code page
    if "\0" in text:
        raise InputError("it is neither text nor a known binary format")
    return text.translate(_TIDY)


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [field.strip("\"'") for field in line.split()]
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(delimiter)
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _value(field: str, line: int) -> float:
    match = _NUMBER.fullmatch(field)
    if not match and not _NOT_FINITE.fullmatch(field):
        raise InputError(
            f"line {line}: {repr(field[:40]) if field else 'an empty cell'} is not a number"
        )
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}") if match else np.nan
    if not np.isfinite(value):
        raise InputError(f"line {line}: {field!r} is NaN or infinite")
    return value


Row = tuple[int, list[str]]


def _require_one_decimal_mark(rows: list[Row]) -> None:
    found = {
        mark: next(((n, f) for n, fields in rows for f in fields if mark in f), None)
        for mark in ".,"
    }
    if found["."] and found[","]:
        (first, point), (second, comma) = found["."], found[","]
        raise InputError(
            f"it is ambiguous: line {first} has {point!r} and line {second} has {comma!r}; "
            "use one decimal mark and no thousands separator"
        )


def _is_words(fields: list[str]) -> bool:
    """A title or a header. A title may hold a number, but mostly numbers are data with a fault."""
    if fields[1:] == [str(i) for i in range(len(fields) - 1)] and not fields[0]:
        return True  # a data frame's unnamed columns
    if len(fields) > 1 and set("".join(fields)) == {"-"}:
        return True  # a rule, or a row of blank units
    fields = [field for field in fields if field] or fields  # an empty cell is no word
    numeric = [bool(_LOOKS_NUMERIC.match(f) or _MISSING.fullmatch(f)) for f in fields]
    return not any(numeric) or (2 * sum(numeric) <= len(fields) and not numeric[0])


def _header(above: list[Row], width: int) -> list[str] | None:
    """The last line with a name for each column; but of names and units, the names."""
    fitting = [(number, fields) for number, fields in above if len(fields) == width]
    if len(fitting) > 1 and fitting[-2][0] > 0 and len(set(fitting[-1][1])) < width:
        return fitting[-2][1]
    return fitting[-1][1] if fitting else None


def _require_whole(above: list[Row], first: Row, line: str, delimiter: str | None) -> None:
    """Between a header and its first row, refuse what would silently lose a row or a column."""
    if not above or above[-1][0] < 0:
        return
    (number, last), width = above[-1], len(first[1])
    if delimiter and len(last) > width and line.count(delimiter) == len(last) - 1:
        raise InputError(f"line {first[0]}: the column {last[width]!r} is empty")
    if len(above) > 1 and len(above[-2][1]) == len(last) == width:
        for field in last if any(map(_NUMBER.fullmatch, last)) else ():
            _value(field, number)


def _is_remark(cells: tuple[str, ...]) -> bool:
    """Whether a column holds no number at all, nor the mark of a missing one."""
    return not any(
        _LOOKS_NUMERIC.match(cell.lstrip("(~$")) or _MISSING.fullmatch(cell) for cell in cells
    )


def _parse(lines: list[str], delimiter: str | None) -> Table:
    rows: list[Row] = []
    above: list[Row] = []  # comments carry negative line numbers
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.search(line)
        if comment and comment.start() == 0 and not line[0].isspace():
            if not rows:
                above.append((-number, _fields(line[comment.end() :], delimiter)))
        elif fields := _fields(line[: comment.start()] if comment else line, delimiter):
            (above if not rows and _is_words(fields) else rows).append((number, fields))
    while len(rows) > 1 and len(rows[0][1]) != len(rows[1][1]) and _is_title(rows[0][1]):
        above.append(rows.pop(0))
    if not rows:
        raise InputError("it holds no numbers")
    _require_whole(above, rows[0], lines[rows[0][0] - 1], delimiter)
    if _is_numbering(rows):
        rows.pop(0)
    reading = (
        "split at " + {None: "spaces", "\t": "tabs", ",": "commas", ";": "semicolons"}[delimiter]
    )
    names, kept = _header(above, len(rows[0][1])), list(range(len(rows[0][1])))
    if len({len(fields) for _, fields in rows}) == 1:
        columns = list(zip(*(fields for _, fields in rows), strict=True))
        if not names and len(columns) > 2 and _is_remark(columns[0]) and all(columns[0]):
            series = _table([(number, fields[1:]) for number, fields in rows])
            return Table(series.T, list(columns[0]), f"one named series a line, {reading}")
        if names:  # a header shows that a column of words is meant to be there
            remarks = [_is_remark(c) and (all(c) or len(c) > 1) for c in columns]
            kept = [i for i in kept if not remarks[i]] or kept
            names, rows = [names[i] for i in kept], [(n, [f[i] for i in kept]) for n, f in rows]
    values = _table(rows)
    if names and not names[0] and (np.diff(values[:, 0]) == 1).all():  # a data frame's index
        values, names = values[:, 1:], names[1:]
    has_commas = any("," in field for _, fields in rows for field in fields)
    return Table(values, names, f"{reading} with decimal commas" if has_commas else reading)


def _is_numbering(rows: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2, ..., as a data frame heads its unnamed columns.

    A narrow one could be data; it is not if the times or positions below begin afresh.
    """
    (_, first), count = rows[0], len(rows[0][1])
    if first != [str(i) for i in range(count)] or len(rows) < 2:
        return False
    match = _NUMBER.fullmatch(rows[1][1][0])
    return count >= 5 or (count > 1 and match is not None and _value(match[0], 0) <= 0)


def _is_title(fields: list[str]) -> bool:
    return any(field[:1].isalpha() and not _MISSING.fullmatch(field) for field in fields)


def _table(rows: list[Row]) -> np.ndarray:
    values = []
    for number, fields in rows:
        values.append([_value(field, number) for field in fields])
        if len(fields) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(fields)} values, "
                f"and line {rows[0][0]} has {len(rows[0][1])}"
            )
    _require_one_decimal_mark(rows)
    return np.array(values)


def _in_bulk(content: bytes) -> Table | None:
    """A long table that is plain beyond its first lines, which decide how it is read."""
    *head, rest = content.split(b"\n", _HEAD_LINES)
    with suppress(InputError, ValueError):
        (start,) = _readings(b"\n".join(head))
        delimiter = next((mark for mark in ";," if mark.encode() in head[-1]), None)
        values = np.loadtxt(io.BytesIO(rest), delimiter=delimiter, ndmin=2)
        if np.isfinite(values).all() and "decimal" not in start.reading:
            return Table(np.vstack([start.values, values]), start.names, start.reading)
    return None


def read_tables(content: bytes) -> list[Table]:
    """Every valid reading of the text. There are two when "1,5" may be one number or two."""
    if len(content) > _BULK and (table := _in_bulk(content)):
        return [table]
    return _readings(content)


def _readings(content: bytes) -> list[Table]:
    lines = [line.strip(" ") for line in decode(content).splitlines()]
    data = "\n".join(
        line for line in lines if re.match(r"""[\s"']*[-+.,]?\d""", line)
    ) or "\n".join(lines)
    data = re.sub(r"\s[#!%].*", "", data)
    delimiters: list[str | None] = [None]
    if ";" in data:
        delimiters = [";"]
    elif re.search(r"[^\s,]\t", data):
        delimiters = ["\t", None]
    elif "," in data:
        delimiters = [",", None]
    tables: list[Table] = []
    errors = []
    for delimiter in delimiters:
        try:
            table = _parse(lines, delimiter)
        except InputError as error:
            errors.append(error)
            continue
        if not any(np.array_equal(table.values, other.values) for other in tables):
            tables.append(table)
    if not tables:
        raise errors[0]
    return tables
