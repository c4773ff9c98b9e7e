import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import likeness

import napari_tv as tv
from napari_tv.cli import main
from napari_tv.psf.resampling import resampled

SIGMAS = (2.2, 1.4, 1.4)


def field(shape, centres, sigmas=SIGMAS):
    places = np.moveaxis(np.indices(shape), 0, -1)
    return sum(np.exp(-0.5 * np.sum(((places - c) / sigmas) ** 2, axis=-1)) for c in centres)


def widths(psf):
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))
    return [np.sqrt(np.sum(psf * along**2)) for along in offsets]


@pytest.mark.parametrize("planes", [slice(None), 10])
def test_beads_are_averaged_without_clumps_or_those_at_the_edge(planes):
    single = [(10.3, 20.5, 22.2), (9.6, 61.4, 30.5), (11, 25.5, 70.7), (10.4, 70.1, 95.5)]
    spoilt = [(10, 60, 62), (10, 62.5, 63), (10, 1, 50), (10, 22, 100), (10, 22, 108)]
    image = np.random.default_rng(0).poisson(50 + 2000 * field((21, 91, 123), single + spoilt))
    psf = tv.psf.measured(image[planes])
    assert likeness(psf, tv.psf.gaussian(SIGMAS[-psf.ndim :])) > 0.998
    np.testing.assert_allclose(widths(psf), SIGMAS[-psf.ndim :], rtol=0.06)


def test_spots_that_are_no_separate_beads_give_a_warning():
    with pytest.warns(UserWarning, match="2 spots"):
        tv.psf.measured(field((15, 21), [(7, 5), (7, 14)], 1.2))


@pytest.mark.parametrize("factor", [0.4, 1.7])
def test_resampling_keeps_the_true_width(factor):
    psf = resampled(tv.psf.gaussian((4, 3)), (factor, 1))
    np.testing.assert_allclose(widths(psf), (4 / factor, 3), rtol=0.02)


def stored_psf(tmp_path, psf_file):
    image = np.random.default_rng(0).poisson(50, (5, 24, 26)).astype("u2")
    calibrated(tmp_path / "in.tif", image, 0.4, 0.2)
    options = ["--model", "rof", "--max-iter", "2", "--psf", str(psf_file)]
    assert main(["restore", str(tmp_path / "in.tif"), "-o", str(tmp_path / "o.tif"), *options]) == 0
    return tv.load_recipe(tmp_path / "o.tif").psf


def calibrated(path, image, z, xy):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": z}
    tifffile.imwrite(path, image, imagej=True, resolution=(1 / xy, 1 / xy), metadata=metadata)


def test_a_bead_file_is_resampled_to_the_images_voxels(tmp_path, capsys):
    bead = 9000 * field((31, 41, 41), [(15, 20, 20)], 4)
    calibrated(tmp_path / "bead.tif", bead.astype("u2"), 0.2, 0.1)
    np.testing.assert_allclose(widths(stored_psf(tmp_path, tmp_path / "bead.tif")), 2, rtol=0.04)
    assert "resampled" in capsys.readouterr().err


def test_a_bead_files_colour_is_no_axis(tmp_path):
    bead = (255 * field((15, 15), [(7, 7)], 1.5)).astype("u1")
    Image.fromarray(bead).convert("RGB").save(tmp_path / "bead.png")
    np.testing.assert_allclose(stored_psf(tmp_path, tmp_path / "bead.png"), tv.psf.measured(bead))


def test_a_bead_files_axes_of_length_one_are_dropped(tmp_path):
    bead = (900 * field((9, 15, 15), [(4, 7, 7)], 1.3)).astype("u2")
    tifffile.imwrite(tmp_path / "bead.tif", bead[None, None])
    np.testing.assert_allclose(stored_psf(tmp_path, tmp_path / "bead.tif"), tv.psf.measured(bead))


SPACING = (0.3, 0.13, 0.13)


def noisy_bead(kind):
    true = tv.Optics(kind, 1.4, 0.52, 1.515).render((13, 22, 25), SPACING)
    true = np.pad(true, 8) if kind == "confocal" else true
    return true, np.random.default_rng(0).poisson(2000 * true / true.max() + 100)


@pytest.mark.parametrize("kind", ["widefield", "confocal"])
def test_the_light_out_of_focus_is_kept_and_none_is_made_up(kind):
    true, bead = noisy_bead(kind)
    focus = slice(len(true) // 2 - 3, len(true) // 2 + 4)
    assert tv.psf.measured(bead)[focus].sum() == pytest.approx(true[focus].sum(), abs=0.06)


def test_a_raw_bead_given_as_the_psf_is_remarked_on():
    true, bead = noisy_bead("widefield")
    image = np.random.default_rng(0).poisson(50, (4, 15, 17))
    for psf, is_raw in ((bead, True), (true, False), (np.ones((9, 9)), False)):
        remarks = tv.restore(image, tv.ROF(1), psf, max_iter=1).remarks
        assert any("raw image of a bead" in remark for remark in remarks) == is_raw
