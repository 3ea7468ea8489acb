"""A series' own locations, and the way to tell which of them a place is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Bools, Ints
from xfrk.core.locations import Locations
from xfrk.core.places import Places


class Elsewhere(NamedTuple):
    """Marks some places, and holds them."""

    is_other: Bools
    places: Places


class Network(NamedTuple):
    """Where some locations are. Sites also have their `rows` in the data, or -1 for none now."""

    rows: Ints
    locations: Locations

    def find(self, places: Places) -> Ints:
        """Return each place's location, or -1: by its row where that is known, else by position.

        A place whose row is -1, such as a grid's cell among stations, is none of them.
        """
        return places.by_place(self, self._found)

    def elsewhere(self, places: Places) -> Elsewhere:
        """Return those of some places that are none of the locations, as the field sees them."""
        is_other = self.find(places) < 0
        if is_other.all() and not places.source:
            return Elsewhere(is_other, places)
        others = places.shared(self, lambda: replace(places.take(is_other), source=0), "others")
        return Elsewhere(is_other, others)

    def _found(self, places: Places) -> Ints:
        row = np.full(len(places), np.nan) if places.row is None else places.row
        location = np.full(len(places), -1)
        is_open = ~(row < 0)
        if len(self.rows):
            order = np.argsort(self.rows)
            nearest = order[np.searchsorted(self.rows[order], row).clip(max=len(order) - 1)]
            location = np.where((self.rows[nearest] == row) & (row >= 0), nearest, -1)
            is_open = np.isnan(row)
        location[is_open] = self.locations.find(self.locations.surface.embed(places.xy[is_open]))
        return location
