"""What every reader must do. Each sample is a file as another program writes it."""

import pickle
import struct
import tracemalloc
from typing import Any, NamedTuple

import h5py
import imagecodecs
import mrcfile
import numpy as np
import psutil
import pytest
import sample_files
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from scenes import pixels

import napari_tv as tv
from napari_tv.io import files
from napari_tv.io.formats import arrays
from napari_tv.io.units import convert

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STACK = pixels((3, 5, 2, 7, 9)) | 1
"""TZCYX, without a zero."""
BYTES = (STACK >> 8).astype("u1") | 1
SPACE = {"Z": 2, "Y": 0.25, "X": 0.25}
PLANE = {"Y": 0.25, "X": 0.25}
NAMES = ("α-tubulin", "DAPI")
KINDS = ("widefield", "confocal")
MODES = ("WideField", "SpinningDiskConfocal")
STAMPS = (10.0, 11.52, 13.0)
"""Seconds, about 1.5 apart."""


class Stated(NamedTuple):
    """All that a sample states, in micrometres and seconds. Its reader must give no more."""

    axes: str
    data: Any
    sizes: dict = {}  # noqa: RUF012
    names: tuple = ()
    kinds: tuple = ()
    origin: dict = {}  # noqa: RUF012
    na: float | None = None


def ome(path, stamps=STAMPS, planes=None, claim=None):
    times = [stamp for stamp in stamps for _ in range(10)]
    metadata = {f"PhysicalSize{a}": step for a, step in SPACE.items()} | {
        "axes": "TZCYX",
        "Channel": {"Name": NAMES, "AcquisitionMode": MODES},
        "Plane": {"DeltaT": times, "PositionX": [40] * 30},
    }
    tifffile.imwrite(path, STACK, metadata=metadata)
    xml = tifffile.tiffcomment(path).replace('PlaneCount="30"', f'PlaneCount="{planes or 30}"')
    tifffile.imwrite(
        path,
        STACK.reshape(-1, 7, 9)[:planes],
        description=xml.replace('SizeT="3"', f'SizeT="{claim or 3}"').encode(),
        metadata=None,
    )
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, NAMES, KINDS, {"X": 40})


def czi(path, stamps=STAMPS, planes=None, claim=None, compression=0):
    channels = "".join(
        f'<Channel Name="{name}"><AcquisitionMode>{mode}</AcquisitionMode></Channel>'
        for name, mode in zip(NAMES, MODES, strict=True)
    )
    steps = "".join(
        f'<Distance Id="{a}"><Value>{s}e-6</Value></Distance>' for a, s in SPACE.items()
    )
    objectives = "".join(
        f'<Objective Id="{na}"><LensNA>{na}</LensNA></Objective>' for na in (0.3, 1.4)
    )
    xml = (
        f"<ImageDocument><Information><Image><Dimensions><Channels>{channels}</Channels>"
        '</Dimensions><ObjectiveSettings><ObjectiveRef Id="1.4"/></ObjectiveSettings></Image>'
        f"<Instrument><Objectives>{objectives}</Objectives></Instrument></Information>"
        f"<Scaling><Items>{steps}</Items></Scaling></ImageDocument>"
    )
    blocks = [
        ({"X": 160, "Y": 0, "C": c, "Z": z, "T": t}, STACK[t, z, c])
        for t, z, c in np.ndindex(3, 5, 2)
    ]
    sample_files.czi(path, blocks[:planes], xml, compression, stamps=stamps, claim=claim)
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, NAMES, KINDS, {"X": 40}, 1.4)


def nd2(path, stamps=STAMPS, planes=None, claim=None):
    frames = np.moveaxis(STACK, 2, -1).reshape(-1, 7, 9, 2)[: planes and planes // 2]
    channels = dict(
        zip(NAMES, (sample_files.ND2_WIDEFIELD, sample_files.ND2_CONFOCAL), strict=True)
    )
    times = 1000 * np.repeat(stamps, 5)  # The instrument fell behind the planned 100 ms.
    sample_files.nd2(path, frames, {"T": 3, "Z": 5}, channels, times, period=100.0, claim=claim)
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, NAMES, KINDS, {"Z": -4}, 1.4)


