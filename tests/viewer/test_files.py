"""Layers that come from files, and that go to them."""

import h5py
import mrcfile
import npe2
import numpy as np
import pytest
import tifffile
from napari.layers._source import layer_source
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps
from PIL.ExifTags import Base
from scenes import blobs, hyperstack, noisy, photo

import napari_tv as tv
from napari_tv.io.files import FORMATS
from napari_tv.io.recipes import recipe_of
from napari_tv.io.script import as_python
from napari_tv.viewer.opening import show_file
from napari_tv.viewer.sources import meaning, provenance

ROF = tv.ROF(10)


@pytest.mark.parametrize("axes", ["ZCYX", "TZCYX", "TYX", "CYX"])
def test_naparis_own_reader_gets_the_files_axes_and_sizes(headless, tmp_path, axes):
    data = hyperstack(path := tmp_path / "a.tif", axes)
    (layer,) = headless.open(path, plugin="napari")
    spacing = (0.5, 0.1, 0.1) if "Z" in axes else (0.1, 0.1)
    expected = tv.restore(data, ROF, None, axes, spacing).image
    assert_allclose(tv.apply(headless, layer, ROF).data, expected)
    assert meaning.describe(layer).guessed == ""


def test_the_layers_own_labels_and_scale_count_before_its_file(headless, tmp_path):
    hyperstack(path := tmp_path / "a.tif", "ZYX")
    (layer,) = headless.open(path, plugin="napari")
    layer.scale = (4, 1, 1)
    assert meaning.describe(layer).spacing == (4, 1, 1)
    layer.axis_labels = ("time", "y", "x")
    assert meaning.describe(layer).axes == "TYX"


@pytest.mark.parametrize("route", ["ours", "napari", "split", "gif"])
def test_the_copied_script_runs_without_a_viewer(headless, tmp_path, route):
    hyperstack(path := tmp_path / "a.tif", "ZCYX")
    if route == "gif":
        Image.fromarray(photo().astype("u1")).save(path := tmp_path / "a.gif")
    if route == "ours":
        layer = show_file(headless, path, tv.read_image(path))[1]
    else:
        options = {"channel_axis": 1} if route == "split" else {}
        layer = headless.open(path, plugin="napari", **options)[-1]
    result = tv.apply(headless, layer, ROF)
    exec(as_python(recipe_of(result), layer.name, provenance.part(layer)), scope := {})
    assert_array_equal(scope["result"].image, result.data)


