"""A TIFF's pixels mean what the file says, whoever wrote it."""

import logging
import os
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from sample_files import scanimage
from scenes import ome_set, pixels
from skimage import data

import napari_tv as tv
from napari_tv.io.formats import arrays
from napari_tv.io.formats.tiff import reader

PHOTO = Image.fromarray(data.astronaut()[:48, 180:244])


@pytest.fixture(params=["at once", "on demand"])
def path(request, tmp_path, monkeypatch):
    if request.param == "on demand":
        monkeypatch.setattr(arrays, "SMALL", 0)
    return tmp_path / "a.tif"


@pytest.mark.parametrize("mode", ["P", "CMYK", "YCbCr"])
def test_colour_spaces_become_rgb(path, mode):
    picture = PHOTO.quantize(64) if mode == "P" else PHOTO.convert(mode)
    picture.save(path)
    image = tv.read_image(path)
    assert image.axes == "YXS"
    assert_allclose(np.asarray(image.data, int), picture.convert("RGB"), atol=2)


def test_ycbcr_in_jpeg_is_converted_once(path):
    tifffile.imwrite(path, np.asarray(PHOTO), compression="jpeg")
    assert np.abs(np.asarray(tv.read_image(path).data, int) - PHOTO).mean() < 4


def test_imagejs_palette_is_a_lut_on_intensities(path):
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(
        path, pixels((5, 7, 9), "u1"), imagej=True, colormap=green, metadata={"axes": "ZYX"}
    )
    image = tv.read_image(path)
    assert_array_equal(image.data, pixels((5, 7, 9), "u1"))
    assert image.channels[0].colour == (0, 255, 0)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_min_is_white(path, dtype):
    tifffile.imwrite(path, pixels((7, 9), dtype), photometric="miniswhite")
    assert_array_equal(tv.read_image(path).data, np.iinfo(dtype).max - pixels((7, 9), dtype))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(path, orientation):
    stored = pixels((7, 9), "u1")
    tifffile.imwrite(
        path, stored, resolution=(10, 20), resolutionunit=3, extratags=[(274, "H", 1, orientation)]
    )
    picture = Image.fromarray(stored)
    picture.getexif()[274] = orientation
    image = tv.read_image(path)
    assert_array_equal(image.data, ImageOps.exif_transpose(picture))
    assert image.spacing == ((0.05, 0.1) if orientation < 5 else (0.1, 0.05))


def test_imagejs_signed_calibration(path):
    tifffile.imwrite(
        path, pixels((7, 9)), metadata=None, description="ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\n"
    )
    assert_array_equal(
        np.asarray(tv.read_image(path).data), (pixels((7, 9)) - 32768.0).astype("i2"), strict=True
    )


def test_channels_appended_page_by_page(path):
    for frame in pixels((5, 2, 7, 9)):
        tifffile.imwrite(path, frame, append=True, metadata={"axes": "CYX"})
    image = tv.read_image(path)
    assert (image.axes, image.guessed) == ("TCYX", "T")
    assert_array_equal(image.data, pixels((5, 2, 7, 9)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(4, 17, 19), (17, 19, 4)])
def test_a_fourth_plane_is_no_alpha_unless_it_is_flat(path, shape):
    planar = {"planarconfig": "separate"} if shape[0] == 4 else {}
    tifffile.imwrite(path, stack := pixels(shape), photometric="rgb", **planar)
    assert "S" not in tv.read_image(path).axes
    np.moveaxis(stack, shape.index(4), 0)[3] = 255
    tifffile.imwrite(path, stack, photometric="rgb", **planar)
    assert "S" in tv.read_image(path).axes


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_a_spectral_axis_is_not_z(path, name):
    tifffile.imwrite(path.with_name(name), pixels((5, 7, 9)), metadata={"axes": "EYX"})
    assert tv.read_image(path.with_name(name)).axes == "EYX"
    report = tv.restore_file(path.with_name(name), path.with_name(f"out{name}"), tv.ROF(0))
    assert tv.read_image(report.path).axes == "EYX"


def test_series(path):
    with tifffile.TiffWriter(path) as file:
        file.write(pixels((7, 9)))
        file.write(pixels((5, 7, 9)))
    with pytest.warns(UserWarning, match="2 images.*--series"):
        assert tv.read_image(path).axes == "YX"
    assert_array_equal(tv.read_image(path, series=1).data, pixels((5, 7, 9)))
    with pytest.raises(ValueError, match="no series 2"):
        tv.read_image(path, series=2)


