"""From a column of text to numbers or dates, with no silent guess where it could be either."""

import re
import warnings
from collections.abc import Sequence

import pandas as pd

from xfrk.core.arrays import Array
from xfrk.errors import InputError

_MISSING = {
    "", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "nan", "null", "none",
    "nil", "nd", "n.d.", "missing", "nodata", "no data", "#n/a", "#na", "#nv", "#value!", "#div/0!",
    "#null!", "#num!", "#ref!", "<na>", "\\n", "k.a.",
}  # fmt: skip
_GROUPING = "[ '’\u00a0\u202f]"
_DAY_MONTH = r"^(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})\b"


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_GROUPING})\d{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[iI]nf)"


def cleaned(cells: Sequence[str]) -> pd.Series:
    """Return the cells with every spelling of missing as NaN."""
    column = pd.Series(cells, dtype=object).str.replace("−", "-")
    column = column.str.replace(
        r"""^'(?=[-+.\d])|^="|"$""", "", regex=True
    )  # Numbers kept as text.
    return column.mask(column.str.lower().isin(_MISSING))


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


def dates(column: pd.Series, name: str, day_first: bool | None) -> Array | None:
    """Return cells as dates, or None if they are not. Raise if day and month could be swapped."""
    known = column.dropna()
    if not known.str.contains(r"\d{4}|\d[./-]\d+[./-]\d|\d[- ][A-Za-z]{3}").all():
        return None
    parts = known.str.extract(_DAY_MONTH).dropna()
    if len(parts) and day_first is None:
        first, second = parts[0].astype(int), parts[2].astype(int)
        day_first = bool(first.max() > 12 or (parts[1] == ".").all())
        if not day_first and second.max() <= 12 and (first != second).any():
            raise InputError(
                f"the dates in {name!r}, such as {known[(first != second).idxmax()]!r}, could have "
                "the day or the month first. Pass --day-first or --month-first."
            )
    distinct = known.unique()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the order that was settled above.
        parsed = pd.to_datetime(
            distinct,
            format="mixed",
            dayfirst=bool(day_first and len(parts)),
            errors="coerce",
            utc=True,
        )
    if parsed.isna().any():
        return None
    return (
        parsed.tz_localize(None)
        .to_series(index=distinct)
        .reindex(column)
        .to_numpy("datetime64[us]")
    )
