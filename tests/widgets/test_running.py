"""Run and Cancel in a real viewer, and all that can go wrong meanwhile."""

import os
import subprocess
import sys
import threading

import dask.array as da
import npe2
import numba
import numpy as np
import pytest
import tifffile
from magicgui.widgets import Container, Label
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QComboBox, QLineEdit, QWidget
from scenes import blobs, noisy, photo

import napari_tv as tv
from napari_tv.models import MODELS
from napari_tv.models.methods.fused_rof import FusedRof


def endless(widget, qtbot):
    widget.settings.tol.value, widget.settings.max_iter.value = "0", "1e9"
    widget.run.native.click()
    qtbot.waitUntil(lambda: widget.restoration.snapshot is not None, timeout=60_000)
    return widget.restoration.task


def test_the_manifest_offers_every_model_and_the_samples(viewer):
    contributions = npe2.PluginManifest.from_distribution("napari-tv").contributions
    assert [w.display_name for w in contributions.widgets][:-1] == [
        m.title for m in MODELS.values()
    ]
    in_menu = [item.command for item in contributions.menus["napari/layers/filter"]]
    assert in_menu == [w.command for w in contributions.widgets]
    opened = [
        viewer.open_sample("napari-tv", sample.key)[0] for sample in contributions.sample_data
    ]
    assert [(x.ndim, x.rgb) for x in opened] == [(2, False), (2, True), (3, False)]


@pytest.mark.parametrize("name", MODELS)
def test_one_button_restores(viewer, dock, settle, notifications, name):
    layer = viewer.add_image(noisy(photo(48, 56)), name="cells")
    widget = dock(name, plot=True)
    widget.run.native.click()
    assert viewer.layers[1].name == f"cells {name}"
    settle(widget)
    assert_array_equal(viewer.layers[1].data, tv.restore(layer.data, MODELS[name]()).image)
    assert [x.name for x in viewer.layers[2:]] == ["convergence", "convergence labels"]
    assert widget.status.value.startswith("Converged")
    assert widget.progress.value == widget.progress.max
    assert widget.noise.value.startswith("Noise level 1")
    assert not notifications
    for section in widget.sections:
        section.expand(animate=False)
    assert widget.scroll.widget().minimumSizeHint().width() <= widget.scroll.minimumWidth() - 12
    for child in widget.findChildren(QWidget):
        field = getattr(child, "_magic_widget", None)
        if isinstance(child, QAbstractButton | QAbstractSlider | QComboBox | QLineEdit) and field:
            assert isinstance(field, Container | Label) or field.tooltip or child.parent().toolTip()


def test_axes_and_spacing_are_shown_and_can_be_corrected(viewer, dock, settle):
    widget = dock()
    layer = viewer.add_image(noisy(blobs((5, 21, 27))), scale=(0.3, 0.1, 0.1))
    assert (widget.source.axes.value, widget.source.spacing.value) == ("ZYX", "0.3, 0.1, 0.1")
    widget.source.axes.value = "TYX"
    assert widget.source.spacing.value == "0.1, 0.1"
    widget.source.spacing.value = "0,2; 0,1"
    settle(widget, widget.run)
    assert_array_equal(
        viewer.layers[1].data, tv.restore(layer.data, tv.ROF(), None, "TYX", (0.2, 0.1)).image
    )


def test_no_finished_result_is_lost(viewer, layer, dock, settle):
    widget = dock()
    settle(widget, widget.run)
    first, picture = viewer.layers[1], viewer.layers[1].data.copy()
    widget.form.fields["weight"].text.value = "50"
    settle(widget, widget.run)
    widget.model.value = tv.TGV
    settle(widget, widget.run)
    settle(widget, widget.run)
    assert [(x.name, x.visible) for x in viewer.layers[1:]] == [
        ("cells TGV", True),
        ("cells ROF", False),
        ("cells ROF (earlier)", False),
    ]
    assert_array_equal(first.data, picture)
    viewer.layers[1].name = "keep"
    settle(widget, widget.run)
    assert [x.name for x in viewer.layers[:3]] == ["cells", "cells TGV", "keep"]


