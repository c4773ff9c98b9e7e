import napari_tv as tv
from skimage import data

sharp = data.camera()[100:228, 180:308]
psf = tv.psf.gaussian(1.5)
blurred = tv.degrade(sharp, psf, sigma=4)
result = tv.restore(blurred, psf=psf)
assert tv.metrics.psnr(sharp, result.image, 255) > tv.metrics.psnr(sharp, blurred, 255) + 2

stack = tv.read_image("stack.tif")
optics = tv.Optics("widefield", na=1.2, wavelength=0.52, refractive_index=1.33)
result = tv.restore(stack.data, psf=optics, axes=stack.axes, spacing=stack.spacing)
lucy = tv.restore(stack.data, tv.RichardsonLucy(background=100), optics, spacing=stack.spacing)
