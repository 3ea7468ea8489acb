"""A well-spread part of a very large problem, on which parameters are far cheaper to estimate."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.level import MARGIN
from xfrk.core.data.observations import Data, Observations, thin
from xfrk.core.geometry import Surface


class Subsample(NamedTuple):
    """About how many fine knots a part has, and in how many windows."""

    knots: int
    windows: int = 12

    def glimpse(self) -> "Subsample":
        """Return a far smaller part, on which a search can take its first, long steps."""
        return Subsample(self.knots // 4, self.windows // 3)


def _spread(points: Floats, count: int) -> Floats:
    """Return points that each stand in the middle of an equal share of the rest."""
    groups = [points]
    while len(groups) < count:
        group = groups.pop(0)
        order = np.argsort(group[:, np.argmax(np.ptp(group, axis=0))], kind="stable")
        groups += np.array_split(group[order], 2)
    middles = np.array([np.median(group, axis=0) for group in groups])
    return points[cKDTree(points).query(middles)[1]]


def _within(surface: Surface, centres: Floats, radius: float, chunk: Observations) -> Observations:
    distance = cKDTree(centres).query(surface.embed(chunk.xy), distance_upper_bound=radius)[0]
    return chunk.take(np.isfinite(distance))


def windows(basis: Functions, data: Data, part: Subsample) -> tuple[Functions, Data]:
    """Return the observations in some round windows, and the basis around them.

    Inside a window the data keep their full density, which is what the finest level needs; the
    differences between windows inform the coarser levels.
    """
    surface = basis.surface
    xy = np.vstack([one.xy for one in (data.sample, *data.sample.beside)])
    centres = _spread(surface.embed(xy[thin(xy, 20_000)]), part.windows)
    steps = np.sqrt(part.knots / part.windows / np.pi) - MARGIN
    inside = partial(_within, surface, centres, steps * basis.levels[-1].spacing)
    chosen = data.source.reduce(inside, Observations.joined)
    chosen = replace(chosen, beside=tuple(map(inside, data.sample.beside)))
    xy = np.vstack([one.xy for one in (chosen, *chosen.beside)])
    levels = tuple(level.around(level.steps_to(xy)) for level in basis.levels)
    added = tuple(replace(t, level=t.level.around(t.level.steps_to(xy))) for t in basis.added)
    return replace(basis, levels=levels, added=added), Data.of(chosen)
