"""One figure of the suspect stations, and of their series."""

import math
from typing import Any

import numpy as np

from xfrk.fits.slices import Fit
from xfrk.operations.stations import Checked, checked
from xfrk.plot import maps

_MOST_SHOWN = 8
_COLUMNS = 3


def _map(ax: Any, fit: Fit, report: Checked, suspects: list[int], names: list[str]) -> None:
    field = fit.field
    x = maps.continuous(report.xy[:, 0], field.system)
    y = report.xy[:, 1]
    ax.scatter(x, y, maps.dot_size(len(x)) / 2, "0.65", linewidths=0)
    ax.scatter(x[suspects], y[suspects], 45, facecolors="none", edgecolors="C3")
    for number, at in enumerate(suspects[:_MOST_SHOWN], start=1):
        ax.annotate(str(number), (x[at], y[at]), xytext=(4, 4), textcoords="offset points")
    maps.label_map(ax, field.position_names, field.system)
    ax.set_title(f"{len(suspects):,} of {len(names):,} stations are suspect")


def _series(ax: Any, fit: Fit, report: Checked, at: int) -> None:
    left_out = report.left_out
    times = report.times.values
    if times.dtype.kind == "O":  # matplotlib cannot draw other calendars, or labels.
        times = 1970 + left_out.years if left_out.years.any() else np.arange(len(times))
    found = report.found[at]
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(times, left_out.values[:, at] - left_out.means[:, at], ".", markersize=2.5)
    if found.largest_break is not None and "break" in found.reasons:
        ax.axvline(times[found.largest_break.at], color="C3")
    ax.set_ylabel(maps.with_units("over its neighbours", fit.field.attrs.get("units")))
    ax.tick_params(axis="x", labelrotation=30)


def draw_stations(fit: Fit, headless: bool = False) -> Any:
    """Return the figure."""
    report = checked(fit)
    names = list(fit.field.ids or map(str, range(len(report.found))))
    errors = np.nansum(report.left_out.scores**2, axis=0)
    suspects = [at for at in np.argsort(-errors).tolist() if report.found[at].reasons]
    shown = suspects[:_MOST_SHOWN]
    columns = min(1 + len(shown), _COLUMNS)
    lines = math.ceil((1 + len(shown)) / columns)
    figure, axes = maps.new_figure((4.8 * columns, 3.6 * lines), columns, headless, lines)
    _map(axes[0], fit, report, suspects, names)
    for number, at in enumerate(shown, start=1):
        _series(axes[number], fit, report, at)
        title = f"{number}. Station {names[at]}: {', '.join(report.found[at].reasons)}"
        axes[number].set_title(maps.literal(title), fontsize="medium")
    for ax in axes[1 + len(shown) :]:
        ax.remove()
    return figure
