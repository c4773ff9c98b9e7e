"""
Denoise a photograph
====================

The default model estimates the noise, so there is nothing to set. The result's recipe records every
value that was chosen, and repeats the result exactly.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from skimage import data

import napari_tv as tv

clean = data.astronaut()[:192, 128:320]
noisy = tv.degrade(clean, sigma=20)
result = tv.restore(noisy)
print(f"{tv.metrics.psnr(clean, noisy):.1f} dB to {tv.metrics.psnr(clean, result.image):.1f} dB")

with tempfile.TemporaryDirectory() as folder:
    tv.save_recipe(Path(folder, "recipe.json"), result)
    again = tv.restore(noisy, **tv.load_recipe(Path(folder, "recipe.json")))
print("The recipe repeats it:", (again.image == result.image).all())

pictures = {"Noisy": noisy, "Restored": result.image, "Removed": 128 + noisy - result.image}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture.clip(0, 255) / 255)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
