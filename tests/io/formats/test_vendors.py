"""The microscope makers' formats, on files written here from their specifications. ND2 cannot be
written, so its reader is given the objects that the library returns."""

import pickle
import struct
from types import SimpleNamespace as Record

import h5py
import imagecodecs
import mrcfile
import nd2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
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


def czi(path, subblocks, xml="<ImageDocument/>", zstd=False):
    """``subblocks`` are pairs of the start along each dimension and a plane."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    start, entries, segments = 32 + 512, [], b""
    for place, plane in subblocks:
        lengths = {"Y": plane.shape[0], "X": plane.shape[1]}
        kind, position = 3 if plane.ndim == 3 else 1, start + len(segments)
        entry = struct.pack("<2siqiiB5si", b"DV", kind, position, 0, 6 * zstd, 0, b"", len(place))
        for name, first in place.items():
            length = lengths.get(name, 1)
            entry += struct.pack("<4siifi", name.encode(), first, length, 0, length)
        stored = (plane[..., ::-1] if plane.ndim == 3 else plane).tobytes()
        if zstd:
            stored = b"\3\1\1" + imagecodecs.zstd_encode(stored[::2] + stored[1::2])
        header = (struct.pack("<iiq", 0, 0, len(stored)) + entry).ljust(256, b"\0")
        segments += segment(b"ZISRAWSUBBLOCK", header + stored)
        entries.append(entry)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    text = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    at = start + len(segments)
    header = struct.pack("<4i32xiqqiq", 1, 0, 0, 0, 0, at, at + len(directory), 0, 0)
    path.write_bytes(segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + segments + directory + text)
    return path


CZI_XML = """<ImageDocument><Metadata><Information><Image><Dimensions><Channels>
<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength></Channel><Channel Name="GFP"/>
</Channels></Dimensions></Image><Instrument><Objectives><Objective><LensNA>1.4</LensNA>
<Immersion>Oil</Immersion></Objective></Objectives></Instrument></Information><Scaling><Items>
<Distance Id="X"><Value>1e-7</Value></Distance><Distance Id="Y"><Value>1e-7</Value></Distance>
<Distance Id="Z"><Value>3e-7</Value></Distance></Items></Scaling></Metadata></ImageDocument>"""


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes(tmp_path, zstd):
    stack = pixels((2, 2, 3, 7, 9))
    blocks = [
        ({"X": 50 * s, "Y": 0, "Z": z, "C": c, "S": s}, stack[s, c, z])
        for s, c, z in np.ndindex(2, 2, 3)
    ]
    image = tv.read_image(czi(tmp_path / "a.czi", blocks, CZI_XML, zstd), series=1)
    check(image, "CZYX", stack[1])
    assert (image.spacing, image.origin["X"], len(image.series)) == (
        (0.3, 0.1, 0.1),
        (5, "micrometer"),
        2,
    )
    assert [(c.name, c.emission) for c in image.channels] == [("DAPI", 461), ("GFP", None)]
    assert (image.microscope.na, image.microscope.immersion) == (1.4, "Oil")


def test_a_czi_mosaic_in_colour(tmp_path):
    picture = pixels((12, 16, 3), "u1")
    corners = enumerate([(0, 0), (0, 7), (5, 0), (5, 7)])
    blocks = [
        ({"X": x - 3, "Y": y, "M": m}, picture[y : y + 7, x : x + 9]) for m, (y, x) in corners
    ]
    check(tv.read_image(czi(tmp_path / "a.czi", blocks)), "YXS", picture)


def test_lif(tmp_path):
    stack = pixels((3, 2, 7, 9), "u1")
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8"  '
        'NameOfMeasuredQuantity="" Min="0" '
        f'Max="255" Unit="" LUTName="{name}" IsLUTInverted="0" BytesInc="{63 * k}" BitInc="0"/>'
        for k, name in enumerate(("Green", "Red"))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" Length="{length}" '
        f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for k, n, length, stride in ((1, 9, 8e-7, 1), (2, 7, 6e-7, 9), (3, 3, 1e-6, 126))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="file"><Data><Experiment/></Data>'
        "<Children>"
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>"
        '<Attachment Name="HardwareSetting" DataSourceTypeName="Confocal">'
        "<ATLConfocalSettingDefinition "
        'NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="0.8"/>'
        "</Attachment></Image></Data>"
        f'<Memory Size="{stack.size}" MemoryBlockID="MemBlock_1"/><Children/></Element></Children>'
        "</Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, stack.size, 0x2A, 10) + "MemBlock_1".encode(
        "utf-16-le"
    )
    (tmp_path / "a.lif").write_bytes(head + block + stack.tobytes())
    image = tv.read_image(tmp_path / "a.lif")
    check(image, "ZCYX", stack)
    assert image.spacing == pytest.approx((0.5, 0.1, 0.1))
    assert [(c.colour, c.pinhole_airy) for c in image.channels] == [
        ((0, 255, 0), 0.8),
        ((255, 0, 0), 0.8),
    ]
    assert (image.microscope.kind, image.microscope.refractive_index) == ("confocal", 1.46)


def test_nd2_positions(tmp_path, monkeypatch):
    stack = pixels((3, 2, 4, 7, 9))
    channel = Record(
        channel=Record(
            name="GFP", color=Record(r=0, g=255, b=0), emissionLambdaNm=520, excitationLambdaNm=None
        ),
        volume=Record(axesCalibration=(0.1, 0.1, 1.0), axesCalibrated=(True, True, False)),
        microscope=Record(
            pinholeDiameterUm=None,
            modalityFlags=["fluorescence", "camera"],
            objectiveNumericalAperture=1.45,
            objectiveName="Plan Apo 100x Oil",
            immersionRefractiveIndex=1.515,
            objectiveMagnification=100,
        ),
    )

    class File(Record):
        def __enter__(self):
            return self

        def __exit__(self, *_):
            return None

    file = File(
        sizes=dict(zip("TPZYX", stack.shape, strict=True)),
        dtype=stack.dtype,
        is_legacy=False,
        is_rgb=False,
        metadata=Record(channels=[channel]),
        experiment=[Record(parameters=Record(periodMs=250.0))],
        read_frame=stack.reshape(-1, 7, 9).__getitem__,
        frame_metadata=lambda k: Record(
            channels=[Record(position=Record(stagePositionUm=(k, 2, 0)))]
        ),
    )
    monkeypatch.setattr(nd2, "ND2File", lambda _: file)
    (tmp_path / "a.nd2").touch()
    image = tv.read_image(tmp_path / "a.nd2", series=1)
    check(image, "TZYX", stack[:, 1])
    assert (image.sizes["T"], image.origin["X"].step, "Z" in image.sizes) == (
        (250, "millisecond"),
        4,
        False,
    )
    assert (image.channels[0].emission, image.microscope.kind) == (520, "widefield")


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
