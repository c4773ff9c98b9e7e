"""The default's kernels give the same picture on a processor without AVX, as on Apple silicon."""

import os
import subprocess
import sys

import numpy as np
from scenes import noisy, photo, rms

import napari_tv as tv

PROGRAM = """
import numpy as np, napari_tv as tv
from napari_tv.core.kernels import simd
assert simd.LANES == 16
np.save("out.npy", tv.restore(np.load("in.npy")).image)
"""


def test_the_default_on_numbas_generic_target(tmp_path):
    np.save(tmp_path / "in.npy", image := noisy(photo(101, 139), 15))
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, check=True)
    # Rounding can change the order of two equally similar blocks.
    assert rms(np.load(tmp_path / "out.npy"), tv.restore(image).image) < 0.1
