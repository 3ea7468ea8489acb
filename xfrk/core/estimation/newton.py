"""Newton's method in a trust region with bounds, given a gradient and an information matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Bools, Floats

_MAX_STEPS = 60
# A search that is still creeping along a ridge by then has converged if it could gain no more.
_NEGLIGIBLE = 0.05
_MAX_RADIUS = 4.0
# Over longer steps the curvature changes too much for a secant to help.
_SECANT_LENGTH = 0.3
# A step that gains what it promised leaves under a tenth of that to gain.
_LAST_STEP = 10


class Point(NamedTuple):
    """The log-likelihood and its derivatives at some parameters."""

    at: Floats
    value: float
    gradient: Floats
    information: Floats


def _bounded_step(gradient: Floats, information: Floats, radius: float) -> Floats:
    """Return the step that gains most under the quadratic model, no longer than `radius`."""
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1e-9)
    turned = vectors.T @ gradient
    damping = 0.0
    for _ in range(30):  # Newton's method on 1/length (Moré and Sorensen).
        step = turned / (values + damping)
        length = np.sqrt(step @ step)
        if length <= 1.01 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (values + damping)))
    return vectors @ step


def next_step(
    point: Point, information: Floats, free: Bools, low: Floats, high: Floats, radius: float
) -> tuple[Floats, float]:
    """Return a step within the bounds, and its predicted gain."""
    x = point.at
    gradient = point.gradient
    moving = free & ~((x <= low) & (gradient < 0)) & ~((x >= high) & (gradient > 0))
    step = np.zeros(len(x))
    while moving.any():
        step[moving] = 0
        pull = (gradient - information @ step)[moving]
        step[moving] = _bounded_step(pull, information[np.ix_(moving, moving)], radius)
        room = np.where(step > 0, high, low) - x
        share = np.divide(room, step, out=np.full(len(x), np.inf), where=moving & (step != 0))
        first = int(np.argmin(share))
        if share[first] >= 1:
            break
        step[first], moving[first] = room[first], False  # Stop there, and solve for the rest.
    return step, float(gradient @ step - 0.5 * step @ information @ step)


def _with_secant(information: Floats, step: Floats, change: Floats) -> Floats:
    """Correct the information to the curvature seen along the last step (a BFGS update)."""
    pushed = information @ step
    modelled = step @ pushed
    seen = step @ change
    if not modelled > 1e-12:
        return information
    if seen < 0.3 * modelled:  # Powell's damping keeps the matrix positive definite.
        mix = 0.7 * modelled / (modelled - seen)
        change = mix * change + (1 - mix) * pushed
        seen = 0.3 * modelled
    return information - np.outer(pushed, pushed) / modelled + np.outer(change, change) / seen


def maximise(
    evaluate: Callable[[Floats], Point],
    point: Point,
    free: Bools,
    bounds: tuple[Floats, Floats],
    tolerance: float,
    steps: int = _MAX_STEPS,
    value_only: Callable[[Floats], float] | None = None,
) -> tuple[Point, bool]:
    """Climb from `point` until a step promises less than `tolerance`; say whether it got there.

    A parameter that presses on a bound is left there, and does not count against convergence.
    `value_only` gives the value alone, which is enough to confirm the last step.
    """
    radius = 1.5
    information = point.information
    for left in reversed(range(steps)):
        step, promised = next_step(point, information, free, *bounds, radius)
        if promised < tolerance:
            return point, True
        length = float(np.linalg.norm(step))
        at = np.where(free, np.clip(point.at + step, *bounds), point.at)
        try:
            if value_only and (
                not left or (promised < _LAST_STEP * tolerance and length < 0.99 * radius)
            ):
                gain = value_only(at) - point.value
                if abs(gain / promised - 1) < 0.15 or (not left and gain > 0):
                    slope = point.gradient - point.information @ step
                    return Point(at, point.value + gain, slope, point.information), True
                if not left:
                    break
            trial = evaluate(at)
        except np.linalg.LinAlgError:
            radius = length / 4
            continue
        achieved = (trial.value - point.value) / promised
        change = np.where(free, point.gradient - trial.gradient, 0)
        if achieved > 0:
            point = trial
            information = trial.information
        if np.isfinite(achieved) and length < _SECANT_LENGTH:
            information = _with_secant(np.where(np.outer(free, free), information, 0), step, change)
        if not achieved > 0.25:
            radius = length / 2
        elif achieved > 0.7:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)
    return point, next_step(point, point.information, free, *bounds, 1.0)[1] < _NEGLIGIBLE
