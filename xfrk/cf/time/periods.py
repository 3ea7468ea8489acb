"""Grouping a result's times into periods, such as months, and labelling those."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xfrk.cf.output import CellMethod, split_methods
from xfrk.cf.time import datetimes, recognition, steps
from xfrk.cf.time.intervals import bounds_of, implied_ends
from xfrk.cf.time.totals import Total
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.errors import InputError

# pandas names these periods by their last day. Its older releases left out the E.
_NAMED_BY_END = re.compile(r"(\d*)(?:(B?[MQYA])E?|(W))(-[A-Za-z]{3})?")
# The periods whose occurrences in each year make up a normal.
_NORMALS = {"month": "MS", "season": "QS-DEC"}
_SEASONS = {12: "DJF", 3: "MAM", 6: "JJA", 9: "SON"}
# An occurrence with less of the times of the fullest is cut short, and sets no total's length.
_WHOLE_SHARE = 0.85
STATISTICS = ("mean", "sum")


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
        raise InputError(f'{message} Or give "month", "season" or "all".') from None


def _whole(times: Array, ends: Array | None) -> Array:
    """Return the start of the first of some times, and the end of the last."""
    distinct = np.unique(times)
    if ends is None and distinct.dtype.kind in "MO" and len(distinct) > 1:
        ends = implied_ends(distinct)
    if ends is not None:
        return np.array([ends.min(), ends.max()])
    last = distinct[-1] + (distinct[-1] - distinct[-2]) if len(distinct) > 1 else distinct[-1]
    return np.array([distinct[0], last])


def _over_time(cell_methods: Any, time: Hashable, method: str, is_normal: bool) -> str:
    """Return cell methods that end in one over time. CF allows each name only once."""
    entries = split_methods(cell_methods)
    names = {"time", time}
    earlier = [one.method for one in entries if names & set(one.names)]
    if earlier == [method] and not is_normal:
        return " ".join(map(str, entries))
    others = [one._replace(names=tuple(n for n in one.names if n not in names)) for one in entries]
    of_steps = " and ".join(one for one in earlier if one not in ("point", "mean", method))
    comment = f"(comment: of the {of_steps} within each time step)" if of_steps else ""
    added = [CellMethod((str(time),), method, comment)]
    if is_normal:
        within = CellMethod((str(time),), method, "within years")
        added = [within, CellMethod((str(time),), "mean", f"over years {comment}".strip())]
    return " ".join(str(one) for one in (*others, *added) if one.names)


def _durations(times: Array, ends: Array | None) -> Floats:
    """Return the days that each of some times stands for."""
    if times.dtype.kind not in "MOm" or (ends is None and len(np.unique(times)) < 2):
        raise InputError(
            "the total of a rate needs the length of each time step. Give the target dates, and "
            "bounds if it has only one."
        )
    if ends is None and times.dtype.kind != "m":
        ends = implied_ends(times)
    if ends is not None:
        return np.ptp(steps.numbers(ends), axis=1)
    return np.full(len(times), np.median(np.diff(np.unique(steps.numbers(times)))))


class _Grouped(NamedTuple):
    """The `members` of each period, its `ends`, and the times that one occurrence of it has."""

    members: list[Ints]
    ends: Array
    lengths: Floats

    @classmethod
    def by(cls, owner: Ints, edges: Array) -> Self:
        """Group times by the number of the edge at which their period starts."""
        used = np.unique(owner)
        members: list[Ints] = [np.flatnonzero(owner == one) for one in used]
        lengths = np.array([len(one) for one in members], float)
        return cls(members, np.column_stack([edges[used], edges[used + 1]]), lengths)

    @property
    def months(self) -> Ints:
        """The month in which each period starts."""
        return xr.DataArray(self.ends[:, 0]).dt.month.values.astype(np.int32)

    def over_years(self) -> Self:
        """Join the periods that start in the same month, in the order in which they first come."""
        alike = [np.flatnonzero(self.months == month) for month in dict.fromkeys(self.months)]
        lengths = [self.lengths[some] for some in alike]
        return type(self)(
            [np.sort(np.concatenate([self.members[at] for at in some])) for some in alike],
            np.array([[self.ends[some[0], 0], self.ends[some[-1], 1]] for some in alike]),
            np.array([own[own >= _WHOLE_SHARE * own.max()].mean() for own in lengths]),
        )


def _labels(
    dim: Hashable, name: Hashable, groups: _Grouped, shown: xr.Variable, period: Any
) -> xr.Dataset:
    axis = steps.time_axis(dim, groups.ends[:, 0], shown)
    if datetimes.ZONE in shown.attrs or shown.dtype.kind not in "MO":
        axis.attrs.pop("standard_name", None)
    labels = steps.with_bounds(xr.Dataset(), name, axis, groups.ends)
    counts = np.array([len(one) for one in groups.members], np.int32)
    labels.coords[f"{name}_count"] = dim, counts, {"long_name": "times in the period"}
    if period in _NORMALS:
        key = labels[name].attrs["climatology"] = labels[name].attrs.pop("bounds")
        # xarray gives a time's units to its bounds, but not to those of a climatology.
        labels[key].encoding |= labels[name].encoding
        seasons = [_SEASONS.get(month) for month in groups.months]
        values = groups.months if period == "month" else np.array(seasons, object)
        labels.coords[period] = dim, values, {"long_name": f"calendar {period}"}
    return labels


@dataclass(frozen=True, eq=False)
class Periods:
    """The positions along `dim` that each period holds, and the coordinates that replace it.

    A period's `statistic` is the mean of its values, each times its position's entry of `scales`.
    The result has some `attrs`.
    """

    dim: Hashable
    name: Hashable
    members: list[Ints]
    labels: xr.Dataset
    statistic: str
    scales: Floats
    attrs: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        frame: xr.Dataset,
        dim: Hashable,
        name: Hashable,
        period: Any,
        statistic: str,
        attrs: Mapping[str, Any],
    ) -> Self:
        """Group the times along a dimension of a frame. They have `name`, or else any usual one."""
        own = frame.drop_vars([key for key, v in frame.variables.items() if v.dims != (dim,)])
        name = recognition.time_among(own, name) or dim
        is_normal = isinstance(period, str) and period in _NORMALS
        step = _NORMALS[period] if is_normal else "" if period == "all" else period
        shown = steps.shown(frame[name].variable, step)
        if is_normal and shown.dtype.kind not in "MO":
            raise InputError(f'period="{period}" needs dates, and {name!r} holds none. Convert it.')
        ends = None
        middles = shown
        if name in frame.variables and (bounds := bounds_of(frame, name)) is not None:
            ends = steps.shown(bounds, step).values
            middles = xr.Variable(dim, ends[:, 0] + (ends[:, 1] - ends[:, 0]) / 2)
        if period == "all":
            groups = _Grouped.by(np.zeros(shown.size, int), _whole(shown.values, ends))
        else:
            edges = _edges(middles, step)
            after = np.searchsorted(steps.numbers(edges), steps.numbers(middles.values), "right")
            groups = _Grouped.by(after - 1, edges)
        if is_normal:
            groups = groups.over_years()

        scales = np.ones(shown.size)
        if statistic == "sum":
            for members, length in zip(groups.members, groups.lengths, strict=True):
                scales[members] = length
            attrs, per_day = Total.of(attrs)
            if per_day is not None:
                scales *= per_day * _durations(shown.values, ends)
        labels = _labels(dim, name, groups, shown, period if is_normal else None)
        return cls(dim, name, groups.members, labels, statistic, scales, attrs)

    def scales_along(self, axis: int, dimensions: int) -> Floats:
        """Return the `scales` on one axis of an array with so many dimensions."""
        return self.scales.reshape(-1, *[1] * (dimensions - 1 - axis))

    def relabelled(self, frame: xr.Dataset) -> xr.Dataset:
        """Return a frame with the periods in place of its times."""
        kept = frame.drop_dims([self.dim], errors="ignore")
        kept = kept.assign_coords(self.labels.coords).assign(self.labels.data_vars)
        kept.encoding = dict(frame.encoding)
        return kept

    def mark(self, out: xr.Dataset, name: str) -> xr.Dataset:
        """Say in the cell methods of a variable and its statistics what was taken over time."""
        is_normal = "climatology" in self.labels[self.name].attrs
        for key, variable in out.data_vars.items():
            if (
                str(key).startswith(name)
                and self.dim in variable.dims
                and "bounds" not in variable.dims
            ):
                methods = variable.attrs.get("cell_methods", "")
                methods = _over_time(methods, self.name, self.statistic, is_normal)
                variable.attrs["cell_methods"] = methods
        return out
