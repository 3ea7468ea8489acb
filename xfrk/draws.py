"""Exact draws from the conditional distribution of the field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xfrk import rows
from xfrk.arrays import Array, Floats, Ints
from xfrk.covariance.systems import System
from xfrk.observations import Places, scramble
from xfrk.predictor import Kriged, locate

OFFSET = "offset_"
"""Columns with this prefix sum to each row's number in the whole target."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of β and η, a column a member, and the keys from which their δ is generated.

    Where a level has faded out, one draw a member stands in for it everywhere. That is exact
    for a point, and errs on the side of caution for a mean over points.
    """

    kriged: Kriged
    beta: Floats
    eta: Floats
    far: Floats
    keys: Ints

    @classmethod
    def draw(
        cls, kriged: Kriged, system: System | None, members: int, seed: list[int]
    ) -> "Ensemble":
        """Draw members with the factor of P, or with none for a field that has no error."""
        posterior, generator = kriged.posterior, np.random.default_rng(seed)
        trend, levels, weights, cells = generator.spawn(4)
        z = trend.standard_normal((members, len(posterior.beta))).T
        eta = posterior.fields[:, :1] - posterior.fields[:, 1:] @ z
        if system is not None:
            eta += system.colour(
                np.ascontiguousarray(weights.standard_normal((members, len(eta))).T)
            )
        return cls(
            kriged,
            posterior.beta[:, None] + posterior.trend_root @ z,
            eta,
            levels.standard_normal((members, len(posterior.far))).T,
            cells.integers(2**63, size=members, dtype=np.uint64),
        )

    def at(self, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return some members at places, a row a place. δ depends on `numbers`, not on chunks."""
        posterior = self.kriged.posterior
        design, eta = posterior.design, self.eta[:, members]
        basis_rows, sums = posterior.basis.evaluate(places.xy)
        matrix = basis_rows.to_csr(posterior.basis.size)
        if eta.shape != self.eta.shape:  # Spares a copy of all the knots for every block.
            used = np.unique(matrix.indices)
            matrix, eta = matrix[:, used], eta[used]
        values = matrix @ eta + design.x(places) @ self.beta[:, members] + design.mean
        values += np.sqrt(posterior.unreached(sums)).T @ self.far[:, members]
        if self.kriged.fine:
            bits = scramble(scramble(numbers.astype(np.uint64))[:, None] + self.keys[members])
            white = ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
            values += np.sqrt(self.kriged.fine * places.weights())[:, None] * white
        return self.kriged.transform.inverse(values, self.kriged.noise)


def row_numbers(columns: rows.Columns) -> Ints:
    """Return each row's number in the whole target."""
    zero = np.zeros(len(columns[rows.X]), np.int64)
    return sum((column for key, column in columns.items() if key.startswith(OFFSET)), zero)


def evaluate_draws(
    convert: Callable[[Floats], Floats],
    ensemble: Ensemble | None,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    """Return consecutive members at some rows, a row a member."""
    places, valid = locate(columns, convert)
    out = np.full((len(wanted), len(valid)), np.nan)
    if ensemble is not None:
        members = slice(wanted[0], wanted[-1] + 1)
        out[:, valid] = ensemble.at(places, row_numbers(columns)[valid], members).T
    return out
