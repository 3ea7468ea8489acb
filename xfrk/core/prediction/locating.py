"""Finding the rows of a target at which a prediction can be made, for a run of slices.

The slices of a run may be wanted at different rows, as in filling gaps, or have covariates of their
own. Their rows are then located together, and each slice gets its part of that one block.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from xfrk._runtime.caching import Latest
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.data import rows
from xfrk.core.places import Block, Origin


class _CommonRows:
    """The rows that any slice of a run can use. The slices differ in the `own` columns."""

    def __init__(self, each: Sequence[rows.Columns], own: Collection[str]) -> None:
        self._each = each
        self._own = own
        self._located: Latest[tuple[Block, Bools]] = Latest()

    def _together(self) -> rows.Columns:
        """Return columns in which each row has the values of the first slice that can use it."""
        is_usable = np.array([rows.usable(columns) for columns in self._each])
        first = is_usable.argmax(axis=0), np.arange(is_usable.shape[1])
        own = {key: np.array([one[key] for one in self._each])[first] for key in self._own}
        return {**self._each[0], **own}

    def part(
        self, columns: rows.Columns, convert: Callable[[Floats], Floats]
    ) -> tuple[Block, Bools]:
        """Do as `locate` for one of the slices."""
        whole, is_common = self._located.get((convert,), lambda: locate(self._together(), convert))
        valid = is_common & rows.usable(columns)
        which = np.flatnonzero(valid[is_common])
        places = rows.as_places({key: column[valid] for key, column in columns.items()})
        corners = None if whole.corners is None else whole.corners[which]
        places = replace(places, xy=whole.xy[which], corners=corners)
        own = [name for name in places.covariates if rows.COVARIATE + name in self._own]
        return Block.within(Origin(whole, which, own), places), valid


class _SliceRows(dict[str, Array]):
    """One slice's columns, which know of the rows that are `common` to its run."""

    def __init__(self, columns: rows.Columns, common: _CommonRows) -> None:
        super().__init__(columns)
        self.common = common


def have_same_places(own: Collection[str]) -> bool:
    """Say whether slices that differ in their `own` columns can be parts of one block."""
    return not {rows.X, rows.Y, rows.WEIGHT, rows.ROW, *rows.corners_in(own)} & set(own)


def in_one_run(shared: rows.Columns, own: Sequence[rows.Columns]) -> Sequence[rows.Columns]:
    """Return the columns of each slice of a run, given those that are its `own`."""
    each = [{**shared, **columns} for columns in own]
    if len(each) < 2 or not have_same_places(own[0]):
        return each
    common = _CommonRows(each, list(own[0]))
    return [_SliceRows(columns, common) for columns in each]


def locate(columns: rows.Columns, convert: Callable[[Floats], Floats]) -> tuple[Block, Bools]:
    """Return the rows at which a prediction can be made, in the model's system, and mark them."""
    if isinstance(columns, _SliceRows):
        return columns.common.part(columns, convert)
    valid = rows.usable(columns)
    places = rows.as_places(columns)
    places = places if valid.all() else places.take(valid)
    xy = convert(places.xy) if len(places) else places.xy
    if xy is places.xy:
        return Block.of(places), valid
    held = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    places = replace(places, xy=xy)
    if places.corners is not None:
        corners = convert(places.corners.reshape(-1, 2)).reshape(places.corners.shape)
        places = replace(places, corners=corners)
        held = held & np.isfinite(corners).all(axis=(1, 2))
    valid[valid] = held
    return Block.of(places).take(held), valid
