"""
Compare the papers' models
==========================

The models of the four papers and the default restore one noisy picture. Each chooses its own
parameters. ROF turns slopes into steps, and second-order TV avoids that but softens the edges.
"""

import matplotlib.pyplot as plt
from skimage import data

import napari_tv as tv

clean = data.camera()[80:208, 180:308]
noisy = tv.degrade(clean, sigma=20)

pictures = {"Clean": clean, "Noisy": noisy}
models = tv.ROF, tv.SecondOrderTV, tv.RelaxedTV, tv.HalfQuadratic, tv.PacketTV, tv.Adaptive
for model in models:
    pictures[model.__name__] = restored = tv.restore(noisy, model()).image
    print(f"{model.__name__}: {tv.metrics.psnr(clean, restored, data_range=255):.1f} dB")

figure, panels = plt.subplots(2, 4, figsize=(9, 5), layout="constrained")
for panel, (title, picture) in zip(panels.flat, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=255)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
