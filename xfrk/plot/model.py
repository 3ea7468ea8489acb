"""The plots of a fitted model."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xfrk.cf.target import own_target
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.geometry import longitude_span, wrap
from xfrk.errors import InputError, listing, require_extra
from xfrk.operations import predict, variogram
from xfrk.operations.slices import Fit
from xfrk.operations.validate import outliers, residuals
from xfrk.plot import maps


def _one_slice(fit: Fit, labels: dict[str, Any], whole: bool = True) -> Fit:
    """Return the fit of the slice that `labels` choose; by default the first that was fitted.

    A direction keeps both its components if it is wanted `whole`.
    """
    field = fit.field
    if unknown := set(labels) - set(field.extra_dims):
        raise InputError(
            f"{listing(unknown)} is no extra dimension of the model, which has: "
            f"{listing(field.extra_dims)}."
        )
    if field.is_single:
        return fit
    indexes = {dim: field.frame[dim] for dim in field.extra_dims if dim in field.frame.indexes}
    numbers = xr.DataArray(
        np.arange(fit.parameters.size).reshape(field.extra_shape), indexes, field.extra_dims
    )
    try:
        chosen = [
            n for n in numbers.sel(labels).values.flat if fit.parameters.flat[n].status != "empty"
        ]
    except (KeyError, IndexError):
        chosen = []
    if not chosen:
        raise InputError(
            f"the model has no fitted slice at {labels}. See model.parameters for those it has."
        )
    index = np.unravel_index(chosen[0], field.extra_shape)
    if field.period and whole:
        at = [np.arange(2), *(np.array([i]) for i in index[1:])]
        frame = field.frame.isel(
            dict(zip(field.extra_dims, at, strict=True)), missing_dims="ignore"
        )
        field = replace(field, table=field.table.select(at).loaded(), frame=frame)
        return replace(fit, field=field, parameters=fit.parameters[np.ix_(*at)])
    frame = field.frame.isel(
        {d: [i] for d, i in zip(field.extra_dims, index, strict=True)}, missing_dims="ignore"
    )
    field = replace(
        field, table=field.table.slice_at([int(i) for i in index]).loaded(), frame=frame
    )
    found = fit.parameters[index]
    problem = fit.recipe.problem(Data.of(field.source()), found.noise)
    return replace(fit, field=field).with_single(problem, found)


def _first(fit: Fit, array: xr.DataArray) -> xr.DataArray:
    return array.isel(dict.fromkeys(fit.field.extra_dims, 0), missing_dims="ignore").compute()


class ModelPlots:
    """The plots of a model, as ``model.plot``. Each returns its matplotlib Figure.

    For a model with extra dimensions, keywords such as ``time="1990-04"`` choose the slice. The
    default is the first that was fitted.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __call__(self, target: xr.Dataset | xr.DataArray | None = None, **labels: Any) -> Any:
        """Draw the same as `maps`."""
        return self.maps(target, **labels)

    def _slice(self, labels: dict[str, Any], whole: bool = True) -> Fit:
        require_extra("matplotlib", "plot", "A plot")
        return _one_slice(self._fit, labels, whole)

    def maps(self, target: xr.Dataset | xr.DataArray | None = None, **labels: Any) -> Any:
        """Draw the prediction and its standard error side by side.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            As for `Model.predict`. By default a grid over the data, or the data's own locations if
            the trend needs covariates.
        """
        fit = self._slice(labels)
        field = fit.field
        if target is None and set(fit.recipe.trend.variables) - set(field.position_names):
            read = own_target(field)
        else:
            read = predict.open_target(
                fit, field.new_grid() if target is None else target, None, None, None
            )
        result = predict.predict(fit, read)
        return maps.draw_result(result, field.name, result.encoding["positions"])

    def local_sd(self, target: xr.Dataset | xr.DataArray | None = None, **labels: Any) -> Any:
        """Draw `Model.local_sd`: where the field is calm, and where it is rough.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            By default a grid over the data.
        """
        fit = self._slice(labels)
        sd = predict.local_sd(
            fit, fit.field.new_grid() if target is None else target, None, None, None
        )
        figure, (ax,) = maps.new_figure((7, 4.2))
        label = maps.with_units("standard deviation", sd.attrs.get("units"))
        maps.draw(ax, _first(fit, sd), label, cmap="magma")
        ax.set_title(maps.literal(f"Spread of {fit.field.name} about its trend"))
        return figure

    def knots(self) -> Any:
        """Draw the knots of each level, over the observed locations."""
        field, basis = self._fit.field, self._fit.recipe.prior.basis
        count = len(basis.levels)
        figure, axes = maps.new_figure((max(6, 4.5 * count), 4.2), count)
        xy = np.unique(Data.of(field.source()).sample.xy, axis=0)
        for number, (ax, level) in enumerate(zip(axes, basis.levels, strict=True)):
            x, y = np.concatenate([xy, level.positions()]).T
            x = x if field.system.kind == "plane" else wrap(x, sum(longitude_span(xy[:, 0])) / 2)
            ax.scatter(
                x[: len(xy)],
                y[: len(xy)],
                maps.dot_size(len(xy)) / 3,
                "0.6",
                linewidths=0,
                label="observations",
                rasterized=True,
            )
            ax.scatter(
                x[len(xy) :],
                y[len(xy) :],
                maps.dot_size(5 * level.size) * min(1, 5000 / level.size),
                "C3",
                linewidths=0,
                label="knots",
                rasterized=True,
            )
            maps.label_map(ax, field.position_names, field.system)
            apart = maps.literal(f"{level.spacing:,.4g} {field.system.distance_units}".rstrip())
            ax.set_title(f"Level {number}: {level.size:,} knots, {apart} apart", fontsize="medium")
        legend = figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2
        )
        for handle in legend.legend_handles:
            handle.set_sizes([20])
        return figure

    def variogram(self, bins: int | Sequence[float] | None = None, **labels: Any) -> Any:
        """Draw the model's variogram over that of the data less the model's trend.

        Parameters
        ----------
        bins : int or sequence of float, optional
            As for `Dataset.frk.variogram`.
        """
        fit = self._slice(labels, whole=False)
        figure, (ax,) = maps.new_figure((6.5, 4.2))
        classical, robust = variogram.residual_variograms(fit, bins)
        ax.plot(classical.distance, classical.semivariance, "o", label="data, classical")
        ax.plot(robust.distance, robust.semivariance, "x", label="data, robust")
        model = variogram.model_variogram(fit, bins)
        ax.plot(
            model["distance"].values.ravel(),
            model["semivariance"].values.ravel(),
            "k-",
            label="model",
        )
        name, transform = fit.field.name, fit.field.transform.name
        units = model["semivariance"].attrs.get("units", "").replace("(1)2", "")
        units = re.sub(r"^\((\w+)\)2$", r"\1²", units).replace(")2", ")²")
        ax.set(
            xlabel=maps.with_units("distance", fit.field.system.distance_units),
            ylabel=maps.with_units("semivariance", units),
            title=maps.literal(
                f"Variogram of {f'{transform}({name})' if transform else name}, less its trend"
            ),
            xlim=(0, None),
            ylim=(0, None),
        )
        ax.legend()
        return figure

    def outliers(self, **labels: Any) -> Any:
        """Draw the observations, with a ring around each of `Model.outliers`."""
        fit = self._slice(labels, whole=False)
        field, flat = fit.field, fit.field.table.loaded().flat()
        marks = outliers(
            replace(fit, field=replace(field, period=None, dims=field.table.dims))
        ).values.ravel()
        seen = np.isfinite(flat[rows.VALUE]) & np.isfinite(flat[rows.X])
        x, y, value = (flat[key][seen] for key in (rows.X, rows.Y, rows.VALUE))
        x, marks = maps.continuous(x, field.system), marks[seen]
        figure, (ax,) = maps.new_figure((8, 4.5))
        limits = {"vmin": value[~marks].min(), "vmax": value[~marks].max()}
        dots = ax.scatter(
            x, y, maps.dot_size(len(x)), value, linewidths=0, rasterized=True, **limits
        )
        ax.scatter(x[marks], y[marks], 90, facecolors="none", edgecolors="C3")
        figure.colorbar(dots, label=maps.with_units(field.name, field.attrs.get("units")))
        maps.label_map(ax, field.position_names, field.system)
        ax.set_title(f"{marks.sum():,} of {len(x):,} values are contradicted by their neighbours")
        return figure

    def residuals(self, **labels: Any) -> Any:
        """Draw the standardised leave-one-out residuals: their map, histogram and calibration."""
        fit = self._slice(labels)
        z = _first(fit, residuals(fit))
        figure, (where, histogram, calibration) = maps.new_figure((14, 4.2), 3)
        label = "standardised residual"
        maps.draw(where, z, label, fit.field.position_names, cmap="RdBu_r", vmin=-4, vmax=4)
        where.set(
            title=maps.literal(f"Leave-one-out residuals of {fit.field.name}"), facecolor="0.75"
        )
        values, grid = z.values[np.isfinite(z.values)], np.linspace(-5, 5, 41)
        histogram.hist(values.clip(-5, 5), grid, density=True, label="residuals, clipped at ±5")
        histogram.plot(
            grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k", label="standard normal"
        )
        histogram.set(
            xlabel=label, ylabel="density", title=f"Mean {values.mean():.2f}, sd {values.std():.2f}"
        )
        histogram.margins(y=0.25)
        histogram.legend(loc="upper left")
        nominal, needed = np.linspace(0, 1, 101), np.sort(2 * ndtr(np.abs(values)) - 1)
        calibration.plot([0, 100], [0, 100], "k--", linewidth=1, label="ideal")
        calibration.plot(
            100 * nominal,
            100 * np.searchsorted(needed, nominal, "right") / len(needed),
            label="model",
        )
        title = f"95% intervals cover {np.mean(needed <= 0.95):.1%}"
        calibration.set(
            xlabel="stated coverage [%]", ylabel="actual coverage [%]", title=title, aspect=1
        )
        calibration.legend()
        return figure