def test_a_run_that_never_started_leaves_no_layer(viewer, layer, dock, settle):
    widget = dock(plot=True)
    settle(widget, widget.run)
    before = [(x.name, x.visible) for x in viewer.layers]
    settle(widget, widget.run, widget.cancel)
    assert [(x.name, x.visible) for x in viewer.layers] == before


def test_it_updates_live_and_cancel_keeps_the_last_iterate(viewer, painted, layer, dock, qtbot):
    widget = dock(plot=True)
    task = endless(widget, qtbot)
    first = widget.restoration.snapshot
    qtbot.waitUntil(lambda: len(viewer.layers) == 4 and viewer.layers[1].data is not first.image)
    assert len(widget.compare.plot.curves["ROF"]) > len(first.history)
    widget.cancel.native.click()
    assert widget.run.enabled
    assert widget.status.value.startswith("Cancelled after")
    task.join()
    qtbot.wait(50)
    assert viewer.layers[1].data is widget.restoration.snapshot.image
    assert viewer.layers[1].name == "cells ROF (cancelled)"
    assert viewer.layers[1].metadata["cancelled"]


@pytest.mark.parametrize("victim", ["cells", "cells ROF", "convergence", "dock"])
def test_things_may_vanish_in_mid_run(viewer, layer, dock, qtbot, notifications, victim):
    widget = dock(plot=True)
    task = endless(widget, qtbot)
    qtbot.waitUntil(lambda: len(viewer.layers) == 4)
    if victim == "dock":
        viewer.window.remove_dock_widget(widget)
    else:
        viewer.layers.remove(victim)
    qtbot.wait(300)
    assert task.cancelled == (victim != "convergence")
    assert len(viewer.layers) == 3 + (victim == "dock")
    assert not notifications


def test_two_widgets_run_at_once(viewer, layer, dock, settle, qtbot):
    slow, quick = dock(plot=True), dock("TGV", plot=True)
    task = endless(slow, qtbot)
    settle(quick, quick.run)
    assert not task.done
    assert_array_equal(viewer.layers["cells TGV"].data, tv.restore(layer.data, tv.TGV()).image)
    assert list(quick.compare.plot.curves) == ["ROF", "TGV"]


def test_errors_become_notifications(viewer, dock, settle, notifications, monkeypatch):
    widget = dock()
    settle(widget, widget.run)
    viewer.add_image(noisy(photo()))
    widget.form.fields["weight"].text.value = "-1"
    settle(widget, widget.run)
    widget.form.fields["weight"].text.value = "9"

    def broken(*_):
        raise RuntimeError("the solver broke")

    with monkeypatch.context() as patch:
        patch.setattr(FusedRof, "advance", broken)
        settle(widget, widget.run)
    assert [text[:13] for text in notifications] == [
        "Open an image",
        "weight must b",
        "the solver br",
    ]
    assert len(viewer.layers) == 1
    widget.settings.max_iter.value = "2"
    settle(widget, widget.run)
    assert widget.status.value.startswith("Not converged")


@pytest.mark.parametrize("kind", ["Gaussian", "defocus disc", "linear motion", "band-limited"])
def test_a_generated_psf_is_used_and_can_be_shown(viewer, dock, settle, notifications, kind):
    viewer.add_image(noisy(blobs((3, 15, 17))), scale=(900, 200, 200), units=("nm",) * 3)
    widget = dock()
    widget.psf.kind.value, widget.settings.max_iter.value = kind, "2"
    settle(widget, widget.run, widget.psf.show)
    result, psf = viewer.layers[1:]
    np.testing.assert_allclose(result.metadata["napari_tv"]["psf"], psf.data)
    assert not notifications


