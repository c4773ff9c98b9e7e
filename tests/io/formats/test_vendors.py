"""What is particular to each microscope maker's format."""

import pickle
import re
import struct

import czifile
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from sample_files import ND2_WIDEFIELD, czi, lif, nd2, scanimage
from scenes import pixels

import napari_tv as tv
from napari_tv.io.formats import arrays


@pytest.fixture(params=["at once", "on demand"], autouse=True)
def laziness(request, monkeypatch):
    if request.param == "on demand":
        monkeypatch.setattr(arrays, "SMALL", 0)


def check(image, axes, expected):
    assert image.axes == axes
    assert_array_equal(np.asarray(image.data), expected, strict=True)
    again = pickle.loads(pickle.dumps(image.data))
    for index in (np.s_[1], np.s_[1:, ..., 1:6:2], np.s_[..., -1], np.s_[:0]):
        assert_array_equal(again[index], expected[index])


CZI_XML = """<ImageDocument><Metadata><Information><Image><Dimensions><Channels>
<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength></Channel><Channel Name="GFP"/>
</Channels></Dimensions></Image><Instrument><Objectives><Objective><LensNA>1.4</LensNA>
<Immersion>Oil</Immersion></Objective></Objectives></Instrument></Information><Scaling><Items>
<Distance Id="X"><Value>1e-7</Value></Distance><Distance Id="Y"><Value>1e-7</Value></Distance>
<Distance Id="Z"><Value>3e-7</Value></Distance></Items></Scaling></Metadata></ImageDocument>"""


@pytest.mark.parametrize("compression", [0, 2, 5, 6])
def test_czi_scenes(tmp_path, compression):
    stack = pixels((2, 2, 3, 7, 9))
    blocks = [
        ({"X": 50 * s, "Y": 0, "Z": z, "C": c, "S": s}, stack[s, c, z])
        for s, c, z in np.ndindex(2, 2, 3)
    ]
    image = tv.read_image(czi(tmp_path / "a.czi", blocks, CZI_XML, compression), series=1)
    check(image, "CZYX", stack[1])
    assert (image.spacing, image.origin["X"], len(image.series)) == (
        (0.3, 0.1, 0.1),
        (5, "micrometer"),
        2,
    )
    assert [(c.name, c.emission) for c in image.channels] == [("DAPI", 461), ("GFP", None)]
    assert (image.microscope.na, image.microscope.immersion) == (1.4, "Oil")


@pytest.mark.parametrize("compression", [0, 2, 5])
def test_a_czi_mosaic_in_colour(tmp_path, compression):
    picture = pixels((12, 16, 3), "u1")
    corners = enumerate([(0, 0), (0, 7), (5, 0), (5, 7)])
    blocks = [
        ({"X": x - 3, "Y": y, "M": m}, picture[y : y + 7, x : x + 9]) for m, (y, x) in corners
    ]
    check(tv.read_image(czi(tmp_path / "a.czi", blocks, compression=compression)), "YXS", picture)


def test_a_czi_that_is_stored_finer_than_its_nominal_size(tmp_path):
    picture = pixels((8, 20))
    blocks = [({"X": 5 * m, "Y": 0, "M": m}, picture[:, 10 * m :][:, :10]) for m in (0, 1)]
    image = tv.read_image(czi(tmp_path / "a.czi", blocks, CZI_XML, zoom=2))
    check(image, "YX", picture)
    assert image.spacing == (0.05, 0.05)


def test_a_czis_grey_and_colour_channels_are_series(tmp_path):
    colour, grey = pixels((7, 9, 3), "u1"), pixels((7, 9))
    blocks = [({"X": 0, "Y": 0, "C": c}, plane) for c, plane in enumerate((colour, grey))]
    path = czi(tmp_path / "a.czi", blocks, CZI_XML)
    check(tv.read_image(path, 1), "YXS", colour)
    check(image := tv.read_image(path, 0), "YX", grey)
    assert image.channels[0].name == "GFP"


