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
from xfrk.core.noise.white import Use, White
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


def coarse_part(pooled: Posterior) -> Posterior:
    """Return a fit to all times with only its coarsest level and its added terms."""
    basis = pooled.basis
    is_kept = [term in basis.added or term.level is basis.levels[0] for term in basis.terms]
    return replace(pooled.without_data(), weights=pooled.weights * basis.per_knot(is_kept)[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanMap(Posterior):
    """A posterior whose errors are all in the columns of `trend_root` and `weights`."""

    @classmethod
    def of(cls, coarse: Posterior) -> Self:
        """Take a `coarse_part`. Only its slopes keep their errors."""
        weights = np.zeros(coarse.weights.shape)
        weights[:, 0] = coarse.weights[:, 0]
        trend_root = coarse.trend_root.copy()
        trend_root[0] = 0
        bare = replace(
            coarse,
            nugget=replace(coarse.nugget, fine=0.0),
            trend_root=trend_root,
            weights=weights,
            inverse=np.empty(0),
            between=None,
            ripple=None,
        )
        return cls(**vars(bare))

    def unreached(self, places: Places, lost: Floats) -> Floats:
        return super().unreached(places, lost)[:1]  # The map has no finer level.

    def errors(self, places: Places) -> Floats:
        """Return its independent errors at places, a column each."""
        of_trend = self.design.x(places) @ self.trend_root
        if not self.weights[:, 1:].any():
            return of_trend
        return of_trend - self.basis.matrix(places) @ self.weights[:, 1:]

    def drawn_weights(self, white: White) -> tuple[Floats, Floats]:
        z = white.normal(Use.TREND, self.trend_root.shape[1])
        return self.beta[:, None] + self.trend_root @ z, self.weights[:, :1] - self.weights[
            :, 1:
        ] @ z

    def _responses(
        self, solve: Solve, seen: Observations, nugget: Floats, block: Ints
    ) -> tuple[Floats, Floats]:
        """Return how the intercept and the coarsest η follow each block's anomalies."""
        basis = self.basis
        weighted = (seen.value - self.at(seen, variance=False).mean) / nugget
        by_block = sparse.csr_array((weighted, (np.arange(len(seen)), block)))
        on_knots = np.zeros((basis.size, by_block.shape[1]))
        on_trend = np.zeros((len(self.beta), by_block.shape[1]))
        for part in basis.blocks(slice(0, len(seen))):
            some = seen.take(part)
            on_knots += (basis.matrix(some).T @ by_block[part]).toarray()
            on_trend += self.design.x(some).T @ by_block[part]
        beta, eta = solve.response(on_knots, on_trend)
        eta = eta[basis.spans[0]]
        return beta[0] - beta[0].mean(), eta - eta.mean(axis=1, keepdims=True)

    def allowing_for_weather(
        self, solve: Solve, seen: Observations, nugget: Floats, length: float
    ) -> Self:
        """Return the shrunken map and its errors, given the pooled fit's `solve` and D.

        `length` is that of a block.
        """
        assert seen.time is not None
        block = _blocks(seen.time, length)
        if (count := block.max() + 1) < _FEWEST_BLOCKS:
            return self
        of_intercept, of_weights = self._responses(solve, seen, nugget, block)
        coarsest = self.basis.spans[0]
        rows = self.basis.matrix(seen.take(slice(_SAMPLED)))[:, coarsest]
        spread = np.var(rows @ self.weights[coarsest, 0])
        error = np.var(rows @ of_weights, axis=0).sum() * count / (count - 1)
        share = max(1 - error / spread, 0.0) if spread > 0 else 1.0

        # The part that is dropped leaves its mean behind.
        dropped = (1 - share) * self.weights[coarsest, 0]
        beta = self.beta.copy()
        beta[0] += np.mean(rows @ dropped)
        weights = np.pad(self.weights, [(0, 0), (0, count)])
        weights[coarsest, 0] -= dropped
        size = np.sqrt(count / (count - 1))
        weights[coarsest, -count:] = -size * np.sqrt(share) * of_weights
        level = np.mean(rows @ of_weights, axis=0)
        trend_root = np.pad(self.trend_root, [(0, 0), (0, count)])
        trend_root[0, -count:] = size * (of_intercept + (1 - np.sqrt(share)) * level)
        return replace(self, beta=beta, weights=weights, trend_root=trend_root)
