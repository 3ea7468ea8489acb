"""Fields that are linear in the trend's columns and the basis, many at a time."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.data.statistics import Design
from xfrk.core.linalg.groups import Groups
from xfrk.core.places import Places


class LinearFields(NamedTuple):
    """Some fields x'β + a'η, a column each: β is `on_x`, and η `on_knots`."""

    design: Design
    on_x: Floats
    on_knots: Floats

    @property
    def kind(self) -> Hashable:
        """What is equal among the fields that `linear_at` can take together."""
        return id(self.design.trend), self.design.learnt

    def columns(self, which: slice) -> Self:
        """Return some of the fields."""
        return type(self)(self.design, self.on_x[:, which], self.on_knots[:, which])


def groups_at(basis: Functions, places: Places) -> Groups:
    """Return the rows of S at places, in their groups."""
    return places.shared(basis, lambda: Groups.of(basis.evaluate(places)[0]), "groups")


def linear_at(basis: Functions, run: Sequence[LinearFields], places: Places) -> list[Floats]:
    """Return the fields of each slice, on (field, place)."""
    first = run[0].design
    x = first.shared_x(places)
    on_x = np.hstack([one.design.from_shared(first, places.source) @ one.on_x for one in run])
    if len(run) == 1:  # Grouping the rows would cost more than it saves.
        matrix = basis.evaluate(places)[0].to_csr(basis.size)
        on_knots = run[0].on_knots
        if not on_knots.flags.c_contiguous:  # Spares a copy of all the knots for every block.
            used = np.unique(matrix.indices)
            matrix = matrix[:, used]
            on_knots = on_knots[used]
        return [(matrix @ on_knots + x @ on_x).T]
    fields = groups_at(basis, places).products([one.on_knots for one in run], x, on_x)
    return np.split(fields, np.cumsum([one.on_x.shape[1] for one in run[:-1]]))
