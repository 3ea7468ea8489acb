"""The fitted model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xfrk import description, storage, validation
from xfrk.errors import InputError
from xfrk.knots import Basis
from xfrk.limits import MAX_DENSE_KNOTS, check_memory
from xfrk.operations import averaging, parameters, prediction, simulation, variography
from xfrk.operations.fitted import Fitted
from xfrk.plot import ModelPlots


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

    _fitted: Fitted

    def __init__(self, fitted: Fitted) -> None:
        object.__setattr__(self, "_fitted", fitted)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model cannot be changed; fit another")

    def __repr__(self) -> str:
        return description.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return description.as_html(self._fitted)

    def predict(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        chunks: Any = None,
        se: bool = True,
        quantiles: Sequence[float] | None = None,
        max_distance: float | str | None = None,
        fine_scale: bool = False,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Predict the field, with its standard error, at a target's locations.

        The variance is a'P⁻¹a + u'Cu + σδ² Vδ: that of the basis weights, of the trend and of the
        fine scale. Declared measurement error is left out.

        Parameters
        ----------
        target : Dataset or DataArray
            Points, a grid or a swath, in any known coordinate system, with the trend's variables.
            Where a position or a covariate is missing the result is NaN. Vδ is read from it if it
            has that variable, and is 1 otherwise. If it has labels along the model's extra
            dimensions, all of them fitted, only those slices are predicted.
        chunks : int, dict or "auto", optional
            Chunks for the result.
        se : bool, default True
            Whether to give the standard error.
        quantiles : sequence of float, optional
            Probabilities for ``{name}_quantile``, on a new dimension ``quantile``.
        max_distance : float or str, optional
            Give NaN farther than this from every observation: text such as ``"200km"``, or a
            number, in km for longitudes and latitudes and in the data's units otherwise.
        fine_scale : bool, default False
            Where a target is an observed location, add the predicted δ and use its error.
        coords, crs : optional
            Override the detection of the target's positions, as in `Dataset.frk.fit`.

        Returns
        -------
        Dataset
            ``{name}`` and ``{name}_se`` on the target's own coordinates. It is lazy if the target
            is chunked, if `chunks` is given, or if the model was fitted to a chunked cube.
        """
        read = prediction.open_target(self._fitted, target, chunks, coords, crs)
        return prediction.predict(self._fitted, read, se, quantiles, max_distance, fine_scale)

    def simulate(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        members: int,
        seed: int | None = None,
        chunks: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Draw fields that agree with the data.

        The draws are exact at the fitted covariance parameters. They carry the trend's uncertainty
        and the fine scale, so their mean and spread are those of `predict`.

        Parameters
        ----------
        target : Dataset or DataArray
            As for `predict`.
        members : int
            The number of draws.
        seed : int, optional
            The same seed gives the same draws under any chunking.
        chunks, coords, crs : optional
            As for `predict`. `chunks` may name ``realization``.

        Returns
        -------
        Dataset
            ``{name}`` on a new dimension ``realization``; lazy when `predict` would be.
        """
        read = prediction.open_target(self._fitted, target, chunks, coords, crs)
        together = chunks.get("realization", -1) if isinstance(chunks, Mapping) else -1
        return simulation.simulate(self._fitted, read, members, seed, together)

    def average(
        self,
        target: xr.Dataset | xr.DataArray,
        regions: Any = None,
        *,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Average the field over regions, weighting cells by their true area.

        The standard error comes from the full posterior covariance; averaging the cells' own
        errors would be wrong. Under a transform it comes from 200 to 1,000 seeded draws.

        Parameters
        ----------
        target : Dataset or DataArray
            The cells, as for `predict`. Those without a covariate are left out. Loose points
            weigh the same, unless the target has a variable with the standard name ``cell_area``.
        regions : DataArray, array or str, optional
            A label for each cell, NaN for none, such as a 2-D mask from regionmask; or a boolean
            mask of one region; or the name of either in `target`. By default, the whole target.
        coords, crs : optional
            As for `predict`.

        Returns
        -------
        Dataset
            ``{name}`` and ``{name}_se`` on ``region``, computed.
        """
        return averaging.average(self._fitted, target, regions, coords, crs)

    def residuals(self) -> xr.DataArray:
        """Return standardised leave-one-out residuals, on the input's own dimensions.

        Each is an observation minus its prediction from all the others, over the standard error of
        that difference, on the transformed scale if there is one. They should look standard normal;
        one beyond ±4 or so marks a suspect station.
        """
        return validation.residuals(self._fitted)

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
        return variography.model_variogram(self._fitted, bins)

    @property
    def parameters(self) -> xr.Dataset:
        """The covariance parameters, the log-likelihood, the count and whether it converged.

        Ranges are in km for longitudes and latitudes, and in the coordinates' units otherwise.
        Any of the parameters, or the whole Dataset, can be passed to a fit as ``fixed=``.
        """
        return parameters.parameters(self._fitted)

    @property
    def coefficients(self) -> xr.Dataset:
        """The trend's ``estimate`` and ``se`` on ``term``, by GLS, in the user's units."""
        return parameters.coefficients(self._fitted)

    @property
    def basis(self) -> Basis:
        """The basis as it was used."""
        field = self._fitted.field
        return Basis(self._fitted.recipe.prior.basis, field.system, field.position_names)

    def knot_covariance(self) -> NDArray[np.float64]:
        """Return K as a dense array, after any extra dimensions.

        With S from ``model.basis.matrix``, Cov(y) = S K S' + D. It is for small bases only.
        """
        prior, outcomes = self._fitted.recipe.prior, self._fitted.outcomes
        size = prior.basis.size
        if size > MAX_DENSE_KNOTS:
            raise InputError(
                f"K has {size:,} rows, past the limit of {MAX_DENSE_KNOTS:,}. "
                "Fit with a smaller basis."
            )
        check_memory(8.0 * (outcomes.size + 3) * size**2, "K for every slice", "Fit one slice.")
        k = np.zeros((*outcomes.shape, size, size))
        for index, outcome in np.ndenumerate(outcomes):
            if outcome.status != "exact":
                k[index] = (
                    np.nan
                    if outcome.status == "empty"
                    else prior.at(outcome.estimate.theta).matrix()
                )
        return k

    @property
    def plot(self) -> ModelPlots:
        """The plots ``maps``, ``knots``, ``variogram`` and ``residuals``. They need matplotlib."""
        return ModelPlots(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one NetCDF file, which `xfrk.load` opens in this and later releases.

        The file includes the observations; for one chunked field of over five million values,
        their sufficient statistics and a sample. If the write fails, an earlier file stays whole.

        Parameters
        ----------
        path : str or path-like
            Where to write.
        """
        storage.save(self._fitted, path)


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model that `Model.save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path-like
        The model file.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is missing, damaged, not a model, or from a newer release.
    """
    return Model(storage.load(path))
