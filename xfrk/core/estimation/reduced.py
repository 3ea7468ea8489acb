"""Reduced basis kriging: equations 5 and 11 of Pazdernik, Maitra, Nychka and Sain.

With the trend projected out, S̃ = Q₁R₁ and y* = Q₁'y ~ N(0, R₁KR₁' + Q₁'DQ₁). The likelihood is
the same for any orthonormal Q₁, so R₁ is taken from the eigenvectors of S̃'S̃ and Q₁ is never
formed. Directions that the data do not span are left out, which covers a rank-deficient S.
"""

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from xfrk._runtime.limits import check_dense
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations
from xfrk.core.data.statistics import Gram
from xfrk.core.estimation.problem import Problem
from xfrk.core.noise.weighting import Expansion
from xfrk.errors import InputError


class _Reduced(NamedTuple):
    """R₁, y*, Q₁'VδQ₁ and Q₁'σε²VεQ₁. The last two are scalars where they are multiples of I."""

    r: Floats
    y: Floats
    fine: Floats
    noise: Floats


def _weights(noise: float, chunk: Observations) -> Floats:
    return np.column_stack([np.ones(len(chunk)), chunk.weights(), chunk.noises(noise)])


def _reduce(problem: Problem) -> _Reduced:
    pattern = problem.prior.pattern
    sample = problem.data.sample
    check_dense(pattern.size, 'method="reduced", whose algebra is dense,')
    equal = sample.weight is None and sample.noise is None
    if equal and isinstance(problem.statistics, Expansion):
        grams = problem.statistics.grams
    else:
        weigh = partial(_weights, problem.noise)
        grams = problem.data.source.reduce(partial(problem.accumulate, weigh), Gram.plus)
    square, cross, dense = (part[..., 0] for part in grams)
    fitted = np.linalg.solve(
        dense[:-1, :-1] + np.diag(problem.trend.design.ridge), cross[:, :-1].T
    )  # S regressed on X
    projected = linalg.blas.dgemm(-1.0, cross[:, :-1], fitted, 1.0, pattern.to_dense(square).T)
    values, vectors = linalg.eigh(projected, driver="evd", check_finite=False)
    spanned = values > 1e-11 * square[pattern.diagonal].max()
    if not spanned.any():
        raise InputError(
            "no basis function varies over the observations. Use more knots near them."
        )
    lengths = np.sqrt(values[spanned])
    vectors = vectors[:, spanned]
    y = (cross[:, -1] - dense[-1, :-1] @ fitted) @ vectors / lengths
    if equal:
        return _Reduced((vectors * lengths).T, y, np.array(1.0), np.array(problem.noise))

    on_s = vectors / lengths  # Q₁ = S on_s + X on_x
    on_x = -fitted @ on_s

    def sandwich(layer: int) -> Floats:
        square, cross, dense = (part[..., layer] for part in grams)
        mixed = on_s.T @ cross[:, :-1] @ on_x
        inner = on_s.T @ pattern.to_dense(square) @ on_s
        return inner + mixed + mixed.T + on_x.T @ dense[:-1, :-1] @ on_x

    return _Reduced((vectors * lengths).T, y, sandwich(1), sandwich(2))


# Each problem's reduction and the diagonal of RR', for as long as its search holds the problem.
_REDUCED: WeakKeyDictionary[Problem, tuple[_Reduced, Floats]] = WeakKeyDictionary()


def reduced_terms(theta: Floats, fine: float, problem: Problem) -> tuple[float, Floats, Floats]:
    """Return the reduced log-likelihood, its gradient and its information, by θ and log σδ²."""
    if problem not in _REDUCED:
        reduced = _reduce(problem)
        _REDUCED[problem] = reduced, np.sum(reduced.r * reduced.r, axis=1)
    (r, y, weights, noise), spectrum = _REDUCED[problem]
    constant = len(y) * np.log(2 * np.pi)

    if problem.prior.name == "identity" and len(theta) == 1 and weights.ndim == 0:
        # Σ* is diagonal, so an evaluation costs O(m).
        parts = np.stack([np.exp(theta[0]) * spectrum, np.full(len(y), fine)])
        total = parts.sum(axis=0) + noise
        parts = parts / total
        squares = y * y / total
        value = -0.5 * (np.log(total).sum() + squares.sum() + constant)
        return value, 0.5 * parts @ (squares - 1), 0.5 * (parts * squares) @ parts.T

    if weights.ndim == 0:
        weights = np.eye(len(y))
        noise = noise * np.eye(len(y))
    covariance = problem.prior.at(theta)
    lower = np.linalg.cholesky(r @ covariance.matrix() @ r.T + fine * weights + noise)
    whiten = np.linalg.inv(lower)
    white_y = whiten @ y
    white_r = whiten @ r
    pull = white_y @ white_r
    solved = white_y @ whiten
    excess = np.outer(pull, pull) - white_r.T @ white_r
    derivatives = covariance.derivatives()
    gradient: list[Any] = [np.vdot(derivative, excess) for derivative in derivatives]
    gradient.append(fine * (solved @ weights @ solved - np.vdot(whiten @ weights, whiten)))
    columns = [white_r @ (derivative @ pull) for derivative in derivatives]
    u = np.column_stack([*columns, fine * whiten @ (weights @ solved)])
    value = -0.5 * (2 * np.log(np.diag(lower)).sum() + white_y @ white_y + constant)
    return value, 0.5 * np.array(gradient), 0.5 * u.T @ u
