"""Intervals for a fit's parameters, from the curvature of its likelihood."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xfrk.core.arrays import Floats
from xfrk.core.estimation.likelihood import likelihood_terms
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import SolvedProblem, Totals
from xfrk.core.estimation.search import Space
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.predictor import Predictor
from xfrk.errors import refuse_pair
from xfrk.fits.slices import Fit, SliceTask
from xfrk.lazy.graphs import compute

_TAIL = 0.025
_DRAWS = 1000
# Added to the information, so that a parameter that the data leave open has a finite interval.
_LEAST_INFORMATION = 0.02


def _named(spec: Specification, parameters: SliceFit) -> dict[str, float]:
    def items() -> Iterator[tuple[str, float]]:
        for name, value in spec.engine.report(parameters).items():
            if np.ndim(value):
                yield from ((f"{name}[{level}]", one) for level, one in enumerate(value))
            else:
                yield name, float(value)

    return dict(items())


def _information(predictor: Predictor, task: SliceTask) -> tuple[Floats, Totals] | None:
    solved = predictor.conditioning
    assert isinstance(solved, SolvedProblem)
    if solved.problem.trend.is_exact:
        return None
    problem = solved.problem.without_factor().under(None)
    terms = likelihood_terms(True, solved.parameters.theta, solved.parameters.fine, problem)
    return terms[2], problem.totals()


def _ends(spec: Specification, parameters: SliceFit, information: Floats, totals: Totals) -> Floats:
    """Return the low and the high ends, from normal draws of [θ, log σδ²]."""
    space = Space(spec.prior, totals, spec.engine.held)
    centre = np.append(parameters.covariance.theta, np.log(max(parameters.covariance.fine, 1e-300)))
    jacobian = space.fine(centre)[1]
    free = space.free.copy()
    for members in spec.prior.optional:  # Those that the fit left out stay out.
        free[members] &= centre[members].any()
    curvature = (jacobian.T @ information @ jacobian)[np.ix_(free, free)]
    sizes, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    root = directions / np.sqrt(np.maximum(sizes, 0) + _LEAST_INFORMATION)
    white = np.random.default_rng(0).standard_normal((_DRAWS // 2, free.sum()))
    draws = np.tile(centre, (_DRAWS, 1))
    draws[:, free] += np.vstack([white, -white]) @ root.T
    draws = draws.clip(np.minimum(space.low, centre), np.maximum(space.high, centre))
    each = [parameters.with_covariance(theta=x[:-1], fine=space.fine(x)[0]) for x in draws]
    values = np.array([list(_named(spec, one).values()) for one in each])
    return np.quantile(values, [_TAIL, 1 - _TAIL], axis=0)


def parameter_intervals(fit: Fit) -> xr.Dataset:
    """Return the result of `Model.parameter_intervals`."""
    field = fit.field
    spec = fit.spec
    if field.time_name is not None:
        refuse_pair("parameter_intervals", "time")
    if spec.options.method not in ("reml", "ml"):
        refuse_pair("parameter_intervals", "a method other than REML or ML")
    each: Any = fit.each_slice(_information, [np.arange(size) for size in field.extra_shape])
    each = each if isinstance(each, np.ndarray) else compute(each)[0]

    names = list(_named(spec, fit.parameters.flat[0]))
    terms = [f"coefficient[{term}]" for term in spec.trend.names()]
    values = np.full((3, *field.extra_shape, len(names) + len(terms)), np.nan)
    pooled = {}
    for index, parameters in np.ndenumerate(fit.parameters):
        estimate = np.array(list(_named(spec, parameters).values()))
        ends = np.array([estimate, estimate])
        if each[index] is not None:
            pool = tuple(
                None if dim in fit.pool else at
                for dim, at in zip(field.extra_dims, index, strict=True)
            )
            if pool not in pooled:
                where = (slice(None) if at is None else slice(at, at + 1) for at in pool)
                shared = each[(*where, ...)].ravel()
                information = np.sum([one[0] for one in shared if one], axis=0)
                pooled[pool] = _ends(spec, parameters, information, each[index][1])
            ends = pooled[pool]
        low = np.append(
            np.minimum(ends[0], estimate),
            parameters.report.coefficients + ndtri(_TAIL) * parameters.report.errors,
        )
        high = np.append(
            np.maximum(ends[1], estimate),
            parameters.report.coefficients - ndtri(_TAIL) * parameters.report.errors,
        )
        values[:, *index] = np.append(estimate, parameters.report.coefficients), low, high

    dims = (*field.extra_dims, "parameter")
    labels = {
        "estimate": "estimate",
        "low": "low end of the 95% interval",
        "high": "high end of the 95% interval",
    }
    out = field.slice_frame().assign_coords(parameter=[*names, *terms])
    return out.assign(
        {
            name: (dims, column, {"long_name": label})
            for (name, label), column in zip(labels.items(), values, strict=True)
        }
    )
