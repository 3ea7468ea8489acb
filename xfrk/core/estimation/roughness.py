"""How much of the fine scale follows a varying coefficient's covariate, by leave-one-out errors."""

from dataclasses import replace

import numpy as np

from xfrk.core.basis.functions import Functions
from xfrk.core.basis.terms import Varying
from xfrk.core.prediction.posterior import Posterior

_CANDIDATES = np.array([0, 0.5, 1, 2, 4, 8])
_FACTORS = np.exp(np.linspace(-1.5, 1.5, 13))
# The log-likelihood that a growing fine scale must gain.
_LEAST_GAIN = 3.0


def with_roughness(posterior: Posterior) -> Functions | None:
    """Return the basis with the likeliest `roughness` of each term; None if that is none."""
    basis = posterior.basis
    sample = posterior.data.sample
    mean, variance = posterior.left_out(sample)
    is_known = np.isfinite(variance)
    sample = sample.take(is_known)
    squares = (sample.value - mean[is_known]) ** 2
    fine = posterior.nugget.fine_scale(sample)
    rest = np.maximum(variance[is_known] - fine, 0)

    def log_likelihood(term: Varying) -> float:
        shape = term.fine_scale(sample)
        variances = rest + _FACTORS[:, None] * fine * (1 if shape is None else shape)
        return float(-0.5 * np.sum(np.log(variances) + squares / variances, axis=1).min())

    terms = list(basis.added)
    for at, term in enumerate(terms):
        if isinstance(term, Varying):
            candidates = [replace(term, roughness=float(value)) for value in _CANDIDATES]
            best = max(candidates, key=log_likelihood)
            if log_likelihood(best) - log_likelihood(term) > _LEAST_GAIN:
                terms[at] = best
    return None if terms == list(basis.added) else replace(basis, added=tuple(terms))
