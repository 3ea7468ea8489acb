"""What a model understood, as text and as HTML."""

import html

import numpy as np

from xfrk.basis.splines import SplineLevel
from xfrk.knots import describe_basis
from xfrk.operations.fitted import Fitted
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


def _title(fitted: Fitted) -> str:
    field = fitted.field
    used = sum(outcome.count for outcome in fitted.outcomes.flat)
    total = field.table.size
    units = f" [{field.attrs['units']}]" if "units" in field.attrs else ""
    dropped = f" ({total - used:,} missing dropped)" if total > used else ""
    return f"{field.name}{units}, {used:,} observations{dropped}"


def _space(fitted: Fitted) -> str:
    field, level = fitted.field, fitted.recipe.prior.basis.levels[0]
    how = str(field.system)
    if field.system.kind != "plane":
        surface = _CHARTS[level.chart.kind] if isinstance(level, SplineLevel) else "sphere"
        how = surface if field.system.kind == "lonlat" else f"rotated pole, {surface}"
    return f"{field.position_names[0]}, {field.position_names[1]} ({how})"


def _trend(fitted: Fitted) -> str:
    trend, names = fitted.recipe.trend, fitted.recipe.trend.names()
    if not fitted.field.is_single or len(names) > 4:
        return str(trend)
    outcome, units = fitted.outcomes.item(), fitted.field.covariate_units
    shown = [
        f"{estimate:.4g} ± {error:.2g}" + (f" per {units[name]}" if name in units else "")
        for name, estimate, error in zip(names, outcome.coefficients, outcome.errors, strict=True)
    ]
    return f"{trend}: {', '.join(shown[1:] or shown)}"


def _covariance(fitted: Fitted) -> str:
    field, outcomes = fitted.field, [o for o in fitted.outcomes.flat if o.status != "empty"]
    model, method = (
        _NAMES.get(name, name) for name in (fitted.recipe.prior.name, name_of(fitted.recipe.method))
    )
    if all(outcome.status == "exact" for outcome in outcomes):
        return "none: the trend leaves no residual"
    stalled = sum(not outcome.estimate.converged for outcome in outcomes)
    state = "converged"
    if stalled:
        state = "not converged" if field.is_single else f"not converged in {stalled:,} slices"
    fine, noise = np.sqrt(np.median([(o.estimate.fine, o.mean_noise) for o in outcomes], axis=0))
    fine, noise = (0, fine) if fitted.nugget_is_noise else (fine, noise)
    units = "1" if field.transform.name else field.attrs.get("units", "1")
    sizes = [
        f"{label} sd {sd:.2g}" + ("" if units == "1" else f" {units}")
        for label, sd in (("fine-scale", fine), ("noise", noise))
        if sd
    ]
    return f"{model} by {method}, {state}; {'median ' * (not field.is_single)}{', '.join(sizes)}"


def _lines(fitted: Fitted) -> dict[str, str]:
    field, lines = fitted.field, {"space": _space(fitted)}
    if field.extra_dims:
        sizes = ", ".join(
            f"{dim}: {size:,}"
            for dim, size in zip(field.extra_dims, field.extra_shape, strict=True)
        )
        empty = sum(outcome.status == "empty" for outcome in fitted.outcomes.flat)
        pooled = f"; pooled over {', '.join(map(str, fitted.pool))}" * bool(fitted.pool)
        lines["slices"] = sizes + f" ({empty:,} empty)" * bool(empty) + pooled
    if field.transform.name:
        lines["transform"] = field.transform.name
    return lines | {
        "trend": _trend(fitted),
        "basis": describe_basis(fitted.recipe.prior.basis, field.system),
        "covariance": _covariance(fitted),
    }


def as_text(fitted: Fitted) -> str:
    """Return a model's repr."""
    body = "".join(f"\n  {label:<12}{text}" for label, text in _lines(fitted).items())
    return f"<xfrk.Model> {_title(fitted)}{body}"


def as_html(fitted: Fitted) -> str:
    """Return a model's repr for notebooks. Names and attributes come from files, so are escaped."""
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in _lines(fitted).items()
    )
    return f"<div><b>xfrk.Model</b> {html.escape(_title(fitted))}<table>{body}</table></div>"
