"""From the bytes of a spreadsheet's export to a header and rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from charset_normalizer import from_bytes

from xfrk.errors import InputError, warn
from xfrk.io.reading.cells import cleaned, is_angle
from xfrk.io.reading.compressed import read_bytes
from xfrk.io.reading.dialect import ELSEWHERE
from xfrk.io.reading.fixed_width import is_ghcn_list, split_fixed

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 300
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|count|std|sd"
    r"|gesamt|mittel(wert)?|moyenne|promedio)[.:]?",
    re.IGNORECASE,
)


class Sheet(NamedTuple):
    """A table of text. `lines` gives each row's line in the file, `units` any row of units."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str
    units: list[str]


def decoded(path: Path, encoding: str | None) -> str:
    """Return a file's text, in the given encoding or else in the one that it seems to have."""
    raw = read_bytes(path)
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and b"\0" not in raw[:1000]:
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError:
            # Digits read the same in every code page; only the names depend on this guess.
            guess = from_bytes(raw, cp_isolation=["cp1252"]).best() or from_bytes(raw).best()
            encoding = guess.encoding if guess else "latin-1"
    elif encoding is None:
        guess = from_bytes(
            raw, cp_isolation=["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
        ).best()
        encoding = guess.encoding if guess else "ascii"
    try:
        return raw.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError):
        raise InputError(
            f"{path} is neither NetCDF nor text in {encoding}. "
            f"Save it as CSV, or pass its encoding={ELSEWHERE}."
        ) from None


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Return the rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    if separator == " ":  # NumPy and gnuplot put "# " before the header.
        rows = ((line, _with_joined_mark(row)) for line, row in rows)
    return [(line, row) for line, row in rows if any(row)]


def _with_joined_mark(row: list[str]) -> list[str]:
    return [f"# {row[1]}", *row[2:]] if len(row) > 1 and row[0] == "#" else row


def _is_number(cell: str) -> bool:
    return is_angle(cell) or bool(
        re.fullmatch(r"[-+−]?[\d.,' \u00a0\u202f]*\d[.,]?([eE][-+]?\d+)?", cell)
    )


def _is_position(heading: str) -> bool:
    return bool(re.fullmatch(r"#? ?(lat|lon|long|latitude|longitude|x|y)", heading, re.IGNORECASE))


def _are_names_over_units(above: list[str], row: list[str]) -> bool:
    """Say whether two commented rows are a header and its units, as in NDBC's reports."""
    is_alike = above[0].startswith("#") and len(above) == len(row)
    return is_alike and not any(map(_is_position, row)) and any(map(_is_position, above))


def _header_at(rows: list[list[str]], numbers: int) -> int | None:
    """Return the row of names: the fullest row of text above the first with so many numbers."""
    widths = [sum(map(bool, row)) for row in rows]
    usual = Counter(
        w for w, row in zip(widths, rows, strict=True) if sum(map(_is_number, row)) >= numbers
    )
    if not usual:
        return None
    # A wide table's first heading is often blank. A narrow one has none to spare.
    least = max(2, usual.most_common(1)[0][0] - (numbers > 1))
    for at, row in enumerate(rows):
        words = [cell for cell in row if cell and not _is_number(cell)]
        if len(words) >= 2 and widths[at] >= least and len(row) >= usual.most_common(1)[0][0]:
            below = [
                other for other in rows[at + 1 : at + 4] if sum(map(_is_number, other)) >= numbers
            ]
            is_comment = row[0].startswith("#") and rows[at + 1 : at + 2] != below[:1]
            if below and not is_comment:
                return at - 1 if at and _are_names_over_units(rows[at - 1], row) else at
    return None


def _header_among(names: Collection[str], rows: list[list[str]]) -> int | None:
    """Return the first row that holds the most of some names, which may be numbers."""
    counts = [
        sum(cell.casefold().lstrip("0") in names for cell in set(row) - {""}) for row in rows[:30]
    ]
    return counts.index(max(counts)) if max(counts, default=0) > 1 else None


