"""Estimating on the richest slice, which settles the basis and what is usual for the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xfrk._runtime.threads import parallel_map
from xfrk.cf.field import Field
from xfrk.core.arrays import Floats
from xfrk.core.basis import added
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.terms import Sensor, Term
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data.observations import Data
from xfrk.core.estimation.families import LikelihoodFamily
from xfrk.core.estimation.parameters import (
    SliceFit,
    Status,
)
from xfrk.core.estimation.pilots import rough_guide
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.refinement import refine
from xfrk.core.estimation.roughness import with_roughness
from xfrk.core.estimation.specification import Specification
from xfrk.core.options import FitOptions
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend
from xfrk.fitting.guides import guided_axis, stations_of
from xfrk.fitting.specifications import specification_for
from xfrk.fitting.survey import Seen, pilots


class Pilot(NamedTuple):
    """The estimate for the richest slice, and whether a finer basis might still have gained."""

    spec: Specification
    problem: Problem
    parameters: SliceFit
    is_gaining: bool


def with_terms(
    basis: Functions, options: FitOptions, trend: Trend, sample: Places, sensors: Sequence[Sensor]
) -> Functions:
    """Return flat levels with the terms that the options and the further sources add."""
    terms: list[Term] = [*added.varying(basis, trend, options.varying, sample)]
    if options.vertical is not None:
        terms += added.layers(basis, options.vertical, sample.covariates[options.vertical])
    return added.with_terms(basis, [*terms, *added.biases(basis, sensors)])


def estimate(
    field: Field,
    options: FitOptions,
    trend: Trend,
    seen: Seen,
    bases: list[Callable[[], Functions]],
    tolerance_factor: float = 1,
    overview: Specification | None = None,
) -> Pilot:
    """Estimate on the richest slice. For a cube, that settles the basis that all slices share."""
    cells = field.observed_cells()

    def on(basis: Callable[[], Functions]) -> Specification:
        sample = seen.everything.sample
        functions = with_terms(replace(basis(), cells=cells), options, trend, sample, field.sensors)
        prior = make_prior(options.covariance, functions, sample.xy)
        spec = specification_for(field, prior, trend, replace(options, basis=None))
        if overview is None:
            return spec
        return spec.borrowing(overview.usual.on(overview.prior, prior), seen.pilot)

    pilot = Pilot(*refine([partial(on, basis) for basis in bases], seen.pilot, tolerance_factor))
    return _roughened(pilot, seen.pilot, tolerance_factor) if options.varying else pilot


def _roughened(pilot: Pilot, data: Data, tolerance_factor: float) -> Pilot:
    """Let the fine scale grow with a varying coefficient's covariate, if the data ask for that."""
    spec, problem, parameters, _ = pilot
    if (
        problem.trend.is_exact
        or (basis := with_roughness(spec.engine.at_data(problem, parameters.covariance))) is None
    ):
        return pilot
    spec = spec.changed(prior=spec.prior.on(basis))
    problem = spec.problem(data)
    parameters = spec.estimate(problem, parameters.covariance, tolerance_factor)
    return Pilot(spec, problem, parameters, pilot.is_gaining)


def term_spreads(trend: Trend, seen: Seen) -> Floats:
    """Return the standard deviation of each of the trend's terms, over all the slices."""
    sample = seen.everything.sample
    return trend.matrix(sample.covariates, len(sample)).std(axis=0)


def informed(field: Field, pilot: Pilot, seen: Seen, lends_trend: bool = False) -> Specification:
    """Return a cube's specification with what is usual for its slices."""
    spec = pilot.spec
    problem = pilot.problem
    if field.is_single:
        return spec
    problem.release()
    status: Status = "exact" if problem.is_flat or problem.is_scant else "fitted"
    richest = pilot.parameters.with_report(
        status=status, count=problem.data.count, variance=problem.variance
    )
    needs_pilots = spec.needs_pilots or (
        spec.trend.terms and (lends_trend or field.transform.family)
    )
    others = pilots(field, seen.counts, len(spec.trend.names()) + 2) if needs_pilots else []
    spreads = term_spreads(spec.trend, seen)
    if isinstance(spec, LikelihoodFamily) and guided_axis(field, spec) is not None:
        # Each series learns its own guide later, so these pilots need only rough ranges.
        telling = [data for data in others if spec.is_telling(data)]
        if guide := rough_guide(spec, telling, stations_of(field, spec)):
            return spec.informed_by(parallel_map(partial(guide.fit, spec), telling), spreads)
    return spec.informed(richest, others, spreads)
