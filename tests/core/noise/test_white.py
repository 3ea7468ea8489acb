import numpy as np
from scipy.special import ndtri

from xfrk.core.data.observations import scramble
from xfrk.core.noise.counted import normals
from xfrk.core.noise.white import Memory, Use, White, numbered


def test_counted_numbers_are_the_normal_quantiles_of_their_hashes():
    keys, numbers = np.random.default_rng(0).integers(2**63, size=(2, 500), dtype=np.uint64)
    chances = ((scramble(keys[:, None] + numbers) >> np.uint64(12)) + 0.5) / 2**52
    np.testing.assert_allclose(normals(keys, numbers), ndtri(chances), atol=1e-12)


def test_a_run_has_the_noise_of_its_slices_one_by_one():
    memory = Memory((0.6, 0.4), (0.5, 0.95))
    run = [White(5, 3, memory.streams(0, step)).times(1 + step) for step in range(6)]
    numbers = np.arange(40, 9000, 3)
    together = numbered(run, Use.FINE_SCALE, numbers, slice(1, 4))
    for white, found in zip(run, together, strict=True):
        np.testing.assert_allclose(
            found.T, white.numbered(Use.FINE_SCALE, numbers)[:, 1:4], atol=1e-12
        )


def test_sums_over_a_memory_are_those_of_its_matrix():
    memory = Memory((0.5, 0.3, 0.2), (0.0, 0.9, 1.0))
    steps, amounts = np.array([7, 0, 1, 1.25, 64, -3]), np.arange(1.0, 7)
    lags = abs(steps[:, None] - steps)
    matrix = sum(share * rho**lags for share, rho in zip(*memory, strict=True))
    np.testing.assert_allclose(memory.sums(steps, amounts), matrix @ amounts)
