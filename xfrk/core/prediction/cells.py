"""Predicting and drawing the means over a target's cells, as regions of their quadrature nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Array, Floats
from xfrk.core.basis.cells import node_counts, quadrature
from xfrk.core.data import rows
from xfrk.core.data.observations import hashes
from xfrk.core.data.rows import Outputs
from xfrk.core.noise.nugget import Roughness
from xfrk.core.places import Places
from xfrk.core.prediction.draws import Ensemble, members_at
from xfrk.core.prediction.points import Request, locate
from xfrk.core.prediction.predictor import Normal, Predictor
from xfrk.core.prediction.regions import Cells, region_means
from xfrk.errors import InputError

# The nodes that are averaged at once: with one factor, or from draws that each cell must hold.
_NODES_AT_ONCE = 1_000_000
_DRAWN_NODES_AT_ONCE = 8_000


def _as_regions(predictor: Predictor, places: Places) -> Cells:
    assert places.corners is not None
    basis = predictor.basis
    xy, mean = quadrature(basis.surface, basis.levels[-1], places.corners)
    owner = np.repeat(np.arange(len(places)), np.diff(mean.indptr))
    # The nodes' δ are independent, and their mean must have the variance of the cell's.
    weight = Roughness(basis)(places).weights() / mean.power(2).sum(axis=1)
    nodes = replace(replace(places, weight=weight, corners=None).take(owner), xy=xy)
    return Cells(nodes, hashes(*xy.T), sparse.csc_array(mean))


def cell_draws(
    convert: Callable[[Floats], Floats],
    run: Sequence[Ensemble],
    columns: rows.Columns,
    wanted: Array,
) -> Outputs:
    """Return consecutive members of each slice as means over the cells of some rows."""
    places, valid = locate(columns, convert)
    if not len(places):
        return Outputs([], valid)
    assert places.corners is not None
    basis = run[0].predictor.basis
    nodes = node_counts(basis.surface, basis.levels[-1], places.corners)
    batch = np.cumsum(nodes) // _DRAWN_NODES_AT_ONCE
    members = slice(wanted[0], wanted[-1] + 1)
    made = np.empty((len(run), len(wanted), len(places)))
    for number in np.unique(batch):
        cells = _as_regions(run[0].predictor, places.take(batch == number))
        for own, draws in zip(
            made, members_at(run, cells.places, cells.numbers, members), strict=True
        ):
            own[:, batch == number] = (cells.areas @ draws).T
    return Outputs(list(made), valid)


class CellRequest(Request):
    """A `Request` for places that have corners. Its predictor must keep its origin."""

    def at(
        self, run: Sequence[Predictor], places: Places, own: Floats | None
    ) -> list[list[Floats]]:
        return [self._of_slice(posterior, places, own) for posterior in run]

    def _of_slice(self, posterior: Predictor, places: Places, own: Floats | None) -> list[Floats]:
        assert places.corners is not None
        basis = posterior.basis
        is_linear = posterior.transform.is_linear
        if not is_linear and (self.quantiles or self.thresholds):
            raise InputError(
                'support="cells" gives no quantiles or exceedances under a transform or a family. '
                "Take them from the draws of simulate."
            )
        nodes = node_counts(basis.surface, basis.levels[-1], places.corners)
        batch = np.cumsum(nodes) // (_NODES_AT_ONCE if is_linear else _DRAWN_NODES_AT_ONCE)
        batches = (_as_regions(posterior, places.take(batch == n)) for n in np.unique(batch))
        mean, error, _ = np.hstack([region_means([posterior], cells)[0] for cells in batches])
        if self.max_distance is not None:
            mean[far := np.isinf(self.nearest(posterior, places)[0])] = np.nan
            error[far] = np.nan
        if not is_linear:
            return [mean, error][: self.outputs]
        normal = Normal(mean, error**2, np.zeros(len(mean)))
        return self.finish(replace(posterior, sites=None), places, normal, own)
