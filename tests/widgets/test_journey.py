"""From opening a file to saving its result, in a real viewer."""

import threading

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication
from scenes import blobs, hyperstack, noisy, photo, rms

import napari_tv as tv
from napari_tv.pipeline.run import Run
from napari_tv.viewer.opening import show_file
from napari_tv.widgets.status import time_left


@pytest.fixture
def channels(viewer, tmp_path):
    hyperstack(path := tmp_path / "a.tif", "ZCYX")
    return show_file(viewer, path, tv.read_image(path))


def pick(box, text):
    box.setCurrentText(text)
    box.activated.emit(box.currentIndex())


def test_a_guess_is_marked_and_a_correction_stays(viewer, dock, settle):
    first, widget = viewer.add_image(noisy(blobs((9, 21, 27)))), dock()
    axes = widget.source.axes
    assert not axes.guess.isHidden()
    pick(axes.boxes[0], "time")
    widget.source.spacing.value = "0.7, 0.2"
    assert axes.guess.isHidden()
    viewer.add_image(noisy(blobs((9, 21, 27))))
    assert axes.value == "ZYX"
    viewer.layers.selection.active = first
    assert (axes.value, widget.source.spacing.value) == ("TYX", "0.7, 0.2")
    pick(axes.boxes[0], "X")
    assert axes.value == "XYT"


def test_the_source_follows_the_selection_but_never_to_a_result(viewer, layer, dock, settle):
    widget = dock()
    settle(widget, widget.run)
    assert viewer.layers.selection.active.name == "cells ROF"
    assert widget.source.layer is dock("TGV").source.layer is layer
    bead = viewer.add_image(tv.psf.gaussian(1))
    assert widget.source.layer is bead
    widget.psf.layer.value = bead
    assert widget.source.layer is layer


def test_channels_are_restored_and_saved_together(viewer, channels, dock, settle, answer, tmp_path):
    viewer.add_labels(np.ones((41, 47), "u1"), name="cells")
    viewer.layers.selection = channels
    widget = dock(plot=True)
    settle(widget, widget.run)
    assert [(x.name, x.visible) for x in viewer.layers[:5]] == [
        ("a channel 0", False),
        ("a channel 0 ROF", True),
        ("a channel 1", False),
        ("a channel 1 ROF", True),
        ("cells", True),
    ]
    assert viewer.layers[1].blending == "additive"
    assert widget.judge.verdict.value.startswith(
        ("a channel 0, the worst", "a channel 1, the worst")
    )
    raw = tv.read_image(tmp_path / "a.tif")
    expected = tv.restore(raw.data, tv.ROF(), None, raw.axes, raw.spacing)
    answer(tmp_path / "out.tif")
    assert widget.saver.depth.native.itemText(1) == "uint16: clips no values"
    widget.saver.depth.value = "source"
    settle(widget, widget.saver.save, widget.recipes.copy)
    back = tv.read_image(tmp_path / "out.tif")
    assert (back.axes, back.sizes, back.data.dtype) == ("ZCYX", raw.sizes, np.uint16)
    assert [channel.colour for channel in back.channels] == [(0, 255, 0), (255, 0, 255)]
    assert [channel.name for channel in back.channels] == ["a channel 0", "a channel 1"]
    assert_allclose(back.data, expected.image, atol=0.501)
    assert tv.load_recipe(tmp_path / "out.tif") == expected.recipe
    exec(QApplication.clipboard().text(), scope := {})
    assert_array_equal(scope["result_1"].image, viewer.layers[3].data)
    viewer.layers.remove("a channel 1 ROF")
    assert channels[1].visible


def test_clipped_values_are_counted(viewer, dock, settle, answer, tmp_path):
    spots = np.zeros((41, 47))
    spots[10::20, 10::20] = 3000
    viewer.add_image(tv.degrade(10 + spots, tv.psf.gaussian(1.5), sigma=1).astype("u1"))
    widget = dock()
    widget.psf.kind.value = "Gaussian"
    settle(widget, widget.run)
    result = viewer.layers[1]
    assert result.contrast_limits_range[1] >= result.data.max() > 500
    count = np.count_nonzero((result.data.round() > 255) | (result.data.round() < 0))
    assert widget.saver.depth.native.itemText(1) == f"uint8: clips {count} values"
    answer(tmp_path / "out.png")
    settle(widget, widget.saver.save)
    assert widget.status.value.startswith(f"Saved out.png; {count} of 1927 values")


@pytest.mark.parametrize("output", ["memory", "lazy", "disk"])
def test_a_rectangle_limits_the_run(viewer, dock, settle, tmp_path, output):
    layer = viewer.add_image(noisy(blobs((4, 90, 101))), scale=(3, 2, 2), translate=(0, 5, 7))
    widget, whole = dock(), tv.restore(layer.data, tv.ROF(), spacing=(3, 2, 2)).image
    viewer.add_shapes([[[45, 67], [103, 145]]], shape_type="rectangle")
    assert "limited to the rectangle" in widget.source.scope.value
    widget.settings.output.value, widget.settings.path.value = output, tmp_path / "out.tif"
    settle(widget, widget.run)
    result = viewer.layers[1]
    assert result.name == "Image ROF (region)"
    assert list(result.translate) == [0, 45, 67]
    assert rms(np.asarray(result.data), whole[:, 20:50, 30:70]) < (2 if output == "disk" else 0.3)


