"""What you see is what is judged and what is saved: single cases, without a window."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_allclose, assert_array_equal
from scenes import blobs, hyperstack, noisy, photo
from sessions import settle

import napari_tv as tv
from napari_tv.models.methods.fused_rof import FusedRof
from napari_tv.viewer.display import layers
from napari_tv.viewer.display.split import Split
from napari_tv.viewer.judging.wording import ChannelNoise, for_the_panel, noise_readout
from napari_tv.viewer.opening import show_file
from napari_tv.viewer.runs.records import ResultState
from napari_tv.viewer.state import series


@pytest.fixture
def cells(headless):
    return headless.add_image(noisy(photo(41, 47)), name="cells")


@pytest.fixture
def channels(headless, tmp_path):
    hyperstack(path := tmp_path / "a.b.tif", "CYX")
    return show_file(headless, path, tv.read_image(path))


def tuned(session, **values):
    return partial(session.settings.tune, **values)


def test_the_stage_follows_the_settings_and_the_pixels(session, cells):
    stages = []
    for command in (
        bool,
        session.run,
        session.auto,
        tuned(session, weight=3),
        partial(setattr, session.previews, "is_live", True),
        partial(setattr, session.previews, "is_live", False),
        session.auto,
        partial(setattr, cells, "data", cells.data),
    ):
        settle(session, command)
        stages.append(session.screen.state.value)
    assert stages == [
        "nothing", "finished", "finished", "out of date", "preview", "out of date", "finished",
        "out of date",
    ]  # fmt: skip


def test_saving_a_preview_restores_the_whole_image_first(session, cells, headless, tmp_path):
    settle(session, session.run, tuned(session, weight=40))
    headless.scene.camera.center, headless.scene.camera.zoom = (20, 20), 80
    session.previews.is_live = True
    settle(session, partial(session.save, tmp_path / "r.tif"))
    expected = tv.restore(cells.data, tv.ROF(40))
    assert_allclose(tv.read_image(tmp_path / "r.tif").data, expected.image, rtol=1e-6)
    assert tv.load_recipe(tmp_path / "r.tif") == expected.recipe
    assert session.screen.state is ResultState.FINISHED


def test_a_name_that_cannot_be_written_is_refused_before_the_run(session, cells, tmp_path):
    session.previews.is_live = True
    with pytest.raises(ValueError, match="cannot hold"):
        session.save(tmp_path / "r.png")
    assert session.runner.current is None


def test_nothing_is_saved_if_that_run_is_cancelled(session, cells, tmp_path):
    session.previews.is_live = True
    session.save(tmp_path / "r.tif")
    settle(session, session.activity.cancel)
    assert session.status.note.text == "Cancelled. Nothing was saved."
    assert not list(tmp_path.iterdir())


def test_channels_that_were_tuned_one_by_one_are_saved_together(
    session, channels, headless, tmp_path
):
    headless.layers.selection.active = channels[1]
    settle(session, session.run, partial(session.save, tmp_path / "r.tif"))
    assert "'a.b channel 0' is saved raw" in session.status.note.text
    assert_array_equal(tifffile.imread(tmp_path / "r.tif")[0], channels[0].data)
    headless.layers.selection.active = channels[0]
    settle(session, tuned(session, nonnegative=True), session.run)
    settle(session, partial(session.save, tmp_path / "r.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "r.tif"), [x.data for x in headless.layers[1::2]])
    assert "with 2 channels" in session.status.note.text
    assert "holds no recipe" in session.status.note.text
    assert session.name_to_save()[0] == str(tmp_path.resolve() / "a.b restored")
    headless.layers.remove(channels[1])
    assert session.name_to_save()[0].endswith("a.b channel 0 restored")


def test_a_file_that_is_open_twice_is_two_images(session, channels, headless, tmp_path):
    again = show_file(headless, tmp_path / "a.b.tif", tv.read_image(tmp_path / "a.b.tif"))
    for layers_of_one in (channels, again):
        headless.layers.selection.active = layers_of_one[1]
        assert session.sources.all_channels == layers_of_one


def test_auto_resets_the_strength_and_pins_nothing(session, cells, headless):
    session.settings.choose(tv.Adaptive, {"strength": 20.0, "noise": tv.Noise(3)})
    assert session.settings.pinned == ["noise"]
    settle(session, session.auto)
    assert session.settings.model() == tv.Adaptive()
    assert session.settings.estimates["noise"] == (tv.estimate_noise(cells.data),)
    other = headless.add_image(noisy(photo(41, 47), 3))
    assert session.settings.estimates == {}
    assert session.recipe_in_form(other).model == tv.Adaptive()


def test_a_result_of_a_script_is_judged_until_its_pixels_are_replaced(session, cells, headless):
    result = tv.apply(headless, cells, tv.ROF(9), plot=False)
    settle(session)
    assert session.judge.worst.layer is result
    settle(session, partial(setattr, result, "data", result.data * 2))
    assert not session.judge.verdict.text


def test_an_error_gives_one_message_and_keeps_the_earlier_result(
    session, cells, headless, notifications, monkeypatch
):
    settle(session, session.run)
    earlier, verdict = headless.layers[1], session.judge.verdict
    with monkeypatch.context() as patch:
        patch.setattr(FusedRof, "advance", lambda *_: np.empty(1 << 60))
        settle(session, tuned(session, weight=5), session.run)
    assert notifications == [session.status.note.text]
    assert (list(headless.layers), earlier.visible) == ([cells, earlier], True)
    assert session.judge.verdict == verdict
    settle(session, session.run)
    assert session.screen.state is ResultState.FINISHED


@pytest.mark.parametrize("psf", [None, tv.psf.gaussian(1.5)], ids=["denoised", "deblurred"])
def test_before_and_after_share_their_range_unless_deblurred(cells, headless, psf):
    result = tv.apply(headless, cells, tv.ROF(9), psf, plot=False, tol=0.1)
    cells.contrast_limits = (10, 110)
    Split(headless).show(1.0)
    split = headless.layers["cells before | after"]
    split.contrast_limits, split.gamma = (20, 420), 0.5
    assert (result.contrast_limits, cells.gamma) == ([20, 420], 0.5)
    assert cells.contrast_limits == ([20, 420] if psf is None else [10, 110])
    low, high = cells.contrast_limits
    headless.layers.remove(split)
    Split(headless).show(1.0)
    before = np.asarray(headless.layers["cells before | after"].data)
    assert_allclose((before - 20) / 400, (cells.data - low) / (high - low), atol=1e-5)


def test_the_source_is_hidden_in_3d_only_while_it_is_covered(headless):
    raw = headless.add_image(noisy(blobs((5, 21, 27))))
    result = tv.apply(headless, raw, tv.ROF(9), plot=False)
    seen = []
    for command in (
        partial(setattr, headless.dims, "ndisplay", 3),
        partial(layers.toggle, headless),
        partial(layers.toggle, headless),
        partial(setattr, headless.dims, "ndisplay", 2),
    ):
        command()
        seen.append((raw.visible, result.visible))
    assert seen == [(False, True), (True, False), (False, True), (True, True)]


def test_a_colour_result_has_its_sources_thumbnail(headless):
    raw = headless.add_image(np.dstack([photo().astype("u1") // 3] * 3), rgb=True)
    result = tv.apply(headless, raw, tv.ROF(9), plot=False)
    result.refresh()
    assert_allclose(result.thumbnail, raw.thumbnail, atol=2)


def test_another_image_of_the_file_can_be_chosen(session, headless, tmp_path):
    wells = [noisy(blobs((21 + k, 27))).astype("f4") for k in range(3)]
    with tifffile.TiffWriter(path := tmp_path / "plate.ome.tif") as writer:
        for well, name in zip(wells, ("A1", "A2", "B/1"), strict=True):
            writer.write(well, metadata={"axes": "YX", "Name": name})
    (first,) = headless.open(path, plugin="napari")
    assert series.of(first).names == ["A1", "A2", "B/1"]
    settle(session, partial(series.show, session, 2), session.run)
    assert_array_equal(session.sources.layer.data, wells[2])
    assert session.name_to_save()[0].endswith("plate B_1 restored")
    settle(session, partial(series.show, session, 0))
    assert_array_equal(session.sources.layer.data, wells[0])
    assert [(x.name, x.visible) for x in headless.layers] == [
        ("plate B/1", False),
        ("plate B/1 ROF", False),
        ("plate A1", True),
    ]
    settle(session, partial(series.show, session, 2))
    assert session.screen.shown[0].layer.visible and len(headless.layers) == 2


def test_the_readout_names_the_worst_channel_and_the_panels_controls():
    channels = [
        ChannelNoise(name="DNA", estimated=tv.Noise(5000)),
        ChannelNoise(name="actin", estimated=tv.Noise(1180, hot=0.01, doubt="texture fills it")),
    ]
    note = noise_readout(channels, tv.Adaptive, is_named=True, removes_hot=False)
    assert note.text.startswith("Noise level 1180 (uncertain) in actin, the worst of 2")
    assert "mark an empty region" in note.text and "'Remove hot pixels'" in note.text
    assert "texture fills it" in note.detail and "DNA: 5000" in note.detail
    for remark in channels[1].estimated.remarks():
        assert "--" not in for_the_panel(remark)
    clean = [ChannelNoise(name="mask", estimated=tv.Noise(0, doubt="the image shows none"))]
    note = noise_readout(clean, tv.PacketTV, is_named=False, removes_hot=False)
    assert "No noise was measured: the image shows none" in note.text
    assert "mark an empty region under More settings" in note.text


def test_the_verdict_names_a_strength_above_1_as_the_cause_of_a_loss(session, cells):
    session.settings.choose(tv.Adaptive, {"strength": 6.0})
    settle(session, session.run)
    assert session.judge.verdict.text.startswith("Structure was removed at")
    assert session.judge.verdict.text.endswith("Strength 6 gives up faint detail: set it to 1.")


@pytest.mark.parametrize("is_preview", [False, True])
def test_the_worst_channel_is_named_and_its_lost_spots_are_marked(session, headless, is_preview):
    """One spot is on screen in the second channel's last frame, and another beside the screen."""
    clean = np.full((3, 2, 90, 101), 100.0)
    clean[2, 1, 59:62, 69:72] = clean[2, 1, 59:62, 44:47] = 140
    layer = headless.add_image(noisy(clean, 5), axis_labels=tuple("TCYX"), translate=(0, 0, 5, 7))
    session.settings.tune(weight=200)
    if is_preview:
        headless.dims.point = (2, 1, 0, 0)
        camera = headless.scene.camera
        camera.center, camera.zoom = (65, 77), max(headless.canvas.size) / 30
        session.previews.is_live = True
    settle(session, bool if is_preview else session.run)
    assert session.judge.verdict.is_warning
    assert is_preview or session.judge.verdict.text.startswith("channel 1, the worst of 2")
    marks = session.judge.mark()
    expected = [(2, 1, 60, 70)] if is_preview else [(2, 1, 60, 45), (2, 1, 60, 70)]
    assert_allclose(sorted(map(tuple, marks.data)), expected, atol=1)
    assert f"at {len(expected)} place" in session.judge.verdict.text
    assert_array_equal(marks.translate, layer.translate)
    assert headless.dims.point[:2] == (2, 1)
    settle(session, partial(headless.layers.remove, session.judge.worst.layer))
    assert list(headless.layers) == [layer]


