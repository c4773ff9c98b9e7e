import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import LOPSIDED, blobs, noisy, photo

import napari_tv as tv
from napari_tv.cli import main

STACK = noisy(blobs((6, 33, 41))).clip(0).astype(np.uint16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("in.tif", STACK, imagej=True, resolution=(10, 10), metadata=metadata)
    return tmp_path


@pytest.fixture
def restore(capsys):
    def run(line):
        try:
            status = main(["restore", "-q", *line.split()])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_options_reach_the_model_and_the_file_gives_the_spacing(restore):
    assert (
        restore("in.tif -o out.tif --model half-quadratic --weight 9 --edge 2 --potential huber")[0]
        == 0
    )
    expected = tv.restore(STACK, tv.HalfQuadratic(9, 2, "huber"), spacing=(0.3, 0.1, 0.1))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected.image)


def test_a_recipe_reproduces_and_options_override_it(restore):
    result = tv.restore(STACK, tv.ROF(), LOPSIDED, "TYX")
    tv.save_recipe("r.json", result)
    status, _, err = restore("in.tif -o out.zarr --recipe r.json")
    assert (status, "recipe's axes TYX" in err) == (0, True)
    np.testing.assert_array_equal(tv.read_image("out.zarr").data, result.image)
    assert restore("in.tif -o again.tif --recipe out.zarr --weight 3 --nonnegative")[0] == 0
    assert tv.load_recipe("again.tif").model == tv.ROF(3, nonnegative=True)


def test_a_recipe_tuned_on_a_stack_applies_to_a_series(restore):
    tv.save_recipe("r.json", tv.restore(STACK, tv.ROF(5), spacing=(2, 1, 1)))
    np.save("series.npy", [STACK, STACK])
    assert restore("series.npy -o out.tif --recipe r.json")[0] == 0
    assert (tv.load_recipe("out.tif").axes, tv.load_recipe("out.tif").spacing) == (
        "TZYX",
        (2, 1, 1),
    )


def test_a_psf_file_is_a_bead_unless_it_is_exact(restore):
    np.save("bead.npy", bead := 10 + 900 * np.pad(tv.psf.gaussian(1), [(1, 4), (3, 2)]))
    for flag, expected in (("", tv.psf.measured(bead)), ("--exact-psf", bead)):
        assert restore(f"in.tif -o out.tif --overwrite --model rof --psf bead.npy {flag}")[0] == 0
        np.testing.assert_array_equal(tv.load_recipe("out.tif").psf, expected)


def test_it_reports_clipping_and_max_iter(restore):
    status, _, err = restore("in.tif -o out.tif --model rof --weight 5 --max-iter 2 --dtype int8")
    assert status == 0
    assert "%) were clipped" in err
    assert "not converged" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("absent.tif -o out.tif", "does not exist"),
        ("in.tif -o in.tif --overwrite", "overwrite the input"),
        ("in.tif -o . --overwrite", "overwrite the input"),
        ("in.tif -o out.png", "one picture"),
        ("in.tif -o out.bmp", "suffix"),
        ("in.tif in.tif -o out.tif", "must be a folder"),
        ("in.tif -o out.tif --model nlm", "no model 'nlm'"),
        ("in.tif -o out.tif --weight 3", "Adaptive has no --weight"),
        ("in.tif -o out.tif --model rof --weight -3", "weight must be 0 or more"),
        ("in.tif -o out.tif --model rof --weight much", "'much' is not a number"),
        ("in.tif -o out.tif --axes YX", "does not fit"),
        ("in.tif -o out.tif --recipe absent.json", "absent.json"),
        ("in.tif", "required"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(restore, folder, line, words):
    status, _, err = restore(line)
    assert status != 0
    assert words in err
    assert len(err.splitlines()) == 1
    assert [path.name for path in folder.iterdir()] == ["in.tif"]


def test_a_batch_goes_on_after_a_bad_file_and_resumes(restore, folder):
    (folder / "raw" / "day 2").mkdir(parents=True)
    (folder / "raw" / "bad.tif").write_bytes((folder / "in.tif").read_bytes()[:900])
    (folder / "raw" / "notes.txt").write_text("not an image")
    for name in ("a.jpg", "a.tif", "day 2/é.PNG"):
        Image.fromarray(photo().astype(np.uint8)).save(folder / "raw" / name)
    status, _, err = restore("raw -o raw/out --model rof")
    assert (status, "bad.tif" in err, "1 of 4" in err) == (1, True, True)
    written = {
        str(p.relative_to(folder / "raw/out")): p.stat() for p in folder.glob("raw/out/**/*.*")
    }
    assert sorted(written) == ["a.jpg.tif", "a.tif", "day 2/é.PNG"]
    (folder / "in.tif").replace(folder / "raw" / "bad.tif")
    status, out, _ = restore("raw -o raw/out --model rof")
    assert (status, out.count("finished already"), out.count("Wrote")) == (0, 3, 1)
    status, _, err = restore("raw -o raw/out --model tgv")
    assert (status, err.count("--overwrite")) == (1, 4)


def test_help_lists_the_models_and_their_options(restore):
    status, out, _ = restore("--help")
    assert status == 0
    assert all(word in out for word in ("PacketTV", "--data-term", "--scheduler", "examples"))


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_ctrl_c_and_a_kill_leave_no_output_and_a_rerun_finishes(folder):
    np.save("long.npy", frames := noisy(blobs((40, 150, 170))))
    # A process inherits an ignored SIGINT if the tests were started in the background.
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    code += "import sys; from napari_tv.cli import main; status = main(); "
    code += "assert not {'napari', 'qtpy'} & set(sys.modules); sys.exit(status)"
    line = "restore long.npy -o out.tif --axes TYX --model rof --weight 10 --tol 0 --max-iter 4000"
    command = [sys.executable, "-c", code, *line.split()]
    environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    tiles = folder / ".out.tif.partial" / "tiles"
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = len(list(tiles.glob("*")))
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as process:
            while len(list(tiles.glob("*"))) == before and process.poll() is None:
                time.sleep(0.002)
            process.send_signal(stop)
            assert b"Traceback" not in process.communicate()[1]
        assert process.returncode == status
        assert not (folder / "out.tif").exists()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, "%|" in done.stderr) == (0, True)
    expected = tv.restore(frames, tv.ROF(10), axes="TYX", tol=0, max_iter=4000).image
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


def test_it_tells_of_hot_pixels_and_doubts_and_takes_an_empty_region(restore):
    image = noisy(photo(150, 161), 5)
    image[::20, ::20] = 3000
    tifffile.imwrite("hot.tif", image)
    assert "hot or dead" in restore("hot.tif -o a.tif --model rof --weight 3")[2]
    assert restore("hot.tif -o b.tif --hot-pixels")[::2] == (0, "")
    assert tifffile.imread("b.tif").max() < 300
    assert "doubtful" in restore("hot.tif -o c.tif --hot-pixels --noise-region 1:12,1:12")[2]
    assert "doubtful" in tv.read_image("c.tif").note["remarks"][0]
    assert restore("hot.tif -o d.tif --noise-region 12")[0] == 2
