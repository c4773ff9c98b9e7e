"""What every writer must do: keep what it is given, or name what it drops, or refuse at once."""

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base
from scenes import pixels

import napari_tv as tv
from napari_tv.io import export, files, jobs
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope
from napari_tv.io.units import LENGTHS, TIMES, Size, convert

UNCHANGED = tv.ROF(0)
STACKS = ("YX", "ZYX", "TYX", "CYX", "TZCYX", "CZYX", "YXS", "TYXS", "ZCTYX")
WRITERS = {
    ".tif": (*STACKS, "TCX", "EYX"),
    ".ome.tif": STACKS,
    ".zarr": (*STACKS, "TCX"),
    ".ome.zarr": STACKS,
    ".png": ("YX", "YXS"),
    ".jpg": ("YX", "YXS"),
}
PIECES = (
    *("GFP", " ", "\n", "\r\n", "\t", "\0", "\x1b", "\x85", "<b>", "&amp;", "]]>", '"', "'"),
    *("\\u00b5", "=", "µ", "α", "核", "🔬", "\ufffe", "\udcff", "1e3", "true"),
)


def random_image(rng, axes):
    def maybe(value):
        return value if rng.random() < 0.75 else None

    def number():
        return float(f"{10 ** rng.uniform(-12, 9):.6g}")

    shape = [3 if a == "S" else int(rng.choice([2, 3, 4, 7])) for a in axes]
    unit = maybe(str(rng.choice(LENGTHS)))
    sizes = {a: Size(number(), unit) for a in "ZYX" if a in axes and rng.random() < 0.85}
    sizes["T"] = Size(number(), str(rng.choice(TIMES)))
    channels = [
        Channel(
            name=maybe(
                "".join(PIECES[k] for k in rng.integers(len(PIECES), size=rng.integers(1, 5)))
            ),
            emission=maybe(rng.uniform(400, 700)),
            excitation=maybe(rng.uniform(400, 700)),
            pinhole_airy=maybe(rng.uniform(0.5, 3)),
            pinhole_micrometres=maybe(rng.uniform(20, 200)),
            kind=maybe(str(rng.choice(["widefield", "confocal"]))),
        )
        for _ in range(shape[axes.index("C")] if "C" in axes else "S" not in axes)
    ]
    return StoredImage(
        pixels(shape, "u1"),
        axes,
        sizes,
        origin={a: Size(rng.normal() * 100 * step, own) for a, (step, own) in sizes.items()},
        channels=channels,
        microscope=Microscope(na=maybe(1.4), immersion=maybe("Oil"), magnification=maybe(63.0)),
    )


def optics(channel):
    own = channel.emission, channel.excitation, channel.pinhole_airy, channel.pinhole_micrometres
    return channel.name, channel.kind, *own


def test_every_writer_is_tested():
    tested = {files.FORMATS[suffix].write for suffix in (*WRITERS, ".npy")}
    assert tested == {kind.write for kind in files.FORMATS.values() if kind.write}


@pytest.mark.parametrize("suffix", WRITERS)
def test_odd_names_units_and_sizes_come_back(tmp_path, suffix):
    rng, path = np.random.default_rng(list(suffix.encode())), tmp_path / f"a{suffix}"
    for axes in WRITERS[suffix]:
        image = random_image(rng, axes)
        losses = export.save(image, path, np.dtype("u1"), None)
        back = tv.read_image(path)
        assert (losses.remarks(), sorted(back.axes)) == ([], sorted(axes)), image
        if suffix != ".jpg":
            order = [back.axes.index(a) for a in axes]
            assert_array_equal(np.transpose(back.data, order), image.data, strict=True)
        for given, read in ((image.sizes, back.sizes), (image.origin, back.origin)):
            assert {a: bool(s.unit) for a, s in read.items()} == {
                a: bool(s.unit) for a, s in given.items()
            }
            for a, size in given.items():
                assert convert(read[a], size.unit) == pytest.approx(size.step, rel=1e-5, abs=0)
        if image.channels:
            assert list(map(optics, back.channels)) == list(map(optics, image.channels))
        assert back.microscope == image.microscope
        if suffix == ".ome.tif":
            ome_types.from_tiff(path)