def covered(viewer, **look):
    source = viewer.add_image(photo(9, 11), **look)
    layers.add(viewer, cover := Image(photo(9, 11)), "result", source)
    return source, cover


def test_a_layer_without_a_source_hides_no_cover(headless):
    _, cover = covered(headless)
    layers.add(headless, other := Image(photo(9, 11)), "result")
    assert cover.visible and other.visible


def test_before_and_after_remembers_each_viewer(headless):
    source, _ = covered(headless)
    layers.add(headless, residual := Image(photo(9, 11)), "removed", source)
    covered(other := ViewerModel())
    for viewer in (headless, other, headless):
        layers.toggle(viewer)
    assert residual.visible


@pytest.mark.parametrize("blending", ["translucent", "additive"])
@pytest.mark.parametrize("on_purpose", [False, True])
def test_deleting_a_hidden_cover_shows_only_what_it_hid(headless, blending, on_purpose):
    source, cover = covered(headless, blending=blending)
    cover.visible = False
    if on_purpose:
        layers.set_shown(headless, source, False)
    headless.layers.remove(cover)
    assert source.visible != on_purpose


def test_the_view_is_kept_after_an_error(headless):
    headless.scene.camera.zoom = 3
    with suppress(KeyError), layers.keeping_the_view(headless):
        headless.scene.camera.zoom = 7
        raise KeyError
    assert headless.scene.camera.zoom == 3


def test_a_file_on_disk_stays_the_output_for_another_image(session, cells, headless):
    session.settings.output = "disk"
    other = headless.add_image(photo(9, 11))
    assert (session.sources.chosen, session.settings.output) == (other, "disk")


def test_a_channel_that_is_deleted_during_a_save_is_given_as_the_reason(
    session, channels, headless, tmp_path
):
    headless.layers.selection.active = channels[1]
    session.previews.is_live = True
    session.save(tmp_path / "r.tif")
    settle(session, partial(headless.layers.remove, channels[0]))
    assert session.status.note.text == "A channel was deleted. Nothing was saved."
    assert not (tmp_path / "r.tif").exists()
