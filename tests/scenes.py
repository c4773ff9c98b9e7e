"""Pictures for the tests, and one model of each kind."""

import numpy as np
import tifffile
from scipy import ndimage, signal
from skimage import data

import napari_tv as tv

LOPSIDED = np.array([[1.0, 2, 0, 1], [2, 6, 9, 1], [0, 1, 3, 1]])
MODELS = [
    tv.Adaptive(),
    tv.ROF(),
    tv.TGV(),
    tv.SecondOrderTV(),
    tv.RelaxedTV(),
    tv.HalfQuadratic(),
    tv.PacketTV(depth=2, shifts=2),
    tv.PacketThreshold(),
    tv.RichardsonLucy(iterations=30),
]


def name(model):
    return type(model).__name__


def photo(height=97, width=121):
    return data.camera()[90 : 90 + height, 170 : 170 + width].astype(np.float32)


def noisy(image, sigma=15, seed=0):
    return (image + sigma * np.random.default_rng(seed).standard_normal(image.shape)).astype(
        np.float32
    )


def blobs(shape, seed=0):
    """Patches of 50 and 150 in any number of dimensions."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 3)
    return np.where(field > np.median(field), 150, 50).astype(np.float32)


def blurred(scene, psf):
    """The part of the scene in the frame, and its blur, which draws on the rest."""
    seen = signal.convolve(scene, psf / psf.sum(), "valid")
    frame = [
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, seen.shape, strict=True)
    ]
    return scene[tuple(frame)], seen


def rms(a, b):
    return float(np.sqrt(np.mean(np.square(np.subtract(a, b, dtype=float)))))


def pixels(shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)


def ome_set(folder, frames, holder):
    """A file for each frame. The XML is in "each", in the "master", or in a "companion"."""
    paths = [folder / f"t{t}.ome.tif" for t in range(len(frames))]
    root = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="{path.name}">urn:uuid:{t}'
        "</UUID></TiffData>"
        for t, path in enumerate(paths)
    )
    count, height, width = frames.shape
    image = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="{frames.dtype}" '
        f'SizeX="{width}" SizeY="{height}" SizeZ="1" SizeC="1" SizeT="{count}" PhysicalSizeX="0.5" '
        f'PhysicalSizeY="0.5"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image>'
    )
    master = folder / "t.companion.ome" if holder == "companion" else paths[0]
    for t, path in enumerate(paths):
        body = (
            image
            if holder == "each" or path == master
            else f'<BinaryOnly MetadataFile="{master.name}"/>'
        )
        xml = f'{root} UUID="urn:uuid:{t}">{body}</OME>'
        tifffile.imwrite(path, frames[t], metadata=None, description=xml)
    if holder != "companion":
        return paths
    master.write_text(f"{root}>{image}</OME>")
    return [*paths, master]


def hyperstack(path, axes):
    """Writes an ImageJ file with voxels of 0.5 × 0.1 × 0.1 µm, and channels of unlike noise."""
    shape = [{"T": 3, "Z": 5, "C": 2, "Y": 41, "X": 47}[letter] for letter in axes]
    light = np.broadcast_to(20 + blobs((41, 47)), shape).copy()
    if "C" in axes:
        np.moveaxis(light, axes.index("C"), 0)[1] *= 30
    data = np.random.default_rng(0).poisson(light).astype(np.uint16)
    metadata = {"axes": axes, "unit": "um", "spacing": 0.5, "finterval": 2}
    tifffile.imwrite(path, data, imagej=True, resolution=(10, 10), metadata=metadata)
    return data


def _shake():
    t = np.linspace(0, 1, 400)
    edges = np.arange(14) - 6.5
    path = np.histogram2d(4 * np.sin(4 * t), 9 * t**1.5 - 4, bins=(edges, edges))[0]
    return ndimage.gaussian_filter(path, 0.5) / path.sum()


SHAKE = _shake()


def likeness(first, second):
    """The normalised correlation of two kernels at their best shift."""
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)