def test_planes_that_were_skipped_are_missing_and_not_black(tmp_path):
    stack = pixels((2, 5, 7, 9))
    places = [(c, z) for c, z in np.ndindex(2, 5) if c == 0 or z == 2]
    blocks = [({"X": 0, "Y": 0, "Z": z, "C": c}, stack[c, z]) for c, z in places]
    expected = stack.astype("f4")
    expected[1, [0, 1, 3, 4]] = np.nan
    with pytest.warns(UserWarning, match="the 4 that are missing among them are NaN"):
        report = tv.restore_file(czi(tmp_path / "a.czi", blocks), tmp_path / "b.tif", tv.ROF(0))
    assert_array_equal(np.asarray(tv.read_image(report.path).data), expected)
    assert "NaN" in " ".join(report.remarks())


def test_a_mosaic_that_stopped_within_a_plane(tmp_path):
    movie = pixels((3, 7, 18))
    blocks = [
        ({"X": 9 * m, "Y": 0, "T": t, "M": m}, movie[t, :, 9 * m :][:, :9])
        for t, m in np.ndindex(3, 2)
    ]
    with pytest.warns(UserWarning, match="2 of its 3 planes"):
        check(tv.read_image(czi(tmp_path / "a.czi", blocks[:-1])), "TYX", movie[:2])


def test_a_czis_directory_is_parsed_once_for_all_reads(tmp_path, monkeypatch):
    blocks = [({"X": 0, "Y": 0, "T": t}, plane) for t, plane in enumerate(pixels((20, 7, 9)))]
    data, opened = tv.read_image(czi(tmp_path / "a.czi", blocks)).data, []
    real = czifile.CziFile
    monkeypatch.setattr(czifile, "CziFile", lambda file: opened.append(file) or real(file))
    assert_array_equal([data[t] for t in range(20)], pixels((20, 7, 9)))
    assert len(opened) <= 1


def test_an_unknown_compression_is_not_called_damage(tmp_path):
    czi(tmp_path / "a.czi", [({"X": 0, "Y": 0}, pixels((7, 9)))], compression=100)
    tifffile.imwrite(tmp_path / "a.tif", pixels((7, 9)), compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages.first.tags["Compression"].overwrite(32809)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("a", (7, 9), "u1", compression=40000, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0), bytes(20))
    with mrcfile.new(tmp_path / "a.mrc", pixels((7, 9))) as file:
        file.header.mode = 101
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"not supported|pip install") as refusal:
            tv.read_image(path)
        assert not re.search("damaged|corrupt|truncated", refusal.value.args[0].partition(": ")[2])


def confocal_step(detector, band, laser, pinhole):
    return (
        f'<ATLConfocalSettingDefinition RefractionIndex="1.46" PinholeAiry="{pinhole}"><Spectro>'
        f'<MultiBand Channel="{detector}" LeftWorld="{band[0]}" RightWorld="{band[1]}"/></Spectro>'
        f'<AotfList><Aotf><LaserLineSetting LaserLine="{laser}" IntensityDev="3"/>'
        '<LaserLineSetting LaserLine="496" IntensityDev="0"/></Aotf></AotfList><DetectorList>'
        f'<Detector Channel="{detector}" IsActive="1"/><Detector Channel="9" IsActive="0"/>'
        "</DetectorList></ATLConfocalSettingDefinition>"
    )


def test_each_step_of_a_lif_sequence_has_its_own_optics(tmp_path):
    stack = pixels((3, 2, 7, 9), "u1")
    steps = confocal_step(1, (500, 550), 488, 0.8), confocal_step(3, (600, 640), 561, 2)
    hardware = (
        f'<Attachment Name="HardwareSetting" DataSourceTypeName="Confocal">{steps[0]}'
        f"<LDM_Block_Sequential><LDM_Block_Sequential_List>{''.join(steps)}"
        "</LDM_Block_Sequential_List></LDM_Block_Sequential></Attachment>"
    )
    dimensions = (1, 9, 1e-7, 1), (2, 7, 1e-7, 9), (3, 3, 5e-7, 126)
    image = tv.read_image(lif(tmp_path / "a.lif", stack.tobytes(), dimensions, (0, 63), hardware))
    check(image, "ZCYX", stack)
    assert [(c.colour, c.pinhole_airy, c.excitation, c.emission) for c in image.channels] == [
        ((0, 255, 0), 0.8, 488, 525),
        ((255, 0, 0), 2, 561, 620),
    ]
    assert (image.microscope.kind, image.microscope.refractive_index) == ("confocal", 1.46)


