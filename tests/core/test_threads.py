import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scenes import blobs, name, noisy

import napari_tv as tv
from napari_tv.core import threads


@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (tv.ROF(12), (601, 333), {}),
        (tv.ROF(12), (7, 211, 131), {}),
        (tv.ROF(12), (41, 131, 515), {}),
        (tv.ROF(12), (301, 233, 3), {}),
        (tv.ROF(12), (9, 131, 77), {"axes": "TYX"}),
        (tv.ROF(12), (401, 333), {"boundary": "periodic"}),
        (tv.TGV(12), (301, 333), {}),
        (tv.ROF(1), (301, 333), {"psf": tv.psf.gaussian(1)}),
        (tv.Adaptive(), (301, 333), {}),
        (tv.HalfQuadratic(50, 90, "geman-mcclure"), (431, 617), {"boundary": "periodic"}),
    ],
    ids=lambda value: name(value) if hasattr(value, "title") else str(value)[:24],
)
def test_the_result_does_not_depend_on_the_threads(model, shape, options):
    image, results = noisy(blobs(shape)), []
    for count in (1, 2, 5):
        with threads.limit(count):
            results.append(tv.restore(image, model, max_iter=60, **options).image)
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_two_threads_solve_at_once_under_the_workqueue_layer():
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import napari_tv as tv
image = np.random.default_rng(0).random((700, 500), np.float32)
results = list(ThreadPoolExecutor(2).map(lambda _: tv.restore(image, tv.ROF(0.2)).image, range(8)))
assert all(np.array_equal(result, results[0]) for result in results)
assert not {"napari", "qtpy", "PyQt6", "magicgui"} & set(sys.modules)
"""
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_an_error_in_a_task_reaches_the_caller():
    with threads.limit(3), pytest.raises(ZeroDivisionError):
        threads.run(lambda k: 1 / k, [3, 2, 1, 0, 4])


def test_cancelling_stops_a_run():
    event = threading.Event()
    with threads.cancel_on(event):
        snapshots = tv.iterate(noisy(blobs((64, 64))), tv.ROF(30), tol=0)
        next(snapshots)
        event.set()
        with pytest.raises(threads.Cancelled):
            next(snapshots)
