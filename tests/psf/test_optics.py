"""Optics, and a PSF for each channel, from the arguments to the stored recipe."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scenes import blobs, noisy

import napari_tv as tv
from napari_tv.cli import main
from napari_tv.io.script import FilePart, as_python

WATER = {"na": 1.2, "wavelength": 0.52, "refractive_index": 1.33}
SPACING = (0.3, 0.1, 0.1)
ROF = tv.ROF(2, nonnegative=True)


def test_a_widefield_psf_reaches_every_voxel_and_each_plane_holds_the_same_light():
    psf = tv.Optics("widefield", **WATER).render((9, 200, 31), SPACING)
    assert psf.shape[::2] == (17, 61)
    whole = tv.Optics("widefield", **WATER).render((9, 200, 200), SPACING)
    assert_allclose(whole.sum(axis=(1, 2)), 1 / 17, rtol=0.03)
    assert_allclose(whole, tv.psf.widefield(1.2, 0.52, 1.33, SPACING, whole.shape), 1e-4, 1e-9)


def test_a_mismatch_of_indices_makes_the_focus_dim_and_lopsided_but_leaves_it_in_place():
    oil = {"na": 1.3, "wavelength": 0.52, "refractive_index": 1.515, "sample_index": 1.36}
    near, deep = (
        tv.Optics("widefield", **oil, depth=depth).render((21, 40, 40), (0.1, 0.1, 0.1))[:, 39, 39]
        for depth in (0, 15)
    )
    assert_allclose(near, near[::-1], rtol=1e-4)
    assert deep.argmax() == 20 and deep.max() < 0.7 * near.max()
    assert np.abs(deep - deep[::-1]).max() > 0.2 * deep.max()


@pytest.mark.parametrize(
    "psfs",
    [
        [tv.psf.gaussian((1, 1, 1)), tv.psf.gaussian((0.5, 2, 2))],
        [tv.psf.gaussian(1), None],
        tv.psf.PerChannel([tv.psf.gaussian(1), tv.psf.gaussian(1)[::-1] ** 2]),
        [tv.Optics("widefield", **WATER), tv.Optics("confocal", **WATER)],
        tv.Optics("confocal", 1.2, (0.46, 0.6), 1.33),
    ],
)
def test_each_channel_has_its_own_psf_everywhere(psfs, tmp_path):
    image = np.stack([noisy(blobs((4, 17, 19)))] * 2).clip(0)
    result = tv.restore(image, ROF, psfs, "CZYX", SPACING, max_iter=8)
    for k, own in enumerate(psfs.channels() if isinstance(psfs, tv.Optics) else psfs):
        alone = tv.restore(image[k], ROF, own, "ZYX", SPACING, max_iter=8)
        assert_array_equal(result.image[k], alone.image)
    tv.save_recipe(tmp_path / "r.json", result)
    assert tv.load_recipe(tmp_path / "r.json") == result.recipe
    with pytest.warns(UserWarning, match="max_iter"):
        assert_array_equal(tv.restore_lazy(image, **result.recipe).compute(), result.image)
    np.save(tmp_path / "a.npy", image)
    exec(as_python(result.recipe, "", FilePart(str(tmp_path / "a.npy"))), names := {})
    assert_array_equal(names["result"].image, result.image)


def test_an_array_with_one_axis_more_holds_the_channels():
    image, psfs = noisy(blobs((2, 17, 19))), np.stack([np.eye(3), np.ones((3, 3))])
    both = tv.restore(image, ROF, psfs, "CYX").image
    assert_array_equal(both[1], tv.restore(image[1], ROF, psfs[1]).image)
    with pytest.warns(UserWarning, match="PerChannel"):
        tv.Recipe(psf=list(psfs), axes="CZYX")


def test_the_order_of_the_axes_does_not_matter():
    image, optics = noisy(blobs((4, 17, 19))), tv.Optics("widefield", **WATER)
    usual = tv.degrade(image, optics, axes="ZYX", spacing=SPACING)
    turned = tv.degrade(image.transpose(1, 2, 0), optics, axes="YXZ", spacing=(0.1, 0.1, 0.3))
    assert_allclose(turned.transpose(2, 0, 1), usual, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tv.Optics("sted", **WATER), "kind"),
        (lambda: tv.Optics("widefield", 1.4, 0.5, 1.33), "must be below"),
        (lambda: tv.Optics("confocal", **WATER, excitation=488), "unit"),
        (lambda: tv.restore(np.ones((9, 9)), psf=tv.Optics("widefield", **WATER)), "spacing"),
        (lambda: tv.Optics("widefield", 1.2, 520, 1.33).render((9, 9), (0.1, 0.1)), "same unit"),
        (lambda: tv.restore(np.ones((3, 9, 9)), psf=[np.ones(3), None], axes="CYX"), "2 PSFs"),
        (lambda: tv.psf.gaussian((150, 150, 150)), "too large"),
        (lambda: tv.psf.disc(1e6), "too large"),
        (lambda: tv.psf.motion(1e9), "too large"),
        (lambda: tv.psf.band_limited((10**6, 10**6)), "too large"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_command_takes_the_optics_from_the_file_and_refuses_plain_pixels(tmp_path, capsys):
    image = noisy(blobs((4, 17, 19)))
    metadata = {
        "axes": "ZYX",
        **{f"PhysicalSize{a}": step for a, step in zip("ZYX", (2.0, 0.1, 0.1), strict=True)},
        "Channel": {"EmissionWavelength": 600, "EmissionWavelengthUnit": "nm"},
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", image, metadata=metadata, photometric="minisblack")
    np.save(tmp_path / "b.npy", image)

    def run(name, *more):
        paths = str(tmp_path / name), "-o", str(tmp_path / "out.tif")
        return main(["restore", *paths, "--optics", "widefield", *more]), capsys.readouterr().err

    assert "numerical aperture, refractive index" in run("a.ome.tif")[1]
    typed = "--na", "1.2", "--refractive-index", "1.33"
    assert "pixel size" in run("b.npy", *typed, "--wavelength", "600")[1]
    status, said = run("a.ome.tif", *typed)
    assert status == 0 and "undersampled" in said
    assert tv.load_recipe(tmp_path / "out.tif").psf == tv.Optics("widefield", 1.2, 0.6, 1.33)
