"""A table with dates down and stations across, joined to the stations' positions by name."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xfrk.cf import clock, times
from xfrk.errors import InputError, listing, warn
from xfrk.io.spreadsheet import Dialect, column_values, read_csv, text_columns
from xfrk.io.text import read_sheet


def _key(name: str) -> str:
    """Return a name as it is matched: spreadsheets change its case and drop its leading zeros."""
    return name.strip().casefold().lstrip("0")


def _labels(others: dict[str, xr.Variable], path: Path) -> tuple[str, xr.Variable]:
    """Return the name and the labels of the rows, from the columns that are no stations."""
    if (joined := times.joined_dates(xr.Dataset(others))) is not None:
        if impossible := int(joined.isnull().sum()):
            raise InputError(f"{impossible:,} of the dates in {path} do not exist. Correct them.")
        return "time", joined
    for name, column in others.items():
        if (dates := clock.dates_of(column)) is not None:
            return name or "time", dates
        if times.is_time(name):
            words = [word for word in column.values if isinstance(word, str)]
            odd = [word for word in words if not re.search(r"\d", word)]
            if 0 < len(odd) < len(words) / 2:
                raise InputError(
                    f"{listing(odd)} in {name!r} of {path} is no date. Remove that row."
                )
            return name, column
    raise InputError(f"{path} has no column of dates beside its stations. Add one, named time.")


def read_wide(path: Path, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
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
            f"{dialect.stations} are. Give that file a column of those names."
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
    dating = [name for name in others if times.is_time(name) or times.is_date_part(name)]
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
