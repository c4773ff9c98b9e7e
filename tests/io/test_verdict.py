"""A file whose result fails the residual check is reported, and the output says so."""

import numpy as np
import pytest
import tifffile
from scenes import noisy, photo

import napari_tv as tv
from napari_tv.cli import main
from napari_tv.pipeline import sampling


@pytest.mark.parametrize(("options", "fails"), [("", False), ("--model rof --weight 150", True)])
def test_the_command_warns_and_records(tmp_path, capsys, options, fails):
    tifffile.imwrite(tmp_path / "in.tif", noisy(photo(131, 150), 10))
    line = ["restore", "-q", str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif")]
    assert main([*line, *options.split()]) == 0
    recorded = " ".join(tv.read_image(tmp_path / "out.tif").note["remarks"])
    assert ("residual check failed" in capsys.readouterr().err) == fails
    assert ("residual check failed" in recorded) == fails


@pytest.mark.parametrize("suffix", ["ome.tif", "zarr"])
def test_the_place_is_given_in_the_inputs_axes_though_the_output_has_others(tmp_path, suffix):
    image = noisy(np.zeros((61, 75, 2)), 1)
    image[29:32, 40:43, 1] += 12
    np.save(tmp_path / "in.npy", image)
    report = tv.restore_file(tmp_path / "in.npy", tmp_path / f"o.{suffix}", tv.ROF(30), axes="YXC")
    assert "worst at YXC = (30, 41, 1)" in " ".join(report.remarks())


def test_a_large_file_is_judged_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_WHOLE_PIXELS", 1000)
    np.save(tmp_path / "in.npy", noisy(np.stack([photo(91, 100)] * 5), 10))
    remarks = [
        " ".join(tv.restore_file(tmp_path / "in.npy", tmp_path / name, model, axes="TYX").remarks())
        for name, model in (("mild.tif", tv.Adaptive()), ("heavy.tif", tv.ROF(150)))
    ]
    assert ["sampled parts" in remark for remark in remarks] == [False, True]
