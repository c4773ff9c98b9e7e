"""Reading what other programs write, and writing what they can read."""

import json
import pickle
import struct
import sys
import zlib
from datetime import timedelta
from types import SimpleNamespace

import dask.array as da
import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from sample_files import metamorph, ngff
from scenes import pixels

import napari_tv as tv
from napari_tv.io.formats import arrays, omezarr_writer

UNCHANGED = tv.ROF(0)


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes", "options"),
    [
        ((7, 9), "YX", {}),
        ((5, 7, 9), "ZYX", {"metadata": None}),
        ((5, 7, 9), "ZYX", {"bigtiff": True, "byteorder": ">"}),
        ((5, 7, 9), "ZYX", {"compression": "lzw", "predictor": True}),
        ((5, 40, 50), "ZYX", {"compression": "deflate", "tile": (16, 16)}),
        ((7, 9, 3), "YXS", {"photometric": "rgb"}),
        ((3, 7, 9), "SYX", {"photometric": "rgb", "planarconfig": "separate"}),
        ((2, 5, 2, 7, 9), "TZCYX", {"imagej": True, "metadata": {"axes": "TZCYX"}}),
        ((2, 5, 7, 9), "CTYX", {"ome": True, "metadata": {"axes": "CTYX"}}),
    ],
    ids=str,
)
def test_tiff(tmp_path, monkeypatch, shape, axes, options, lazily):
    monkeypatch.setattr(arrays, "SMALL", 0 if lazily else arrays.SMALL)
    tifffile.imwrite(path := tmp_path / "cellule dorée.TIF", pixels(shape), **options)
    image = tv.read_image(path)
    assert image.axes == axes
    assert isinstance(image.data, np.ndarray) != lazily
    assert_array_equal(image.data, pixels(shape))
    assert_array_equal(pickle.loads(pickle.dumps(image.data))[1:, 1:2], pixels(shape)[1:, 1:2])


def test_a_tiff_written_plane_by_plane_is_one_stack(tmp_path):
    for plane in pixels((5, 7, 9)):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    assert_array_equal(tv.read_image(tmp_path / "a.tif").data, pixels((5, 7, 9)))


def test_ome_sizes_come_to_one_unit(tmp_path):
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 100, "PhysicalSizeX": 100}
    metadata = {"axes": "ZYX", "PhysicalSizeYUnit": "nm", "PhysicalSizeXUnit": "nm", **sizes}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", pixels((5, 7, 9)), metadata=metadata)
    assert (tv.read_image(path).spacing, tv.read_image(path).unit) == ((500, 100, 100), "nanometer")


@pytest.mark.parametrize(
    ("dpi", "spacing"), [(72, 1), (300, 1), (254, 1), (1200, 1), (3937, 1 / 3937)]
)
def test_a_print_resolution_is_no_calibration(tmp_path, dpi, spacing):
    tifffile.imwrite(
        path := tmp_path / "a.tif", pixels((5, 7, 9)), resolution=(dpi, dpi), resolutionunit=2
    )
    assert tv.read_image(path).spacing == pytest.approx((spacing,) * 3)


def test_ome_zarr_0_4(tmp_path):
    group = zarr.open_group(tmp_path / "a.ZARR", mode="w", zarr_format=2)
    datasets = []
    for k in (1, 2):
        group[f"s{k}"] = pixels((2, 5, 8, 10))[..., ::k, ::k]
        scale = {"type": "scale", "scale": [1, 2, 0.5 * k, 0.5 * k]}
        datasets.append({"path": f"s{k}", "coordinateTransformations": [scale]})
    axes = [{"name": "dye", "type": "channel"}] + [{"name": a, "unit": "micrometer"} for a in "zyx"]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    image = tv.read_image(tmp_path / "a.ZARR")
    assert (image.axes, image.spacing, image.unit) == ("CZYX", (2, 0.5, 0.5), "micrometer")
    assert [level.shape for level in image.levels] == [(2, 5, 4, 5)]


