"""A batch knows its work by content, names all that it skips, and goes on."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from sample_files import plate
from scenes import ome_set, pixels

import napari_tv as tv
from napari_tv.cli import main
from napari_tv.core.kernels import simd
from napari_tv.io import psfs
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope


@pytest.fixture
def restore(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()

    def run(line):
        model = [] if "--recipe" in line else ["--model", "rof", "--weight", "0"]
        return main(["restore", "-q", *model, *line.split()]), *capsys.readouterr()

    return run


def test_another_input_with_the_same_name_size_and_time_is_restored(restore):
    for level in (20, 200):
        tifffile.imwrite("raw/a.tif", np.full((7, 9), level, "u1"))
        os.utime("raw/a.tif", (1.7e9, 1.7e9))
        assert "Wrote" in restore("raw -o out --overwrite")[1]
        assert tifffile.imread("out/a.tif").mean() == level
    os.utime("raw/a.tif")
    assert "finished already" in restore("raw -o out")[1]


@pytest.mark.parametrize("holder", ["each", "master", "companion"])
def test_a_set_is_restored_once(restore, holder):
    members = ome_set(Path("raw"), pixels((4, 7, 9)), holder)
    status, _, err = restore("raw -o out")
    (output,) = Path("out").iterdir()
    assert (status, err.count("restored as a part of")) == (0, len(members) - 1)
    assert_array_equal(tv.read_image(output).data, pixels((4, 7, 9)))


def test_all_series_and_a_stack_of_planes(restore):
    with tifffile.TiffWriter("raw/a.tif") as file:
        file.write(pixels((7, 9)))
        file.write(pixels((5, 9)))
    assert "--series" in restore("raw -o first")[2]
    assert restore("raw/a.tif -o b.tif --series all")[::2] == (0, "")
    assert [tifffile.imread(f"b_s{k}.tif").shape for k in (0, 1)] == [(7, 9), (5, 9)]
    Path("raw/a.tif").unlink()
    for k, plane in enumerate(pixels((12, 7, 9))):
        tifffile.imwrite(f"raw/p{k}.tif", plane)
    assert restore("raw --stack --axes TYX -o stack.tif")[0] == 0
    assert_array_equal(tifffile.imread("stack.tif"), pixels((12, 7, 9)))
    assert "overwrite the input" in restore("raw --stack -o raw/p3.tif --overwrite")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="Links need privileges")
def test_it_names_what_it_skips_and_goes_on(restore, monkeypatch):
    tifffile.imwrite("raw/z.tif", pixels((7, 9)))
    Path("raw/a.oib").touch()
    Path("raw/locked").mkdir()
    Path("raw/loop").symlink_to("loop")
    Path("raw/up").symlink_to("..")
    iterdir = Path.iterdir

    def listing(folder):
        if folder.name == "locked":
            raise PermissionError(13, "Permission denied")
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", listing)
    status, out, err = restore("raw -o out")
    assert (status, "Wrote out/z.tif" in out) == (1, True)
    assert all(f"Skipped raw/{name}" in err for name in ("a.oib", "locked", "loop", "up"))


def test_a_recipes_spacing_is_not_used_in_silence(restore):
    tifffile.imwrite(
        "a.tif",
        pixels((5, 7, 9)),
        imagej=True,
        metadata={"axes": "ZYX", "spacing": 4, "unit": "um"},
    )
    tv.save_recipe("r.json", tv.Recipe(tv.ROF(1), spacing=(1, 1, 1)))
    assert (
        "recipe's spacing 1, 1, 1, not the file's 4, 1, 1"
        in restore("a.tif -o b.tif --recipe r.json")[2]
    )
    assert "spacing" not in restore("a.tif -o c.tif --recipe r.json --spacing 2,1,1")[2]


def test_a_file_system_without_inode_numbers(restore, monkeypatch):
    from napari_tv.io import identity

    def stat(path, **options):
        real = os.stat(path, **options)  # noqa: PTH116
        names = ("st_dev", "st_mode", "st_nlink", "st_size", "st_mtime_ns")
        return SimpleNamespace(st_ino=0, **{name: getattr(real, name) for name in names})

    for name in ("raw/a.tif", "b.tif"):
        tifffile.imwrite(name, pixels((7, 9)))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", stat)
        inputs = identity.Inputs([Path("raw/a.tif")])
        inputs.check(Path("b.tif"))
        with pytest.raises(ValueError, match="overwrite the input"):
            inputs.check(Path("raw/../raw/a.tif"))


def test_a_narrow_console_and_a_full_cache_fail_no_run(restore):
    tifffile.imwrite("raw/10μm.tif", pixels((7, 9)))
    code = """
