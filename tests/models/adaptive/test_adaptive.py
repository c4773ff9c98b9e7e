import numpy as np
import pytest
from camera import shoot
from scenes import blurred, noisy, photo, rms
from scipy import ndimage
from skimage import data

import napari_tv as tv


def best_rof(image, clean, weights, **options):
    return min(rms(tv.restore(image, tv.ROF(w), **options).image, clean) for w in weights)


@pytest.mark.parametrize("kind", ["white", "photons", "correlated", "colour"])
def test_it_beats_tuned_rof_and_keeps_the_mean(kind):
    clean = data.astronaut()[40:200, 150:301].astype(float) if kind == "colour" else photo(200, 211)
    image = tv.degrade(clean, gain=6) if kind == "photons" else noisy(clean, 20)
    if kind == "correlated":
        image = clean + ndimage.gaussian_filter(image - clean, 0.7) * 2
    result = tv.restore(image)
    assert isinstance(result.model, tv.Adaptive)
    assert rms(result.image, clean) < best_rof(image, clean, np.geomspace(6, 50, 12))
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.005)


def test_it_keeps_the_mean_of_sparse_photons():
    counts = np.random.default_rng(0).poisson(photo() / 400)
    assert tv.restore(counts).image.mean() == pytest.approx(counts.mean(), rel=0.005)


def test_it_deblurs_at_least_as_well_as_tuned_rof():
    psf = tv.psf.gaussian(1.5)
    clean, seen = blurred(photo(160, 171), psf)
    seen = noisy(seen, 4)
    ours = rms(tv.restore(seen, psf=psf).image, clean)
    assert ours < best_rof(seen, clean, (0.1, 0.2, 0.3, 0.5), psf=psf)


@pytest.mark.parametrize("picture", ["camera", "coins", "astronaut"])
def test_a_clean_image_comes_back_nearly_unchanged(picture):
    clean = getattr(data, picture)()
    assert tv.metrics.psnr(clean, tv.restore(clean).image, 255) >= 40


def test_strength_and_a_given_noise_model():
    image = noisy(photo())
    removed = [rms(tv.restore(image, tv.Adaptive(s)).image, image) for s in (0, 0.5, 1, 2)]
    assert removed[0] == 0
    assert removed == sorted(set(removed))
    assert rms(tv.restore(image, tv.Adaptive(noise=tv.Noise(1.0))).image, image) < 1


@pytest.mark.parametrize("options", [{}, {"sharpen": 1}, {"quality": 85}], ids=str)
def test_it_beats_tuned_rof_on_a_cameras_noise(options):
    ideal, stored = shoot(data.astronaut()[:256, 100:401], **options)
    tuned = best_rof(stored, ideal, np.geomspace(3, 30, 9))
    assert rms(tv.restore(stored).image, ideal) < tuned
    assert rms(tv.restore(stored, tv.ROF()).image, ideal) < 1.1 * tuned


@pytest.mark.parametrize(("width", "most"), [(0, 0.02), (1.3, 0.16), (1.5, 0.16)])
def test_an_empty_field_stays_empty(width, most):
    field = ndimage.gaussian_filter(noisy(np.zeros((400, 451)), seed=5), width)
    # Blurred noise that fills the frame looks like a texture, unless the region is called empty.
    noise = tv.estimate_noise(100 + field, region=np.s_[:, :] if width else None)
    assert tv.restore(100 + field, tv.Adaptive(noise=noise)).image.std() < most * field.std()


@pytest.mark.parametrize("turned", [False, True], ids=["rows", "columns"])
def test_stripes_go_and_straight_fibres_stay(turned):
    clean = data.camera()[:300, :401].astype(float)
    clean[[30, 50]] += 40
    image = noisy(clean, 8)
    striped = image + 4 * np.random.default_rng(1).standard_normal((300, 1))
    result = tv.restore(striped.T).image.T if turned else tv.restore(striped).image
    assert rms(result, clean) < 1.12 * rms(tv.restore(image).image, clean)
    heights = result[[30, 50]] - (result[[27, 47]] + result[[33, 53]]) / 2
    assert heights.mean() > 34


def test_hot_and_dead_pixels_go_and_spots_stay():
    rng, spots = np.random.default_rng(0), np.zeros((200, 211))
    spots[20::40, 20::40] = 150 * 2 * np.pi * 0.8**2
    clean = 30 + photo(200, 211) / 2 + ndimage.gaussian_filter(spots, 0.8)
    image = noisy(clean, 8)
    faulty, chance = image.copy(), rng.random(image.shape) + (spots > 0)
    faulty[chance < 0.002], faulty[chance < 0.0005] = 1000, 0
    left, removed = (tv.restore(faulty, tv.Adaptive(hot_pixels=on)) for on in (False, True))
    sound = tv.restore(image).image
    assert rms(removed.image, clean) < 1.035 * rms(sound, clean)
    np.testing.assert_allclose(removed.image[spots > 0], sound[spots > 0], atol=8)
    assert "hot or dead" in left.remarks[0]
    assert left.image.max() > 900
    assert removed.remarks == ()


def test_the_same_picture_on_any_number_of_threads():
    from napari_tv.core import threads

    images = noisy(photo(150, 301)), noisy(np.stack([photo(40, 50)] * 9))
    for image in images:
        with threads.limit(1):
            alone = tv.restore(image).image
        with threads.limit(3):
            np.testing.assert_array_equal(tv.restore(image).image, alone)


@pytest.mark.parametrize("step", [1, 2.5, 5])
def test_planes_do_not_pair_up(step):
    slope = np.arange(21)[:, None, None] * np.full((45, 52), 0.5)
    changes = np.diff(tv.restore(noisy(slope, 1), spacing=(step, 1, 1)).image, axis=0)[2:-2]
    assert changes[1::2].mean() == pytest.approx(changes[::2].mean(), rel=0.1)


@pytest.mark.parametrize("step", [1, 2.5, 5])
def test_smooth_structure_gets_no_stairs_along_z(step):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(41, 45, 52)), (3, 4, 4))
    seen, model = noisy(field / field.std(), 1), tv.Adaptive(noise=tv.Noise(1))
    changes = np.diff(tv.restore(seen, model, spacing=(step, 1, 1)).image, axis=0)[2:-2] ** 2
    assert changes[1::2].mean() == pytest.approx(changes[::2].mean(), rel=0.3)
