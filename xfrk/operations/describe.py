"""What a model understood, as text and as HTML."""

import html
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from xfrk.cf.crs import CoordinateSystem
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.covariance.prior import Parameter
from xfrk.core.options import FAMILY_OPTIONS
from xfrk.fits.slices import Fit
from xfrk.operations import added_terms, source_report
from xfrk.settings import name_of

_NAMES = {
    "sar": "SAR",
    "matern": "Matérn",
    "reml": "REML",
    "ml": "ML",
    "em": "EM",
    "reduced": "reduced likelihood",
}
_CHARTS = {"stereographic": "regional, stereographic", "graticule": "regional, on the grid's axes"}


def describe_basis(functions: Functions, system: CoordinateSystem) -> str:
    """Say in a line what a basis is."""
    units = f" {system.distance_units}".rstrip()
    count = len(functions.levels)
    spacings = [f"{float(f'{level.spacing:.3g}'):,g}{units}" for level in functions.levels[::-1]]
    apart = " and ".join(filter(None, [", ".join(spacings[:-1]), spacings[-1]]))
    levels = f"{count} levels" if count > 1 else "1 level"
    text = f"{functions.flat.size:,} {functions.levels[0].label} on {levels}, {apart} apart"
    more = functions.size - functions.flat.size
    return f"{text}, and {more:,} in further terms" if more else text


def _title(fit: Fit) -> str:
    field = fit.field
    used = sum(one.report.count for one in fit.parameters.flat)
    total = field.table.size
    if field.long is not None and len(field.long.wide_dims) > 1:
        sizes = dict(zip(field.table.dims, field.table.shape, strict=True))
        total = field.long.count * total // math.prod(sizes[dim] for dim in field.long.wide_dims)
    units = f" [{field.attrs['units']}]" if "units" in field.attrs else ""
    dropped = f" ({total - used:,} missing dropped)" if total > used else ""
    return f"{field.name}{units}, {used:,} observations{dropped}"


def _space(fit: Fit) -> str:
    field = fit.field
    level = fit.spec.prior.basis.levels[0]
    how = str(field.system)
    if field.system.kind != "plane":
        surface = _CHARTS[level.chart.kind] if isinstance(level, SplineLevel) else "sphere"
        how = surface if field.system.kind == "lonlat" else f"rotated pole, {surface}"
    return f"{field.position_names[0]}, {field.position_names[1]} ({how})"


def _trend(fit: Fit) -> str:
    trend = fit.spec.trend
    names = fit.spec.trend.names()
    if not fit.field.is_single or len(names) > 4:
        return str(trend)
    parameters = fit.parameters.item()
    units = fit.field.covariate_units
    shown = [
        f"{estimate:.4g} ± {error:.2g}" + (f" per {units[name]}" if name in units else "")
        for name, estimate, error in zip(
            names, parameters.report.coefficients, parameters.report.errors, strict=True
        )
    ]
    return f"{trend}: {', '.join(shown[1:] or shown)}"


def _covariance(fit: Fit) -> str:
    field = fit.field
    fitted = [o for o in fit.parameters.flat if not o.is_empty]
    model, method = (
        _NAMES.get(name, name) for name in (fit.spec.prior.name, name_of(fit.spec.options.method))
    )
    if all(one.report.status == "exact" for one in fitted):
        return "none: the trend leaves no residual"
    stalled = sum(not one.report.converged for one in fitted)
    state = "converged"
    if stalled:
        state = "not converged" if field.is_single else f"not converged in {stalled:,} slices"
    nuggets = [
        replace(fit.spec.engine.nugget(o.covariance), noise=o.report.mean_noise).split
        for o in fitted
    ]
    fine, noise = np.sqrt(np.median(nuggets, axis=0))
    units = "1" if not field.transform.is_linear else field.attrs.get("units", "1")
    sizes = [
        f"{label} sd {sd:.2g}" + ("" if units == "1" else f" {units}")
        for label, sd in (("fine-scale", fine), ("noise", noise))
        if sd
    ]
    return f"{model} by {method}, {state}; {'median ' * (not field.is_single)}{', '.join(sizes)}"