import sys, numba.core.caching
def full(*_): raise OSError(28, "No space left on device")
numba.core.caching.IndexDataCacheFile.save = full
from napari_tv.cli import main
sys.exit(main("restore raw -o out --model rof --weight 3".split()))
"""
    settings = {"PYTHONIOENCODING": "cp1252", "NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True
    )
    assert (done.returncode, Path("out/10μm.tif").exists()) == (0, True), done.stderr


def test_a_bad_series_is_named_and_the_others_are_restored(restore):
    root = plate("raw/a.zarr", {f"A/{k}/0": pixels((7, 9)) for k in range(4)})
    for k in (0, 2):
        del root[f"A/{k}/0/0"]
    Path("raw/b.png").write_text("no picture")
    status, _, err = restore("raw -o out --series all --format tif")
    assert (status, sorted(p.name for p in Path("out").iterdir())) == (1, ["a_s1.tif", "a_s3.tif"])
    summary = err.splitlines()[-1]
    assert all(name in summary for name in ("a.zarr series 0", "a.zarr series 2", "b.png"))


def test_a_plate_is_walked_once_for_all_its_wells(restore, monkeypatch):
    plate("raw/a.zarr", {f"A/{k}/0": pixels((7, 9)) for k in range(4)})
    listed, members = [], zarr.Group.members
    monkeypatch.setattr(zarr.Group, "members", lambda own: listed.append(own.path) or members(own))
    assert restore("raw -o out --series all --format tif")[0] == 0
    assert listed.count("A") == 1


def test_an_animated_png_becomes_a_tiff_with_all_its_frames(restore):
    first, *others = map(Image.fromarray, pixels((5, 7, 9), "u1"))
    first.save("raw/a.png", save_all=True, append_images=others)
    assert restore("raw -o out")[0] == 0
    assert_array_equal(tifffile.imread("out/a.tif"), pixels((5, 7, 9), "u1"))


def test_each_channel_is_deblurred_with_its_own_optics():
    channels = [
        Channel(name="DAPI", emission=460, kind="widefield"),
        Channel(name="GFP", emission=520, excitation=488, pinhole_airy=2, kind="confocal"),
        Channel(name="RFP", emission=600, pinhole_micrometres=50, kind="confocal"),
    ]
    microscope = Microscope(na=1.4, immersion="Oil", magnification=60)
    image = StoredImage(pixels((3, 7, 9)), "CYX", channels=channels, microscope=microscope)
    assert [(own.kind, own.excitation, own.pinhole) for own in psfs.optics_of(image, {})] == [
        ("widefield", None, 1),
        ("confocal", 0.488, 2),
        ("confocal", None, 1),
    ]
    (remark,) = psfs.optics_remarks(channels, microscope, {})
    assert "channel RFP only as 50 µm (1.6 Airy units" in remark
    (remark,) = psfs.optics_remarks(channels, microscope, {"kind": "confocal", "pinhole": 1})
    assert "channel DAPI is widefield" in remark


def test_a_damaged_kernel_cache_mends_itself(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    function = importlib.import_module("doubling").double

    def is_loaded():
        compiled = simd.kernel(function)
        assert compiled(21) == 42
        return bool(compiled.stats.cache_hits)

    assert [is_loaded(), is_loaded()] == [False, True]
    for pattern in ("*.nbc", "*.nbi"):
        (path,) = tmp_path.rglob(pattern)
        whole = path.read_bytes()
        middle = len(whole) // 2
        for damaged in (b"", whole[:middle], whole[:middle] + b"\xff" * 64 + whole[middle + 64 :]):
            path.write_bytes(damaged)
            assert [is_loaded(), is_loaded()] == [False, True]
