"""The plane and the sphere, and the charts in which knots are laid out.

Positions travel as an (n, 2) array: x and y, or longitude and latitude in degrees.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from xfrk.core.arrays import Floats

EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
# Farther than this from the centre, a stereographic map stretches distances by over a quarter.
_REGIONAL_DEGREES = 55.0
# At this a few remote places still lie on a map of bearable size, stretched fivefold.
_REMOTEST_DEGREES = 125.0


def unit_vectors(lonlat: Floats) -> Floats:
    """Return the points of the unit sphere at these longitudes and latitudes."""
    lon = np.radians(lonlat[:, 0])
    lat = np.radians(lonlat[:, 1])
    ring = np.cos(lat)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def lonlat_of(vectors: Floats) -> Floats:
    """Return the longitudes and latitudes of vectors of any length."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def wrap(lon: Floats, centre: Floats | float = 0.0) -> Floats:
    """Return longitudes within 180 degrees of `centre`."""
    return lon - 360 * np.floor((lon - centre + 180) / 360)


def longitude_span(lon: Floats) -> tuple[float, float]:
    """Return the west and east ends of the shortest arc that holds every longitude."""
    ring = np.unique(wrap(lon))
    gaps = np.diff(ring, prepend=ring[-1] - 360)
    widest = int(np.argmax(np.round(gaps, 9)))
    west = ring[widest]
    east = ring[widest - 1]
    return float(west), float(east if widest == 0 else east + 360)


@dataclass(frozen=True)
class Surface:
    """The plane, in the data's own units, or the sphere, in km."""

    spherical: bool

    def embed(self, xy: Floats) -> Floats:
        """Return Cartesian points whose straight distances order as true distances do."""
        return EARTH_RADIUS * unit_vectors(xy) if self.spherical else xy

    def arc(self, chord: Floats) -> Floats:
        """Return the true distances for straight distances between embedded points."""
        if not self.spherical:
            return chord
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))

    def chord(self, arc: float) -> float:
        """Return the straight distance for a true distance."""
        if not self.spherical:
            return arc
        return float(2 * EARTH_RADIUS * np.sin(min(arc / (2 * EARTH_RADIUS), np.pi / 2)))

    def distances(self, xy: Floats) -> Floats:
        """Return the true distance between each pair of positions."""
        points = self.embed(xy)
        return self.arc(cdist(points, points))

    def nearest_distances(self, xy: Floats) -> Floats:
        """Return the true distance from each position to the next nearest."""
        points = self.embed(xy)
        return self.arc(cKDTree(points).query(points, k=2)[0][:, 1])

    def extent(self, xy: Floats) -> float:
        """Return the longest side of the box around the positions, as a true distance."""
        return float(self.arc(np.ptp(self.embed(xy), axis=0)).max())


@dataclass(frozen=True)
class Chart:
    """A map from positions to a plane on which a lattice can be laid.

    The stereographic chart is in km about a centre. The graticule is longitude and latitude
    themselves, unwrapped about a central meridian.
    """

    kind: Literal["plane", "stereographic", "graticule"] = "plane"
    lon: float = 0.0
    lat: float = 0.0

    def _frame(self) -> Floats:
        """Return the east, north and up directions at the centre."""
        ends = [[self.lon + 90, 0], [self.lon, self.lat + 90], [self.lon, self.lat]]
        return unit_vectors(np.array(ends, dtype=float))

    def forward(self, xy: Floats) -> Floats:
        """Return the chart's coordinates of positions."""
        if self.kind == "plane":
            return xy
        if self.kind == "graticule":
            return np.column_stack([wrap(xy[:, 0], self.lon), xy[:, 1]])
        return self.project(unit_vectors(xy))

    def project(self, vectors: Floats) -> Floats:
        """Return the stereographic coordinates of unit vectors."""
        local = vectors @ self._frame().T
        return local[:, :2] * (2 * EARTH_RADIUS / np.maximum(1 + local[:, 2:], 1e-12)) + np.where(
            local[:, 2:] < 1e-9 - 1,
            1e12,
            0.0,  # The antipode lies at infinity, not at 0/0.
        )

    def inverse(self, points: Floats) -> Floats:
        """Return the positions at the chart's coordinates."""
        if self.kind != "stereographic":
            return points
        half = points / (2 * EARTH_RADIUS)
        local = np.column_stack([2 * half, 1 - np.sum(half**2, axis=1)])
        return lonlat_of(local @ self._frame())


def bulk_chart(surface: Surface, xy: Floats) -> Chart | None:
    """Return `regional_chart`, or that of the bulk of the positions if only a few are remote."""
    if (chart := regional_chart(surface, xy)) is not None:
        return chart
    vectors = unit_vectors(xy)
    middle = np.median(vectors, axis=0)
    degrees = np.degrees(
        np.arccos(np.clip(vectors @ middle / (np.linalg.norm(middle) + 1e-300), -1, 1))
    )
    is_bulk = degrees < _REGIONAL_DEGREES - 10
    is_region = is_bulk.mean() >= 0.9 and degrees.max() < _REMOTEST_DEGREES
    return regional_chart(surface, xy[is_bulk]) if is_region else None


def regional_chart(surface: Surface, xy: Floats) -> Chart | None:
    """Return a conformal chart centred on the positions, or None if they span much of the globe."""
    if not surface.spherical:
        return Chart()
    vectors = unit_vectors(xy)
    centre = lonlat_of(vectors.mean(axis=0, keepdims=True))
    for _ in range(3):  # From the centre of mass to the middle of the box around the data.
        chart = Chart("stereographic", float(centre[0, 0]), float(centre[0, 1]))
        middle = [(axis.min() + axis.max()) / 2 for axis in chart.project(vectors).T]
        centre = chart.inverse(np.array([middle]))
    lowest = (vectors @ unit_vectors(np.array([[chart.lon, chart.lat]]))[0]).min()
    return chart if lowest > np.cos(np.radians(_REGIONAL_DEGREES)) else None
