"""Grouping a result's times into periods, such as months, and labelling those."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xfrk.cf.output import CellMethod, split_methods
from xfrk.cf.time import datetimes, recognition, steps
from xfrk.cf.time.intervals import bounds_of, implied_ends
from xfrk.core.arrays import Array, Ints
from xfrk.errors import InputError

# pandas names these periods by their last day. Its older releases left out the E.
_NAMED_BY_END = re.compile(r"(\d*)(?:(B?[MQYA])E?|(W))(-[A-Za-z]{3})?")


def _edges(times: xr.Variable, period: Any) -> Array:
    """Return the edges of the periods into which pandas would group some times."""
    side: steps.Side = "left"
    if parts := _NAMED_BY_END.fullmatch(str(period)):
        side = "right"
        unit = parts[3] or f"{parts[2].replace('A', 'Y')}E"
        period = f"{parts[1]}{unit}{parts[4] or ''}"
    try:
        return steps.step_edges(times, period, side)
    except InputError as error:
        message = str(error).replace("time_step=", "period=", 1)
        raise InputError(f'{message} Or give "all".') from None


def _whole(times: Array, ends: Array | None) -> Array:
    """Return the start of the first of some times, and the end of the last."""
    distinct = np.unique(times)
    if ends is None and distinct.dtype.kind in "MO" and len(distinct) > 1:
        ends = implied_ends(distinct)
    if ends is not None:
        return np.array([ends.min(), ends.max()])
    last = distinct[-1] + (distinct[-1] - distinct[-2]) if len(distinct) > 1 else distinct[-1]
    return np.array([distinct[0], last])


def _as_time_mean(cell_methods: Any, time: Hashable) -> str:
    """Return cell methods that end in a mean over time. CF allows each name only once."""
    entries = split_methods(cell_methods)
    names = {"time", time}
    earlier = [one.method for one in entries if names & set(one.names)]
    if earlier == ["mean"]:
        return " ".join(map(str, entries))
    others = [one._replace(names=tuple(n for n in one.names if n not in names)) for one in entries]
    of_steps = " and ".join(method for method in earlier if method not in ("point", "mean"))
    comment = f"(comment: of the {of_steps} within each time step)" if of_steps else ""
    mean = CellMethod((str(time),), "mean", comment)
    return " ".join(str(one) for one in (*others, mean) if one.names)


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
        ends = None
        middles = shown
        if name in frame.variables and (bounds := bounds_of(frame, name)) is not None:
            ends = steps.shown(bounds, "" if period == "all" else period).values
            middles = xr.Variable(dim, ends[:, 0] + (ends[:, 1] - ends[:, 0]) / 2)
        if period == "all":
            edges = _whole(shown.values, ends)
            owner = np.zeros(shown.size, int)
        else:
            edges = _edges(middles, period)
            owner = (
                np.searchsorted(steps.numbers(edges), steps.numbers(middles.values), "right") - 1
            )
        used = np.unique(owner)
        members: list[Ints] = [np.flatnonzero(owner == one) for one in used]
        axis = steps.time_axis(dim, edges[used], shown)
        if datetimes.ZONE in shown.attrs or shown.dtype.kind not in "MO":
            axis.attrs.pop("standard_name", None)
        counts = np.array([len(one) for one in members], np.int32)
        labels = steps.with_bounds(
            xr.Dataset(), name, axis, np.column_stack([edges[used], edges[used + 1]])
        )
        labels.coords[f"{name}_count"] = dim, counts, {"long_name": "times averaged"}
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
                methods = variable.attrs.get("cell_methods", "")
                variable.attrs["cell_methods"] = _as_time_mean(methods, self.name)
        return out