def test_lif_tiles(tmp_path):
    tiles = pixels((2, 7, 9), "u1")
    places = '<Attachment Name="TileScanInfo"><Tile PosX="0.001"/><Tile PosX="0.002"/></Attachment>'
    dimensions = (1, 9, 1e-7, 1), (2, 7, 1e-7, 9), (10, 2, 1, 63)
    image = tv.read_image(lif(tmp_path / "a.lif", tiles.tobytes(), dimensions, extra=places), 1)
    check(image, "YX", tiles[1])
    assert image.origin == {"X": (2000, "micrometer")}


def test_nd2_positions(tmp_path):
    stack, loops = pixels((3, 2, 4, 7, 9)), {"T": 3, "P": 2, "Z": 4}
    frames, stamps = stack.reshape(-1, 7, 9, 1), np.arange(24) * 31.3
    path = nd2(tmp_path / "a.nd2", frames[:-1], loops, {"GFP": ND2_WIDEFIELD}, stamps, 250.0)
    check(tv.read_image(path, series=0), "TZYX", stack[:, 0])
    with pytest.warns(UserWarning, match="8 of its 12 planes"):
        check(image := tv.read_image(path, series=1), "TZYX", stack[:2, 1])
    assert (image.sizes["T"], image.origin["X"].step) == ((250, "millisecond"), 100)
    assert (image.channels[0].excitation, image.microscope.kind) == (488, "widefield")


def test_an_nd2_that_claims_too_many_components_is_refused(tmp_path):
    frames, channels = pixels((2, 7, 9, 1)), {"GFP": ND2_WIDEFIELD}
    path = nd2(tmp_path / "a.nd2", frames, {"T": 2}, channels, [0, 1], component_claim=10**7)
    with pytest.raises(ValueError, match="claims 10000000 components"):
        tv.read_image(path)


def test_a_colour_nd2_stores_blue_first(tmp_path):
    movie = pixels((2, 7, 9, 3))
    path = nd2(tmp_path / "a.nd2", movie[..., ::-1], {"T": 2}, {"RGB": 2}, [0, 1])
    check(tv.read_image(path), "TYXS", movie)


@pytest.mark.parametrize(
    ("settings", "axes", "shape"),
    [
        ("acq.numberOfFrames=12 acq.numberOfZSlices=1", "T", (12,)),
        ("acq.numberOfFrames=1 acq.numberOfZSlices=6 acq.numberOfChannelsSave=2", "ZC", (6, 2)),
        ("acq.numberOfFrames=8 acq.numAvgFramesSave=2 acq.numberOfZSlices=3", "ZT", (3, 4)),
        ("configName=1", "Q", (12,)),
        (
            "hStackManager.enable=false hStackManager.numSlices=4 hChannels.channelSave=2",
            "T",
            (12,),
        ),
        ("hStackManager.numSlices=1 hStackManager.framesPerSlice=3", "T", (12,)),
        ("hStackManager.numSlices=4 hStackManager.framesPerSlice=3", "ZT", (4, 3)),
        (
            "hStackManager.numSlices=4 hStackManager.framesPerSlice=Inf hFastZ.enable=true",
            "TZ",
            (3, 4),
        ),
    ],
)
def test_scanimage_layouts(tmp_path, settings, axes, shape):
    prefix, pages = "SI." if settings.startswith("h") else "state.", pixels((12, 7, 9))
    stated = dict(f"{prefix}{entry}".split("=") for entry in settings.split())
    check(
        tv.read_image(scanimage(tmp_path / "a.tif", pages, stated)),
        f"{axes}YX",
        pages.reshape(*shape, 7, 9),
    )


def test_scanimage_flyback_frames_are_no_slices(tmp_path):
    settings = {"SI.hStackManager.numSlices": 3, "SI.hFastZ.enable": "true"}
    settings |= {"SI.hFastZ.discardFlybackFrames": "true", "SI.hFastZ.numDiscardFlybackFrames": 1}
    volumes = pixels((2, 4, 7, 9))
    path = scanimage(tmp_path / "a.tif", volumes.reshape(-1, 7, 9), settings)
    with pytest.warns(UserWarning, match="2 pages taken while the focus flew back"):
        check(tv.read_image(path), "TZYX", volumes[:, :3])


