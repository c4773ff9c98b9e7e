"""What was written in each format version. `stored/` is never edited.

The commit 2f9b61e wrote version 1, and the commits c4c7882 and 3ce3aaf wrote version 2. Version 3
is the present one.
`version-N-models/` holds the recipe of a run of each model, and in `results.npz` the inputs, each
run's result and its final energy.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import MODELS, name, rms

import napari_tv as tv

STORED = Path(__file__).parent / "stored"
RECIPES = sorted(STORED.glob("version-*-models/*.json"))
VERSION_2 = sorted(STORED.glob("version-2*.json"))
pytestmark = pytest.mark.filterwarnings("ignore:.*method has changed")
each_recipe = pytest.mark.parametrize("path", RECIPES, ids=lambda p: f"{p.parent.name}-{p.stem}")


def stored_run(path):
    """The input, the result and the final energy of the run with this recipe."""
    with np.load(path.with_name("results.npz")) as archive:
        key = f"input {archive[f'{path.stem} input']}" if "input" not in archive else "input"
        return archive[key], archive[path.stem], archive.get(f"{path.stem} energy")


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


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "png", "zarr"])
def test_files_of_version_2_open_with_their_channels_and_recipe(suffix):
    path = STORED / f"version-2.{suffix}"
    image, recipe = tv.read_image(path), tv.load_recipe(path)
    assert recipe.model == tv.load_recipe(STORED / "version-2.json").model
    assert (image.spacing, image.unit, recipe.axes) == ((0.5, 0.25), "micrometer", image.axes)
    np.testing.assert_array_equal(image.data, np.full((3, 5) if suffix == "png" else (2, 3, 5), 9))
    if suffix != "png":
        assert [channel.name for channel in image.channels] == ["DAPI", "GFP"]


def test_there_is_a_recipe_for_each_model():
    stored = {json.loads(path.read_text())["model"]["name"] for path in RECIPES + VERSION_2}
    assert {name(model) for model in MODELS} <= stored


def contains(whole, part):
    if isinstance(part, list) and part and isinstance(part[0], dict):
        return all(contains(*pair) for pair in zip(whole, part, strict=True))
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
def test_a_recipe_gives_the_same_picture(path):
    recipe, (image, stored, energy) = tv.load_recipe(path), stored_run(path)
    result = tv.restore(image, **recipe)
    assert result.converged
    if isinstance(recipe.model, tv.Adaptive):  # It minimises no energy, and its method may improve.
        assert rms(result.image, stored) < (0.4 if recipe.psf is None else 0.7) * rms(image, stored)
        return
    if getattr(recipe.model, "accelerated", False):
        # The stored momentum overshot. As many steps now end nearer to the same minimiser.
        longer = replace(recipe, model=replace(recipe.model, iterations=300))
        minimiser = tv.restore(image, **longer).image
        assert result.history.energy[-1] < energy
        assert rms(result.image, minimiser) < 0.2 * rms(stored, minimiser)
        return
    assert result.history.energy[-1] == pytest.approx(energy, rel=2 * recipe.tol)
    assert rms(result.image, stored) < 0.03 * rms(image, stored)


@each_recipe
def test_a_changed_method_is_mentioned_once(path, recwarn, tmp_path):
    tv.save_recipe(tmp_path / "again.json", tv.load_recipe(path))
    tv.load_recipe(tmp_path / "again.json")
    mentions = [w for w in recwarn if "method has changed" in str(w.message)]
    changed = "Adaptive" if "version-1" in path.parent.name else "RichardsonLucy"
    assert len(mentions) == path.stem.startswith(changed)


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


def test_version_3_means_what_it_did():
    samples = (tv.Noise(3.0, uncertainty=0.1), tv.Noise(9.0, 1.5, 20.0), tv.Noise(0.0))
    noise = tv.Noise(7.5, 2.0, 40.0, uncertainty=0.2, samples=samples)
    model = tv.Adaptive(1.2, noise=noise, pilot_weight=11.0, debias=True)
    assert tv.load_recipe(STORED / "version-3.json") == tv.Recipe(model, axes="YXS")


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "png", "zarr"])
def test_files_of_version_3_open_with_their_recipe(suffix):
    image = tv.read_image(path := STORED / f"version-3.{suffix}")
    model = tv.ROF(2.0, noise=tv.Noise(3.0, uncertainty=0.05), debias=True)
    assert tv.load_recipe(path).model == model
    assert (image.axes, image.spacing, image.unit) == ("YX", (0.5, 0.25), "micrometer")
    np.testing.assert_array_equal(image.data, np.full((3, 5), 9))
