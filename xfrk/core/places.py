"""Places at which the field is observed or wanted."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from xfrk.core.arrays import Array, Floats, Ints

_Value = TypeVar("_Value")


def _along_last_axis(values: Any, which: Ints) -> Any:
    return values[..., which]


@dataclass(frozen=True, eq=False)
class Places:
    """Positions, with what the trend and the fine scale need there."""

    xy: Floats
    covariates: Mapping[str, Array] = field(default_factory=dict)
    weight: Floats | None = None  # Vδ
    corners: Floats | None = None  # on (place, corner, axis), if each stands for a cell's mean
    size: Floats | None = None  # the exposure or the trials of a count
    time: Floats | None = None  # where each has its own
    row: Floats | None = None  # which fitted location each is: -1 for none, NaN if not known
    source: int = 0  # which of the further sources sees these places; 0 for the field itself

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, which: slice | Array) -> Self:
        """Return some of the rows."""
        columns: Any = {k: v[which] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        covariates = {name: column[which] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **columns)

    def centres(self) -> Self:
        """Return the places as points, without any corners."""
        return self if self.corners is None else replace(self, corners=None)

    def sizes(self) -> Floats:
        """Return the exposures or the trials."""
        return np.ones(len(self)) if self.size is None else self.size

    def weights(self) -> Floats:
        """Return Vδ."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def shared(self, owner: object, make: Callable[[], _Value], detail: Hashable = None) -> _Value:
        """Return what an `owner`, such as a basis, makes of these places. It must not be changed.

        A `Block` makes it only once for each owner and `detail`.
        """
        return make()

    def by_place(
        self,
        owner: object,
        make: Callable[["Places"], _Value],
        detail: Hashable = None,
        variables: Collection[str] = (),
        take: Callable[[_Value, Ints], _Value] = _along_last_axis,
    ) -> _Value:
        """Do as `shared` for what follows from each place's own position and some `variables`.

        One slice's part of a block can then `take` its rows from those of the whole.
        """
        return self.shared(owner, lambda: make(self), detail)


class Origin(NamedTuple):
    """Says `which` rows of a `whole` block one slice has, and the covariates that are its `own`."""

    whole: "Block"
    which: Ints
    own: Collection[str]


class Block(Places):
    """Places at which a run of slices is wanted. They keep what those slices share."""

    __slots__ = ("_made", "_origin")
    _origin: Origin
    _made: dict[Hashable, tuple[object, Any]]

    @classmethod
    def of(cls, places: Places) -> Self:
        """Return some places as a block."""
        return cls(**{one.name: getattr(places, one.name) for one in fields(Places)})

    @classmethod
    def within(cls, origin: Origin, places: Places) -> Self:
        """Return one slice's places as a part of those of its run."""
        block = cls.of(places)
        object.__setattr__(block, "_origin", origin)
        return block

    def take(self, which: slice | Array) -> Self:
        is_all = isinstance(which, np.ndarray) and which.dtype == bool and which.all()
        if is_all:
            return self
        part = super().take(which)
        if hasattr(self, "_origin"):
            return self.within(self._origin._replace(which=self._origin.which[which]), part)
        return part

    def shared(self, owner: object, make: Callable[[], _Value], detail: Hashable = None) -> _Value:
        if not hasattr(self, "_made"):
            object.__setattr__(self, "_made", {})
        key = id(owner), detail
        if key not in self._made:
            self._made[key] = owner, make()  # While the owner is held, no other takes its id.
        return self._made[key][1]

    def by_place(
        self,
        owner: object,
        make: Callable[[Places], _Value],
        detail: Hashable = None,
        variables: Collection[str] = (),
        take: Callable[[_Value, Ints], _Value] = _along_last_axis,
    ) -> _Value:
        if not hasattr(self, "_origin") or any(name in self._origin.own for name in variables):
            return super().by_place(owner, make, detail)
        whole, which, _ = self._origin
        of_whole = whole.by_place(owner, make, detail)
        if len(which) == len(whole) and np.all(np.diff(which) == 1):
            return of_whole
        return self.shared(owner, lambda: take(of_whole, which), detail)
