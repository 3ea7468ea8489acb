"""Dates and months in the names of files and bands."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

_YEAR = r"(?<!\d)(?P<year>(?:1[6-9]|2[01])\d\d)"
_CLOCK = (
    r"(?:[T_ .-]?(?P<hour>\d\d)(?:[:h-]?(?P<minute>\d\d)(?:[:-]?(?P<second>\d\d)(?:\.0+)?)?)?Z?)"
)
_DAY = rf"{_YEAR}(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
# The finest first, each with the days that it stands for.
_SPELLINGS = {
    rf"{_DAY}{_CLOCK}(?![\da-z])": None,
    rf"{_DAY}(?!\d)": 1.0,
    rf"(?:(?<![a-zA-Z])(?:A|doy))?{_YEAR}[-_.]?(?P<day_of_year>\d{{3}})(?!\d)": 1.0,
    rf"{_YEAR}[-_.]?(?P<month>\d\d)(?!\d)": 30.0,
    rf"{_YEAR}(?!\d)": 365.0,
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = re.compile(
    r"(?<!\d)(0?[1-9]|1[0-2])(?!\d)|(?<![a-z])(" + "|".join(_MONTHS) + r")[a-z]{0,6}(?![a-z])",
    re.IGNORECASE,
)


class Stamps(NamedTuple):
    """The `labels` along a `dim` that some names hold, and the `rests` of those names.

    `step` is the days that each date stands for, or None for instants.
    """

    dim: str
    labels: np.ndarray
    rests: list[str]
    step: float | None = None


def _date(found: re.Match[str]) -> np.datetime64 | None:
    parts = {key: int(text) for key, text in found.groupdict().items() if text and key != "mark"}
    later = parts.pop("day_of_year", 1) - 1
    with suppress(ValueError):
        start = datetime.datetime(**({"month": 1, "day": 1} | parts))  # type: ignore[arg-type]
        if (date := start + datetime.timedelta(later)).year == start.year:
            return np.datetime64(date, "s")
    return None


def _without(found: re.Match[str]) -> str:
    before = found.string[: found.start()].rstrip("_-. =")
    return f"{before}{found.string[found.end() :]}".strip("_-. ")


def _candidates(names: Sequence[str]) -> Iterator[Stamps]:
    """Yield each way to read a date at the same place in all the names."""
    for spelling, step in _SPELLINGS.items():
        for found in zip(*(re.finditer(spelling, name) for name in names), strict=False):
            if None not in (dates := [_date(one) for one in found]):
                yield Stamps("time", np.array(dates), [_without(one) for one in found], step)


def dates_in(names: Sequence[str]) -> Stamps | None:
    """Return the first date that differs among several names, or the day in a single one."""
    for stamps in _candidates(names):
        if len(set(stamps.labels)) > 1 or (len(names) == 1 and (stamps.step or 0) <= 1):
            return stamps
    return None


def months_in(names: Sequence[str]) -> Stamps | None:
    """Return the months of names that differ only by being of each of the twelve."""
    for found in zip(*(list(_MONTH.finditer(name))[::-1] for name in names), strict=False):
        months = [int(one[1] or _MONTHS.index(one[2].lower()) + 1) for one in found]
        if set(months) == set(range(1, 13)):
            return Stamps("month", np.array(months), [_without(one) for one in found])
    return None
