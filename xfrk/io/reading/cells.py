"""From a column of text to numbers or dates, with no silent guess where it could be either."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array
from xfrk.errors import InputError, warn
from xfrk.io.reading.dialect import ELSEWHERE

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
_CODE = r"[A-Z][A-Z\d]{1,3}"
_GROUPING = "[ '’\u00a0\u202f]"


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


def below_limits(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return a column of numbers with each reading such as "<0.5" as its limit, and mark those."""
    limits = column.str.extract(r"^(?:<=?|≤)\s*([.,]?\d.*)$", expand=False)
    return limits.fillna(column), limits.notna()


def labels(cells: Sequence[str], missing: Sequence[str]) -> Array:
    """Return cells as the text that they are, with "" for the user's own missing codes."""
    column = pd.Series(cells, dtype=object).str.replace(r'^="(.*)"$', r"\1", regex=True)
    return column.mask(column.isin(missing), "").to_numpy(object)


def categories(cells: Sequence[str], column: pd.Series, missing: Sequence[str]) -> Array:
    """Return a `cleaned` column of classes. Among codes such as SD and MN, ND is one too."""
    known = column.dropna()
    text = pd.Series(labels(cells, missing))
    if len(known) and known.str.fullmatch(_CODE).all():
        column = column.fillna(text[text.str.fullmatch(_CODE) & (text != "NULL")])
    return column.fillna("").to_numpy(object)


def exact_ids(column: pd.Series) -> Array | None:
    """Return a `cleaned` column of whole numbers as integers, if none is missing or padded."""
    if not len(column) or not column.str.fullmatch(r"0|-?[1-9]\d{0,18}", na=False).all():
        return None
    whole = [int(cell) for cell in column]
    return np.array(whole, np.int64) if max(map(abs, whole)) < 2**63 else None


def are_spoilt_as_numbers(column: pd.Series) -> bool:
    """Say whether a `cleaned` column holds ids, such as 007, 12E3 or 18 digits, and no decimals."""
    known = column.dropna()
    is_id = known.str.fullmatch(r"0\d+|\d{16,}|\d+[eE]\d+")
    return bool(is_id.any() and not known.str.contains("[.,]").any())


def are_all_missing(text: Array) -> bool:
    """Say whether some text holds nothing but spellings of missing."""
    return all(str(word).lower() in _MISSING for word in pd.unique(text.ravel()))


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
    if day_first is None and (example := datetimes.swappable(known)) is not None:
        raise InputError(
            f"the dates in {name!r}, such as {example!r}, could have the day or the month first. "
            f"Pass day_first=True or day_first=False{ELSEWHERE}."
        )
    parsed = datetimes.parse_text(column, day_first)
    if parsed is not None and datetimes.has_several_offsets(column, parsed):
        warn(
            f"the times in {name!r} have several offsets from UTC, so they are read in UTC. That "
            "is how they are selected, and how the result shows them."
        )
    return parsed
