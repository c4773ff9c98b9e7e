import numpy as np
import pytest
from scipy import ndimage

from napari_tv.core import filters

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(3, 19, 37), (2, 1, 5), (4, 70, 1)])
@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("count", [1, 4, 13])
def test_a_correlation_is_scipys(shape, axis, count):
    image, taps = RNG.normal(size=shape), RNG.normal(size=count)
    expected = ndimage.correlate1d(image, taps, axis)
    np.testing.assert_allclose(filters.correlated(image, taps, axis), expected, atol=1e-5)


def test_boxes_and_gaussians_are_scipys():
    image = RNG.normal(size=(2, 9, 21, 35)).astype("f4")
    expected = ndimage.gaussian_filter(image, (0, 0.7, 0, 3), truncate=3)
    np.testing.assert_allclose(filters.gaussian(image, (0.7, 0, 3)), expected, atol=1e-6)
    expected = ndimage.uniform_filter(image, (1, 1, 3, 8))
    np.testing.assert_allclose(filters.box(image, (3, 8)), expected, atol=1e-6)