def _units_row(header: list[str], body: list[tuple[int, list[str]]]) -> list[str]:
    """Take from the body the rows of text that stand above columns of numbers; return the first."""
    units: list[str] = []
    if len(body) > 1 and all(re.fullmatch(r"[-–\[\]()]*", cell) for cell in body[0][1]):
        body.pop(0)  # A dash stands for no unit.
    while len(body) > 1 and not any(_is_number(cell) and cell != "1" for cell in body[0][1]):
        numeric = [at for at, cell in enumerate(body[min(3, len(body) - 1)][1]) if _is_number(cell)]
        row = body[0][1] + [""] * len(header)
        if not any(pd.notna(cleaned([row[at]])[0]) and len(row[at]) > 1 for at in numeric):
            break
        units = units or [cell.strip("#()[] ") for cell in row[: len(header)]]
        body.pop(0)
    return units or [""] * len(header)


def read_sheet(path: Path, text: str, names: Collection[str] = ()) -> Sheet:
    """Find the separator and the header of a file's text, past titles, comments and blank rows.

    `names` are some that the header should hold, in lower case and without leading zeros.
    """
    text = text.rstrip("\x1a")
    try:
        sheet = _separated(path, text, names)
    except InputError:
        if (lined_up := _lined_up(text)) is None:
            raise
        return lined_up
    return _lined_up(text) or sheet if is_ghcn_list(text) else sheet


def _lined_up(text: str) -> Sheet | None:
    if (rows := split_fixed(text)) is None:
        return None
    (_, header), *body = rows
    units = _units_row(header, body)
    cells = [row for _, row in body]
    if sum(map(_is_number, cells[0])) < 2:
        return None
    return Sheet([header[0].lstrip("# "), *header[1:]], cells, [n for n, _ in body], " ", units)


def _separated(path: Path, text: str, names: Collection[str]) -> Sheet:
    head = "\n".join(text[:1_000_000].splitlines()[:_SNIFFED_LINES])
    try:
        fits: dict[str, tuple[bool, bool, float, int]] = {}
        # A table of ids, dates and values has only one number in a row.
        for numbers, separator in product((2, 1), _SEPARATORS):
            if numbers == 1 and (separator == " " or (fits and separator == _SEPARATORS[0])):
                break
            rows = [row for _, row in _split(head, separator)]
            at = _header_among(names, rows)
            if (at := _header_at(rows, numbers) if at is None else at) is not None:
                even = sum(len(row) == len(rows[at]) for row in rows[at:]) / len(rows[at:])
                fits[separator] = (even > 0.5, separator != " ", round(even, 1), at)
        if not fits:
            raise InputError(
                f"{path} is neither NetCDF nor a table with a row of column names above rows of "
                "numbers. Save it as CSV with a header, such as lon,lat,value."
            )
        separator = max(fits, key=lambda key: fits[key][:3])
        (_, header), *body = _split(text, separator)[fits[separator][3] :]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as CSV ({error}). Check its quotes.") from None
    body = [(line, row) for line, row in body if not row[0].startswith("# ") and row != header]
    # A note under the table, in its first column alone.
    while body and not any(body[-1][1][1:]) and not _is_number(body[-1][1][0]):
        body.pop()
    while body and _SUMMARY.fullmatch(label := next(filter(None, body[-1][1]))):
        warn(
            f"the row {label!r}, line {body.pop()[0]} of {path}, is no observation. It is left out."
        )
    units = _units_row(header, body)
    is_cut = len(body) > 2 and len(body[-1][1]) < min(len(row) for _, row in body[:-1])
    if is_cut and not text.endswith(("\n", "\r")) and len({len(row) for _, row in body[:-1]}) == 1:
        raise InputError(
            f"{path} ends in the middle of line {body[-1][0]}; it seems truncated. Copy it again."
        )
    for line, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"line {line} of {path} has {len(row)} cells, but the header has {len(header)}. "
                f"Put quotes around cells that hold {separator!r}."
            )
        if len(row) < sum(map(bool, header)) and separator == " ":
            raise InputError(
                f"line {line} of {path} lacks a cell, and spaces do not show which. Write NA there."
            )
    rows = [(row + [""] * len(header))[: len(header)] for _, row in body]
    return Sheet(
        [header[0].lstrip("# "), *header[1:]], rows, [line for line, _ in body], separator, units
    )
