"""The models written out again as sparse matrices for CVXPY, from their definitions alone."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pywt
from scipy import sparse

import napari_tv as tv


def picture(shape, seed=0, noise=1.0):
    """Blocks on a slope, with noise; its values are of order 10."""
    rng = np.random.default_rng(seed)
    grid = np.indices(shape)
    blocks = sum(
        4.0 * (axis > n // 3) * (-1) ** k
        for k, (axis, n) in enumerate(zip(grid, shape, strict=True))
    )
    return 10 + blocks + 0.3 * grid[0] + noise * rng.standard_normal(shape)


def _along(matrices, shape):
    out = sparse.eye(1)
    for axis, n in enumerate(shape):
        out = sparse.kron(out, matrices.get(axis, sparse.eye(n)))
    return out.tocsr()


def _keep(n, first, dropped, periodic):
    """The diagonal matrix that zeroes the first and the last few samples."""
    index = np.arange(n)
    return sparse.diags((periodic | ((index >= first) & (index < n - dropped))).astype(float))


def _forward(n, periodic):
    return _keep(n, 0, 1, periodic) @ sparse.csr_matrix(np.roll(np.eye(n), 1, 1) - np.eye(n))


def _central(n, periodic):
    eye = np.eye(n)
    return _keep(n, 1, 1, periodic) @ sparse.csr_matrix(
        np.roll(eye, 1, 1) + np.roll(eye, -1, 1) - 2 * eye
    )


def gradient(shape, scales, periodic):
    return [s * _along({a: _forward(shape[a], periodic)}, shape) for a, s in enumerate(scales)]


def hessian(shape, scales, periodic):
    first = gradient(shape, scales, periodic)
    return [
        scales[a] ** 2 * _along({a: _central(shape[a], periodic)}, shape)
        if a == b
        else first[a] @ first[b]
        for a, b in itertools.product(range(len(shape)), repeat=2)
    ]


def blur(shape, psf, periodic):
    """The matrix K and the shape of the scene that it reads."""
    if psf is None:
        return sparse.eye(math.prod(shape)), shape
    psf = psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape) / psf.sum()
    scene = shape if periodic else tuple(n + k - 1 for n, k in zip(shape, psf.shape, strict=True))
    matrix = np.zeros((*shape, *scene))
    for pixel, tap in itertools.product(np.ndindex(shape), np.ndindex(psf.shape)):
        source = [
            (i - (j - k // 2)) % n if periodic else i + k - 1 - j
            for i, j, k, n in zip(pixel, tap, psf.shape, shape, strict=True)
        ]
        matrix[(*pixel, *source)] += psf[tap]
    return sparse.csr_matrix(matrix.reshape(math.prod(shape), -1)), scene


def packets(image, wavelet, depth):
    """The coefficients of the full packet bases of each depth, by PyWavelets."""
    bands, found = [image], []
    for _ in range(depth):
        bands = [c for band in bands for c in pywt.dwtn(band, wavelet, "periodization").values()]
        found += [band.ravel() for band in bands]
    return np.concatenate(found)


def _norms(parts):
    return cp.norm(cp.hstack(parts), 2, axis=1)


def _regulariser(model, u, scene, scales, periodic):
    first = gradient(scene, scales, periodic)
    if isinstance(model, tv.SecondOrderTV):
        return cp.sum(_norms([h @ u for h in hessian(scene, scales, periodic)])), []
    if isinstance(model, tv.RelaxedTV):
        p = [cp.Variable(u.shape) for _ in first]
        return cp.sum(_norms(p)), [
            sum(d.T @ (q - d @ u) for d, q in zip(first, p, strict=True)) == 0
        ]
    if isinstance(model, tv.TGV):
        w = [cp.Variable(u.shape) for _ in first]

        def inside(*axes):
            return _along({a: _keep(scene[a], 0, axes.count(a), periodic) for a in axes}, scene)

        near = [inside(a) @ (d @ u - w[a]) for a, d in enumerate(first)]
        bend = [
            inside(a, b) @ (first[a] @ w[b] + first[b] @ w[a]) / 2
            for a, b in itertools.product(range(len(scene)), repeat=2)
        ]
        return cp.sum(_norms(near)) + model.ratio * cp.sum(_norms(bend)), []
    steps = [d @ u for d in first]
    if isinstance(model, tv.HalfQuadratic):
        if model.potential == "huber":
            small = cp.Variable(cp.hstack(steps).shape)
            large = cp.sum(_norms([cp.hstack(steps) - small]))
            return large + cp.sum_squares(small) / (2 * model.edge), []
        steps.append(np.full((u.shape[0], 1), model.edge))
    return cp.sum(_norms(steps)), []


def optimum(image, model, psf=None, axes=None, spacing=None, boundary="open"):
    """The least energy, and the minimiser inside the frame."""
    shape = image.shape[:-1] if axes and axes.endswith("S") else image.shape
    data, periodic = image.reshape(math.prod(shape), -1), boundary == "periodic"
    scales = [min(spacing) / s for s in spacing] if spacing else [1.0] * len(shape)
    matrix, scene = blur(shape, psf, periodic)
    u = cp.Variable((math.prod(scene), data.shape[1]), nonneg=getattr(model, "nonnegative", False))
    energy, constraints = _regulariser(model, u, scene, scales, periodic)
    residual, term = matrix @ u - data, getattr(model, "data_term", "gaussian")
    if isinstance(model, tv.PacketTV):
        padding = [(0, -n % 2**model.depth) for n in shape]
        pixels = [np.pad(e.reshape(shape), padding) for e in np.eye(len(data))]
        for shift in range(model.shifts):
            moved = [np.roll(e, -shift, range(len(shape))) for e in pixels]
            atoms = np.array([packets(e, model.wavelet, model.depth) for e in moved]).T
            constraints.append(cp.abs(sparse.csr_matrix(atoms) @ residual) <= model.threshold)
    elif getattr(model, "sigma", None):
        constraints.append(cp.norm(residual, "fro") <= model.sigma * data.size**0.5)
    elif term == "poisson":
        energy = model.weight * energy + cp.sum(cp.kl_div(data, matrix @ u + model.background))
    elif term == "l1":
        energy = model.weight * energy + cp.sum(cp.abs(residual))
    else:
        energy = model.weight * energy + cp.sum_squares(residual) / 2
    value = cp.Problem(cp.Minimize(energy), constraints).solve(cp.CLARABEL)
    frame = [slice((m - n) // 2, (m - n) // 2 + n) for n, m in zip(shape, scene, strict=True)]
    return value, u.value.reshape(*scene, -1)[tuple(frame)].reshape(image.shape)
