"""From a column of text to numbers or dates, with no silent guess where it could be either."""

import re
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array
from xfrk.errors import InputError, warn

_MISSING = {
    "", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "nan", "null", "none",
    "nil", "nd", "n.d.", "missing", "nodata", "no data", "#n/a", "#na", "#nv", "#value!", "#div/0!",
    "#null!", "#num!", "#ref!", "<na>", "\\n", "k.a.",
}  # fmt: skip
# Stations' codes. They count only in a column that otherwise holds numbers.
_MISSING_CODES = {"m", "mm", "x", "xx", "*", "**", "***", "****", "/", "//", "///"}
_TRACE_CODES = {"t", "tr", "trace"}
_ANGLE = (
    r"(?P<before>[NSEW])?\s*(?P<minus>[-+])?(?P<d>\d+(?:[.,]\d+)?)\s*[°º:]?\s*"
    r"(?:(?<=[°º:\s])(?P<m>\d+(?:[.,]\d+)?)\s*['′’:]?\s*"
    r"(?:(?<=['′’:\s])(?P<s>\d+(?:[.,]\d+)?)\s*(?:[\"″”]|'')?)?)?\s*(?P<after>[NSEW])?"
)
_GROUPING = "[ '’\u00a0\u202f]"
_DAY_MONTH = r"^(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})\b"


def _number_pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_GROUPING})\d{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[iI]nf)"


def cleaned(cells: Sequence[str], missing: Sequence[str] = ()) -> pd.Series:
    """Return the cells with every spelling of missing, and the user's own, as NaN."""
    column = pd.Series(cells, dtype=object).str.replace("−", "-")
    column = column.str.replace(
        r"""^'(?=[-+.\d])|^="|"$""", "", regex=True
    )  # Numbers kept as text.
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    if len(codes):  # -999 also marks -999.0.
        column = column.mask(
            pd.to_numeric(column.str.replace(",", "."), errors="coerce").isin(codes)
        )
    return column.mask(column.str.lower().isin({*_MISSING, *map(str.lower, missing)}))


def without_codes(column: pd.Series) -> tuple[pd.Series, int]:
    """Return a column of numbers with its letter codes resolved, and its count of traces."""
    lower = column.str.lower()
    missing = lower.isin(_MISSING_CODES)
    trace = lower.isin(_TRACE_CODES)
    rest = column[~missing & ~trace].dropna()
    if not (missing | trace).any() or rest.empty or not rest.str.match(r"[-+]?[.,]?\d").all():
        return column, 0
    return column.mask(missing).mask(trace, "0"), int(trace.sum())


def is_angle(cell: str) -> bool:
    """Say whether a cell is an angle with a hemisphere's letter or a degree sign."""
    return bool(re.search("[NSEW°º]", cell) and re.fullmatch(_ANGLE, cell))


def angles(column: pd.Series, axis: int) -> Array | None:
    """Return degrees east (0) or north (1) from text such as 8.5W or 47°30'N, or else None."""
    known = column.dropna().str.upper()
    if (
        not known.str.contains(r"[NSEW°º:]|\d \d\d? \d").any()
        or not known.str.fullmatch(_ANGLE).all()
    ):
        return None
    parts = known.str.extract(f"^{_ANGLE}$")
    letter = parts["before"].fillna("") + parts["after"].fillna("")
    if not letter.isin(["", *("EW", "NS")[axis]]).all():
        return None
    d, m, s = (parts[key].fillna("0").str.replace(",", ".").astype(float) for key in "dms")
    sign = 1 - 2 * (letter.isin(["W", "S"]) | (parts["minus"] == "-"))
    return (sign * (d + m / 60 + s / 3600)).reindex(column.index).to_numpy(float)


def readings(column: pd.Series) -> dict[str, pd.Series]:
    """Mark the cells that are numbers, under each decimal mark."""
    known = column.dropna()
    return {mark: known.str.fullmatch(_number_pattern(mark)).astype(bool) for mark in ".,"}


def numbers(column: pd.Series, decimal: str) -> Array:
    """Return cells that are all numbers or missing as floats."""
    group = "," if decimal == "." else r"\."
    plain = (
        column.dropna().str.replace(f"{group}|{_GROUPING}", "", regex=True).str.replace(",", ".")
    )
    return plain.astype(float).reindex(column.index).to_numpy(float)


def dates(column: pd.Series, name: str, day_first: bool | None) -> xr.Variable | None:
    """Return cells as dates, or None if they are not. Raise if day and month could be swapped."""
    known = column.dropna()
    if not known.str.contains(r"\d{4}|\d[./-]\d+[./-]\d|\d[- ][A-Za-z]{3}").all():
        return None
    parts = known.str.extract(_DAY_MONTH).dropna()
    if len(parts) and day_first is None:
        first = parts[0].astype(int)
        second = parts[2].astype(int)
        day_first = bool(first.max() > 12 or (parts[1] == ".").all())
        if not day_first and second.max() <= 12 and (first != second).any():
            raise InputError(
                f"the dates in {name!r}, such as {known[(first != second).idxmax()]!r}, could have "
                "the day or the month first. Pass --day-first or --month-first."
            )
    parsed = datetimes.parse_text(column, bool(day_first and len(parts)))
    if parsed is not None and datetimes.has_several_offsets(column, parsed):
        warn(
            f"the times in {name!r} have several offsets from UTC, so they are read in UTC. That "
            "is how --sel takes them, and how the result shows them."
        )
    return parsed
