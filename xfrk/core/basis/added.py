"""Choosing the terms that go with a basis's flat levels: layers, varying coefficients, biases."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.basis.automatic import coarsened
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.level import Level
from xfrk.core.basis.terms import Bias, Heights, Layer, Sensor, Term, Varying
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend

# More layers cost far more, and on mountain stations predict no better.
_LAYERS = 4
# The share of the heights beyond the lowest layer, and beyond the highest.
_BEYOND = 0.01
# Each layer sees only some of the data, so is coarser than the finest level: by this ratio on a
# basis of so many knots, and by more on a larger one, where its cost would grow fastest.
_LAYER_RATIO, _SMALL_BASIS, _LAYER_GROWTH = 2.2, 1500, 0.3
# The same for a varying coefficient, and for the finest level of a source's bias.
_VARYING_RATIO = 1.5
_BIAS_RATIO = 2.0


def _level(basis: Functions, ratio: float, degree: int = 1) -> Level:
    """Return a level whose spacing is about so many times the finest's.

    Linear B-splines overlap far fewer functions, but would show in a map of the term by itself.
    """
    if basis.is_automatic:
        return coarsened(basis.levels[-1], ratio, degree)
    wanted = ratio * basis.levels[-1].spacing
    return min(basis.levels, key=lambda level: abs(np.log(level.spacing / wanted)))


def _growth(basis: Functions) -> float:
    return float(max(basis.size / _SMALL_BASIS, 1) ** _LAYER_GROWTH)


def layers(basis: Functions, variable: str, heights: Floats) -> list[Term]:
    """Return the layers for observations at some heights; none if those are all alike."""
    by_count = np.quantile(heights, np.linspace(_BEYOND, 1 - _BEYOND, _LAYERS))
    if by_count[0] == by_count[-1]:
        by_count[[0, -1]] = heights.min(), heights.max()
    if by_count[0] == by_count[-1]:
        return []
    # Midway between layers of equal depth and layers with equal numbers of observations.
    by_depth = np.linspace(by_count[0], by_count[-1], _LAYERS)
    middles = Heights(variable, tuple(((by_count + by_depth) / 2).tolist()))
    level = _level(basis, _LAYER_RATIO * _growth(basis))
    return [Layer(level, middles, number) for number in range(_LAYERS)]


def varying(basis: Functions, trend: Trend, names: Sequence[str], sample: Places) -> list[Term]:
    """Return a term for the trend's column of each of some variables.

    It has no effect at the column's least value, as a radar's bias has none where it sees no rain.
    """
    terms: list[Term] = []
    for column in dict.fromkeys(map(trend.column_of, names)):
        x = trend.matrix(sample.covariates, len(sample))[:, column]
        spread = float(np.sqrt(np.mean((x - x.min()) ** 2))) or 1.0
        level = _level(basis, _VARYING_RATIO * _growth(basis), degree=2)
        terms.append(Varying(level, trend, column, float(x.min()), spread))
    return terms


def biases(basis: Functions, sensors: Sequence[Sensor]) -> list[Term]:
    """Return each source's bias. It has as many levels as the field, so is nearly as detailed."""
    levels = [*basis.levels[:-1], _level(basis, _BIAS_RATIO)] if sensors else []
    return [
        Bias(level, sensor, source, rung)
        for source, sensor in enumerate(sensors, 1)
        for rung, level in enumerate(levels)
    ]


def with_terms(basis: Functions, terms: Sequence[Term]) -> Functions:
    """Return a basis with these terms beside its flat levels, the coarser first."""
    return replace(basis, added=tuple(sorted(terms, key=lambda term: -term.level.spacing)))
