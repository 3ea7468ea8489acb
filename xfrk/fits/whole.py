"""Fitting a field, or one tile of it, on a single basis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from xfrk.cf.field import Field
from xfrk.core.arrays import Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Data
from xfrk.core.estimation.engine import ROUGH
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, UsualTrend, typical_of
from xfrk.core.options import FitOptions
from xfrk.core.trend.formula import Trend
from xfrk.fits.series import fit_series
from xfrk.fits.slices import Fit
from xfrk.fitting.cubes import fit_slices
from xfrk.fitting.pilot import Pilot, estimate, informed, term_spreads
from xfrk.fitting.survey import look_at, survey_of


def condition(field: Field, spec: Specification, counts: Ints, pilot: Pilot | None = None) -> Fit:
    """Return the fit of a single slice from its estimate, or that of a cube as a graph."""
    if field.is_single:
        problem = pilot.problem if pilot else spec.problem(Data.of(field.source()))
        parameters = spec.conclude(problem, pilot.parameters if pilot else spec.estimate(problem))
        return Fit(field, spec, None).with_single(problem, parameters)
    if field.time_axis is not None:
        return fit_series(field, spec, counts)
    result = Fit(field, spec, None)
    return replace(result, parameters=fit_slices(field, spec, counts, result.pool))


def fit_within(
    field: Field,
    options: FitOptions,
    trend: Trend,
    wanted: Any,
    most: float,
    overview: Specification | None = None,
) -> Fit:
    """Fit a tile of an `overview`, or else an overview, on a basis of limited size and loosely."""
    seen = look_at(field)
    survey = survey_of(field, seen, wanted, most)
    bases: list[Callable[[], Functions]] = [
        partial(survey.basis, spacing) for spacing in survey.ladder()[0]
    ]
    pilot = estimate(field, options, trend, seen, bases, ROUGH, overview)
    fit = condition(field, informed(field, pilot, seen, overview is None), seen.counts, pilot)
    if overview is not None or not field.is_single:
        return fit
    slices = [fit.parameters.item()]
    usual = Usual(
        typical_of(fit.spec.prior, slices),
        UsualTrend.of([slices[0].report], term_spreads(trend, seen)),
    )
    return replace(fit, spec=fit.spec.changed(usual=usual))
