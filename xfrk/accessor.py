"""The `.frk` accessor. Each method imports its work when called, so `import xfrk` stays quick."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xfrk.core.keywords import FitKeywords, with_fit_options

if TYPE_CHECKING:
    from xfrk.basis import Basis
    from xfrk.core.options import FitOptions
    from xfrk.model import Model


def _with_exact_trend(ds: xr.Dataset, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return keywords in which a trend that names one variable is no formula.

    It may be the variable's exact name, or the heading that it was read from, such as "Elev (m)".
    """
    from xfrk.io.reading.spreadsheet import name_and_units

    trend = keywords.get("trend")
    if not isinstance(trend, str) or trend.isidentifier():
        return dict(keywords)
    name, units = name_and_units(trend)
    if trend in ds.variables:
        trend = [trend]
    elif units and name in ds.variables and ds.variables[name].attrs.get("units") == units:
        trend = [name]
    return {**keywords, "trend": trend}


def options_for(ds: xr.Dataset, name: str, keywords: Mapping[str, Any]) -> FitOptions:
    """Check the keywords of a fit to a variable, and open the files that they name."""
    from xfrk.fits.like import read_options
    from xfrk.model import with_opened_inputs

    return read_options(with_opened_inputs(name, _with_exact_trend(ds, keywords)))