def lif(path, stamps=STAMPS, planes=None, claim=None):
    ticks = " ".join(f"{int(13e16 + 1e7 * stamp):x}" for stamp in np.repeat(stamps, 10))
    dimensions = [(1, 9, 25e-8, 1), (2, 7, 25e-8, 9), (3, 5, 2e-6, 126), (4, claim or 3, 0, 630)]
    raw = BYTES.reshape(-1, 7, 9)[:planes].tobytes()
    sample_files.lif(path, raw, dimensions, (0, 63), f"<TimeStampList>{ticks}</TimeStampList>")
    return Stated("TZCYX", BYTES, SPACE | {"T": 1.5})


def lif_line_scan(path):
    sample_files.lif(path, BYTES[0, :, :, 0].tobytes(), [(1, 9, 25e-8, 1), (4, 5, 1.5, 18)], (0, 9))
    return Stated("TCX", BYTES[0, :, :, 0], {"T": 1.5, "X": 0.25})


def imaris(path, stamps=STAMPS, planes=None, claim=None, lz4=False):
    places = list(np.ndindex(3, 2))[: planes and planes // 10 * 2 + 1]
    extents = {"Unit": "µm", "ExtMin0": 40, "ExtMax0": 42.25, "ExtMax1": 1.75, "ExtMax2": 10}
    times = {f"TimePoint{k + 1}": f"2020-01-02 03:04:{at:06.3f}" for k, at in enumerate(stamps)}
    texts = {f"DataSetInfo/Channel {k}": {"Name": name} for k, name in enumerate(NAMES)}
    texts |= {"DataSetInfo/Image": extents, "DataSetInfo/TimeInfo": times}
    if claim:
        texts["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"] = {"ImageSizeX": claim}
    sample_files.imaris(path, {(t, c): STACK[t, :, c] for t, c in places}, texts, lz4)
    origin = {"Z": 1, "Y": 0.125, "X": 40.125}
    return Stated("TCZYX", STACK.swapaxes(1, 2), SPACE | {"T": 1.5}, NAMES, origin=origin)


def hdf5(path, planes=None, claim=None):
    with h5py.File(path, "w") as file:
        file["times"] = STAMPS
        shape = (3, 5, 2, claim or 7, claim or 9)
        data = file.create_dataset("raw/cells", shape, ">u2", chunks=(1, 1, 1, 7, 9), compression=1)
        for place in list(np.ndindex(3, 5, 2))[:planes]:
            data[*place, :7, :9] = STACK[place]
        for axis, label in zip(data.dims, ("time", "z", "channel", "y", "x"), strict=True):
            axis.label = label
        data.attrs["element_size_um"] = list(SPACE.values())
    return Stated("TZCYX", STACK, SPACE)


def scanimage(path, planes=None):
    settings = {"hChannels.channelSave": "[1;3]", "hFastZ.enable": "true"}
    settings |= {"hStackManager.numSlices": 5, "hStackManager.stackZStepSize": 2}
    settings |= {"hRoiManager.scanVolumeRate": 1 / 1.5}
    settings |= {"hRoiManager.imagingFovUm": "[0 0;2.25 0;2.25 1.75;0 1.75]"}
    pages = STACK.reshape(-1, 7, 9)[:planes]
    sample_files.scanimage(path, pages, {f"SI.{key}": value for key, value in settings.items()})
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, ("Channel 1", "Channel 3"))


def folder(path, planes=None):
    path.mkdir()
    for t, z, c in list(np.ndindex(3, 5, 2))[:planes]:
        np.save(path / f"t{t}_z{z}_c{c}.npy", STACK[t, z, c])
    return Stated("TZCYX", STACK)


def deltavision(path, stamps=STAMPS):
    sample_files.deltavision(path, STACK[:, :, 0], stamps)
    return Stated("TZYX", STACK[:, :, 0], SPACE | {"T": 1.5})


def stk_movie(path, stamps=STAMPS):
    sample_files.metamorph(path, STACK[:, 0, 0], 0, [round(1000 * at) for at in stamps])
    return Stated("TYX", STACK[:, 0, 0], PLANE | {"T": 1.5})


