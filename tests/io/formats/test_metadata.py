"""What a file says reaches the result, in fields that other programs read. Nothing is invented."""

from types import SimpleNamespace

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms
from sample_files import ngff, plate
from scenes import pixels

import napari_tv as tv
from napari_tv.io.units import unit_named
from napari_tv.pipeline.axes import stated_axes

UNCHANGED = tv.ROF(0)
each_format = pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr"])


def through(source, suffix, **options):
    return tv.restore_file(source, source.with_name(f"out{suffix}"), UNCHANGED, **options).path


@pytest.fixture
def described(tmp_path):
    metadata = {
        "axes": "TCYX",
        "TimeIncrement": 500,
        "TimeIncrementUnit": "µs",
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.25,
        "Channel": {
            "Name": ["DAPI", "GFP µ"],
            "Color": [65535, 16711935],
            "EmissionWavelength": [461, 520],
        },
        "Plane": {"PositionX": [100] * 6, "PositionY": [-20] * 6},
    }
    tifffile.imwrite(path := tmp_path / "in.ome.tif", pixels((3, 2, 7, 9)), metadata=metadata)
    objective = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>'
    )
    xml = tifffile.tiffcomment(path).replace("<Image ", f"{objective}</Instrument><Image ")
    tifffile.tiffcomment(path, xml.encode())
    return path


@each_format
def test_channels_optics_origin_and_time_go_through(described, suffix):
    image = tv.read_image(through(described, suffix))
    assert [(c.name, c.colour, c.emission) for c in image.channels] == [
        ("DAPI", (0, 0, 255), 461),
        ("GFP µ", (0, 255, 0), 520),
    ]
    assert (image.microscope.na, image.microscope.immersion) == (1.4, "Oil")
    assert image.origin == {"X": (100, "micrometer"), "Y": (-20, "micrometer")}
    assert image.sizes["T"] == (500, "microsecond")


def test_another_reader_finds_it_in_the_ome_xml(described):
    ome = ome_types.from_tiff(through(described, ".ome.tif"))
    own = ome.images[0].pixels
    assert (own.time_increment, own.time_increment_unit.value) == (500, "µs")
    assert (own.channels[1].name, own.channels[1].color.as_hex()) == ("GFP µ", "#0f0")
    assert (own.planes[0].position_x, ome.instruments[0].objectives[0].lens_na) == (100, 1.4)


def test_what_is_written_as_ome_zarr_is_valid(described):
    models = pytest.importorskip("ome_zarr_models.v05.image")
    image = models.Image.from_zarr(zarr.open_group(through(described, ".ome.zarr")))
    assert [axis.name for axis in image.ome_attributes.multiscales[0].axes] == list("tcyx")


@pytest.mark.parametrize("axes", ["CYXS", "TX", "QTCZYX"])
def test_other_axes_are_not_called_ome_zarr(tmp_path, axes):
    np.save(tmp_path / "in.npy", pixels((3,) * len(axes)))
    with pytest.raises(ValueError, match="OME-Zarr cannot hold"):
        through(tmp_path / "in.npy", ".ome.zarr", axes=axes)
    path = through(tmp_path / "in.npy", ".zarr", axes=axes)
    assert "ome" not in zarr.open(path).attrs
    assert sorted(tv.read_image(path).axes) == sorted(axes)
    assert tv.load_recipe(path).model == UNCHANGED


