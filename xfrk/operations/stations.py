"""A report on each station: `Model.stations`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk.cf import output
from xfrk.cf.field import Field
from xfrk.cf.time.clock import Clock
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.prediction.points import leave_one_out
from xfrk.core.stations.faults import Findings, LeftOut, findings
from xfrk.errors import InputError, listing, refuse_pair
from xfrk.fits import results
from xfrk.fits.slices import Fit
from xfrk.lazy.graphs import compute
from xfrk.operations.fit import refit
from xfrk.operations.validate import at_observations


class Checked(NamedTuple):
    """The `times` in order, the stations' positions, their predictions, and what was `found`."""

    times: xr.Variable
    xy: Floats
    left_out: LeftOut
    found: list[Findings]


def _check_layout(field: Field) -> None:
    if field.period:
        refuse_pair("stations", "a direction")
    if field.has_own_times or len(field.dims) - len(field.extra_dims) != 1:
        raise InputError(
            "stations needs readings at fixed stations, and the model is of a grid or of points "
            "with their own times. Use model.residuals() or model.outliers()."
        )
    if len(field.extra_dims) > 1:
        raise InputError(
            f"stations needs one series at each station, and the data have the dimensions "
            f"{listing(field.extra_dims)}. Select one series before the fit."
        )


def _without_time(fit: Fit) -> Fit:
    """Return a fit in which a station's own past, and so its faults, have no part."""
    field = fit.field
    if field.time_name is None:
        return fit
    options = replace(fit.spec.options, time=None, time_model=None, seasons=None, time_step=None)
    plain = replace(fit, spec=fit.spec.changed(options=options))
    return refit(plain, replace(field, time_name=None, earlier_times=None), None).computed()


def _times(field: Field) -> tuple[xr.Variable, Floats]:
    """Return the slices' times, and those as numbers: years if they are dates."""
    if not field.extra_dims:
        return xr.Variable("time", [0]), np.zeros(1)
    labels = field.slice_frame()
    name: Hashable = field.dated_by or field.extra_dims[0]
    if name not in labels.variables or labels[name].ndim != 1:
        return xr.Variable("time", np.arange(field.extra_shape[0])), np.zeros(field.extra_shape)
    times = labels[name].variable.to_base_variable()
    clock = Clock.of(times)
    if clock.calendar is None:
        return times, np.zeros(field.extra_shape)
    return times, clock.count(times, name) / clock.year


def checked(fit: Fit) -> Checked:
    """Predict each reading from the other stations at its time, and look for faults."""
    field = fit.field
    _check_layout(field)
    with showing("checking the stations", fit.spec.options.progress):
        predicted = np.asarray(at_observations(_without_time(fit), leave_one_out, 4))
    times, years = _times(field)
    order = np.argsort(times.values, kind="stable")
    x, y, values = compute(*(field.table.columns[key] for key in (rows.X, rows.Y, rows.VALUE)))

    def in_order(array: Array) -> Floats:
        return np.reshape(array, (len(order), -1))[order].astype(float)

    means, _, chances, scores = map(in_order, predicted)
    left_out = LeftOut(years[order], in_order(values), means, scores, chances)
    xy = np.column_stack([np.reshape(axis, (-1, means.shape[1]))[0] for axis in (x, y)])
    return Checked(times[order], xy, left_out, findings(left_out, field.system.surface.embed(xy)))


def _break_times(dim: Hashable, times: xr.Variable, found: list[Findings]) -> xr.Variable:
    """Return the first time after each break. It is missing where there is none."""
    places = np.array([one.largest_break.at if one.largest_break else -1 for one in found])
    kept = {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}
    attrs = {"long_name": "first time after the largest break"} | kept
    chosen = xr.Variable(dim, times.values[places], attrs)
    if chosen.dtype.kind == "O":  # Dates in other calendars have no missing value.
        return chosen
    chosen = chosen.where(places >= 0)
    chosen.encoding = {"dtype": "float64"}
    return chosen


def stations(fit: Fit) -> xr.Dataset:
    """Return the result of `Model.stations`."""
    field = fit.field
    times, _, left_out, found = checked(fit)
    dim = field.table.dims[-1]
    residuals = np.ma.masked_invalid(left_out.values - left_out.means)
    is_covered = abs(np.ma.masked_invalid(left_out.scores)) < 1.96
    sizes = [one.largest_break.size if one.largest_break else np.nan for one in found]
    units = {key: field.attrs[key] for key in ("units",) if key in field.attrs}

    def column(values: Any, label: str, **attrs: str) -> xr.Variable:
        return xr.Variable(dim, np.ma.filled(values, np.nan), {"long_name": label} | attrs)

    def whole_numbers(values: Any, label: str) -> xr.Variable:
        return column(np.array(values, np.int32), label)

    variables = {
        "count": whole_numbers(np.isfinite(left_out.values).sum(axis=0), "readings"),
        "bias": column(residuals.mean(axis=0), "mean excess over the neighbours", **units),
        "rmse": column((residuals**2).mean(axis=0) ** 0.5, "root mean square residual", **units),
        "coverage": column(is_covered.mean(axis=0), "share within 95% intervals", units="1"),
        "break_time": _break_times(dim, times, found),
        "break_size": column(np.array(sizes), "rise at the largest break", **units),
        "lag": whole_numbers([one.lag for one in found], "time steps by which it is late"),
        "stuck": whole_numbers([one.stuck for one in found], "longest run of one value"),
        "suspect": output.flag(
            [dim], np.array([bool(one.reasons) for one in found]), "whether it is suspect", "no yes"
        ),
        "reason": column(np.array([", ".join(one.reasons) for one in found], object), "why"),
    }
    frame = output.frame_of(field.frame, [dim], field.position_names, field.mapping)
    out = results.result(fit, frame, field.mapping, variables, "check the stations of")
    out["count"].attrs.pop("ancillary_variables", None)
    return out.assign_attrs(title=f"the stations of {field.name}, against their neighbours")
