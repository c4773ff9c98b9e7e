"""A simulated camera: a Bayer mosaic, photon and read noise, demosaicing, gamma, and JPEG."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

GAMMA = 2.2
TENT = np.outer([1, 2, 1], [1, 2, 1])


def develop(light, sharpen):
    """From the light on each photosite, in all three colours, to a picture on 0 to 255."""
    rows, columns = np.indices(light.shape[:2]) % 2
    planes = []
    for colour in range(3):
        sites = (rows + columns == colour).astype(float)
        seen = ndimage.convolve(light[..., colour] * sites, TENT, mode="mirror")
        planes.append(seen / ndimage.convolve(sites, TENT, mode="mirror"))
    picture = 255 * np.stack(planes, axis=-1).clip(0, 1) ** (1 / GAMMA)
    picture += sharpen * (picture - ndimage.gaussian_filter(picture, (1, 1, 0)))
    return picture.clip(0, 255)


def shoot(scene, photons=400, read_noise=2, sharpen=0.0, quality=None, seed=0):
    """The picture without noise, and as the camera stores it. White has so many ``photons``."""
    rng = np.random.default_rng(seed)
    light = 0.02 + 0.9 * (scene / 255) ** GAMMA
    counts = rng.poisson(photons * light) + read_noise * rng.standard_normal(light.shape)
    stored = develop(counts / photons, sharpen).round().astype(np.uint8)
    if quality:
        Image.fromarray(stored).save(file := io.BytesIO(), "JPEG", quality=quality)
        stored = np.asarray(Image.open(file))
    return develop(light, sharpen), stored
