"""
Restore a movie from zarr to zarr
=================================

``restore_lazy`` returns a dask array. Only a few frames are in memory at a time, so the same code
serves a movie of any length.
"""

import tempfile
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import napari_tv as tv

psf = tv.psf.gaussian(1.2)
clean = np.stack([data.coins()[t : t + 96, :128] for t in range(6)])
blurred = tv.degrade(clean, psf, sigma=4, axes="TYX")

with tempfile.TemporaryDirectory() as folder:
    source, target = Path(folder, "movie.zarr"), Path(folder, "restored.zarr")
    da.from_array(blurred, chunks=(1, -1, -1)).to_zarr(source)
    tv.restore_lazy(da.from_zarr(source), tv.ROF(), psf, axes="TYX").to_zarr(target)
    restored = da.from_zarr(target).compute()
print(f"{tv.metrics.psnr(clean, blurred):.1f} dB to {tv.metrics.psnr(clean, restored):.1f} dB")

pictures = {"The first frame": blurred[0], "Restored": restored[0]}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=255)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
