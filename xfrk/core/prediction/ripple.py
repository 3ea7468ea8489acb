"""What δ takes on so that errors do not ripple from knot to knot.

A level's functions sum to one, so its prior variance at a place is

    a'Ka = c - Σ a_i a_j γ_ij

where c is the variance of its weights and γ their semivariance. The sum is greater between the
knots than on them, which is no property of the field. So δ gains a'Ma, with M_ij = γ_ij - g, and
the whole variance is even. M lies on the pattern of P⁻¹, so a map's errors cost no more with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.terms import Layer, Varying
from xfrk.core.covariance.lags import Pairs, dips, without_quadratic
from xfrk.core.covariance.prior import Prior
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.noise.nugget import Nugget
from xfrk.core.places import Places
from xfrk.core.prediction.linear import groups_at

# A level that has lost all but this share of its ripple has none.
_NEGLIGIBLE = 1e-3
# A knot counts as reached by so many observations, so that one at its very edge changes little.
_REACHED = 0.01


class _OfTerm(NamedTuple):
    """A term's `pairs`, γ - g at their lags, and each knot's factor on its weight."""

    pairs: Pairs
    dips: Floats
    factors: Floats

    def entries(self) -> Floats:
        """Return M at the pairs."""
        _, first, second, lags = self.pairs
        return self.factors[first] * self.factors[second] * self.dips[lags]


def _in_gaps(information: Floats, count: int) -> Floats:
    """Return one at a coarse level's knots that reach none of so many observations, else about 0.

    Near data the finer levels make up for its dips. `information` is its diagonal of S'D⁻¹S.
    """
    observations = count * information / max(information.sum(), 1e-300)
    return np.exp(-observations / _REACHED)


@dataclass(frozen=True, eq=False)
class Ripple:
    """M for some `terms`, on the `pattern` of a `basis`."""

    terms: list[_OfTerm]
    basis: Functions
    pattern: Pattern

    @classmethod
    def of(cls, prior: Prior, theta: Floats, nugget: Nugget, information: Floats) -> Self | None:
        """Return that of a slice, if it has any, given the diagonal of its S'D⁻¹S."""
        if not prior.rippling:
            return None
        basis = prior.basis
        covariance = prior.at(theta)
        local = nugget.roughness.local
        variances = np.ones(basis.size) if local is None else local.at_knots
        # The fitted σδ² holds the mean of the dips, so δ gives that back as far as it can.
        spare = nugget.split[0]
        terms = []
        for number, pairs in reversed(list(prior.rippling.items())):
            term = basis.terms[number]
            span = basis.spans[number]
            semivariances = without_quadratic(term.level, covariance.semivariances(number))
            sums = dips(term.level, semivariances)
            excess = float(sums.mean() - sums.min())
            semivariances = semivariances - sums.min()
            if term is basis.terms[-1]:
                everywhere, given_back = 1.0, min(excess, spare)
                spare -= given_back
            elif isinstance(term, Layer):
                # Their dips are deep, so among the data they are filled only as far as that leaves
                # the mean variance alone. The layers add up to one term, so each has all the spare.
                given_back = min(excess, spare)
                everywhere = given_back / excess
            else:
                everywhere = 1.0 if isinstance(term, Varying) else 0.0
                given_back = 0.0
            sizes = np.sqrt(variances[span])
            if everywhere > 0:
                terms.append(_OfTerm(pairs, everywhere * semivariances - given_back, sizes))
            if everywhere < 1:
                in_gaps = _in_gaps(information[span], nugget.count)
                if (1 - everywhere) * in_gaps.max() > _NEGLIGIBLE:
                    terms.append(_OfTerm(pairs, (1 - everywhere) * semivariances, in_gaps * sizes))
        return cls(terms, basis, prior.pattern) if terms else None

    def added_to(self, matrix: Floats, times: float = 1.0) -> Floats:
        """Return a matrix on the pattern plus so many times M."""
        total = matrix.copy()
        for term in self.terms:
            total[term.pairs.slots] += times * term.entries()
        return total

    @cached_property
    def matrix(self) -> Floats:
        """M by itself."""
        return self.added_to(np.zeros(self.pattern.stored))


def ripples_at(run: Sequence[Ripple], places: Places) -> list[Floats]:
    """Return a'Ma for some slices on one basis. A block keeps each slice's."""

    @cache
    def stacked() -> Floats:
        return groups_at(run[0].basis, places).forms(run[0].pattern, [one.matrix for one in run])

    def of_slice(number: int) -> Floats:
        return places.shared(run[number], lambda: stacked()[number])

    return [of_slice(number) for number in range(len(run))]
