"""The default keeps what the data prove. Scores are computed here with SciPy's filters."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import blurred, noisy, photo
from scipy import ndimage, signal

import napari_tv as tv
from napari_tv.core.kernels.atoms import Rule
from napari_tv.models.significance import constraint, dictionary, scan, waves
from napari_tv.models.significance.residual import Residual

WHITE = tv.Adaptive(noise=tv.Noise(1))


def spots(shape, snr, widths=1.4, pitch=24):
    """On a lattice. Each has this norm."""
    points = np.zeros(shape)
    points[(np.s_[pitch // 2 :: pitch],) * len(shape)] = 1
    field = ndimage.gaussian_filter(points, widths, mode="constant")
    return field * snr * (points.sum() / np.sum(field**2)) ** 0.5


def height(image, truth):
    truth = truth - truth.mean()
    return np.sum(image * truth) / np.sum(truth**2)


def largest_score(residual, atom):
    return np.abs(signal.fftconvolve(residual, atom / np.linalg.norm(atom), "valid")).max()


def bell(along, across, angle=0.0):
    y, x = np.mgrid[-24:25, -24:25]
    u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    return np.exp(-((u / along) ** 2 + (v / across) ** 2) / 2)


def test_no_blob_ridge_or_wave_of_any_size_is_left_in_the_residual():
    y, x = np.indices((191, 263))
    scene = spots(y.shape, 6) * (x < 90) + 0.8 * np.exp(-(((y - 0.3 * x - 30) / 1.8) ** 2)) * (
        x > 90
    )
    scene += 0.45 * np.sin(1.1 * x + 0.6 * y) * (x > 150) * (y > 120)
    seen = noisy(scene, 1)
    residual = seen - tv.restore(seen, WHITE).image
    blobs = [bell(width, width) for width in (1, 1.2, 1.7, 2.4, 3.3, 5, 7)]
    ridges = [bell(8, 1.3, angle) for angle in np.arange(0, np.pi, 0.29)]
    wave = bell(6, 6) * np.cos(np.add.outer(0.6 * np.arange(49), 1.1 * np.arange(49)))
    assert max(largest_score(seen, atom) for atom in blobs) > 7
    assert max(largest_score(residual, atom) for atom in [*blobs, *ridges]) < 5.2
    # This wave lies between the frame's frequencies and windows, where a score is up to 20% lower.
    assert (
        largest_score(residual, wave)
        < constraint.wave_threshold() / 0.8
        < largest_score(seen, wave)
    )


@pytest.mark.parametrize(
    ("shape", "snr", "widths", "spacing"),
    [
        ((191, 215), 7, 1.4, None),
        ((23, 71, 95), 8, 1.4, None),
        ((23, 71, 95), 8, (0.6, 1.4, 1.4), (3, 1, 1)),
    ],
)
def test_spots_keep_their_height(shape, snr, widths, spacing):
    scene = spots(shape, snr, widths)
    assert height(tv.restore(noisy(scene, 1), spacing=spacing).image, scene) > 0.75


def test_spots_in_one_colour():
    scene = np.zeros((143, 167, 3))
    scene[..., 0] = spots(scene.shape[:2], 10)
    assert height(tv.restore(noisy(scene, 1), WHITE).image[..., 0], scene[..., 0]) > 0.75


def test_spots_under_correlated_noise_are_judged_by_their_own_noise():
    field = ndimage.gaussian_filter(noisy(np.zeros((191, 215)), 1), 0.8)
    field /= field.std()
    atom = bell(1.4, 1.4) / np.linalg.norm(bell(1.4, 1.4))
    scene = spots(field.shape, 7 * signal.fftconvolve(field, atom, "valid").std())
    model = tv.Adaptive(noise=tv.estimate_noise(field, region=np.s_[:, :]))
    assert height(tv.restore(scene + field, model).image, scene) > 0.75
    assert tv.restore(field, model).image.std() < 0.1


@pytest.mark.parametrize("photons", [0.05, 0.5])
def test_chance_clusters_of_photons_are_not_put_back(photons):
    counts = np.random.default_rng(0).poisson(photons, (201, 233))
    model = tv.Adaptive(noise=tv.Noise(photons**0.5, gain=1, mean=photons))
    assert tv.restore(counts, model).image.std() < 0.06 * counts.std()


def test_a_spot_in_one_frame_of_a_movie():
    flash = np.zeros((9, 71, 95))
    flash[4] = spots(flash.shape[1:], 9)
    result = tv.restore(noisy(flash, 1), tv.Adaptive(temporal=True), axes="TYX").image
    assert largest_score(noisy(flash, 1)[4] - result[4], bell(1.4, 1.4)[18:-18, 18:-18]) < 4.4


def test_the_constraint_holds_under_a_psf():
    psf = tv.psf.gaussian(1.2)
    _, image = blurred(spots((151, 175), 11, 1.0), psf)
    seen = noisy(image, 1)
    result = tv.restore(seen, WHITE, psf).image
    residual = (seen - ndimage.convolve(result, psf))[8:-8, 8:-8]
    assert largest_score(residual, bell(1.56, 1.56)[16:-16, 16:-16]) < 4.8


def test_strength_loosens_the_bound():
    scene = spots((119, 143), 7)
    seen = noisy(scene, 1)
    assert height(tv.restore(seen, tv.Adaptive(2.5)).image, scene) < 0.3


@pytest.mark.parametrize("shape", [(1, 600, 700), (24, 130, 150)])
def test_the_stated_rate_bounds_the_false_alarms(shape):
    seen = noisy(np.zeros((1, *shape)), 1)
    band = Residual(seen, 0 * seen, tv.Noise(1), (1, 1, 1)).band(0)
    blobs = [k for k, family in enumerate(band.dictionary.families) if family.is_blob]
    bound = constraint.thresholds(band.dictionary)
    alarms = len(scan.candidates(band, bound, bound + np.inf, blobs).atoms)
    assert 0.4 < alarms / (constraint.FALSE_ALARMS["blobs"] * seen.size) < 1.4


def test_the_scan_and_the_patches_agree_with_a_plain_correlation():
    seen = noisy(photo(45, 53)[None, None] / 40, 1)
    band = Residual(seen, 0 * seen, tv.Noise(1), (1, 1, 1)).band(0)
    atoms = band.dictionary
    least = np.full(len(atoms.family_of), 3.0)
    found = scan.candidates(band, least, least, range(len(atoms.families)))
    for k in np.random.default_rng(0).choice(len(found.atoms), 40):
        atom, (_, y, x) = atoms.observed_arrays[found.atoms[k]][0], found.places[k]
        product, norm = (
            ndimage.correlate(image, weights, mode="constant")[y, x]
            for image, weights in ((seen[0, 0], atom), (np.ones((45, 53)), atom**2))
        )
        assert found.scores[k] == pytest.approx(product, rel=0.03) and product > 2.9
        fresh, rule = (
            replace(band, residual=band.residual.copy()),
            Rule(band.levels, *[0 * least] * 2, 1.0),
        )
        score = fresh.put_back(0 * seen[0], found.chosen([k]), np.zeros(1, np.float32), rule)
        assert score == pytest.approx([product / norm**0.5], rel=0.03)


def test_the_waves_are_a_tight_frame():
    plane = noisy(np.zeros((75, 101)), 0.5)
    whole = waves.significant(plane, np.ones((32, 17)), -1, np.ones_like)
    np.testing.assert_allclose(whole, plane, atol=1e-5)


def test_an_atoms_noise_follows_the_spectrum():
    noise = tv.Noise(1, correlation=((0.5, 0.1), (0.3,)))
    field = noise.sample((1, 1, 400, 450), np.random.default_rng(0)).astype(np.float32)
    atoms = dictionary.dictionary_for(field.shape[1:], (1, 1, 1), None)
    levels = Residual(field, 0 * field, noise, (1, 1, 1)).band(0).levels
    for k in (0, 2, 8, 12):
        measured = signal.fftconvolve(field[0], atoms.observed_arrays[k], "valid").std()
        assert levels[k] == pytest.approx(measured, rel=0.04)


def test_faint_spots_under_haze_are_not_given_more_light_than_they_had():
    shape, spacing, lights = (16, 40, 71), (0.3, 0.13, 0.13), [1e4, 3e4, 1e6]
    optics, scene = tv.Optics("widefield", 1.4, 0.52, 1.515), np.zeros(shape)
    scene[8, 20, [12, 35, 58]] = lights
    scene = ndimage.gaussian_filter(scene, (0.4, 0.8, 0.8))
    light = signal.fftconvolve(scene, optics.render(shape, spacing), "same").clip(0)
    seen = np.random.default_rng(0).poisson(light + 100)
    result = tv.restore(seen, psf=optics, spacing=spacing).image
    result -= result[:, :10].mean()
    kept = [result[5:12, 16:25, x - 4 : x + 5].sum() for x in (12, 35, 58)]
    assert kept == pytest.approx(lights, rel=0.3)  # The noise in a box is worth 0.1.


@pytest.mark.parametrize("step", [-12, 12])
def test_an_outlying_pixel_comes_back_as_itself_and_not_as_a_spot(step):
    seen, model = noisy(np.full((61, 75), 100.0), 1), tv.Adaptive(noise=tv.Noise(1, 0.3, 100))
    seen[30, 40] += step
    result = tv.restore(seen, model)
    assert np.abs(result.image[[29, 31, 30, 30], [40, 40, 39, 41]] - 100).max() < 1
    assert tv.check_residual(seen, result).passed
