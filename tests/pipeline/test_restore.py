"""The public functions: types, axes, stopping and errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import LOPSIDED, blobs, noisy, photo, rms

import napari_tv as tv

ROF = tv.ROF(10)


@pytest.mark.parametrize("dtype", [*"?bBhHiIqQefdg", ">u2", ">f4", ">f8"])
def test_every_real_type(dtype):
    image = (photo(21, 35) // 2 - (np.dtype(dtype).kind == "b") * 20).clip(0).astype(dtype)
    before = image.copy()
    result = tv.restore(image, ROF, tol=1e-4).image
    assert result.dtype == (np.float64 if dtype in ("d", "g", ">f8") else np.float32)
    assert rms(result, tv.restore(image.astype(float), ROF, tol=1e-4).image) < 0.01
    assert_array_equal(image, before)


def test_strides_lists_and_masks():
    image = noisy(photo())[::-2, ::3].T
    expected = tv.restore(image.copy(), ROF).image
    assert_array_equal(tv.restore(image, ROF).image, expected)
    assert_allclose(tv.restore(image.tolist(), ROF).image, expected, atol=0.01)
    masked = np.ma.masked_greater(image, 200)
    assert_array_equal(np.isnan(tv.restore(masked, ROF).image), masked.mask)


def test_small_steps_on_a_large_offset():
    image = noisy(photo(31, 33)).round().astype(np.int32)
    result = tv.restore(image + 4_000_000, ROF)
    assert result.converged
    assert rms(result.image - 4_000_000, tv.restore(image, ROF).image) < 0.2


def test_weight_zero_returns_a_copy():
    image = noisy(photo())
    result = tv.restore(image, tv.ROF(0))
    assert_array_equal(result.image, image)
    assert result.converged
    assert not np.shares_memory(result.image, image)


def test_independent_axes_may_stand_anywhere():
    image = noisy(blobs((2, 19, 3, 23)))
    result = tv.restore(image, ROF, axes="tYcX").image
    for t, c in np.ndindex(2, 3):
        assert_allclose(result[t, :, c], tv.restore(image[t, :, c], ROF).image, atol=1e-3)


def test_colour_shares_its_edges_and_alpha_passes():
    grey = noisy(photo(21, 35))
    rgba = np.stack([grey, grey, grey, -grey], axis=-1)
    result = tv.restore(rgba, tv.ROF(10 * 3**0.5), tol=1e-5).image
    assert rms(result[..., 1], tv.restore(grey, ROF, tol=1e-5).image) < 0.05
    assert_array_equal(result[..., 3], -grey)


def test_a_2d_psf_applies_to_each_plane():
    image = noisy(blobs((3, 15, 17)))
    assert_array_equal(
        tv.restore(image, ROF, LOPSIDED).image, tv.restore(image, ROF, 5 * LOPSIDED[None]).image
    )


@pytest.mark.parametrize("shape", [(4, 4), (3, 6), (5, 5)])
def test_the_origin_of_a_psf_is_at_half_its_size(shape):
    psf, image = np.zeros(shape), photo(21, 35)
    psf[shape[0] // 2, shape[1] // 2] = 1
    assert rms(tv.restore(image, tv.ROF(0.01), psf).image, image) < 0.1


def test_iterate_yields_snapshots_of_their_own():
    image = noisy(photo())
    *early, last = tv.iterate(image, tv.ROF(30))
    final = tv.restore(image, tv.ROF(30))
    assert_array_equal(last.image, final.image)
    assert last.converged
    assert not any(r.converged or np.array_equal(r.image, last.image) for r in early)
    history = last.history
    assert (
        len({len(a) for a in (history.iteration, history.seconds, history.energy, history.error)})
        == 1
    )
    assert len(history) == len(early) + 1 > 2
    assert history.iteration[-1] == last.iterations
    assert history.error[-1] <= 1e-3


def test_max_iter_is_not_convergence():
    result = tv.restore(noisy(photo()), tv.ROF(30), max_iter=5)
    assert (result.converged, result.iterations) == (False, 5)


@pytest.mark.parametrize(
    ("image", "options", "error", "words"),
    [
        (np.zeros((0, 4)), {}, ValueError, "empty"),
        (3.0, {}, ValueError, "single number"),
        (np.ones((4, 4), complex), {}, TypeError, "complex"),
        ("stack.tif", {}, TypeError, "numbers"),
        (np.ones((2, 2, 5, 5)), {}, ValueError, "axes='TZYX'"),
        (np.ones((5, 5)), {"axes": "ZYX"}, ValueError, "'ZYX'.*2 axes"),
        (np.ones((5, 5)), {"axes": "XX"}, ValueError, "twice"),
        (np.ones((5, 5)), {"axes": "TC"}, ValueError, "nothing to smooth"),
        (np.ones((5, 5)), {"spacing": (1, 1, 1)}, ValueError, "3 entries"),
        (np.ones((5, 5)), {"spacing": (1, 0)}, ValueError, "positive"),
        (np.ones((5, 5)), {"boundary": "wrap"}, ValueError, "'wrap'"),
        (np.ones((5, 5)), {"tol": -1}, ValueError, "tol"),
        (np.ones((5, 5)), {"max_iter": 0}, ValueError, "max_iter"),
        (np.ones((5, 5)), {"model": "ROF"}, TypeError, "'ROF'"),
        (np.ones((5, 5)), {"psf": [[1, -1]]}, ValueError, "sum"),
        (np.ones((5, 5)), {"psf": [[1, np.nan]]}, ValueError, "NaN"),
        (np.ones((5, 5)), {"psf": np.ones((3, 3, 3))}, ValueError, "3 dimensions"),
        (np.broadcast_to(0.0, (10**6, 10**6)), {}, MemoryError, "TB"),
    ],
)
@pytest.mark.parametrize("function", [tv.restore, tv.iterate])
def test_bad_input_is_refused_at_once(function, image, options, error, words):
    with pytest.raises(error, match=words):
        function(image, **options)


def test_degrade_is_seeded_and_has_the_levels_asked():
    flat = np.full((200, 301), 50, np.uint8)
    assert_array_equal(tv.degrade(flat, sigma=3, seed=1), tv.degrade(flat, sigma=3, seed=1))
    assert not np.array_equal(tv.degrade(flat, sigma=3), tv.degrade(flat, sigma=3, seed=1))
    assert tv.degrade(flat, sigma=3, gain=2).var() == pytest.approx(9 + 2 * 50, rel=0.03)
    impulse = np.pad([[1.0]], [(1, 1), (2, 1)])
    assert_allclose(tv.degrade(impulse, LOPSIDED, boundary="periodic"), LOPSIDED / 27, atol=1e-12)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [(("time", "y", "x"), "TYX"), (("C", "Y", "X"), "CYX"), (("dim_0", "dim_1", "dim_2"), "ZYX")],
)
def test_named_dimensions_give_the_axes(dims, axes):
    image = np.ones((5, 7, 9)).view(type("Named", (np.ndarray,), {"dims": dims}))
    assert tv.restore(image, tv.ROF(1)).recipe.axes == axes
