"""The scale on which a model counts time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.missing import refuse_unread
from xfrk.cf.time.datetimes import (
    UTC,
    ZONE,
    calendar_of,
    dates_of,
    days,
    decoded,
    has_epoch,
    holds_dates,
    in_calendar,
    is_gregorian,
    moved_to_zone,
    swappable,
)
from xfrk.cf.units import rescaling
from xfrk.core.arrays import Floats
from xfrk.errors import InputError, warn

# From this day, counted from 1970, the standard calendar and the proleptic one agree.
_GREGORIAN_REFORM = -141_427
_GREGORIAN_YEAR = 365.2425
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


def zoned_dates(variable: xr.Variable) -> xr.Variable | None:
    """Return `dates_of` a variable. CF's numbers count from an epoch in UTC."""
    dates = dates_of(variable)
    if dates is not None and has_epoch(variable):
        dates.attrs[ZONE] = UTC
    return dates


def _check_spelling(times: xr.Variable, name: Hashable) -> None:
    """Refuse times that the reader left as text, and warn of text that has two readings."""
    refuse_unread(times)
    is_text = times.dtype.kind in "OU" and not holds_dates(times)
    if is_text and (example := swappable(pd.Series(times.values.ravel()).astype(str))):
        warn(
            f"the dates in {name!r}, such as {example!r}, are read with the month first. If the "
            "day comes first, convert them with pandas.to_datetime(..., dayfirst=True)."
        )


@dataclass(frozen=True)
class Clock:
    """The scale on which a model counts time.

    With a `calendar` its numbers are days since 1970, in UTC if the dates have a `zone`; or they
    are in `units` with an epoch, if the data came so. Without one they are the data's own numbers.
    """

    calendar: str | None = None
    zone: str | None = None
    units: str | None = None

    @classmethod
    def of(cls, times: xr.Variable) -> Self:
        """Return the clock of some data's times."""
        units = "days" if times.dtype.kind == "m" else times.attrs.get("units")
        dates = dates_of(times)
        if dates is None:
            return cls(units=None if units is None else str(units))
        zone = dates.attrs.get(ZONE)
        return cls(calendar_of(dates.values), zone, str(units) if has_epoch(times) else None)

    def instants(self, dates: xr.Variable, name: Hashable) -> Floats:
        """Return dates as days since 1970. In another calendar they count as they are written."""
        assert self.calendar is not None
        values = dates.values
        zone = dates.attrs.get(ZONE)
        if self.zone is not None and values.dtype.kind == "M":
            values = moved_to_zone(values, zone or self.zone, UTC)
        elif self.units is not None and zone not in (None, UTC):  # An epoch is in UTC.
            values = moved_to_zone(values, zone, UTC)
        elif self.zone is None and zone not in (None, UTC):
            warn(
                f"{name!r} is in the time zone {zone}, and the fitted times had none. It counts as "
                "its clock shows. If they were in UTC, convert it to UTC."
            )
        calendar = calendar_of(values)
        counted = days(values)
        are_gregorian = is_gregorian(calendar) and is_gregorian(self.calendar)
        if calendar == self.calendar or (are_gregorian and not np.any(counted < _GREGORIAN_REFORM)):
            return counted
        return days(in_calendar(values, self.calendar))

    def count(self, times: xr.Variable, name: Hashable) -> Floats:
        """Return times as this clock's numbers; NaN for a date that its calendar lacks."""
        _check_spelling(times, name)
        if self.calendar is None:
            return self._plain_numbers(times, name)
        is_numbers = times.dtype.kind in "fiu"
        if is_numbers and self.units and times.attrs.get("units", self.units) == self.units:
            return times.values.astype(float)
        dates = zoned_dates(times)
        if dates is None:
            kind = "numbers" if is_numbers else "no dates"
            raise InputError(
                f"the model's times are dates, and {name!r} here holds {kind}. Convert it."
            )
        instants = self.instants(dates, name)
        if self.units is None:
            return instants
        epoch, seconds = self._epoch_and_unit()
        return (instants - epoch) * 86400 / seconds

    def _epoch_and_unit(self) -> tuple[float, float]:
        """Return the day that the numbers count from, and the seconds in one of them."""
        marks = decoded(np.arange(2), {"units": self.units, "calendar": self.calendar})
        assert marks is not None
        return days(marks)[0], np.round((marks[1] - marks[0]) / pd.Timedelta(1, "s"), 9)

    @property
    def day(self) -> float:
        """The length of a day in this clock's numbers; one if they are no dates."""
        if self.calendar is None or self.units is None:
            return 1.0
        return 86400 / self._epoch_and_unit()[1]

    @property
    def year(self) -> float:
        """The mean length of a year in this clock's numbers; infinite if they are no dates."""
        if self.calendar is None:
            return np.inf
        return _DAYS_IN_YEAR.get(self.calendar, _GREGORIAN_YEAR) * self.day

    def _plain_numbers(self, times: xr.Variable, name: Hashable) -> Floats:
        values = np.asarray(times.values)
        units = times.attrs.get("units")
        if values.dtype.kind == "m":
            values = days(values)
            units = "days"
        if values.dtype.kind not in "fiu":
            if dates_of(times) is not None:
                raise InputError(
                    f"the model's {name!r} holds numbers, and the target's dates. Convert it."
                )
            raise InputError(f"{name!r} holds neither dates nor numbers. Write it as ISO dates.")
        if units is None or self.units is None or units == self.units:
            return values.astype(float)
        if (rescale := rescaling(units, self.units)) is None:
            raise InputError(
                f"the model's {name!r} is in {self.units!r} and the target's in {units!r}, which "
                "cannot be converted. Give both the same units."
            )
        return rescale(values.astype(float))