def test_what_a_format_cannot_hold_is_named(tmp_path):
    sizes = {a: Size(0.5, "micrometer") for a in "YX"}
    image = StoredImage(pixels((5, 7, 9)), "TYX", sizes, channels=[Channel(name="GFP")])
    (remark,) = export.save(image, tmp_path / "a.npy", np.dtype("u2"), None).remarks()
    assert all(words in remark for words in ("axes TYX", "pixel size", "channels' names"))
    assert_array_equal(np.load(tmp_path / "a.npy"), image.data)


def test_a_tiny_pixel_is_written_in_a_unit_that_imagej_holds(tmp_path):
    image = StoredImage(pixels((7, 9)), "YX", {a: Size(1e-10, "meter") for a in "YX"})
    export.save(image, tmp_path / "a.tif", np.dtype("u2"), None)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages.first.resolution) == ("nm", (10, 10))


@pytest.mark.parametrize(
    ("shape", "axes", "name", "reason"),
    [
        ((7, 9, 4), "YXS", "a.jpg", "alpha"),
        ((7, 9, 5), "YXS", "a.png", "four samples"),
        ((2, 70_000), "YX", "a.jpg", "65500 pixels"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_run(
    tmp_path, monkeypatch, shape, axes, name, reason
):
    monkeypatch.setattr(jobs.Tiling, "plan", lambda *_: pytest.fail("The run began."))
    np.save(tmp_path / "in.npy", pixels(shape, "u1"))
    with pytest.raises(ValueError, match=reason):
        tv.restore_file(tmp_path / "in.npy", tmp_path / name, UNCHANGED, axes=axes)
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def shot(path):
    exif = Image.Exif()
    exif.update({Base.Orientation: 6, Base.Model: "Camera 1", Base.Copyright: "© Zoë".encode()})
    exif[IFD.Exif] = {Base.DateTimeOriginal: "2020:01:02 03:04:05", Base.ISOSpeedRatings: 6400}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N"}
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(pixels((7, 9, 3), "u1")).save(path, exif=exif.tobytes(), icc_profile=profile)
    return profile


@pytest.mark.parametrize(
    "chain",
    ["jpg jpg", "png png", "webp png", "jpg tif", "tif jpg", "png ome.tif png", "jpg zarr jpg"],
)
def test_a_photograph_keeps_its_exif_and_profile_and_stands_upright(tmp_path, chain):
    paths = [tmp_path / f"{k}.{suffix}" for k, suffix in enumerate(chain.split())]
    profile = shot(paths[0])
    for source, target in zip(paths, paths[1:], strict=False):  # noqa: RUF007
        tv.restore_file(source, target, UNCHANGED, dtype="uint8")
    with Image.open(paths[0]) as before, Image.open(paths[-1]) as after:
        tags = after.getexif()
        assert tags[Base.Model] == "Camera 1"
        assert tags[Base.Copyright] == before.getexif()[Base.Copyright]
        assert tags.get_ifd(IFD.Exif) == {
            Base.DateTimeOriginal: "2020:01:02 03:04:05",
            Base.ISOSpeedRatings: 6400,
        }
        assert tags.get_ifd(IFD.GPSInfo) == {GPS.GPSLatitudeRef: "N"}
        assert after.info["icc_profile"] == profile
        shown = [np.asarray(ImageOps.exif_transpose(file), int) for file in (before, after)]
        assert shown[1].shape == (9, 7, 3)
        assert np.abs(shown[0] - shown[1]).mean() < 6


def test_a_png_keeps_its_gamma_its_xmp_and_its_print_size(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    chunks.add_itxt("XML:com.adobe.xmp", '<x dc:title="Zoë"/>')
    Image.fromarray(pixels((7, 9), "u1")).save(tmp_path / "a.png", pnginfo=chunks, dpi=(300, 300))
    tv.restore_file(tmp_path / "a.png", tmp_path / "b.png", UNCHANGED)
    with Image.open(tmp_path / "a.png") as before, Image.open(tmp_path / "b.png") as after:
        assert before.info.items() <= after.info.items()
    assert tv.read_image(tmp_path / "b.png").unit is None


def test_a_jpeg_holds_a_recipe_of_any_length(tmp_path):
    np.save(tmp_path / "in.npy", pixels((7, 9), "u1"))
    recipe = tv.Recipe(UNCHANGED, psf=np.random.default_rng(0).random((121, 121)))
    export.save(tv.read_image(tmp_path / "in.npy"), tmp_path / "a.jpg", np.dtype("u1"), recipe)
    assert tv.load_recipe(tmp_path / "a.jpg") == recipe