def _bound(parameter: Parameter, is_upper: bool) -> str:
    """Name a parameter's bound as `Model.parameters` names the parameter."""
    name = parameter.name
    if name in ("stretch", "shear"):
        name, is_upper = "anisotropy", True
    level = "" if parameter.level is None else f" on level {parameter.level}"
    return f"{name} ended at its {'upper' if is_upper else 'lower'} bound{level}"


def _on_bounds(fit: Fit) -> str:
    """Name the parameters that a search left on a bound, where the data do not determine them."""
    prior = fit.spec.prior
    fitted = [one for one in fit.parameters.flat if one.report.status == "fitted"]
    if not (fitted and prior.parameters):
        return ""
    is_free = np.isnan(prior.hold(fit.spec.options.held.of_k))
    counts: Counter[str] = Counter()
    for one in fitted:
        bounds = prior.bounds(max(one.report.count, 1))[:, 1:]
        bounds[prior.variances] += np.log(max(one.report.variance, 1e-300))
        is_reached = (abs(one.covariance.theta[:, None] - bounds) < 1e-6) & is_free[:, None]
        counts.update({_bound(prior.parameters[at], side) for at, side in np.argwhere(is_reached)})
    if fit.field.is_single:
        return "; ".join(sorted(counts))
    return "; ".join(f"{text} in {count:,} slices" for text, count in sorted(counts.items()))


def _lines(fit: Fit) -> dict[str, str]:
    field = fit.field
    lines = {"space": _space(fit)}
    if field.extra_dims:
        sizes = ", ".join(
            f"{dim}: {size:,}"
            for dim, size in zip(field.extra_dims, field.extra_shape, strict=True)
        )
        empty = sum(one.is_empty for one in fit.parameters.flat)
        pooled = f"; pooled over {', '.join(map(str, fit.pool))}" * bool(fit.pool)
        pooled += "; each with its own search" * (not fit.spec.options.shares_ranges)
        lines["slices"] = sizes + f" ({empty:,} empty)" * bool(empty) + pooled
    own_lines = fit.summary_lines()
    if "time" in own_lines:
        lines["time"] = own_lines.pop("time")
    elif field.time_name is not None:
        step = fit.spec.options.time_step or "time stamp"
        lines["time"] = (
            f"each point's own, kriged from its neighbours in space and time; a map each {step}"
        )
    if fit.spec.usual.is_handed_down:
        lines["like"] = "an earlier model, whose covariance and basis it keeps"
    if fit.spec.options.support == "cells":
        lines["support"] = "means over cells"
    if family := field.transform.family:
        own = {k: v for k in FAMILY_OPTIONS if (v := fit.spec.options.plain[k]) is not None}
        if warp := getattr(field.transform, "warp", 0):
            own["warp"] = warp
        lines["family"] = ", ".join([family, *(f"{key} {value}" for key, value in own.items())])
    if field.transform.name:
        lines["transform"] = field.transform.name
    lines |= added_terms.summary_lines(fit)
    for number, text in enumerate(source_report.summary_lines(fit)):
        lines["sources" if number == 0 else " " * number] = text
    local = sum(one.covariance.is_local for one in fit.parameters.flat)
    where = "" if field.is_single else f" in {local:,} slices"
    return (
        lines
        | {
            "trend": _trend(fit),
            "basis": describe_basis(fit.spec.prior.basis, field.system),
            "covariance": _covariance(fit),
        }
        | ({"bounds": text} if (text := _on_bounds(fit)) else {})
        | own_lines
        | ({"variance": f"follows the place{where}"} if local else {})
    )


def as_text(fit: Fit) -> str:
    """Return a model's repr."""
    body = "".join(f"\n  {label:<12}{text}" for label, text in _lines(fit).items())
    return f"<xfrk.Model> {_title(fit)}{body}"


def as_html(fit: Fit) -> str:
    """Return a model's repr for notebooks. Names and attributes come from files, so are escaped."""
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in _lines(fit).items()
    )
    return f"<div><b>xfrk.Model</b> {html.escape(_title(fit))}<table>{body}</table></div>"
