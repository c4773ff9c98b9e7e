import warnings

import numpy as np
import pytest
from scenes import SHAKE, likeness, photo
from skimage import data

import napari_tv as tv


@pytest.mark.parametrize("sharp", [photo(255, 241), data.astronaut()[20:190, 130:321]], ids=np.ndim)
def test_a_shake_is_found_whatever_the_units(sharp):
    seen, shares = tv.degrade(sharp, SHAKE, sigma=1.5), []
    psf = tv.psf.estimate(seen, progress=shares.append)
    assert likeness(psf, SHAKE) > 0.85
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1)
    assert likeness(tv.psf.estimate(seen * 256 + 1024), psf) > 0.99


def test_zero_padding_is_not_taken_for_sharp_edges():
    seen = tv.degrade(photo(161, 190), SHAKE, sigma=1.5)
    y, x = np.indices(seen.shape)
    assert likeness(tv.psf.estimate(seen * ((x > y / 3) & (x < y / 3 + 140)), 21), SHAKE) > 0.85


@pytest.mark.filterwarnings("ignore:The estimated blur is doubtful")
@pytest.mark.parametrize(
    "sharp",
    [
        photo(161, 190),
        data.coffee()[:200, 200:431],
        data.brick()[:150, :201],
        np.ones((46, 50)),
        np.full((46, 50), np.nan),
    ],
)
def test_a_sharp_image_gives_nearly_a_point(sharp):
    psf = tv.psf.estimate(sharp, 15)
    assert psf.shape == (15, 15) and psf[7, 7] > 0.7


def test_straight_lines_are_not_taken_for_a_blur():
    assert tv.psf.estimate(data.rocket()[150:406, 200:456]).max() == 1


def test_a_blur_that_drowns_in_noise_is_not_given_as_certain():
    seen = tv.degrade(photo(97, 121), SHAKE, sigma=40)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        psf = tv.psf.estimate(seen, 15)
    assert psf.max() == 1 or any("doubtful" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("shape", "size", "words"),
    [((5, 40, 50), None, "one grey or RGB"), ((9, 90), None, "32 pixels"), ((40, 50), 31, "size")],
)
def test_what_cannot_be_estimated_is_refused(shape, size, words):
    with pytest.raises(ValueError, match=words):
        tv.psf.estimate(np.ones(shape), size)


def test_the_progress_ends_for_a_flat_image_too():
    shares = []
    tv.psf.estimate(np.ones((46, 50)), progress=shares.append)
    assert shares == [1]
