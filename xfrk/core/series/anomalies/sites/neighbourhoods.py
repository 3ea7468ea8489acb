"""A large network as small ones that overlap, so that its cost is linear in its sites.

A site's gaps are filled from the sites around it, and far ones add only noise to the estimates. So
the network is cut into compact cores. Each is learnt and solved together with its sites' nearest
neighbours, and answers for the core alone.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.series.keys import rounded_places

# The cost of a neighbourhood is the cube of its sites. Up to the first number, a cut saves little
# of a fit's time, and gappy records lose by it.
_WHOLE = 400
_CORE = 120
_NEIGHBOURS = 12


class Neighbourhood(NamedTuple):
    """The numbers of some `sites`, rising, and marks for those in its core."""

    sites: Ints
    is_core: Bools

    @classmethod
    def whole(cls, count: int) -> Self:
        """Return that of all the sites."""
        return cls(np.arange(count), np.ones(count, bool))

    @property
    def core(self) -> Ints:
        """The sites that it answers for."""
        return self.sites[self.is_core]


def _cores(points: Floats, sites: Ints, count: int) -> list[Ints]:
    """Cut some sites into so many even parts, across their longest side each time."""
    if count == 1:
        return [sites]
    sides = np.argsort(np.ptp(points[sites], axis=0), kind="stable")
    in_order = sites[np.lexsort(points[sites].T[sides])]
    half = count // 2
    cut = len(sites) * half // count
    return _cores(points, in_order[:cut], half) + _cores(points, in_order[cut:], count - half)


def neighbourhoods(basis: Functions, xy: Floats) -> list[Neighbourhood]:
    """Return those of sites at some positions, whatever their order and their units."""
    if len(xy) <= _WHOLE:
        return [Neighbourhood.whole(len(xy))]
    points = rounded_places(basis, xy)
    tree = cKDTree(points)
    reach = tree.query(points, [1 + _NEIGHBOURS])[0][:, 0] + 1e-6  # Ties all count.
    made = []
    for core in _cores(points, np.arange(len(xy)), round(len(xy) / _CORE)):
        sites = np.unique(np.concatenate(tree.query_ball_point(points[core], reach[core])))
        made.append(Neighbourhood(sites, np.isin(sites, core)))
    return made


def of_cores(around: Sequence[Neighbourhood], values: Sequence[Array]) -> Floats:
    """Return each site's value in its own core, from the neighbourhoods' on their last axis."""
    whole = np.empty((*values[0].shape[:-1], sum(one.is_core.sum() for one in around)))
    for one, own in zip(around, values, strict=True):
        whole[..., one.core] = own[..., one.is_core]
    return whole
