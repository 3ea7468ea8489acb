"""One figure that says whether a model is adequate."""

from typing import Any

import numpy as np
import pandas as pd

from xfrk.cf.field import Field
from xfrk.errors import InputError
from xfrk.fits.slices import Fit
from xfrk.operations.diagnostics import Calibration, Envelope, calibration, envelope
from xfrk.plot import maps

_MOST_DOTS = 60_000
_BAND = {"color": "C0", "alpha": 0.2, "linewidth": 0}


def _residual_map(ax: Any, field: Field, scored: Calibration) -> None:
    table = pd.DataFrame({"x": scored.x, "y": scored.y, "z": scored.residuals})
    by_place = table.groupby(["x", "y"], as_index=False).z.mean()
    label = "standardised residual" if len(by_place) == len(table) else "mean standardised residual"
    by_place = by_place.sample(min(len(by_place), _MOST_DOTS), random_state=0)
    most = 3 if len(by_place) * 2 > len(table) else 1.5
    dots = ax.scatter(
        maps.continuous(by_place.x.to_numpy(), field.system),
        by_place.y,
        maps.dot_size(len(by_place)),
        by_place.z,
        cmap="RdBu_r",
        vmin=-most,
        vmax=most,
        linewidths=0,
        rasterized=True,
    )
    maps.label_map(ax, field.position_names, field.system)
    ax.figure.colorbar(dots, cax=ax.inset_axes([1.03, 0, 0.035, 1]), label=label, extend="both")
    ax.set(title="Residuals: should show no pattern", facecolor="0.75")


def _pit(ax: Any, scored: Calibration) -> None:
    density = scored.histogram()
    spread = 2 * np.sqrt((len(density) - 1) / len(scored.below))
    ax.stairs(density, np.linspace(0, 1, len(density) + 1), fill=True, color="0.6")
    ax.axhspan(max(1 - spread, 0), 1 + spread, label="chance alone", **_BAND)
    ax.axhline(1, color="C0")
    ax.set(xlabel="predicted chance of a lower value (PIT)", ylabel="density", xlim=(0, 1))
    ax.set_title("Calibration: should be flat")
    ax.margins(y=0.2)
    ax.legend(loc="upper right")


def _coverage(ax: Any, field: Field, scored: Calibration) -> None:
    errors, coverage, size = scored.coverage()
    spread = 200 * np.sqrt(0.95 * 0.05 / size)
    ax.axhspan(95 - spread, min(95 + spread, 100), label="chance alone", **_BAND)
    ax.axhline(95, color="C0")
    ax.plot(errors, 100 * coverage, "ko-")
    ax.set(
        xlabel=maps.with_units("predicted error", field.attrs.get("units")),
        ylabel="coverage of 95% intervals [%]",
        ylim=(min(80, 100 * coverage.min() - 3), 101),
        title="Coverage: should be 95% at every error",
    )
    ax.legend(loc="lower right")


def _variogram(ax: Any, field: Field, band: Envelope) -> None:
    ax.fill_between(band.distance, band.low, band.high, label="95% of simulations", **_BAND)
    ax.plot(band.distance, band.middle, color="C0", label="their median")
    ax.plot(band.distance, band.data, "ko", label="data")
    ax.set(
        xlabel=maps.with_units("distance", field.system.distance_units),
        ylabel="semivariance" + ("" if field.transform.is_linear else ", transformed"),
        xlim=(0, None),
        ylim=(0, None),
        title="Variogram about the trend: should be in the band",
    )
    ax.legend(loc="lower right")


def draw_diagnostics(fit: Fit) -> Any:
    """Return the figure."""
    field = fit.field
    scored = calibration(fit)
    if not len(scored.x):
        raise InputError(f"{field.name!r} does not vary about its trend, so has no residuals.")
    figure, axes = maps.new_figure((11.5, 8.5), 2, rows=2)
    _residual_map(axes[0], field, scored)
    _pit(axes[1], scored)
    _coverage(axes[2], field, scored)
    _variogram(axes[3], field, envelope(fit))
    slices = "" if field.is_single else f" in all {fit.parameters.size:,} slices"
    title = f"{len(scored.x):,} values of {field.name}{slices}, each predicted from the others"
    figure.suptitle(maps.literal(title))
    return figure
