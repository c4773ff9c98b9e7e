"""The panel's layout and words, and its work as napari sees it."""

import numpy as np
import pytest
from napari.qt.threading import WorkerBase
from napari.utils import progress
from qtpy.QtCore import QPoint, QPointF, Qt, QTimer
from qtpy.QtGui import QTextDocument, QWheelEvent
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QSlider
from scenes import blobs, noisy, photo

import napari_tv as tv
from napari_tv.viewer.judging.wording import Note
from napari_tv.widgets.fields import note


def test_the_buttons_stay_in_place(layer, dock, settle):
    def places():
        buttons = widget.run, widget.cancel, widget.saver.save, widget.judge.mark
        return [button.native.mapTo(widget, QPoint()) for button in buttons]

    widget = dock()
    settle(widget)
    before = places()
    settle(widget, widget.run)
    widget.form.fields["weight"].put(3)
    widget.status.say("A line.\n" * 5)
    settle(widget)
    assert places() == before
    measuring = widget.form.fields["debias"].widget
    assert measuring.text == "Keep intensities for measuring"
    assert not measuring.native.visibleRegion().isEmpty()


def test_the_wheel_scrolls_and_changes_nothing(viewer, dock, settle):
    viewer.add_image(noisy(blobs((5, 21, 27))))
    widget = dock()
    for section in widget.sections:
        section.expand(animate=False)
    settle(widget)
    bar, kinds = widget.scroll.verticalScrollBar(), (QComboBox, QSlider, QAbstractSpinBox)
    controls = [child for kind in kinds for child in widget.scroll.findChildren(kind)]
    assert len(controls) > 12
    for control in controls:
        read = control.currentIndex if isinstance(control, QComboBox) else control.value
        before, at = read(), QPointF(5, 5)
        keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
        control.clearFocus()
        bar.setValue(0)
        QApplication.sendEvent(
            control, QWheelEvent(at, at, QPoint(), QPoint(0, -120), *keys, False)
        )
        assert (read(), bar.value() > 0) == (before, True)
        assert control.focusPolicy() != Qt.FocusPolicy.WheelFocus


def test_a_section_that_is_opened_scrolls_into_view(layer, dock, settle):
    widget = dock()
    for section in (widget.sections[0], widget.sections[2]):
        settle(widget)
        section.toggleButton().click()
    settle(widget)
    assert widget.scroll.verticalScrollBar().value() > 0
    assert not widget.sweep.adopt.native.visibleRegion().isEmpty()


def test_a_pin_is_visible_and_an_estimate_goes_with_its_image(viewer, layer, dock, settle):
    widget = dock()
    field, pins = widget.form.fields["weight"], widget.pins
    settle(widget, widget.auto)
    assert (bool(field.text.value), field.auto.value, pins.value) == (True, True, "")
    viewer.add_image(noisy(photo(), 3))
    assert (field.text.value, widget.recipe().model) == ("", tv.ROF())
    settle(widget, widget.auto)
    field.auto.value = False
    pinned = widget.recipe().model
    viewer.layers.selection.active = layer
    assert widget.recipe().model == pinned != tv.ROF()
    assert "weight" in pins.value and pins.native.isVisible()


def test_run_restores_the_degraded_layer(viewer, layer, dock, settle):
    degrader, widget = dock("Degrade: add blur and noise"), dock()
    settle(degrader, degrader.run)
    settle(degrader, degrader.run)
    settle(widget, widget.run)
    assert [x.name for x in viewer.layers] == ["cells", "cells degraded", "cells degraded ROF"]


@pytest.mark.parametrize("end", ["activity dock", "closing"])
def test_napari_shows_a_run_and_can_end_it(viewer, layer, dock, settle, qtbot, end):
    widget = dock()
    settle(widget)
    widget.settings.tol.value, widget.settings.max_iter.value = "0", "1e9"
    widget.run.native.click()
    qtbot.waitUntil(lambda: bool(progress._all_instances), timeout=60_000)
    (bar,) = progress._all_instances
    assert bar.desc.startswith("Restoring (ROF)")
    if end == "closing":
        WorkerBase.await_workers(60_000)
    else:
        bar.cancel()
    settle(widget)
    assert widget.restoration.task.cancelled and widget.run.enabled
    assert not progress._all_instances


@pytest.mark.parametrize("text", ["<b>GFP</b> & more", "<img src=x>: " + "a remark " * 60])
def test_names_show_as_typed_in_tooltips(qapp, text):
    label, document = note("purpose"), QTextDocument()
    label.put(Note(text=text, detail=text))
    document.setHtml(label.native.toolTip())
    assert document.toPlainText().startswith(text)
    assert label.native.textFormat() == Qt.TextFormat.PlainText


def test_a_script_in_the_event_loop_need_not_return_to_it(viewer, qtbot):
    """As in napari's console, where a worker would only start after the script's end."""

    def script():
        running = tv.apply(viewer, layer, tv.ROF(9), plot=False, block=False)
        running._task.join(60)
        found.append(running.done and running.result(0))

    layer, found = viewer.add_image(noisy(photo())), []
    QTimer.singleShot(0, script)
    qtbot.wait(50)
    np.testing.assert_array_equal(found[0].data, tv.restore(layer.data, tv.ROF(9)).image)
