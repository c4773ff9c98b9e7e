"""``debias=True`` restores the height of what a result holds."""

import numpy as np
import pytest
from scenes import blurred, name, noisy, photo, rms
from scipy import ndimage
from significance.test_constraint import height, spots

import napari_tv as tv
from napari_tv.cli import main

KINDS = [tv.Adaptive, tv.ROF, tv.SecondOrderTV, tv.TGV, tv.HalfQuadratic]
Y, X = np.indices((127, 191))
SCENES = {
    "spots": spots(Y.shape, 12),
    "filaments": 2 * np.exp(-((((Y + 0.4 * X) % 40 - 20) / 2) ** 2)),
    "nuclei": 1.0 * (np.hypot(Y % 64 - 32, X % 64 - 32) < 12),
}


@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
@pytest.mark.parametrize("model", [kind(debias=True) for kind in KINDS], ids=name)
def test_heights_are_restored(model, scene):
    result = tv.restore(noisy(scene, 1), model).image
    assert height(result, scene) == pytest.approx(1, abs=0.1)
    assert rms(result, scene) < 0.35


def test_the_contrast_that_rof_loses_on_a_disc_comes_back():
    """ROF lowers a disc of radius r by 2 · weight / r."""
    disc = np.hypot(Y - 60, X - 90) < 10
    seen = noisy(10.0 * disc, 0.2)
    plain, refitted = (tv.restore(seen, tv.ROF(10, debias=on)).image for on in (False, True))
    assert plain[disc].mean() == pytest.approx(8, abs=0.3)
    assert refitted[disc].mean() - refitted[~disc].mean() == pytest.approx(10, abs=0.3)


def test_an_empty_field_stays_empty():
    assert tv.restore(noisy(0.0 * Y, 1), tv.Adaptive(debias=True)).image.std() < 0.05


def test_under_a_psf():
    psf = tv.psf.gaussian(1.0)
    scene, image = blurred(spots(Y.shape, 30, 1.6), psf)
    plain, refitted = (
        tv.restore(noisy(image, 1), tv.ROF(1, debias=on), psf) for on in (False, True)
    )
    assert height(plain.image, scene) < 0.9 < height(refitted.image, scene) < 1.1


def test_impulses_that_were_removed_stay_removed():
    seen = noisy(photo(), 5)
    seen[np.random.default_rng(0).random(seen.shape) < 0.002] = 5000
    assert rms(tv.restore(seen, tv.Adaptive(hot_pixels=True, debias=True)).image, photo()) < 6


def test_a_series_a_recipe_and_the_command_line(tmp_path):
    seen = noisy(np.stack([photo(40, 51)] * 3))
    result = tv.restore(seen, tv.ROF(20, debias=True), axes="TYX")
    tv.save_recipe(tmp_path / "recipe.json", result)
    recipe = tv.load_recipe(tmp_path / "recipe.json")
    assert recipe.model.debias and recipe.model.noise.sigma == pytest.approx(15, rel=0.1)
    np.testing.assert_allclose(tv.restore(seen[1], recipe.model).image, result.image[1], atol=1e-3)
    np.save(tmp_path / "in.npy", seen)
    line = f"restore {tmp_path}/in.npy -o {tmp_path}/out.tif --axes TYX --model rof --weight 20"
    assert main([*line.split(), "--debias"]) == 0
    np.testing.assert_allclose(tv.read_image(tmp_path / "out.tif").data, result.image, atol=1e-3)


def test_tiles_agree_with_the_whole():
    seen = noisy(ndimage.zoom(photo(), (1, 5)))
    whole = tv.restore(seen, tv.ROF(12, debias=True))
    tiled = tv.restore_lazy(seen, whole.model, tile=160).compute()
    assert np.abs(tiled - whole.image).max() < 0.005 * np.ptp(seen)
