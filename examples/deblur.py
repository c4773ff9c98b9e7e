"""
Remove a known blur
===================

Give ``restore`` a point-spread function (PSF), and it deblurs as well as denoises. Here the camera
has moved by 11 pixels during the exposure.
"""

import matplotlib.pyplot as plt
from skimage import data

import napari_tv as tv

clean = data.camera()[64:256, 160:352]
psf = tv.psf.motion(11, 30)
blurred = tv.degrade(clean, psf, sigma=2)
restored = tv.restore(blurred, psf=psf).image
print(f"{tv.metrics.psnr(clean, blurred):.1f} dB to {tv.metrics.psnr(clean, restored):.1f} dB")

pictures = {"PSF": 255 * psf / psf.max(), "Blurred": blurred, "Restored": restored}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=255)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