class _Geometry:
    """The methods that need no variable's name."""

    _ds: xr.Dataset

    def grid(
        self,
        resolution: float | str | None = None,
        *,
        crs: Any = None,
        bounds: Sequence[float] | None = None,
        coords: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Return an empty CF grid over the data, to predict onto.

        Parameters
        ----------
        resolution : float or str, optional
            The cell size: a number in the grid's units, or text such as ``"4km"`` or
            ``"0.25deg"``. By default a regular grid's own, or 200 cells along the longer side.
        crs : optional
            The grid's coordinate system, as anything that pyproj accepts. Positions that have no
            system of their own are taken to be in it.
        bounds : (west, south, east, north), optional
            The grid's outer edges, in its own units.
        coords : (str, str), optional
            The names of the positions, east first.

        Examples
        --------
        >>> stations = xfrk.tutorial.open_dataset("us_precip_1948")
        >>> dict(stations.frk.grid("1deg", bounds=(-110, 35, -100, 42)).sizes)
        {'lat': 7, 'lon': 10}
        """
        from xfrk.cf.grid import dataset_grid

        return dataset_grid(self._ds, resolution, crs, bounds, coords)

    def basis(
        self,
        knots: Any = None,
        *,
        layout: str | None = None,
        function: str | None = None,
        bandwidth: float | None = None,
        domain: Any = None,
        min_observations: int = 0,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> Basis:
        """Build a basis over the data. With no option at all, it is the default model's finest.

        Parameters
        ----------
        knots : int, Dataset, or a list of them, optional
            About how many knots, or their positions: one item a level, coarse first. By default
            three levels, as in Cressie and Johannesson (2008).
        layout : {"triangular", "square", "geodesic"}, optional
            By default triangular; square for B-splines; geodesic (ISEA3H) on the whole globe.
        function : {"bisquare", "wendland", "gaussian", "bspline"}, default "bisquare"
            The Gaussian is cut at three standard deviations and lowered to end at zero.
        bandwidth : float, optional
            A level's radius over its least distance between knots: 1.5, or 2.5 for Wendland.
            Distances between longitudes and latitudes are great-circle.
        domain : (west, south, east, north) or boolean DataArray, optional
            Where to keep knots. By default, near the data.
        min_observations : int, default 0
            Drop functions that cover fewer observed locations. If the data have one variable, its
            missing values do not count.
        coords, crs : optional
            Override the detection of positions, as in `fit`.
        """
        from xfrk.basis import Basis
        from xfrk.io.reading.roles import Reader
        from xfrk.operations.lay_out import build_basis

        knots = Reader().dataset(knots)
        return Basis(
            *build_basis(
                self._ds, knots, layout, function, bandwidth, domain, min_observations, coords, crs
            )
        )

    def lattice(
        self,
        nc: int,
        levels: int,
        *,
        buffer: int = 5,
        overlap: float = 2.5,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> Basis:
        """Build LatticeKrig's basis: Wendland functions on square lattices, for `xfrk.SAR`.

        Parameters
        ----------
        nc : int
            Knots along the longer side of the data on the coarsest level.
        levels : int
            The number of levels; each halves the spacing.
        buffer : int, default 5
            Extra knots beyond each edge.
        overlap : float, default 2.5
            The radius in spacings.
        coords, crs : optional
            Override the detection of positions, as in `fit`.
        """
        from xfrk.basis import Basis
        from xfrk.operations.lay_out import build_lattice

        return Basis(*build_lattice(self._ds, nc, levels, buffer, overlap, coords, crs))


@xr.register_dataset_accessor("frk")
class DatasetAccessor(_Geometry):
    """Fixed rank kriging of a Dataset's variables, as ``ds.frk``."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @with_fit_options
    def fit(self, name: str, **fit_options: Unpack[FitKeywords]) -> Model:
        """Fit y = x'β + Sη + δ + ε to a variable.

        Positions are found by the CF conventions, and missing values are dropped and counted.
        Dimensions that the positions do not lie on, such as time, are fitted slice by slice.

        Parameters
        ----------
        name : str
            The variable.
        {options}

        Returns
        -------
        Model

        Raises
        ------
        InputError
            For a fault in the data or the options, naming its cause and cure.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> model = april.frk.fit("tmax", trend="elevation")
        >>> round(1000 * float(model.coefficients.estimate.sel(term="elevation")))
        -7
        """
        from xfrk.model import Model
        from xfrk.operations.fit import fit

        return Model(fit(self._ds, name, options_for(self._ds, name, fit_options)))

    @with_fit_options
    def fill(
        self,
        name: str,
        *,
        where: Any = None,
        exceed: float | Sequence[float] | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> xr.Dataset:
        """Fill a variable's gaps, leaving the observed cells as they are.

        Parameters
        ----------
        name : str
            The variable.
        where : boolean DataArray, polygons or str, optional
            The gaps that may be filled, such as an ocean mask, as in `Model.predict`. By default,
            all.
        exceed : sequence of float, optional
            Values for ``{name}_exceedance``, as in `Model.predict`.
        {options}

        Returns
        -------
        Dataset
            ``{name}``, ``{name}_se`` and the flag ``{name}_filled``, on the input's own grid. At an
            observed cell the standard error is the declared measurement error, which is zero by
            default.

        Notes
        -----
        The result of chunked data is lazy, but the call is not instant. It reads the data once to
        choose the basis, and learns what the slices share from a few of them. With ``time`` that
        includes the lasting field and the choice of method, which can take minutes. Only the
        slices' own fits and maps wait until the result is computed or written.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> int(april.frk.fill("tmax", trend="elevation").tmax_filled.sum())
        118
        """
        from xfrk.io.reading.roles import Reader
        from xfrk.operations.fill import fill

        where = Reader().mask(where, self._ds)
        return fill(self._ds, name, where, exceed, options_for(self._ds, name, fit_options))

    def variogram(
        self,
        name: str,
        *,
        trend: str | Sequence[str] | None = None,
        bins: int | Sequence[float] | None = None,
        robust: bool = True,
        directions: int | None = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Estimate the variogram of a variable's least-squares residuals.

        Up to 20 million pairs, all are counted. Beyond that, each band of lags counts a seeded
        random sample of them, so a million points take seconds.

        Parameters
        ----------
        name : str
            The variable.
        trend : str or list of str, optional
            As for `fit`.
        bins : int or sequence of float, optional
            A count (15, out to a third of the data's diagonal) or the edges, in km for longitudes
            and latitudes. Bins are closed on the right.
        robust : bool, default True
            Use Cressie and Hawkins's estimator, which outliers hardly move.
        directions : int, optional
            Sort the pairs into so many sectors, on a further dimension ``direction``. That is in
            degrees anticlockwise from east, as the model's ``anisotropy_angle`` is.
        coords, crs : optional
            As for `fit`.

        Returns
        -------
        Dataset
            ``semivariance``, ``pairs`` and ``distance`` on ``lag``.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> april.frk.variogram("tmax", trend="elevation", bins=[0, 50, 100]).semivariance.shape
        (2,)
        """
        from xfrk.core.options import FitOptions
        from xfrk.operations.variogram import variogram

        options = FitOptions.read(
            _with_exact_trend(self._ds, {"trend": trend, "coords": coords, "crs": crs})
        )
        return variogram(self._ds, name, options, bins, robust, directions)

    def cross_validate(
        self,
        name: str,
        *,
        folds: int | str = 5,
        block: float | str | None = None,
        seed: int = 0,
        by: str | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> xr.Dataset:
        """Predict each observation from others, and score the predictions.

        The basis and a trend's spline knots come from all the data. The parameters are refitted
        for each fold. Measurement error is added back, since the truth here is an observation.

        Parameters
        ----------
        name : str
            The variable.
        folds : int or str, default 5
            The number of folds; the name of a variable whose labels are the folds; or ``"loo"`` to
            leave one out, in closed form at the full fit's parameters.
        block : float or str, optional
            Hold out whole squares of this side, such as ``"200km"``, to test the filling of gaps.
        seed : int, default 0
            Seeds the folds.
        by : str, optional
            Give the scores, and their ``count``, for each label of this variable, each step of
            this dimension, or each ``"fold"``. They then lie on a dimension of that name.
        **fit_options
            As for `fit`.

        Returns
        -------
        Dataset
            The held-out ``{name}`` and ``{name}_se``, each location's ``fold``, and `xfrk.scores`.
            A family adds its ``deviance`` or ``brier`` score.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> round(float(april.frk.cross_validate("tmax", trend="elevation", folds="loo").rmse), 1)
        1.2
        """
        from xfrk.operations.fit import fit
        from xfrk.operations.validate import check_folds, cross_validate

        check_folds(folds, block, seed)
        options = options_for(self._ds, name, fit_options)
        fitted = fit(self._ds, name, options)
        return cross_validate(self._ds, fitted, folds, block, seed, options.like, by)

    def select(
        self,
        name: str,
        candidates: Sequence[Mapping[str, Any]],
        *,
        criterion: str = "cv",
        folds: int | str = 5,
        block: float | str | None = None,
        seed: int = 0,
        **fit_options: Unpack[FitKeywords],
    ) -> tuple[Model, xr.Dataset]:
        """Fit several candidates in parallel, and return the best.

        Parameters
        ----------
        name : str
            The variable.
        candidates : list of dict
            Each holds options of `fit`, which override `fit_options`. Options of `basis`, such as
            ``knots`` and ``bandwidth``, may stand in either in place of a Basis.
        criterion : {"cv", "mean_se", "aic"}, default "cv"
            Cross-validated RMSE; the mean standard error at the data's locations (the rule of
            Pazdernik et al.); or AIC, for which REML candidates are ranked by ML.
        folds, block, seed : optional
            As for `cross_validate`.
        **fit_options
            Options that all candidates share.

        Returns
        -------
        model : Model
            The candidate with the lowest score.
        table : Dataset
            ``score``, ``best``, ``n_knots``, ``n_observations`` and ``options`` on ``candidate``.

        Examples
        --------
        >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
        >>> model, table = april.frk.select("tmax", [{}, {"trend": "elevation"}], folds="loo")
        >>> table.best.values.tolist()
        [False, True]
        """
        from xfrk.model import Model, with_opened_inputs
        from xfrk.operations.select import select

        folding = folds, block, seed

        def opened(keywords: Mapping[str, Any]) -> dict[str, Any]:
            return with_opened_inputs(name, _with_exact_trend(self._ds, keywords))

        fitted, table = select(self._ds, name, candidates, criterion, folding, fit_options, opened)
        return Model(fitted), table


@xr.register_dataarray_accessor("frk")
class DataArrayAccessor(_Geometry):
    """The methods of `Dataset.frk` without the name, as ``array.frk``.

    Covariates and errors must be coordinates of the array.
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @property
    def _name(self) -> str:
        name = self._array.name
        return "value" if name is None or name in self._array.coords else str(name)

    @property
    def _ds(self) -> xr.Dataset:  # type: ignore[override]
        return self._array.to_dataset(name=self._name)

    @with_fit_options
    def fit(self, **fit_options: Unpack[FitKeywords]) -> Model:
        """Fit the array; see `Dataset.frk.fit`."""
        return DatasetAccessor(self._ds).fit(self._name, **fit_options)

    @with_fit_options
    def fill(
        self,
        *,
        where: Any = None,
        exceed: float | Sequence[float] | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> xr.Dataset:
        """Fill the array's gaps; see `Dataset.frk.fill`."""
        return DatasetAccessor(self._ds).fill(self._name, where=where, exceed=exceed, **fit_options)

    def variogram(self, **options: Any) -> xr.Dataset:
        """Estimate the array's variogram; see `Dataset.frk.variogram`."""
        return DatasetAccessor(self._ds).variogram(self._name, **options)

    def cross_validate(self, **options: Any) -> xr.Dataset:
        """Cross-validate a fit of the array; see `Dataset.frk.cross_validate`."""
        return DatasetAccessor(self._ds).cross_validate(self._name, **options)

    def select(
        self, candidates: Sequence[Mapping[str, Any]], **options: Any
    ) -> tuple[Model, xr.Dataset]:
        """Choose among fits of the array; see `Dataset.frk.select`."""
        return DatasetAccessor(self._ds).select(self._name, candidates, **options)
