import numpy as np
import pytest

from xfrk.core.estimation.newton import Point, maximise

TOP = np.array([0.7, -0.4])


def value(x):
    return -float(np.sum(np.cosh(x - TOP)))


def climb(low=-9.0, **options):
    calls = []

    def evaluate(x):
        calls.append(x)
        return Point(x, value(x), -np.sinh(x - TOP), np.diag(np.cosh(x - TOP)))

    bounds = np.full(2, low), np.full(2, 9.0)
    start = evaluate(np.array([3.0, 2.0]))
    return *maximise(evaluate, start, np.ones(2, bool), bounds, 1e-3, **options), len(calls)


def test_a_glance_saves_an_evaluation_and_finds_the_same_top():
    (_, _, plain), (point, converged, calls) = climb(), climb(value_only=value)
    assert converged
    assert calls == plain - 1
    assert point.at == pytest.approx(TOP, abs=0.02)
    assert point.value == pytest.approx(value(point.at))


def test_a_single_step_that_loses_is_not_taken():
    assert climb(steps=1, value_only=lambda x: -1e9)[0].at.tolist() == [3, 2]


def test_a_parameter_rests_on_its_bound():
    point, converged, _ = climb(low=0.0)
    assert converged
    assert point.at == pytest.approx([0.7, 0], abs=0.05)
