"""What the mean map leaves at points in space and time, and each place's neighbours among them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.geometry import Surface
from xfrk.core.places import Places
from xfrk.core.series.tracks.neighbours import NUGGET, STRETCH, TERMS, krige

# Neighbours: the nearest, the nearest of every eighth point, and the nearest at any time.
_NEAREST = 28
_THINNED = 12
_THINNING = 8
_TIMELESS = 12


def in_space_and_time(surface: Surface, places: Places) -> Floats:
    """Return places as (east, east, north, time)."""
    assert places.time is not None
    points = surface.embed(places.xy)
    return np.column_stack(
        [points if surface.spherical else np.insert(points, 1, 0, axis=1), places.time]
    )


@dataclass(frozen=True, eq=False)
class SpaceTimeResiduals:
    """Residuals at points in space and time, as if in random order, and their covariance."""

    points: Floats
    shares: Floats
    noises: Floats
    values: Floats
    logs: Floats

    def first(self, count: int) -> Self:
        """Return a random part."""
        columns = {
            name: getattr(self, name)[:count] for name in ("points", "shares", "noises", "values")
        }
        return replace(self, **columns)

    @cached_property
    def _searches(self) -> list[tuple[Floats, cKDTree, int]]:
        variance, reach, scale = np.exp(self.logs[:STRETCH].reshape(TERMS, 3).T)
        # The speed at which a step in time changes the field as much as one in space.
        speed = np.sqrt(np.sum(variance / scale**2) / np.sum(variance / reach**2))
        moving, still = (
            np.array([1, 1, np.exp(self.logs[STRETCH]), s]) for s in (speed, speed / 20)
        )
        thinned = self.points[: -(-len(self.points) // _THINNING)]
        plans = [
            (moving, self.points, _NEAREST),
            (moving, thinned, _THINNED),
            (still, self.points, _TIMELESS),
        ]
        return [(metric, cKDTree(points * metric), count) for metric, points, count in plans]

    def near(self, targets: Floats, without: Ints | None = None) -> Ints:
        """Return each target's neighbours, padded with -1; `without` names a point to leave out."""
        by_search = [
            tree.query(targets * metric, k=list(range(1, min(count, tree.n) + 1)))[1]
            for metric, tree, count in self._searches
        ]
        near = np.sort(np.hstack(by_search), axis=1)
        near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
        if without is not None:
            near[near == without[:, None]] = -1
        return -np.sort(-near, axis=1)

    def weigh(
        self, targets: Floats, near: Ints, slopes: bool = False
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return the kriging weights, the variances without a nugget, and maybe the slopes."""
        weights = np.zeros(near.shape)
        variances = np.empty(len(near))
        changes = np.zeros((len(near) * slopes, 2, len(self.logs)))
        parallel_map(
            lambda part: krige(
                self.points,
                self.shares,
                self.noises,
                self.values,
                targets[part],
                near[part],
                self.logs,
                weights[part],
                variances[part],
                changes[part],
            ),
            blocks(0, len(near), 500),
        )
        parts = (
            weights.ravel(),
            np.maximum(near, 0).ravel(),
            np.arange(len(near) + 1) * near.shape[1],
        )
        return sparse.csr_array(parts, shape=(len(near), len(self.points))), variances, changes

    def left_out(
        self, own: Ints, near: Ints | None = None, slopes: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return some points' errors when predicted from the others, their variances and slopes."""
        near = self.near(self.points[own], own) if near is None else near
        weights, variances, changes = self.weigh(self.points[own], near, slopes)
        nugget = np.exp(self.logs[NUGGET]) * self.shares[own]
        changes[:, 1, NUGGET] += nugget[: len(changes)]
        return (
            self.values[own] - weights @ self.values,
            variances + nugget + self.noises[own],
            changes,
        )
