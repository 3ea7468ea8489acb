"""Kriging in space and time from a few neighbours, and the likelihood that goes with it.

The covariance is a nugget plus a few Matérn terms of smoothness 3/2, each with a variance, a range
and a time scale: (1 + r) exp(-r), where r² = (d / range)² + (Δt / scale)². North may be stretched.
The likelihood is that of values given their neighbours (Vecchia, 1988), at several densities.
"""

import numpy as np

from xfrk._runtime.compiled import kernel
from xfrk.core.arrays import Floats, Ints

TERMS = 3
# The parameters are logs: each term's variance, range and scale; the stretch; the nugget.
STRETCH = 3 * TERMS
NUGGET = 3 * TERMS + 1


@kernel
def _solve(lower: Floats, count: int, b: Floats) -> None:
    """Overwrite b with (LL')⁻¹b."""
    for i in range(count):
        total = b[i]
        for j in range(i):
            total -= lower[i, j] * b[j]
        b[i] = total / lower[i, i]
    for i in range(count - 1, -1, -1):
        b[i] /= lower[i, i]
        for j in range(i):
            b[j] -= lower[i, j] * b[i]


@kernel
def krige(
    points: Floats, shares: Floats, noises: Floats, values: Floats, targets: Floats, near: Ints,
    logs: Floats, weights: Floats, variances: Floats, slopes: Floats,
) -> None:  # fmt: skip
    """Write each target's weights on its `near` points, and its variance without its own nugget.

    Points are (east, east, north, time). `near` is padded with -1 at the end. A point's nugget is
    its share of the common one, plus its noise. If `slopes` has rows, they get the derivatives of
    the error and of the variance by the parameters.
    """
    width = near.shape[1]
    scales = np.exp(logs)
    stretch = np.exp(2 * logs[STRETCH])
    lower = np.empty((width + 1, width + 1))
    own = np.empty((width + 1, 4))
    changes = np.zeros((width + 1, width + 1, NUGGET))
    contrast = np.empty(width + 1)
    pulled = np.zeros(width + 1)
    for target in range(len(targets)):
        count = 0
        while count < width and near[target, count] >= 0:
            own[count] = points[near[target, count]]
            count += 1
        own[count] = targets[target]
        for i in range(count + 1):
            for j in range(i + 1):
                north = stretch * (own[i, 2] - own[j, 2]) ** 2
                later = (own[i, 3] - own[j, 3]) ** 2
                apart = (own[i, 0] - own[j, 0]) ** 2 + (own[i, 1] - own[j, 1]) ** 2 + north
                total = turned = 0.0
                for at in range(0, STRETCH, 3):
                    space = apart / scales[at + 1] ** 2
                    time = later / scales[at + 2] ** 2
                    r = np.sqrt(space + time)
                    fall = scales[at] * np.exp(-r)
                    total += (1 + r) * fall
                    if len(slopes):
                        changes[i, j, at] = (1 + r) * fall
                        changes[i, j, at + 1] = space * fall
                        changes[i, j, at + 2] = time * fall
                        turned -= north / scales[at + 1] ** 2 * fall
                changes[i, j, STRETCH] = turned if len(slopes) else 0.0
                lower[i, j] = total
        for i in range(count):
            lower[i, i] += scales[NUGGET] * shares[near[target, i]] + noises[near[target, i]]
            for j in range(i + 1):
                total = lower[i, j]
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                lower[i, j] = total / lower[j, j] if j < i else np.sqrt(max(total, 1e-300))
        contrast[:count] = lower[count, :count]
        _solve(lower, count, contrast)
        weights[target, :count] = contrast[:count]
        variances[target] = max(
            lower[count, count] - np.sum(contrast[:count] * lower[count, :count]), 0.0
        )
        if len(slopes):
            pulled[:count] = values[near[target, :count]]
            _solve(lower, count, pulled)
            contrast[count] = -1.0
            pulled[count] = 0.0
            for i in range(count + 1):
                for j in range(i + 1):
                    half = 0.5 if i == j else 1.0
                    of_error = half * (pulled[i] * contrast[j] + pulled[j] * contrast[i])
                    of_variance = 2 * half * contrast[i] * contrast[j]
                    for at in range(NUGGET):
                        slopes[target, 0, at] += of_error * changes[i, j, at]
                        slopes[target, 1, at] += of_variance * changes[i, j, at]
            for i in range(count):
                nugget = scales[NUGGET] * shares[near[target, i]]
                slopes[target, 0, NUGGET] += pulled[i] * contrast[i] * nugget
                slopes[target, 1, NUGGET] += contrast[i] ** 2 * nugget