@pytest.mark.parametrize("shape", [(7, 9), (7, 9, 2), (7, 9, 3), (7, 9, 4)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_its_depth(tmp_path, shape, dtype):
    (path := tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(pixels(shape, dtype)))
    tv.restore_file(path, tmp_path / "b.png", UNCHANGED)
    assert_array_equal(imagecodecs.imread(tmp_path / "b.png"), pixels(shape, dtype), strict=True)
    assert tv.load_recipe(tmp_path / "b.png").model == UNCHANGED


def test_palettes_rotation_and_npy(tmp_path):
    picture = Image.fromarray(pixels((8, 16, 3), np.uint8))
    picture.quantize(9).save(tmp_path / "a.png")
    assert_array_equal(tv.read_image(tmp_path / "a.png").data, picture.quantize(9).convert("RGB"))
    exif = Image.Exif()
    exif[274] = 6
    picture.save(tmp_path / "a.JPG", exif=exif)
    with Image.open(tmp_path / "a.JPG") as stored:
        assert_array_equal(tv.read_image(tmp_path / "a.JPG").data, np.rot90(stored, -1))
    np.save(tmp_path / "a.npy", np.asfortranarray(pixels((5, 7, 9))).astype(">u2"))
    assert_array_equal(tv.read_image(tmp_path / "a.npy").data, pixels((5, 7, 9)))


@pytest.fixture
def calibrated(tmp_path):
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "micron", "finterval": 2.5}
    options = {"imagej": True, "resolution": (8, 10), "metadata": metadata}
    tifffile.imwrite(tmp_path / "in.tif", pixels((2, 5, 3, 7, 9)), **options)
    return tmp_path / "in.tif"


@pytest.mark.parametrize("dtype", [None, "int32"])
@pytest.mark.parametrize("suffix", [".tif", ".OME.TIFF", ".ome.zarr"])
def test_axes_sizes_and_the_recipe_are_written(calibrated, suffix, dtype):
    report = tv.restore_file(
        calibrated, calibrated.with_name(f"out{suffix}"), UNCHANGED, dtype=dtype
    )
    source, written = tv.read_image(calibrated), tv.read_image(report.path)
    assert written.sizes == source.sizes
    assert (written.spacing, written.sizes["T"]) == ((0.3, 0.1, 0.125), (2.5, "second"))
    assert written.data.dtype == (dtype or "float32")
    assert_array_equal(
        np.transpose(written.data, [written.axes.index(a) for a in "TZCYX"]), source.data
    )
    assert tv.load_recipe(report.path) == report.recipe


def test_other_programs_find_the_metadata(calibrated):
    for name in ("out.tif", "out.zarr"):
        tv.restore_file(calibrated, calibrated.with_name(name), UNCHANGED)
    with tifffile.TiffFile(calibrated.with_name("out.tif")) as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.3, "um")
        assert file.pages.first.resolution == (8, 10)
    ome = json.loads(calibrated.with_name("out.zarr").joinpath("zarr.json").read_text())[
        "attributes"
    ]["ome"]
    (image,) = ome["multiscales"]
    assert [axis["name"] for axis in image["axes"]] == list("tczyx")
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [
        2.5,
        1,
        0.3,
        0.1,
        0.125,
    ]


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".npy"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((31,), "X"),
        ((7, 9, 4), "YXS"),
        ((7, 9, 2), "YXC"),
        ((3, 7, 9), "SYX"),
        ((3, 7, 4), "ZYX"),
        ((2, 3, 7, 9), "QQYX"),
    ],
)
def test_unusual_axes_survive(tmp_path, shape, axes, suffix):
    np.save(tmp_path / "in.npy", pixels(shape))
    tv.restore_file(tmp_path / "in.npy", tmp_path / f"out{suffix}", UNCHANGED, axes=axes)
    written = tv.read_image(tmp_path / f"out{suffix}")
    order = [axes.index(a) for a in written.axes] if suffix == ".zarr" and "Q" not in axes else None
    assert_array_equal(written.data, pixels(shape).transpose(order or range(len(shape))))
    if suffix == ".tif" and "Q" not in axes:
        assert written.axes == axes


