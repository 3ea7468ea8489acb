"""Conditional draws over a target."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.limits import check_memory
from xfrk.cf import directions, output
from xfrk.cf.target import Target
from xfrk.core.data import rows
from xfrk.core.prediction.cells import cell_draws
from xfrk.core.prediction.draws import OFFSET, Ensemble, evaluate_draws, members_at
from xfrk.core.prediction.predictor import Predictor
from xfrk.errors import InputError, check_count, refuse_pair
from xfrk.fits import results
from xfrk.fits.slices import Fit, Job, SliceTask
from xfrk.lazy.table import Table
from xfrk.lazy.targets import Evaluation
from xfrk.operations.predict import evaluate


def numbered(table: Table, extra: int) -> Table:
    """Return the table with columns that sum to each location's number in C order."""
    offsets = {
        f"{OFFSET}{axis}": xr.Variable(
            [dim], np.arange(table.shape[axis]) * int(np.prod(table.shape[axis + 1 :]))
        )
        for axis, dim in enumerate(table.dims)
        if axis >= extra
    }
    return table.with_variables(offsets)


def draw_ensemble(members: int, seed: int, posterior: Predictor, task: SliceTask) -> Ensemble:
    """Draw one slice's members."""
    return Ensemble.draw(posterior, task.white_noise(members, seed))


def draws_job(target: Target, members: int, seed: int) -> Job:
    """Return the job that gives some members over a `numbered` target."""
    has_cells = rows.FIRST_CORNER in target.table.columns
    draw = cell_draws if has_cells else members_at
    evaluation = Evaluation(partial(evaluate_draws, draw, target.convert))
    return Job(evaluation, members, partial(draw_ensemble, members, seed), kind="draws")


def read_seed(seed: Any) -> int:
    """Return a seed that was given, or a fresh one that the result can name."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return check_count("seed", seed, 0, np.inf)


def simulate(fit: Fit, target: Target, members: int, seed: int | None, together: Any) -> xr.Dataset:
    """Return the result of `Model.simulate`; `together` chunks the members."""
    field = fit.field
    members = check_count("members", members)
    seed = read_seed(seed)
    has_cells = rows.FIRST_CORNER in target.table.columns
    if has_cells and fit.tile_options is not None:
        refuse_pair("tiles", 'support="cells" in simulate')
    if "realization" in target.table.dims:
        raise InputError(
            "the draws' dimension is 'realization', which is taken. Rename it in the data."
        )
    check_memory(
        32.0 * members * fit.knots,
        f"drawing {members:,} members",
        "Draw fewer at a time, with other seeds.",
    )
    if target.table.chunks is None:
        check_memory(
            8.0 * members * target.table.size, "this ensemble", "Pass chunks=, to keep it lazy."
        )
    target = replace(target, table=numbered(target.table, len(field.extra_dims)))
    job = draws_job(target, members, seed)._replace(together=together)
    attrs = output.value_attrs(field.name, field.attrs, "conditional draw")
    dims = target.dims
    values = evaluate(fit, target, job)
    if field.period:
        dims = dims[1:]
        values = directions.angle(values.swapaxes(0, 1), field.period)
    variables = {field.name: xr.Variable(("realization", *dims), values, attrs)}
    results.mark_support(fit, variables, has_cells)
    labels = {"standard_name": "realization", "long_name": "member", "units": "1"}
    frame = target.frame.drop_vars(["realization"], errors="ignore").assign_coords(
        realization=("realization", np.arange(members, dtype=np.int32), labels)
    )
    return results.result(fit, frame, target.mapping, variables, "simulate", seed=str(seed))
