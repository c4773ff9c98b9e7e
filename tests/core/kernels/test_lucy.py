"""The multiplicative step against its statement in NumPy."""

import numpy as np
import pytest

from napari_tv.core.problem import Problem
from napari_tv.models.methods.lucy import EDGE, Counts, Lucy

SCALES = (0.5, 1.0, 0.8)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("width", [1, 32, 37])
def test_a_step_is_the_split_gradient_step(width, periodic):
    counts, u = np.random.default_rng(0).uniform(0.5, 2, (2, 2, 3, 5, width))
    problem = Problem(counts, SCALES, periodic, None, None, 1e-3, 2.0)
    lucy = Lucy(problem, Counts(counts, 0.1), weight=0.3, relative_edge=0.2, accelerated=False)
    lucy.scene[...] = lucy._ahead[...] = u
    lucy.step()

    def moved(array, axis, by):
        indices = np.arange(array.shape[axis]) + by
        return array.take(indices, axis, mode="wrap" if periodic else "clip")

    factors = {a: s**2 for a, s in zip((-3, -2, -1), SCALES, strict=True) if u.shape[a] > 1}
    squares = sum(f * (moved(u, a, 1) - u) ** 2 for a, f in factors.items()) + (0.2 * u) ** 2
    c = 1 / np.sqrt(squares.sum(axis=0) + EDGE**2)
    pull = sum(f * (c * moved(u, a, 1) + moved(c * u, a, -1)) for a, f in factors.items())
    push = u * sum(f * (c + moved(c, a, -1)) for a, f in factors.items())
    change = counts / (u + 0.1) - 1 + 0.3 * (pull - push)
    np.testing.assert_allclose(lucy.scene, u + u * change / (1 + 2 * 0.3 * push))
