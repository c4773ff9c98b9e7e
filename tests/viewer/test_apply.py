"""Scripted napari, with no window unless a test asks for one."""

import time

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.layers import Points, Vectors
from numpy.testing import assert_allclose, assert_array_equal
from scenes import blobs, noisy, photo

import napari_tv as tv
from napari_tv.io.script import as_python
from napari_tv.viewer.display import chart
from napari_tv.viewer.opening import show_file
from napari_tv.viewer.sources import meaning

ROF = tv.ROF(10)
ENDLESS = {"tol": 0, "max_iter": 10**9}


def test_the_result_lies_over_its_source_and_looks_like_it(headless):
    affine = np.diag([1.0, 2, 2, 1])
    layer = headless.add_image(
        noisy(blobs((5, 21, 27))),
        scale=(0.3, 0.1, 0.1),
        translate=(1, 2, 3),
        rotate=20,
        affine=affine,
        units=("um",) * 3,
        axis_labels=("z", "y", "x"),
        colormap="green",
        contrast_limits=(9, 99),
        gamma=0.7,
    )
    result = tv.apply(headless, layer, ROF)
    assert_array_equal(result.data, tv.restore(layer.data, ROF, spacing=(0.3, 0.2, 0.2)).image)
    assert_allclose(result.data_to_world((1, 2, 3)), layer.data_to_world((1, 2, 3)))
    for key in ("units", "axis_labels", "colormap", "contrast_limits", "gamma", "rgb"):
        assert getattr(result, key) == getattr(layer, key)
    assert result.metadata["converged"]
    assert result.metadata["napari_tv"]["model"]["weight"] == 10
    assert [type(x) for x in headless.layers[2:]] == [Vectors, Points]
    assert headless.layers[2].extent.world[0, -1] > layer.extent.world[1, -1]
    assert headless.layers.extent.units is not None
    assert headless.dims.nsteps[0] == 5
    assert headless.layers.selection.active is result


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((9, 9, 3), {"rgb": True}, "YXS"),
        ((9, 9, 3), {"rgb": False}, "ZYX"),
        ((2, 3, 9, 9), {}, "TZYX"),
        ((2, 3, 9, 9), {"axis_labels": ("channel", "time", "y", "x")}, "CTYX"),
        ((3, 9, 9), {"units": ("s", "um", "um")}, "TYX"),
        ((2, 2, 2, 2, 9, 9), {}, "QTCZYX"),
    ],
)
def test_axes_are_read_from_the_layer(headless, shape, options, axes):
    assert meaning.describe(headless.add_image(np.zeros(shape), **options)).axes == axes


def test_a_layers_recipe_and_script_reproduce_it(headless, tmp_path):
    layer = headless.add_image(noisy(photo()), name="x']; raise SystemExit #\"\n\\")
    result = tv.apply(headless, layer, plot=False)
    tv.save_recipe(tmp_path / "r.json", result)
    recipe = tv.load_recipe(tmp_path / "r.json")
    assert_array_equal(tv.restore(layer.data, **recipe).image, result.data)
    exec(as_python(recipe, layer.name), scope := {"viewer": headless})
    assert_array_equal(scope["layer"].data, result.data)


def test_without_blocking_it_has_progress_and_can_be_cancelled(headless):
    layer = headless.add_image(noisy(photo()))
    run = tv.apply(headless, layer, ROF, block=False, **ENDLESS)
    assert len(headless.layers) == 2
    while "iterations" not in headless.layers[1].metadata:
        assert not run.done
        time.sleep(0.01)
    with pytest.raises(TimeoutError):
        run.result(timeout=0.05)
    assert 0 < run.progress < 1
    run.cancel()
    assert run.done
    assert run.result().data.std() < layer.data.std()
    assert not run.result().metadata["converged"]


def test_a_real_viewer_updates_by_itself(viewer, qtbot):
    layer = viewer.add_image(noisy(photo()))
    run = tv.apply(viewer, layer, ROF, block=False)
    qtbot.waitUntil(
        lambda: len(viewer.layers) == 4 and viewer.layers[1].metadata["converged"], timeout=60_000
    )
    assert_array_equal(run.result().data, tv.apply(viewer, layer.name, ROF).data)
    assert run.progress == 1


def test_errors_are_raised_and_leave_no_layer(headless):
    layer = headless.add_image(photo() - 100)
    with pytest.raises(ValueError, match="negative"):
        tv.apply(headless, layer, tv.ROF(1, data_term="poisson"))
    with pytest.raises(TypeError, match="image layer"):
        tv.apply(headless, layer.data)
    assert list(headless.layers) == [layer]
    with pytest.warns(UserWarning, match="Not converged"):
        tv.apply(headless, layer, ROF, max_iter=1)


@pytest.fixture
def huge(headless, monkeypatch):
    """1.6 GB on a machine with 1 GB, and the blocks of it that have been read."""
    monkeypatch.setattr("napari_tv.pipeline.memory.available", lambda: 10**9)
    read = set()

    def block(block_id=None):
        read.add(block_id)
        return noisy(np.zeros((1, 200, 200)), seed=block_id)

    data = da.map_blocks(
        block, chunks=((1,) * 1000, (200,), (200,)), meta=np.empty((0, 0, 0), "f4")
    )
    data = da.broadcast_to(data, (10, *data.shape))
    return headless.add_image(data, axis_labels=("p", "t", "y", "x"), contrast_limits=(0, 9)), read


