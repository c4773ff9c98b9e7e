"""Differences, blur and packets: adjoint identities, and independent implementations."""

from functools import partial

import numpy as np
import pytest
import pywt
import reference
from scenes import LOPSIDED
from scipy import ndimage, signal

from napari_tv.core import differences
from napari_tv.core.blur import Blur
from napari_tv.core.packets import KINDS, Dictionary
from napari_tv.core.wavelets import wavelet

GRIDS = [(1, 1, 37), (1, 9, 67), (3, 5, 33)]
STENCILS = {
    "gradient": differences.gradient,
    "hessian": differences.hessian,
    "generalised": partial(differences.generalised, ratio=2, unit=0.5, gain=2),
}


@pytest.fixture
def random():
    return np.random.default_rng(0).standard_normal


def scales(grid):
    return {axis: scale for axis, scale in enumerate((0.4, 1.0, 0.7)) if grid[axis] > 1}


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("stencil", STENCILS)
def test_differences_have_their_adjoint(stencil, grid, periodic, random):
    present = random(grid) < 1.5
    operator = differences.Operator(STENCILS[stencil](scales(grid)), 2, present, periodic, float)
    u = random(operator.new_fields().shape)
    p = random(operator.new_components().shape) * operator.existing()
    assert np.vdot(operator.apply(u), p) == pytest.approx(np.vdot(u, operator.adjoint(p)))
    assert np.sum(operator.apply(u) ** 2) <= operator.norm_squared() * np.sum(u**2)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("stencil", ["gradient", "hessian"])
def test_differences_match_sparse_matrices(stencil, periodic, random):
    grid = GRIDS[-1]
    operator = differences.Operator(
        STENCILS[stencil](scales(grid)), 1, np.ones(grid, bool), periodic, float
    )
    u, matrices = random(grid), getattr(reference, stencil)(grid, (0.4, 1.0, 0.7), periodic)
    expected = np.linalg.norm([matrix @ u.ravel() for matrix in matrices], axis=0)
    np.testing.assert_allclose(
        differences.magnitude(operator.apply(u[None, None])).ravel(), expected
    )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("frame", [(1, 9, 13), (1, 2, 3)])
def test_blur_is_a_convolution_with_its_adjoint(frame, periodic, random):
    blur = Blur(frame, LOPSIDED[None], periodic, float)
    u, v = random((1, *blur.grid)), random((1, *frame))
    assert np.vdot(blur.apply(u), v) == pytest.approx(np.vdot(u, blur.adjoint(v)))
    if periodic:
        expected = ndimage.convolve(u[0, 0], LOPSIDED, mode="grid-wrap")
    else:
        expected = signal.convolve2d(u[0, 0, : frame[1] + 2, : frame[2] + 3], LOPSIDED, "valid")
    np.testing.assert_allclose(blur.apply(u)[0, 0], expected)


def test_the_cubic_spline_is_orthonormal():
    bank = wavelet("cubic-spline")
    transform = np.concatenate(pywt.dwt(np.eye(256), bank, "periodization"), axis=1)
    np.testing.assert_allclose(transform @ transform.T, np.eye(256), atol=1e-6)
    # The centre tap and its neighbours, as Mallat tabulates them.
    taps = np.sort(bank.rec_lo)[::-1]
    np.testing.assert_allclose(taps[:3], [0.766130, 0.433923, 0.433923], atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1, 72), (1, 1, 24, 40), (1, 8, 16, 8)])
@pytest.mark.parametrize("name", ["cubic-spline", "haar", "sym4"])
def test_packets_match_pywavelets(name, shape, random):
    image = random(shape)
    ours = np.concatenate(Dictionary(shape, name, 3, "packets").analyse(image, 0), axis=None)
    theirs = reference.packets(image.squeeze(), wavelet(name), 3)
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_each_basis_keeps_the_norm_and_has_its_adjoint(kind, random):
    image = random((2, 1, 21, 35))
    dictionary = Dictionary(image.shape, "db3", 3, kind)
    levels = dictionary.analyse(image, 2)
    for basis in dictionary.bases:
        parts = [levels[j - 1] * dictionary.spread(bands) for j, bands in basis.items()]
        assert sum(np.sum(part**2) for part in parts) == pytest.approx(np.sum(image**2))
    others = [random(level.shape) for level in levels]
    assert np.vdot(levels, others) == pytest.approx(
        np.vdot(image, dictionary.synthesise(others, 2))
    )


def test_the_mirror_basis_is_finest_at_both_ends_of_the_spectrum():
    dictionary = Dictionary((1, 1, 1, 256), "sym8", 4, "mirror")
    basis = dictionary.bases[0]

    def level_of(cycles):
        levels = dictionary.analyse(
            np.cos(np.arange(256) * cycles * np.pi / 128).reshape(1, 1, 1, -1), 0
        )
        return max(basis, key=lambda j: np.sum((levels[j - 1] * dictionary.spread(basis[j])) ** 2))

    assert [level_of(cycles) for cycles in (3, 48, 80, 125)] == [4, 2, 2, 4]
