"""
Compare solvers in napari
=========================

``apply`` restores a layer of a viewer. The results of one layer share a convergence plot, which
here compares two solvers of the papers with the default solver. This example opens a window.
"""

# sphinx_gallery_thumbnail_path = "docs/figures/orders-convergence.png"
import napari
from skimage import data

import napari_tv as tv

viewer = napari.Viewer()
layer = viewer.add_image(tv.degrade(data.camera()[64:256, 160:352], sigma=28), name="noisy")
for solver in ("chambolle", "projection", "auto"):
    result = tv.apply(viewer, layer, tv.ROF(weight=25, solver=solver))
    print(f"{solver}: {result.metadata['iterations']} iterations")
napari.run()
