"""Predictions for users: the posterior with its fine scale, limits and transform applied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.data.rows import Outputs
from xfrk.core.locations import Locations
from xfrk.core.places import Places
from xfrk.core.prediction.locating import locate
from xfrk.core.prediction.predictor import FineScaleAtSites, Normal, Predictor
from xfrk.core.prediction.runs import fields_at
from xfrk.errors import warn

# Readings this close in time, as a share of their span, are at one time.
_SAME_READING = 1e-8


def _reading_keys(location: Ints, time: Floats | None, per_time: float | None) -> Floats:
    """Return locations' numbers, and times if they count, so that one reading's are within one."""
    if per_time is None or time is None:
        return 2.0 * location[:, None]
    return np.column_stack([2.0 * location, time * per_time])


def with_sites(posterior: Predictor) -> Predictor:
    """Predict δ. At a repeated location it is the mean of the readings' δ, weighted by 1/D."""
    basis = posterior.basis
    observations = posterior.data.gather()
    distinct = np.unique(observations.xy, axis=0)
    locations = Locations.of(basis.surface, distinct)
    per_time: float | None = None
    if observations.time is not None:
        per_time = 1 / (_SAME_READING * float(np.ptp(observations.time) or 1))
    location = locations.find(basis.surface.embed(observations.xy))
    keys = _reading_keys(location, observations.time, per_time)
    rounded = np.round(keys - keys.min(axis=0, initial=np.inf))
    _, first, site = np.unique(rounded, axis=0, return_index=True, return_inverse=True)

    def by_site(values: Floats) -> Floats:
        return np.bincount(site.ravel(), values).astype(float)

    nugget = np.maximum(posterior.nugget.diagonal(observations), 1e-300)
    fine = posterior.nugget.of_field(observations)
    weight = 1 / nugget / by_site(1 / nugget)[site.ravel()]
    gain = weight * fine / nugget
    residual = observations.value - posterior.at(observations, variance=False).mean
    sites = FineScaleAtSites(
        locations,
        cKDTree(keys[first]),
        per_time,
        by_site(gain * residual),
        (1 - by_site(gain)) ** 2,
        by_site(weight * gain * np.maximum(nugget - fine, 0)),
    )
    return replace(posterior.without_data(), sites=sites)


