"""Preview, judge, sweep, compare, degrade and recipes, through the real widgets."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication
from scenes import LOPSIDED, blobs, noisy, photo, rms

import napari_tv as tv
from napari_tv.io.recipes import recipe_of
from napari_tv.models import MODELS
from napari_tv.widgets.fields import numbers


def look_at(viewer, centre, width):
    viewer.scene.camera.center, viewer.scene.camera.zoom = centre, viewer.canvas.size[1] / width


def under(preview, layer):
    """The layer's pixels that the preview covers."""
    corner = np.round(layer.world_to_data(preview.data_to_world([0] * preview.ndim))).astype(int)
    return layer.data[
        tuple(slice(a, a + n) for a, n in zip(corner, preview.data.shape, strict=False))
    ]


@pytest.mark.parametrize("name", MODELS)
def test_the_preview_covers_the_screen_and_agrees_with_run(viewer, dock, settle, name):
    layer = viewer.add_image(noisy(photo(200, 230)), scale=(2, 2), translate=(5, -9))
    widget = dock(name)
    settle(widget)
    look_at(viewer, (200, 220), 100)
    widget.live.value = True
    settle(widget)
    preview = viewer.layers[1]
    assert 50 <= preview.data.shape[1] <= 52
    assert widget.status.value.startswith("Preview")
    settle(widget, widget.run)
    assert preview not in viewer.layers
    exact = not MODELS[name]().why_not_local()
    assert rms(preview.data, under(preview, viewer.layers[1])) < (0.3 if exact else 1.5)
    assert rms(preview.data, under(preview, layer)) > 5


def test_neighbouring_frames_are_offered_for_a_movie_and_previewed(viewer, dock, settle):
    movie = noisy(np.stack([photo(50, 61)] * 6), 25)
    layer = viewer.add_image(movie, axis_labels=("t", "y", "x"))
    widget = dock("Adaptive")
    box = widget.form.fields["temporal"].widget
    settle(widget)
    assert box.native.isVisibleTo(widget)
    box.value = widget.live.value = True
    viewer.dims.set_point(0, 4)
    settle(widget)
    expected = tv.restore(layer.data, tv.Adaptive(temporal=True), axes="TYX").image
    np.testing.assert_array_equal(
        viewer.layers[1].data, under(viewer.layers[1], viewer.add_image(expected))
    )
    viewer.add_image(movie, axis_labels=("z", "y", "x"))
    settle(widget)
    assert not box.native.isVisibleTo(widget) and not widget.recipe().model.temporal


def test_the_preview_follows_sliders_and_pans_in_one_layer(viewer, dock, settle):
    layer = viewer.add_image(noisy(blobs((2, 30, 120, 140))), axis_labels=("c", "z", "y", "x"))
    widget = dock()
    widget.live.value = True
    settle(widget)
    preview, slider = viewer.layers[1], widget.form.fields["weight"].slider
    viewer.dims.point = (1, 20, 0, 0)
    look_at(viewer, (90, 40), 40)
    for _ in range(8):
        slider.value -= 5
        QApplication.processEvents()
    settle(widget)
    assert list(viewer.layers) == [layer, preview]
    assert (preview.data.shape[:2], list(preview.translate[:2])) == ((1, 1), [1, 20])
    assert preview.translate[3] == pytest.approx(20, abs=1)
    assert len(widget.recipe().model.weight) == 2
    whole = tv.apply(viewer, layer, widget.recipe().model, plot=False)
    assert rms(preview.data, under(preview, whole)) < 0.3
    viewer.layers.remove(preview)
    assert not widget.live.value


def test_the_preview_starts_from_the_previous_solution(viewer, layer, dock, settle):
    widget = dock()
    widget.form.fields["weight"].text.value, widget.live.value = "60", True
    counts = []
    for weight in ("60", "61"):
        widget.form.fields["weight"].text.value = weight
        settle(widget)
        counts.append(int(widget.status.value.split()[1]))
    assert counts[1] < counts[0]


