"""Cutting a large map into tiles, and the weights that blend them.

Boxes are halved until each holds about the wanted load. A tile is fitted to its box and a halo
around it. Its weight falls smoothly across the box's edge, over half the halo each way, and the
weights add to one. Far from all data they give way to an overview of the whole map.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats
from xfrk.core.geometry import KM_PER_DEGREE, Surface, longitude_span, wrap

# The halo, over the side of a square with the area that the tile's data cover. A small tile
# needs a greater share, to see across the gaps at its edge: about so many knots.
_HALOS = (0.11, 0.25)
_HALO_KNOTS = 24
# In reaches from the nearest data: where the overview begins to count, and where it alone does.
_TRUSTED = 1.5
_IGNORED = 3.0
_WIDEST_DEGREES = 120.0
_FEWEST_POINTS = 60
_CAP = 72.0


def _smooth(share: Floats) -> Floats:
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


def _sides(spherical: bool, low: Floats, high: Floats) -> Floats:
    """Return a box's width and height, as true distances across its middle."""
    return (high - low) * (
        KM_PER_DEGREE * np.array([np.cos(np.radians(low[1] + high[1]) / 2), 1]) if spherical else 1
    )


def _halved(
    spherical: bool, xy: Floats, loads: Floats, box: Floats, most: float
) -> list[tuple[Floats, Floats]]:
    """Return boxes, as their low and high corners, with the points in each."""
    parts = int(np.ceil(loads.sum() / most - 0.15))
    spread = np.ptp(xy, axis=0)
    axis = int(np.argmax(_sides(spherical, xy.min(axis=0), xy.max(axis=0))))
    is_cap = spherical and abs(xy[:, 1]).min() > _CAP - 20
    if (
        parts < 2
        and spherical
        and not is_cap
        and spread.max() > _WIDEST_DEGREES
        and len(xy) > 4 * _FEWEST_POINTS
    ):
        parts = 2
        axis = int(np.argmax(spread))
    order = np.argsort(xy[:, axis], kind="stable")
    along = xy[order, axis]
    load = np.cumsum(loads[order])
    below = (
        xy[:, axis] <= along[np.searchsorted(load, load[-1] * (max(parts, 2) // 2) / max(parts, 2))]
    )
    if parts < 2 or min(below.sum(), np.sum(~below)) < 5:
        return [(box, xy)]
    first = box.copy()
    second = box.copy()
    first[1, axis] = second[0, axis] = (xy[below, axis].max() + xy[~below, axis].min()) / 2
    halves = ((first, below), (second, ~below))
    return [leaf for own, at in halves for leaf in _halved(spherical, xy[at], loads[at], own, most)]


def _bands(
    spherical: bool, xy: Floats, loads: Floats, box: Floats, most: float
) -> list[tuple[Floats, Floats, Floats]]:
    """Set apart each polar cap that has data, so that the other tiles can keep a grid's cells."""
    edges = [box[0, 1], box[1, 1]]
    for sign in (-1, 1) if spherical else ():
        lat = sign * xy[:, 1]
        if (
            lat.max() > _CAP + 8
            and min(loads[lat > _CAP].sum(), loads[lat < _CAP].sum()) > most / 4
        ):
            edges.append(sign * _CAP)
            loads = np.where(lat > _CAP, loads * 2 * np.cos(np.radians(lat)), loads)
    bands = []
    for south, north in pairwise(sorted(edges)):
        at = (xy[:, 1] >= south) & ((xy[:, 1] < north) | (north == box[1, 1]))
        bands += [(xy[at], loads[at], np.array([[box[0, 0], south], [box[1, 0], north]]))] * bool(
            at.any()
        )
    return bands


@dataclass(frozen=True, eq=False)
class Tiling:
    """`boxes` on (tile, low or high, axis), their `halos` as true distances, and where data are.

    `marks` are positions that stand for the data, each with its reach: a share of its tile's side,
    or more if the marks are farther apart than that.
    """

    surface: Surface
    boxes: Floats
    halos: Floats
    marks: Floats

    @classmethod
    def of(
        cls, surface: Surface, xy: Floats, loads: Floats, most: float, thinned: float = 1.0
    ) -> Self:
        """Lay tiles over positions, so that each has at most about so much of their loads.

        Positions from a sample are `thinned` times as far apart as those from all the data. A halo
        need only reach the neighbours among all the data.
        """
        order = np.lexsort(xy.T)
        xy = xy[order]
        loads = loads[order]
        spherical = surface.spherical
        reach = 4 * np.ptp(xy, axis=0).max()
        root = np.array([xy.min(axis=0) - reach, xy.max(axis=0) + reach])
        if spherical:
            middle = sum(longitude_span(xy[:, 0])) / 2
            xy = np.column_stack([wrap(xy[:, 0], middle), xy[:, 1]])
            root = np.array([[middle - 180, -90], [middle + 180, 90]])
        boxes = []
        halos = []
        marks = []
        share = np.clip(_HALO_KNOTS / np.sqrt(most), *_HALOS)
        for box, own in (
            tile
            for band in _bands(spherical, xy, loads, root, most)
            for tile in _halved(spherical, *band, most)
        ):
            points = surface.embed(own)
            count = min(9, len(own))
            radii = cKDTree(points).query(points[:: -(-len(own) // 500)], k=[count])[0]
            side = np.sqrt(np.pi * len(own) * np.mean(radii**2) / (count - 1))
            apart = 1.5 * np.median(radii)
            boxes.append(box)
            halos.append(max(share * side, apart / thinned))
            # Whatever the halo, a tile's basis fades out at about the same share of its side.
            reach = max(_HALOS[0] * side, apart)
            marks.append(np.column_stack([own, np.full(len(own), reach)]))
        return cls(surface, np.array(boxes), np.array(halos), np.vstack(marks))

    def __len__(self) -> int:
        return len(self.boxes)

    @cached_property
    def _margins(self) -> Floats:
        """Each halo in the positions' units, along east and north."""
        if not self.surface.spherical:
            return np.column_stack([self.halos, self.halos])
        north = self.halos / KM_PER_DEGREE
        edge = np.minimum(
            abs(self.boxes[:, :, 1].mean(axis=1)) + np.ptp(self.boxes[:, :, 1], axis=1) / 4, 80
        )
        return np.column_stack([north / np.cos(np.radians(edge)), north])

    def _outside(self, tile: int, axis: int, along: Floats) -> Floats:
        """Return how far positions are beyond a box along an axis, in halos; negative inside."""
        low, high = self.boxes[tile, :, axis]
        if self.surface.spherical and axis == 0:
            if high - low >= 360:
                return np.full(np.shape(along), -np.inf)
            along = wrap(along, (low + high) / 2)
        elif self.surface.spherical:
            low = -np.inf if low <= -90 else low
            high = np.inf if high >= 90 else high
        return np.maximum(low - along, along - high) / self._margins[tile, axis]

    def _round_pole(self, tile: int, lat: Floats) -> Floats:
        """Return how far positions are from a pole that a box touches, in halos; else infinity."""
        halos = np.full(np.shape(lat), np.inf)
        for end, sign in zip(self.boxes[tile, :, 1], (-1, 1), strict=True):
            if self.surface.spherical and sign * end >= 90:
                halos = np.minimum(halos, (90 - sign * lat) / self._margins[tile, 1])
        return halos

    def spans(self, tile: int, axis: int, along: Floats) -> Bools:
        """Mark the positions along one axis that a tile's window may hold."""
        if axis == 0 and self._has_polar_data(tile):
            return np.isfinite(along)
        return self._outside(tile, axis, along) <= 1

    def band(self, tile: int) -> Floats:
        """Return the least and the greatest north of a tile's window."""
        return self.boxes[tile, :, 1] + self._margins[tile, 1] * np.array([-1, 1])

    def _has_polar_data(self, tile: int) -> bool:
        return bool(np.min(self._round_pole(tile, self._latitudes)) <= 2)

    @cached_property
    def _latitudes(self) -> Floats:
        return np.array([self.marks[:, 1].min(), self.marks[:, 1].max()])

    def holds(self, tile: int, x: Floats, y: Floats) -> Bools:
        """Mark the positions in a tile's window. Near a pole it takes in all longitudes."""
        around = self._round_pole(tile, y) <= 2
        return (around | (self._outside(tile, 0, x) <= 1)) & (self._outside(tile, 1, y) <= 1)

    def _raw(self, tile: int, xy: Floats) -> Floats:
        east, north = (_smooth(0.5 - self._outside(tile, axis, xy[:, axis])) for axis in range(2))
        # At a pole all the tiles that meet there count alike, whatever the longitude.
        polar = _smooth(1.5 - self._round_pole(tile, xy[:, 1]))
        return north * (polar + (1 - polar) * east)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.surface.embed(self.marks[:, :2]))

    def trust(self, xy: Floats) -> Floats:
        """Return the weight of all the tiles together."""
        bound = _IGNORED * self.marks[:, 2].max()
        distance, nearest = self._tree.query(self.surface.embed(xy), distance_upper_bound=bound)
        reaches = distance / self.marks[np.minimum(nearest, len(self.marks) - 1), 2]
        return _smooth((_IGNORED - reaches) / (_IGNORED - _TRUSTED))

    def weights(self, tile: int, xy: Floats) -> Floats:
        """Return a tile's weight at finite positions."""
        own = self._raw(tile, xy)
        if (some := own > 0).any():
            xy = xy[some]
            middles = self.boxes.mean(axis=1)
            halves = np.ptp(self.boxes, axis=1) / 2 + self._margins
            apart = abs(middles - middles[tile])
            if self.surface.spherical:
                apart[:, 0] = abs(wrap(apart[:, 0])) * (abs(self.boxes[tile, :, 1]).max() < 90)
            near = np.flatnonzero(np.all(apart <= halves + halves[tile], axis=1))
            own[some] *= self.trust(xy) / np.sum(
                [self._raw(other, xy) for other in near.tolist()], axis=0
            )
        return own
