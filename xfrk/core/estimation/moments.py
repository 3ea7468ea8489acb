"""The binned method of moments of Cressie and Johannesson (2008).

Detrended data are averaged in M bins. Their empirical covariance Σ̂ has the products of the bin
means off its diagonal and the bins' mean squares on it. With S̄ = QR the binned basis,

    σδ² minimises |(Σ̂ - N̄ - σδ² V̄) - QQ'(Σ̂ - N̄ - σδ² V̄)QQ'|,    K = R⁻¹Q'(Σ̂ - N̄ - σδ²
    V̄)QR⁻ᵀ

where V̄ and N̄ are the bins' mean Vδ and mean error variance.
"""

import operator
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import cKDTree

from xfrk._runtime.limits import check_memory
from xfrk.core.arrays import Floats
from xfrk.core.basis.geodesic import isea3h
from xfrk.core.basis.layouts import lay_out
from xfrk.core.data.observations import Observations
from xfrk.core.data.statistics import Accumulator
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.search import Held
from xfrk.core.geometry import regional_chart
from xfrk.core.noise.nugget import NUGGET_FLOOR
from xfrk.errors import InputError
from xfrk.settings import Moments

# Combinations of functions that the bins see this faintly would only amplify noise.
_FAINT = 1e-3
# A bin with fewer observations is weighted by the variance of all the data, not by its own.
_FEW = 10


def bin_centres(problem: Problem, bins: int | None) -> Floats:
    """Return the centres of the bins; an observation belongs to the nearest."""
    basis = problem.prior.basis
    xy = problem.data.sample.xy
    if bins is None and regional_chart(basis.surface, xy) is None:
        return isea3h(max(int(np.ceil(np.log(2 * basis.size / 10) / np.log(3))), 0))
    return lay_out(basis.surface, xy, [bins or 3 * basis.size]).positions()


def _bin_sums(
    accumulate: Accumulator, beta: Floats, noise: float, centres: Floats, chunk: Observations
) -> Floats:
    """Return each bin's count and its sums of residual, squared residual, Vδ, noise and S."""
    basis = accumulate.basis
    tree = cKDTree(basis.surface.embed(centres))
    sums = np.zeros((len(centres), 5 + basis.size))
    for block in basis.blocks(slice(0, len(chunk))):
        some = chunk.take(block)
        ones = np.ones(len(some))
        residual = accumulate.design.z(some) @ np.append(-beta, 1)
        place = (tree.query(basis.surface.embed(some.xy))[1], np.arange(len(some)))
        member = sparse.csr_array((ones, place), shape=(len(centres), len(some)))
        columns = [ones, residual, residual**2, some.weights(), some.noises(noise)]
        sums[:, :5] += member @ np.column_stack(columns)
        binned = (member @ basis.matrix(some)).tocoo()
        sums[binned.row, 5 + binned.col] += binned.data
    return sums


def estimate_by_moments(problem: Problem, held: Held, settings: Moments) -> SliceFit:
    """Estimate K and σδ². Eigenvalues of Q'(…)Q that come out negative are lifted above zero."""
    problem.prior.hold(held.of_k)
    if held.nugget_ratio is not None:
        raise InputError("moments cannot hold nugget_ratio. Fix fine_scale_variance instead.")
    centres = bin_centres(problem, settings.bins)
    size = problem.prior.basis.size
    check_memory(48.0 * len(centres) ** 2, f"a covariance of {len(centres):,} bins", "Lower bins.")
    sums = problem.data.source.reduce(
        partial(_bin_sums, problem.accumulate, problem.trend.beta, problem.noise, centres),
        operator.add,
    )
    counts = sums[sums[:, 0] > 0, 0]
    means = sums[sums[:, 0] > 0] / counts[:, None]
    mean, square, weight, noise = means[:, 1:5].T
    scale = np.ones(len(counts))
    if settings.weighted:
        # A few observations near the trend would win a huge weight, and drag σδ² towards zero.
        spread = np.where(
            counts < _FEW, problem.variance, np.maximum(square, 1e-6 * problem.variance)
        )
        scale = np.sqrt(np.sqrt(counts / 2) / spread)

    q, singular, right = linalg.svd(scale[:, None] * means[:, 5:], full_matrices=False)
    seen = singular > _FAINT * singular[0]
    q = q[:, seen]
    singular = singular[seen]
    right = right[seen]
    if len(counts) <= len(singular) or not seen.any():
        raise InputError(
            f"moments needs more bins with data ({len(counts)}) than knots ({size}). "
            'Use fewer knots, more bins, or method="em".'
        )
    empirical = np.outer(mean, mean)
    np.fill_diagonal(empirical, square - noise)
    empirical *= np.outer(scale, scale)
    binned_weight = weight * scale**2
    inside = q.T @ empirical @ q
    weight_inside = (q.T * binned_weight) @ q

    fine = held.fine
    if fine is None:
        along = np.diag(empirical) @ binned_weight - np.vdot(inside, weight_inside)
        fine = along / (binned_weight @ binned_weight - np.vdot(weight_inside, weight_inside))
        fine = max(float(fine), NUGGET_FLOOR * problem.variance / problem.weight)
    values, vectors = linalg.eigh(inside - fine * weight_inside)
    least = 1e-6 * np.abs(values).max()
    root = (right.T / singular) @ (vectors * np.sqrt(np.maximum(values, least)))
    unseen = np.eye(size) - right.T @ right
    k = root @ root.T + problem.variance * unseen
    return SliceFit(CovarianceParameters(((k + k.T) / 2).ravel(), fine))
