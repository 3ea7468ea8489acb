"""Predictions for users: the posterior with its fine scale, limits and transform applied."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri

from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations, Places
from xfrk.core.prediction.posterior import Posterior, Sites
from xfrk.errors import warn

# Positions this close, as a share of the basis's extent, are one location.
_SAME_PLACE = 1e-8


def with_sites(posterior: Posterior) -> Posterior:
    """Predict δ. At a repeated location it is the mean of the readings' δ, weighted by 1/D."""
    basis, observations = posterior.basis, posterior.data.gather()
    points = basis.surface.embed(observations.xy)
    rounded = np.round((points - points.min(axis=0)) / (_SAME_PLACE * basis.extent))
    _, first, site = np.unique(rounded, axis=0, return_index=True, return_inverse=True)

    def by_site(values: Floats) -> Floats:
        return np.bincount(site.ravel(), values).astype(float)

    nugget = np.maximum(posterior.nugget.diagonal(observations), 1e-300)
    fine = posterior.nugget.of_field(observations)
    weight = 1 / nugget / by_site(1 / nugget)[site.ravel()]
    gain = weight * fine / nugget
    residual = observations.value - posterior.predict(observations, variance=False)[0]
    sites = Sites(
        cKDTree(points[first]),
        by_site(gain * residual),
        (1 - by_site(gain)) ** 2,
        by_site(weight * gain * np.maximum(nugget - fine, 0)),
    )
    return replace(posterior.alone(), sites=sites)


def locate(columns: rows.Columns, convert: Callable[[Floats], Floats]) -> tuple[Places, Array]:
    """Return the rows at which a prediction can be made, in the model's system, and mark them."""
    places, valid = rows.places(columns)
    places = places if valid.all() else places.take(valid)
    xy = convert(places.xy) if len(places) else places.xy
    if xy is places.xy:
        return places, valid
    held = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    valid[valid] = held
    return replace(places, xy=xy).take(held), valid


@dataclass(frozen=True, eq=False)
class Request:
    """What to predict. The outputs are the mean, the standard error if wanted, then quantiles.

    With `as_observed` they describe a new observation, measurement error included.
    """

    convert: Callable[[Floats], Floats]
    se: bool = True
    quantiles: tuple[float, ...] = ()
    max_distance: float | None = None
    fine_scale: bool = False
    as_observed: bool = False
    _warned: list[bool] = field(default_factory=list)

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return 1 + self.se + len(self.quantiles)

    def __call__(self, posterior: Posterior | None, columns: rows.Columns, wanted: Array) -> Floats:
        """Return the outputs at some rows; NaN where there is no position, covariate or fit."""
        places, valid = locate(columns, self.convert)
        out = np.full((self.outputs, len(valid)), np.nan)
        if posterior is None or not len(places):
            return out
        sites, nugget = posterior.sites, posterior.nugget
        transform, basis = posterior.transform, posterior.basis
        mean, variance, unreached = posterior.predict(
            places, self.outputs > 1 or bool(transform.name)
        )
        fine, noise = nugget.of_field(places), nugget.split[1]
        if self.as_observed:
            own = columns[rows.NOISE][valid] ** 2 if rows.NOISE in columns else None
            new = Observations(**vars(places), value=mean, noise=own)
            fine, noise = nugget.diagonal(new), 0.0
        if sites is not None:
            same, far = 2 * _SAME_PLACE * basis.extent, basis.surface.chord(self.max_distance or 0)
            bound = max(same, far * (1 + 1e-12))
            distance, site = sites.tree.query(
                basis.surface.embed(places.xy), distance_upper_bound=bound
            )
            if self.fine_scale:
                at = distance <= same
                mean[at] += sites.shift[site[at]]
                variance[at] *= sites.kept[site[at]]
                fine[at] = sites.left[site[at]]
            if self.max_distance is not None:
                mean[np.isinf(distance)] = variance[np.isinf(distance)] = np.nan
        if unreached and not basis.open_ended and self.max_distance is None:
            self._warn_once()
        variance += fine
        results = list(transform.moments(mean, variance, noise))[: 1 + self.se]
        results += [
            transform.quantile(mean + ndtri(q) * np.sqrt(variance), noise) for q in self.quantiles
        ]
        for row, values in zip(out, results, strict=True):
            row[valid] = values
        return out

    def _warn_once(self) -> None:
        self._warned.append(True)
        if len(self._warned) == 1:
            warn(
                "some targets lie where no basis function reaches. They get the trend alone, with "
                "too small an error. Widen the basis's domain, or pass max_distance."
            )


def leave_one_out(posterior: Posterior | None, columns: rows.Columns, wanted: Array) -> Floats:
    """Return each observation's prediction from the others, its error, and the residual over that.

    With h the variance of the fitted value and d the nugget, leaving a row out divides its
    residual by 1 - h/d, and a new observation there has variance d / (1 - h/d).
    """
    valid = rows.observed(columns, rows.places(columns)[1])
    out = np.full((3, len(valid)), np.nan)
    if posterior is not None:
        observations = rows.observations(columns, posterior.transform)
        mean, variance, _ = posterior.predict(observations)
        nugget = posterior.nugget.diagonal(observations)
        free = 1 - variance / np.where(nugget > 0, nugget, np.inf)
        free[free < 1e-12] = np.nan  # The trend cannot do without that row.
        residual, variance = (observations.value - mean) / free, nugget / free
        out[:2, valid] = posterior.transform.moments(observations.value - residual, variance, 0.0)
        out[2, valid] = residual / np.sqrt(np.where(variance > 0, variance, np.inf))
    return out
