"""The normals of sites, from the means that their autoregression found."""

import numpy as np
from scipy.special import expit

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.anomalies.sites.estimation import Learner, SiteModel
from xfrk.core.series.lasting import Normals, OwnLocations, normals_specification


def _slopes_elsewhere(sites: OwnLocations, learner: Learner, model: SiteModel) -> Floats:
    """Return the slopes of the terms that change, for places whose usual values are unknown.

    Such a term is its mean at a site, with the slope b of the sites' means on it, plus its
    departures from that, with the slope γ. If B and W are the covariances of those two parts, the
    best slope on their sum is (B + W)⁻¹(Bb + Wγ). So a height that is resurveyed by a metre keeps
    the slope that it has between sites. That is drawn towards one common slope, by BIC's odds that
    b and γ differ at all.
    """
    seen = learner.readings.seen
    steady = sites.terms[:, ~sites.is_changing]
    usual = sites.terms[:, sites.is_changing]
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


def site_normals(
    spec: Specification, sites: OwnLocations, learner: Learner, model: SiteModel
) -> Normals:
    """Estimate the spatial model of the sites' means."""
    own_slopes, slopes = np.zeros((2, len(sites.is_changing)))
    if sites.is_changing.any():
        own_slopes[sites.is_changing] = model.slopes
        slopes[sites.is_changing] = _slopes_elsewhere(sites, learner, model)
    # What is left of the anomalies in a whole record's mean lasts as long as the series does.
    noise = np.maximum(1 / model.information - 1 / np.quantile(model.information, 0.9), 0)
    values = model.own_mean - sites.terms @ slopes
    spec = normals_specification(spec, sites)
    problem = spec.problem(Data.of(sites.observations(spec, values, noise)), 0.0)
    covariance = spec.conclude(problem, spec.estimate(problem)).covariance
    means = model.mean - sites.terms @ own_slopes
    return Normals(sites, means, own_slopes, values, noise, slopes, covariance)
