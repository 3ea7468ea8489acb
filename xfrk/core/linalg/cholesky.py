"""The sparse Cholesky factor, and what follows from it."""

import weakref
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from xfrk._runtime.threads import parallel_map, single_blas
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg import fronts as kernels
from xfrk.core.linalg import scratch
from xfrk.core.linalg.analysis import Analysis
from xfrk.core.linalg.schedule import Wave

_Result = TypeVar("_Result")
_PER_PAGE = 512


def _run(wave: Wave, task: Callable[[int, int], _Result]) -> list[_Result]:
    with single_blas():
        lanes = parallel_map(lambda lane: [task(*span) for span in lane], wave)
    return [result for lane in lanes for result in lane]


def reserve(analysis: Analysis) -> None:
    """Have the system map the pages that a factor will need, and keep them as a spare buffer."""
    panels = scratch.take(analysis.panel_size)
    panels[::_PER_PAGE] = 0
    scratch.give(panels)


class Cholesky:
    """The factor LL' of a positive definite matrix, given by its values on an analysed pattern.

    Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite. Unless it is
    `recycled`, its memory is freed with it.
    """

    def __init__(self, analysis: Analysis, values: Floats, recycled: bool = True) -> None:
        self._analysis = analysis
        fronts = analysis.fronts
        self._panels = panels = scratch.take(analysis.panel_size)
        if recycled:
            weakref.finalize(self, scratch.give, panels)
        self.log_determinant = 0.0
        with scratch.borrow(analysis.update_size) as work:
            for wave in analysis.waves:
                self.log_determinant += sum(
                    _run(wave, lambda a, b: kernels.eliminate(fronts, a, b, values, panels, work))
                )
                if not np.isfinite(self.log_determinant):
                    raise np.linalg.LinAlgError("the matrix is not positive definite")

    def half_solve(self, b: Floats) -> Floats:
        """Return h = L⁻¹b, so that h'h = b'A⁻¹b. Its rows are in elimination order."""
        fronts = self._analysis.fronts
        x = np.ascontiguousarray(b.take(self._analysis.order, axis=0), dtype=float)
        flat, count = x.reshape(-1), x.shape[1]

        def task(first: int, last: int) -> tuple[Ints, Floats]:
            later = fronts.border[fronts.border_at[last - 1] : fronts.border_at[last]]
            spill = np.zeros((len(later), count))
            space = kernels.solve_space(fronts, first, last, count)
            kernels.forward(fronts, first, last, self._panels, flat, count, spill.ravel(), *space)
            return later, spill

        for wave in self._analysis.waves:
            for later, spill in _run(wave, task):
                x[later] -= spill
        return x

    def colour(self, z: Floats) -> Floats:
        """Return L⁻ᵀz, which has covariance A⁻¹ if z is white noise. Overwrites z."""
        fronts, flat, count = self._analysis.fronts, z.reshape(-1), z.shape[1]

        def task(first: int, last: int) -> None:
            space = kernels.solve_space(fronts, first, last, count)
            kernels.backward(fronts, first, last, self._panels, flat, count, *space)

        for wave in reversed(self._analysis.waves):
            _run(wave, task)
        out = np.empty(z.shape)
        out[self._analysis.order] = z
        return out

    def solve(self, b: Floats) -> Floats:
        """Return A⁻¹b for a matrix b."""
        return self.colour(self.half_solve(b))

    def selected_inverse(self) -> Floats:
        """Return the entries of A⁻¹ on A's pattern."""
        analysis, fronts = self._analysis, self._analysis.fronts
        inverse = np.empty(analysis.pattern.stored)
        with scratch.borrow(analysis.inverse_size) as work:

            def task(first: int, last: int) -> None:
                places = np.empty(kernels.longest_border(fronts, first, last), np.int64)
                kernels.invert(fronts, first, last, self._panels, work, inverse, places)

            for wave in reversed(analysis.waves):
                _run(wave, task)
        return inverse
