"""A sheet of text as a Dataset of points. Each column is numbers, dates or labels."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.ids import is_id
from xfrk.cf.limits import BELOW
from xfrk.cf.missing import UNREAD
from xfrk.cf.roles import role_of
from xfrk.cf.time.recognition import is_date_part, is_time
from xfrk.core.arrays import Floats
from xfrk.errors import InputError, warn
from xfrk.io.reading import cells
from xfrk.io.reading.dialect import ELSEWHERE, Dialect
from xfrk.io.reading.text import Sheet

ROWS = "point"
"""The dimension of a table's rows."""


def name_and_units(heading: str) -> tuple[str, str | None]:
    """Split a heading such as "tmax (degC)"."""
    found = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", heading)
    return (found[1], found[2]) if found else (heading, None)


@dataclass(frozen=True)
class Columns:
    """A sheet's `cleaned` columns, and the decimal `marks` that the clear ones use."""

    sheet: Sheet
    dialect: Dialect
    cleaned: list[pd.Series]
    marks: set[str]

    @classmethod
    def of(cls, sheet: Sheet, dialect: Dialect) -> Self:
        """Split a sheet into its columns."""
        columns = [
            cells.cleaned([row[at] for row in sheet.rows], dialect.missing)
            for at in range(len(sheet.header))
        ]
        marks = set()
        for column in columns:
            readings = cells.readings(column.iloc[:2000])
            fits = [mark for mark, is_number in readings.items() if is_number.all()]
            marks.update(fits if len(fits) == 1 else [])
        return cls(sheet, dialect, columns, marks)

    def raw(self, at: int) -> list[str]:
        """Return a column's cells as they were written."""
        return [row[at] for row in self.sheet.rows]

    def labels(self, at: int) -> xr.Variable:
        """Return a column as the text that it is."""
        return xr.Variable(ROWS, cells.labels(self.raw(at), self.dialect.missing))

    def _decimal(self, column: pd.Series, name: str, possible: list[str]) -> str:
        """Choose among the decimal marks under which all of a column is numbers."""
        has_mark = column.dropna().str.contains("[.,]")
        if len(possible) == 1 or not has_mark.any():
            return possible[0]
        if len(self.marks) == 1:
            return next(iter(self.marks))
        if self.sheet.separator == "," and not column.dropna().str.contains(",").any():
            return "."
        example = has_mark.idxmax()
        raise InputError(
            f"{column[example]!r} in {name!r}, line {self.sheet.lines[example]}, could have a "
            f'decimal mark or a thousands mark. Pass decimal="." or decimal=","{ELSEWHERE}.'
        )

    def _warn_of_non_detects(self, at: int, name: str, values: Floats) -> None:
        text = pd.Series(self.labels(at).values)[np.isnan(values)]
        marked = text[text.str.fullmatch(r"n\.?d\.?", case=False)]
        if len(marked) and not np.any(values < 0):
            code = marked.iloc[0]
            warn(
                f"{len(marked):,} cells {code!r} in {name!r} are read as missing. If they mean "
                '"not detected", write the limit of detection there, as in <0.5. If they mean "no '
                f'data", pass missing="{code}"{ELSEWHERE}.'
            )

    def values(self, at: int, name: str) -> xr.Variable | None:
        """Return a column as numbers or dates; None if it is text. Raise if that is unclear."""
        column, traces = cells.without_codes(self.cleaned[at])
        if traces:
            warn(
                f"{traces:,} traces (T) in {name!r} are read as 0. To leave them out, pass "
                f'missing="T"{ELSEWHERE}.'
            )
        column, is_below = cells.below_limits(column)
        readings = cells.readings(column)
        allowed = self.dialect.decimal or ".,"
        if possible := [mark for mark in allowed if readings[mark].all()]:
            values = cells.numbers(column, self._decimal(column, name, possible))
            self._warn_of_non_detects(at, name, values)
            attrs = {BELOW: np.unique(values[is_below])} if is_below.any() else {}
            return xr.Variable(ROWS, values, attrs)
        if (times := cells.dates(column, name, self.dialect.day_first)) is not None:
            return xr.Variable(ROWS, times.values, times.attrs, times.encoding)
        is_number = max((readings[mark] for mark in allowed), key=np.sum)
        if is_number.mean() <= 0.5:
            return None
        first = is_number.idxmin()
        raise InputError(
            f"{column[first]!r} in {name!r}, line {self.sheet.lines[first]}, is not a number like "
            "the rest of its column. Correct it, or if it marks a missing value, pass "
            f"missing={column[first]!r}{ELSEWHERE}."
        )

    def _of_needed(self, at: int, name: str) -> xr.Variable:
        if (values := self.values(at, name)) is not None:
            return values
        classes = cells.categories(self.raw(at), self.cleaned[at], self.dialect.missing)
        return xr.Variable(ROWS, classes)

    def _ids(self, at: int, name: str) -> xr.Variable | None:
        """Return a column of ids as exact integers or as text; None if it may hold values."""
        column = self.cleaned[at]
        is_spoilt = cells.are_spoilt_as_numbers(column)
        if not (is_spoilt or is_id(name)):
            return None
        if (whole := cells.exact_ids(column)) is not None:
            return xr.Variable(ROWS, whole)
        distinct = column.dropna().drop_duplicates()
        numbers = pd.to_numeric(distinct.str.replace(",", "."), errors="coerce")
        # Among whole numbers, NA is an id too, unless the column is of nitric oxide.
        has_words = any(self.labels(at).values[column.isna()]) and name.lower() != "no"
        is_text = is_spoilt or has_words or numbers.isna().any() or not numbers.is_unique
        return self.labels(at) if is_text else None

    def _of_other(self, at: int, name: str, is_heard: bool) -> xr.Variable:
        """Return a column that nothing has asked for yet. If it is unclear, it says why."""
        is_structure = is_time(name) or is_date_part(name) or role_of(name, xr.Variable((), 0.0))
        if not is_structure and (ids := self._ids(at, name)) is not None:
            return ids
        if self.cleaned[at].isna().all() and any(self.labels(at).values):
            return self.labels(at)
        is_heard = is_heard or is_time(name) or self.cleaned[at].str.contains(":").any()
        try:
            with warnings.catch_warnings(action=None if is_heard else "ignore"):
                values = self.values(at, name)
        except InputError as error:
            return xr.Variable(ROWS, self.labels(at).values, {UNREAD: str(error)})
        return self.labels(at) if values is None else values

    def variable(
        self, at: int, name: str, units: str | None, needed: Collection[str]
    ) -> xr.Variable:
        """Return a column as what its name, its units and the `needed` names say that it is."""
        attrs = {"units": units} if units else {}
        role = role_of(name, xr.Variable((), 0.0, attrs))
        if role and (angles := cells.angles(self.cleaned[at], role.axis)) is not None:
            if (angles < 0).any() or not attrs:
                attrs = {"units": ("degrees_east", "degrees_north")[role.axis]}
            return xr.Variable(ROWS, angles, attrs)
        if name in needed or (role and role.doubt < 2):
            variable = self._of_needed(at, name)
            if role and variable.dtype == object:
                raise InputError(
                    f"{name!r} holds text such as {variable.values[0]!r}. "
                    "Write positions as plain decimal numbers."
                )
        else:
            variable = self._of_other(at, name, is_heard=not needed)
        variable.attrs = attrs | variable.attrs
        return variable


