import numpy as np
import pytest
from scipy import ndimage, signal, special

import napari_tv as tv

OPTICS = (1.2, 0.52, 1.33, (0.25, 0.08, 0.08))


@pytest.mark.parametrize(
    "make",
    [
        lambda: tv.psf.gaussian(1.3),
        lambda: tv.psf.gaussian((2, 0, 1)),
        lambda: tv.psf.disc(3.4),
        lambda: tv.psf.motion(9, 30),
        tv.psf.band_limited,
        lambda: tv.psf.widefield(*OPTICS),
        lambda: tv.psf.confocal(*OPTICS),
    ],
)
def test_generated_psfs_sum_to_one_about_their_origin(make):
    psf = make()
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(ndimage.center_of_mass(psf), np.array(psf.shape) // 2, atol=0.05)


def test_shapes_match_their_closed_forms():
    impulse = np.pad([[1.0]], 6)
    np.testing.assert_allclose(
        tv.psf.gaussian(1.5), ndimage.gaussian_filter(impulse, 1.5), atol=1e-9
    )
    assert tv.psf.disc(5).max() == pytest.approx(1 / (25 * np.pi), rel=0.01)
    np.testing.assert_allclose(tv.psf.motion(5), np.full((1, 5), 0.2))
    assert tv.psf.motion(9, 45)[0, -1] > 0 == tv.psf.motion(9, 45)[0, 0]


def test_a_transfer_function_gives_its_psf_back():
    psf = np.random.default_rng(0).random((6, 7))
    transfer = np.fft.fftn(np.fft.ifftshift(psf))
    np.testing.assert_allclose(tv.psf.from_transfer(transfer), psf / psf.sum())
    response = np.fft.fftn(np.fft.ifftshift(tv.psf.band_limited((32, 32)))).real[0]
    assert response[4] == pytest.approx(2 / np.pi)
    np.testing.assert_allclose(response[8:25], 0, atol=1e-12)


def test_a_low_aperture_gives_airys_pattern_and_a_pinhole_narrows_it():
    psf = tv.psf.widefield(0.2, 0.5, 1.0, (0.1, 0.1), (41, 41))
    v = 2 * np.pi * 0.2 / 0.5 * 0.1 * np.arange(1, 21)
    np.testing.assert_allclose(psf[20, 21:] / psf[20, 20], (2 * special.j1(v) / v) ** 2, atol=0.02)
    shape = (15, 31, 31)
    assert tv.psf.confocal(*OPTICS, shape).max() > 3 * tv.psf.widefield(*OPTICS, shape).max()


def test_a_bead_loses_its_background_and_is_centred():
    truth = np.pad(tv.psf.gaussian((2, 1, 1)), [(6, 5), (8, 7), (8, 7)])
    bead = np.roll(truth, (-3, 2, -1), (0, 1, 2)) * 230 / truth.max() + 13
    bead = np.round(bead + np.random.default_rng(0).standard_normal(bead.shape)).astype(np.uint8)
    psf = tv.psf.measured(bead)
    assert np.unravel_index(psf.argmax(), psf.shape) == (14, 12, 12)
    assert np.abs(psf - truth).sum() < 0.1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tv.psf.gaussian(-1), "sigma.*-1"),
        (lambda: tv.psf.measured(np.ones((9, 9))), "no bead"),
        (lambda: tv.psf.widefield(1.4, 0.5, 1.33, (0.1, 0.1)), "refractive index"),
        (lambda: tv.psf.widefield(1.2, 520, 1.33, (0.1, 0.1)), "same unit"),
        (lambda: tv.psf.widefield(1.2, 0.5, 1.33, (300, 0.1, 0.1)), "Z step in nanometres"),
        (lambda: tv.psf.widefield(1.2, 0.5, 1.33, (3e-7, 1e-7, 1e-7)), "pixel size in metres"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def pupil_psf(na, wavelength, index, z, step, side):
    """The vectorial PSF by a Fourier transform of the pupil, for light polarised along x and y."""
    sine_y, sine_x = np.ix_(*[np.fft.fftfreq(side, step) * wavelength / index] * 2)
    sine = np.minimum(np.hypot(sine_y, sine_x), na / index)
    edge = (na / index - np.hypot(sine_y, sine_x)) / sine_x[0, 1] + 0.5
    cosine, turn = np.sqrt(1 - sine**2), np.arctan2(sine_y, sine_x)
    pupil = edge.clip(0, 1) / np.sqrt(cosine) * np.exp(2j * np.pi * index / wavelength * z * cosine)
    c, s = np.cos(turn), np.sin(turn)
    fields = [cosine * c * c + s * s, (cosine - 1) * c * s, sine * c]
    intensity = sum(np.abs(np.fft.ifft2(pupil * field)) ** 2 for field in fields)
    return np.fft.fftshift(intensity + intensity.T)


@pytest.mark.parametrize(("na", "index"), [(0.75, 1.0), (1.4, 1.515), (1.65, 1.78)])
def test_widefield_is_the_transform_of_the_pupil(na, index):
    psf = tv.psf.widefield(na, 0.5, index, (0.4, 0.04, 0.04), (5, 41, 41))
    planes = [
        pupil_psf(na, 0.5, index, z, 0.04, 1024)[492:533, 492:533] for z in 0.4 * np.arange(-2, 3)
    ]
    np.testing.assert_allclose(psf, planes / np.sum(planes), atol=0.005 * psf.max())


def test_a_confocal_psf_is_the_product_behind_the_pinhole():
    optics, sides = (1.515, (0.2, 0.02, 0.02)), (5, 121, 121)
    emission, lit = (tv.psf.widefield(1.4, light, *optics, sides) for light in (0.52, 0.488))
    hole = tv.psf.disc(0.61 * 0.52 / 1.4 / 0.02)
    expected = (lit * signal.fftconvolve(emission, hole[None], "same"))[:, 30:-30, 30:-30]
    psf = tv.psf.confocal(1.4, 0.52, *optics, (5, 61, 61), excitation=0.488)
    np.testing.assert_allclose(psf, expected / expected.sum(), atol=0.01 * psf.max())


def test_an_absurd_size_is_refused():
    with pytest.raises(ValueError, match="too large"):
        tv.psf.widefield(1.4, 0.52, 1.515, (0.3, 0.1, 0.1), (2001, 2001, 2001))
