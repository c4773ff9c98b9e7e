"""The kernels of the scan against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from napari_tv.core import filters
from napari_tv.core.kernels import atoms

VALUES = np.random.default_rng(0).standard_normal((3, 15, 47), np.float32)
INSIDE = np.s_[:, 2:-2, 2:-2]
WINDOW = atoms.Window(first=2 * 47 + 2, depth=3, height=11, width=43, pitch=47, plane=15 * 47)


def test_the_best_comb():
    offsets = np.array([[-1, 0, 1], [-47, 0, 47], [-96, 0, 96]])
    weights = np.random.default_rng(1).random((3, 3), np.float32)
    best = np.zeros_like(VALUES)
    atoms.best_comb(best.ravel(), VALUES.ravel(), offsets, weights, WINDOW)
    shifted = np.array([[np.roll(VALUES, -offset) for offset in comb] for comb in offsets])
    responses = np.abs(np.einsum("kj,kj...->k...", weights, shifted))
    np.testing.assert_allclose(best[INSIDE], responses.max(axis=0)[INSIDE], atol=1e-5)


def test_peaks_are_local_maxima_or_high_points_of_the_grid():
    sizes, on_grid, expected = np.abs(VALUES), *np.zeros((2, *VALUES.shape), bool)
    on_grid[INSIDE][::2, ::3, ::4] = True
    is_maximum = sizes == ndimage.maximum_filter(sizes, 3)
    expected[INSIDE] = ((sizes > 1) & (is_maximum | (on_grid & (sizes > 1.3))))[INSIDE]
    found = np.zeros(VALUES.size, np.intp)
    count = atoms.peaks(found, VALUES.ravel(), WINDOW, 1.0, 1.3, np.array([2, 3, 4]))
    np.testing.assert_array_equal(found[:count], np.flatnonzero(expected))


@pytest.mark.parametrize("copies", [1, 300], ids=["one thread", "all threads"])
def test_a_filter_with_zeros_beyond_the_ends(copies):
    values = np.tile(VALUES, (1, copies, 1))
    for axis in range(3):
        ours = filters.correlated(values, [1, 2, 4, -3, 5], axis, is_mirrored=False)
        expected = ndimage.correlate1d(values, [1, 2, 4, -3, 5], axis, mode="constant")
        np.testing.assert_allclose(ours, expected, atol=1e-5)
