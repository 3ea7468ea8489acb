"""Nearly uniform points on the sphere: the icosahedral Snyder equal-area (ISEA) grids."""

import itertools

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.geometry import EARTH_RADIUS, lonlat_of, unit_vectors


def _icosahedron() -> tuple[Floats, list[tuple[int, ...]]]:
    """Return the vertices and faces, turned as ISEA grids are: each pole halves an edge."""
    high = np.degrees(np.arctan((1 + np.sqrt(5)) / 2))
    north = [(11.25, high), (-168.75, high), (-78.75, 90 - high), (101.25, 90 - high)]
    half = unit_vectors(np.array([*north, (high - 78.75, 0), (-high - 78.75, 0)]))
    vertices = np.concatenate([half, -half])
    near = vertices @ vertices.T > 0.4
    triples = itertools.combinations(range(12), 3)
    return vertices, [face for face in triples if near[np.ix_(face, face)].all()]


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _equal_area(weights: Floats, corners: Floats) -> Floats:
    """Map barycentric points of a face to the sphere, for weights in descending order.

    Snyder's projection keeps areas in each triangle of face centre, vertex and edge midpoint:
    a ray from the centre cuts off the same share of the area as it does in the plane.
    """
    centre = _unit(corners.sum(axis=0))
    vertex = corners[0]
    middle = _unit(corners[:2].sum(axis=0))
    outward = 1 - 3 * weights[:, 2]
    share = 2 * (weights[:, 1] - weights[:, 2]) / np.maximum(outward, 1e-300)
    along = _unit(middle - (middle @ vertex) * vertex)
    # Solve tan(area / 2) = |c·(v x p)| / (1 + c·v + v·p + c·p) for p on the edge.
    tangent = np.tan(share * np.pi / 60)
    height = abs(centre @ np.cross(vertex, along))
    angle = 2 * np.arctan2(tangent * (1 + centre @ vertex), height - tangent * (centre @ along))
    rim = np.outer(np.cos(angle), vertex) + np.outer(np.sin(angle), along)
    cosine = rim @ centre
    distance = 2 * np.arcsin(outward * np.sqrt((1 - cosine) / 2))
    direction = _unit(rim - np.outer(cosine, centre))
    return np.outer(np.cos(distance), centre) + np.sin(distance)[:, None] * direction


def _grid(frequency: int, thinned: bool) -> Floats:
    """Return the nodes of the faces cut into `frequency` parts a side, or every third of them."""
    i, j = np.triu_indices(frequency + 1)
    counts: Ints = np.column_stack([i, j - i, frequency - j])
    if thinned:
        counts = counts[(counts[:, 0] - counts[:, 1]) % 3 == 0]
    vertices, faces = _icosahedron()
    # Every face is a linear image of the first, so the projection is worked out once.
    first = vertices[list(faces[0])]
    ranking = np.argsort(-counts, axis=1, kind="stable")
    mapped = _equal_area(np.take_along_axis(counts, ranking, axis=1) / frequency, first)
    mixture = np.empty(counts.shape)
    np.put_along_axis(mixture, ranking, mapped @ np.linalg.inv(first), axis=1)
    corners_used = (counts > 0) @ [1, 2, 4]
    points = []
    taken: set[tuple[int, ...]] = set()
    for face in faces:  # An edge or a vertex belongs to the first face that has it.
        parts = {m: tuple(v for bit, v in enumerate(face) if m >> bit & 1) for m in range(1, 8)}
        fresh = [mask for mask, part in parts.items() if part not in taken]
        taken.update(parts.values())
        points.append(mixture[np.isin(corners_used, fresh)] @ vertices[list(face)])
    return lonlat_of(np.concatenate(points))


def icosahedral(frequency: int) -> Floats:
    """Return the 10 f² + 2 points of the grid of frequency f."""
    return _grid(frequency, thinned=False)


def icosahedral_spacing(frequency: float) -> float:
    """Return the mean distance in km between neighbours; it falls as one over the frequency."""
    return float(EARTH_RADIUS * np.sqrt(4 * np.pi / (10 * np.sqrt(3) / 2)) / frequency)


def isea3h(resolution: int) -> Floats:
    """Return the 10 · 3^resolution + 2 centres of the aperture-3 hexagonal grid."""
    return _grid(3 ** ((resolution + 1) // 2), thinned=resolution % 2 == 1)


def isea3h_resolution(count: float) -> int:
    """Return the resolution that has about `count` centres."""
    return max(0, round(float(np.log(max(count - 2, 1) / 10) / np.log(3))))
