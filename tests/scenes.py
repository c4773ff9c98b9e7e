"""Pictures for the tests, and one model of each kind."""

import numpy as np
from scipy import ndimage, signal
from skimage import data

import napari_tv as tv

LOPSIDED = np.array([[1.0, 2, 0, 1], [2, 6, 9, 1], [0, 1, 3, 1]])
MODELS = [
    tv.Adaptive(),
    tv.ROF(),
    tv.TGV(),
    tv.SecondOrderTV(),
    tv.RelaxedTV(),
    tv.HalfQuadratic(),
    tv.PacketTV(depth=2, shifts=2),
    tv.PacketThreshold(),
]


def name(model):
    return type(model).__name__


def photo(height=97, width=121):
    return data.camera()[90 : 90 + height, 170 : 170 + width].astype(np.float32)


def noisy(image, sigma=15, seed=0):
    return (image + sigma * np.random.default_rng(seed).standard_normal(image.shape)).astype(
        np.float32
    )


def blobs(shape, seed=0):
    """Patches of 50 and 150 in any number of dimensions."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 3)
    return np.where(field > np.median(field), 150, 50).astype(np.float32)


def blurred(scene, psf):
    """The part of the scene in the frame, and its blur, which draws on the rest."""
    seen = signal.convolve(scene, psf / psf.sum(), "valid")
    frame = [
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, seen.shape, strict=True)
    ]
    return scene[tuple(frame)], seen


def rms(a, b):
    return float(np.sqrt(np.mean(np.square(np.subtract(a, b, dtype=float)))))
