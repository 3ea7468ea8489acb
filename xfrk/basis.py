"""The basis as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xfrk.cf.columns import covariates
from xfrk.cf.grid import axis_attrs
from xfrk.cf.points import position_table
from xfrk.cf.target import as_dataset, locate
from xfrk.core.prediction.locating import locate as locate_rows
from xfrk.io.reading.roles import Reader
from xfrk.operations.describe import describe_basis
from xfrk.operations.lay_out import Placed


class Basis(Placed):
    """A set of basis functions: the columns of S.

    Get one from `Dataset.frk.basis`, `Dataset.frk.lattice` or `Model.basis`, and pass it to a fit
    as ``basis=``. It is not constructed directly.

    Examples
    --------
    >>> stations = xfrk.tutorial.open_dataset("us_precip_1948")
    >>> basis = stations.frk.basis([30, 200])
    >>> basis.matrix(stations).shape == (5906, len(basis))
    True
    """

    def __len__(self) -> int:
        return self._functions.size

    def __repr__(self) -> str:
        return f"<xfrk.Basis> {describe_basis(self._functions, self._system)}"

    @property
    def knots(self) -> xr.Dataset:
        """The knots, as a Dataset on ``knot``: their position, ``level`` and ``radius``.

        Levels count from 0, coarse first. The radius is in km for longitudes and latitudes. For a
        B-spline it is half the side of its square support. The knots of a model's further terms,
        such as those of ``vertical``, have the level -1, and ``term`` names them.
        """
        functions = self._functions
        units = self._system.distance_units
        positions = functions.positions().T
        is_flat = np.array([not term.group for term in functions.terms])
        levels = functions.per_knot(np.where(is_flat, is_flat.cumsum() - 1, -1)).astype(np.int32)
        radii = functions.per_knot([term.level.reach for term in functions.terms])
        knots = xr.Dataset(
            {
                "level": ("knot", levels, {"long_name": "level, coarse first"}),
                "radius": (
                    "knot",
                    radii,
                    {"long_name": "radius of support"} | ({"units": units} if units else {}),
                ),
            },
            {
                name: ("knot", positions[axis], axis_attrs(self._system, axis))
                for axis, name in enumerate(self._names)
            },
        )
        if functions.added:
            groups = np.array([term.group for term in functions.terms])
            knots["term"] = "knot", functions.per_knot(groups), {"long_name": "further term"}
        return knots

    def matrix(
        self, ds: xr.Dataset | xr.DataArray, *, coords: Sequence[str] | None = None, crs: Any = None
    ) -> sparse.csr_array:
        """Evaluate the functions at a dataset's locations.

        Parameters
        ----------
        ds : Dataset or DataArray
            Points, a grid or a swath, with the variables that any further terms need.
        coords, crs : optional
            Override the detection of its positions, as in `Dataset.frk.fit`.

        Returns
        -------
        scipy.sparse.csr_array
            S, one row a location in C order. A location without a position has an empty row.
        """
        ds = as_dataset(Reader().dataset(ds), "ds")
        positions, convert = locate(ds, self._system, self._names, coords, crs)
        needed = {name for term in self._functions.added for name in term.variables}
        columns = covariates(ds, sorted(needed), positions, "target", None)
        table = position_table(positions).with_variables(columns)
        places, valid = locate_rows(table.loaded().flat(), convert)
        matrix = self._functions.matrix(places)
        indptr = matrix.indptr[np.concatenate([[0], np.cumsum(valid)])]
        return sparse.csr_array(
            (matrix.data, matrix.indices, indptr), shape=(len(valid), len(self))
        )
