"""The posterior of one slice: universal kriging at any place.

    prediction = x'β + a'η        variance = a'P⁻¹a + u'Cu        u = x - W'a

a is the place's row of the basis and x its covariates; `core.estimation.solve` defines the rest.
a'P⁻¹a reads P⁻¹ only where two functions overlap, so a place costs the same at any size of basis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Places
from xfrk.core.data.statistics import Design
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.noise.nugget import Nugget
from xfrk.core.noise.transforms import Transform


class Sites(NamedTuple):
    """The observed locations, and how each one's δ changes a prediction there.

    The mean moves by `shift`. The variance of the smooth part is scaled by `kept`, and `left`
    takes the place of σδ².
    """

    tree: cKDTree
    shift: Floats
    kept: Floats
    left: Floats


class Origin(NamedTuple):
    """The data behind a posterior, and a function that factors its P again."""

    data: Data
    factor: Callable[[], System | None]


@dataclass(frozen=True, eq=False)
class Posterior:
    """One slice, conditioned on its observations.

    `trend_root` is √C, `fields` has the columns η and W√C, and `inverse` is P⁻¹ on the `pattern`.
    `far` is the prior variance that each level adds where its functions have faded out.
    """

    basis: Functions
    pattern: Pattern
    design: Design
    nugget: Nugget
    transform: Transform
    beta: Floats
    trend_root: Floats
    fields: Floats
    inverse: Floats
    far: Floats
    origin: Origin | None = None
    sites: Sites | None = None

    @property
    def data(self) -> Data:
        """The observations."""
        assert self.origin is not None
        return self.origin.data

    def factor(self) -> System | None:
        """Return the factor of P, or None for a field that has no error."""
        assert self.origin is not None
        return self.origin.factor()

    def alone(self) -> Self:
        """Return all that point prediction needs, without the data, to send to other machines."""
        return replace(self, origin=None)

    def unreached(self, sums: Floats) -> Floats:
        """Return the variance that each level adds, a row a level, given its row sums."""
        shortfall = 1 - sums * sums
        return self.far[:, None] * np.where(shortfall > 1e-12, shortfall, 0)

    def predict(self, places: Places, variance: bool = True) -> tuple[Floats, Floats, int]:
        """Return the mean and variance of x'β + a'η, and how many places no function reaches."""
        means, variances = np.empty(len(places)), np.empty(len(places))
        inverse = self.inverse if variance else np.empty(0)

        def one(block: slice) -> int:
            some = places.take(block)
            x = self.design.x(some)
            rows, sums = self.basis.evaluate(some.xy)
            forms, products = self.pattern.forms(rows, inverse, self.fields)
            means[block] = self.design.mean + x @ self.beta + products[:, 0]
            u = x @ self.trend_root - products[:, 1:]
            variances[block] = np.maximum(forms, 0) + np.einsum("ij,ij->i", u, u)
            if self.far.any():
                variances[block] += self.unreached(sums).sum(axis=0)
            return int(np.count_nonzero(rows.counts == 0))

        return means, variances, sum(parallel_map(one, self.basis.blocks(slice(0, len(places)))))

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return β and its standard errors in the user's units; NaN for a term that was dropped."""
        to_user = np.diag(1 / self.design.scale)
        to_user[0] -= self.design.shift / self.design.scale
        estimate = to_user @ self.beta
        estimate[0] += self.design.mean
        dropped = np.where(self.design.scale < np.inf, 0, np.nan)
        return estimate + dropped, np.linalg.norm(to_user @ self.trend_root, axis=1) + dropped
