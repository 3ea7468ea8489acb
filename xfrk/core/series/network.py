"""A series' fixed sites, and the way to tell which of them a place is."""

from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.locations import Locations
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend


class Network(NamedTuple):
    """Each site's row in the data, or -1 if it has none now; and where the sites are."""

    rows: Ints
    locations: Locations

    def find(self, places: Places) -> Ints:
        """Return each place's site, or -1: by its row where that is known, else by position."""
        row = np.full(len(places), np.nan) if places.row is None else places.row
        order = np.argsort(self.rows)
        site = order[np.searchsorted(self.rows[order], row).clip(max=len(order) - 1)]
        site = np.where((self.rows[site] == row) & (row >= 0), site, -1)
        is_open = np.isnan(row)
        site[is_open] = self.locations.find(self.locations.surface.embed(places.xy[is_open]))
        return site


class SiteClimate(NamedTuple):
    """Each site's mean and variance over the series.

    Where terms of the trend change in time, `means` leaves them out. They have `slopes`.
    """

    network: Network
    means: Floats
    variances: Floats
    slopes: Floats = np.empty(0)

    def means_at(self, trend: Trend, places: Places, site: Ints) -> Floats:
        """Return the means of some places, each of which is a `site`, under their covariates."""
        if not self.slopes.any():
            return self.means[site]
        return self.means[site] + trend.matrix(places.covariates, len(places)) @ self.slopes
