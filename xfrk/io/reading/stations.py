"""A table of values joined by name to the stations' positions: stations across, or one a row."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.ids import as_text
from xfrk.cf.limits import BELOW
from xfrk.cf.roles import role_of
from xfrk.cf.time import datetimes, recognition
from xfrk.errors import InputError, listing, warn
from xfrk.io.reading.dialect import ELSEWHERE
from xfrk.io.reading.spreadsheet import ROWS, Columns


def _key(name: str) -> str:
    """Return a name as it is matched: spreadsheets change its case and drop its leading zeros."""
    return name.strip().casefold().lstrip("0")


def _as_names(column: xr.Variable) -> pd.Series:
    return pd.Series(as_text(column), dtype=object)


class StationList(NamedTuple):
    """The stations as a table of `sites`, and how messages name that."""

    sites: xr.Dataset
    shown: str

    @classmethod
    def of(cls, ds: xr.Dataset, shown: str) -> Self:
        """Take what a dataset says of each of its stations, which lie along one dimension."""
        placed = [v.dims for name, v in ds.variables.items() if v.ndim == 1 and role_of(name, v)]
        dim = ROWS if ROWS in ds.dims else max(placed, key=placed.count, default=[None])[0]
        if dim != ROWS and placed.count((dim,)) < 2:
            raise InputError(f"{shown} is no list of stations. Give a table of ids and positions.")
        sites = xr.Dataset()
        for name, variable in ds.variables.items():
            if variable.dims == (dim,):
                sites[name] = ROWS, variable.values, variable.attrs
            elif not variable.ndim and {"grid_mapping_name", "crs_wkt"} & set(variable.attrs):
                sites.coords[name] = variable.compute()
        return cls(sites, shown)

    @property
    def names(self) -> dict[Hashable, pd.Series]:
        """The columns that may name the stations, as text."""
        return {
            name: _as_names(column.variable)
            for name, column in self.sites.data_vars.items()
            if column.dtype.kind not in "mM"
        }

    @property
    def keys(self) -> set[str]:
        """All that may name a station, as it is matched."""
        return {_key(name) for column in self.names.values() for name in column} - {""}

    def count_among(self, headings: Sequence[str]) -> int:
        """Return how many of a table's headings name stations."""
        return len(self.keys & set(map(_key, headings)))

    def described(self, rows: Sequence[int]) -> xr.Dataset:
        """Return some rows. The list's own dates, such as openings, are not those of the values."""
        sites = self.sites.isel({ROWS: np.asarray(rows)})
        return sites.drop_vars([k for k, v in sites.items() if recognition.is_time(k, v.variable)])


def _labels(others: dict[str, xr.Variable], path: Path) -> tuple[str, xr.Variable]:
    """Return the name and the labels of the rows, from the columns that are no stations."""
    if (joined := recognition.joined_dates(xr.Dataset(others))) is not None:
        if impossible := int(joined.isnull().sum()):
            raise InputError(f"{impossible:,} of the dates in {path} do not exist. Correct them.")
        return "time", joined
    for name, column in others.items():
        if (dates := datetimes.dates_of(column)) is not None:
            dates.encoding = column.encoding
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


def _rows_in(listed: pd.Series, names: pd.Series) -> pd.Series:
    """Return each name's row in a list: as it is written, or else as a spreadsheet may have it."""
    rows = pd.Series(np.nan, names.index)
    for spelling in (str, _key):
        keys = listed.map(spelling)
        keys = keys[(listed != "") & ~keys.duplicated(keep=False)]
        rows = rows.fillna(names.map(spelling).map(pd.Series(keys.index, keys.to_numpy())))
    return rows.where(names != "")


class _Join(NamedTuple):
    """A `column` of the values and one `listed` for the stations; each value's row, or NaN."""

    score: tuple[int, bool]
    column: Hashable
    listed: Hashable
    rows: np.ndarray


def _best_join(table: xr.Dataset, stations: StationList, main: str | None) -> _Join | None:
    """Return the pair of columns that have the most names in common."""
    joins = []
    lists = stations.names
    for name, column in table.data_vars.items():
        is_dated = recognition.is_time(name, column.variable) or recognition.is_date_part(name)
        has_decimals = column.dtype.kind == "f" and np.any(column % 1 > 0)
        if name == main or is_dated or has_decimals or not column.ndim:
            continue
        numbers, distinct = pd.factorize(column.values, use_na_sentinel=False)
        names = _as_names(xr.Variable(ROWS, np.asarray(distinct)))
        for key, listed in lists.items():
            rows = _rows_in(listed, names)
            score = rows.count(), str(name).lower() == str(key).lower()
            joins.append(_Join(score, name, key, rows.to_numpy()[numbers]))
    return max(joins, key=lambda join: join.score, default=None)


