"""Text files and workbooks as datasets: choosing the sheet, and joining any list of stations."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import xarray as xr

from xfrk.cf.roles import role_of
from xfrk.errors import InputError, listing
from xfrk.io.reading.dialect import ELSEWHERE, Dialect
from xfrk.io.reading.spreadsheet import Columns, as_dataset, name_and_units
from xfrk.io.reading.stations import StationList, from_wide, with_stations
from xfrk.io.reading.text import read_sheet


def _header(path: Path, text: str, names: Collection[str] = ()) -> list[str]:
    """Return a table's names, without their units and in lower case; none if it is no table."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        header = read_sheet(path, text, names).header
        return [name.casefold() for one in header for name in (one, name_and_units(one)[0])]
    return []


def chosen_sheet(
    path: Path,
    sheets: Mapping[str, str],
    dialect: Dialect,
    needed: Sequence[str],
    stations: StationList | None,
) -> str:
    """Return the text of the sheet that the user named, or of the only one that can be meant."""
    if dialect.sheet is not None and dialect.sheet in sheets:
        return sheets[dialect.sheet]
    if len(sheets) < 2:
        return next(iter(sheets.values()), "")
    keys = stations.keys if stations else ()
    headers = {
        title: _header(path, text) or _header(path, text, keys) for title, text in sheets.items()
    }

    def merits(title: str) -> tuple[bool, ...]:
        header = headers[title]
        roles = [role_of(name, xr.Variable((), 0.0)) for name in header]
        is_placed = {role.axis for role in roles if role} == {0, 1}
        has_main = any(name.casefold() in header for name in needed[:1])
        return bool(header), has_main, is_placed == (stations is None)

    best = [title for title in sheets if merits(title) == max(map(merits, sheets))]
    if dialect.sheet is not None or len(best) > 1:
        raise InputError(
            f"{path} has the sheets {listing(map(repr, sheets))}. Pass one as "
            f"sheet=NAME{ELSEWHERE}."
        )
    return sheets[best[0]]


def read_table(
    path: Path, text: str, dialect: Dialect, needed: Sequence[str], stations: StationList | None
) -> xr.Dataset:
    """Read a table. With `stations` it has a column of their ids, or else a column for each."""
    if stations is None:
        return as_dataset(read_sheet(path, text), dialect, needed)
    main = needed[0] if needed else None
    if main is None:
        is_long = stations.count_among(_header(path, text, stations.keys)) < 2
    else:
        is_long = main.casefold() in _header(path, text)
    if is_long:
        table = as_dataset(read_sheet(path, text), dialect, needed)
        return with_stations(table, path, stations, main)
    columns = Columns.of(read_sheet(path, text, stations.keys), dialect)
    return from_wide(columns, path, stations, main or "value")
