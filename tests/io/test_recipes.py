import json
from dataclasses import replace

import numpy as np
import pytest
from scenes import LOPSIDED, MODELS, name, noisy, photo

import napari_tv as tv
from napari_tv.io.script import FilePart, as_python


@pytest.fixture
def path(tmp_path):
    tv.save_recipe(path := tmp_path / "my récipe.json", tv.ROF(12.5))
    return path


@pytest.mark.parametrize("model", MODELS, ids=name)
def test_a_recipe_and_its_script_reproduce_the_result(model, path, tmp_path):
    image = np.stack([noisy(photo(33, 41), sigma) for sigma in (4, 9)])
    result = tv.restore(image, model, LOPSIDED, "CYX", (2, 1), "periodic", 1e-2, 50)
    tv.save_recipe(path, result)
    assert tv.load_recipe(path) == result.recipe
    np.testing.assert_array_equal(tv.restore(image, **tv.load_recipe(path)).image, result.image)
    np.save(file := tmp_path / "a'b\"\\\n{c}.npy", image)
    exec(as_python(result.recipe, "", FilePart(str(file))), scope := {})
    np.testing.assert_array_equal(scope["result"].image, result.image)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_it_loads_however_an_editor_saved_it(path, encoding):
    path.write_bytes(path.read_text().replace("\n", "\r\n").replace("ROF", "rof").encode(encoding))
    assert tv.load_recipe(path).model == tv.ROF(12.5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"colour": 1}, "unknown key 'colour'"),
        ({"model": {"name": "ROF", "wieght": 1}}, "unknown key 'wieght'"),
        ({"model": {"name": "ROF", "weight": "1"}}, "weight must be a number"),
        ({"model": {"name": "os.system"}}, "no model 'os.system'"),
        ({"model": {"name": "Adaptive", "noise": {"gain": 1}}}, "sigma must be a number"),
        ({"model": "ROF"}, "model must be an object"),
        ({"tol": "small"}, "tol must be a number"),
        ({"spacing": 3}, "spacing must be"),
        ({"psf": [[1], [1, 2]]}, "psf must be"),
        ({"psf": "bead.tif"}, "PSF must be"),
        ({"version": 4}, "version 4.*newer"),
        ({"model": {"name": "Adaptive", "noise": {"sigma": 1, "power": [1]}}}, "power must hold"),
        ({"version": "1"}, "version must be"),
        ({"format": "other"}, "not a recipe"),
    ],
)
def test_a_mistake_is_named(path, change, words):
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        tv.load_recipe(path)
    assert path.name in str(caught.value)


@pytest.mark.parametrize("text", ["", "{", "[" * 100_000, '{"a": 1, "a": 2}'], ids=len)
def test_broken_json(path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match=r"not valid JSON|twice"):
        tv.load_recipe(path)


def test_saving_replaces_only_json(path, tmp_path):
    recipe = replace(tv.load_recipe(path), tol=0.5)
    tv.save_recipe(path, recipe)
    assert tv.load_recipe(path) == recipe
    (image := tmp_path / "stack.tif").write_text("pixels")
    with pytest.raises(FileExistsError):
        tv.save_recipe(image, recipe)
    assert sorted(tmp_path.iterdir()) == [path, image]


@pytest.mark.parametrize(
    "tail",
    [
        ',"noise":' + "[" * 600 + "]" * 600 + "}}",
        '},"tol":1' + "0" * 400 + "}",
        ',"strength":1e999}}',
    ],
    ids=len,
)
def test_an_odd_recipe_gets_a_short_message(path, tail):
    path.write_text('{"format":"napari-tv recipe","version":2,"model":{"name":"Adaptive"' + tail)
    with pytest.raises((TypeError, ValueError), match=path.name) as caught:
        tv.load_recipe(path)
    assert len(str(caught.value)) <= 1000