def with_stations(
    table: xr.Dataset, path: Path, stations: StationList, main: str | None
) -> xr.Dataset:
    """Give each row of a long table the columns of its station."""
    join = _best_join(table, stations, main)
    if join is None or not join.score[0] or join.score < (1, True):
        raise InputError(
            f"no column of {path} names the stations in {stations.shown}. Give both files a "
            "column of the same ids."
        )
    is_placed = np.isfinite(join.rows)
    if not is_placed.all():
        listed = stations.names[join.listed].map(_key)
        unplaced = _as_names(table.variables[join.column][~is_placed]).unique()
        if twice := [one for one in unplaced if one and (listed == _key(one)).sum() > 1]:
            raise InputError(f"{stations.shown} names a station twice: {listing(twice)}. Drop one.")
        warn(
            f"{stations.shown} has no position for {listing(unplaced)}. Their "
            f"{np.sum(~is_placed):,} rows are left out."
        )
    sites = stations.described(join.rows[is_placed].astype(int))
    table = table.isel({ROWS: is_placed})
    added = {name: column for name, column in sites.items() if name not in table}
    return table.assign(added | {join.column: sites[join.listed]}).set_coords([join.column])


def _rows_of_headings(header: Sequence[str], path: Path, stations: StationList) -> dict[int, int]:
    """Return the row in the list of each column that is headed by a station."""
    headings = pd.Series(header, dtype=object)
    names = max(
        stations.names.values(), key=lambda one: headings.map(_key).isin(one.map(_key)).sum()
    )
    rows = _rows_in(names, headings)
    unclear = headings[rows.isna() & (headings != "") & headings.map(_key).isin(names.map(_key))]
    repeated = [
        names[row] for row, count in Counter(rows.dropna().astype(int)).items() if count > 1
    ]
    for file, twice in ((stations.shown, list(unclear)), (path, repeated)):
        if twice:
            raise InputError(f"{file} names a station twice: {listing(twice)}. Rename or drop one.")
    if len(unseen := names.drop(rows.dropna().astype(int))):
        warn(f"{path} has no column for the stations {listing(unseen)}.")
    return rows.dropna().astype(int).to_dict()


def from_wide(columns: Columns, path: Path, stations: StationList, name: str) -> xr.Dataset:
    """Read one variable on (time, station), with the other columns of the stations' own table."""
    header = columns.sheet.header
    if stations.count_among(header) < 2:
        raise InputError(
            f"the columns of {path} ({listing(header, 6)}) are not named as any stations in "
            f"{stations.shown} are. Give that file a column of those names. A long table needs "
            f"a column {name!r} beside its ids."
        )
    rows = _rows_of_headings(header, path, stations)
    parsed = [columns.values(at, heading) for at, heading in enumerate(header)]
    read = [columns.labels(at) if values is None else values for at, values in enumerate(parsed)]
    others = {header[at]: read[at] for at in range(len(read)) if at not in rows}
    dim, labels = _labels(others, path)
    dating = [key for key in others if recognition.is_time(key) or recognition.is_date_part(key)]
    if unplaced := [key for key in others if key not in ("", dim, *dating)]:
        warn(f"{stations.shown} has no position for {listing(unplaced)}. They are left out.")
    if text := [header[at] for at in rows if read[at].dtype.kind != "f"]:
        raise InputError(
            f"the columns {listing(text)} of {path} hold text. Correct it, or pass "
            f"missing={ELSEWHERE}."
        )

    attrs: dict[str, object] = {}
    if len(units := {columns.sheet.units[at] for at in rows}) == 1 and all(units):
        attrs["units"] = units.pop()
    if limits := [limit for at in rows for limit in read[at].attrs.get(BELOW, ())]:
        attrs[BELOW] = np.unique(limits)
    sites = stations.described(list(rows.values())).drop_vars(["station", dim], errors="ignore")
    values = np.column_stack([read[at] for at in rows])
    times = xr.Variable(dim, labels.values, labels.attrs, labels.encoding)
    ids = np.array([header[at] for at in rows], object)
    sites = sites.rename({ROWS: "station"}).assign({name: ((dim, "station"), values, attrs)})
    return sites.assign_coords({dim: times, "station": ids})
