import napari_tv as tv
from skimage import data

sharp = data.camera()[100:228, 180:308]
psf = tv.psf.gaussian(1.5)
blurred = tv.degrade(sharp, psf, sigma=4)
result = tv.restore(blurred, psf=psf)
assert tv.metrics.psnr(sharp, result.image, 255) > tv.metrics.psnr(sharp, blurred, 255) + 2

stack = tv.read_image("stack.tif")
optics = tv.psf.widefield(1.2, 0.52, 1.33, stack.spacing, shape=(7, 15, 15))
model = tv.ROF(data_term="poisson", background=100, nonnegative=True)
result = tv.restore(stack.data, model, optics, axes=stack.axes, spacing=stack.spacing)