def test_a_wide_zarr_gets_a_pyramid(tmp_path, monkeypatch):
    monkeypatch.setattr(omezarr_writer, "_PLANE", 64)
    np.save(tmp_path / "in.npy", pixels((41, 70)))
    tv.restore_file(tmp_path / "in.npy", tmp_path / "out.zarr", UNCHANGED)
    levels = tv.read_image(tmp_path / "out.zarr").levels
    assert [level.shape for level in levels] == [(20, 35), (10, 17), (5, 8)]
    assert_array_equal(levels[0], pixels((41, 70))[:40].reshape(20, 2, 35, 2).mean((1, 3)))


WRITERS = {
    "plain.tif": lambda p, a: tifffile.imwrite(p, a, metadata=None),
    "shaped.tif": tifffile.imwrite,
    "lzw.tif": lambda p, a: tifffile.imwrite(p, a, compression="lzw", metadata=None),
    "imagej.tif": lambda p, a: tifffile.imwrite(p, a, imagej=True),
    "a.ome.tif": tifffile.imwrite,
    "a.npy": np.save,
    "a.png": lambda p, a: Image.fromarray(a[0]).save(p),
    "a.jpg": lambda p, a: Image.fromarray(a[0]).save(p),
}


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name, pixels((6, 70, 90), np.uint8))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"Cannot read .*{name}.*truncated"):
        tv.read_image(path)


def test_an_absurd_header_is_refused(tmp_path):
    for compression in (None, "deflate"):
        tifffile.imwrite(
            path := tmp_path / "a.tif", pixels((7, 9)), metadata=None, compression=compression
        )
        with tifffile.TiffFile(path, mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages.first.tags[tag].overwrite(2_000_000_000)
        with pytest.raises(ValueError, match="claims"):
            tv.read_image(path)
    png = bytearray(imagecodecs.png_encode(pixels((7, 9))))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<u2", "fortran_order": False, "shape": (10**9, 10**9)}
        )
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9, 10**9), chunks=(9, 9), dtype="u2")
    for name in ("a.png", "a.npy", "a.zarr"):
        with pytest.raises(ValueError, match="claims"):
            tv.read_image(tmp_path / name)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="holds no image"):
        tv.read_image(tmp_path / "a.npy")


def test_the_data_sets_of_an_hdf5_file_are_listed(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"mask": pixels((7, 9)), "raw/t0": pixels((5, 7, 9)), "title": "cells"})
        file["raw/t0"].attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in "tyx"]})
    with pytest.warns(UserWarning, match=r"--series.*0 \(mask\), 1 \(raw/t0\)"):
        assert tv.read_image(path).axes == "YX"
    assert tv.read_image(path, 1).axes == "TYX"


def test_an_animations_stand_in_is_no_frame(tmp_path):
    still, *frames = map(Image.fromarray, pixels((3, 7, 9, 4), "u1"))
    still.save(tmp_path / "a.png", save_all=True, append_images=frames, default_image=True)
    with pytest.warns(UserWarning, match="still picture"):
        assert_array_equal(tv.read_image(tmp_path / "a.png").data, frames)


def test_the_views_of_a_stereo_jpeg_are_series(tmp_path):
    left, right = (Image.new("L", (9, 7), level) for level in (50, 200))
    left.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[right])
    assert [tv.read_image(tmp_path / "a.jpg", k).data.mean() for k in (0, 1)] == [50, 200]


