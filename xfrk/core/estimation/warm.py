"""The start of a search on a finer basis, taken from the fit on a coarser one."""

from dataclasses import replace

import numpy as np

from xfrk.core.covariance.prior import Prior
from xfrk.core.estimation.parameters import CovarianceParameters


def on_finer_basis(estimate: CovarianceParameters, old: Prior, new: Prior) -> CovarianceParameters:
    """Carry parameters to a basis of other spacings, matching coarsest and finest levels."""
    known = {(p.name, p.level): x for p, x in zip(old.parameters, estimate.theta, strict=True)}
    before = old.basis.levels
    after = new.basis.levels
    source = np.round(np.linspace(0, len(before) - 1, len(after)) + 1e-9).astype(int)
    least_variance = np.exp(estimate.theta[old.process_variances]).min()
    theta = []
    for parameter in new.parameters:
        if parameter.level is None:
            start = parameter.start + parameter.is_variance * np.log(least_variance)
            theta.append(known.get((parameter.name, None), start))
            continue
        match = source[parameter.level]
        value = known.get((parameter.name, match), parameter.start)
        if parameter.is_variance:
            value -= np.log(np.sum(source == match))
        elif parameter.name == "range" and parameter.level < len(after) - 1:
            value = max(value, np.log(3 * after[parameter.level].spacing))
        theta.append(value)
    return revived(replace(estimate, theta=np.array(theta)), new)


def revived(estimate: CovarianceParameters, prior: Prior) -> CovarianceParameters:
    """Give a variance that vanished, where the likelihood is flat, a share again."""
    theta = estimate.theta.copy()
    variances = np.append(np.exp(theta[prior.variances]), estimate.fine)
    variances = np.maximum(variances, 0.02 * np.sort(variances)[-2])
    theta[prior.variances] = np.log(np.maximum(variances[:-1], 1e-4 * variances.max()))
    return replace(estimate, theta=theta, fine=float(variances[-1]))
