"""The noise estimate."""

from dataclasses import replace

import numpy as np
import pytest
from camera import shoot
from scenes import noisy
from scipy import ndimage
from scipy import signal as filters
from skimage import data

import napari_tv as tv
from napari_tv.noise import hot_pixels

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


KNOWN_MISSES = {
    ("camera", (0.7, 0.7)): "The grain of the picture's grass counts as noise: 17.9.",
    ("camera", (0, 1)): "The highest frequencies get too much power: a correlation of 0.67.",
    ("coins", (0, 1)): "The highest frequencies get too much power: a correlation of 0.66.",
}


@pictures
@pytest.mark.parametrize("widths", [(0.7, 0.7), (0, 1)])
def test_correlated_noise(picture, widths, request):
    if reason := KNOWN_MISSES.get((picture, widths)):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    signal = clean(picture)
    field = ndimage.gaussian_filter(noisy(0 * signal), widths)
    field *= 15 / field.std()
    noise = tv.estimate_noise(signal + field)
    assert noise.sigma == pytest.approx(15, rel=0.1)
    assert noise.correlation[1][0] == pytest.approx(
        np.mean(field[:, 1:] * field[:, :-1]) / 225, rel=0.1
    )


def clipped():
    return np.pad(noisy(1.3 * clean("camera") - 30, 20).clip(0, 255), 300)


def test_clipping_and_constant_areas_are_found():
    noise = tv.estimate_noise(clipped())
    assert (noise.low, noise.high) == (0, 255)
    assert noise.sigma == pytest.approx(20, rel=2 * noise.uncertainty) and noise.uncertainty < 0.1
    assert tv.estimate_noise(np.ones((50, 50))).sigma == 0


@pytest.mark.xfail(reason="The clipped shadows are taken for photon noise: 17.2.", strict=True)
def test_clipping_does_not_lower_the_level():
    assert tv.estimate_noise(clipped()).sigma == pytest.approx(20, rel=0.1)


def coloured(shape, widths, sigma=10, seed=0):
    field = ndimage.gaussian_filter(noisy(np.zeros(shape), 1, seed), widths)
    return sigma * field / field.std()


@pictures
def test_white_noise_gets_no_coarse_part_from_the_picture(picture):
    noise = tv.estimate_noise(noisy(clean(picture)[:256, :301], 25))
    assert noise.density(1, np.zeros(1), np.zeros(1)) < 1.5
    assert (noise.rows, noise.columns, noise.hot, noise.doubt) == (0, 0, 0, "")


def test_the_spectrum_of_blurred_noise_in_an_empty_region_is_the_gaussians():
    noise = tv.estimate_noise(coloured((401, 433), 1.3), region=np.s_[:, :])
    waves = np.array([0.1, 0.4, 0.8])
    along = 2 * np.pi**0.5 * 1.3 * np.exp(-((1.3 * waves) ** 2))
    power = noise.sigma**2 * noise.density(1, waves, waves)[0]
    np.testing.assert_allclose(power, 100 * np.outer(along, along), rtol=0.3)


def test_a_coarse_field_under_white_noise_counts_as_noise_only_in_an_empty_region():
    field = coloured((512, 500), 0) + coloured((512, 500), 3, sigma=5, seed=1)
    assert tv.estimate_noise(field).sigma == pytest.approx(10, rel=0.06)
    noise = tv.estimate_noise(field, region=np.s_[:, :])
    assert noise.sigma == pytest.approx(field.std(), rel=0.06) and not noise.doubt
    assert noise.density(1, np.array([0.1]), np.array([0.1])) > 10


def test_a_scanners_lag_along_one_axis():
    counts = tv.degrade(clean("camera"), gain=5) - clean("camera")
    field = filters.lfilter([0.8], [1, -0.6], counts, axis=1)
    noise = tv.estimate_noise(clean("camera") + field)
    along_y, along_x = (lags[1] if len(lags) > 1 else 0 for lags in noise.lags()[1:])
    assert noise.sigma == pytest.approx(field.std(), rel=0.1)
    assert (along_y, along_x) == pytest.approx((0, 0.6), abs=0.08)


def test_a_resampled_stack():
    field = ndimage.zoom(noisy(np.zeros((12, 90, 60)), 10), (2, 1, 1.7), order=1)
    noise = tv.estimate_noise(100 + field)
    assert noise.sigma == pytest.approx(field.std(), rel=0.1)
    expected = [np.mean(field * np.roll(field, 1, axis)) / field.var() for axis in range(3)]
    assert [(*lags, 0)[0] for lags in noise.correlation] == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize("photons", [0.02, 0.2, 2])
def test_sparse_photons(photons):
    counts = np.random.default_rng(0).poisson(photons * clean("camera") / 129)
    noise = tv.estimate_noise(counts)
    assert noise.sigma == pytest.approx(photons**0.5, rel=0.15)
    assert noise.gain == pytest.approx(1, rel=0.15)
    assert noise.hot == 0


@pytest.mark.parametrize("options", [{}, {"sharpen": 1}, {"quality": 85}], ids=str)
def test_a_camera(options):
    ideal, stored = shoot(data.astronaut(), **options)
    noise = tv.estimate_noise(stored)
    assert noise.sigma == pytest.approx(np.std(stored - ideal), rel=0.3)
    assert noise.neighbours > 0.3


@pictures
def test_row_and_column_noise(picture):
    rng, image = np.random.default_rng(0), noisy(clean(picture), 8)
    noise = tv.estimate_noise(image + 4 * rng.standard_normal((len(image), 1)))
    assert (noise.sigma, noise.rows, noise.columns) == pytest.approx((8, 4, 0), rel=0.2)
    noise = tv.estimate_noise(image + 4 * rng.standard_normal(image.shape[1]))
    assert (noise.rows, noise.columns) == pytest.approx((0, 4), rel=0.2)


