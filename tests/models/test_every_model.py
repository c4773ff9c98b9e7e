"""What holds for all models."""

import dataclasses

import numpy as np
import pytest
from scenes import LOPSIDED, MODELS, blobs, blurred, name, noisy, photo, rms

import napari_tv as tv

pytestmark = pytest.mark.parametrize("model", MODELS, ids=name)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((301,), {}),
        ((45, 51), {}),
        ((45, 51), {"boundary": "periodic"}),
        ((9, 21, 27), {"spacing": (2, 1, 1)}),
        ((33, 29, 3), {}),
    ],
    ids=str,
)
def test_it_denoises_blind_and_can_be_repeated(model, shape, options):
    clean = blobs(shape) if shape[-1] != 3 else blobs(shape[:2])[..., None] * [1, 0.8, 0.6]
    image = noisy(clean)
    image.flags.writeable = False
    result = tv.restore(image, model, **options)
    assert result.converged
    assert (result.image.shape, result.image.dtype) == (shape, np.float32)
    assert rms(result.image, clean) < 0.9 * rms(image, clean)
    assert not result.model.unset()
    np.testing.assert_array_equal(tv.restore(image, result.model, **options).image, result.image)


@pytest.mark.parametrize("psf", [LOPSIDED, tv.psf.gaussian(1.5)], ids=["lopsided", "gaussian"])
def test_it_deblurs_a_crop_out_to_its_edges(model, psf):
    clean, seen = blurred(photo(), psf)
    seen = noisy(seen, 1)
    result = tv.restore(seen, model, psf).image
    assert result.shape == seen.shape
    rim = np.pad(np.zeros(np.subtract(seen.shape, 16), bool), 8, constant_values=True)
    assert rms(result, clean) < 0.9 * rms(seen, clean)
    assert rms(result[rim], clean[rim]) < rms(seen[rim], clean[rim])


@pytest.mark.parametrize("psf", [None, LOPSIDED], ids=["sharp", "blurred"])
@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_it_works_in_the_images_own_units(model, factor, psf):
    image = noisy(photo(40, 50))
    expected = tv.restore(image, model, psf).image
    scaled = tv.restore(image * np.float32(factor), model, psf).image
    assert rms(scaled / factor, expected) < 0.1


@pytest.mark.parametrize("psf", [None, LOPSIDED], ids=["sharp", "blurred"])
def test_missing_pixels_do_not_spread(model, psf):
    image = noisy(np.full((41, 37), 100), 5)
    image[:6], image[20, 20], image[30, 9] = np.nan, np.inf, -np.inf
    result = tv.restore(image, model, psf).image
    np.testing.assert_array_equal(np.isnan(result), ~np.isfinite(image))
    assert np.nanmax(np.abs(result - 100)) < 25


@pytest.mark.parametrize("psf", [None, LOPSIDED], ids=["sharp", "blurred"])
def test_degenerate_images(model, psf):
    for value in (0, -7.5):
        np.testing.assert_array_equal(tv.restore(np.full((9, 8), value), model, psf).image, value)
    assert np.isnan(tv.restore(np.full((9, 8), np.nan), model, psf).image).all()
    for shape in [(1, 1), (1, 23), (23, 1), (2, 2), (1, 9, 11), (5, 1, 7)]:
        result = tv.restore(noisy(np.full(shape, 100)), model, psf, max_iter=40).image
        assert result.shape == shape
        assert np.isfinite(result).all()


def test_awkward_psfs(model):
    colour = noisy(blobs((21, 19, 3)))
    assert np.isfinite(tv.restore(colour, model, LOPSIDED, max_iter=30).image).all()
    dark = np.pad(np.full((5, 5), 4000.0), 6)
    for boundary in ("open", "periodic"):
        result = tv.restore(dark, model, tv.psf.gaussian(3), boundary=boundary, max_iter=30).image
        assert np.isfinite(result).all()
        assert result.max() > 1000


def test_it_is_frozen_and_checks_its_fields(model):
    first = dataclasses.fields(model)[0].name
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, first, 1)
    for value, error in [
        (-1, ValueError),
        (np.nan, ValueError),
        ("3", TypeError),
        (True, TypeError),
    ]:
        with pytest.raises(error, match=f"{first}.*{value!r}"):
            dataclasses.replace(model, **{first: value})
