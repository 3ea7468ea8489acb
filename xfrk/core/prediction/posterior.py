"""The posterior of one slice: universal kriging at any place.

    prediction = x'β + a'η        variance = a'P⁻¹a + u'Cu        u = x - W'a

a is the place's row of the basis and x its covariates; `core.estimation.solve` defines the rest.
a'P⁻¹a reads P⁻¹ only where two functions overlap, so a place costs the same at any size of basis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.terms import Term, Varying
from xfrk.core.data.observations import Observations
from xfrk.core.data.statistics import Design
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.between import Between
from xfrk.core.prediction.far import Far
from xfrk.core.prediction.predictor import Draws, Normal, Predictor

# The knots times columns that are held at once.
_DENSE_VALUES = 10_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Predictor):
    """One slice, conditioned on its observations.

    `trend_root` is √C, `weights` has the columns η and W√C, and `inverse` is P⁻¹ on the `pattern`.
    More columns in `trend_root` and `weights` are further independent errors of β and of -η.
    `far` is the prior variance that each term adds where its functions have faded out.
    """

    pattern: Pattern
    design: Design
    beta: Floats
    trend_root: Floats
    weights: Floats
    inverse: Floats
    far: Far | None
    between: Between | None = None

    @property
    def has_exact_means(self) -> bool:
        return True

    def unreached(self, xy: Floats, lost: Floats) -> Floats:
        """Return the variance that each term adds, a row a term, given the share that it lost."""
        if self.far is None or not lost.any():
            return np.zeros(lost.shape)
        added = self.far.variances[:, None] * lost
        if (local := self.nugget.roughness.local) and (some := added.any(axis=0)).any():
            added[:, some] *= local.of_terms(xy[some])
        return added

    def detail(self, places: Places) -> tuple[Floats, Floats]:
        """Return the mean and variance of δ, and of what lies between a grid's cells."""
        fine = self.nugget.of_field(places)
        if self.between is None:
            return np.zeros(len(places)), fine
        shift, variance = self.between.at(places.xy)
        return shift, fine + variance

    def at(self, places: Places, variance: bool = True) -> Normal:
        mean, smooth, unreached = self.predict(places, variance)
        shift, fine = self.detail(places)
        return Normal(mean + shift, smooth, fine, unreached)

    def predict(self, places: Places, variance: bool = True) -> tuple[Floats, Floats, int]:
        """Return the mean and variance of x'β + a'η, and how many places no function reaches."""
        means = np.empty(len(places))
        variances = np.empty(len(places))
        inverse = self.inverse if variance else np.empty(0)

        def one(block: slice) -> int:
            some = places.take(block)
            x = self.design.x(some)
            rows, lost = self.basis.evaluate(some)
            forms, products = self.pattern.forms(rows, inverse, self.weights)
            means[block] = self.design.mean + x @ self.beta + products[:, 0]
            u = x @ self.trend_root - products[:, 1:]
            variances[block] = np.maximum(forms, 0) + np.einsum("ij,ij->i", u, u)
            if variance:
                variances[block] += self.unreached(some.xy, lost).sum(axis=0)
            return int(np.count_nonzero(rows.counts == 0))

        return means, variances, sum(parallel_map(one, self.basis.blocks(slice(0, len(places)))))

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        number, term = next(
            (number, term)
            for number, term in enumerate(self.basis.terms)
            if isinstance(term, Varying) and term.column == column
        )
        rows = Rows.empty(len(places), term.level.width)
        lost = np.zeros((len(self.basis.terms), len(places)))
        points = term.level.place(places.xy)
        lost[number] = Term(term.level).append(places, points, self.basis.spans[number].start, rows)
        forms, products = self.pattern.forms(rows, self.inverse, self.weights)
        of_trend = 1 / self.design.scale[column]
        mean = of_trend * self.beta[column] + products[:, 0] / term.spread
        u = of_trend * self.trend_root[column] - products[:, 1:] / term.spread
        of_term = np.maximum(forms, 0) + Posterior.unreached(self, places.xy, lost).sum(axis=0)
        return mean, of_term / term.spread**2 + np.einsum("ij,ij->i", u, u)

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        # The solve knew nothing of what faded levels add, so that is no part of a row's leverage.
        return Predictor.left_out(replace(self, far=None), observations)

    def draw(self, white: White) -> Draws:
        return self.draws_from(white, *self.drawn_weights(white))

    def drawn_weights(self, white: White) -> tuple[Floats, Floats]:
        """Draw β, then η given β by a triangular solve with the factor of P; a column a member."""
        system = self.conditioned_on.factor()
        z = white.normal(Use.TREND, self.trend_root.shape[1])
        eta = self.weights[:, :1] - self.weights[:, 1:] @ z
        if system is not None:
            eta += system.colour(white.normal(Use.WEIGHTS, len(eta)))
        return self.beta[:, None] + self.trend_root @ z, eta

    def draws_from(self, white: White, beta: Floats, eta: Floats) -> Draws:
        """Return draws of the field, given those of β and η."""
        return partial(self.without_data()._drawn, white, beta, eta)

    def _drawn(
        self, white: White, beta: Floats, eta: Floats, places: Places, numbers: Ints, members: slice
    ) -> Floats:
        basis_rows, lost = self.basis.evaluate(replace(places, corners=None))
        matrix = basis_rows.to_csr(self.basis.size)
        some = eta[:, members]
        if some.shape != eta.shape:  # Spares a copy of all the knots for every block.
            used = np.unique(matrix.indices)
            matrix = matrix[:, used]
            some = some[used]
        values = matrix @ some + self.design.x(places) @ beta[:, members]
        return values + self.design.mean + self._unresolved(white, places, lost, numbers, members)

    def _unresolved(
        self, white: White, places: Places, lost: Floats, numbers: Ints, members: slice
    ) -> Floats:
        """Return draws of what the basis does not hold."""
        shift, fine = self.detail(places)
        # Where a level has faded out, one draw stands in for it everywhere. That is exact for a
        # point, and cautious for a mean over points.
        far = np.sqrt(self.unreached(places.xy, lost))
        values = shift[:, None] + far.T @ white.normal(Use.FADED_LEVELS, len(far))[:, members]
        if fine.any():
            values += np.sqrt(fine)[:, None] * white.numbered(Use.FINE_SCALE, numbers, members)
        return values

    def prior_variance(self) -> Callable[[Places], Floats]:
        covariance = self.conditioned_on.covariance()
        nothing = np.zeros(self.pattern.stored)
        k = nothing if covariance is None else covariance.system(nothing).inverse
        return partial(self.without_data()._before, k)

    def _before(self, k: Floats, places: Places) -> Floats:
        rows, lost = self.basis.evaluate(replace(places, corners=None))
        forms = self.pattern.forms(rows, k, np.empty((0, 0)))[0]
        return forms + self.unreached(places.xy, lost).sum(axis=0) + self.nugget.of_field(places)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        covariance = np.diag(self.nugget.diagonal(observations))
        if (prior := self.conditioned_on.covariance()) is not None:
            rows = self.basis.matrix(observations)
            for part in blocks(0, len(observations), max(_DENSE_VALUES // self.basis.size, 1)):
                covariance[:, part] += rows @ prior.times(rows[part].T.toarray(order="C"))
        return self.design.mean + self.design.x(observations) @ self.beta, covariance

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return β and its standard errors in the user's units; NaN for a term that was dropped."""
        errors = np.linalg.norm(self.design.to_user @ self.trend_root, axis=1)
        dropped = np.where(self.design.scale < np.inf, 0, np.nan)
        return self.design.coefficients(self.beta) + dropped, errors + dropped
