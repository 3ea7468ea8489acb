"""A CSV file as a Dataset of points."""

import re
import warnings
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.roles import role_of
from xfrk.cf.time.recognition import is_date_part, is_time
from xfrk.errors import InputError, warn
from xfrk.io.reading import cells
from xfrk.io.reading.text import Sheet, read_sheet


class Dialect(NamedTuple):
    """What the user says of a file, where it could be read in two ways."""

    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    stations: Path | None = None
    needs_times: bool = False


def name_and_units(heading: str) -> tuple[str, str | None]:
    """Split a heading such as "tmax (degC)"."""
    found = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", heading)
    return (found[1], found[2]) if found else (heading, None)


def column_values(
    column: pd.Series, name: str, sheet: Sheet, dialect: Dialect, shown: set[str]
) -> xr.Variable:
    """Read a column. `shown` holds the decimal marks that the file's clear columns use."""
    column, traces = cells.without_codes(column)
    if traces:
        warn(
            f"{traces:,} traces (T) in {name!r} are read as 0. To leave them out, pass --missing T."
        )
    marks = cells.readings(column)
    usual = (
        [dialect.decimal]
        if dialect.decimal
        else sorted(".,", key=lambda m: (-marks[m].sum(), m == ","))
    )
    good = marks[usual[0]]
    if good.all():
        values = cells.numbers(column, usual[0])
        if (
            len(usual) == 1
            or not marks[usual[1]].all()
            or not column.dropna().str.contains("[.,]").any()
        ):
            return xr.Variable("row", values)
        if len(shown) == 1:
            return xr.Variable("row", cells.numbers(column, next(iter(shown))))
        if sheet.separator == "," and not column.dropna().str.contains(",").any():
            return xr.Variable("row", values)
        example = column.dropna().str.contains("[.,]").idxmax()
        raise InputError(
            f"{column[example]!r} in {name!r}, line {sheet.lines[example]}, could have a decimal "
            'mark or a thousands mark. Pass --decimal "." or --decimal ",".'
        )
    if (times := cells.dates(column, name, dialect.day_first)) is not None:
        return times
    first = good.idxmin()
    if column.dropna().str.match(r"[-+<>]?[.,]?\d").mean() > 0.5 and good.mean() > 0.5:
        raise InputError(
            f"{column[first]!r} in {name!r}, line {sheet.lines[first]}, is not a number like the "
            "rest of its column. Correct it, or if it marks a missing value, pass --missing "
            f"{column[first]!r}."
        )
    return xr.Variable("row", column.fillna("").to_numpy(object))


def text_columns(sheet: Sheet, dialect: Dialect) -> tuple[list[pd.Series], set[str]]:
    """Return a sheet's columns, and the decimal marks that the clear ones use."""
    columns = [
        cells.cleaned([row[at] for row in sheet.rows], dialect.missing)
        for at in range(len(sheet.header))
    ]
    shown = set()
    for column in columns:
        fits = [mark for mark, good in cells.readings(column.iloc[:2000]).items() if good.all()]
        shown.update(fits if len(fits) == 1 else [])
    return columns, shown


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


def read_csv(path: Path, dialect: Dialect, needed: Collection[str]) -> xr.Dataset:
    """Read a table. Names match `needed` in any letter case; other unclear columns stay text."""
    sheet = read_sheet(path, dialect.encoding)
    spelt = {name.casefold(): name for name in needed}
    columns, shown = text_columns(sheet, dialect)
    ds = xr.Dataset()
    for heading, column, below in zip(sheet.header, columns, sheet.units, strict=True):
        name, units = (heading, None) if heading.casefold() in spelt else name_and_units(heading)
        name = (
            name if spelt.get(name.casefold()) in sheet.header else spelt.get(name.casefold(), name)
        )
        if not name:
            continue
        attrs = {"units": units or below} if units or below else {}
        role = role_of(name, xr.Variable((), 0.0, attrs))
        is_position = role is not None and role.doubt < 2
        is_needed = name in needed or is_position
        if name in ds:
            if is_needed:
                raise InputError(f"{path} has two columns named {name!r}. Rename one.")
            continue
        values = cells.angles(column, role.axis) if role else None
        if role and values is not None:
            attrs = (
                {"units": ("degrees_east", "degrees_north")[role.axis]}
                if (values < 0).any() or not attrs
                else attrs
            )
        is_dated = is_time(name) or is_date_part(name)
        if not (is_needed or is_dated or role) and column.str.fullmatch(r"0\d+").any():
            values = column.fillna("").to_numpy(object)  # Ids, whose leading zeros matter.
        try:
            is_heard = is_needed or is_time(name) or column.str.contains(":").any()
            with warnings.catch_warnings(action=None if is_heard else "ignore"):
                if values is None:
                    read = column_values(column, name, sheet, dialect, shown)
                    values = read.values
                    attrs = attrs | read.attrs
        except InputError:
            if is_needed or (dialect.needs_times and is_time(name)):
                raise
            values = column.fillna("").to_numpy(object)
        if is_needed and role and values.dtype == object:
            raise InputError(
                f"{name!r} holds text such as {values[0]!r}. "
                "Write positions as plain decimal numbers."
            )
        ds[name] = xr.Variable("point", values, attrs)
    return _with_hemispheres(ds)
