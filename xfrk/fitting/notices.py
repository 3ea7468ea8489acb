"""Warnings about what a fit found."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xfrk.cf import output
from xfrk.cf.directions import warn_if_undeclared
from xfrk.cf.field import Field
from xfrk.cf.missing import warn_of_sentinels
from xfrk.cf.quality import warn_of_bad_quality
from xfrk.cf.target import Target
from xfrk.cf.tidy import tidied
from xfrk.cf.units import is_stated, metres_in
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.errors import listing, warn
from xfrk.fitting.unlike_rows import warn_of_unlike_rows
from xfrk.lazy.graphs import compute

_STATUSES = ("fitted", "white_noise", "not_converged", "exact", "empty", "failed", "borrowed")
# Up to this many equal values may be so by chance or by rounding.
_FEW_EQUAL = 12
_WHITE = (
    "shows no spatial correlation that the basis can resolve{}: it looks like white noise about "
    "the trend, so the map is the trend alone. Check the positions, and look for outliers."
)
_STALLED = (
    "did not converge{}, so its parameters may be off. Allow more iterations "
    "(xfrk.EM(max_iterations=...) for EM), or fix some parameters."
)
# A target's chunked positions are read at once only up to this many, to see if it is far away.
_MOST_POSITIONS_READ = 100_000
_FAILED = "could not be fitted{}, and is NaN there: "


def warn_of_far_target(basis: Functions, field: Field, target: Target) -> None:
    """Warn if all of a target is farther from the knots than they are wide."""
    x, y = (target.table.columns[key] for key in (rows.X, rows.Y))
    strides = tuple(
        slice(None, None, -(-size // 200) or 1) for size in np.maximum(x.shape, y.shape)
    )
    if target.table.chunks is not None and x.size == y.size > _MOST_POSITIONS_READ:
        return
    if not basis.is_automatic:  # Places that a user's basis does not reach are named as they come.
        return
    x, y = np.broadcast_arrays(*dask.compute(x[strides], y[strides], scheduler="synchronous"))
    xy = np.column_stack([x.ravel(), y.ravel()])
    xy = target.convert(xy[np.isfinite(xy).all(axis=1)])
    xy = xy[np.isfinite(xy).all(axis=1)]
    if not len(xy):
        return
    surface = basis.surface
    points = surface.embed(xy)
    knots = surface.embed(basis.levels[0].positions())
    # The box around the sample stands for all the places that were not sampled.
    gaps = np.maximum(points.min(axis=0) - knots, knots - points.max(axis=0)).clip(0)
    distance = float(surface.arc(np.linalg.norm(gaps, axis=1)).min())
    if distance > basis.extent / 2:
        warn(
            f"all of the target lies far from the data, by {distance:,.4g} "
            f"{field.system.distance_units or 'of their units'} or more, so the result is the "
            "trend alone. Check its units, its coordinate system, and that east comes first."
        )


def _warn_of_positions(field: Field, xy: Floats) -> None:
    """Warn of a stray position at (0, 0), and of axes whose units cannot be compared."""
    at_origin = ~xy.any(axis=1)
    surface = field.system.surface
    if at_origin.any() and len(rest := xy[~at_origin]) > 5:
        points = surface.embed(rest)
        gap = np.linalg.norm(points - surface.embed(np.zeros((1, 2))), axis=1).min()
        if gap > np.ptp(points, axis=0).max() > 0:
            warn(
                f"{at_origin.sum():,} of the observations lie at (0, 0), far from all the rest, "
                "which coarsens the map. If that stands for an unknown position, mask it: "
                f"ds.where((ds[{field.position_names[0]!r}] != 0) | "
                f"(ds[{field.position_names[1]!r}] != 0))."
            )
    units = [field.frame[name].attrs.get("units") for name in field.position_names]
    if field.system.kind == "plane" and field.system.crs is None and all(map(is_stated, units)):
        sides = np.ptp(xy, axis=0)
        sizes = [metres_in(unit) for unit in units]
        are_alike = sizes[0] == sizes[1] if any(sizes) else units[0] == units[1]
        if not are_alike and (not all(sizes) or sides.max() > 20 * sides.min()):
            warn(
                f"the axes {field.position_names} are in {units[0]!r} and {units[1]!r}, and span "
                f"{sides[0]:.3g} by {sides[1]:.3g} as distances are measured. For a section, give "
                "coordinates without units, scaled so that the field varies about as fast along "
                "each."
            )


def warn_of_data(ds: xr.Dataset, field: Field, options: FitOptions, everything: Data) -> None:
    """Warn of what looks wrong in the data, before they are fitted."""
    sample = everything.sample
    values = Transform(field.transform.name).inverse(sample.value, 0.0)
    warn_of_sentinels(field.name, values)
    if not field.period:
        warn_if_undeclared(field.name, field.attrs, values)
    for name, column in sample.covariates.items():
        if column.dtype.kind == "f" and name not in field.position_names:
            warn_of_sentinels(name, column)
    _warn_of_positions(field, sample.xy)
    ds = tidied(ds, [field.name])
    warn_of_bad_quality(ds, field.name)
    warn_of_unlike_rows(ds, field, options)


def warn_of_unfillable(field: Field, gaps: Any) -> None:
    """Count the gaps that must stay empty because a covariate is missing there."""
    counts = {
        key.removeprefix(rows.COVARIATE): (
            gaps & (column == "" if column.dtype == object else np.isnan(column))
        ).sum()
        for key, column in field.table.columns.items()
        if key.startswith(rows.COVARIATE) or key in (rows.WEIGHT, rows.SIZE)
    }
    for name, count in compute(counts)[0].items():
        if count:
            shown = {rows.WEIGHT: field.weights_name, rows.SIZE: field.size_name}.get(name, name)
            warn(
                f"{count:,} gaps of {field.name!r} stay empty, because {shown!r} is missing there. "
                "Fill that first, or leave them out with where=."
            )


def which(field: Field, marked: Bools) -> str:
    """Name the marked slices."""
    labels = []
    for index in np.argwhere(marked)[:3]:
        parts = [
            str(field.frame.indexes[dim][at]).removesuffix(" 00:00:00")
            if dim in field.frame.indexes
            else str(at)
            for dim, at in zip(field.extra_dims, index, strict=True)
        ]
        labels.append("/".join(parts))
    more = ", ..." if marked.sum() > 3 else ""
    dims = "/".join(map(str, field.extra_dims))
    return f"{marked.sum():,} of {marked.size:,} slices ({dims} = {listing(labels)}{more})"


def warn_of_empty(field: Field, empty: Bools) -> None:
    """Warn once of the slices that could not be fitted."""
    if empty.any() and field.time_axis is None:  # In a series, the slices around stand in.
        warn(
            f"{which(field, empty)} of {field.name!r} are empty, or have too few observations "
            "for the trend. They are NaN in every result."
        )


def _code(parameters: SliceFit) -> int:
    if parameters.report.status == "fitted":
        return _STATUSES.index("fitted" if parameters.report.converged else "not_converged")
    return _STATUSES.index(
        "failed"
        if parameters.report.cause
        else parameters.report.status.replace("white", "white_noise")
    )


def _troubles(parameters: Array) -> Iterator[tuple[Bools, str]]:
    """Yield the slices that each trouble struck, and its message with a place for them."""
    codes = np.vectorize(_code)(parameters)
    causes = np.vectorize(lambda one: one.report.cause, otypes=[object])(parameters)
    for marked, message in (
        (codes == _STATUSES.index("white_noise"), _WHITE),
        (codes == _STATUSES.index("not_converged"), _STALLED),
        *(
            (causes == c, _FAILED + c.replace("{}", ""))
            for c in sorted(set(causes.flat) - {""})[:3]
        ),
    ):
        if np.any(marked):
            yield marked, message


def _warn_of_gross_errors(field: Field, parameters: Array) -> None:
    marked = np.vectorize(lambda one: one.rows.gross_errors is not None)(parameters)
    if marked.any() and not field.period:
        gross_errors = np.vstack([one.rows.gross_errors for one in parameters[marked]])
        where = "" if field.is_single else f" in {which(field, marked)}"
        named = listing((f"{value:.4g} at ({x:.5g}, {y:.5g})" for x, y, value in gross_errors), 3)
        warn(
            f"{len(gross_errors):,} of the values of {field.name!r}{where} are "
            f"wildly contradicted by their neighbours: {named}. Mask them, or pass "
            'family="student", which takes away their pull. model.outliers() marks them.'
        )


def _warn_of_little_information(field: Field, parameters: Array) -> None:
    """Warn of results that have a cutoff, and of errors that are zero for want of any other."""
    capped = np.vectorize(lambda one: one.rows.cutoff < np.inf)(parameters)
    if capped.any():
        where = "" if field.is_single else f" in {which(field, capped)}"
        warn(
            f"{field.name!r} changes too sharply for a field on the log scale{where}, whose means "
            "would run far past any value seen. Results there are cut off a quarter above the "
            'greatest. Add a covariate that marks the edge, or fit with transform="sqrt" alone.'
        )
    certain = np.vectorize(
        lambda one: one.report.status == "exact" and one.report.count <= _FEW_EQUAL
    )(parameters)
    if certain.any():
        where = "" if field.is_single else f" in {which(field, certain)}"
        warn(
            f"the few values of {field.name!r}{where} show no variation, so its error is unknown, "
            "and the zero that is given means nothing. Fit them with other times, or pass like= "
            "with a model of such data."
        )


def warn_of_slices(field: Field, terms: list[str], parameters: Array) -> None:
    """Warn once each of empty slices, dropped terms, white noise and failed searches."""
    warn_of_empty(field, np.vectorize(_code)(parameters) == _STATUSES.index("empty"))
    for marked, message in _troubles(parameters):
        if message is _WHITE and field.time_name is not None:  # Other times may still inform it.
            continue
        where = "" if field.is_single else f" in {which(field, marked)}"
        cure = " Slices with few observations gain from pool=." * bool(where and message is _WHITE)
        warn(f"{field.name!r} {message.replace('{}', where)}{cure}")
    _warn_of_gross_errors(field, parameters)
    _warn_of_little_information(field, parameters)
    dropped = np.array(
        [np.isnan(p.report.coefficients) & (not p.is_empty) for p in parameters.flat]
    )
    if dropped.any():
        marked = np.reshape(dropped.any(axis=1), parameters.shape)
        warn(
            f"the trend's {listing(np.array(terms)[dropped.any(axis=0)], 5)} is constant, or "
            f"repeats other terms, in {which(field, marked)}. It is left out there."
        )


def _codes(name: str, announce: bool, parameters: Array) -> Array:
    if announce:
        for _, message in _troubles(parameters):
            warn(f"{name!r} " + message.replace("{}", f" in some slices (see {name}_status)"))
    return np.vectorize(_code, otypes=[np.int8])(parameters)


def status(field: Field, parameters: Any) -> xr.Variable:
    """Return how each slice's fit went, as flags. A lazy one warns as it is computed."""
    if isinstance(parameters, np.ndarray):
        codes = _codes(field.name, False, parameters)
    else:
        codes = parameters.map_blocks(
            partial(_codes, field.name, field.time_name is None), meta=np.empty(0, np.int8)
        )
        codes = codes.rechunk((field.table.chunks or codes.chunks)[: codes.ndim])
    dims = field.extra_dims
    if field.period:
        dims = dims[1:]
        codes = codes.max(axis=0)
    return output.flag(dims, codes, f"how the fit of {field.name} went", " ".join(_STATUSES))


def warn_of_memory(basis: Functions) -> None:
    """Warn that a finer basis would have gained, and that there is no room for one."""
    warn(
        f"memory limits the basis to {basis.size:,} knots, so detail finer than about "
        f"{basis.levels[-1].spacing:.3g} counts as fine-scale variance. Allow tiles, or fit "
        "smaller regions."
    )