def stk_stack(path):
    sample_files.metamorph(path, STACK[0, :, 0], 2, range(5))
    return Stated("ZYX", STACK[0, :, 0], SPACE)


def metaseries(path):
    entries = {
        "state": ("bool", "on"),
        "x": ("float", 0.25),
        "y": ("float", 0.25),
        "units": ("string", "um"),
    }
    text = "".join(
        f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
        for key, (kind, value) in entries.items()
    )
    xml = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
    tifffile.imwrite(path, STACK[0, 0, 0], description=xml, software="MetaSeries", metadata=None)
    return Stated("YX", STACK[0, 0, 0], PLANE)


def imagej(path):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 2, "finterval": 1.5, "xorigin": -160}
    metadata["Labels"] = list(NAMES) * 15
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 4), metadata=metadata)
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, NAMES, origin={"X": 40})


def ome_zarr(path):
    units = dict.fromkeys("zyx", "micrometer") | {"t": "second"}
    group = zarr.open_group(path, mode="w")
    sample_files.ngff(group, STACK, "tzcyx", [1.5, 2, 1, 0.25, 0.25], units)
    group.attrs["omero"] = {"channels": [{"label": name} for name in NAMES]}
    return Stated("TZCYX", STACK, SPACE | {"T": 1.5}, NAMES)


def mrc_map(path, claim=None):
    with mrcfile.new(path, STACK[0, :, 0].astype(">u2")) as file:
        file.voxel_size = (2500, 2500, 20000)
        file.header.nxstart, file.header.nsymbt = 160, claim or 0
    return Stated("ZYX", STACK[0, :, 0], SPACE, origin={"X": 40})


def npy(path):
    np.save(path, STACK[0, 0, 0])
    return Stated("YX", STACK[0, 0, 0])


def animation(path, stamps=(0, 1.5, 3)):
    first, *others = map(Image.fromarray, BYTES[:, 0, 0])
    durations = [*(round(1000 * step) for step in np.diff(stamps)), 5000]
    first.save(path, save_all=True, append_images=others, duration=durations, lossless=True)
    return Stated("TYX", BYTES[:, 0, 0], {"T": 1.5})


def deep_animation(path):
    movie = np.moveaxis(STACK[:, :3, 0], 1, -1).copy()
    path.write_bytes(imagecodecs.apng_encode(movie, delay=1500))
    return Stated("TYXS", movie, {"T": 1.5})


def printed(path):
    """A colour picture with a print resolution, which is no pixel size."""
    picture = np.moveaxis(BYTES[:, 0, 0], 0, -1)
    Image.fromarray(picture).save(path, dpi=(200, 200), lossless=True)
    with Image.open(path) as file:
        return Stated("YXS", np.asarray(file) if file.format == "JPEG" else picture)


def misnamed(path):
    stated = printed(path.with_suffix(".webp"))
    path.with_suffix(".webp").rename(path)
    return stated


SAMPLES = {
    "a.ome.tif": ome,
    "imagej.tif": imagej,
    "scanimage.tif": scanimage,
    "metaseries.tif": metaseries,
    "movie.stk": stk_movie,
    "stack.stk": stk_stack,
    "a.zarr": ome_zarr,
    "a.czi": czi,
    "lzw.czi": lambda path, **options: czi(path, compression=2, **options),
    "zstd.czi": lambda path, **options: czi(path, compression=6, **options),
    "a.nd2": nd2,
    "a.lif": lif,
    "line.lif": lif_line_scan,
    "a.ims": imaris,
    "lz4.ims": lambda path: imaris(path, lz4=True),
    "a.h5": hdf5,
    "a.dv": deltavision,
    "a.map": mrc_map,
    "a.npy": npy,
    "planes": folder,
    "deep.png": deep_animation,
    "webp.jpg": misnamed,
    **{f"movie.{suffix}": animation for suffix in ("png", "gif", "webp")},
    **{f"print.{suffix}": printed for suffix in ("png", "jpg", "bmp", "webp", "tif")},
}


