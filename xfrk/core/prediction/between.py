"""What lies between the cells of a grid, when the finest level is the cells themselves.

Linear B-splines would join the cells by straight lines and claim that nothing else is there. The
cells' own second differences say how rough the field is: their variance grows as (h'Ah)^ν with the
lag h (Kent and Wood, 1997). That law, carried down below one cell, gives the kriging weights of
the 6 × 6 cells around a place, and the variance that they leave. Both depend only on the offset in
the cell, so one table holds them. It fails if the field changes its character below the cell size.
"""

from dataclasses import dataclass

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.compiled import in_place
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.noise.local import FINE, VarianceMap

_SIDE = 6
_STEPS = 16
# A place this near a centre, in cells, is that centre: coordinates are often rounded.
_SNAP = 0.005
_LAGS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
_FEWEST_DIFFERENCES = 12
# Pixels and model grids are smoother below a cell than above it. Too high a ν costs the weights
# under 1% on fields that are not, but narrows the errors, so the variance gets less of a rise.
_SMOOTHER_WEIGHTS = 0.6
_SMOOTHER_VARIANCE = 0.15
_SMOOTHEST = 1.8
_ANISOTROPY_KEPT = 0.75


@in_place
def _interpolate(first: Ints, offsets: Floats, table: Floats, nodes: Floats, out: Floats) -> None:
    """Write the weighted sum of the nodes around each place, and the table's last entry."""
    for place in range(len(first)):
        u, v = offsets[place, 0] * _STEPS, offsets[place, 1] * _STEPS
        i, j = min(int(u), _STEPS - 1), min(int(v), _STEPS - 1)
        for b in range(2):
            for a in range(2):
                share = (u - i if a else 1 - u + i) * (v - j if b else 1 - v + j)
                weights = table[j + b, i + a]
                total = 0.0
                for row in range(_SIDE):
                    for column in range(_SIDE):
                        node = nodes[first[place, 1] + row, first[place, 0] + column]
                        total += weights[row * _SIDE + column] * node
                out[0, place] += share * total
                out[1, place] += share * weights[-1]


def _table(nu: float, metric: Floats) -> Floats:
    """Return, for each offset, the kriging weights less the bilinear ones, and the variance."""
    nu = min(nu + 1e-3 * (abs(nu - 1) < 5e-4), _SMOOTHEST)  # At one the formula is only a limit.

    def covariance(a: Floats, b: Floats) -> Floats:
        lags = a[:, None] - b
        square = np.einsum("abi,ij,abj->ab", lags, metric, lags)
        return (square**nu - square) / (2 * 4**nu - 8)

    def lattice(axis: Floats) -> Floats:
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    cells = lattice(np.arange(_SIDE) - (_SIDE / 2 - 1))
    offsets = lattice(np.linspace(0, 1, _STEPS + 1))
    plane, wanted = (np.column_stack([np.ones(len(xy)), xy]) for xy in (cells, offsets))
    system = np.block([[covariance(cells, cells), plane], [plane.T, np.zeros((3, 3))]])
    right = np.vstack([covariance(cells, offsets), wanted.T])
    solved = np.linalg.solve(system, right)
    bilinear = np.maximum(1 - abs(offsets[:, None] - cells), 0).prod(axis=2)
    variance = np.maximum(-np.sum(solved * right, axis=0), 0)
    return np.column_stack([solved[:-3].T - bilinear, variance]).reshape(_STEPS + 1, _STEPS + 1, -1)


@dataclass(frozen=True, eq=False)
class Between:
    """The finest level's weights, and which of its cells were `seen`.

    Without `is_smooth` only the variance is corrected.
    """

    level: SplineLevel
    eta: Floats
    seen: Bools
    local: VarianceMap | None
    is_smooth: bool

    def _lattice(self, values: Floats, outside: float) -> Floats:
        """Return the knots' values by row and column, with room around them."""
        number = np.pad(self.level.number, _SIDE, constant_values=-1)
        return np.append(values, outside)[number]

    @cached_property
    def _nodes(self) -> Floats:
        return self._lattice(self.eta * self.level.taper, 0.0)

    def _roughness(self, seen: Bools) -> Floats | None:
        """Return the variance of second differences at one and two steps of each lag."""
        scale = np.ones(len(seen)) if self.local is None else self.local.at_knots[-len(seen) :]
        z = self._lattice(np.where(seen, self.eta, np.nan), np.nan)
        v = self._lattice(scale, 1.0)
        variances = np.empty((2, len(_LAGS)))
        for number, lag in enumerate(_LAGS[:, ::-1]):
            both = np.array(
                [np.roll(z, h, (0, 1)) - 2 * z + np.roll(z, -h, (0, 1)) for h in (lag, 2 * lag)]
            )
            whole = np.isfinite(both).all(axis=0)
            if whole.sum() < _FEWEST_DIFFERENCES:
                return None
            variances[:, number] = np.mean(both[:, whole] ** 2 / v[whole], axis=1)
        return variances

    @cached_property
    def _weights(self) -> Floats:
        variances = self._roughness(self.seen)
        variances = self._roughness(self.level.taper > 0) if variances is None else variances
        if variances is None or not variances.all():
            return np.zeros((_STEPS + 1, _STEPS + 1, _SIDE**2 + 1))
        nu = max(float(np.log(variances[1] / variances[0]).mean() / np.log(4)), 0.15)
        scale = np.sqrt(variances[0, 0] * variances[0, 1])
        smoother = nu + _SMOOTHER_WEIGHTS
        xx, yy, rising, falling = (variances[0] / scale) ** (
            _ANISOTROPY_KEPT / min(smoother, _SMOOTHEST)
        )
        stretch = float(np.clip(xx, 0.1, 10))
        shear = float(np.clip((xx + yy) * (rising - falling) / (rising + falling) / 2, -0.8, 0.8))
        metric = np.array([[stretch, shear], [shear, 1 / stretch]])
        table = _table(smoother, metric)
        table[..., -1] = scale * _table(nu + _SMOOTHER_VARIANCE, metric)[..., -1]
        table[..., :-1] *= self.is_smooth
        return table

    def at(self, xy: Floats) -> Floats:
        """Return what to add to the mean and to the variance at positions."""
        cells = self.level.in_cells(self.level.place(xy))
        out = np.zeros((2, len(xy)))
        wanted = np.any(abs(cells - np.round(cells)) > _SNAP, axis=1)
        wanted &= np.all((cells > -1) & (cells < self.level.shape), axis=1)
        if wanted.any():
            below = np.floor(cells[wanted])
            corrections = np.zeros((2, wanted.sum()))
            offsets = np.clip((cells[wanted] - below - _SNAP) / (1 - 2 * _SNAP), 0, 1)
            first = below.astype(np.int64) + _SIDE - (_SIDE // 2 - 1)
            _interpolate(first, offsets, self._weights, self._nodes, corrections)
            corrections[1] *= 1 if self.local is None else self.local.at(xy[wanted])[FINE]
            out[:, wanted] = corrections
        return out
