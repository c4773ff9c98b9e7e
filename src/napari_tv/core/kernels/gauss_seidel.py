"""One Gauss–Seidel sweep of Aubert and Vese's minmod scheme."""

from typing import Any

from napari_tv.core.arrays import Array
from napari_tv.core.kernels.potentials import GEMAN_MCCLURE, HUBER
from napari_tv.core.kernels.simd import (
    inline,
    kernel,
)


@inline
def _reflect(index: int, size: int) -> int:
    return min(max(abs(index) if index < size else 2 * size - 2 - index, 0), size - 1)


@inline
def _coupling(
    u: Array, y: int, x: int, dy: int, dx: int, scales: Any, edge: float, kind: int
) -> float:
    """ψ between a pixel and its successor along (dy, dx), with minmod differences across."""
    _, height, width = u.shape
    scale_y, scale_x = scales
    along, across = (scale_y, scale_x) if dy else (scale_x, scale_y)
    squared = 0.0
    for s in range(len(u)):
        here = u[s, _reflect(y, height), _reflect(x, width)]
        ahead = u[s, _reflect(y + dy, height), _reflect(x + dx, width)] - here
        plus = u[s, _reflect(y + dx, height), _reflect(x + dy, width)] - here
        minus = here - u[s, _reflect(y - dx, height), _reflect(x - dy, width)]
        minmod = min(abs(plus), abs(minus)) if plus * minus > 0 else 0.0
        squared += ((ahead * along) ** 2 + (minmod * across) ** 2) / edge**2
    if kind == GEMAN_MCCLURE:
        return along**2 * 2 / (1 + squared) ** 2
    return along**2 / (max(squared, 1.0) if kind == HUBER else 1 + squared) ** 0.5


@kernel
def sweep(
    u: Array,
    residual: Array,
    seen: Array,
    psf: Array,
    scales: Any,
    stiffness: float,
    edge: float,
    kind: int,
) -> None:
    """Solve each pixel's equation in turn, and keep ``residual`` = Ku − f up to date."""
    samples, height, width = u.shape
    top, left = psf.shape[0] - 1, psf.shape[1] - 1
    for y in range(height):
        rows = range(max(y - top, 0), min(y + 1, seen.shape[0]))
        for x in range(width):
            columns = range(max(x - left, 0), min(x + 1, seen.shape[1]))
            down = stiffness * _coupling(u, y, x, 1, 0, scales, edge, kind)
            up = stiffness * _coupling(u, y - 1, x, 1, 0, scales, edge, kind)
            right = stiffness * _coupling(u, y, x, 0, 1, scales, edge, kind)
            back = stiffness * _coupling(u, y, x - 1, 0, 1, scales, edge, kind)
            for s in range(samples):
                here = u[s, y, x]
                pull = down * (u[s, _reflect(y + 1, height), x] - here)
                pull += up * (u[s, _reflect(y - 1, height), x] - here)
                pull += right * (u[s, y, _reflect(x + 1, width)] - here)
                pull += back * (u[s, y, _reflect(x - 1, width)] - here)
                diagonal = down + up + right + back
                for i in rows:
                    for j in columns:
                        tap = psf[i + top - y, j + left - x] * seen[i, j]
                        pull -= tap * residual[s, i, j]
                        diagonal += tap * tap
                change = pull / diagonal if diagonal > 0 else 0.0
                u[s, y, x] += change
                for i in rows:
                    for j in columns:
                        residual[s, i, j] += change * psf[i + top - y, j + left - x]
