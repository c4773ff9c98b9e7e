"""The noise estimate."""

import numpy as np
import pytest
from scenes import noisy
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
