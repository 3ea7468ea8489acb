"""Grouping a result's times into periods, such as months, and labelling those."""

import calendar
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xfrk.cf.output import split_methods
from xfrk.cf.time import datetimes, recognition, steps
from xfrk.core.arrays import Array, Ints
from xfrk.errors import InputError

_MONTHS = [name.upper() for name in calendar.month_abbr[1:]]


def _from_start(period: Any) -> Any:
    """Return the frequency whose periods are the same, but that pandas counts from their starts."""
    parts = re.fullmatch(r"(\d*)([MQYA])E?(?:-([A-Z]{3}))?", str(period))
    if not parts or parts[3] not in (None, *_MONTHS):
        return period
    anchor = f"-{_MONTHS[(_MONTHS.index(parts[3]) + 1) % 12]}" if parts[3] else ""
    return f"{parts[1]}{parts[2].replace('A', 'Y')}S{anchor}"


def _whole(values: Array) -> Array:
    """Return the first of some times, and the end of the step that the last begins."""
    distinct = np.unique(values)
    last = distinct[-1] + (distinct[-1] - distinct[-2]) if len(distinct) > 1 else distinct[-1]
    return np.array([distinct[0], last])


@dataclass(frozen=True, eq=False)
class Periods:
    """The positions along `dim` that each period holds, and the coordinates that replace it."""

    dim: Hashable
    name: Hashable
    members: list[Ints]
    labels: xr.Dataset

    @classmethod
    def of(cls, frame: xr.Dataset, dim: Hashable, name: Hashable, period: Any) -> Self:
        """Group the times along a dimension of a frame. They have `name`, or else any usual one."""
        own = frame.drop_vars([key for key, v in frame.variables.items() if v.dims != (dim,)])
        name = recognition.time_among(own, name) or dim
        shown = steps.shown(frame[name].variable, "" if period == "all" else period)
        if period == "all":
            edges = _whole(shown.values)
            owner = np.zeros(shown.size, int)
        else:
            try:
                edges = steps.step_edges(shown, _from_start(period))
            except InputError as error:
                message = str(error).replace("time_step=", "period=", 1)
                raise InputError(f'{message} Or give "all".') from None
            owner = np.searchsorted(steps.numbers(edges), steps.numbers(shown.values), "right") - 1
        used = np.unique(owner)
        members: list[Ints] = [np.flatnonzero(owner == one) for one in used]
        axis = steps.time_axis(dim, edges[used], shown)
        axis.attrs["bounds"] = f"{name}_bounds"
        if datetimes.ZONE in shown.attrs or shown.dtype.kind not in "MO":
            axis.attrs.pop("standard_name", None)
        counts = np.array([len(one) for one in members], np.int32)
        labels = xr.Dataset(
            {f"{name}_bounds": ((dim, "bounds"), np.column_stack([edges[used], edges[used + 1]]))},
            {name: axis, f"{name}_count": (dim, counts, {"long_name": "times averaged"})},
        )
        return cls(dim, name, members, labels)

    def relabelled(self, frame: xr.Dataset) -> xr.Dataset:
        """Return a frame with the periods in place of its times."""
        kept = frame.drop_dims([self.dim], errors="ignore")
        kept = kept.assign_coords(self.labels.coords).assign(self.labels.data_vars)
        kept.encoding = dict(frame.encoding)
        return kept

    def mark(self, out: xr.Dataset, name: str) -> xr.Dataset:
        """Say in the cell methods of a variable and its statistics that they are time means."""
        for key, variable in out.data_vars.items():
            if (
                str(key).startswith(name)
                and self.dim in variable.dims
                and "bounds" not in variable.dims
            ):
                entries = split_methods(variable.attrs.get("cell_methods", ""))
                over_time = [one for one in entries if {"time", self.name} & set(one.names)]
                kept = [one for one in entries if one not in over_time or one.method != "point"]
                is_said = bool(over_time) and over_time[-1].method == "mean"
                mean = [] if is_said else [f"{self.name}: mean"]
                variable.attrs["cell_methods"] = " ".join([*map(str, kept), *mean])
        return out
