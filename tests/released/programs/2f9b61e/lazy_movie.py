"""Deblur a movie from one zarr store into another, a few frames in memory at a time."""

import dask.array as da
import numpy as np
from skimage import data

import napari_tv as tv

psf = tv.psf.gaussian(1.2)
frames = np.stack([data.coins()[t : t + 96, :128] for t in range(6)])
da.from_array(tv.degrade(frames, psf, sigma=4, axes="TYX"), (1, -1, -1)).to_zarr("movie.zarr")

restored = tv.restore_lazy(da.from_zarr("movie.zarr"), tv.ROF(), psf, axes="TYX")
restored.to_zarr("restored.zarr")
print(f"{tv.metrics.psnr(frames, da.from_zarr('restored.zarr')):.1f} dB")
