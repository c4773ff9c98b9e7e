"""What was written in each format version: 1 by the commit 2f9b61e. `stored/` is never edited.

`version-1-models/` holds the recipe of a run of each model on one picture, and in `results.npz`
that picture, each run's result and its final energy.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scenes import MODELS, name, rms

import napari_tv as tv

STORED = Path(__file__).parent / "stored"
RECIPES = sorted(STORED.glob("version-1-models/*.json"))
VERSION_2 = sorted(STORED.glob("version-2*.json"))
pytestmark = pytest.mark.filterwarnings("ignore:Adaptive's method has changed")
each_recipe = pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def results():
    with np.load(STORED / "version-1-models/results.npz") as archive:
        return dict(archive)


@pytest.mark.parametrize("suffix", ["json", "tif", "ome.tif", "png", "zarr"])
def test_files_open_with_the_same_pixels_axes_sizes_and_recipe(suffix):
    noise = tv.Noise(7.5, 2.0, 40.0, ((0.3,), (0.4, 0.1)), 0.2, 0.0, 255.0)
    model = tv.Adaptive(1.2, noise=noise, pilot_weight=11.0)
    expected = tv.Recipe(model, [[1, 2, 1]], "YX", (0.5, 0.25), "periodic", 0.01, 30)
    path = STORED / f"version-1.{suffix}"
    assert tv.load_recipe(path) == expected
    if suffix != "json":
        image = tv.read_image(path)
        assert (image.axes, image.spacing, image.unit) == ("YX", (0.5, 0.25), "micrometer")
        np.testing.assert_array_equal(image.data, np.full((3, 5), 9))


def test_there_is_a_recipe_for_each_model():
    stored = {json.loads(path.read_text())["model"]["name"] for path in RECIPES + VERSION_2}
    assert {name(model) for model in MODELS} <= stored


def contains(whole, part):
    if isinstance(part, dict):
        return all(contains(whole[key], value) for key, value in part.items())
    return whole == part


@each_recipe
def test_a_recipe_loads_whole(path, tmp_path):
    tv.save_recipe(tmp_path / "again.json", tv.load_recipe(path))
    stored = json.loads(path.read_text())
    del stored["version"], stored["package_version"]
    assert contains(json.loads((tmp_path / "again.json").read_text()), stored)


@each_recipe
def test_a_recipe_gives_the_same_picture(path, results):
    recipe, image, stored = tv.load_recipe(path), results["input"], results[path.stem]
    result = tv.restore(image, **recipe)
    assert result.converged
    if isinstance(recipe.model, tv.Adaptive):  # It minimises no energy, and its method may improve.
        assert rms(result.image, stored) < (0.4 if recipe.psf is None else 0.7) * rms(image, stored)
        return
    energy = results[f"{path.stem} energy"]
    assert result.history.energy[-1] == pytest.approx(energy, rel=2 * recipe.tol)
    assert rms(result.image, stored) < 0.03 * rms(image, stored)


@each_recipe
def test_a_changed_method_is_mentioned_once(path, recwarn, tmp_path):
    tv.save_recipe(tmp_path / "again.json", tv.load_recipe(path))
    tv.load_recipe(tmp_path / "again.json")
    mentions = [w for w in recwarn if "method has changed" in str(w.message)]
    assert len(mentions) == path.stem.startswith("Adaptive")


@pytest.mark.parametrize("path", VERSION_2, ids=lambda path: path.stem)
def test_version_2_loads_whole(path, tmp_path):
    tv.save_recipe(tmp_path / "again.json", tv.load_recipe(path))
    stored = json.loads(path.read_text())
    del stored["version"], stored["package_version"]
    assert contains(json.loads((tmp_path / "again.json").read_text()), stored)


def test_version_2_means_what_it_did():
    model = tv.load_recipe(STORED / "version-2.json").model
    assert model.hot_pixels and np.shape(model.noise.power) == (1, 11, 11)
    optics = tv.Optics("confocal", 1.2, (0.46, 0.52), 1.33, sample_index=1.36, depth=5, pinhole=2)
    assert tv.load_recipe(STORED / "version-2-optics.json").psf == optics
    first, second, third = tv.load_recipe(STORED / "version-2-channels.json").psf
    assert (first.kind, second.tolist(), third) == ("widefield", [[1, 2, 1]], None)