@pytest.mark.parametrize("holder", ["each", "master", "companion"])
def test_a_set_opens_from_any_member(path, holder):
    members = ome_set(path.parent, pixels((4, 7, 9)), holder)
    for member in members:
        image = tv.read_image(member)
        assert (image.axes, image.spacing) == ("TYX", (0.5, 0.5))
        assert_array_equal(image.data, pixels((4, 7, 9)))
    with pytest.raises(ValueError, match="overwrite the input"):
        tv.restore_file(members[0], members[1], tv.ROF(1), overwrite=True)


def test_an_acquisition_that_stopped_early(path):
    members = ome_set(path.parent, pixels((4, 7, 9)), "master")
    members[3].unlink()
    with pytest.warns(UserWarning, match="3 of its 4 planes"):
        assert_array_equal(tv.read_image(members[1]).data, pixels((4, 7, 9))[:3])
    members[0].unlink()
    with pytest.warns(UserWarning, match="metadata file is missing"):
        assert_array_equal(tv.read_image(members[1]).data, pixels((4, 7, 9))[1])


def test_a_stale_imagej_header(path):
    tifffile.imwrite(
        path, pixels((7, 9)), metadata=None, description="ImageJ=1.49i\nimages=3500\nslices=3500\n"
    )
    with pytest.warns(UserWarning, match="3500"):
        assert_array_equal(tv.read_image(path).data, pixels((7, 9)))


def test_an_electron_microscopes_pixel_size_is_not_its_print_resolution(path):
    for text, spacing in (
        ("PixelWidth=2e-009\r\nPixelHeight=2e-009", (0.002, 0.002)),
        ("Dwell=1", (1, 1)),
    ):
        tag = (34682, "s", 0, f"[Scan]\r\n{text}\r\n", True)
        tifffile.imwrite(
            path, pixels((7, 9)), resolution=(64, 64), resolutionunit=2, extratags=[tag]
        )
        assert tv.read_image(path).spacing == spacing


def test_lsm_metadata():
    from types import SimpleNamespace

    from napari_tv.io.formats.tiff import dialects

    info = {f"VoxelSize{a}": step for a, step in zip("ZYX", (1e-6, 2e-7, 2e-7), strict=True)}
    info["ChannelColors"] = {"ColorNames": ["Ch1"], "Colors": [[255, 0, 0, 0]]}
    info["ScanInformation"] = {"Objective": "C-Apochromat 40x/1.20 W Korr"}
    found = dialects.described(SimpleNamespace(is_lsm=True, lsm_metadata=info), None)
    assert (found.sizes["X"], found.channels[0].colour) == ((0.2, "micrometer"), (255, 0, 0))
    assert (found.microscope.na, found.microscope.immersion) == (1.2, "Water")


def test_each_lsm_channel_has_its_own_wavelengths():
    from types import SimpleNamespace

    from napari_tv.io.formats.tiff import dialects

    def track(lasers, *detectors, on=1):
        lines = [{"Wavelength": line, "Aquire": 1} for line in lasers]
        used = [{"Acquire": 1} | detector for detector in detectors]
        return {"Acquire": on, "IlluminationChannels": lines, "DetectionChannels": used}

    band = {"SpiWavelengthStart": 570, "SpiWavelengthStop": 630, "PinholeDiameter": 40}
    tracks = [
        track([405], band, on=0),
        track([488, 561], {"FilterName": "BP 505-530"}, band),
        track([633], {"ChannelName": "ChD", "PinholeDiameter": 40}),
    ]
    info = {"DimensionChannels": 3, "DimensionTime": 3, "TimeStamps": [7, 9, 11]}
    info["ScanInformation"] = {"Tracks": tracks}
    found = dialects.described(SimpleNamespace(is_lsm=True, lsm_metadata=info), None)
    assert [(c.excitation, c.emission, c.pinhole_micrometres, c.kind) for c in found.channels] == [
        (488, 517.5, None, "confocal"),
        (561, 600, 40, "confocal"),
        (633, None, None, None),
    ]
    assert found.sizes["T"] == (2, "second")


def test_pages_beyond_the_header_are_named(path):
    header = "ImageJ=1.54f\nimages=3\nslices=3\n"
    tifffile.imwrite(path, pixels((5, 7, 9)), metadata=None, description=header)
    with pytest.warns(UserWarning, match="2 pages that its header does not list"):
        assert_array_equal(tv.read_image(path).data, pixels((5, 7, 9))[:3])


