"""What this machine can do, as a yardstick for the kernels."""

import platform
from pathlib import Path

import numpy as np
from common import race

from napari_tv.core import threads
from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels.simd import LANES, add_product, kernel, load, store

_ROUNDS = 2_000_000


def name() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    return f"{model}, {threads.count()} threads"


def bandwidth() -> float:
    """Bytes read and written a second by a copy that fits no cache, on all threads."""
    source, out = np.ones((2, 8192, 8192), np.float32)
    return 2 * source.nbytes / race(lambda: threads.copy(out, source))[0]


@kernel
def _spin(values: Array) -> None:
    a, b = load(values, 0, LANES), load(values, LANES, LANES)
    c, d = load(values, 2 * LANES, LANES), load(values, 3 * LANES, LANES)
    for _ in range(_ROUNDS):
        a, b, c, d = (
            add_product(a, a, a),
            add_product(b, b, b),
            add_product(c, c, c),
            add_product(d, d, d),
        )
    store(values, 0, LANES, a + b + c + d)


def arithmetic() -> float:
    """float32 operations a second on all threads, counting a fused multiply-add as two."""
    arrays = [aligned((4 * LANES,), np.float32, zero=True) for _ in range(threads.count())]
    _spin(arrays[0])
    return len(arrays) * _ROUNDS * 8 * LANES / race(lambda: threads.run(_spin, arrays))[0]