def test_a_sweep_keeps_to_a_rectangle_and_keeps_the_zoom(viewer, layer, dock, settle):
    widget = dock()
    viewer.add_shapes([[[20, 30], [49, 69]]], shape_type="rectangle")
    viewer.scene.camera.zoom = 12
    settle(widget, widget.sweep.run)
    assert (viewer.layers[1].data.shape, viewer.scene.camera.zoom) == ((9, 30, 40), 12)
    settle(widget, widget.sweep.adopt)
    assert viewer.scene.camera.zoom == 12


def test_no_solver_runs_in_the_windows_thread(viewer, dock, settle, qtbot, monkeypatch):
    frames, go, complete = noisy(blobs((5, 21, 27))), threading.Event(), Run.complete
    viewer.add_image(da.from_array(frames, (1, -1, -1)), axis_labels=("t", "y", "x"))
    widget, expected = dock(), tv.restore(frames, tv.ROF(9), axes="TYX").image
    widget.form.fields["weight"].text.value = "9"
    settle(widget)
    monkeypatch.setattr(Run, "complete", lambda run: go.wait(60) and complete(run))
    settle(widget, widget.run)
    viewer.dims.set_current_step(0, 4)
    result = viewer.layers[1]
    assert result.get_value((4, 9, 9)) == 0
    go.set()
    qtbot.waitUntil(lambda: result.get_value((4, 9, 9)) == pytest.approx(expected[4, 9, 9]))


def test_the_split_view_follows_its_divider(viewer, painted, layer, dock, settle, qtbot):
    widget = dock()
    settle(widget, widget.run)
    result, widget.split.shown.value = viewer.layers[1], True
    viewer.scene.camera.center = (75, 90)

    def columns_before():
        settle(widget)
        shown = np.asarray(viewer.layers["cells before | after"].data)
        count = (shown == layer.data).all(axis=0).sum()
        assert_array_equal(shown[:, count:], result.data[:, count:])
        return count

    assert columns_before() == 90
    qtbot.mousePress(widget.split.divider, Qt.MouseButton.LeftButton, pos=QPoint(10, 9))
    qtbot.mouseMove(widget.split.divider, QPoint(70, 9))
    qtbot.mouseRelease(widget.split.divider, Qt.MouseButton.LeftButton)
    assert columns_before() == pytest.approx(90 + 60 / viewer.scene.camera.zoom, abs=1.5)
    widget.split.shown.value = False
    assert (viewer.layers[1], result.visible) == (result, True)


def test_before_and_after_hides_what_was_removed_too(viewer, layer, dock, settle):
    widget = dock()
    widget.judge.removed.value = True
    settle(widget, widget.run)
    over = viewer.layers["cells ROF"], viewer.layers["cells removed"]
    for visible in (False, True):
        widget.judge.toggle.native.click()
        assert [x.visible for x in over] == [visible] * 2


def test_the_plot_keeps_out_of_the_way(viewer, dock, settle):
    viewer.add_image(noisy(blobs((8, 64, 64))))
    widget = dock("Adaptive", plot=True)
    settle(widget, widget.run)
    labels = viewer.layers["convergence labels"]
    drawn = list(labels.text.values)
    assert {"removed ÷ noise", "stages"} < set(drawn)
    widget.compare.plot.redraw()
    assert list(labels.text.values) == drawn
    assert np.ptp(labels.extent.world[:, -1]) < 0.4 * 64
    viewer.dims.roll()
    assert (len(viewer.layers), viewer.dims.nsteps) == (2, (8, 64, 64))
    viewer.dims.order, viewer.canvas.grid.enabled = (0, 1, 2), True
    assert len(viewer.layers) == 2
    viewer.canvas.grid.enabled = False
    assert list(viewer.layers["convergence labels"].text.values) == drawn


def test_no_text_grows_the_window(viewer, dock, settle):
    viewer.add_image(noisy(np.stack([photo(24, 24)] * 20)), axis_labels=tuple("CYX"))
    widget = dock()
    settle(widget, widget.run)
    assert "the worst of 20" in widget.judge.verdict.value
    widget.status.say("A line.\n" * 99)
    assert widget.status.value.count("\n") < 7


def test_a_folder_is_restored_past_its_failures(viewer, layer, dock, settle, answer, tmp_path):
    (tmp_path / "raw").mkdir()
    data = hyperstack(tmp_path / "raw/b.tif", "ZCYX")
    (tmp_path / "raw/a.tif").write_text("not an image")
    widget = dock()
    answer(tmp_path / "raw", tmp_path / "clean")
    settle(widget, widget.folder.apply)
    assert widget.status.value == "1 restored into clean, 1 failed."
    assert "a.tif" in widget.folder.log.toPlainText()
    expected = tv.restore(data, tv.ROF(), None, "ZCYX", (5, 1, 1)).image
    assert_allclose(tv.read_image(tmp_path / "clean/b.tif").data, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("seconds", "share", "text"),
    [(1, 0.1, ""), (9, 0, ""), (10, 0.25, "About 30 s left."), (60, 0.1, "About 9 min left.")],
)
def test_the_time_left(seconds, share, text):
    assert time_left(seconds, share, 1 - share) == text
