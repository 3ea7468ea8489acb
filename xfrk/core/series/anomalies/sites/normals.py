"""The normals of sites, from the means that their autoregression found."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from xfrk.core.arrays import Bools, Floats
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.anomalies.sites.estimation import Learner, SiteModel
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood, of_cores
from xfrk.core.series.lasting import Normals, OwnLocations, normals_specification, steadied


def _slopes_elsewhere(is_changing: Bools, learner: Learner, model: SiteModel) -> Floats:
    """Return the slopes of the terms that change, for places whose usual values are unknown.

    Such a term is its mean at a site, with the slope b of the sites' means on it, plus its
    departures from that, with the slope γ. If B and W are the covariances of those two parts, the
    best slope on their sum is (B + W)⁻¹(Bb + Wγ). So a height that is resurveyed by a metre keeps
    the slope that it has between sites. That is drawn towards one common slope, by BIC's odds that
    b and γ differ at all.
    """
    seen = learner.readings.seen
    steady = learner.terms[:, ~is_changing]
    usual = learner.terms[:, is_changing]
    usual = usual - steady @ np.linalg.lstsq(steady, usual)[0]
    departures = learner.changes * seen[..., None]
    sizes = np.sqrt(np.mean(usual**2, axis=0) + np.mean(departures[seen] ** 2, axis=0)) + 1e-300
    usual = usual / sizes
    departures = departures / sizes

    weights = model.mean_weights.copy()
    weights[learner.parts.of_terms] = 0  # The terms are regressors here.
    root = np.linalg.cholesky(learner.parts.covariance(weights))
    white_usual, white_steady, white_means = (
        np.linalg.solve(root, part) for part in (usual, steady, model.own_mean)
    )
    white_usual -= white_steady @ np.linalg.lstsq(white_steady, white_usual)[0]
    of_means = np.linalg.lstsq(white_usual, white_means)[0]
    of_departures = model.slopes * sizes

    def weighted_mean(between: Floats, within: Floats) -> Floats:
        return np.linalg.lstsq(between + within, between @ of_means + within @ of_departures)[0]

    apart = weighted_mean(
        usual.T @ usual / len(usual), departures[seen].T @ departures[seen] / seen.sum()
    )
    means_precision = white_usual.T @ white_usual
    weighted = [model.dynamics.times_precision(term) for term in np.moveaxis(departures, 2, 0)]
    departures_precision = np.tensordot(weighted, departures, 2)
    common = weighted_mean(means_precision, departures_precision)
    misfit = (of_means - common) @ means_precision @ (of_means - common)
    misfit += (of_departures - common) @ departures_precision @ (of_departures - common)
    chance = expit((misfit - len(sizes) * np.log(len(usual))) / 2)
    return (common + chance * (apart - common)) / sizes


class SiteMeans(NamedTuple):
    """The parts of the neighbourhoods' `SiteModel`s that make the normals, for all the sites.

    The terms that change have the `slopes` γ at the sites, and `slopes_elsewhere` at other places.
    """

    mean: Floats
    own_mean: Floats
    information: Floats
    slopes: Floats
    slopes_elsewhere: Floats

    @classmethod
    def of(
        cls,
        sites: OwnLocations,
        learner: Learner,
        around: Sequence[Neighbourhood],
        models: Sequence[SiteModel],
    ) -> Self:
        """Join them. A slope weighs as much as its term varies in the neighbourhood."""
        each = [np.array([one.mean, one.own_mean, one.information]) for one in models]
        mean, own_mean, information = of_cores(around, each)
        if not sites.is_changing.any():
            return cls(mean, own_mean, information, np.empty(0), np.empty(0))
        in_time = np.mean(learner.changes**2, axis=0)
        within = np.array([in_time[one.core].mean(axis=0) for one in around]) + 1e-300
        between = [sites.terms[one.core][:, sites.is_changing].var(axis=0) for one in around]
        elsewhere = [
            _slopes_elsewhere(sites.is_changing, learner.at(one.sites), model)
            for one, model in zip(around, models, strict=True)
        ]
        return cls(
            mean,
            own_mean,
            information,
            np.average([model.slopes for model in models], axis=0, weights=within),
            np.average(elsewhere, axis=0, weights=within + between),
        )

    def moved_to(self, mean: Floats) -> Self:
        """Return them with the plain `mean` of the filled series.

        Each neighbourhood has its own idea of how much lingering weather is in its means. Those
        would leave steps at the edges of the cores, in the normals and in every anomaly.
        """
        return self._replace(mean=mean, own_mean=self.own_mean + mean - self.mean)


def site_normals(
    spec: Specification, sites: OwnLocations, model: SiteMeans, unaided: CovarianceParameters
) -> Normals:
    """Estimate the spatial model of the sites' means. `unaided` is that of slices by themselves."""
    own_slopes, slopes = np.zeros((2, len(sites.is_changing)))
    own_slopes[sites.is_changing] = model.slopes
    slopes[sites.is_changing] = model.slopes_elsewhere
    # What is left of the anomalies in a whole record's mean lasts as long as the series does.
    noise = np.maximum(1 / model.information - 1 / np.quantile(model.information, 0.9), 0)
    values = model.own_mean - sites.terms @ slopes
    spec = normals_specification(spec, sites)
    problem = spec.problem(Data.of(sites.observations(spec, values, noise)), 0.0)
    fit = spec.conclude(problem, spec.estimate(problem))
    covariance = fit.covariance
    if fit.has_covariance:
        covariance = steadied(problem, covariance, unaided)
    means = model.mean - sites.terms @ own_slopes
    return Normals(sites, means, own_slopes, values, noise, slopes, covariance)
