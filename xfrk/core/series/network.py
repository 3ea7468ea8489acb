"""A series' fixed sites, and the way to tell which of them a place is."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk.core.arrays import Floats, Ints
from xfrk.core.places import Places

# Positions this close, as a share of the network's width, are one site.
_SAME_SITE = 1e-6


class Network(NamedTuple):
    """Each site's row in the data, or -1 if it has none now; and a tree of the embedded sites."""

    rows: Ints
    tree: cKDTree

    def find(self, places: Places, points: Floats) -> Ints:
        """Return each place's site, or -1. Two sites at one position are told apart by row."""
        if places.row is not None:
            order = np.argsort(self.rows)
            site = order[np.searchsorted(self.rows[order], places.row).clip(max=len(order) - 1)]
            return np.where((self.rows[site] == places.row) & (places.row >= 0), site, -1)
        reach = _SAME_SITE * np.ptp(self.tree.data, axis=0).max()
        distance, site = self.tree.query(points, distance_upper_bound=reach)
        return np.where(np.isfinite(distance), site, -1)


class SiteClimate(NamedTuple):
    """Each site's mean and variance over the series."""

    network: Network
    means: Floats
    variances: Floats