def test_hot_pixels_are_counted_and_do_not_raise_the_level():
    image = noisy(clean("camera"), 8)
    image[np.random.default_rng(0).random(image.shape) < 0.002] = 4000
    noise = tv.estimate_noise(image)
    assert (noise.sigma, noise.hot) == pytest.approx((8, 0.002), rel=0.12)


def test_an_empty_region_settles_a_doubt():
    scene = clean("gravel")
    scene[:70, :80] = 120
    image = scene + coloured(scene.shape, 1, sigma=6)
    mask = np.zeros(image.shape, bool)
    mask[:70, :80] = np.tri(70, 80, 40)
    assert "texture" in tv.estimate_noise(image).doubt
    assert "doubtful" in tv.restore(image, tv.ROF()).remarks[0]
    for region in (np.s_[:70, :80], mask):
        noise = tv.estimate_noise(image, region=region)
        assert (noise.sigma, noise.neighbours) == pytest.approx((6, np.exp(-1 / 4)), rel=0.12)
        assert not noise.doubt


@pytest.mark.parametrize("kind", ["small", "spot", "texture"])
def test_a_region_that_cannot_be_trusted_raises_doubt(kind):
    image, side = noisy(np.zeros((201, 233)), 1), 11 if kind == "small" else 60
    image[28:33, 28:33] += 4 * (kind == "spot")
    image[:60, :60] += coloured((60, 60), 1.5, sigma=3) * (kind == "texture")
    noise = tv.estimate_noise(image, region=np.s_[:side, :side])
    assert "marked region" in noise.doubt and "Structure may be removed" in noise.remarks()[0]


def test_a_doubtful_estimate_makes_no_hot_pixels_of_a_fine_texture():
    texture = noisy(np.zeros((1, 1, 101, 133)), 1)
    assert hot_pixels.faulty_fraction([texture], tv.Noise(0.3)) > 0
    assert hot_pixels.faulty_fraction([texture], tv.Noise(0.3, uncertainty=0.3)) == 0


@pytest.mark.parametrize("region", [np.s_[5:5, :], np.s_[900:, :], (1, 2), np.zeros((9, 9), bool)])
def test_a_bad_region_is_refused(region):
    with pytest.raises((TypeError, ValueError), match="empty region"):
        tv.estimate_noise(clean("coins"), region=region)


def test_a_correlation_that_is_set_by_hand_holds():
    noise = tv.estimate_noise(coloured((200, 211), 1))
    assert replace(noise, sigma=3).power == noise.power != ()
    assert replace(noise, correlation=()).is_white


def test_a_sample_has_the_spectrum():
    noise = tv.estimate_noise(shoot(np.full((200, 211, 3), 120.0))[1])
    field = noise.sample((3, 1, 200, 211), np.random.default_rng(0))
    assert field.std() == pytest.approx(1, rel=0.05)
    assert np.mean(field * np.roll(field, 1, -1)) == pytest.approx(noise.lags()[2][1], abs=0.04)


def test_the_texture_of_bright_fluorescence_is_no_cameras_noise():
    rng = np.random.default_rng(0)
    texture, patches = (ndimage.gaussian_filter(rng.normal(size=(201, 233)), s) for s in (1.3, 6))
    cell = ndimage.gaussian_filter(1.0 * (np.hypot(*np.ogrid[-100:101, -116:117]) < 105), 3)
    light = cell * 9000 * np.exp(0.3 * texture / texture.std() + 0.4 * patches / patches.std())
    seen = rng.poisson(light + 20)
    result = tv.restore(seen)
    assert np.std(result.image - light) < 1.5 * np.std(seen - light)


def test_a_faint_texture_that_fills_the_image_is_not_taken_for_noise():
    texture = coloured((201, 233), 3, sigma=0.3)
    noise = tv.estimate_noise(noisy(texture, 1, seed=1))
    assert noise.is_white and noise.sigma == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("sigma", [0.7, 0.3])
@pytest.mark.parametrize("kind", ["grains of 2", "grains of 6", "clouds"])
def test_an_even_texture_that_rivals_the_noise_is_kept(kind, sigma):
    shape = (241, 270)
    if kind == "clouds":
        radius = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
        scene = np.fft.ifft2(np.fft.fft2(coloured(shape, 0)) / (radius + 0.01) ** 1.5).real
    else:
        scene = coloured(shape, int(kind[-1]))
    scene /= scene.std()
    result = tv.restore(noisy(scene, sigma, seed=1))
    noise, error = result.model.noise, np.std(result.image - scene)
    if noise.doubt:
        assert "texture" in noise.doubt and noise.sigma < 1.25 * sigma and error < 1.02 * sigma
    else:
        assert noise.sigma == pytest.approx(sigma, rel=0.25) and error < 0.85 * sigma


def discs():
    y, x = np.ogrid[:250, :263]
    return 400 * ndimage.gaussian_filter(1.0 * (np.hypot(y % 64 - 32, x % 64 - 32) < 10), 1.5)


def test_small_objects_on_a_background_that_was_cut_off():
    seen = (np.random.default_rng(0).poisson(discs() + 5) - 25.0).clip(0)
    scene = (discs() - 20).clip(0)
    assert np.std(tv.restore(seen).image - scene) < 0.75 * np.std(seen - scene)


@pytest.mark.parametrize("draw", [lambda: discs().round(), data.checkerboard, data.horse])
def test_a_clean_drawing_stays(draw):
    drawing = draw().astype(float)
    assert np.abs(tv.restore(drawing).image - drawing).max() < 0.01 * drawing.max()
