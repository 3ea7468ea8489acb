"""The scale on which a model counts time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time.datetimes import (
    UTC,
    ZONE,
    calendar_of,
    dates_of,
    days,
    decoded,
    has_epoch,
    in_calendar,
    is_gregorian,
    moved_to_zone,
)
from xfrk.cf.units import converted
from xfrk.core.arrays import Array, Floats
from xfrk.errors import InputError, warn

# From this day, counted from 1970, the standard calendar and the proleptic one agree.
_GREGORIAN_REFORM = -141_427


def _zoned_dates(variable: xr.Variable) -> xr.Variable | None:
    """Return `dates_of` a variable. CF's numbers count from an epoch in UTC."""
    dates = dates_of(variable)
    if dates is not None and has_epoch(variable):
        dates.attrs[ZONE] = UTC
    return dates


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
        if self.calendar is None:
            return self._plain_numbers(times, name)
        is_numbers = times.dtype.kind in "fiu"
        if is_numbers and self.units and times.attrs.get("units", self.units) == self.units:
            return times.values.astype(float)
        dates = _zoned_dates(times)
        if dates is None:
            kind = "numbers" if is_numbers else "no dates"
            raise InputError(
                f"the model's {name!r} holds dates, and the target's {kind}. Convert it."
            )
        instants = self.instants(dates, name)
        if self.units is None:
            return instants
        marks = decoded(np.arange(2), {"units": self.units, "calendar": self.calendar})
        assert marks is not None
        seconds = np.round((marks[1] - marks[0]) / pd.Timedelta(1, "s"), 9)
        return (instants - days(marks)[0]) * 86400 / seconds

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
        numbers = converted(values.astype(float), units, self.units)
        if numbers is None:
            raise InputError(
                f"the model's {name!r} is in {self.units!r} and the target's in {units!r}, which "
                "cannot be converted. Give both the same units."
            )
        return numbers

    def matches(
        self, mine: xr.Variable, theirs: xr.Variable, name: Hashable
    ) -> tuple[Array, Array]:
        """Return the model's labels and a target's, such that those of one instant are equal."""
        own = dates_of(mine)
        other = _zoned_dates(theirs)
        if own is None or other is None:
            is_number = mine.dtype.kind in "fium" and theirs.dtype.kind in "fium"
            if is_number and self.calendar is None and self.units is not None:
                return self.count(mine, name), self.count(theirs, name)
            return mine.values, theirs.values
        assert self.calendar is not None
        calendar = calendar_of(other.values)
        if calendar != self.calendar and not is_gregorian(calendar) & is_gregorian(self.calendar):
            warn(
                f"the target's {name!r} is in the {calendar} calendar, and the model's in the "
                f"{self.calendar} one. Dates are matched as they are written."
            )
        milliseconds = [np.round(self.instants(dates, name) * 86400e3) for dates in (own, other)]
        return milliseconds[0], milliseconds[1]