def in_micrometres(sizes):
    return {a: convert(s, "second" if a == "T" else "micrometer") for a, s in sizes.items()}


def test_every_reader_has_a_sample(tmp_path):
    tested = {files.FORMATS[s].open for name in SAMPLES if (s := files.suffix(tmp_path / name))}
    assert tested == {kind.open for kind in files.FORMATS.values()}


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("name", SAMPLES)
def test_it_gives_what_the_file_states_and_no_more(tmp_path, monkeypatch, name, lazily):
    monkeypatch.setattr(arrays, "SMALL", 0 if lazily else arrays.SMALL)
    stated = SAMPLES[name](tmp_path / name)
    image = tv.read_image(tmp_path / name)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    assert image.axes == stated.axes
    assert_array_equal(np.asarray(image.data), stated.data, strict=True)
    sent = pickle.loads(pickle.dumps(image.data))
    for index in (np.s_[1], np.s_[1:, ..., 1:6:2], np.s_[..., -1], np.s_[:0]):
        assert_array_equal(sent[index], stated.data[index])
    assert in_micrometres(image.sizes) == pytest.approx(stated.sizes)
    assert in_micrometres(image.origin) == pytest.approx(stated.origin)
    assert tuple(c.name for c in image.channels if c.name) == stated.names
    assert tuple(c.kind for c in image.channels if c.kind) == stated.kinds
    assert (image.microscope.kind, image.microscope.na) == (None, stated.na)


@pytest.mark.parametrize(
    "name", ["a.ome.tif", "a.czi", "a.nd2", "a.lif", "a.ims", "a.dv", "movie.stk", "movie.gif"]
)
def test_uneven_stamps_give_no_time_step(tmp_path, name):
    SAMPLES[name](tmp_path / name, stamps=(10, 11, 20))
    assert "T" not in tv.read_image(tmp_path / name).sizes


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(
    "name", ["a.ome.tif", "scanimage.tif", "a.czi", "a.nd2", "a.lif", "a.ims", "a.h5", "planes"]
)
def test_a_stopped_acquisition_ends_with_its_last_whole_time_point(
    tmp_path, monkeypatch, name, lazily
):
    monkeypatch.setattr(arrays, "SMALL", 0 if lazily else arrays.SMALL)
    stated = SAMPLES[name](tmp_path / name, planes=28)
    with pytest.warns(UserWarning, match=r"stopped early.* \d of the unfinished last step"):
        image = tv.read_image(tmp_path / name)
    assert_array_equal(np.asarray(image.data), stated.data[:2], strict=True)
    assert_array_equal(image.data[-1, 1:], stated.data[1, 1:])


@pytest.mark.parametrize(
    "name",
    ["a.ome.tif", "a.czi", "lzw.czi", "zstd.czi", "a.nd2", "a.lif", "a.ims", "a.h5", "a.map"],
)
def test_a_false_claim_is_refused_without_the_memory(tmp_path, name):
    SAMPLES[name](tmp_path / name, claim=400_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims"):
            tv.read_image(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.ome.tif", "a.lif"])
def test_a_long_plan_is_told_from_a_false_one_by_what_was_recorded(tmp_path, name):
    stated = SAMPLES[name](tmp_path / name, claim=10_000)
    with pytest.warns(UserWarning, match="stopped early"):
        assert_array_equal(tv.read_image(tmp_path / name).data, stated.data)
    SAMPLES[name](tmp_path / name, claim=100_000)
    with pytest.raises(ValueError, match="claims"):
        tv.read_image(tmp_path / name)


def test_a_false_length_of_the_metadata_takes_no_memory(tmp_path):
    lif(path := tmp_path / "a.lif")
    content = bytearray(path.read_bytes())
    struct.pack_into("<IBI", content, 4, 2_000_000_005, 0x2A, 1_000_000_000)
    path.write_bytes(content)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="Cannot read"):
            tv.read_image(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in ("a.zarr", "planes")])
def test_half_a_file_is_never_read_in_silence(tmp_path, name):
    SAMPLES[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises((ValueError, UserWarning), match=name):
        tv.read_image(path)
