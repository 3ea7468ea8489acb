"""Further sources: turning them into normal observation sets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.threads import parallel_map
from xfrk.cf.field import Field
from xfrk.cf.missing import warn_of_sentinels
from xfrk.cf.quality import warn_of_bad_quality
from xfrk.cf.sources import ReadSource, read_source
from xfrk.cf.time import datetimes
from xfrk.cf.units import are_same
from xfrk.core.arrays import Floats
from xfrk.core.basis.automatic import Survey
from xfrk.core.basis.terms import Sensor
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations, thin
from xfrk.core.estimation.engine import ROUGH
from xfrk.core.estimation.outliers import drawn_in
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, TooFewError, listing, warn
from xfrk.fitting.specifications import specification_for
from xfrk.fitting.survey import check_domain, steps_to_data
from xfrk.lazy.slices import boxed
from xfrk.settings import Source

# The finest knots of the fit that judges a source's values under its family.
_FAMILY_KNOTS = 10_000
# Under "student", a source's values lose their pull from so many standard deviations.
_TAIL = 2.5
# A source is near the reference within so many of their usual spacings.
_NEAR = 4.0


def _without_wild_covariates(read: ReadSource) -> ReadSource:
    """Drop rows whose covariate is absurd. One such row would set the source's whole trend."""
    slices = {}
    dropped: dict[str, int] = {}
    for key, observations in read.slices.items():
        is_kept = np.ones(len(observations), bool)
        for name, column in observations.covariates.items():
            if column.dtype.kind == "f" and (is_wild := drawn_in(column) != column).any():
                is_kept &= ~is_wild
                dropped[name] = dropped.get(name, 0) + int(is_wild.sum())
        slices[key] = observations.take(is_kept)
    for name, count in dropped.items():
        warn(
            f"{count:,} observations of the source {read.sensor.name!r} are left out, because "
            f"their {name!r} is far beyond that of the rest. Check it."
        )
    return read._replace(slices=slices)


def _warn_of_values(read: ReadSource) -> None:
    """Give a source the checks that the data get."""
    if not read.slices:
        return
    name = read.field.name
    owner = f" in the source {read.sensor.name!r}"
    values = np.concatenate([one.value for one in read.slices.values()])
    warn_of_sentinels(name, Transform(read.field.transform.name).inverse(values, 0.0), owner)
    warn_of_bad_quality(read.ds, name, owner)
    if read.time is not None and not read.is_dealt_by_time:
        dates = datetimes.dates_of(read.ds.variables[read.time])
        days = np.zeros(1) if dates is None else datetimes.days(dates.values)
        if (span := np.nanmax(days) - np.nanmin(days)) >= 1:
            warn(
                f"{read.time!r}{owner} spans {span:.3g} days, and the data have no time, so all "
                "are pooled into one map. Select one time of the source, or give the data theirs."
            )


def _heavy_tail(residual: Floats, variance: Floats) -> Floats:
    """Return the variance to add to values that are far from their left-out predictions.

    In the reference, such a value may be weather, and so keeps its pull. A source can spare it.
    """
    z = np.nan_to_num(residual / np.sqrt(variance))
    usual = max(float(np.median(abs(z))) / 0.674, 0.1)
    return np.nan_to_num(variance) * usual**2 * np.maximum((z / usual / _TAIL) ** 2 - 1, 0) * _TAIL


def _as_normal(read: ReadSource, observations: Observations) -> Observations:
    """Return pseudo-observations that stand for a slice of a source under its family."""
    options = read.options
    noise = observations.noises(options.common_noise or 0.0)
    if not options.transform.family:
        return replace(observations, noise=noise if noise.any() else None)
    data = Data(observations, len(observations), observations)
    steps_to = partial(steps_to_data, observations)
    surface = read.field.system.surface
    try:
        survey = Survey(surface, observations.xy, data.count, None, steps_to, most=_FAMILY_KNOTS)
        basis = replace(survey.basis(survey.ladder()[0][-1]), cells=observations.corners)
        prior = make_prior(options.covariance, basis, observations.xy)
        trend = options.trend.learn(observations.covariates)
        spec = specification_for(read.field, prior, trend, options)
        problem = spec.problem(data)
    except TooFewError:  # Nothing can judge so few.
        return observations.take(slice(0))
    estimate = spec.estimate(problem, None, ROUGH)
    is_robust = options.family == "student"
    parameters = spec.conclude(problem, estimate, own=not is_robust)
    assert parameters.rows.pseudo_observations is not None
    value, variance = parameters.rows.pseudo_observations
    if is_robust and parameters.has_covariance:
        mean, spread = spec.engine.cavities(spec.solved(problem, parameters), parameters.covariance)
        variance = variance + _heavy_tail(observations.value - mean, spread)
    if is_robust and not noise.any() and parameters.covariance.fine > 0:
        # As weights, the doubts leave one pass over the rows enough for every noise variance.
        return replace(
            observations, value=value, weight=1 + variance / parameters.covariance.fine, noise=None
        )
    return replace(observations, value=value, noise=variance)