def test_a_lazy_layer_is_never_loaded_whole(headless, huge):
    layer, read = huge
    with pytest.raises(MemoryError, match=r"needs about 6\.4 GB"):
        tv.apply(headless, layer, ROF, lazy=False)
    result = tv.apply(headless, layer, ROF)
    assert_allclose(result.data[3, 7], tv.restore(layer.data[3, 7], ROF).image, atol=1e-3)
    assert len(read) < 20


def test_a_multiscale_layer_gets_a_multiscale_result(headless):
    image = noisy(photo(96, 120))
    layer = headless.add_image([image, image.reshape(48, 2, 60, 2).mean((1, 3))])
    fine, coarse = tv.apply(headless, layer, ROF).data
    assert isinstance(fine, da.Array)
    assert_array_equal(fine, tv.restore(image, ROF).image)
    assert_array_equal(coarse, tv.restore(layer.data[1], tv.ROF(5)).image)
    assert_array_equal(tv.apply(headless, layer, ROF, lazy=False).data, fine)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.tif"])
def test_a_run_to_disk_is_shown_and_never_overwrites(headless, tmp_path, name):
    image = noisy(blobs((1, 21, 27, 3)))
    layer = headless.add_image(da.from_array(image), rgb=True, scale=(1, 2, 2), units=("nm",) * 3)
    result = tv.apply(headless, layer, ROF, path=tmp_path / name)
    assert_array_equal(result.data, tv.restore(image, ROF, axes="ZYXS", spacing=(1, 2, 2)).image)
    assert tv.read_image(tmp_path / name).sizes["X"] == (2, "nanometer")
    with pytest.raises(FileExistsError):
        tv.apply(headless, layer, ROF, path=tmp_path / name)


def test_a_file_opens_with_its_metadata(headless, tmp_path):
    metadata = {"axes": "TZYX", "spacing": 0.5, "unit": "um", "finterval": 2}
    data = np.zeros((2, 5, 7, 9), np.uint8)
    tifffile.imwrite(
        path := tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata
    )
    (layer,) = show_file(headless, path, tv.read_image(path))
    assert (layer.axis_labels, list(layer.scale)) == (tuple("TZYX"), [2, 0.5, 0.25, 0.25])
    assert meaning.describe(layer).sizes == tv.read_image(path).sizes
    tifffile.imwrite(path, data[0, :3], photometric="rgb", planarconfig="separate")
    assert show_file(headless, path, tv.read_image(path))[0].rgb


@pytest.mark.parametrize(("zoom", "is_fitted"), [(1.1, True), (2, False)])
def test_the_view_makes_room_for_the_plot_unless_it_is_zoomed_in(headless, zoom, is_fitted):
    layer, camera = headless.add_image(noisy(photo(41, 47))), headless.scene.camera
    camera.zoom = before = zoom * camera.zoom
    tv.apply(headless, layer, ROF)
    assert (camera.zoom < before) == is_fitted


@pytest.mark.parametrize("values", [[], [0.0], [0.5], [3e8, 2.9e8], [9, 1e-12], [np.inf, 1, 0.9]])
def test_the_chart_stays_in_its_square(values):
    history = tv.History.of([(k + 1, 0.01 * k, value, value) for k, value in enumerate(values)])
    for across, up in zip(chart.ACROSS, chart.UP, strict=True):
        drawn = chart.draw({"run": history}, across, up, "#ffffff")
        points = np.array([segment[:2] for segment in drawn.segments])
        assert 0 <= points.min() < points.max() <= 1
        texts = [text for (_, right), text, _ in drawn.labels if right < 0.15]
        assert len(set(texts)) == len(texts) > 2


@pytest.mark.parametrize(("last", "labels"), [(8, "0 2 4 6 8"), (4000, "0 2000 4000")])
def test_long_labels_of_the_chart_are_thinned_out(last, labels):
    drawn = chart.draw({"run": tv.History.of([(last, 1, 1, 1)])}, "iterations", "error", "#ffffff")
    assert [text for (down, _), text, _ in drawn.labels if 0.85 < down < 0.9] == labels.split()


def test_a_resumed_run_keeps_no_tile_of_older_pixels(headless, tmp_path, monkeypatch):
    from napari_tv.io import staging

    layer, store, stored = headless.add_image(noisy(blobs((6, 30, 31)))), staging.Store.__call__, []

    def storing(self, tile, result):
        if len(stored) >= 3:
            raise OSError("No space")
        stored.append(store(self, tile, result))

    options = {"model": tv.ROF(5), "axes": "TYX", "path": tmp_path / "a.zarr"}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(staging.Store, "__call__", storing)
        tv.apply(headless, layer, **options)
    layer.data += 1000
    assert np.min(tv.apply(headless, layer, **options).data) > 900
