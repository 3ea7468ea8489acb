"""Predicting and drawing the means over a target's cells, as regions of their quadrature nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.cells import node_counts, quadrature
from xfrk.core.data.observations import hashes
from xfrk.core.places import Places
from xfrk.core.prediction.draws import Ensemble, members_at
from xfrk.core.prediction.points import Request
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
    nodes = replace(places.centres().take(owner), xy=xy)
    return Cells(nodes, hashes(*xy.T), sparse.csc_array(mean))


def _in_batches(predictor: Predictor, places: Places, nodes: int) -> Iterator[tuple[Bools, Cells]]:
    """Yield batches of cells that have about so many nodes: their marks, and their regions."""
    assert places.corners is not None
    basis = predictor.basis
    batch = np.cumsum(node_counts(basis.surface, basis.levels[-1], places.corners)) // nodes
    for number in np.unique(batch):
        yield batch == number, _as_regions(predictor, places.take(batch == number))


def cell_draws(run: Sequence[Ensemble], places: Places, numbers: Ints, members: slice) -> Floats:
    """Return some members of each slice as means over cells, on (slice, cell, member).

    δ goes by the numbers of the nodes, so those of the cells are not used.
    """
    made = np.empty((len(run), len(places), members.stop - members.start))
    for which, cells in _in_batches(run[0].predictor, places, _DRAWN_NODES_AT_ONCE):
        each = members_at(run, cells.places, cells.numbers, members)
        made[:, which] = [cells.areas @ draws for draws in each]
    return made


class CellRequest(Request):
    """A `Request` for places that have corners. Its predictor must keep its origin."""

    def at(
        self, run: Sequence[Predictor], places: Places, own: Floats | None
    ) -> list[list[Floats]]:
        is_linear = run[0].transform.is_linear
        if not is_linear and (self.quantiles or self.thresholds):
            raise InputError(
                'support="cells" gives no quantiles or exceedances under a transform or a family. '
                "Take them from the draws of simulate."
            )
        nodes = _NODES_AT_ONCE if is_linear else _DRAWN_NODES_AT_ONCE
        means = np.empty((len(run), 3, len(places)))
        for which, cells in _in_batches(run[0], places, nodes):
            for some in blocks(0, len(run), max(_NODES_AT_ONCE // len(cells.numbers), 1)):
                means[some, :, which] = region_means(run[some], cells)
        return [
            self._outputs(posterior, places, mean, error, own)
            for posterior, (mean, error, _) in zip(run, means, strict=True)
        ]

    def _outputs(
        self, posterior: Predictor, places: Places, mean: Floats, error: Floats, own: Floats | None
    ) -> list[Floats]:
        if self.max_distance is not None:
            mean[far := np.isinf(self.nearest(posterior, places)[0])] = np.nan
            error[far] = np.nan
        if not posterior.transform.is_linear:
            return [mean, error][: self.outputs]
        normal = Normal(mean, error**2, np.zeros(len(mean)))
        return self.finish(replace(posterior, sites=None), places, normal, own)