def test_the_preview_of_a_multiscale_layer_is_at_its_displayed_level(
    viewer, painted, dock, settle, qtbot
):
    fine = noisy(np.kron(photo(400, 300), np.ones((8, 8))))
    levels = [fine, *(fine.reshape(3200 // k, k, -1, k).mean((1, 3)) for k in (4, 16))]
    layer, widget = viewer.add_image(levels), dock()
    widget.form.fields["weight"].text.value, widget.live.value = "20", True
    qtbot.waitUntil(lambda: layer.data_level == 1)
    settle(widget)
    preview = viewer.layers[1]
    assert (list(preview.scale), list(preview.translate)) == ([4, 4], [1.5, 1.5])
    assert rms(preview.data, tv.restore(levels[1], tv.ROF(5)).image) < 0.1
    look_at(viewer, (900, 900), 200)
    qtbot.waitUntil(lambda: list(preview.scale) == [1, 1])


def test_auto_fills_the_form_and_the_noise_can_be_overridden(viewer, layer, dock, settle):
    widget = dock("HalfQuadratic")
    settle(widget, widget.auto)
    assert widget.recipe().model == tv.restore(layer.data, tv.HalfQuadratic()).model
    widget.model.value = tv.Adaptive
    settle(widget)
    sigma = widget.form.fields["noise"].boxes["sigma"]
    assert float(sigma.value) == pytest.approx(15, rel=0.1)
    assert widget.recipe().model.noise is None
    sigma.value = "2"
    settle(widget, widget.run)
    assert viewer.layers[1].metadata["napari_tv"]["model"]["noise"]["sigma"] == 2


def check_of(layer, result):
    return tv.check_residual(layer.data, tv.restore(layer.data, **recipe_of(result)))


def test_judging(viewer, painted, layer, dock, settle, qtbot):
    widget = dock("HalfQuadratic", plot=True)
    settle(widget, widget.run)
    result = viewer.layers[1]
    assert widget.judge.verdict.value.startswith(str(check_of(layer, result)))
    qtbot.keyClick(widget, Qt.Key.Key_B)
    assert not result.visible
    widget.judge.toggle.native.click()
    assert result.visible
    widget.judge.reference.value = clean = viewer.add_image(photo(150, 181).astype(np.uint8))
    widget.judge.removed.value = widget.judge.edges.value = True
    widget.form.fields["weight"].text.value = "150"
    settle(widget, widget.run)
    result = viewer.layers[1]
    assert "Structure was removed" in widget.judge.verdict.value
    settle(widget, widget.judge.mark)
    assert_array_equal(viewer.layers["lost structure"].data, check_of(layer, result).places)
    assert (
        f"PSNR {tv.metrics.psnr(clean.data, result.data, 255):.2f} dB, SNR"
        in widget.judge.verdict.value
    )
    assert_allclose(viewer.layers["cells removed"].data, layer.data - result.data)
    assert (
        0
        <= viewer.layers["cells edges"].data.min()
        < 0.9
        < viewer.layers["cells edges"].data.max()
        <= 1
    )
    widget.judge.removed.value = False
    assert "cells removed" not in viewer.layers


def test_a_source_that_adds_its_light_hides_behind_its_result(viewer, dock, settle):
    layer, widget = viewer.add_image(noisy(photo()), blending="additive"), dock()
    widget.live.value = True
    settle(widget)
    assert not layer.visible
    widget.live.value = False
    assert layer.visible


@pytest.mark.parametrize("deeper", [False, True])
def test_a_sweep_is_a_stack_whose_value_can_be_adopted(viewer, layer, dock, settle, deeper):
    if deeper:
        viewer.add_image(np.zeros((5, 9, 9)))
    widget = dock()
    widget.source.choice.value = layer
    widget.sweep.ends.value, widget.sweep.count.value = "2 32", 5
    settle(widget, widget.sweep.run)
    stack = viewer.layers[1]
    assert stack.data.shape == (5, *[1] * deeper, 150, 181)
    viewer.dims.set_current_step(0, 3)
    assert widget.sweep.adopt.text == "Adopt 16"
    assert_array_equal(stack.data[3].squeeze(), tv.restore(layer.data, tv.ROF(16)).image)
    settle(widget, widget.sweep.adopt)
    assert widget.recipe().model == tv.ROF(16)
    assert (stack in viewer.layers, viewer.dims.ndim) == (False, 2 + deeper)


def test_solvers_share_a_plot_that_can_be_exported(viewer, layer, dock, settle, answer, tmp_path):
    widget = dock(plot=True)
    for solver in ("projection", "chambolle"):
        widget.form.fields["solver"].widget.value = solver
        settle(widget, widget.run)
    widget.compare.across.value, widget.compare.up.value = "seconds", "energy"
    labels = viewer.layers["convergence labels"]
    assert {"ROF, projection", "ROF, chambolle", "seconds", "energy"} < set(labels.text.values)
    assert labels.text.color.array[0, 0] > 0.5
    viewer.theme = "light"
    assert labels.text.color.array[0, 0] < 0.5
    answer(tmp_path / "plot")
    settle(widget, widget.compare.csv, widget.compare.png)
    rows = list(csv.DictReader((tmp_path / "plot.csv").read_text().splitlines()))
    history = widget.restoration.snapshot.history
    assert [float(row["energy"]) for row in rows if "chambolle" in row["run"]] == list(
        history.energy
    )
    with Image.open(tmp_path / "plot.png") as picture:
        assert len(picture.getcolors(10**6)) > 10


def test_recipes_go_through_the_form_unchanged(viewer, layer, dock, settle, answer, tmp_path):
    widget = dock()
    for model in (tv.Adaptive(1.23456), tv.TGV(data_term="l1")):
        result = tv.restore(layer.data, model, LOPSIDED, spacing=(1 / 3, 1), max_iter=9)
        tv.save_recipe(tmp_path / "in.json", result)
        answer(tmp_path / "in.json")
        settle(widget, widget.recipes.load, widget.run)
        assert_array_equal(viewer.layers[1].data, result.image)
    answer(tmp_path / "out.json")
    settle(widget, widget.recipes.save, widget.recipes.copy)
    assert tv.load_recipe(tmp_path / "out.json") == result.recipe
    with pytest.warns(UserWarning, match="Not converged"):
        exec(QApplication.clipboard().text(), scope := {"viewer": viewer})
    assert_array_equal(scope["layer"].data, result.image)


def test_degrade(viewer, layer, dock, settle):
    widget = dock("Degrade: add blur and noise")
    widget.psf.kind.value, widget.seed.value = "Gaussian", 3
    settle(widget, widget.run)
    assert_array_equal(
        viewer.layers[1].data, tv.degrade(layer.data, tv.psf.gaussian(1.5), sigma=20, seed=3)
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("", []),
        ("0,5", [0.5]),
        ("3,1,1", [3, 1, 1]),
        ("(0.3, 0.1)", [0.3, 0.1]),
        ("1e-3 2", [0.001, 2]),
    ],
)
def test_numbers_as_people_type_them(text, values):
    assert numbers(text, "spacing") == values


def test_the_noise_can_be_measured_in_a_marked_region(viewer, dock, settle):
    image = noisy(photo(150, 181), 5)
    image[:50, :60], image[70::9, 70::9] = noisy(np.full((50, 60), 99), 30), 5000
    layer, widget = viewer.add_image(image, scale=(2, 2), translate=(7, 7)), dock("Adaptive")
    settle(widget, widget.source.empty.button)
    assert "hot or dead" in widget.noise.value
    assert widget.status.value.startswith("Drag a rectangle")
    viewer.layers["empty region"].add_rectangles([[2, 2], [47, 57]])
    assert not widget.status.value
    settle(widget, widget.run)
    assert "marked region" in widget.noise.value
    noise = recipe_of(viewer.layers[f"{layer.name} Adaptive"]).model.noise
    assert noise.variance(np.array([99.0])) ** 0.5 == pytest.approx(30, rel=0.1)
    viewer.layers.remove("empty region")
    settle(widget)
    assert "marked region" not in widget.noise.value