def test_a_control_character_in_ome_xml_is_no_damage(path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["GFP#", "DAPI"]}}
    tifffile.imwrite(path, pixels((2, 7, 9)), ome=True, metadata=metadata)
    path.write_bytes(path.read_bytes().replace(b"GFP#", b"GFP\x1b"))
    image = tv.read_image(path)
    assert (image.axes, [channel.name for channel in image.channels]) == ("CYX", ["GFP ", "DAPI"])


def test_ome_xml_that_does_not_fit_the_pages(path):
    tifffile.imwrite(path, pixels((5, 2, 7, 9)), ome=True, metadata={"axes": "TCYX"})
    xml = tifffile.tiffcomment(path)
    tifffile.tiffcomment(path, xml.replace('SizeX="9"', 'SizeX="90"'))
    with pytest.warns(UserWarning, match="does not fit its pages"):
        assert_array_equal(tv.read_image(path).data, pixels((10, 7, 9)))
    tifffile.tiffcomment(path, xml.replace('SizeX="9"', 'SizeX="900000000"'))
    with pytest.raises(ValueError, match="claims"):
        tv.read_image(path)


def cut_before_directory(path, page):
    with tifffile.TiffFile(path, is_scanimage=False) as file:
        offset = file.pages[page].offset
    os.truncate(path, offset)


def plain_pages_cut_short(path):
    with tifffile.TiffWriter(path) as file:
        for plane in pixels((6, 7, 9)):
            file.write(plane, metadata=None, contiguous=False)
    cut_before_directory(path, 4)


@pytest.mark.parametrize("key", ["SI.hChannels.channelSave", "state.acq.numberOfChannelsSave"])
def test_a_scanimage_recording_that_was_broken_off_keeps_its_whole_pages(path, key):
    cut_before_directory(scanimage(path, pixels((9, 7, 9)), {key: 1}), 6)
    with pytest.warns(UserWarning, match="ends early"):
        assert_array_equal(tv.read_image(path).data, pixels((9, 7, 9))[:6])


def test_imagej_needs_its_first_directory_and_all_its_pixels(path):
    tifffile.imwrite(path, stack := pixels((6, 7, 9)), imagej=True, metadata={"axes": "ZYX"})
    cut_before_directory(path, 3)
    assert_array_equal(tv.read_image(path).data, stack)
    with tifffile.TiffFile(path) as file:
        start = file.series[0].dataoffset
    os.truncate(path, start + stack.nbytes // 2)
    with pytest.raises(ValueError, match="truncated"):
        tv.read_image(path)


@pytest.mark.parametrize("setting", [("level", logging.CRITICAL), ("disabled", True)])
def test_damage_is_noticed_though_tifffiles_logger_is_silenced(path, monkeypatch, setting):
    plain_pages_cut_short(path)
    with monkeypatch.context() as patch:
        patch.setattr(logger := tifffile.logger(), *setting)
        logger.setLevel(logger.level)  # This clears the logger's cache.
        with pytest.raises(ValueError, match="truncated"):
            tv.read_image(path)
        assert getattr(logger, setting[0]) == setting[1] and not logger.filters
    logger.setLevel(logger.level)


def test_a_refused_file_is_closed(path, monkeypatch):
    plain_pages_cut_short(path)
    opened, real = [], tifffile.TiffFile
    monkeypatch.setattr(
        tifffile, "TiffFile", lambda *args, **kw: opened.append(real(*args, **kw)) or opened[-1]
    )
    with pytest.raises(ValueError, match="truncated") as caught:
        tv.read_image(path)
    assert caught.traceback  # It keeps the reader's frames alive, and so its handles.
    assert {file.filehandle.closed for file in opened} == {True}


def test_the_axes_of_a_line_scan_are_reported_as_guessed():
    line_scan = SimpleNamespace(axes="TCX", shape=(9, 2, 30))
    assert reader._axes(SimpleNamespace(is_shaped=False), line_scan, None) == ("ZYX", "Z")


def test_a_picture_that_pillow_decodes_keeps_the_remarks(path):
    Image.new("LAB", (9, 7)).save(path, description="ImageJ=1.11a\nimages=3\nslices=3\n")
    with pytest.warns(UserWarning, match="speaks of 3 planes"):
        assert tv.read_image(path).axes == "YXS"
