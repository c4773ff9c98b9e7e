import numpy as np
import pytest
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
