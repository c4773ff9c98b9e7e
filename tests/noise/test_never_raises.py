"""Seeded property tests: whatever the shape, the type and the content, there is an answer."""

import numpy as np
import pytest

import napari_tv as tv

SIDES = [1, 2, 3, 5, 7, 8, 9, 15, 16, 17, 33, 64, 70]
DTYPES = ["bool", "uint8", "int16", "uint16", "int64", "float16", "float32", "float64"]
CONTENTS = {
    "constant": lambda rng, grid: 0 * grid[0] + 7,
    "gradient": lambda rng, grid: grid[-1] * 3.0,
    "slope": lambda rng, grid: grid.sum(axis=0) * 0.7,
    "bowl": lambda rng, grid: (grid**2).sum(axis=0) / 100,
    "step": lambda rng, grid: 100 * (grid[-1] > 5),
    "checks": lambda rng, grid: grid.sum(axis=0) % 2,
    "stripes": lambda rng, grid: grid[0] % 3 * 20,
    "one pixel": lambda rng, grid: 100 * (grid.sum(axis=0) == 0),
    "noise": lambda rng, grid: rng.normal(50, 10, grid.shape[1:]),
    "lines of noise": lambda rng, grid: rng.normal(50, 10, grid.shape[-1]) + 0 * grid[0],
    "photons": lambda rng, grid: rng.poisson(0.03, grid.shape[1:]),
    "saturated": lambda rng, grid: rng.normal(120, 15, grid.shape[1:]).clip(0, 100),
    "half blank": lambda rng, grid: rng.normal(50, 10, grid.shape[1:]) * (grid[-1] > 20),
}


def case(content, seed):
    rng = np.random.default_rng([seed, len(content)])
    axes = rng.choice(["X", "YX", "YX", "YX", "ZYX", "YXS", "TYX"])
    shape = [
        3 if axis == "S" else rng.choice(SIDES[: 8 if axis in "ZT" else None]) for axis in axes
    ]
    if axes == "X":
        shape[0] *= 40
    image = CONTENTS[content](rng, np.indices(shape)).astype(rng.choice(DTYPES))
    if image.dtype.kind == "f" and image.dtype.itemsize > 2:
        image *= rng.choice([1, 1, 1e-20, 1e20]).astype(image.dtype)
        image[rng.random(shape) < rng.choice([0, 0, 0.02, 0.9])] = rng.choice([np.nan, np.inf])
    return image, str(axes)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("content", CONTENTS)
def test_the_estimate_is_finite_and_within_the_range(content):
    for seed in range(40):
        image, axes = case(content, seed)
        values = image[np.isfinite(image)].astype(float)
        noise = tv.estimate_noise(image, axes)
        assert 0 <= noise.sigma <= 1.5 * (np.ptp(values) if values.size else 0), seed


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("content", CONTENTS)
def test_the_default_model_gives_a_finite_picture(content):
    for seed in range(8):
        image, axes = case(content, seed)
        result = tv.restore(image, tv.Adaptive(hot_pixels=seed % 2 == 0), axes=axes).image
        assert np.isfinite(result[np.isfinite(image)]).all(), seed


def test_a_clean_gradient_in_colour_with_alpha_is_left_alone():
    y, x = np.indices((32, 32)) * 8
    image = np.stack([255 - y, y, 0 * y + 7, x], axis=-1).astype(np.uint8)
    np.testing.assert_allclose(tv.restore(image).image, image, atol=1)
