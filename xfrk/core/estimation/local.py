"""Estimating the variance maps of `core.noise.local` from one conditioned field.

Each knot's innovation and each observation's δ has an energy E and degrees of freedom N, and ΣE/ΣN
is the factor by which their variance should change (MacKay, 1992). The sums are taken under each
function of a pyramid, and shrunk from coarse to fine:

    v = (E + ν v above) / (N + ν)

So v is flat where data are few, and continuous across gaps. ν is the likeliest for each rung, if v
is inverse gamma about the rung above. Further rounds change a map's scores by under 1%. A lone
gross error raises the map around it.
"""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.solve import Solve
from xfrk.core.noise.local import FINE, Pyramid
from xfrk.core.prediction.posterior import Posterior

# The mean weight of an observation under a function. Sums vary as if of N over this many terms.
_OVERLAP = 0.3
_CALMEST = 1e-4
_STRENGTHS = np.array([1.5, 2, 3, 5, 8, 13, 20, 35, 60, 100, 200, 500, 2000, 1e6])
# The log-likelihood that a map must gain, and the ν of one that is wanted without that gain.
_LEAST_GAIN = 4.0
_FORCED = 30.0
# Maps whose logs span less than this never spoil a factor.
SAFE_SPREAD = 6.0


def _fine_scale_evidence(posterior: Posterior, pyramid: Pyramid, chunk: Observations) -> Floats:
    mean, variance, _ = posterior.predict(chunk)
    nugget = posterior.nugget.diagonal(chunk)
    share = posterior.nugget.fine_scale(chunk) / nugget
    each = [(chunk.value - mean) ** 2 / nugget, np.maximum(1 - variance / nugget, 0)]
    evidence = (share * each).T
    parts = pyramid.basis.blocks(slice(0, len(chunk)))
    nothing = np.zeros((pyramid.rungs[-1].size, 2))
    return sum((pyramid.rows(chunk.xy[part]).T @ evidence[part] for part in parts), nothing)


def _strength(sums: Floats, above: Floats, most: float) -> tuple[float, float]:
    """Return the likeliest ν for a rung's sums, and its gain over no change from the rung above."""
    used = sums[:, 1] > 0.05
    energy = sums[used, 0] / above[used] / _OVERLAP
    count = sums[used, 1] / _OVERLAP
    nu = _STRENGTHS[:, None] / _OVERLAP
    terms = gammaln((count + nu) / 2) - gammaln(nu / 2) - count / 2 * np.log(nu)
    values = np.sum(terms - (count + nu) / 2 * np.log1p(energy / nu), axis=1)
    strength = min(float(_STRENGTHS[np.argmax(values)]), most)
    return strength, float(_OVERLAP * (np.interp(strength, _STRENGTHS, values) - values[-1]))


class Maps(NamedTuple):
    """The logs of the two maps, and the log-likelihood that they gain once integrated out."""

    logs: Floats
    gain: float


def _shrunk(pyramid: Pyramid, sums: list[Floats], most: float) -> Maps:
    """Return the maps from sums on (knot, map, E or N), with a ν of `most` at most."""
    logs = np.zeros((len(sums[0]), 3))
    gain = 0.0
    for link, apart in zip([None, *pyramid.links], sums, strict=True):
        above = np.exp(logs if link is None else link @ logs)
        together = apart.sum(axis=1)
        nu, gained = _strength(together, above[:, -1], most)
        gain += gained
        joint = (together[:, :1] + nu * above[:, -1:]) / (together[:, 1:] + nu)
        # Each map moves with the two together, and then towards its own evidence.
        own = (apart[..., 0] + nu * above[:, :-1] * joint / above[:, -1:]) / (apart[..., 1] + nu)
        logs = np.log(np.maximum(np.hstack([own, joint]), _CALMEST))
    return Maps(np.ascontiguousarray(logs[:, :-1].T), gain)


def map_evidence(pyramid: Pyramid, solve: Solve, posterior: Posterior) -> Floats:
    """Return a stationary posterior's sums under the last rung, on (knot, map, E or N)."""
    evidence = solve.covariance.evidence(solve.system, solve.weights).T
    last = np.zeros((pyramid.rungs[-1].size, 2, 2))
    for block, which, at_knots in pyramid.at_knots():
        last[:, which] += at_knots.T @ evidence[block]
    last[:, FINE] += posterior.data.source.reduce(
        partial(_fine_scale_evidence, posterior.without_data(), pyramid), operator.add
    )
    return last


def map_from(pyramid: Pyramid, last: Floats, forced: bool) -> Maps | None:
    """Return the maps, from the last rung's sums; None unless worthwhile or `forced`."""
    sums = [last]
    for link in reversed(pyramid.links):
        sums.insert(0, (link.T @ sums[0].reshape(-1, 4)).reshape(-1, 2, 2))
    maps = _shrunk(pyramid, sums, np.inf)
    if maps.gain > _LEAST_GAIN:
        return maps
    return _shrunk(pyramid, sums, _FORCED) if forced else None
