"""A fit by tiles. Each tile, for a run of slices, is an ordinary fit in a task of its own.

A tile has all its own levels and parameters, so it works with every other option. An overview,
fitted to a sample of the locations, serves far from the data and wherever a tile has too few.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xfrk._runtime.threads import blocks
from xfrk.cf.crs import Conversion
from xfrk.cf.field import Field
from xfrk.cf.labels import slices_among
from xfrk.cf.positions import Positions
from xfrk.cf.sites import own_rows
from xfrk.cf.target import Target
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.basis.cells import areas
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.core.prediction.draws import BESIDE_MEMBERS, NormalDraws, normal_draws
from xfrk.core.prediction.regions import AREA
from xfrk.core.series.state import SeriesState
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, TooFewError, refuse_pair, warn
from xfrk.fits.lines import Steps
from xfrk.fits.slices import Fit, Job, OfRun, Streams
from xfrk.fits.whole import fit_within
from xfrk.fitting.survey import counts_of
from xfrk.fitting.tiling import Tiles, in_systems, sampled, windows
from xfrk.lazy.graphs import compute, once
from xfrk.lazy.mosaic import mosaic
from xfrk.lazy.slices import boxed, in_one_task
from xfrk.lazy.table import Table, plainly
from xfrk.lazy.targets import Evaluation, over_target

_OVERVIEW_KNOTS = 10_000


class TileRun(NamedTuple):
    """A tile and a run of slices: those that it is fitted to, and those that it answers for."""

    tile: int
    slices: Ints
    core: Ints


def _taken(table: Table, chosen: Mapping[int, Ints]) -> Table:
    return table.select(
        [
            plainly(chosen[axis]) if axis in chosen else slice(None)
            for axis in range(len(table.dims))
        ]
    )


def _run_axis(field: Field) -> int | None:
    if field.time_axis is not None or not field.extra_dims:
        return field.time_axis
    return int(np.argmax(field.extra_shape))


def _parts(field: Field, tiles: Tiles) -> list[TileRun]:
    """Return the parts, run by run, so that a run's results can be written and forgotten."""
    axis = _run_axis(field)
    runs = [(np.zeros(1, int),) * 2]
    if axis is not None:
        is_series = field.time_axis is not None
        order = np.argsort(field.times) if is_series else np.arange(field.extra_shape[axis])
        core, halo = tiles.run
        count = max(-(-(len(order) - 2 * halo) // core), 1)
        spans = blocks(0, len(order), -(-len(order) // count))
        runs = [(order[max(s.start - halo, 0) : s.stop + halo], order[s]) for s in spans]
    return [TileRun(tile, *run) for run in runs for tile in range(len(tiles.tiling))]


def _bare(field: Field) -> Field:
    """Return a field without what is as large as the map, to send to every task."""
    table = replace(field.table, columns={}, chunks=None)
    return replace(field, table=table, frame=field.slice_frame(), long=None)


def _labelled(bare: Field, part: TileRun) -> Field:
    """Return the field of a part's slices, without any columns."""
    axis = _run_axis(bare)
    if axis is None:
        return bare
    frame = bare.frame.isel({bare.extra_dims[axis]: part.slices}, missing_dims="ignore")
    if bare.time_axis is not None and bare.time_name not in frame.variables:
        frame = frame.assign_coords({bare.time_name: part.slices})
    return replace(bare, frame=frame, table=_taken(bare.table, {axis: part.slices}))


def part_fields(field: Field, tiles: Tiles) -> list[Field]:
    """Return the field of each part's slices, without any columns."""
    bare = _bare(field)
    return [_labelled(bare, part) for part in _parts(field, tiles)]


def _within(tiles: Tiles, tile: int, table: Table, convert: Callable[[Floats], Floats]) -> Table:
    """Return a table without the values outside a tile's window."""
    if rows.VALUE not in table.columns:
        return table
    held = tiles.tiling.holds(tile, *in_systems(table, convert))
    return table.with_columns({rows.VALUE: np.where(held, table.columns[rows.VALUE], np.nan)})


def _unnumbered(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return a target's columns for a fit of other locations. What is no site stays none."""
    if rows.ROW not in columns:
        return dict(columns)
    return {**columns, rows.ROW: np.where(columns[rows.ROW] < 0, -1.0, np.nan)}


def _numbered_within(block: Table, target: Table) -> Table:
    """Return a target whose locations, if they are the data's own, have a tile's numbers."""
    if rows.ROW not in target.columns:
        return target
    whole = target.columns[rows.ROW]
    columns = _unnumbered(target.columns)
    if rows.ROW in block.columns:
        numbers = pd.Index(block.columns[rows.ROW].ravel()).get_indexer(whole.ravel())
        columns[rows.ROW] = np.where(np.isnan(whole), np.nan, numbers.reshape(whole.shape))
    return replace(target, columns=columns)


def light(fit: Fit) -> Fit:
    """Return a fit without its data, its factor and its pattern."""
    prior = fit.spec.prior
    fit = fit.computed()
    spec = fit.spec.changed(prior=prior.on(prior.basis))
    return replace(fit.under(spec), field=_bare(fit.field), single=None)


def restored(fit: Fit, field: Field) -> Fit:
    """Return a fit with its data again, and with its posterior if it has one slice."""
    fit = replace(fit, field=field)
    if not field.is_single:
        return fit
    parameters = fit.parameters.item()
    return fit.with_single(
        fit.spec.problem(Data.of(field.source()), parameters.covariance.noise), parameters
    )


class _Pending(NamedTuple):
    """A part that has yet to be fitted: `like` an earlier one, if there is one, or else anew."""

    like: Fit | None = None
    new_times: Floats | None = None


class _FitTask(NamedTuple):
    """A part to fit, and what it is to be like."""

    part: TileRun
    pending: _Pending


class _WorkTask(NamedTuple):
    """A part, its fit if that was `kept`, and its piece of a target: no columns, and the slices."""

    part: TileRun
    kept: Fit | _Pending
    outline: Table
    slices: tuple[Array, ...]


class _Outcome(NamedTuple):
    """A part's fit, if it has enough data for one; or else why that failed."""

    fit: Fit | None
    failure: str = ""


def _trouble(outcome: _Outcome) -> str:
    """Say what went wrong with a part, if anything did."""
    slices = [] if outcome.fit is None else list(outcome.fit.parameters.flat)
    if cause := outcome.failure or next(
        (one.report.cause for one in slices if one.report.cause), ""
    ):
        return f"could not be fitted, so the coarser overview serves there: {cause}"
    if any(one.has_covariance and not one.report.converged for one in slices):
        return "did not converge, so the errors there may be off."
    return ""


@dataclass(frozen=True, eq=False)
class _Worker:
    """What every task of a tiled fit shares. Tiles borrow from the `overview`."""

    field: Field
    overview: Specification
    tiles: Tiles

    def _field(self, part: TileRun, block: Table) -> Field:
        field = _labelled(self.field, part)
        table = _within(self.tiles, part.tile, replace(block, dims=field.table.dims), Conversion())
        x, y = (xr.Variable(table.dims, table.columns[key]).squeeze() for key in (rows.X, rows.Y))
        grid = field.grid and Positions(field.position_names, x, y, (), field.system, None).grid()
        columns = {
            key: column
            for key, column in table.columns.items()
            if key not in (rows.WHERE, rows.ROW)
        }
        return replace(field, table=replace(table, columns=columns), grid=grid)

    def _streams(self, part: TileRun) -> Streams:
        field = self.field
        axis = _run_axis(self.field)
        numbers = np.arange(math.prod(field.extra_shape)).reshape(field.extra_shape)
        if axis is not None:
            numbers = numbers.take(part.slices, axis)
        return Streams(1 + part.tile, numbers, None if field.time_axis is None else Steps.of(field))

    def _new(self, part: TileRun, block: Table, pending: _Pending) -> _Outcome:
        spec = self.overview
        wanted = block.columns.get(rows.WHERE)
        field = self._field(part, block)
        most = 1.5 * self.tiles.knots
        try:
            if pending.like is None:
                fit = fit_within(field, spec.options, spec.trend, wanted, most, spec)
            else:
                fit = pending.like.conditioned_on(field, counts_of(field), None, pending.new_times)
            return _Outcome(fit.computed())
        except TooFewError:  # The overview serves here.
            return _Outcome(None)
        except (InputError, np.linalg.LinAlgError) as error:
            return _Outcome(None, str(error))

    def fitted(self, part: TileRun, block: Table, kept: Fit | _Pending) -> Fit | None:
        """Return a part's fit: restored if it was `kept`, and otherwise made now."""
        if isinstance(kept, Fit):
            fit: Fit | None = restored(light(kept), self._field(part, block))
        else:
            outcome = self._new(part, block, kept)
            if trouble := _trouble(outcome):
                count = len(self.tiles.tiling)
                warn(f"tile {part.tile + 1} of {count} of {self.field.name!r} {trouble}")
            fit = outcome.fit
        return fit and replace(fit, streams=self._streams(part))

    def keep(self, task: _FitTask, data: Table) -> list[_Outcome]:
        """Fit a part, and keep just what restores it."""
        outcome = self._new(task.part, data, task.pending)
        return [outcome._replace(fit=outcome.fit and light(outcome.fit))]

    def run(
        self,
        work: Callable[[Fit, Target, Floats], Any],
        convert: Conversion,
        task: _WorkTask,
        data: Table,
        target: Table,
    ) -> list[Any]:
        """Do some work with a part's fit, its piece of the target, and its weights there."""
        part, kept, outline, slices = task
        table = _within(self.tiles, part.tile, replace(outline, columns=target.columns), convert)
        table = _numbered_within(data, table)
        x, y = np.broadcast_arrays(*in_systems(table, convert))
        known = np.isfinite(x) & np.isfinite(y)
        weights = np.zeros(x.shape)
        weights[known] = self.tiles.tiling.weights(part.tile, np.column_stack([x[known], y[known]]))
        if rows.FIRST_CORNER in table.columns and rows.VALUE not in table.columns:
            corners = rows.as_places(table.slice_at([0] * len(slices)).flat()).corners
            assert corners is not None
            sizes = areas(
                self.tiles.tiling.surface, convert(corners.reshape(-1, 2)).reshape(corners.shape)
            )
            if np.nanmax(sizes) > self.tiles.tiling.halos[part.tile] ** 2:
                refuse_pair(
                    "tiles", 'support="cells" for cells wider than a tile\'s halo (see average)'
                )
        is_wanted = np.any((weights > 0) & table.columns.get(rows.WHERE, True))
        fit = self.fitted(part, data, kept) if is_wanted else None
        return [fit and work(fit, Target(table, xr.Dataset(), None, convert, slices), weights)]


def _weighted(job: Job, fit: Fit, target: Target, weights: Floats) -> Floats:
    """Return a job's outputs times their weights, then the weights, then their squares."""
    table = target.table
    if job.kind != "data":
        table = table.with_columns(
            {rows.WHERE: (weights > 0) & table.columns.get(rows.WHERE, True)}
        )
    values = compute(fit.evaluate(replace(target, table=table), job))[0]
    weights = np.where(np.isnan(values[0]), 0, weights)
    return np.concatenate([np.nan_to_num(values) * weights, [weights, weights**2]])


def _blended(transform: Transform | None, sums: Floats, overview: Floats) -> Floats:
    """Give the overview the weight that the tiles leave.

    Given a `transform`, the values are `normal_draws`. They keep their spread in overlaps, and only
    then go to the data's units, so they stay within its bounds.
    """
    weights, squares = sums[-2:]
    rest = np.where(np.isnan(overview[0]) | (weights > 1 - 1e-9), 0, 1 - weights)
    total = np.where(weights + rest > 0, weights + rest, np.nan)
    values = (sums[:-2] + rest * np.nan_to_num(overview)) / total
    if transform is not None:
        members, mean, noise, size = NormalDraws.of(values)
        draws = mean + (members - mean) * total / np.sqrt(squares + rest**2 + 1e-300)
        members[...] = size * transform.inverse(draws, noise)
    return values


def _regions(function: OfRun, width: int, fit: Fit, target: Target, weights: Floats) -> Floats:
    """Return the sums over regions of the weighted field, of its variance, and of the weights."""
    table = target.table.with_columns({f"{AREA}tile": weights})
    mean, error, area = np.nan_to_num(fit.summed(replace(target, table=table), function, width))
    return np.array([area * mean, (area * error) ** 2, area])


def _rest(convert: Conversion, tiles: Tiles, columns: rows.Columns, wanted: Array) -> Floats:
    """Return the weight that the tiles leave to the overview."""
    xy = convert(np.column_stack([columns[rows.X], columns[rows.Y]]))
    known = np.isfinite(xy).all(axis=1)
    out = np.zeros((1, len(xy)))
    out[0, known] = 1 - tiles.tiling.trust(xy[known])
    return out


@dataclass(frozen=True, eq=False, kw_only=True)
class TiledFit(Fit):
    """Its parameters are the `overview`'s. `kept` has a `light` fit for each part.

    Until that is computed, each part is fitted by the task that needs it, for the `wanted` gaps.
    """

    overview: Fit
    tiles: Tiles
    counts: Ints
    kept: Sequence[Fit | None] | None = None
    wanted: Any = None
    pending: Mapping[int, _Pending] = dataclasses.field(default_factory=dict)
    failures: Mapping[int, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, field: Field, overview: Fit, tiles: Tiles, counts: Ints, kept: Sequence[Fit | None]
    ) -> Self:
        """Return a computed fit. It has the overview's parameters, and the whole field's counts."""
        parameters = overview.parameters.copy()
        for at, count in enumerate(counts.flat):
            parameters.flat[at] = parameters.flat[at].with_report(count=int(count))
        return cls(
            field,
            overview.spec,
            parameters,
            overview=overview,
            tiles=tiles,
            counts=counts,
            kept=kept,
        )

    def settings(self) -> dict[str, Any]:
        return self.overview.settings() | {"tile_count": str(len(self.tiles.tiling))}

    @property
    def series(self) -> Sequence[SeriesState | None]:
        return self.overview.series

    @property
    def _fits(self) -> list[Fit]:
        return [part for part in self.kept or () if part]

    @property
    def memory(self) -> int:
        return max(fit.memory for fit in (self.overview, *self._fits))

    @property
    def site_rows(self) -> Ints:
        # A tile numbers its own rows, so all the whole's are kept if any tile has sites.
        has_sites = any(len(fit.site_rows) for fit in (self.overview, *self._fits))
        locations = self.field.table.shape[len(self.field.extra_dims) :]
        return np.arange(np.prod(locations) if has_sites else 0)

    @property
    def tile_options(self) -> FitOptions | None:
        return self.spec.options

    @property
    def tiling(self) -> Tiles:
        return self.tiles

    @property
    def has_separate_slices(self) -> bool:
        return False

    def summary_lines(self) -> dict[str, str]:
        lines = {}
        if chosen := [fit.summary_lines()["time"] for fit in self._fits if fit.series]:
            lines["time"] = f"{max(chosen, key=chosen.count)}, in the most tiles"
        knots = np.median([fit.knots for fit in self._fits] or [0])
        lines["tiles"] = (
            f"{len(self.tiles.tiling):,}, of about {knots:,.0f} knots with their halos; each has "
            "its own parameters, and those above are of an overview"
        )
        if troubles := self.troubles():
            lines["trouble"] = "; ".join(
                re.sub(r" of '.*?'|, so .*", "", text) for text in troubles
            )
        return lines

    def _nearest_part(self, new: Field, tile: int, number: int) -> Fit | None:
        """Return the fit of a tile for the run of slices that is most like those of a new field."""
        scored = []
        for at in range(tile, len(self.kept or ()), len(self.tiles.tiling)):
            if self.kept and (fit := self.kept[at]) is not None:
                if new.time_axis is None:
                    shared = np.all([m >= 0 for m in slices_among(fit.field, new)], axis=0).sum()
                else:
                    shared = np.isin(fit.field.times, new.times).sum()
                scored.append(((shared, at == number, at), light(fit)))
        return max(scored, key=lambda pair: pair[0])[1] if scored else None

    def conditioned_on(
        self, field: Field, counts: Ints, wanted: Any = None, new_times: Floats | None = None
    ) -> Fit:
        sample = sampled(field, self.tiles.sample_size)
        overview = self.overview.conditioned_on(sample, counts_of(sample), None, new_times)
        fit = with_overview(field, overview, counts, self.tiles, wanted)
        pending = {
            number: _Pending(
                self._nearest_part(own, number % len(self.tiles.tiling), number), new_times
            )
            for number, own in enumerate(part_fields(field, self.tiles))
        }
        return replace(fit, pending=pending)

    def troubles(self) -> list[str]:
        """Count the tiles that failed or did not converge, a sentence for each cause."""
        struck: dict[str, set[int]] = {}
        for number, (part, fit) in enumerate(zip(_parts(self.field, self.tiles), self.kept or ())):  # noqa: B905
            if trouble := _trouble(_Outcome(fit, self.failures.get(number, ""))):
                # Messages that differ only in their figures are one cause.
                same = (other for other in struck if other.split()[:9] == trouble.split()[:9])
                struck.setdefault(next(same, trouble), set()).add(part.tile)
        return [
            f"{len(tiles):,} of {len(self.tiles.tiling):,} tiles of {self.field.name!r} {trouble}"
            for trouble, tiles in struck.items()
        ]

    @property
    def _worker(self) -> _Worker:
        prior = self.spec.prior
        return _Worker(
            _bare(self.field), self.spec.changed(prior=prior.on(prior.basis)), self.tiles
        )

    def _blocks(self) -> Iterator[tuple[int, TileRun, Table]]:
        """Yield each part that has data: its number, itself, and its rows."""
        table = self.field.table.with_variables(own_rows(self.field))
        axis = _run_axis(self.field)
        spatial = list(windows(self.tiles.tiling, table, Conversion()))
        table = table if self.wanted is None else table.with_columns({rows.WHERE: self.wanted})
        for number, part in enumerate(_parts(self.field, self.tiles)):
            if (window := spatial[part.tile]) is not None:
                yield (
                    number,
                    part,
                    _taken(table, window | ({} if axis is None else {axis: part.slices})),
                )

    def computed(self) -> Self:
        if self.kept is not None:
            return self
        shared = once(self._worker.keep, "tiles")
        tasks = {
            n: in_one_task(
                shared,
                _FitTask(part, self.pending.get(n, _Pending())),
                count=1,
                is_only_task=False,
                data=block,
            )
            for n, part, block in self._blocks()
        }
        outcomes = [_Outcome(None)] * len(_parts(self.field, self.tiles))
        for number, outcome in zip(
            tasks, compute(da.concatenate(list(tasks.values())))[0], strict=True
        ):
            outcomes[number] = outcome
        kept = [outcome.fit for outcome in outcomes]
        failures = {n: outcome.failure for n, outcome in enumerate(outcomes) if outcome.failure}
        fit = self.of(self.field, self.overview.computed(), self.tiles, self.counts, kept)
        return replace(fit, failures=failures)

    def _pieces(
        self, target: Target, work: Callable[[Fit, Target, Floats], Any]
    ) -> list[tuple[dict[int, Ints], da.Array]]:
        """Return each part's place in a target, and the task that does some work there."""
        field = self.field
        axis = _run_axis(self.field)
        pieces = []
        shared = once(partial(self._worker.run, work, target.convert), "tiles")
        spatial = list(windows(self.tiles.tiling, target.table, target.convert))
        owners = np.empty(0) if axis is None else target.slices[axis]
        if field.time_axis is not None:  # A time belongs to the run of the slice before it.
            order = np.argsort(field.times)
            owners = order[np.maximum(np.searchsorted(field.times[order], owners, "right") - 1, 0)]
        for number, part, block in self._blocks():
            placement = spatial[part.tile]
            slices = list(target.slices)
            if placement is not None and axis is not None:
                at = np.flatnonzero(np.isin(owners, part.core))
                placement = placement | {axis: at} if len(at) else None
                slices[axis] = slices[axis][at] - (
                    0 if field.time_axis is not None else part.slices[0]
                )
            kept = self.pending.get(number, _Pending()) if self.kept is None else self.kept[number]
            if placement is not None and kept:
                piece = _taken(target.table, placement)
                own = _WorkTask(part, kept, Table(piece.dims, piece.shape, {}), tuple(slices))
                pieces.append(
                    (
                        placement,
                        in_one_task(
                            shared, own, count=1, is_only_task=False, data=block, target=piece
                        ),
                    )
                )
        return pieces

    def evaluate(self, target: Target, job: Job) -> Any:
        is_draws = job.kind == "draws"
        together = job.together
        if is_draws:
            evaluation = Evaluation(partial(normal_draws, target.convert))
            outputs = job.outputs + BESIDE_MEMBERS
            job = job._replace(evaluation=evaluation, outputs=outputs, together=-1)
        table = target.table
        if table.chunks is None or job.kind == "data":
            table = table.chunked(dict.fromkeys(table.dims, "auto"))
        overview: Any = da.full((job.outputs, *table.shape), np.nan, chunks=(-1, *table.chunks))  # type: ignore[misc]
        if job.kind != "data":
            columns = _unnumbered(table.columns)
            overview = self.overview.evaluate(
                replace(target, table=replace(table, columns=columns), has_given_chunks=True), job
            )
        pieces = self._pieces(target, partial(_weighted, job))
        placed = [
            ({axis + 1: at for axis, at in placement.items()}, piece) for placement, piece in pieces
        ]
        sums = mosaic(placed, ((job.outputs + 2,), *overview.chunks[1:]))
        blend = partial(_blended, self.field.transform if is_draws else None)
        values = da.map_blocks(blend, sums, overview, chunks=overview.chunks, meta=overview._meta)
        return values[:-BESIDE_MEMBERS].rechunk({0: together}) if is_draws else values

    def summed(self, target: Target, function: OfRun, width: int) -> Floats:
        work = partial(_regions, function, width)
        table = target.table
        positions = Table.of_block(
            [rows.X, rows.Y], compute(table.columns[rows.X], table.columns[rows.Y])
        )
        evaluation = Evaluation.of_slices(partial(_rest, target.convert))
        rest = over_target(evaluation, boxed(self.tiles, ()), positions, 1)[0]
        total = work(self.overview, target, rest)
        pieces = self._pieces(target, work)
        for (placement, _), (sums,) in zip(
            pieces, compute(*(piece for _, piece in pieces)), strict=True
        ):
            if sums is not None:
                total[
                    (
                        slice(None),
                        *(placement.get(a, slice(None)) for a in range(len(target.slices))),
                    )
                ] += sums
        area = np.where(total[2] > 0, total[2], np.nan)
        return np.array([total[0] / area, np.sqrt(total[1]) / area, area])

    def each_run(
        self, function: OfRun, slices: Sequence[Array], runs: Any = None, table: Table | None = None
    ) -> Any:
        return self.overview.each_run(function, slices, runs, table)


def fit_tiles(
    field: Field, options: FitOptions, trend: Trend, counts: Ints, tiles: Tiles, wanted: Any
) -> TiledFit:
    """Fit the overview, and leave the tiles to the graph."""
    overview = fit_within(sampled(field, tiles.sample_size), options, trend, None, _OVERVIEW_KNOTS)
    return with_overview(field, overview, counts, tiles, wanted)


def with_overview(field: Field, overview: Fit, counts: Ints, tiles: Tiles, wanted: Any) -> TiledFit:
    """Return a fit whose tiles are left to the graph."""
    overview = overview.computed() if field.table.chunks is None else overview
    return TiledFit(
        field,
        overview.spec,
        overview.parameters,
        overview=overview,
        tiles=tiles,
        counts=counts,
        wanted=wanted,
    )
