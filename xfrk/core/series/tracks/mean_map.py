"""The lasting field beneath points with their own times, and its error.

The trend and the coarsest level are fitted to all times together, as if values were independent.
But a pass sees one day's weather, which so leaks into the map. Blocks of time that are longer than
the weather lasts are independent, so the map's responses to each block's anomalies give its error
as a cluster-robust variance. The map is shrunk by the share that is error.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.solve import Solve
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior

_MOST_BLOCKS = 16
_FEWEST_BLOCKS = 3
_SCALES_A_BLOCK = 3
_SAMPLED = 20_000


def block_length(span: float, time_scale: float) -> Floats | None:
    """Return the length of a block; None if the period cannot tell weather from climate."""
    length = max(span / _MOST_BLOCKS, _SCALES_A_BLOCK * time_scale)
    return np.array([length]) if span >= _FEWEST_BLOCKS * length else None


def _blocks(times: Floats, length: float) -> Ints:
    """Number each time's block. A longer period than usual takes the numbers in turn."""
    blocks = np.floor((times - np.median(times)) / length) % _MOST_BLOCKS
    return np.unique(blocks, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class MeanMap:
    """The map's `posterior`, and independent errors of its intercept and weights, a column each."""

    posterior: Posterior
    of_intercept: Floats
    of_weights: Floats

    @classmethod
    def of(cls, pooled: Posterior) -> Self:
        """Keep the coarsest level and the added terms of a fit to all times."""
        basis = pooled.basis
        is_kept = [term in basis.added or term.level is basis.levels[0] for term in basis.terms]
        weights = pooled.weights * basis.per_knot(is_kept)[:, None]
        return cls(replace(pooled.without_data(), weights=weights), np.empty(0), weights[:, :0])

    def at(self, places: Places) -> Floats:
        """Return the map at places."""
        return self.posterior.predict(places, variance=False)[0]

    def errors(self, places: Places) -> Floats:
        """Return its independent errors at places: the slopes', and those from the weather."""
        posterior = self.posterior
        of_slopes = posterior.design.x(places)[:, 1:] @ posterior.trend_root[1:]
        if not len(self.of_intercept):
            return of_slopes
        of_weather = self.of_intercept + posterior.basis.matrix(places) @ self.of_weights
        return np.hstack([of_slopes, of_weather])

    def allowing_for_weather(self, solve: Solve, seen: Observations, length: float) -> Self:
        """Return the shrunken map and its errors, given the pooled `solve` and a block's length."""
        assert seen.time is not None
        posterior = self.posterior
        basis = posterior.basis
        block = _blocks(seen.time, length)
        if (count := block.max() + 1) < _FEWEST_BLOCKS:
            return self
        weighted = (seen.value - self.at(seen)) / posterior.nugget.diagonal(seen)
        by_block = sparse.csr_array((weighted, (np.arange(len(seen)), block)))
        on_knots = np.zeros((basis.size, count))
        on_trend = np.zeros((len(posterior.beta), count))
        for part in basis.blocks(slice(0, len(seen))):
            some = seen.take(part)
            on_knots += (basis.matrix(some).T @ by_block[part]).toarray()
            on_trend += posterior.design.x(some).T @ by_block[part]
        beta, eta = solve.response(on_knots, on_trend)
        coarsest = basis.spans[0]
        of_weights = np.zeros(eta.shape)
        of_weights[coarsest] = eta[coarsest] - eta[coarsest].mean(axis=1, keepdims=True)
        of_intercept = beta[0] - beta[0].mean()

        rows = basis.matrix(seen.take(slice(_SAMPLED)))[:, coarsest]
        spread = np.var(rows @ posterior.weights[coarsest, 0])
        error = np.var(rows @ of_weights[coarsest], axis=0).sum() * count / (count - 1)
        share = max(1 - error / spread, 0.0) if spread > 0 else 1.0
        # The part that is dropped leaves its mean behind.
        dropped = (1 - share) * posterior.weights[coarsest, 0]
        weights = posterior.weights.copy()
        weights[coarsest, 0] -= dropped
        beta = posterior.beta.copy()
        beta[0] += np.mean(rows @ dropped)
        level = np.mean(rows @ of_weights[coarsest], axis=0)
        size = np.sqrt(count / (count - 1))
        return type(self)(
            replace(posterior, beta=beta, weights=weights),
            size * (of_intercept + (1 - np.sqrt(share)) * level),
            size * np.sqrt(share) * of_weights,
        )
