import napari_tv as tv
from skimage import data

image = tv.degrade(data.camera()[100:228, 180:308], sigma=20, seed=1)
result = tv.restore(image)  # Adaptive
result = tv.restore(image, tv.ROF())
print(result.model, result.converged, result.iterations)

for snapshot in tv.iterate(image, tv.TGV(weight=15)):
    print(snapshot.iterations, snapshot.history.error[-1])

noise = tv.estimate_noise(image)
print(noise.sigma, noise.gain, noise.correlation)
known = tv.restore(image, tv.Adaptive(noise=tv.Noise(sigma=20)))
print(tv.metrics.psnr(known.image, result.image, data_range=255))

tv.save_recipe("rof.json", result)  # or a model, a tv.Recipe or a result layer
again = tv.restore(image, **tv.load_recipe("rof.json"))  # or a result file
assert (again.image == result.image).all()

import napari

viewer = napari.Viewer()
layer = viewer.add_image(image)
restored = tv.apply(viewer, layer, tv.ROF(15))  # waits, and returns the new layer

running = tv.apply(viewer, layer, tv.TGV(), block=False)  # for the console
print(running.progress, running.done)  # there is also running.cancel()
restored = running.result(timeout=120)
