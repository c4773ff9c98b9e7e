import numpy as np
import napari_tv as tv
from skimage import data

scene = data.camera()[100:164, 180:244] / 30
movie = np.random.default_rng(0).poisson([scene] * 8)
result = tv.restore(movie, tv.Adaptive(temporal=True), axes="TYX")
print(result.model.noise.in_words())