@dataclass(frozen=True, eq=False)
class Request:
    """What to predict: the mean, the standard error if wanted, quantiles, then exceedances.

    With `as_observed` they describe a new observation, measurement error included.
    """

    convert: Callable[[Floats], Floats]
    se: bool = True
    quantiles: tuple[float, ...] = ()
    max_distance: float | None = None
    fine_scale: bool = False
    as_observed: bool = False
    thresholds: tuple[float, ...] = ()
    _warned: list[bool] = field(default_factory=list)

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return 1 + self.se + len(self.quantiles) + len(self.thresholds)

    @property
    def needs_sites(self) -> bool:
        """Whether the predictor must come from `with_sites`."""
        return self.fine_scale or self.max_distance is not None

    def __call__(self, run: Sequence[Predictor], columns: rows.Columns, wanted: Array) -> Outputs:
        """Return each slice's outputs at those of some rows that have a position and covariates."""
        places, valid = locate(columns, self.convert)
        own = columns[rows.NOISE][valid] ** 2 if rows.NOISE in columns else None
        return Outputs(self.at(run, places, own) if len(places) else [], valid)

    def at(
        self, run: Sequence[Predictor], places: Places, own: Floats | None
    ) -> list[list[Floats]]:
        """Return the outputs at places, whose measurement errors may have their `own` variances."""
        normals = fields_at(run, places, self.outputs > 1 or not run[0].transform.is_linear)
        return [
            self.finish(one, places, normal, own) for one, normal in zip(run, normals, strict=True)
        ]

    def finish(
        self, posterior: Predictor, places: Places, normal: Normal, own: Floats | None
    ) -> list[Floats]:
        """Return the outputs, given the normal field at the places."""
        mean, variance, fine, unreached, _ = normal
        basis = posterior.basis
        if (sites := posterior.sites) is not None:
            if self.fine_scale and posterior.has_own_readings:
                location = sites.locations.find(basis.surface.embed(places.xy))
                keys = _reading_keys(location, places.time, sites.per_time)
                distance, site = sites.readings.query(keys, distance_upper_bound=1)
                at = np.isfinite(distance)
                mean[at] += sites.shift[site[at]]
                variance[at] *= sites.kept[site[at]]
                fine[at] = sites.left[site[at]]
            if self.max_distance is not None:
                distance = self.nearest(posterior, places)[0]
                mean[np.isinf(distance)] = variance[np.isinf(distance)] = np.nan
        if unreached and not basis.is_automatic and self.max_distance is None:
            self._warn_once()
        transform = posterior.transform
        noise = posterior.nugget.measurement_variance
        size = places.shared(None, places.sizes, "sizes")
        variance = variance + fine
        if self.as_observed:
            new = Observations(**vars(places), value=mean, noise=own)
            variance = variance + posterior.nugget.of_measurement(new)
            noise = 0.0
            results = list(transform.observed(mean, variance, size))
        else:
            results = list(transform.moments(mean, variance, noise))
            results = results if places.size is None else [size * part for part in results]
        if not (self.quantiles or self.thresholds):
            return results[: 1 + self.se]
        sd = np.sqrt(variance)
        return [
            *results[: 1 + self.se],
            *(size * transform.quantile(mean + ndtri(q) * sd, noise) for q in self.quantiles),
            *(transform.exceedance(mean, sd, level / size, noise) for level in self.thresholds),
        ]

    def nearest(self, posterior: Predictor, places: Places) -> tuple[Floats, Array]:
        """Return the distance to the nearest site, infinite past `max_distance`, and that site."""
        assert posterior.sites is not None
        basis = posterior.basis
        bound = basis.surface.chord(self.max_distance or 0) * (1 + 1e-12)
        return posterior.sites.locations.tree.query(
            basis.surface.embed(places.xy), distance_upper_bound=bound
        )

    def _warn_once(self) -> None:
        self._warned.append(True)
        if len(self._warned) == 1:
            warn(
                "some targets lie where no basis function reaches. They get the trend alone, with "
                "too small an error. Widen the basis's domain, or pass max_distance."
            )


class InParts(Request):
    """A request for the mean of a linear field, its passing variance, and its lasting error."""

    @property
    def outputs(self) -> int:
        return 3

    def finish(
        self, posterior: Predictor, places: Places, normal: Normal, own: Floats | None
    ) -> list[Floats]:
        mean, error = super().finish(posterior, places, normal, own)
        return [mean, np.maximum(error**2 - normal.lasting, 0), np.sqrt(0 * error + normal.lasting)]


def leave_one_out(posterior: Predictor, columns: rows.Columns, wanted: Array) -> Floats:
    """Return each observation's prediction from the others, its error, the chance of a value above
    the transform's mark, and its standard residual. Under a family the rows must be the whole
    slice.
    """
    valid = rows.observed(columns)
    out = np.full((4, len(valid)), np.nan)
    if valid.any():
        transform = posterior.transform
        observations = rows.observations(columns, posterior.transform)
        mean, variance = posterior.cavities(observations)
        out[:2, valid] = transform.observed(mean, variance, observations.sizes())
        out[2, valid] = transform.exceedance(mean, np.sqrt(variance), np.array(transform.mark), 0.0)
        out[3, valid] = transform.residual(observations, mean, variance)
    return out


def coefficients(
    convert: Callable[[Floats], Floats],
    varying: Sequence[int],
    predictor: Predictor,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return the coefficient of each of the trend's `varying` columns, and then its error."""
    places, valid = locate(columns, convert)
    out = np.full((len(varying), 2, len(valid)), np.nan)
    if len(places):
        for own, column in zip(out, varying, strict=True):
            mean, variance = predictor.coefficient(places, column)
            own[:, valid] = mean, np.sqrt(variance)
    return out.reshape(-1, len(valid))


def local_sd(
    convert: Callable[[Floats], Floats],
    variance: Callable[[Places], Floats],
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return the root of a slice's `prior_variance` at some rows."""
    places, valid = locate(columns, convert)
    out = np.full((1, len(valid)), np.nan)
    if len(places):
        out[0, valid] = np.sqrt(variance(places))
    return out