def _unit(field: Field, everything: Data, each: Sequence[Observations]) -> float:
    """Return the unit in which another quantity varies as much as the field does."""
    values = drawn_in(np.concatenate([one.value for one in each]))
    reference = drawn_in(field.transform.roughly_normal(everything.sample))
    if not (reference.std() and values.std()):
        return 1.0
    surface = field.system.surface
    tree = cKDTree(surface.embed(np.vstack([one.xy for one in each])))
    nearest = values[tree.query(surface.embed(everything.sample.xy))[1]]
    is_opposed = field.is_single and nearest @ (reference - reference.mean()) < 0
    return float(values.std() / reference.std()) * (-1 if is_opposed else 1)


def _warn_if_far(field: Field, everything: Data, name: str, each: Sequence[Observations]) -> None:
    surface = field.system.surface
    trees = []
    spacings = []
    for xy in (everything.sample.xy, np.vstack([one.xy for one in each])):
        distinct = np.unique(xy[thin(xy, 50_000)], axis=0)
        trees.append(tree := cKDTree(surface.embed(distinct)))
        spacings.append(np.median(tree.query(tree.data, k=[min(2, tree.n)])[0]))
    nearest = trees[0].query(trees[1].data)[0].min()
    if nearest > _NEAR * max(spacings):
        warn(
            f"the source {name!r} never comes near the reference: the closest they get is "
            f"{nearest:.3g} {field.system.distance_units}".rstrip()
            + ". So its bias cannot be "
            "known, and it gives the map's shape there but not its level."
        )


def _read(field: Field, options: FitOptions, name: str, source: Source) -> ReadSource:
    try:
        read = read_source(field, options, name, source)
        check_domain(read.field)
        read = _without_wild_covariates(read)
        _warn_of_values(read)
        normal = parallel_map(partial(_as_normal, read), list(read.slices.values()))
    except InputError as error:
        raise type(error)(f"in the source {name!r}: {error}") from None
    each = zip(read.slices, normal, strict=True)
    return read._replace(slices={key: one for key, one in each if len(one)})


def _like(sensor: Sensor, given: Source) -> Source:
    """Return a source with the settings that a model has for it."""
    known = Source(
        given.data,
        given.name,
        noise_sd=sensor.noise_sd,
        family=sensor.family,
        support=sensor.support,
    )
    plain = Source(given.data, given.name)
    for setting in ("noise_sd", "family", "support"):
        if getattr(given, setting) not in (getattr(known, setting), getattr(plain, setting)):
            raise InputError(
                f"{setting} of the source {sensor.name!r} contradicts the model given as like, "
                f"which has {getattr(known, setting)!r}. Leave it out, or fit without like."
            )
    is_named = given.name is None and sensor.variable in getattr(given.data, "data_vars", ())
    return replace(known, name=sensor.variable) if is_named else known


def _check_like(known: Sensor, sensor: Sensor) -> None:
    is_comparable = known.units and sensor.units and not known.is_same
    if known.is_same != sensor.is_same or (
        is_comparable and not are_same(known.units, sensor.units)
    ):
        raise InputError(
            f"the source {known.name!r} was {known.variable!r} in {known.units!r} for the model, "
            f"and is {sensor.variable!r} in {sensor.units!r} now. Convert it, or fit without like."
        )


def with_sources(
    field: Field, options: FitOptions, everything: Data, model: Specification | None = None
) -> Field:
    """Return a field with the `sources` of its options beside it. It may be like a `model`."""
    given = options.sources
    sensors = {sensor.name: sensor for sensor in model.prior.basis.sensors} if model else {}
    if model and (unknown := given.keys() - model.options.sources.keys()):
        raise InputError(
            f"the model given as like has no source {listing(unknown)}; it has: "
            f"{listing(model.options.sources) or 'none'}. Leave it out, or fit without like."
        )
    if absent := sensors.keys() - given.keys():
        warn(f"the model merges {listing(absent)}, which sources lacks. This map does without.")
    column = boxed((), field.extra_shape)
    files = list(field.files)
    for number, name in enumerate(list(sensors if model else given), 1):
        if name not in given:
            continue
        source = _like(sensors[name], given[name]) if model else given[name]
        read = _read(field, options, name, source)
        each = list(read.slices.values())
        files += read.field.files
        if model:
            _check_like(sensors[name], read.sensor)
        elif each and not read.sensor.is_same:
            sensors[name] = replace(read.sensor, unit=_unit(field, everything, each))
        else:
            sensors[name] = read.sensor
        if not each:
            warn(
                f"the source {name!r} has no usable observation in any slice of {field.name!r}, so "
                "its bias cannot be known. Check its times, positions and covariates."
            )
        elif everything.count:
            _warn_if_far(field, everything, name, each)
        unit = sensors[name].unit
        for key, one in read.slices.items():
            noise = None if one.noise is None else one.noise / unit**2
            one = replace(one, value=one.value / unit, noise=noise, source=number)
            sets = column[(*(slice(None) if at is None else slice(at, at + 1) for at in key), ...)]
            for index in np.ndindex(sets.shape):
                sets[index] = (*sets[index], one)
    if not sensors:
        return field
    column = column.reshape(column.shape + (1,) * (len(field.table.dims) - column.ndim))
    table = field.table.with_columns({rows.BESIDE: column})
    return replace(field, table=table, sensors=tuple(sensors.values()), files=tuple(files))
