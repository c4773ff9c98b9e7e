"""``check_residual``."""

import numpy as np
import pytest
from scenes import blurred, noisy, photo
from scipy import ndimage
from skimage import data

import napari_tv as tv

CLEAN = photo(151, 175)
SEEN = noisy(CLEAN)


def test_the_default_and_the_truth_pass():
    for result in (tv.restore(SEEN), CLEAN, SEEN):
        check = tv.check_residual(SEEN, result)
        assert check.passed and "noise alone" in str(check)
        assert (check.places.shape, check.scores.shape) == ((0, 2), (0,))


@pytest.mark.parametrize("model", [tv.ROF(60), tv.TGV(60), tv.Adaptive(3)], ids=repr)
def test_too_much_smoothing_fails(model):
    check = tv.check_residual(SEEN, tv.restore(SEEN, model))
    assert not check.passed and len(check.places) == len(check.scores) > 5
    assert (np.diff(check.scores) <= 0).all() and "Structure was removed" in str(check)


@pytest.mark.parametrize(
    ("axes", "place"), [("YX", (30, 41)), ("ZYX", (5, 30, 41)), ("YCTX", (30, 1, 2, 41))]
)
def test_a_lost_spot_is_found_with_its_score(axes, place):
    spot = np.zeros([{"Z": 13, "Y": 61, "X": 75, "T": 3, "C": 2}[letter] for letter in axes])
    spot[place] = 1
    spot = ndimage.gaussian_filter(spot, [1.5 * (letter in "ZYX") for letter in axes])
    seen = noisy(12 * spot / np.linalg.norm(spot), 1)
    check = tv.check_residual(seen, 0 * seen, axes=axes, noise=tv.Noise(1))
    np.testing.assert_allclose(check.places, [place], atol=1)
    assert check.scores == pytest.approx([12], abs=2.5)


def test_a_lost_grating_is_found():
    seen = noisy(CLEAN + 6 * np.sin(np.add.outer(0.9 * np.arange(151), 1.7 * np.arange(175))))
    assert len(tv.check_residual(seen, CLEAN).places) > 10


def test_a_model_that_was_given_far_too_much_noise_does_not_judge_itself():
    result = tv.restore(SEEN, tv.Adaptive(noise=tv.Noise(60)))
    assert not tv.check_residual(SEEN, result).passed


def test_it_fails_by_the_likeness_to_the_result_when_the_noise_is_wrong():
    seen = noisy(data.brick()[:151, :175], 2)
    check = tv.check_residual(seen, ndimage.gaussian_filter(seen, 2), noise=tv.Noise(500))
    assert not check.passed and "resembles the result" in str(check)


@pytest.mark.parametrize(("axes", "word"), [("ZYX", "plane"), ("TYX", "frame"), ("CYX", "channel")])
def test_it_fails_by_what_repeats_when_the_noise_is_wrong(axes, word):
    seen = noisy(np.stack([data.gravel()[:91, :105]] * 2), 5)
    check = tv.check_residual(seen, 0 * seen + seen.mean(), axes=axes, noise=tv.Noise(500))
    assert not check.passed and f"next {word}" in str(check)


def test_a_deblurred_result_is_blurred_again_first():
    psf = tv.psf.gaussian(1.5)
    seen = noisy(blurred(CLEAN, psf)[1], 4)
    assert tv.check_residual(seen, tv.restore(seen, psf=psf)).passed
    assert not tv.check_residual(seen, tv.restore(seen, tv.ROF(30), psf)).passed


def test_invalid_pixels_stripes_and_removed_hot_pixels_are_no_structure():
    seen = SEEN + 8 * np.random.default_rng(1).standard_normal((151, 1))
    seen[:20, :30], seen[100:, 150:], seen[50::20, 50::20] = np.nan, -9999, 3000
    assert tv.check_residual(seen, tv.restore(seen, tv.Adaptive(hot_pixels=True))).passed


def test_nothing_to_judge_is_no_pass():
    check = tv.check_residual(np.full((9, 11), np.nan), np.zeros((9, 11)))
    assert not check.passed and "cannot be judged" in str(check)


def test_bad_input():
    with pytest.raises(ValueError, match=r"shape \(151, 174\), but the image \(151, 175\)"):
        tv.check_residual(SEEN, SEEN[:, 1:])
    with pytest.raises(TypeError, match="noise must be a Noise"):
        tv.check_residual(SEEN, SEEN, noise=3)