@pytest.mark.parametrize("is_volume", [True, False])
def test_mrc(tmp_path, is_volume):
    with mrcfile.new(tmp_path / "a.mrc", pixels((5, 7, 9))) as file:
        (file.set_volume if is_volume else file.set_image_stack)()
        file.voxel_size = (2, 2, 4)
    image = tv.read_image(tmp_path / "a.mrc")
    check(image, "ZYX" if is_volume else "QYX", pixels((5, 7, 9)))
    assert (image.spacing, image.unit) == ((4, 2, 2) if is_volume else (2, 2), "angstrom")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("sequence", "axes"), [(0, "CTZ"), (1, "TZC"), (2, "TCZ")])
def test_deltavision(tmp_path, order, sequence, axes):
    stack, header = pixels([*({"C": 2, "T": 3, "Z": 4}[a] for a in axes), 7, 9]), bytearray(1024)
    struct.pack_into(f"{order}10i3f", header, 0, 9, 7, 24, 6, 0, 0, 0, 1, 1, 1, 0.1, 0.1, 0.3)
    struct.pack_into(f"{order}h", header, 96, -16224)
    struct.pack_into(f"{order}2h", header, 180, 3, sequence)
    struct.pack_into(f"{order}3h", header, 196, 2, 528, 617)
    (tmp_path / "a.dv").write_bytes(header + stack.astype(f"{order}u2").tobytes())
    image = tv.read_image(tmp_path / "a.dv")
    check(image, axes + "YX", stack)
    assert (image.spacing, [c.emission for c in image.channels]) == ((0.3, 0.1, 0.1), [528, 617])


def test_imaris(tmp_path):
    stack = pixels((2, 5, 7, 9))
    texts = {
        "DataSetInfo/Image": {
            "Unit": "um",
            "ExtMin0": 10,
            "ExtMax0": 14.5,
            "ExtMax1": 3.5,
            "ExtMax2": 10,
        },
        "DataSetInfo/Channel 1": {
            "Name": "GFP",
            "Color": "0 1 0",
            "LSMEmissionWavelength": "520 nm",
        },
    }
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for c, volume in enumerate(stack):
            name = f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {c}"
            file[f"{name}/Data"] = np.pad(volume, [(0, 3), (0, 1), (0, 7)])
            texts[name] = {"ImageSizeZ": 5, "ImageSizeY": 7, "ImageSizeX": 9}
        for name, attributes in texts.items():
            for key, value in attributes.items():
                file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")
    image = tv.read_image(tmp_path / "a.ims")
    check(image, "CZYX", stack)
    assert (image.spacing, image.origin["X"].step) == ((2, 0.5, 0.5), 10.25)
    assert (image.channels[1].name, image.channels[1].emission) == ("GFP", 520)


def test_bmp(tmp_path):
    picture = Image.fromarray(pixels((7, 9, 3), "u1")).quantize(9)
    picture.save(tmp_path / "a.bmp")
    check(tv.read_image(tmp_path / "a.bmp"), "YXS", np.asarray(picture.convert("RGB")))


@pytest.mark.parametrize("suffix", [".nd2", ".czi", ".lif", ".dv", ".ims", ".bmp", ".lsm"])
def test_a_damaged_file_is_refused(tmp_path, suffix):
    (path := tmp_path / f"a{suffix}").write_bytes(pixels(3000, "u1").tobytes())
    with pytest.raises(ValueError, match="Cannot read"):
        tv.read_image(path)


def test_a_folder_of_numbered_planes(tmp_path):
    stack = pixels((2, 11, 7, 9))
    for c, z in np.ndindex(2, 11):
        Image.fromarray(stack[c, z]).save(tmp_path / f"day3_ch{c}_z{z}.png")
    check(tv.read_image(tmp_path), "CZYX", stack)
    (tmp_path / "day3_ch1_z4.png").unlink()
    with pytest.raises(ValueError, match="do not fill"):
        tv.read_image(tmp_path)
