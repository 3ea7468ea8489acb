"""Exact draws from the conditional distribution of the field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Places, scramble
from xfrk.core.prediction.points import locate
from xfrk.core.prediction.posterior import Posterior

OFFSET = "offset_"
"""Columns with this prefix sum to each row's number in the whole target."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of β and η, a column a member, and the keys from which their δ is generated.

    Where a level has faded out, one draw a member stands in for it everywhere. That is exact
    for a point, and errs on the side of caution for a mean over points.
    """

    posterior: Posterior
    beta: Floats
    eta: Floats
    far: Floats
    keys: Ints

    @classmethod
    def draw(cls, posterior: Posterior, members: int, seed: list[int]) -> "Ensemble":
        """Draw β, then η given β by a triangular solve with the factor of P."""
        system, generator = posterior.factor(), np.random.default_rng(seed)
        trend, levels, weights, cells = generator.spawn(4)
        z = trend.standard_normal((members, len(posterior.beta))).T
        eta = posterior.fields[:, :1] - posterior.fields[:, 1:] @ z
        if system is not None:
            eta += system.colour(
                np.ascontiguousarray(weights.standard_normal((members, len(eta))).T)
            )
        return cls(
            posterior.alone(),
            posterior.beta[:, None] + posterior.trend_root @ z,
            eta,
            levels.standard_normal((members, len(posterior.far))).T,
            cells.integers(2**63, size=members, dtype=np.uint64),
        )

    def at(self, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return some members at places, a row a place. δ depends on `numbers`, not on chunks."""
        posterior = self.posterior
        design, eta = posterior.design, self.eta[:, members]
        basis_rows, sums = posterior.basis.evaluate(places.xy)
        matrix = basis_rows.to_csr(posterior.basis.size)
        if eta.shape != self.eta.shape:  # Spares a copy of all the knots for every block.
            used = np.unique(matrix.indices)
            matrix, eta = matrix[:, used], eta[used]
        values = matrix @ eta + design.x(places) @ self.beta[:, members] + design.mean
        values += np.sqrt(posterior.unreached(sums)).T @ self.far[:, members]
        if (fine := posterior.nugget.of_field(places)).any():
            bits = scramble(scramble(numbers.astype(np.uint64))[:, None] + self.keys[members])
            white = ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
            values += np.sqrt(fine)[:, None] * white
        return posterior.transform.inverse(values, posterior.nugget.split[1])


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