def test_another_format_goes_to_bioio_or_names_its_package(tmp_path, monkeypatch):
    (path := tmp_path / "a.oib").touch()
    monkeypatch.setitem(sys.modules, "bioio", None)
    with pytest.raises(ValueError, match="pip install bioio bioio-bioformats"):
        tv.read_image(path)
    scenes = pixels((2, 3, 2, 1, 7, 9))
    file = SimpleNamespace(
        scenes=("left", "right"),
        set_scene=lambda k: setattr(file, "dask_data", da.from_array(scenes[k])),
        dims=SimpleNamespace(order="TCZYX"),
        physical_pixel_sizes=(None, 0.5, 0.5),
        time_interval=timedelta(seconds=2),
        channel_names=["GFP", "Channel:0:1"],
    )
    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=lambda _: file))
    image = tv.read_image(path, 1)
    assert_array_equal(image.data, scenes[1, :, :, 0], strict=True)
    assert (image.axes, image.spacing, image.sizes["T"]) == ("TCYX", (0.5, 0.5), (2, "second"))
    assert [channel.name for channel in image.channels] == ["GFP", None]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_is_refused_if_it_lacks_rows_and_not_for_ending_in_grey(tmp_path, mode, options):
    picture = pixels((64, 48, len(mode)), "u1")
    picture[32:] = 128
    Image.frombytes(mode, (48, 64), picture.tobytes()).save(path := tmp_path / "a.jpg", **options)
    assert tv.read_image(path).data.shape[:2] == (64, 48)
    stated, claimed = (struct.pack(">B2H", 8, rows, 48) for rows in (64, 192))
    path.write_bytes(path.read_bytes().replace(stated, claimed, 1))
    with pytest.raises(ValueError, match="claims 192 rows"):
        tv.read_image(path)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (1, 8, 16)}])
def test_missing_zarr_chunks_are_named_unless_the_data_are_sparse(tmp_path, layout):
    dense, sparse = 1 + pixels((4, 8, 11), "u1") // 2, np.zeros((4, 8, 11), "u1")
    sparse[1, 2, 3] = 9
    for name, data in (("dense", dense), ("sparse", sparse), ("lost", dense[:3])):
        path = tmp_path / f"{name}.zarr"
        stored = zarr.create_array(path, shape=dense.shape, chunks=(1, 8, 8), dtype="u1", **layout)
        stored[: len(data)] = data
    assert_array_equal(tv.read_image(tmp_path / "dense.zarr").data, dense)
    assert_array_equal(tv.read_image(tmp_path / "sparse.zarr").data, sparse)
    with pytest.warns(UserWarning, match="lacks (2 of its 8|1 of its 4) chunks, which read as 0"):
        tv.read_image(tmp_path / "lost.zarr")


def test_a_gif_that_claims_a_vast_canvas(tmp_path):
    Image.fromarray(pixels((300, 300), "u1")).save(path := tmp_path / "a.gif")
    content = path.read_bytes()
    path.write_bytes(content[:6] + struct.pack("<2H", 15_000, 15_000) + content[10:])
    with pytest.raises(ValueError, match="claims"):
        tv.read_image(path)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_collection_whose_xml_lies_in_a_plain_folder_is_read_without_a_warning(tmp_path):
    image = np.arange(35, dtype=np.uint16).reshape(5, 7)
    ngff(zarr.open_group(tmp_path / "a.zarr", mode="w").create_group("0"), image)
    (tmp_path / "a.zarr/OME").mkdir()
    (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    assert_array_equal(tv.read_image(tmp_path / "a.zarr").data, image)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_an_stk_whose_step_is_zero_over_zero_is_read_without_a_warning(tmp_path):
    stack = np.arange(105, dtype=np.uint16).reshape(3, 5, 7)
    path = metamorph(tmp_path / "a.stk", stack, 0, range(3))
    zero_over_one, zero_over_zero = (struct.pack("<3I", 0, n, 2459000) for n in (1, 0))
    path.write_bytes(path.read_bytes().replace(zero_over_one, zero_over_zero))
    assert_array_equal(tv.read_image(path).data, stack)
