"""The estimate takes no structure for noise, and says when it cannot tell."""

import numpy as np
import pytest
from scenes import noisy, photo, rms
from scipy import ndimage
from skimage import data, segmentation

import napari_tv as tv
from napari_tv.noise import regressor

Y, X = np.indices((201, 233))


def gain(clean, seen, **options):
    """In dB."""
    return 20 * np.log10(rms(seen, clean) / rms(tv.restore(seen, **options).image, clean))


def epithelium():
    seeds = np.random.default_rng(0).random(Y.shape) < 0.012
    cells = segmentation.expand_labels(ndimage.label(seeds)[0], 30)
    return 1000 + 4000 * ndimage.gaussian_filter(1.0 * segmentation.find_boundaries(cells), 1.2)


def chromatin():
    grain = ndimage.gaussian_filter(noisy(0.0 * Y, 1), 1.5)
    return 30 + 900 * (np.hypot(Y - 100, X - 116) < 95) * np.exp(0.25 * grain / grain.std())


def mosaic():
    return data.chelsea()[40:241, 100:333][Y, X, Y % 2 + X % 2].astype(float)


TEXTURES = {
    "epithelium": epithelium,
    "chromatin": chromatin,
    "grating": lambda: 100 + 40 * np.sin(1.3 * X + 0.4 * Y),
    "mosaic": mosaic,
    "grass": lambda: data.grass()[:201, :233],
    "tissue": lambda: data.immunohistochemistry()[:201, :233].mean(axis=2),
}


@pytest.mark.parametrize("draw", TEXTURES.values(), ids=TEXTURES)
def test_a_texture_far_above_the_noise_is_kept(draw):
    assert gain(draw(), noisy(draw(), 3)) > -0.2


def test_a_clean_epithelium_keeps_its_contrast():
    assert rms(tv.restore(epithelium()).image, epithelium()) < 0.05 * epithelium().std()


def test_the_uncertainty_tells_a_hard_picture_from_an_easy_one():
    easy, hard = (
        tv.restore(noisy(image, s)) for image, s in ((photo(201, 233), 20), (data.grass(), 3))
    )
    assert easy.model.noise.uncertainty < 0.04 and easy.remarks == ()
    assert hard.model.noise.uncertainty > 0.15
    assert "doubtful" in hard.remarks[0] and "empty region" in hard.remarks[0]


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_what_repeats_in_the_next_plane_or_frame_is_no_noise(axes):
    noise = tv.estimate_noise(noisy(np.stack([data.grass()[:120, :151]] * 3), 3), axes)
    assert noise.sigma == pytest.approx(3, rel=0.15)


def test_a_bright_bead_changes_nothing_far_from_it():
    scene = data.gravel()[:201, :233].astype(float)
    bead = 100 * scene.mean() * np.exp(-((Y - 30) ** 2 + (X - 30) ** 2) / 8)
    seen = tv.degrade(scene, gain=1 / 8)
    errors = [
        rms(tv.restore(i).image[90:], scene[90:])
        for i in (seen, seen + tv.degrade(bead, gain=1 / 8))
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.035)


@pytest.mark.parametrize("empty", [False, True])
def test_each_channel_of_a_merge_gains_as_it_does_alone(empty):
    scene = np.stack(
        [
            8.0 * photo(201, 233),
            8.0 * data.coins()[:201, :233] * (not empty),
            0.16 * data.brick()[:201, :233],
        ],
        axis=-1,
    )
    merged = np.random.default_rng(0).poisson(scene)
    result = tv.restore(merged)
    assert len(result.model.noise.samples) == 3
    for k in range(3):
        alone = rms(tv.restore(merged[..., k]).image, scene[..., k])
        assert rms(result.image[..., k], scene[..., k]) <= 1.03 * alone
    assert "separate channels" in " ".join(tv.restore(merged, tv.ROF()).remarks)


def test_the_gain_of_a_mostly_saturated_frame():
    scene = photo(201, 233) + 3
    top = int(np.percentile(scene, 30))
    noise = tv.estimate_noise(np.minimum(np.random.default_rng(0).poisson(scene), top))
    assert noise.gain == pytest.approx(1, rel=0.3) and noise.high == top


@pytest.mark.parametrize("photons", [0.05, 0.3, 1])
def test_sparse_photons_do_as_well_as_a_blur_in_every_draw(photons):
    scene = photo(201, 233) / photo(201, 233).mean() * photons
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(scene)
        blurred = rms(ndimage.gaussian_filter(1.0 * counts, 4), scene)
        assert rms(tv.restore(counts).image, scene) < 1.08 * blurred


@pytest.mark.parametrize(
    "image",
    [
        noisy(np.zeros((7, 9))),
        np.full((40, 51), 3.0),
        255.0 * data.horse(),
        np.full((40, 51), np.nan),
    ],
    ids=["tiny", "constant", "binary", "invalid"],
)
def test_what_shows_no_noise_comes_back_with_a_remark(image):
    result = tv.restore(image)
    np.testing.assert_array_equal(result.image, image)
    assert "nothing was removed" in result.remarks[0]


def test_the_weights_are_small():
    assert sum(array.size for array in regressor.shipped_weights().values()) * 2 < 1e6
