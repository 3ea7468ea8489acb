"""The simulation study of Pazdernik et al. (section 3), at the setting of their figure 2.

Matérn fields (smoothness 1, range 0.137) on a 50 × 50 grid are seen at 300 cells, with fine-scale
variance 0.25. Errors are against the field without that variation.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xfrk
from benchmarks.harness import print_table, timed, warm_up
from benchmarks.peers import matern

FIELDS = 100
BANDWIDTHS = np.round(np.arange(0.5, 2.51, 0.1), 1)
# Rows of knots, and the knots in each long row, that give 23, 77 and 175 on the unit square.
LAYOUTS = {23: (5, 5), 77: (9, 9), 175: (14, 13)}
METHODS = {
    "reduced": {"method": "reduced"},
    "EM, ρI": {"method": xfrk.EM(accelerate=False, tolerance=1e-4), "covariance": "identity"},
    "EM, full K": {"method": xfrk.EM(accelerate=False), "covariance": "full"},
}


def points(xy, **variables):
    return xr.Dataset(
        {k: ("p", v) for k, v in variables.items()}, {"x": ("p", xy[:, 0]), "y": ("p", xy[:, 1])}
    )


def triangular(rows, across):
    steps = [np.arange(across - row % 2) + row % 2 / 2 for row in range(rows)]
    return points(
        np.array([(x / (across - 1), row / (rows - 1)) for row in range(rows) for x in steps[row]])
    )


def one_field(cells, field, seed):
    """Return MSPE and seconds, by knots, method and bandwidth. Full K runs at 1.5 alone."""
    warnings.simplefilter("ignore", xfrk.FRKWarning)
    generator = np.random.default_rng(seed)
    seen = generator.choice(len(cells), 300, replace=False)
    ds, grid = points(cells[seen], z=field[seen] + generator.normal(0, 0.5, 300)), points(cells)
    found = np.full((2, len(LAYOUTS), len(METHODS), len(BANDWIDTHS)), np.nan)
    for i, layout in enumerate(LAYOUTS.values()):
        for k, bandwidth in enumerate(BANDWIDTHS):
            basis = ds.frk.basis(triangular(*layout), bandwidth=bandwidth)
            for j, options in enumerate(METHODS.values()):
                if options.get("covariance") != "full" or bandwidth == 1.5:
                    model, seconds = timed(ds.frk.fit, "z", basis=basis, **options)
                    found[:, i, j, k] = (
                        np.mean((model.predict(grid, se=False).z.values - field) ** 2),
                        seconds,
                    )
    return found


def table(data):
    cells = np.stack(np.meshgrid(*[np.linspace(0, 1, 50)] * 2), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(matern(cdist(cells, cells), 0.137, 1) + 1e-9 * np.eye(len(cells)))
    fields = np.random.default_rng(0).standard_normal((FIELDS, len(cells))) @ root.T
    os.environ["OMP_NUM_THREADS"] = "1"  # One process a core.
    with ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), initializer=warm_up
    ) as pool:
        mspe, seconds = np.median(
            list(pool.map(one_field, [cells] * FIELDS, fields, range(FIELDS))), axis=0
        )
    del os.environ["OMP_NUM_THREADS"]
    usual, rows = list(BANDWIDTHS).index(1.5), []
    for i, knots in enumerate(LAYOUTS):
        for j, method in enumerate(METHODS):
            best = np.nanargmin(mspe[i, j])
            rows.append(
                [
                    knots,
                    method,
                    BANDWIDTHS[best],
                    mspe[i, j, best],
                    mspe[i, j, usual],
                    1e3 * seconds[i, j, usual],
                ]
            )
    print_table(["knots", "method", "best b", "MSPE there", "MSPE at 1.5", "ms at 1.5"], rows)
    sweep = [[knots, *mspe[i, 0, ::2]] for i, knots in enumerate(LAYOUTS)]
    print_table(["reduced: MSPE at b", *map(str, BANDWIDTHS[::2])], sweep)