def _with_hemispheres(ds: xr.Dataset) -> xr.Dataset:
    """Sign each position by the column of hemisphere letters beside it, if it has one."""
    for name, beside in pairwise(list(ds.data_vars)):
        role = role_of(name, ds[name].variable)
        letters = ds[beside].values
        is_named = re.search("hem|dir|ref|n.?s$|e.?w$|lat|lon", str(beside).lower())
        is_position = role and role.kind == "lonlat" and role.doubt < 2 and letters.dtype == object
        if role and is_position and is_named and set(letters) <= {"", *("EW", "NS")[role.axis]}:
            ds[name].values = np.where(np.isin(letters, ["W", "S"]), -abs(ds[name]), ds[name])
    return ds


def as_dataset(sheet: Sheet, dialect: Dialect, needed: Collection[str]) -> xr.Dataset:
    """Return a sheet as points. Its names match the `needed` ones in any letter case."""
    spelt = {name.casefold(): name for name in needed if name not in sheet.header}
    exact = {name.casefold() for name in needed}
    columns = Columns.of(sheet, dialect)
    ds = xr.Dataset()
    for at, heading in enumerate(sheet.header):
        name, units = (heading, None) if heading.casefold() in exact else name_and_units(heading)
        name = spelt.get(name.casefold(), name)
        if name in ds:
            role = role_of(name, xr.Variable((), 0.0))
            if name in needed or (role and role.doubt < 2):
                raise InputError(f"the table has two columns named {name!r}. Rename one.")
        elif name:
            ds[name] = columns.variable(at, name, units or sheet.units[at], needed)
    return _with_hemispheres(ds)
