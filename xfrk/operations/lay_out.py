"""Laying out a basis over a dataset."""

import numbers
import operator
from collections.abc import Hashable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xfrk.cf.crs import Conversion, CoordinateSystem, conversion
from xfrk.cf.field import Field
from xfrk.cf.grid import read_bounds
from xfrk.cf.points import position_table, sample_positions
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.target import as_dataset, locate
from xfrk.core.arrays import Floats
from xfrk.core.basis.automatic import Survey
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.layouts import Domain, from_levels, latticekrig, lay_out
from xfrk.core.data.observations import Data, Observations
from xfrk.core.geometry import wrap
from xfrk.core.places import Places
from xfrk.errors import InputError, check_count
from xfrk.fitting.survey import steps_to_data

Parts: TypeAlias = tuple[Functions, CoordinateSystem, tuple[Hashable, Hashable]]


class Placed:
    """Basis functions, with the system and the names of the positions that they were laid on."""

    _tiled: Any = None  # The options of a tiled model, if this is the basis of its overview.

    def __init__(
        self, functions: Functions, system: CoordinateSystem, names: tuple[Hashable, Hashable]
    ) -> None:
        self._functions = functions
        self._system = system
        self._names = names


def given_basis(field: Field, basis: Any, data: Data) -> Functions:
    """Return the functions of a user's basis, if they suit the data."""
    if not isinstance(basis, Placed):
        raise InputError(
            f"basis must come from ds.frk.basis(...) or ds.frk.lattice(...), not be {basis!r}."
        )
    if conversion(field.system, basis._system) != Conversion():
        raise InputError(
            f"the basis was built in ({basis._system}), but the data are in ({field.system}). "
            "Build it from the same dataset, with the same coords and crs."
        )
    xy = data.sample.xy
    if not basis._functions.flat.matrix(Places(xy[:: max(1, len(xy) // 5000)])).nnz:
        raise InputError(
            "no basis function reaches an observation. Check the knots' positions and units."
        )
    return basis._functions.flat


def _points(given: Any, role: str, home: Positions) -> tuple[Positions, Floats]:
    """Return another dataset's positions, all of them, in the data's system."""
    positions, convert = locate(as_dataset(given, role), home.system, home.names, None, None)
    flat = position_table(positions).loaded().flat()
    return positions, convert(np.column_stack([flat["x"], flat["y"]]))


def _levels(knots: Any, home: Positions) -> list[int | Floats] | None:
    if knots is None:
        return None
    levels: list[int | Floats] = []
    for item in knots if isinstance(knots, list | tuple | np.ndarray) else [knots]:
        if isinstance(item, xr.Dataset | xr.DataArray):
            xy = _points(item, "knots", home)[1]
            if not np.isfinite(xy).all():
                raise InputError("some knots have no valid position. Drop them.")
            level = (
                item["level"].values
                if isinstance(item, xr.Dataset) and "level" in item.data_vars
                else None
            )
            levels += [xy] if level is None else [xy[level == one] for one in np.unique(level)]
        else:
            whole = isinstance(item, numbers.Real) and float(item).is_integer() and item is not True
            levels.append(
                check_count(
                    "each item of knots, unless a Dataset,", int(item) if whole else item, 2
                )
            )
    if not levels:
        raise InputError("knots is empty. Give a count, or one for each level.")
    return levels


def _masked_domain(mask: xr.DataArray, home: Positions) -> Domain:
    if mask.dtype != bool:
        raise InputError(f"a mask for domain must be boolean, not {mask.dtype}. Try mask > 0.")
    positions, xy = _points(mask, "domain", home)
    if set(mask.dims) != set(positions.dims):
        raise InputError(
            f"domain lies on {mask.dims}. Reduce it to {positions.dims}, as with any()."
        )
    valid = np.isfinite(xy).all(axis=1)
    surface = home.system.surface
    inside = mask.transpose(*positions.dims).values.ravel()[valid]
    xy = xy[valid]
    if inside.sum() < 2:
        raise InputError(
            "the mask for domain is False everywhere, or nearly. Mark the region True."
        )
    tree = cKDTree(surface.embed(xy))
    cell = tree.query(tree.data[:: max(1, tree.n // 1000)], k=[min(5, tree.n)])[0].max()

    def contains(knots: Floats) -> Any:
        distance, nearest = tree.query(surface.embed(knots))
        return inside[nearest] & (distance <= cell)

    return Domain(xy[inside], contains)


def _domain(domain: Any, home: Positions) -> Domain | None:
    if domain is None or isinstance(domain, xr.DataArray):
        return None if domain is None else _masked_domain(domain, home)
    spherical = home.system.surface.spherical
    low, high = read_bounds("domain, unless a mask,", domain, spherical)
    outline = np.stack(np.meshgrid(*np.linspace(low, high, 21).T), axis=-1).reshape(-1, 2)

    def contains(knots: Floats) -> Any:
        if spherical:
            knots = np.column_stack([wrap(knots[:, 0], (low[0] + high[0]) / 2), knots[:, 1]])
        return np.all(np.abs(knots - (low + high) / 2) <= (high - low) * (0.5 + 1e-9), axis=1)

    return Domain(outline, contains)


def _support_counts(functions: Functions, chunk: Observations) -> Floats:
    counts = np.zeros(functions.size)
    for block in functions.blocks(slice(0, len(chunk))):
        matrix = functions.matrix(Places(chunk.xy[block]))
        counts += np.bincount(matrix.indices[matrix.data > 0], minlength=functions.size)
    return counts


def _only_variable(ds: xr.Dataset) -> Hashable | None:
    return next(iter(ds.data_vars)) if len(ds.data_vars) == 1 else None


def build_basis(
    ds: xr.Dataset,
    knots: Any = None,
    layout: str | None = None,
    function: str | None = None,
    bandwidth: float | None = None,
    domain: Any = None,
    min_observations: int = 0,
    coords: Any = None,
    crs: Any = None,
) -> Parts:
    """Return the basis of `Dataset.frk.basis`."""
    shape = layout, function, bandwidth
    check_count("min_observations", min_observations, 0)
    positions = find_positions(ds, None, coords, crs)
    surface = positions.system.surface
    name = _only_variable(ds)
    xy, data = sample_positions(positions, None if name is None else ds.variables[name])
    if knots is None and domain is None and shape == (None, None, None):
        survey = Survey(
            surface, xy, data.count, positions.grid(), partial(steps_to_data, data.source)
        )
        functions = survey.basis(survey.ladder()[0][-1])
    else:
        functions = lay_out(
            surface, xy, _levels(knots, positions), *shape, _domain(domain, positions)
        )
    if min_observations:
        kept = (
            data.source.reduce(partial(_support_counts, functions), operator.add)
            >= min_observations
        )
        levels = zip(functions.levels, functions.spans, strict=True)
        functions = from_levels(surface, [level.subset(kept[span]) for level, span in levels])
    return functions, positions.system, positions.names


def build_lattice(
    ds: xr.Dataset, nc: int, levels: int, buffer: int, overlap: float, coords: Any, crs: Any
) -> Parts:
    """Return the basis of `Dataset.frk.lattice`."""
    positions = find_positions(ds, None, coords, crs)
    xy = sample_positions(positions)[0]
    functions = latticekrig(positions.system.surface, xy, nc, levels, buffer, overlap)
    return functions, positions.system, positions.names
