"""The released interface may grow, but nothing in it may change."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from npe2.manifest.utils import import_python_name
from released import interface

import napari_tv as tv
from napari_tv.cli import main

RELEASES = {
    path.stem.removeprefix("interface-"): json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("interface-*.json"))
}


def each_released(section):
    """Runs a test on each name in this section of each release, with what was released."""
    cases = [
        pytest.param(name, released, id=f"{commit}-{name}")
        for commit, release in RELEASES.items()
        for name, released in release[section].items()
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


def positional(parameters):
    return [parameter for parameter in parameters if parameter[1] != "KEYWORD_ONLY"]


@each_released("signatures")
def test_signatures_keep_their_names_order_and_defaults(name, released):
    now = interface.signatures()[name]
    assert [parameter for parameter in released if parameter not in now] == []
    assert positional(now)[: len(positional(released))] == positional(released)
    added = [parameter for parameter in now if parameter not in released]
    assert [name for name, _, default in added if default is None] == []


@each_released("members")
def test_records_keep_their_members(name, released):
    assert set(released) <= set(interface.members()[name])


def test_files_and_reports_keep_their_members(tmp_path):
    np.save(tmp_path / "in.npy", np.eye(9))
    image = tv.read_image(tmp_path / "in.npy")
    assert (image.data.shape, image.axes, image.spacing, image.unit) == ((9, 9), "YX", (1, 1), None)
    report = tv.restore_file(tmp_path / "in.npy", tmp_path / "out.tif", tv.ROF(0.1))
    assert (report.path, report.recipe.model) == (tmp_path / "out.tif", tv.ROF(0.1))
    assert (report.converged, report.size, report.clipped, report.missing) == (True, 81, 0, 0)
    assert report.remarks() == []


@each_released("flags")
def test_flags_keep_their_arguments(name, released):
    now = interface.flags()[name]
    assert now["nargs"] == released["nargs"]
    assert set(released["choices"]) <= set(now["choices"])


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("restore in.tif -o out.tif --model rof --weight 1", 0),
        ("--version", 0),
        ("restore absent.tif -o out.tif", 1),
        ("restore in.tif -o in.tif --overwrite", 1),
        ("restore in.tif", 2),
        ("restore in.tif -o out.tif --wieght 1", 2),
    ],
)
def test_exit_codes(line, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", np.eye(9, dtype="f4"))
    try:
        assert main(line.split()) == status
    except SystemExit as stop:
        assert stop.code == status


def test_an_interruption_exits_with_130(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tv.ROF, "solve", interrupt)
    tifffile.imwrite("in.tif", np.eye(9, dtype="f4"))
    assert main(["restore", "in.tif", "-o", "out.tif", "--model", "rof", "--weight", "1"]) == 130


@each_released("manifest")
def test_the_manifest_keeps_its_ids(name, released):
    assert released.items() <= interface.manifest()[name].items()


@pytest.mark.parametrize("commit", RELEASES)
def test_the_manifests_commands_can_be_imported(commit):
    commands = RELEASES[commit]["manifest"]["commands"]
    assert all(callable(import_python_name(name)) for name in commands.values())