def test_the_reader_takes_only_what_napari_cannot_open(headless, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", blobs((5, 21, 27)).astype("f4"), voxel_size=2.0)
    (layer,) = headless.open(tmp_path / "a.mrc", plugin=None)
    assert (layer.axis_labels, list(layer.scale)) == (tuple("ZYX"), [2, 2, 2])
    for name in ("a.tif", "a.ome.tif", "a.png", "a.lsm", str(tmp_path)):
        readers = npe2.PluginManager.instance().iter_compatible_readers([name])
        assert "napari-tv" not in [reader.plugin_name for reader in readers]


def test_every_format_has_a_reader_in_the_viewer(headless, tmp_path):
    readers = npe2.PluginManager.instance().iter_compatible_readers
    assert [suffix for suffix in FORMATS if not list(readers([f"a{suffix}"]))] == []
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cells"] = blobs((5, 21, 27))
    (layer,) = headless.open(tmp_path / "a.h5", plugin="napari-tv")
    assert_array_equal(layer.data, blobs((5, 21, 27)))


@pytest.mark.parametrize("name", ["r.tif", "r.ome.tif", "r.zarr"])
def test_the_writer_keeps_axes_sizes_and_recipe(headless, tmp_path, name):
    hyperstack(path := tmp_path / "a.tif", "TZCYX")
    result = tv.apply(headless, headless.open(path, plugin="napari")[0], ROF)
    result.save(tmp_path / name, plugin="napari-tv")
    back = tv.read_image(tmp_path / name)
    assert_array_equal(np.transpose(back.data, [back.axes.index(a) for a in "TZCYX"]), result.data)
    assert back.sizes == tv.read_image(path).sizes
    assert tv.load_recipe(tmp_path / name) == recipe_of(result)
    with pytest.raises(ValueError, match="overwrite the input"):
        npe2.write(path, [result], plugin_name="napari-tv")


def test_corrections_pass_to_results_and_their_files(headless, tmp_path):
    layer = headless.add_image(noisy(blobs((5, 21, 27))))
    meaning.correct_axes(layer, "TYX")
    meaning.correct_spacing(layer, (0.2, 0.1), "micrometer")
    tv.apply(headless, layer, ROF).save(tmp_path / "r.tif", plugin="napari-tv")
    back = tv.read_image(tmp_path / "r.tif")
    assert (back.axes, back.spacing, back.unit) == ("TYX", (0.2, 0.1), "micrometer")


@pytest.mark.parametrize("name", ["r.png", "r.jpg"])
def test_a_photograph_is_saved_as_one(headless, tmp_path, name):
    layer = headless.add_image(np.dstack([photo().astype("u1")] * 3), rgb=True)
    result = tv.apply(headless, layer, ROF)
    result.save(tmp_path / name, plugin="napari-tv")
    back = tv.read_image(tmp_path / name).data
    assert back.dtype == np.uint8
    assert np.abs(back - result.data).mean() < (0.5 if name == "r.png" else 2)


@pytest.mark.parametrize("route", ["ours", "napari"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_a_photographs_exif_and_colour_profile_survive(headless, tmp_path, route, orientation):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[Base.Artist], exif[Base.Orientation] = "Ada", orientation
    picture = Image.fromarray(np.dstack([photo(21, 27).astype("u1")] * 3))
    picture.save(path := tmp_path / "a.jpg", exif=exif, icc_profile=profile)
    if route == "ours":
        (layer,) = show_file(headless, path, tv.read_image(path))
    else:
        (layer,) = headless.open(path, plugin="napari")
    result = tv.apply(headless, layer, ROF, plot=False)
    result.save(tmp_path / "r.jpg", plugin="napari-tv")
    with Image.open(tmp_path / "r.jpg") as back:
        assert (back.getexif()[Base.Artist], back.info["icc_profile"]) == ("Ada", profile)
        assert np.abs(np.asarray(ImageOps.exif_transpose(back)) - result.data).mean() < 2


def test_all_layers_can_be_saved_beside_the_plot(headless, tmp_path):
    tv.apply(headless, headless.add_image(photo(), name="a/b"), ROF)
    headless.add_labels(np.ones((9, 9), "u1"), name="cells")
    headless.layers.save(tmp_path / "all")
    names = sorted(path.name for path in (tmp_path / "all").iterdir())
    assert names == ["a_b ROF.tif", "a_b.tif", "cells.tif"]
    assert_array_equal(tifffile.imread(tmp_path / "all/a_b.tif"), photo())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "uint32"])
def test_raw_integers_are_saved_as_they_are(headless, tmp_path, dtype):
    raw = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (9, 11), dtype)
    headless.add_image(raw).save(str(tmp_path / "raw.tif"), plugin="napari-tv")
    assert_array_equal(tifffile.imread(tmp_path / "raw.tif"), raw, strict=True)


def test_an_affine_counts_in_the_pixel_size_and_a_rotation_is_named(headless, tmp_path):
    affine = np.array([[0.2, 0, 7], [0, 0.1, 9], [0, 0, 1]])
    layer = headless.add_image(photo(), scale=(2, 3), affine=affine, units="um")
    for saved in (layer, tv.apply(headless, layer, ROF, plot=False)):
        saved.save(tmp_path / "a.ome.tif", plugin="napari-tv")
        back = tv.read_image(tmp_path / "a.ome.tif")
        assert_allclose([*back.spacing, *(back.origin[a].step for a in "YX")], [0.4, 0.3, 7, 9])
    layer.affine, layer.rotate = np.eye(3), 30
    with pytest.warns(UserWarning, match="rotation"):
        layer.save(tmp_path / "a.ome.tif", plugin="napari-tv")
    assert tv.read_image(tmp_path / "a.ome.tif").spacing == (2, 3)


