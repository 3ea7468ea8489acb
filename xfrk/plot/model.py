"""The plots of a fitted model."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xfrk.cf.crs import Conversion, conversion
from xfrk.cf.directions import COMPONENT
from xfrk.cf.positions import find_positions
from xfrk.cf.target import own_target
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.geometry import longitude_span, wrap
from xfrk.errors import InputError, check_choice, listing, refuse_pair, require_extra
from xfrk.fits.slices import Fit
from xfrk.fits.tiled import restored
from xfrk.io.reading.roles import Reader, Target
from xfrk.operations import added_terms, predict, variogram
from xfrk.operations.patterns import MODE, patterns
from xfrk.operations.validate import outliers, residuals
from xfrk.plot import maps
from xfrk.plot.diagnostics import draw_diagnostics
from xfrk.plot.stations import draw_stations


def _chosen(fit: Fit, labels: dict[str, Any]) -> dict[Hashable, int]:
    """Return the slice that `labels` choose; by default the first that was fitted."""
    field = fit.field
    if unknown := set(labels) - {*field.extra_dims, field.time_name}:
        raise InputError(
            f"{listing(unknown)} is no extra dimension of the model, which has: "
            f"{listing(field.extra_dims)}."
        )
    indexes = {dim: field.frame[dim] for dim in field.extra_dims if dim in field.frame.indexes}
    numbers = xr.DataArray(
        np.arange(fit.parameters.size).reshape(field.extra_shape), indexes, field.extra_dims
    )
    try:
        matching = numbers.sel({k: v for k, v in labels.items() if k in numbers.dims}).values
        chosen = [n for n in matching.flat if not fit.parameters.flat[n].is_empty]
    except (KeyError, IndexError):
        chosen = []
    if not chosen:
        raise InputError(
            f"the model has no fitted slice at {labels}. See model.parameters for those it has."
        )
    return dict(
        zip(field.extra_dims, map(int, np.unravel_index(chosen[0], field.extra_shape)), strict=True)
    )


def _said(fit: Fit, labels: dict[str, Any]) -> list[str]:
    """Return the words by which a title names the slice that `labels` choose."""
    index = _chosen(fit, {key: labels[key] for key in labels if key in fit.field.extra_dims})
    indexes = fit.field.frame.indexes
    return [
        f"{dim} = {str(indexes[dim][at] if dim in indexes else at).removesuffix(' 00:00:00')}"
        for dim, at in index.items()
        if not (fit.field.period and dim == COMPONENT)
    ]


def _one_slice(fit: Fit, labels: dict[str, Any], whole: bool = True) -> Fit:
    """Return a fit of the slice that `labels` choose: that one alone, unless it needs others.

    A direction keeps both its components if it is wanted `whole`.
    """
    field = fit.field
    index = tuple(_chosen(fit, labels).values())
    if field.is_single or not fit.has_separate_slices:
        return fit
    at = [
        np.arange(2) if field.period and whole and not axis else np.array([i])
        for axis, i in enumerate(index)
    ]
    frame = field.frame.isel(dict(zip(field.extra_dims, at, strict=True)), missing_dims="ignore")
    field = replace(field, table=field.table.select(at).loaded(), frame=frame)
    return restored(replace(fit, parameters=fit.parameters[np.ix_(*at)]), field)


def _index(fit: Fit, labels: dict[str, Any]) -> dict[Hashable, int]:
    """Return the slice that `labels` choose in the fit from `_one_slice`, which may be alone."""
    return _chosen(fit, {} if fit.has_separate_slices else labels)


def _shown(fit: Fit, result: Any, labels: dict[str, Any]) -> Any:
    """Return the slice of a result that `labels` choose, given the fit from `_one_slice`."""
    sizes = dict(zip(fit.field.extra_dims, fit.field.extra_shape, strict=True))
    index = _index(fit, labels)
    result = result.isel(
        {d: at if result.sizes[d] == sizes[d] else 0 for d, at in index.items() if d in result.dims}
    )
    if (time := fit.field.time_name) in result.indexes:
        result = result.sel({time: labels[time]}, method="nearest") if time in labels else result
        result = result.isel({time: 0}, missing_dims="ignore")
    return result.compute()


def _opened(fit: Fit, target: Target) -> Any:
    return Reader().target(target, fit.spec.trend.variables)


def _default_target(fit: Fit) -> xr.Dataset:
    """Return a grid over the data, or their own locations with the covariates if there are any."""
    field = fit.field
    if not (names := set(fit.spec.trend.variables) - set(field.position_names)):
        return field.new_grid()
    columns = {
        name: xr.Variable(field.table.dims, field.table.columns[rows.COVARIATE + name])
        for name in names
    }
    return field.frame.assign({name: column.squeeze() for name, column in columns.items()})


def _lazily(fit: Fit) -> Any:
    """Return chunks with which only the slice that is shown will be computed."""
    return (
        None
        if fit.field.time_name is None
        else {fit.field.time_name: 1}
        if fit.field.time_axis is None
        else {}
    )


class ModelPlots:
    """The plots of a model, as ``model.plot``. Each returns its matplotlib Figure.

    For a model with extra dimensions, keywords such as ``time="1990-04"`` choose the slice. The
    default is the first that was fitted.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = replace(fit, field=replace(fit.field, long=None))  # A plot is of one slice.

    def __call__(self, target: Target | None = None, **labels: Any) -> Any:
        """Draw the same as `maps`."""
        return self.maps(target, **labels)

    def _slice(self, labels: dict[str, Any], whole: bool = True) -> Fit:
        require_extra("matplotlib", "plot", "A plot")
        return _one_slice(self._fit, labels, whole)

    def diagnostics(self) -> Any:
        """Draw four checks of the model against all of its own data.

        Each value is predicted from the others. The map has each place's standardised residual, or
        their mean over the slices. The histogram is of the probability integral transform, which is
        right for counts and dry days too. Coverage is grouped by the predicted error. The variogram
        is of up to 700 places in eight slices, beside that of 99 fields simulated from the model.
        """
        require_extra("matplotlib", "plot", "A plot")
        return draw_diagnostics(self._fit)

    def stations(self) -> Any:
        """Draw the suspects of `Model.stations` on a map, and the residuals of up to eight."""
        require_extra("matplotlib", "plot", "A plot")
        return draw_stations(self._fit)

    def maps(
        self,
        target: Target | None = None,
        *,
        observations: bool = False,
        covariates: Any = None,
        **labels: Any,
    ) -> Any:
        """Draw the prediction and its standard error side by side.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            As for `Model.predict`. By default a grid over the data, or the data's own locations if
            the trend needs covariates.
        observations : bool, default False
            Mark the places that were observed in the slice.
        covariates : optional
            As for `Model.predict`.
        """
        fit = self._slice(labels)
        field = fit.field
        lacking = [name for name in fit.spec.trend.variables if name not in field.position_names]
        is_at_data = target is None and covariates is None and bool(lacking)
        if is_at_data:
            read = own_target(field)
        else:
            target = field.new_grid() if target is None else _opened(fit, target)
            grids = Reader().covariates(covariates, fit.spec.trend.variables)
            read = predict.open_target(fit, target, _lazily(fit), grids=grids)
        result = predict.predict(fit, read, predict.Asked())
        names = result.encoding["positions"]
        figure = maps.draw_result(_shown(fit, result, labels), field.name, names)
        if is_at_data and field.grid is None:
            note = (
                f"The trend needs {listing(lacking)}, which is known only at the observations. "
                "For a map, pass a grid that has it: model.plot(grid), or covariates=grid."
            )
            figure.supxlabel(maps.literal(note), fontsize="small")
        if observations:
            index = _index(fit, labels)
            xy = Data.of(field.source(field.table.slice_at(list(index.values())))).sample.xy
            system = find_positions(result, field.name, names).system
            convert = conversion(field.system, system) or Conversion()
            for ax in figure.axes[:2]:
                maps.mark_places(ax, convert(xy), system)
        return figure

    def local_sd(self, target: Target | None = None, **labels: Any) -> Any:
        """Draw `Model.local_sd`: where the field is calm, and where it is rough.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            By default a grid over the data.
        """
        fit = self._slice(labels)
        if target is None:
            has_terms = fit.spec.options.vertical or fit.spec.options.varying
            target = _default_target(fit) if has_terms else fit.field.new_grid()
        sd = predict.local_sd(fit, _opened(fit, target), _lazily(fit), None, None)
        figure, (ax,) = maps.new_figure((7, 4.2))
        label = maps.with_units("standard deviation", sd.attrs.get("units"))
        maps.draw(ax, _shown(fit, sd, labels), label, cmap="magma")
        title = [f"Spread of {fit.field.name} about its trend", *_said(self._fit, labels)]
        ax.set_title(maps.literal(", ".join(title)))
        return figure

    def coefficient_map(
        self,
        target: Target | None = None,
        name: str | None = None,
        **labels: Any,
    ) -> Any:
        """Draw `Model.coefficient_map`: a coefficient that varies, beside its standard error.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            By default a grid over the data.
        name : str, optional
            Which of the fit's ``varying``. By default the first.
        """
        fit = self._slice(labels)
        target = fit.field.new_grid() if target is None else target
        result = added_terms.coefficient_map(fit, _opened(fit, target), _lazily(fit), None, None)
        names = fit.spec.options.varying
        name = check_choice("name", name or names[0], names)
        shown = _shown(fit, result, labels)
        return maps.draw_result(shown, f"{name}_coefficient", result.encoding["positions"])

    def patterns(
        self,
        target: Target | None = None,
        modes: int = 3,
        *,
        covariates: Any = None,
    ) -> Any:
        """Draw `Model.patterns`: the mean, and the leading modes.

        Parameters
        ----------
        target : Dataset or DataArray, optional
            By default a grid over the data, or the data's own locations if the trend needs
            covariates.
        modes : int, default 3
            The most modes to draw.
        covariates : optional
            As for `Model.predict`.
        """
        fit = self._fit
        name = self._fit.field.name
        require_extra("matplotlib", "plot", "A plot")
        learnt = patterns(
            fit,
            _default_target(fit) if target is None else _opened(fit, target),
            modes,
            None,
            None,
            Reader().covariates(covariates, fit.spec.trend.variables),
        )
        positions = learnt.encoding["positions"]
        learnt = learnt.isel(dict.fromkeys(fit.field.extra_dims, 0), missing_dims="ignore")
        count = 1 + learnt.sizes[MODE]
        figure, axes = maps.new_figure((4.4 * count, 3.6), count)
        label = maps.with_units(name, learnt[f"{name}_mean"].attrs.get("units"))
        maps.draw(axes[0], learnt[f"{name}_mean"], label, positions)
        axes[0].set_title("Mean")
        for ax, mode in zip(axes[1:], learnt[f"{name}_mode"], strict=True):
            most = float(abs(mode).quantile(0.99))
            maps.draw(ax, mode, label, positions, cmap="RdBu_r", vmin=-most, vmax=most)
            ax.set_title(f"Mode {int(mode[MODE])}")
        return figure

    def knots(self) -> Any:
        """Draw the knots of each level, over the observed locations."""
        field = self._fit.field
        basis = self._fit.spec.prior.basis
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
        if fit.single is None or fit.field.time_name is not None or fit.field.transform.is_latent:
            refuse_pair("the plot of the variogram", "time, tiles, or a family other than student")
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
        name = fit.field.name
        transform = fit.field.transform.name
        title = f"Variogram of {f'{transform}({name})' if transform else name}, less its trend"
        units = model["semivariance"].attrs.get("units", "").replace("(1)2", "")
        units = re.sub(r"^\((\w+)\)2$", r"\1²", units).replace(")2", ")²")
        ax.set(
            xlabel=maps.with_units("distance", fit.field.system.distance_units),
            ylabel=maps.with_units("semivariance", units),
            title=maps.literal(", ".join([title, *_said(self._fit, labels)])),
            xlim=(0, None),
            ylim=(0, None),
        )
        ax.legend()
        return figure

    def outliers(self, **labels: Any) -> Any:
        """Draw the observations, with a ring around each of `Model.outliers`."""
        fit = self._slice(labels)
        field = fit.field
        index = _index(fit, labels)
        flat = field.table.slice_at(list(index.values())).loaded().flat()
        spatial = field.table.dims[len(index) :]
        marks = _shown(fit, outliers(fit), labels).transpose(*spatial).values.ravel()
        seen = np.isfinite(flat[rows.VALUE]) & np.isfinite(flat[rows.X])
        x, y, value = (flat[key][seen] for key in (rows.X, rows.Y, rows.VALUE))
        x = maps.continuous(x, field.system)
        marks = marks[seen]
        figure, (ax,) = maps.new_figure((8, 4.5))
        limits = {"vmin": value[~marks].min(), "vmax": value[~marks].max()}
        dots = ax.scatter(
            x, y, maps.dot_size(len(x)), value, linewidths=0, rasterized=True, **limits
        )
        ax.scatter(x[marks], y[marks], 90, facecolors="none", edgecolors="C3")
        figure.colorbar(dots, label=maps.with_units(field.name, field.attrs.get("units")))
        maps.label_map(ax, field.position_names, field.system)
        title = f"{marks.sum():,} of {len(x):,} values are contradicted by their neighbours"
        ax.set_title(maps.literal(", ".join([title, *_said(self._fit, labels)])))
        return figure

    def residuals(self, **labels: Any) -> Any:
        """Draw the standardised leave-one-out residuals: their map, histogram and calibration."""
        fit = self._slice(labels)
        z = _shown(fit, residuals(fit), labels)
        figure, (where, histogram, calibration) = maps.new_figure((14, 4.2), 3)
        label = "standardised residual"
        maps.draw(where, z, label, fit.field.position_names, cmap="RdBu_r", vmin=-4, vmax=4)
        title = ", ".join(
            [f"Leave-one-out residuals of {fit.field.name}", *_said(self._fit, labels)]
        )
        where.set(title=maps.literal(title), facecolor="0.75")
        values = z.values[np.isfinite(z.values)]
        grid = np.linspace(-5, 5, 41)
        histogram.hist(values.clip(-5, 5), grid, density=True, label="residuals, clipped at ±5")
        histogram.plot(
            grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k", label="standard normal"
        )
        histogram.set(
            xlabel=label, ylabel="density", title=f"Mean {values.mean():.2f}, sd {values.std():.2f}"
        )
        histogram.margins(y=0.25)
        histogram.legend(loc="upper left")
        nominal = np.linspace(0, 1, 101)
        needed = np.sort(2 * ndtr(np.abs(values)) - 1)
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
