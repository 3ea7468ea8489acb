"""A table of values joined by name to the stations' positions: stations across, or one a row."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time import datetimes, recognition
from xfrk.errors import InputError, listing, warn
from xfrk.io.reading.spreadsheet import (
    Dialect,
    column_values,
    name_and_units,
    read_csv,
    text_columns,
)
from xfrk.io.reading.text import read_sheet


def _key(name: str) -> str:
    """Return a name as it is matched: spreadsheets change its case and drop its leading zeros."""
    return name.strip().casefold().lstrip("0")


def _labels(others: dict[str, xr.Variable], path: Path) -> tuple[str, xr.Variable]:
    """Return the name and the labels of the rows, from the columns that are no stations."""
    if (joined := recognition.joined_dates(xr.Dataset(others))) is not None:
        if impossible := int(joined.isnull().sum()):
            raise InputError(f"{impossible:,} of the dates in {path} do not exist. Correct them.")
        return "time", joined
    for name, column in others.items():
        if (dates := datetimes.dates_of(column)) is not None:
            return name or "time", dates
        if recognition.is_time(name):
            words = [word for word in column.values if isinstance(word, str)]
            odd = [word for word in words if not re.search(r"\d", word)]
            if 0 < len(odd) < len(words) / 2:
                raise InputError(
                    f"{listing(odd)} in {name!r} of {path} is no date. Remove that row."
                )
            return name, column
    raise InputError(f"{path} has no column of dates beside its stations. Add one, named time.")


def _as_names(column: xr.DataArray) -> pd.Series:
    """Return a column as text, with whole numbers as they were written."""
    values = pd.Series(column.values)
    if column.dtype.kind == "f":
        is_whole = values % 1 == 0
        return values.where(is_whole, 0).astype("int64").astype(str).where(is_whole, "")
    return values.astype(str)


def _rows_in(listed: pd.Series, names: pd.Series) -> pd.Series:
    """Return each name's row in a list: as it is written, or else as a spreadsheet may have it."""
    rows = pd.Series(np.nan, names.index)
    for spelling in (str, _key):
        keys = listed.map(spelling)
        keys = keys[(listed != "") & ~keys.duplicated(keep=False)]
        rows = rows.fillna(names.map(spelling).map(pd.Series(keys.index, keys.to_numpy())))
    return rows.where(names != "")


def with_stations(
    table: xr.Dataset, path: Path, dialect: Dialect, needed: Sequence[str]
) -> xr.Dataset:
    """Give each row of a long table the columns of its station."""
    assert dialect.stations is not None
    sites = read_csv(dialect.stations, dialect, needed[1:])
    joins = []
    for name, column in table.data_vars.items():
        if (
            name == needed[0]
            or recognition.is_time(name, column.variable)
            or recognition.is_date_part(name)
        ):
            continue
        if column.ndim:
            numbers, distinct = pd.factorize(_as_names(column))
            for key, listed in sites.data_vars.items():
                if listed.dtype.kind not in "mM":
                    rows = _rows_in(_as_names(listed), pd.Series(distinct))
                    score = rows.count(), str(name).lower() == str(key).lower()
                    joins.append((score, name, key, rows.to_numpy()[numbers]))
    if not joins or max(join[0] for join in joins)[0] < 2:
        raise InputError(
            f"no column of {path} names the stations in {dialect.stations}. Give both files a "
            "column of the same ids."
        )
    _, name, key, rows = max(joins, key=lambda join: join[0])
    is_placed = np.isfinite(rows)
    if not is_placed.all():
        listed = _as_names(sites[key]).map(_key)
        unplaced = _as_names(table[name])[~is_placed].unique()
        if twice := [one for one in unplaced if one and (listed == _key(one)).sum() > 1]:
            raise InputError(
                f"{dialect.stations} names a station twice: {listing(twice)}. Drop one."
            )
        warn(
            f"{dialect.stations} has no position for {listing(unplaced)}. Their "
            f"{np.sum(~is_placed):,} rows are left out."
        )
    sites = sites.isel(point=rows[is_placed].astype(int))
    table = table.isel(point=is_placed)
    # The list's own dates, such as when a station opened, are not those of the values.
    added = {
        k: v for k, v in sites.items() if k not in table and not recognition.is_time(k, v.variable)
    }
    return table.assign(added).assign({name: sites[key]}).set_coords([name])


def read_with_stations(path: Path, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
    """Read a table that has a column for the variable, or else one for each station."""
    header = []
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        header = [name_and_units(name)[0] for name in read_sheet(path, dialect.encoding).header]
    if needed[0].casefold() in map(str.casefold, header):
        return with_stations(read_csv(path, dialect, needed), path, dialect, needed)
    return _read_wide(path, dialect, needed)


def _read_wide(path: Path, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
    """Read one variable on (time, station), with the other columns of the stations' own table."""
    assert dialect.stations is not None
    listed = read_sheet(dialect.stations, dialect.encoding)
    candidates = [[_key(row[at]) for row in listed.rows] for at in range(len(listed.header))]
    sheet = read_sheet(path, dialect.encoding, {key for keys in candidates for key in keys})
    headings = [_key(name) for name in sheet.header]
    best = max(
        range(len(candidates)), key=lambda at: len(set(candidates[at]) & set(headings) - {""})
    )
    row_of = {key: row for row, key in enumerate(candidates[best]) if listed.rows[row][best]}
    matched = [at for at, key in enumerate(headings) if key in row_of and sheet.header[at]]
    if len(matched) < 2:
        raise InputError(
            f"the columns of {path} ({listing(sheet.header, 6)}) are not named as any stations in "
            f"{dialect.stations} are. Give that file a column of those names. A long table needs "
            f"a column {needed[0]!r} beside its ids."
        )
    used = {headings[at] for at in matched}
    for file, keys in (
        (path, [headings[at] for at in matched]),
        (dialect.stations, candidates[best]),
    ):
        if twice := [key for key, count in Counter(keys).items() if count > 1 and key in used]:
            raise InputError(f"{file} names a station twice: {listing(twice)}. Rename or drop one.")

    columns, shown = text_columns(sheet, dialect)
    read = [
        column_values(c, name, sheet, dialect, shown)
        for name, c in zip(sheet.header, columns, strict=True)
    ]
    others = {sheet.header[at]: read[at] for at in range(len(read)) if at not in matched}
    dim, labels = _labels(others, path)
    dating = [
        name for name in others if recognition.is_time(name) or recognition.is_date_part(name)
    ]
    if unplaced := [name for name in others if name not in ("", dim, *dating)]:
        warn(f"{dialect.stations} has no position for {listing(unplaced)}. They are left out.")
    if unseen := [row[best] for row in listed.rows if _key(row[best]) not in used]:
        warn(f"{path} has no column for the stations {listing(unseen)}.")
    if text := [sheet.header[at] for at in matched if read[at].dtype.kind != "f"]:
        raise InputError(
            f"the columns {listing(text)} of {path} hold text. Correct it, or pass --missing."
        )

    sites = read_csv(dialect.stations, dialect, needed[1:]).drop_vars(
        ["station", dim], errors="ignore"
    )
    sites = sites.isel(point=[row_of[headings[at]] for at in matched]).rename(point="station")
    values = np.column_stack([read[at] for at in matched])
    units = {sheet.units[at] for at in matched}
    attrs = {"units": units.pop()} if len(units) == 1 and all(units) else {}
    names = np.array([sheet.header[at] for at in matched], object)
    return sites.assign({needed[0]: ((dim, "station"), values, attrs)}).assign_coords(
        {dim: (dim, labels.values, labels.attrs), "station": names}
    )
