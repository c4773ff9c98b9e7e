"""The mask of valid pixels, and that what holds no measurement changes nothing else."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scenes import blobs, noisy, photo, rms
from scipy import ndimage
from skimage import data

import napari_tv as tv
from napari_tv.core.validity import valid_pixels

Y, X = np.indices((97, 121))
LIGHT = photo() / 8 + 5
REGIONS = {
    "one row": Y == 0,
    "two borders": (Y < 6) | (X > 116),
    "wedge": X + 0.7 * Y < 50,
    "gap": abs(X - 60) < 3,
}


def invalid(image):
    valid = valid_pixels(image.reshape(1, -1, *image.shape[-2:]))
    return np.zeros(image.shape, bool) if valid is None else ~valid.reshape(image.shape)


def counts(light=LIGHT, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(np.uint16)


@pytest.mark.parametrize("region", REGIONS.values(), ids=REGIONS)
@pytest.mark.parametrize("fill", [0, -9999, 65535, np.finfo("f4").min, np.nan, np.inf])
def test_filled_regions_are_found_exactly(region, fill):
    image = np.where(region, fill, counts() + 100).astype(np.float32)
    np.testing.assert_array_equal(invalid(image), region)


def test_padding_round_photon_counts_is_found_and_their_own_zeros_are_not():
    image = counts(LIGHT / 5) * ~REGIONS["wedge"]
    far = ~ndimage.binary_dilation(REGIONS["wedge"], iterations=6)
    assert invalid(image)[REGIONS["wedge"]].all()
    assert (image[far] == 0).any() and not invalid(image)[far].any()


def test_a_no_data_value_marks_single_pixels_too():
    region = REGIONS["wedge"] | (np.random.default_rng(0).random(X.shape) < 0.01)
    np.testing.assert_array_equal(invalid(np.where(region, -9999, noisy(photo()))), region)


def test_a_burnt_in_label():
    label = Image.new("1", X.shape[::-1])
    ImageDraw.Draw(label).text((10, 40), "10 um", 1, ImageFont.load_default(22))
    np.testing.assert_array_equal(invalid(np.where(label, 4095, counts())), label)


def test_blank_planes_of_a_stack():
    stack = counts(np.broadcast_to(LIGHT + 100, (9, 97, 121)))
    stack[[0, 1, 8]] = 0
    np.testing.assert_array_equal(invalid(stack), stack == 0)


def test_saturation_is_found_but_not_scattered_clipping():
    light = 30 + 200 * np.exp(-((Y - 40) ** 2 + (X - 70) ** 2) / 800)
    found = invalid(np.minimum(counts(light), 120))
    assert found[light > 160].all() and not found[light < 110].any()
    assert not invalid(np.minimum(counts(0 * light + 120), 120)).any()


@pytest.mark.parametrize(
    "image",
    [
        *(counts(data.camera()[::2, ::2] / 129 * photons) for photons in (0.02, 0.3, 1, 3)),
        *(noisy(data.camera(), sigma).round() for sigma in (0.3, 1, 2)),
        counts(ndimage.gaussian_filter(400.0 * (np.hypot(Y % 32 - 16, X % 32 - 16) < 3), 1.5)),
        blobs((97, 121)),
        ndimage.gaussian_filter(1.0 * (np.hypot(Y - 40, X - 50) < 25), 2),
        data.shepp_logan_phantom(),
        data.checkerboard(),
    ],
    ids=range(12),
)
def test_counted_zeros_rounding_and_drawings_are_data(image):
    assert not invalid(image).any()


@pytest.mark.parametrize(
    "model", [tv.Adaptive(), tv.ROF(), tv.TGV(3)], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("fill", [0, -9999, 65535, np.finfo("f4").min])
def test_a_filled_region_comes_back_and_acts_as_nan(model, fill):
    region, image = REGIONS["wedge"], counts().astype(np.float32)
    filled, missing = (
        tv.restore(np.where(region, np.float32(v), image), model) for v in (fill, np.nan)
    )
    assert (filled.image[region] == fill).all()
    assert rms(filled.image[~region], missing.image[~region]) < 0.05


def test_a_scale_bar_leaves_the_automatic_weight_alone():
    marked = counts(photo(200, 211) / 8 + 5)
    plain = tv.restore(marked, tv.ROF()).model.weight
    marked[180:186, 120:190] = 65535
    assert tv.restore(marked, tv.ROF()).model.weight == pytest.approx(plain, rel=0.15)


def test_frames_of_a_series_each_have_their_own_mask():
    movie = counts(np.broadcast_to(LIGHT + 100, (4, 97, 121)))
    for rows, frame in enumerate(movie):
        frame[:rows] = 0
    for model in (tv.ROF(8), tv.Adaptive(temporal=True)):
        result = tv.restore(movie, model, axes="TYX").image
        assert (result[movie == 0] == 0).all() and result[movie > 0].min() > 90