def test_every_layer_gets_a_file_of_its_own(headless, tmp_path):
    names = ["w 0.5", "w 0,5", "W 0_5", "w 0_5 (2)", "..", "NUL", "µ" * 300, "µ" * 301]
    for value, name in enumerate(names):
        headless.add_image(np.full((5, 7), value, np.uint8), name=name)
    headless.add_labels(np.full((5, 7), len(names), np.uint8), name="w 0+5")
    headless.layers.save(tmp_path / "all", plugin="napari-tv")
    paths = list((tmp_path / "all").iterdir())
    assert sorted(tifffile.imread(path).max() for path in paths) == list(range(len(names) + 1))
    assert len({path.name.lower() for path in paths} - {"nul.tif"}) == len(paths)


@pytest.mark.parametrize(
    ("order", "axes"),
    [((0, 1, 2, 3, 4), "QTZYX"), ((1, 0, 2, 3, 4), "TQZYX"), ((2, 0, 1, 3, 4), "ZQQYX")],
)
def test_stage_positions_are_never_taken_for_z(headless, tmp_path, order, axes):
    """Whichever way another reader arranges two positions of two frames each."""
    data = noisy(np.zeros((2, 2, 3, 21, 27))).astype("f4")
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        for position in data:
            writer.write(position, photometric="minisblack", metadata={"axes": "TZYX"})
    with layer_source(path=str(path), reader_plugin="other"):
        layer = headless.add_image(data.transpose(order))
    assert meaning.describe(layer).axes == axes


def from_another_reader(viewer, path, data):
    with layer_source(path=str(path), reader_plugin="other"):
        return viewer.add_image(data)


def test_a_position_is_told_from_the_others_by_its_pixels(headless, tmp_path):
    data = noisy(np.zeros((3, 21, 27))).astype("f4")
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        for k, position in enumerate(data):
            place = {"PositionX": [10.0 + k], "PositionXUnit": ["µm"]}
            sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
            writer.write(position, metadata={"axes": "YX", "Plane": place, **sizes})
    layer = from_another_reader(headless, path, data[2])
    assert (provenance.part(layer).series, provenance.stored(layer).origin["X"].step) == (2, 12)
    layer.data = data[2] + 1
    assert (provenance.part(layer), provenance.stored(layer).origin) == (None, {})
    assert provenance.stored(layer).spacing == (0.5, 0.5)


def test_channels_are_told_apart_despite_nan_and_a_blank_middle(headless, tmp_path):
    data = np.zeros((5, 90, 101), "f4")
    data[0, 45, 50], data[1, 0, 0], data[2, 0, 0] = np.nan, 1, 2
    tifffile.imwrite(path := tmp_path / "a.tif", data, imagej=True, metadata={"axes": "CYX"})
    parts = [provenance.part(from_another_reader(headless, path, plane)) for plane in data]
    assert [part and part.channel for part in parts] == [(0, 0), (0, 1), (0, 2), None, None]


def test_one_colour_sample_keeps_all_the_channels(headless, tmp_path):
    data = np.random.default_rng(0).integers(0, 255, (2, 21, 27, 3), "u1")
    stated = {"axes": "CYXS", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", data, photometric="rgb", metadata=stated)
    stored = provenance.stored(from_another_reader(headless, path, data[..., 1]))
    assert (stored.axes, [channel.name for channel in stored.channels]) == ("CYX", ["a", "b"])


def test_a_square_photograph_that_lies_sideways_is_not_taken_for_the_upright(headless, tmp_path):
    exif = Image.Exif()
    exif[Base.Artist], exif[Base.Orientation] = "Ada", 6
    Image.fromarray(photo(21, 21).astype("u1")).save(path := tmp_path / "a.jpg", exif=exif)
    (layer,) = headless.open(path, plugin="napari")
    assert provenance.part(layer) is None
    assert provenance.stored(layer).photo == tv.read_image(path).photo
