"""Richardson–Lucy, and Adaptive under a wide or a wrong PSF."""

import cvxpy as cp
import numpy as np
import pytest
from scenes import LOPSIDED, SHAKE, blobs, name, photo
from scipy import ndimage, signal

import napari_tv as tv
from napari_tv.core.blur import Blur

SPACING = (0.3, 0.13, 0.13)
OPTICS = tv.Optics("widefield", 1.4, 0.52, 1.515)


def lucy(seen, psf, count, background=0):
    """The textbook's, on a scene that holds all light that reaches the frame."""
    sensitivity = signal.correlate(np.ones_like(seen), psf)
    scene = np.full(sensitivity.shape, seen.mean())
    for _ in range(count):
        ratio = seen / (signal.convolve(scene, psf, "valid") + background)
        scene = scene * signal.correlate(ratio, psf) / np.maximum(sensitivity, 1e-12)
    starts = [(k - 1) // 2 for k in psf.shape]
    return scene[tuple(slice(a, a + n) for a, n in zip(starts, seen.shape, strict=True))]


def test_without_its_extras_it_is_the_classical_method():
    seen, psf = photo(21, 26).astype(float) + 20, (LOPSIDED + 1) / (LOPSIDED + 1).sum()
    model = tv.RichardsonLucy(0, 12, background=7, accelerated=False)
    result = tv.restore(seen, model, psf)
    assert (result.iterations, result.converged) == (12, True)
    np.testing.assert_allclose(result.image, lucy(seen, psf, 12, 7), rtol=1e-8)


def test_its_limit_is_the_minimum_of_its_energy():
    seen = np.random.default_rng(0).poisson(photo(9, 11) / 4 + 5).astype(float)
    u, weight = cp.Variable(seen.shape, nonneg=True), 0.1
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, 11))])
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((9, 1))])
    parts = [down.flatten("C"), across.flatten("C"), np.full(99, 0.01 * seen.mean())]
    energy = cp.sum(cp.kl_div(seen, u)) + weight * cp.sum(cp.norm(cp.vstack(parts), axis=0))
    least = cp.Problem(cp.Minimize(energy)).solve()
    result = tv.restore(seen, tv.RichardsonLucy(weight, 1000))
    assert result.history.energy[-1] == pytest.approx(least, rel=1e-4)
    np.testing.assert_allclose(result.image, u.value, atol=0.02)


def widefield(scene, photons, offset=0):
    psf = OPTICS.render(scene.shape, SPACING)
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    gain = photons / light.max()
    seen = np.random.default_rng(1).poisson(gain * light + 5) + offset
    return gain * scene + 5 + offset, seen.astype(np.float32), psf


def spots(shape, count):
    scene = np.zeros(shape)
    scene[*(np.random.default_rng(0).uniform(0.2, 0.8, (count, 3)) * shape).astype(int).T] = 1
    return ndimage.gaussian_filter(scene, (0.6, 1.2, 1.2))


@pytest.mark.parametrize("offset", [0, 2000])
@pytest.mark.parametrize("count", [1, 25])
def test_haze_goes_back_where_it_came_from(count, offset):
    clean, seen, _ = widefield(spots((12, 45, 52), count), 500, offset)
    image = tv.restore(seen, psf=OPTICS, spacing=SPACING).image
    assert tv.metrics.psnr(clean, image) > tv.metrics.psnr(clean, seen) + 9
    assert image.min() >= 0


@pytest.mark.parametrize("model", [tv.Adaptive(), tv.ROF(), tv.RichardsonLucy()], ids=repr)
def test_light_is_not_negative(model):
    _, seen, _ = widefield(spots((6, 25, 28), 3), 300, -5)
    assert tv.restore(seen.clip(0), model, OPTICS, spacing=SPACING, max_iter=40).image.min() >= 0


def test_haze_that_the_psf_gets_wrong_leaves_no_bright_planes():
    z, y, x = np.ogrid[-14:14, -25:26, -27:28]
    ball = 20_000.0 * (np.sqrt(5 * z**2 + y**2 + x**2) < 14)
    narrower = tv.Optics("widefield", 1.0, 0.52, 1.515).render(ball.shape, SPACING)
    seen = np.random.default_rng(0).poisson(signal.fftconvolve(ball, narrower, "same") + 5)
    planes = tv.restore(seen, psf=OPTICS, spacing=SPACING).image.mean(axis=(1, 2))
    assert np.abs(np.diff([planes[:7], planes[-7:]], 2)).max() < 0.05 * planes.max()


def test_fine_pixels_are_smoothed_enough():
    spacing, rng = (0.15, 0.03, 0.03), np.random.default_rng(0)
    z, y, x = np.ogrid[-5:5, -30:31, -33:34]
    clean = 300 * np.exp(-(((np.hypot(y, x) - 18) / 6) ** 2) - (z / 2) ** 2)
    light = signal.fftconvolve(clean, OPTICS.render(clean.shape, spacing), "same")
    seen = rng.poisson(light + 2)
    scores = [
        tv.metrics.psnr(clean + 2, tv.restore(seen, tv.Adaptive(s), OPTICS, spacing=spacing).image)
        for s in (1, 3)
    ]
    assert scores[0] > scores[1] - 0.3


@pytest.mark.parametrize("model", [tv.Adaptive(), tv.ROF()], ids=name)
def test_tiles_agree_with_the_whole_under_haze(model):
    _, seen, _ = widefield(spots((8, 60, 300), 60), 500)
    whole = tv.restore(seen, model, OPTICS, spacing=SPACING).image
    tiled = tv.restore_lazy(seen, model, OPTICS, spacing=SPACING, tile=(8, 64, 64)).compute()
    assert np.abs(tiled - whole).max() < 0.02 * np.ptp(whole)


def test_a_wide_psf_costs_any_model_a_bounded_scene():
    psf = np.ones((63, 191, 191), np.float32)
    assert Blur((16, 64, 64), psf, False, np.float32).grid == (32, 128, 128)


@pytest.mark.parametrize("model", [tv.Adaptive(), tv.ROF(), tv.TGV()], ids=repr)
def test_a_psf_that_is_too_wide_degrades_gently(model):
    clean = photo()
    seen = tv.degrade(clean, tv.psf.gaussian(1.5), sigma=0.3)
    image = tv.restore(seen, model, tv.psf.gaussian(1.5 * 1.15)).image
    assert tv.metrics.psnr(clean, image) > tv.metrics.psnr(clean, seen) + 1


def test_blurred_texture_is_not_taken_for_noise_but_correlated_noise_is():
    blurred = tv.degrade(photo(200, 231), SHAKE)
    white = np.random.default_rng(0).normal(size=blurred.shape)
    assert tv.restore((blurred + 0.4 * white).round(), psf=SHAKE).model.noise.sigma < 2.5
    smooth = ndimage.gaussian_filter(white, 0.8)
    found = tv.restore(blurred + 6 * smooth / smooth.std(), psf=SHAKE).model.noise
    assert found.neighbours > 0.5 and 4.5 < found.sigma < 9


def test_a_plane_takes_the_optics_too():
    clean = blobs((45, 52))
    seen = tv.degrade(clean, OPTICS, sigma=1, spacing=(0.05, 0.05))
    image = tv.restore(seen, psf=OPTICS, spacing=(0.05, 0.05)).image
    assert tv.metrics.psnr(clean, image) > tv.metrics.psnr(clean, seen) + 2
