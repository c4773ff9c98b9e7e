"""Denoise a photograph with nothing to set, and repeat it from the saved recipe."""

from skimage import data

import napari_tv as tv

clean = data.astronaut()[:192, 128:320]
noisy = tv.degrade(clean, sigma=20)
result = tv.restore(noisy)
print(f"{tv.metrics.psnr(clean, noisy):.1f} dB to {tv.metrics.psnr(clean, result.image):.1f} dB")

tv.save_recipe("one-click.json", result)
again = tv.restore(noisy, **tv.load_recipe("one-click.json"))
print("The recipe repeats it:", (again.image == result.image).all())
