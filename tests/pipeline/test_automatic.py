"""The parameters that are chosen from the image."""

import numpy as np
import pytest
from scenes import blurred, noisy, photo, rms

import napari_tv as tv


@pytest.mark.parametrize("psf", [None, tv.psf.gaussian(1.5)], ids=["sharp", "blurred"])
@pytest.mark.parametrize("kind", [tv.ROF, tv.SecondOrderTV])
def test_the_automatic_weight_is_near_the_best(kind, psf):
    truth, seen = (photo(200, 211),) * 2 if psf is None else blurred(photo(140, 151), psf)
    seen = noisy(seen, 25 if psf is None else 4)
    result = tv.restore(seen, kind(), psf)
    others = [
        tv.restore(seen, kind(result.model.weight * k), psf).image for k in (0.5, 0.8, 1.25, 2)
    ]
    assert rms(result.image, truth) < 1.04 * min(rms(other, truth) for other in others)


def test_a_series_gets_one_weight_and_each_channel_its_own():
    image = np.array([[noisy(photo(), sigma, t) for sigma in (5, 30)] for t in range(3)])
    result = tv.restore(image, tv.ROF(), axes="TCYX")
    quiet, loud = result.model.weight
    assert loud > 4 * quiet
    np.testing.assert_allclose(
        result.image[2, 1], tv.restore(image[2, 1], tv.ROF(loud)).image, atol=1e-3
    )
