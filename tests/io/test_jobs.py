"""Nothing is lost: not the input, not an older output, and not the work of an interrupted run."""

import errno
import os
import shutil
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from distributed import LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scenes import blobs, noisy

import napari_tv as tv
from napari_tv.core import threads
from napari_tv.io import staging
from napari_tv.tiles import tiling

ROF = tv.ROF(10)
FRAMES = noisy(blobs((8, 45, 51)))


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "in.npy", FRAMES)
    return tmp_path / "in.npy"


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("suffix", [".zarr", ".tif"])
def test_a_volume_in_tiles_matches_the_whole(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(tiling, "TASK_BYTES", 8e6)
    volume = noisy(blobs((20, 150, 300)))
    zarr.save_array(tmp_path / "in.zarr", volume)
    tiles, restore = [], tiling.Tiling.restore
    monkeypatch.setattr(tiling.Tiling, "restore", lambda *a: tiles.append(a[1]) or restore(*a))
    report = tv.restore_file(tmp_path / "in.zarr", tmp_path / f"out{suffix}", tv.ROF())
    assert len(set(tiles)) >= 4
    whole = tv.restore(volume, tv.ROF())
    assert report.recipe == whole.recipe
    assert np.abs(tv.read_image(report.path).data - whole.image).max() < 0.005 * np.ptp(volume)


def test_integers_are_rounded_clipped_and_counted(tmp_path):
    np.save(tmp_path / "in.npy", [[-3, 0.4, 1.6], [255.4, 300, np.nan]])
    report = tv.restore_file(tmp_path / "in.npy", tmp_path / "out.png", tv.ROF(0), dtype="uint8")
    assert tv.read_image(report.path).data.tolist() == [[0, 0, 2], [255, 255, 0]]
    assert (report.clipped, report.missing) == (2, 1)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_an_output_is_replaced_only_on_request(source, name):
    target = tv.restore_file(source, source.with_name(name), tv.ROF(1)).path
    with pytest.raises(FileExistsError, match="overwrite"):
        tv.restore_file(source, target, ROF)
    assert tv.load_recipe(target).model == tv.ROF(1)
    tv.restore_file(source, target, ROF, overwrite=True)
    assert tv.load_recipe(target).model == ROF
    assert names(source.parent) == ["in.npy", name]


def test_the_input_and_plain_folders_are_never_replaced(source, tmp_path):
    (tmp_path / "soft.npy").symlink_to(source)
    (tmp_path / "hard.npy").hardlink_to(source)
    store = tv.restore_file(source, tmp_path / "a.zarr", ROF).path
    pairs = [(source, tmp_path / name) for name in ("in.npy", "soft.npy", "hard.npy")]
    for pair in [*pairs, (store, store / "b.tif"), (store / "0", store)]:
        with pytest.raises(ValueError, match="overwrite the input"):
            tv.restore_file(*pair, ROF, overwrite=True)
    assert_array_equal(np.load(source), FRAMES)
    (tmp_path / "notes.zarr" / "thesis").mkdir(parents=True)
    with pytest.raises(IsADirectoryError):
        tv.restore_file(source, tmp_path / "notes.zarr", ROF, overwrite=True)


@pytest.fixture
def disk(monkeypatch):
    """Records the tiles that are stored, and fills up after ``room`` of them."""
    state, store = SimpleNamespace(tiles=[], room=3), staging.Store.__call__

    def storing(self, tile, result):
        if len(state.tiles) >= state.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        store(self, tile, result)
        state.tiles.append(tile)

    monkeypatch.setattr(staging.Store, "__call__", storing)
    with threads.limit(1):
        yield state


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
@pytest.mark.parametrize("change", [None, "model", "input", "one frame"])
def test_after_a_full_disk_only_the_same_job_resumes(source, disk, name, change):
    target = source.with_name(name)
    with pytest.raises(OSError, match="No space"):
        tv.restore_file(source, target, ROF, axes="TYX")
    assert not target.exists()
    disk.room, model = 100, tv.ROF(20) if change == "model" else ROF
    if change == "input":
        np.save(source, FRAMES[::-1])
    if change == "one frame":
        np.load(source, "r+")[disk.tiles[0][0]] += 1000
    tv.restore_file(source, target, model, axes="TYX")
    assert len(disk.tiles) == {None: 8, "one frame": 9}.get(change, 11)
    expected = tv.restore(np.load(source), model, axes="TYX").image
    assert_allclose(tv.read_image(target).data, expected, atol=1e-3)
    assert names(source.parent) == ["in.npy", name]


def test_too_little_room_is_refused_before_any_work(source, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"needs 146\.9 kB"):
        tv.restore_file(source, source.with_name("out.tif"), ROF)
    assert names(source.parent) == ["in.npy"]


def test_two_runs_cannot_share_a_target(source):
    target = source.with_name("out.tif")
    with staging.work_folder(target), pytest.raises(FileExistsError, match="Another run"):
        tv.restore_file(source, target, ROF)


def test_a_cluster_survives_a_killed_worker(tmp_path):
    frames = noisy(blobs((60, 150, 170)))
    zarr.save_array(tmp_path / "in.zarr", frames)
    target, killed = tmp_path / "out.zarr", []
    options = {"axes": "TYX", "tol": 0, "max_iter": 1500}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:

        def kill():
            while (
                not (done := list(staging.folder_of(target).glob("tiles/*")))
                and not target.exists()
            ):
                time.sleep(0.005)
            os.kill(cluster.workers[0].pid, signal.SIGTERM)
            killed.append(len(done))

        threading.Thread(target=kill, daemon=True).start()
        tv.restore_file(
            tmp_path / "in.zarr", target, ROF, scheduler=cluster.scheduler_address, **options
        )
        with cluster.get_client():
            lazy = tv.restore_lazy(zarr.open(tmp_path / "in.zarr"), ROF, **options)[:2].compute()
    assert 0 < killed[0] < len(frames)
    assert_allclose(tv.read_image(target).data, tv.restore(frames, ROF, **options).image, atol=1e-3)
    assert_array_equal(lazy, tv.read_image(target).data[:2])