def test_a_psf_from_a_layer(viewer, layer, dock):
    widget, psf = dock(), np.pad(tv.psf.gaussian(1), [(1, 4), (3, 2)])
    widget.psf.kind.value = "measured (layer)"
    widget.psf.layer.value = viewer.add_image(10 + 900 * psf)
    assert_array_equal(widget.recipe().psf, tv.psf.measured(10 + 900 * psf))
    widget.psf.kind.value, psf = "transfer function (layer)", tv.psf.gaussian(1)
    widget.psf.layer.value = viewer.add_image(np.fft.fftshift(np.abs(np.fft.fft2(psf))))
    np.testing.assert_allclose(widget.recipe().psf, psf, atol=1e-12)


def test_a_lazy_layer_gives_a_lazy_result_or_a_file(viewer, dock, settle, notifications, tmp_path):
    frames = noisy(blobs((5, 21, 27)))
    viewer.add_image(da.from_array(frames, (1, -1, -1)), axis_labels=("t", "y", "x"))
    widget, expected = dock(), tv.restore(frames, tv.ROF(), axes="TYX").image
    settle(widget, widget.run)
    assert isinstance(viewer.layers[1].data, da.Array)
    widget.settings.output.value, widget.settings.path.value = "disk", tmp_path / "out.zarr"
    settle(widget, widget.run)
    assert (widget.status.value, widget.progress.value) == ("Wrote out.zarr", 1000)
    np.testing.assert_allclose(viewer.layers[1].data, expected, atol=1e-3)
    widget.settings.path.value, widget.settings.tol.value = tmp_path / "never.zarr", "0"
    widget.settings.max_iter.value = "1e9"
    widget.run.native.click()
    settle(widget, widget.cancel)
    widget.restoration.task.join()
    assert not (tmp_path / "never.zarr").exists()
    assert not notifications


def test_the_command_opens_a_file_and_closing_in_mid_run_is_clean(window, tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", noisy(blobs((6, 64, 64))))
    script = """
import sys, napari
from qtpy.QtCore import QTimer
from napari_tv.cli import main

def drive():
    viewer = napari.current_viewer()
    (widget,) = viewer.window.dock_widgets.values()
    widget.model.value = sys.modules["napari_tv"].ROF
    widget.settings.tol.value, widget.settings.max_iter.value = "0", "1e9"
    widget.run.native.click()
    print(*(layer.name for layer in viewer.layers), widget.source.axes.value, sep="|")
    QTimer.singleShot(1000, viewer.close)

loop = napari.run
napari.run = lambda: (QTimer.singleShot(0, drive), loop())
sys.exit(main())
"""
    command = [sys.executable, "-c", script, str(tmp_path / "stack.tif")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ)
    assert (done.returncode, done.stdout.strip()) == (0, "stack|stack ROF|ZYX"), done.stderr
    assert "Traceback" not in done.stderr


def test_the_canvas_still_draws_after_layers_are_removed(
    viewer, painted, layer, dock, settle, qtbot
):
    widget = dock()
    widget.live.value = True
    settle(widget)
    qtbot.wait(200)
    widget.live.value = False
    viewer.layers.clear()
    for level in (0.2, 1.0):
        viewer.add_image(np.full((50, 60), level, np.float32), contrast_limits=(0, 1))
        qtbot.wait(200)
    assert viewer.screenshot(flash=False)[..., :3].max() == 255


def test_the_window_says_when_kernels_are_compiled(layer, dock, settle, qtbot):
    def fresh():
        return 1

    fresh.__module__ = "napari_tv"
    widget, kernel, release = dock(), numba.njit(fresh), threading.Event()
    settle(widget)
    shown = widget.compiling.widget.native
    qtbot.waitUntil(shown.isHidden)

    def compile_slowly():
        with numba.core.event.trigger_event("numba:compile", {"dispatcher": kernel}):
            release.wait(20)

    threading.Thread(target=compile_slowly).start()
    qtbot.waitUntil(lambda: not shown.isHidden())
    release.set()
    qtbot.waitUntil(shown.isHidden)


def test_only_the_kernels_of_the_form_are_prepared(layer, dock, settle, monkeypatch):
    monkeypatch.setattr("napari_tv.models.methods.admm.Admm.step", None)
    widget = dock("Adaptive")
    settle(widget)
    assert widget.noise.value.startswith("Noise")