@each_format
def test_luts_and_display_ranges_go_through(tmp_path, suffix):
    luts = [np.tile(np.arange(256, dtype="u1")[::step], (3, 1)) for step in (1, -1)]
    metadata = {"axes": "CYX", "mode": "composite", "LUTs": luts, "Ranges": (1, 90, 5, 700)}
    tifffile.imwrite(tmp_path / "in.tif", pixels((2, 7, 9)), imagej=True, metadata=metadata)
    channels = tv.read_image(through(tmp_path / "in.tif", suffix)).channels
    assert_array_equal([channel.table() for channel in channels], luts)
    assert [channel.limits for channel in channels] == [(1, 90), (5, 700)]


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_grey_images_lut_goes_through(tmp_path, dtype):
    red = np.outer([257, 0, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", pixels((7, 9), "u1"), imagej=True, colormap=red)
    image = tv.read_image(through(tmp_path / "in.tif", ".tif", dtype=dtype))
    assert (image.axes, image.channels[0].colour) == ("YX", (255, 0, 0))


@each_format
def test_an_unknown_z_step_stays_unknown(tmp_path, suffix):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(path := tmp_path / "in.ome.tif", pixels((5, 7, 9)), metadata=metadata)
    report = tv.restore_file(path, tmp_path / f"out{suffix}", UNCHANGED)
    assert set(tv.read_image(report.path).sizes) == {"Y", "X"}
    assert "no step along Z" in " ".join(report.remarks())


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
def test_a_colour_profile_goes_through(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(pixels((7, 9, 3), "u1")).save(tmp_path / "in.jpg", icc_profile=profile)
    path = through(tmp_path / "in.jpg", suffix, dtype="uint8")
    with Image.open(path) as picture:
        assert picture.info["icc_profile"] == profile == tv.read_image(path).icc


@pytest.mark.parametrize(
    ("spellings", "name"),
    [
        ("µm μm um micron Microns \\u00B5m micrometre", "micrometer"),
        ("µs us usec", "microsecond"),
        ("Å angstrom", "angstrom"),
        ("h hr hours", "hour"),
        ("pixel A furlong 2m", None),
    ],
)
def test_units(spellings, name):
    assert {unit_named(text) for text in spellings.split()} == {name}


def test_the_fields_of_a_plate_are_series(tmp_path):
    fields = ["A/2/0", "A/2/1", "A/10/0"]
    plate(tmp_path / "a.zarr", dict(zip(fields, pixels((3, 7, 9)), strict=True)))
    image = tv.read_image(tmp_path / "a.zarr", series=2)
    assert list(image.series) == fields
    assert_array_equal(image.data, pixels((3, 7, 9))[2])


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_plates_xml_is_paired_only_by_its_list_of_series(tmp_path, is_listed):
    wells = {"B/1/0": 461, "A/1/0": 670}
    root = plate(path := tmp_path / "a.zarr", {k: np.full((7, 9), v) for k, v in wells.items()})
    root.create_group("OME").attrs.update({"series": list(wells)} if is_listed else {})
    images = (
        f'<Image><Pixels><Channel EmissionWavelength="{v}"/></Pixels></Image>'
        for v in wells.values()
    )
    (path / "OME" / "METADATA.ome.xml").write_text(f"<OME>{''.join(images)}</OME>")
    found = [tv.read_image(path, k) for k in (0, 1)]
    pairs = [(image.data[0, 0], [c.emission for c in image.channels]) for image in found]
    assert pairs == ([(461, [461]), (670, [670])] if is_listed else [(670, []), (461, [])])


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("T Y X", "TYX"),
        ("channel row col", "CYX"),
        ("time lat lon", "TYX"),
        ("y x band", "YXQ"),
        ("y x rgb", "YXS"),
        ("dim_0 dim_1 dim_2", None),
        ("time", None),
    ],
)
def test_named_dimensions(names, axes):
    array = SimpleNamespace(dims=tuple(names.split()))
    assert (stated_axes(array, None), stated_axes(array, "ZYX")) == (axes, "ZYX")


def test_a_spectral_zarr_axis_is_not_z(tmp_path):
    names = ("wavelength", "y", "x")
    ngff(zarr.open_group(tmp_path / "a.zarr", mode="w"), pixels((5, 7, 9)), names)
    zarr.create_array(tmp_path / "b.zarr", data=pixels((5, 7, 9)), dimension_names=names)
    assert {tv.read_image(tmp_path / name).axes for name in ("a.zarr", "b.zarr")} == {"QYX"}
