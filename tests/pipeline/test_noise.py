"""The noise estimate, and the parameters that are chosen from it."""

import numpy as np
import pytest
from scenes import blurred, noisy, photo, rms
from scipy import ndimage
from skimage import data

import napari_tv as tv

pictures = pytest.mark.parametrize("picture", ["camera", "coins", "brick", "moon"])


def clean(picture):
    return getattr(data, picture)().astype(np.float32)


@pictures
@pytest.mark.parametrize("sigma", [10, 40])
def test_white_noise(picture, sigma):
    noise = tv.estimate_noise(noisy(clean(picture), sigma))
    assert noise.sigma == pytest.approx(sigma, rel=0.1)
    assert abs(noise.neighbours) < 0.1


@pytest.mark.parametrize("picture", ["camera", "coins", "astronaut"])
def test_photons_over_a_camera_offset(picture):
    signal = clean(picture)
    noise = tv.estimate_noise(100 + tv.degrade(signal, gain=4, sigma=5))
    assert noise.gain == pytest.approx(4, rel=0.1)
    levels = np.array([50.0, 150.0])
    np.testing.assert_allclose(
        noise.variance(100 + levels) ** 0.5, (25 + 4 * levels) ** 0.5, rtol=0.1
    )


@pictures
@pytest.mark.parametrize("widths", [(0.7, 0.7), (0, 1)])
def test_correlated_noise(picture, widths):
    signal = clean(picture)
    field = ndimage.gaussian_filter(noisy(0 * signal), widths)
    field *= 15 / field.std()
    noise = tv.estimate_noise(signal + field)
    assert noise.sigma == pytest.approx(15, rel=0.1)
    assert noise.correlation[1][0] == pytest.approx(
        np.mean(field[:, 1:] * field[:, :-1]) / 225, rel=0.1
    )


def test_clipping_and_constant_areas_do_not_fool_it():
    image = np.pad(noisy(1.3 * clean("camera") - 30, 20).clip(0, 255), 300)
    noise = tv.estimate_noise(image)
    assert noise.sigma == pytest.approx(20, rel=0.1)
    assert (noise.low, noise.high) == (0, 255)
    assert tv.estimate_noise(np.ones((50, 50))).sigma == 0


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
