"""Warnings that rows of different times, depths or elements are about to make one map."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.missing import numeric
from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes, recognition
from xfrk.core.options import FitOptions
from xfrk.errors import listing, warn

# Rows that differ in one of these are of different fields, wherever they lie.
_LAYER = re.compile(
    r"(sampl\w*_?)?(depth|lev(el)?|plev|pres(sure)?|layer|element|param(eter)?(_?(name|code|id))?"
    r"|variable|pollutant|species|datatype|member|realization|scenario)(_\w{1,4})?"
)
_MOST_LABELS = 50
_MOST_ROWS = 200_000
# The share of the variance among readings at one place that a label must explain, above chance.
_EXPLAINED = 0.5


def _is_layer(name: Hashable) -> bool:
    return bool(_LAYER.fullmatch(re.sub(r"\W+", "_", str(name).lower())))


def _first_and_last(variable: xr.Variable, spatial: list[Hashable]) -> list[str] | None:
    """Return the first and last of times of any type, if they differ within a slice."""
    dates = datetimes.dates_of(variable) if variable.dtype.kind in "OUS" else None
    values = (variable if dates is None else dates).transpose(..., *spatial).values
    for row in values.reshape(-1, np.prod(values.shape[-len(spatial) :])):
        distinct = pd.Series(pd.unique(row)).dropna()
        if distinct.dtype.kind not in "Mmfiu":
            words = (
                t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in distinct
            )
            distinct = pd.Series([word for word in words if word], dtype=object)
        if len(distinct) > 1:
            ends = distinct.min(), distinct.max()
            return [str(end)[:19].removesuffix(" 00:00:00") for end in ends]
    return None


def _warn_of_mixed_times(ds: xr.Dataset, field: Field, options: FitOptions) -> bool:
    """Warn if observations that carry their own times are fitted as one field; say if so."""
    timed = {name: v for name, v in ds.variables.items() if recognition.is_time(name, v)}
    for dim in recognition.time_dims(ds):
        timed.setdefault(dim, xr.Variable(dim, np.arange(ds.sizes[dim])))
    if set(timed) & {*options.pool, *options.variables}:
        return True
    if any(set(v.dims) <= set(field.extra_dims) and v.size > 1 for v in timed.values()):
        return False
    for name, variable in timed.items():
        spatial = [dim for dim in variable.dims if dim not in field.extra_dims]
        is_beside = spatial and set(variable.dims) <= set(field.dims) and name != field.name
        if is_beside and (ends := _first_and_last(variable, spatial)):
            warn(
                f"the observations' {name!r} runs from {ends[0]} to {ends[1]}, and they are pooled "
                "into one map. Pass time=True to map each time, select a period first, fit each "
                f"group of ds.groupby({name!r}), or pass pool={name!r} if that is meant."
            )
            return True
    return False


def _rows(ds: xr.Dataset, field: Field) -> pd.DataFrame | None:
    """Return the first rows of loose points, with every variable that lies beside them."""
    dims = {dim for name in field.position_names for dim in ds[name].dims}
    if len(dims) != 1 or any(ds[name].dims != tuple(dims) for name in field.position_names):
        return None
    if ds[field.name].chunks is not None and not any(map(_is_layer, ds.variables)):
        return None  # It is not worth a further pass over the data.
    (dim,) = dims
    first = ds.isel({d: 0 for d in ds[field.name].dims if d != dim} | {dim: slice(_MOST_ROWS)})
    linked = {word for v in ds.variables.values() for word in named_in(v, "ancillary_variables")}
    columns = {
        name: variable.values
        for name, variable in first.variables.items()
        if variable.dims == (dim,) and name not in linked
    }
    columns[field.name] = numeric(first.variables[field.name], "", use_valid_range=False).values
    return pd.DataFrame(columns).dropna(subset=[field.name])


def _explained_share(values: pd.Series, labels: pd.Series) -> float:
    """Return the share of the variance of some values that labels explain, less that of chance."""
    groups = values.groupby(labels, dropna=False)
    spare = len(values) - groups.ngroups
    if spare < 4 * groups.ngroups or not values.var() > 0:
        return 0.0
    return 1 - ((values - groups.transform("mean")) ** 2).sum() / spare / values.var()


def _separating(table: pd.DataFrame, field: Field, place: list[Hashable]) -> Hashable | None:
    """Return a column whose labels mark different fields among rows that are fitted as one."""
    repeats = table[table.duplicated(place, keep=False)]
    by_place = repeats.groupby(place)
    deviations = repeats[field.name] - by_place[field.name].transform("mean")
    for name in table.columns.difference([field.name, *place], sort=False):
        is_layer = _is_layer(name)
        count = table[name].nunique()
        are_labels = 1 < count <= min(_MOST_LABELS, len(table) / 10)
        if (
            is_layer
            and are_labels
            and _explained_share(table[field.name], table[name]) > _EXPLAINED
        ):
            return name
        if len(repeats) < len(table) / 3 or by_place[name].nunique().mean() < 1.5:
            continue
        if is_layer or recognition.is_time(name):
            return name
        if are_labels and _explained_share(deviations, repeats[name]) > _EXPLAINED:
            return name
    return None


def warn_of_unlike_rows(ds: xr.Dataset, field: Field, options: FitOptions) -> None:
    """Warn if rows that differ in time, depth, level or element are fitted as one field."""
    has_times = field.time_name is not None or field.long is not None
    if not has_times and _warn_of_mixed_times(ds, field, options):
        ds = ds.drop_vars(
            [name for name, v in ds.variables.items() if recognition.is_time(name, v)]
        )
    time = field.time_name if field.long is None else field.long.wide_dims[0]
    if has_times and time not in ds.variables:
        ds = recognition.with_joined_dates(ds)[0]
    meant = {*options.pool, *options.variables} - {field.name, time, *field.position_names}
    table = _rows(ds.drop_vars(meant, errors="ignore"), field)
    if table is None:
        return
    place = [name for name in (*field.position_names, time) if name in table]
    if (name := _separating(table, field, place)) is not None:
        warn(
            f"the observations differ in {name!r} ({listing(table[name].unique(), 4)}), and are "
            f"pooled into one map. Select one {name!r} first, add it to the trend, or pass "
            f"pool={name!r} if that is meant."
        )
