"""What every level of a basis has in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from xfrk.core.arrays import Bools, Floats
from xfrk.core.linalg.rows import Rows
from xfrk.core.places import Places

# A level of the default model runs this many spacings past the data, fading as it goes.
MARGIN = 4.5
_FULL_WEIGHT = 2.2


def fade(steps: Floats) -> Floats:
    """Return the weight of a knot that lies `steps` spacings from the data."""
    return np.clip((MARGIN + 1 - steps) / (MARGIN + 1 - _FULL_WEIGHT), 0, 1)


@dataclass(frozen=True, eq=False)
class Level(ABC):
    """Functions of one shape and size. `taper` scales each one."""

    taper: Floats

    @property
    def size(self) -> int:
        """The number of knots."""
        return len(self.taper)

    @property
    def is_bilinear(self) -> bool:
        """Whether the functions are linear B-splines, as those on a grid's own cells are."""
        return False

    @property
    @abstractmethod
    def label(self) -> str:
        """The functions' name, in the plural."""

    @property
    @abstractmethod
    def spacing(self) -> float:
        """The typical distance between neighbouring knots."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance from a knot at which its function ends."""

    @property
    @abstractmethod
    def width(self) -> int:
        """A bound on the number of functions that are non-zero at one place."""

    @property
    @abstractmethod
    def system(self) -> Hashable:
        """What is equal among the levels that `place` positions alike."""

    @abstractmethod
    def positions(self) -> Floats:
        """Return the knots' positions."""

    @abstractmethod
    def place(self, xy: Floats) -> Floats:
        """Return positions in the Cartesian coordinates that the level works in."""

    @abstractmethod
    def nodes(self) -> Floats:
        """Return the knots in those coordinates."""

    @abstractmethod
    def append(self, points: Floats, offset: int, rows: Rows) -> Floats:
        """Append the functions at placed points to `rows`, from column `offset`; return sums."""

    @abstractmethod
    def overlaps(self, other: Self) -> csr_array:
        """Mark the pairs of a function here and one in `other` whose supports meet."""

    @abstractmethod
    def steps_to(self, xy: Floats) -> Floats:
        """Return each knot's distance to the nearest position, in spacings; inf past the margin."""

    @abstractmethod
    def subset(self, keep: Bools) -> Self:
        """Return the level with some of its knots."""

    def points(self, places: Places) -> Floats:
        """Return `place` of some places, which keep it for all levels that have it in common."""
        return places.by_place(
            None, lambda own: self.place(own.xy), self.system, take=lambda xy, at: xy[at]
        )

    def around(self, steps: Floats) -> Self:
        """Return the level cut down to a fading margin around the data, given `steps_to` them."""
        return replace(self, taper=np.minimum(self.taper, fade(steps))).subset(steps <= MARGIN)

    def rows(self, points: Floats) -> Rows:
        """Return this level's functions at placed points."""
        rows = Rows.empty(len(points), self.width)
        self.append(points, 0, rows)
        return rows
