"""Choosing the finest spacing of the default basis by the likelihood."""

from collections.abc import Callable, Sequence

from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data
from xfrk.core.estimation.engine import ROUGH
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.warm import on_finer_basis

# The log-likelihood, for each observation, that halving the knot spacing must gain to go on.
_GAIN = 0.003


def refine(
    ladder: Sequence[Callable[[], Specification]], data: Data, tolerance_factor: float = 1
) -> tuple[Specification, Problem, SliceFit, bool]:
    """Estimate on ever finer bases while the likelihood gains, and say whether it still did."""
    last: tuple[Prior, SliceFit] | None = None
    for make in ladder:
        spec = make()
        problem = spec.problem(data)
        warm = last and on_finer_basis(last[1].covariance, last[0], spec.prior)
        fit = spec.estimate(
            problem,
            warm,
            tolerance_factor=tolerance_factor
            if make is ladder[-1]
            else max(tolerance_factor, ROUGH),
        )
        if problem.trend.is_exact:
            break
        if spec.engine.is_estimated_on_part:
            value = spec.engine.log_likelihood(problem, fit.covariance.theta, fit.covariance.fine)
            fit = fit.with_report(objective=value)
        if last and fit.report.objective - last[1].report.objective < _GAIN * problem.count:
            break
        last = spec.prior.on(spec.prior.basis), fit  # Without its pattern and analysis.
    else:
        return spec, problem, fit, True
    return spec, problem, fit, False
