"""Leaving out the further sources that do not help to predict the reference.

The joint likelihood is ruled by the largest set, so it would bend the field to fit a dense source
of something else. What decides instead is the reference's likelihood given the source, against its
likelihood by itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xfrk.cf.field import Field
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import ROUGH
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.specification import Specification
from xfrk.errors import TooFewError, warn
from xfrk.fitting import notices
from xfrk.fitting.pilot import Pilot
from xfrk.fitting.survey import Seen, look_at, pilots
from xfrk.lazy.slices import boxed

# A σδ² of so many times the reference's variance and count leaves it no say in a solve.
_DROWNED = 100.0
# The log-likelihood that a source must gain in each slice. One of the same quantity and scale may
# lie where the reference does not and gain nothing, so it need only not lose much.
_LEAST_GAIN, _GREATEST_LOSS = 2.0, 5.0
# A source whose scale is so far from one must gain as another quantity must.
_OTHER_SCALE = 0.5
# The further slices of a cube that are tried.
_SLICES = 4


def with_only(field: Field, numbers: Sequence[int]) -> Field:
    """Return a field with some of its sources, which count from one, numbered afresh."""
    if not numbers:
        return replace(field, table=field.table.without(rows.BESIDE), sensors=())
    renumbered = {
        id(one): replace(one, source=numbers.index(one.source) + 1)
        for one in field.beside
        if one.source in numbers
    }
    kept = boxed((), field.sets.shape)
    for index, sets in np.ndenumerate(field.sets):
        kept[index] = tuple(renumbered[id(one)] for one in sets if id(one) in renumbered)
    sensors = tuple(field.sensors[number - 1] for number in numbers)
    return replace(field, table=field.table.with_columns({rows.BESIDE: kept}), sensors=sensors)


def _given_sources(
    spec: Specification, problem: Problem, parameters: SliceFit, drowned: float
) -> float:
    both = spec.engine.log_likelihood(
        problem, parameters.covariance.theta, parameters.covariance.fine
    )
    return both - spec.engine.log_likelihood(
        problem.without_factor(), parameters.covariance.theta, drowned
    )


def _of_reference(pilot: Pilot, data: Data | None, drowned: float) -> float:
    """Return the log-likelihood of a slice's reference given its sources, up to a constant.

    Without `data` it is the pilot's slice.
    """
    spec, problem, parameters, _ = pilot
    if data is not None:
        problem = spec.problem(data)
        parameters = spec.estimate(
            problem, None if pilot.problem.is_flat else parameters.covariance, ROUGH
        )
    if problem.trend.is_exact:
        return 0.0
    return _given_sources(spec, problem, parameters, drowned)


def _helps(alone: Pilot, merged: Pilot, field: Field, seen: Seen) -> bool:
    slices = [seen.pilot]
    if not field.is_single:
        others = pilots(field, seen.counts, len(merged.spec.trend.names()) + 4)
        others = [data for data in others if data.sample.beside]
        slices += others[:: -(-len(others) // _SLICES) or 1]
    gain = 0.0
    for data in slices:
        bare = data.changed(partial(replace, beside=()))
        drowned = _DROWNED * data.count * alone.spec.problem(bare).variance
        gain += _of_reference(merged, None if data is seen.pilot else data, drowned)
        gain -= _of_reference(alone, None if field.is_single else bare, drowned)
    unlike = (
        abs(merged.parameters.covariance.theta[merged.spec.prior.sources[0].scale]) / _OTHER_SCALE
    )
    unlike = unlike if field.sensors[0].is_same else 1.0
    return bool(gain / len(slices) > np.interp(unlike, [0, 1], [-_GREATEST_LOSS, _LEAST_GAIN]))


def screened(
    field: Field, held: Held, estimate: Callable[[Field, Seen], Pilot]
) -> tuple[Field, Seen, Pilot]:
    """Return a field with the sources that help it, a look at that, and its estimate.

    A source whose scale is `held` is kept in any case.
    """

    def tried(numbers: list[int]) -> tuple[Field, Seen, Pilot]:
        some = with_only(field, numbers)
        seen = look_at(some)
        return some, seen, estimate(some, seen)

    best = alone = tried([])
    kept = []
    for number, sensor in enumerate(field.sensors, 1):
        if not any(one.source == number for one in field.beside):
            continue
        trial = some, seen, merged = tried([number])
        if f"{sensor.name}_scale" in held.of_k or _helps(alone[2], merged, some, seen):
            kept.append(number)
            best = trial
        else:
            warn(
                f"the source {sensor.name!r} is not used, because it does not help to predict "
                f"{field.name!r}. Check its positions and times, and that it is related."
            )
    return best if len(kept) < 2 else tried(kept)


def _failed_in(spec: Specification, data: Data) -> list[int]:
    """Return the sources that make a slice's reference far less likely, under a model's `spec`."""
    bare = data.changed(partial(replace, beside=()))
    try:
        alone, parameters = spec.conditioned(bare, None)
    except TooFewError:
        return []
    if alone.is_scant or alone.trend.is_exact or not parameters.has_covariance:
        return []
    drowned = _DROWNED * data.count * alone.variance

    def of_reference(beside: tuple[Observations, ...]) -> float:
        problem = spec.problem(
            data.changed(partial(replace, beside=beside)), parameters.covariance.noise
        )
        # Under a family, each is of the pseudo-observations that the reference settled on.
        return _given_sources(spec, spec.solved(problem, parameters), parameters, drowned)

    least = of_reference(()) - _GREATEST_LOSS
    return [one.source for one in data.sample.beside if of_reference((one,)) < least]


def without_failed(field: Field, spec: Specification) -> Field:
    """Return new data without the slices of their sources that contradict the reference."""
    sets = np.broadcast_to(
        field.sets, field.extra_shape + field.sets.shape[len(field.extra_dims) :]
    ).copy()
    indices = [index for index in np.ndindex(field.extra_shape) if sets[(*index, ...)].flat[0]]

    def failed_at(index: tuple[int, ...]) -> list[int]:
        return _failed_in(spec, Data.of(field.source(field.table.slice_at(index).loaded())))

    failures = np.zeros((len(field.sensors), *field.extra_shape), bool)
    for index, failed in zip(indices, map(failed_at, indices), strict=True):
        failures[(np.array(failed, int) - 1, *index)] = True
        own = sets[(*index, ...)]
        own[(0,) * own.ndim] = tuple(one for one in own.flat[0] if one.source not in failed)
    for sensor, marked in zip(field.sensors, failures, strict=True):
        if marked.any():
            where = "" if field.is_single else f" in {notices.which(field, marked)}"
            warn(
                f"the source {sensor.name!r} contradicts {field.name!r}{where}, as if it had "
                "failed, and is left out. Check its values, its units and its time."
            )
    if not failures.any():
        return field
    return replace(field, table=field.table.with_columns({rows.BESIDE: sets}))
