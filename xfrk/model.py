"""The fitted model."""

import io
import os
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xfrk._runtime.limits import MAX_DENSE_KNOTS, check_memory
from xfrk.basis import Basis
from xfrk.cf.polygons import labelled
from xfrk.errors import InputError
from xfrk.fits.like import trend_variables
from xfrk.fits.slices import Fit
from xfrk.io.models import container
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.roles import Reader, Target
from xfrk.operations import (
    added_terms,
    average,
    describe,
    intervals,
    parameters,
    patterns,
    periods,
    predict,
    series_report,
    simulate,
    source_report,
    stations,
    validate,
    variogram,
)
from xfrk.plot.model import ModelPlots

_READER = Reader()


class Model:
    """A fitted kriging model. It cannot be changed.

    Get one from `Dataset.frk.fit` or `xfrk.load`; it is not constructed directly. If the data had
    extra dimensions, such as time, every result has them too.

    Examples
    --------
    >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
    >>> model = april.frk.fit("tmax", trend="elevation")
    >>> list(model.predict(xfrk.tutorial.open_dataset("colorado_elevation")))
    ['tmax', 'tmax_se']
    """

    _fit: Fit

    def __init__(self, fit: Fit) -> None:
        object.__setattr__(self, "_fit", fit)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model cannot be changed; fit another")

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the model file, so that a pickle names nothing private and outlives this release.
        return load, (io.BytesIO(container.to_bytes(self._fit)),)

    def __repr__(self) -> str:
        return describe.as_text(self._fit)

    def _repr_html_(self) -> str:
        return describe.as_html(self._fit)

    def _target(self, target: Target, coords: Sequence[str] | None) -> Any:
        return _READER.target(target, [*self._fit.spec.trend.variables, *(coords or ())])

    def _grids(self, covariates: Any) -> list[xr.Dataset] | None:
        return _READER.covariates(covariates, self._fit.spec.trend.variables)

    def predict(
        self,
        target: Target,
        *,
        chunks: Any = None,
        se: bool = True,
        quantiles: Sequence[float] | None = None,
        max_distance: float | str | None = None,
        fine_scale: bool = False,
        where: Any = None,
        support: str = "points",
        exceed: float | Sequence[float] | None = None,
        period: str | float | None = None,
        statistic: str = "mean",
        covariates: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Predict the field, with its standard error, at a target's locations.

        This is universal kriging. The variance is that of the field, of the trend's coefficients
        and of the fine scale. Declared measurement error is left out.

        Parameters
        ----------
        target : Dataset, DataArray, DataFrame or path
            Points, a grid or a swath, in any known coordinate system, with the trend's variables.
            Where a position or a covariate is missing the result is NaN. Vδ is read from it if it
            has that variable, and is 1 otherwise, with a warning. If it has labels along the
            model's extra dimensions, those slices are predicted, and must have been fitted. With
            ``time`` it may have any times, on an axis or one at each place.
        chunks : int, dict or "auto", optional
            Chunks for the result. With ``{}``, those of a cube are chosen for speed and for Zarr.
        se : bool, default True
            Whether to give the standard error.
        quantiles : sequence of float, optional
            Probabilities for ``{name}_quantile``, on a new dimension ``quantile``.
        max_distance : float or str, optional
            Give NaN farther than this from every observation: text such as ``"200km"``, or a
            number, in km for longitudes and latitudes and in the data's units otherwise.
        fine_scale : bool, default False
            Where a target is an observed location, add the predicted δ and use its error.
        where : boolean DataArray, polygons, str or path, optional
            Predict only where this mask, or this variable of the target, is true, or where the
            raster in this file is above zero; a mask may be on another grid. Or predict only the
            cells that reach into some polygons: a GeoDataFrame or a vector file. The rest is NaN.
        support : {"points", "cells"}, default "points"
            With ``"cells"``, give the mean over each of the target's cells, and that mean's error.
        exceed : sequence of float, optional
            Values for ``{name}_exceedance``: the probability of a value above each, on a new
            dimension ``threshold``.
        period : str, optional
            With ``time``: give the mean over each period, and that mean's error. It is a pandas
            frequency such as ``"MS"`` or ``"YS"``, or ``"all"``. ``"month"`` and ``"season"`` give
            normals: each calendar month or season over all the target's years. The error has a
            closed form. But under a transform, a family, persistence or tiles, for tracks, and at
            a series' own stations, it comes from 200 seeded draws, and so is uncertain by up to 5%.
        statistic : {"mean", "sum"}, default "mean"
            With `period`: ``"sum"`` gives totals. A rate, such as mm/day, is integrated over time.
        covariates : Dataset, DataArray, path, a list of them, or dict, optional
            Grids from which to sample the trend's variables where the target lacks them, as in
            `Dataset.frk.fit`.
        coords, crs : optional
            Override the detection of the target's positions, as in `Dataset.frk.fit`.

        Returns
        -------
        Dataset
            ``{name}`` and ``{name}_se`` on the target's own coordinates. It is lazy if the target
            is chunked, if `chunks` is given, or if the model was fitted to a chunked cube.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> list(april.frk.fit("tmax").predict(april.frk.grid("20km"), exceed=[20]))
        ['tmax', 'tmax_se', 'tmax_exceedance']
        """
        target = self._target(target, coords)
        where = _READER.mask(where, target)
        grids = self._grids(covariates)
        read = predict.open_target(
            self._fit, target, chunks, coords, crs, where, support, grids=grids
        )
        field = self._fit.field
        asked = predict.Asked.read(field, se, quantiles, max_distance, fine_scale, exceed)
        if (groups := periods.periods_of(field, read, period, statistic)) is not None:
            return periods.predict(self._fit, read, asked, groups)
        return predict.predict(self._fit, read, asked)

    def local_sd(
        self,
        target: Target,
        *,
        chunks: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.DataArray:
        """Return the field's standard deviation about its trend at each place, before any data.

        It is the root of a'Ka + σδ² Vδ. It shows the variance maps, if the model has them, and on
        a grid it also rises a little towards the edge. Under a transform or a family it is on the
        scale on which the field is Gaussian.

        Parameters
        ----------
        target, chunks, coords, crs
            As for `predict`. Only ``vertical`` and ``varying`` need the trend's variables.

        Examples
        --------
        >>> rain = xfrk.tutorial.open_dataset("us_precip_1948").isel(station=slice(None, None, 8))
        >>> sd = rain.frk.fit("precip").local_sd(rain)
        >>> bool(sd.max() > 3 * sd.min())
        True
        """
        return predict.local_sd(self._fit, self._target(target, coords), chunks, coords, crs)

    def coefficient_map(
        self,
        target: Target,
        *,
        chunks: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Return the coefficients that the fit's ``varying`` names, at each place, with errors.

        Under a transform or a family they are on the scale on which the field is Gaussian.

        Parameters
        ----------
        target, chunks, coords, crs
            As for `predict`, but the trend's variables are not needed.

        Returns
        -------
        Dataset
            ``{variable}_coefficient`` and ``{variable}_coefficient_se`` for each.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> model = april.frk.fit("tmax", trend="elevation", varying="elevation")
        >>> lapse = model.coefficient_map(april.frk.grid("20km"))
        >>> bool(lapse.elevation_coefficient.mean() < 0)
        True
        """
        return added_terms.coefficient_map(
            self._fit, self._target(target, coords), chunks, coords, crs
        )

    def patterns(
        self,
        target: Target,
        *,
        modes: int = 6,
        covariates: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Return the mean pattern and the leading modes of a series that was fitted with `time`.

        The modes are the empirical orthogonal functions (EOFs) of the maps at up to 24 times spread
        over the series. The mean is that of the series, with its lasting field and without its
        seasons. Under a transform or a family they are on the scale on which the field is Gaussian.

        Parameters
        ----------
        target, covariates, coords, crs
            As for `predict`. Its times are ignored.
        modes : int, default 6
            The most modes to give.

        Returns
        -------
        Dataset
            ``{name}_mean``, and ``{name}_mode`` on ``mode``, each at one standard deviation.

        Examples
        --------
        >>> year = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990").thin(station=5)
        >>> dict(year.frk.fit("tmax", time=True).patterns(year, modes=2).sizes)
        {'station': 76, 'mode': 2}
        """
        target = self._target(target, coords)
        return patterns.patterns(self._fit, target, modes, coords, crs, self._grids(covariates))

    def simulate(
        self,
        target: Target,
        *,
        members: int,
        seed: int | None = None,
        where: Any = None,
        support: str = "points",
        covariates: Any = None,
        chunks: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Draw fields that agree with the data.

        These conditional simulations are the members of an ensemble. They carry the uncertainty of
        the trend, the field and the fine scale, so their mean and spread are those of `predict`.
        The fine scale is correlated below the spacing of the data, so a member at a place does not
        depend on the target's resolution or on its other places. With ``time`` the errors last from
        one time to the next, as the model's do. The covariance parameters are held. Two models
        that are drawn with one seed share their random numbers, which correlates their errors. So
        draw several variables through `xfrk.combine`, which gives each its own.

        Parameters
        ----------
        target : Dataset, DataArray, DataFrame or path
            As for `predict`.
        members : int
            The number of draws.
        seed : int, optional
            The same seed gives the same draws under any chunking. By default one is chosen, and
            kept in the result's attribute ``xfrk_seed``.
        where, support, covariates, chunks, coords, crs : optional
            As for `predict`. `chunks` may name ``realization``.

        Returns
        -------
        Dataset
            ``{name}`` on a new dimension ``realization``; lazy when `predict` would be.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> april.frk.fit("tmax").simulate(april, members=3, seed=0).tmax.shape
        (3, 376)
        """
        target = self._target(target, coords)
        where = _READER.mask(where, target)
        grids = self._grids(covariates)
        read = predict.open_target(
            self._fit, target, chunks, coords, crs, where, support, grids=grids
        )
        together = chunks.get("realization", -1) if isinstance(chunks, Mapping) else -1
        return simulate.simulate(self._fit, read, members, seed, together)

    def average(
        self,
        target: Target,
        regions: Any = None,
        *,
        label: str | None = None,
        layer: str | None = None,
        period: str | float | None = None,
        statistic: str = "mean",
        covariates: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Average the field over regions, weighting cells by their true area.

        The standard error comes from the full posterior covariance; averaging the cells' own
        errors would be wrong. It has a closed form, except under a transform or a family, for
        points with their own times, and over a series' own stations. There it comes from 200 to
        1,000 seeded draws. Means over a `period` take 400 draws wherever `predict` takes draws.

        Parameters
        ----------
        target : Dataset, DataArray, DataFrame or path
            The cells, as for `predict`. Those without a covariate are left out. Loose points
            weigh the same, unless the target has a variable with the standard name ``cell_area``.
        regions : polygons, DataArray, array or str, optional
            Polygons in any coordinate system, as a GeoDataFrame or the path of a vector file. They
            may overlap, and a cell counts by the share of it that lies inside. Or a label for each
            cell, NaN for none, such as a 2-D mask from regionmask; or a boolean mask of one region;
            or the name of either in `target`. A mask may be on another grid. By default, the whole
            target.
        label : str, optional
            The column that names the polygons. By default their index, if it has a name, or else
            the column that looks most like names.
        layer : str, optional
            The layer of a vector file that has several.
        period, statistic : str, optional
            With ``time``: also take the mean or the total over each period, as in `predict`.
        covariates, coords, crs : optional
            As for `predict`.

        Returns
        -------
        Dataset
            ``{name}`` and ``{name}_se`` on ``region`` and any extra dimensions, computed. The
            coordinate ``covered`` is the share of each region that the target's cells make up.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> grid = april.frk.grid("20km")
        >>> dict(april.frk.fit("tmax").average(grid, grid.lon > -105).sizes)
        {'region': 1}
        """
        target = self._target(target, coords)
        regions = labelled(Reader(Dialect(layer=layer)).regions(regions, target), label)
        return average.average(
            self._fit, target, regions, coords, crs, period, statistic, self._grids(covariates)
        )

    def residuals(self) -> xr.DataArray:
        """Return standardised leave-one-out residuals, on the input's own dimensions.

        Each is an observation minus its prediction from all the others, over the standard error of
        that difference, on the transformed scale if there is one. They should look like standard
        Gaussian noise. One beyond ±4 or so marks a suspect station.
        """
        return validate.residuals(self._fit)

    def outliers(self) -> xr.DataArray:
        """Mark the values that their neighbours contradict, on the input's own dimensions.

        Their leave-one-out residual is over 5.5 times the usual one around them, and fewer than two
        near neighbours agree with them. With ``family="student"`` they have almost no pull.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> faulty = april.assign(tmax=april.tmax.where(april.tmax != april.tmax.max(), -7))
        >>> marks = faulty.frk.fit("tmax", trend="elevation", family="student").outliers()
        >>> bool(marks[faulty.tmax == -7].all())
        True
        """
        return validate.outliers(self._fit)

    def stations(self) -> xr.Dataset:
        """Report on each station, from how its readings differ from what its neighbours predict.

        Each reading is predicted from the other stations at its time. A model with ``time`` is
        fitted again without it for that, since it would learn a station's faults. The data are
        never changed.

        Returns
        -------
        Dataset
            On the input's stations: the ``count`` of readings; their ``bias``, ``rmse`` and
            ``coverage``; the ``break_time`` and ``break_size`` of the largest break, whether or not
            it is significant; the ``lag``, which is 1 for a series that is a step late and -1 for
            one that is early; and the length of the longest ``stuck`` run. ``suspect`` marks a
            station for which ``reason`` names any of: break, late, early, stuck, and for rain false
            zeros and wrong units.

        Examples
        --------
        >>> years = xfrk.tutorial.open_dataset("colorado_monthly").sel(time=slice("1990", "1993"))
        >>> years = years.isel(station=years.tmax.notnull().all("time")).thin(station=3)
        >>> years.tmax[{"station": 5, "time": slice(24, None)}] += 4
        >>> report = years.frk.fit("tmax", trend="elevation").stations().isel(station=5)
        >>> report.reason.item(), str(report.break_time.values)[:7]
        ('break', '1992-01')
        """
        return stations.stations(self._fit)

    def variogram(self, bins: int | Sequence[float] | None = None) -> xr.Dataset:
        """Return the model's own variogram, to lay over `Dataset.frk.variogram`.

        The model need not be stationary, so each lag is a mean over some pairs of observed
        locations that far apart. The nugget is included.

        Parameters
        ----------
        bins : int or sequence of float, optional
            A count or the edges, as for `Dataset.frk.variogram`.

        Returns
        -------
        Dataset
            ``semivariance`` and ``distance`` on ``lag``.
        """
        return variogram.model_variogram(self._fit, bins)

    @property
    def parameters(self) -> xr.Dataset:
        """The covariance parameters, the log-likelihood, the count and whether it converged.

        Ranges are in km for longitudes and latitudes, and in the coordinates' units otherwise.
        Any of the parameters, or the whole Dataset, can be passed to a fit as ``fixed=``.
        """
        return parameters.parameters(self._fit)

    def parameter_intervals(self) -> xr.Dataset:
        """Return 95% intervals for the covariance parameters and the trend's coefficients.

        They come from the likelihood's curvature, on the log scale for variances and ranges, and
        without any variance maps. A parameter that was fixed has no width. One that the data
        leave open, as they often do a coarse level's, spans many orders of magnitude.

        Returns
        -------
        Dataset
            ``estimate``, ``low`` and ``high`` on ``parameter``, whose labels are such as
            ``"range[0]"`` for level 0, or ``"coefficient[elevation]"``.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> intervals = april.frk.fit("tmax", trend="elevation").parameter_intervals()
        >>> bool(intervals.high.sel(parameter="coefficient[elevation]") < 0)
        True
        """
        return intervals.parameter_intervals(self._fit)

    @property
    def coefficients(self) -> xr.Dataset:
        """The trend's ``estimate`` and ``se`` on ``term``, by GLS, in the user's units."""
        return parameters.coefficients(self._fit)

    @property
    def sources(self) -> xr.Dataset:
        """What was learnt of each of the fit's ``sources``, on ``source``.

        ``count`` is the number of observations that were merged. The source shows ``scale`` times
        the field, plus ``noise`` of that standard deviation. ``bias`` is its mean excess over the
        field or, for another quantity, over the scale times the field. These are
        in its ``units``, or on the Gaussian scale if it has a transform or a family of counts. A
        source that did not help has a count and a scale of zero.
        """
        return source_report.learnt_of_sources(self._fit)

    @property
    def series(self) -> xr.Dataset:
        """What a fit with ``time`` learnt, and why it chose its method.

        ``score`` is each ``candidate``'s root mean square error in gaps that were cut into the
        data, on the scale on which the field is Gaussian. It is NaN for one that was not tried.
        ``chosen`` names the method, and ``variance_factor`` is the factor on its variances with
        which the held-out values were covered. ``persistence`` is the method's ρ for the broad and
        the fine part of an anomaly. ``correlation`` is that of the departures from the series' own
        mean, so many steps apart, which a short series understates. ``seasons`` is the number of
        yearly harmonics in the lasting field. Rain has a lasting factor and independent slices,
        with no comparison and so no scores.

        Points with their own times have one method, ``"tracks"``, and a ``time_scale`` in place of
        those two. With tiles the figures are the overview's, and each tile chooses for itself
        unless ``time_model`` is given.

        Examples
        --------
        >>> year = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990").thin(station=5)
        >>> year.frk.fit("tmax", time=True).series.chosen.item()
        'sites'
        """
        return series_report.series_report(self._fit)

    @property
    def basis(self) -> Basis:
        """The basis as it was used; with tiles, that of the overview."""
        field = self._fit.field
        basis = Basis(self._fit.spec.prior.basis, field.system, field.position_names)
        basis._tiled = self._fit.tile_options
        return basis

    def knot_covariance(self) -> NDArray[np.float64]:
        """Return K as a dense array, after any extra dimensions.

        With S from ``model.basis.matrix``, Cov(y) = S K S' + D. It is for small bases only.
        """
        spec = self._fit.spec
        slices = self._fit.parameters
        size = self._fit.knots
        if size > MAX_DENSE_KNOTS:
            raise InputError(
                f"K has {size:,} rows, past the limit of {MAX_DENSE_KNOTS:,}. "
                "Fit with a smaller basis."
            )
        check_memory(8.0 * (slices.size + 3) * size**2, "K for every slice", "Fit one slice.")
        k = np.zeros((*slices.shape, size, size))
        for index, one in np.ndenumerate(slices):
            if one.report.status != "exact":
                k[index] = (
                    np.nan if one.is_empty else spec.engine.covariance(one.covariance).matrix()
                )
        return k

    @property
    def plot(self) -> ModelPlots:
        """The plots of the model, such as ``maps`` and ``residuals``. They need matplotlib."""
        return ModelPlots(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one NetCDF file, which `xfrk.load` opens in this and later releases.

        The file includes the observations; for one chunked field of over five million values,
        their sufficient statistics and a sample. If the write fails, an earlier file stays whole.

        Parameters
        ----------
        path : str or path-like
            Where to write.
        """
        container.save(self._fit, path)


def load(path: str | os.PathLike[str] | BinaryIO) -> Model:
    """Open a model that `Model.save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str, path-like or binary file
        The model file.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is missing, damaged, not a model, or from a newer release.
    """
    if isinstance(path, str | os.PathLike):
        return Model(container.load(path))
    return Model(container.from_bytes(path.read()))


def _like(keywords: Mapping[str, Any]) -> Fit | None:
    like = keywords.get("like")
    if isinstance(like, str | os.PathLike):
        like = load(like)
    if like is not None and not isinstance(like, Model):
        raise InputError(f"like must be a Model or the path of one, not {type(like).__name__}.")
    return None if like is None else like._fit


def with_opened_inputs(name: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of a fit to `name`, with their files opened and `like` as its `Fit`."""
    opened = dict(keywords)
    if (like := _like(keywords)) is not None:
        opened["like"] = like
    if keywords.get("covariates") is not None or keywords.get("sources") is not None:
        used = trend_variables(opened)
        opened["covariates"] = _READER.covariates(keywords.get("covariates"), used)
        opened["sources"] = _READER.sources(keywords.get("sources"), name, used)
    return opened


load.__module__ = "xfrk"  # The name by which pickles find it.
