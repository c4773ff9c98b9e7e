"""A display for the tests that need one, and viewers."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import blobs

import napari_tv as tv


@pytest.fixture(scope="session")
def display():
    """Starts Xvfb if there is no display."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        yield
        return
    if not shutil.which("Xvfb"):
        pytest.fail(
            "There is no display and no Xvfb. Install the package xvfb, or run scripts/test."
        )
    read, write = os.pipe()
    command = ["Xvfb", "-displayfd", str(write), "-screen", "0", "1366x768x24", "-nolisten", "tcp"]
    server = subprocess.Popen([*command, "-terminate"], pass_fds=[write], stderr=subprocess.DEVNULL)
    os.close(write)
    with os.fdopen(read) as pipe:
        os.environ["DISPLAY"] = f":{pipe.readline().strip()}"
    os.environ["QT_QPA_PLATFORM"] = "xcb"
    assert server.poll() is None
    yield  # With -terminate, the server ends when this process lets go of it.


@pytest.fixture(scope="session")
def qapp_args(display):
    return ["tests"]


@pytest.fixture
def headless():
    from napari.components import ViewerModel

    return ViewerModel()


@pytest.fixture(scope="session")
def window(qapp):
    """One real viewer, since opening one takes a second."""
    import napari
    from napari.utils import triangulation_backend as triangulation

    viewer = napari.Viewer()
    # Otherwise the first Shapes layer spends half a minute on compiling napari's own kernels.
    triangulation.set_backend(triangulation.TriangulationBackend.pure_python)
    viewer.window.resize(1366, 768)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, qtbot, request):
    """The window is painted only for tests that ask for `painted`. Without a graphics card,
    painting takes most of a test's time."""
    window.window._qt_window.setUpdatesEnabled("painted" in request.fixturenames)
    # napari collects garbage whenever a layer is removed. Frozen objects are not searched.
    gc.collect()
    gc.freeze()
    yield window
    for widget in list(window.window.dock_widgets.values()):
        window.window.remove_dock_widget(widget)
    window.layers.clear()
    window.dims.ndisplay, window.theme = 2, "dark"


@pytest.fixture
def painted(viewer):
    """Makes the viewer draw its canvas, as it does for a user."""


@pytest.fixture
def notifications():
    from napari.utils.notifications import notification_manager

    seen = []

    def hear(notification):
        seen.append(notification.message)

    notification_manager.notification_ready.connect(hear)
    yield seen
    notification_manager.notification_ready.disconnect(hear)


@pytest.fixture
def desk(tmp_path, monkeypatch, viewer):
    """A folder with the files that the manual speaks of, and the tests' own viewer."""
    import napari

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(napari, "Viewer", lambda: viewer)
    monkeypatch.setattr(napari, "run", lambda: None)
    Path("raw").mkdir()
    counts = np.random.default_rng(0).poisson(100 + blobs((9, 33, 41))).astype(np.uint16)
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    for name in ("stack.tif", "raw/a.tif"):
        tifffile.imwrite(name, counts, imagej=True, resolution=(10, 10), metadata=metadata)
    tifffile.imwrite("bead.tif", np.pad(tv.psf.gaussian((0.5, 1, 1)), 2))
    tv.save_recipe("recipe.json", tv.ROF(5))
