"""The posterior of one slice: universal kriging at any place.

    prediction = x'β + a'η        variance = a'P⁻¹a + u'Cu        u = x - W'a

a is the place's row of the basis and x its covariates; `core.estimation.solve` defines the rest.
a'P⁻¹a reads P⁻¹ only where two functions overlap, so a place costs the same at any size of basis.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.terms import Term, Varying
from xfrk.core.data.observations import Observations
from xfrk.core.data.statistics import Design
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Block, Places
from xfrk.core.prediction.between import Between
from xfrk.core.prediction.far import Far, ScaledFar
from xfrk.core.prediction.linear import LinearFields, groups_at, linear_at
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.prediction.ripple import Ripple, ripples_at
from xfrk.core.prediction.runs import RunDraws

# The knots times columns that are held at once.
_DENSE_VALUES = 10_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Predictor):
    """One slice, conditioned on its observations.

    `trend_root` is √C, `weights` has the columns η and W√C, and `inverse` is P⁻¹ on the `pattern`.
    More columns in `trend_root` and `weights` are further independent errors of β and of -η.
    `far` is the prior variance that each term adds where its functions have faded out. With a
    `ripple`, `inverse` holds its M too.
    """

    pattern: Pattern
    design: Design
    beta: Floats
    trend_root: Floats
    weights: Floats
    inverse: Floats
    far: Far | ScaledFar | None
    between: Between | None = None
    ripple: Ripple | None = None

    @property
    def has_exact_means(self) -> bool:
        return True

    def unreached(self, places: Places, lost: Floats) -> Floats:
        """Return the variance that each term adds, a row a term, given the share that it lost."""
        if self.far is None or not places.shared(lost, lost.any):
            return np.zeros(lost.shape)
        added = self.far.variances[:, None] * lost
        if local := self.nugget.roughness.local:
            for of_term, factor in zip(added, local.of_terms(places), strict=True):
                of_term *= factor
        return added

    def detail(self, places: Places) -> tuple[Floats, Floats]:
        """Return the mean and variance of δ, and of what lies between a grid's cells."""
        fine = self.nugget.of_field(places)
        if self.between is None:
            return np.zeros(len(places)), fine
        shift, variance = self.between.at(places.xy)
        return shift, fine + variance

    def as_linear(self, beta: Floats, eta: Floats) -> LinearFields:
        """Return the fields that have some columns of β and of η, without the data's mean."""
        return LinearFields(self.design, beta, eta)

    @cached_property
    def _fields(self) -> LinearFields:
        """The mean, and then -u√C."""
        beta = np.column_stack([self.beta, -self.trend_root])
        beta[0, 0] += self.design.mean
        return self.as_linear(beta, self.weights)

    @property
    def kind(self) -> Hashable:
        return id(self.pattern), len(self.inverse), self._fields.kind

    def at(self, places: Places, variance: bool = True) -> Normal:
        return self.all_at([self], places, variance)[0]

    @classmethod
    def all_at(cls, run: Sequence[Self], places: Places, variance: bool) -> list[Normal]:
        normals = []
        for posterior, field in zip(run, _smooth_fields(run, places, variance), strict=True):
            shift, fine = posterior.detail(places)
            normal = Normal(field.mean + shift, field.variance, fine, field.unreached)
            normals.append(normal.without_negatives())
        return normals

    @property
    def ripples(self) -> list[Ripple]:
        return [self.ripple] if self.ripple else []

    def whole_detail(self, places: Places) -> tuple[Floats, Floats]:
        """Return the `detail`, with the ripple in its variance."""
        shift, fine = self.detail(places)
        if self.ripple is None:
            return shift, fine
        return shift, np.maximum(fine + ripples_at([self.ripple], places)[0], 0)

    def predict(self, places: Places, variance: bool = True) -> "Smooth":
        """Return x'β + a'η at places."""
        (field,) = _smooth_fields([self], places, variance)
        return field._replace(variance=np.maximum(field.variance, 0))

    def with_errors_folded(self) -> Self:
        """Return the same for points, with no more columns of errors than X has terms.

        The errors are rotated so that the rest leave β alone. Those are added to P⁻¹.
        """
        rotation = np.linalg.qr(self.trend_root.T)[0]
        errors = self.weights[:, 1:]
        with_trend = errors @ rotation
        return replace(
            self,
            trend_root=self.trend_root @ rotation,
            weights=np.hstack([self.weights[:, :1], with_trend]),
            inverse=self.pattern.plus_outer(self.inverse, errors - with_trend @ rotation.T),
        )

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
        of_term = np.maximum(forms, 0) + Posterior.unreached(self, places, lost).sum(axis=0)
        return mean, of_term / term.spread**2 + np.einsum("ij,ij->i", u, u)

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        # The solve knew nothing of faded levels or ripples, so they are no part of a leverage.
        inverse = self.ripple.added_to(self.inverse, -1) if self.ripple else self.inverse
        solved = replace(self, far=None, ripple=None, inverse=inverse)
        return Predictor.left_out(solved, observations)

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
        beta = beta.copy()
        beta[0] += self.design.mean
        return _Draws(self.without_data(), white, self.as_linear(beta, eta))

    def prior_variance(self) -> Callable[[Places], Floats]:
        covariance = self.conditioned_on.covariance()
        nothing = np.zeros(self.pattern.stored)
        k = nothing if covariance is None else covariance.system(nothing).inverse
        return partial(self.without_data()._before, self.ripple.added_to(k) if self.ripple else k)

    def _before(self, k: Floats, places: Places) -> Floats:
        rows, lost = self.basis.evaluate(places.centres())
        forms = self.pattern.forms(rows, k, np.empty((0, 0)))[0]
        return forms + self.unreached(places, lost).sum(axis=0) + self.nugget.of_field(places)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        covariance = np.diag(self.nugget.diagonal(observations))
        if (prior := self.conditioned_on.covariance()) is not None:
            rows = self.basis.matrix(observations)
            for part in blocks(0, len(observations), max(_DENSE_VALUES // self.basis.size, 1)):
                covariance[:, part] += rows @ prior.times(rows[part].T.toarray(order="C"))
        return self.design.mean + self.design.x(observations) @ self.beta, covariance

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return β and its standard errors in the user's units; NaN for a term that was dropped."""
        return self.design.estimates(self.beta, self.trend_root)


class Smooth(NamedTuple):
    """The mean and variance of x'β + a'η, and how many places no function reaches."""

    mean: Floats
    variance: Floats
    unreached: int


def _of_one(posterior: Posterior, block: Block, variance: bool) -> tuple[Floats, Floats]:
    """Return the `_fields` on (field, place), and a'P⁻¹a. Grouping the rows would not repay."""
    design, on_x, on_knots = posterior._fields
    inverse = posterior.inverse if variance else np.empty(0)
    forms, products = posterior.pattern.forms(posterior.basis.evaluate(block)[0], inverse, on_knots)
    return (products + design.x(block) @ on_x).T, forms


def _of_run(run: Sequence[Posterior], block: Block, variance: bool) -> list[tuple[Floats, Floats]]:
    """Return the same for several slices."""
    first = run[0]
    columns = slice(None if variance else 1)
    fields = linear_at(first.basis, [one._fields.columns(columns) for one in run], block)
    if variance and len(first.inverse):
        forms = groups_at(first.basis, block).forms(first.pattern, [one.inverse for one in run])
    else:
        forms = np.zeros((len(run), len(block)))
    return list(zip(fields, forms, strict=True))


def _in_block(run: Sequence[Posterior], block: Block, variance: bool) -> list[Smooth]:
    rows, lost = run[0].basis.evaluate(block)
    unreached = int(np.count_nonzero(rows.counts == 0))
    each = _of_run(run, block, variance) if len(run) > 1 else [_of_one(run[0], block, variance)]
    for posterior, (fields, variances) in zip(run if variance else (), each, strict=False):
        variances += np.einsum("ij,ij->j", fields[1:], fields[1:])
        variances += posterior.unreached(block, lost).sum(axis=0)
    return [Smooth(fields[0], variances, unreached) for fields, variances in each]


def _smooth_fields(run: Sequence[Posterior], places: Places, variance: bool) -> list[Smooth]:
    """Return those of a run of one kind. Places that are no block yet are cut into some."""
    if isinstance(places, Block):
        return _in_block(run, places, variance)
    parts = run[0].basis.blocks(slice(0, len(places))) or [slice(0)]
    made = parallel_map(lambda part: _in_block(run, Block.of(places.take(part)), variance), parts)
    return [
        Smooth(
            np.concatenate([part.mean for part in own]),
            np.concatenate([part.variance for part in own]),
            sum(part.unreached for part in own),
        )
        for own in zip(*made, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Draws(RunDraws):
    """Drawn `fields` on the basis, plus draws of what the basis does not hold."""

    posterior: Posterior
    white: White
    fields: LinearFields

    @property
    def kind(self) -> Hashable:
        posterior = self.posterior
        return (
            id(posterior.basis),
            id(posterior.pattern),
            posterior.nugget.octaves.first,
            self.fields.kind,
        )

    @cached_property
    def _of_faded(self) -> Floats:
        """Where a level has faded out, one draw stands in for it everywhere.

        That is exact for a point, and cautious for a mean over points.
        """
        return self.white.normal(Use.FADED_LEVELS, self._unreached_parts)

    @property
    def _unreached_parts(self) -> int:
        terms = len(self.posterior.basis.terms)
        return len(self.posterior.unreached(Places(np.empty((0, 2))), np.empty((terms, 0))))

    @classmethod
    def all_at(
        cls, run: Sequence[Self], places: Places, numbers: Ints, members: slice
    ) -> list[Floats]:
        basis = run[0].posterior.basis
        block = places if isinstance(places, Block) else Block.of(places)
        lost = basis.evaluate(block)[1]
        each = linear_at(basis, [one.fields.columns(members) for one in run], block)
        octaves = run[0].posterior.nugget.octaves
        noises = octaves.drawn([one.white for one in run], Use.FINE_SCALE, block, members)
        ripples_at([ripple for one in run for ripple in one.posterior.ripples], block)
        for draws, values, noise in zip(run, each, noises, strict=True):
            shift, fine = draws.posterior.whole_detail(block)
            noise *= np.sqrt(fine)
            noise += values
            if shift.any():
                noise += shift
            if (far := draws.posterior.unreached(block, lost)).any():
                noise += draws._of_faded[:, members].T @ np.sqrt(far)
        return [values.T for values in noises]
