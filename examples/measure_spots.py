"""
Measure spots, and check a result
=================================

Denoising lowers the peaks of small spots. ``debias=True`` restores their height.
``check_residual`` finds the places where a result has lost structure. They are ringed below, where
ROF has been given too large a weight on purpose.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import napari_tv as tv

BACKGROUND, HEIGHT = 20, 25  # In photons.
centres = np.s_[12::24, 12::24]
spots = np.zeros((144, 144))
spots[centres] = 1
spots = ndimage.gaussian_filter(spots, 1.5)
noisy = tv.degrade(BACKGROUND + HEIGHT * spots / spots.max(), gain=1)

models = {
    "ROF(weight=15)": tv.ROF(weight=15),
    "Adaptive()": tv.Adaptive(),
    "Adaptive(debias=True)": tv.Adaptive(debias=True),
}
figure, panels = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
display = {"cmap": "gray", "vmin": BACKGROUND - 10, "vmax": BACKGROUND + HEIGHT}
panels[0].imshow(noisy, **display)
panels[0].set(title="Noisy", xticks=[], yticks=[])
for panel, (title, model) in zip(panels[1:], models.items(), strict=True):
    result = tv.restore(noisy, model)
    check = tv.check_residual(noisy, result)
    kept = (result.image[centres].mean() - BACKGROUND) / HEIGHT
    print(f"{title} keeps {kept:.0%} of the height. {check}")
    rows, columns = check.places.T
    panel.imshow(result.image, **display)
    panel.scatter(columns, rows, s=150, facecolors="none", edgecolors="orange")
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
