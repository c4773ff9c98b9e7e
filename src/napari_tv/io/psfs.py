"""PSFs that fit an image: from its metadata, from a file of beads, or from its own pixels."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array, figure
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope, agreed
from napari_tv.io.units import MICROMETRE, Size, convert
from napari_tv.pipeline.axes import SPATIAL, Layout
from napari_tv.psf import blind, choice
from napari_tv.psf.beads import measured
from napari_tv.psf.checks import check_size, checked
from napari_tv.psf.microscope import Optics
from napari_tv.psf.resampling import resampled

NEEDED = {
    "kind": "kind (widefield or confocal)",
    "na": "numerical aperture",
    "wavelength": "emission wavelength",
    "refractive_index": "refractive index",
}
UNITS = {"wavelength": "nanometer", "excitation": "nanometer", "depth": "micrometer"}
"""Those in which people, and files, state these."""
_AIRY_DIAMETER = 1.22
"""Derived: of the first dark ring, in wavelengths over the numerical aperture."""
_DECIMALS = 12
_SAME_SIZE = 0.03
"""Chosen: voxels that differ by a smaller share are not worth resampling."""
_ESTIMATED_SIDE = 2048
"""Chosen: of a larger picture, only this much round the middle is read."""


def stated_optics(channels: Sequence[Channel], microscope: Microscope) -> dict[str, Any]:
    """The fields of ``Optics`` that the metadata give, in ``UNITS``."""
    found: dict[str, Any] = {
        "kind": agreed(channels, microscope)[1].kind,
        "na": microscope.na,
        "refractive_index": microscope.likely_index,
    }
    for name, values in (
        ("wavelength", [channel.emission for channel in channels]),
        ("excitation", [channel.excitation for channel in channels]),
        ("pinhole", [channel.pinhole_airy for channel in channels]),
    ):
        if values and None not in values:
            found[name] = tuple(values) if len(set(values)) > 1 else values[0]
    return {name: value for name, value in found.items() if value is not None}


def _converted(values: Mapping[str, Any], unit: str | None, power: int) -> dict[str, Any]:
    converted = dict(values)
    for name, stated in UNITS.items():
        if values.get(name):
            factor = convert(Size(1, stated), unit or MICROMETRE) ** power
            converted[name] = np.round(np.multiply(values[name], factor), _DECIMALS).tolist()
    return converted


def optics_in(unit: str | None, values: Mapping[str, Any]) -> Optics:
    """From ``values`` in ``UNITS``, for a spacing in this unit."""
    if missing := [words for name, words in NEEDED.items() if name not in values]:
        raise ValueError(f"Give the microscope's {', '.join(missing)}: the file does not say.")
    return Optics(**_converted(values, unit, power=1))


def optics_of(image: StoredImage, given: Mapping[str, Any]) -> choice.Psf:
    """Each channel's own optics, from the metadata and from values in ``UNITS`` that replace them.
    A tuple among those has an entry for each channel."""
    count, each = image.length("C"), list[choice.Psf]()
    for name, value in given.items():
        if isinstance(value, tuple) and len(value) != count:
            raise ValueError(
                f"{name} has {len(value)} values, one for each channel, but the image has {count}."
            )
    for k in range(count):
        own = {name: v[k] if isinstance(v, tuple) else v for name, v in given.items()}
        stated = stated_optics(image.channels[k : k + 1], image.microscope)
        try:
            each.append(optics_in(image.unit, stated | own))
        except ValueError as error:
            raise ValueError(f"Channel {k}: {error}" if count > 1 else error) from None
    return choice.joined(each)


def optics_remarks(
    channels: Sequence[Channel], microscope: Microscope, given: Mapping[str, Any]
) -> list[str]:
    """Where the optics that result from the ``given`` values differ from what the file says.

    A pinhole in micrometres is not converted. That needs the magnification up to the pinhole, of
    which files state only the objective's part, and too wide a pinhole would deblur too much.
    """
    remarks = []
    for k, channel in enumerate(agreed(channels, microscope)[0]):
        subject = f"channel {channel.name or k}" if len(channels) > 1 else "the image"
        kind = given.get("kind", channel.kind)
        if channel.kind and kind != channel.kind:
            remarks.append(f"The file says that {subject} is {channel.kind}, but {kind} is used.")
        if kind != "confocal" or "pinhole" in given or channel.pinhole_airy:
            continue
        if diameter := channel.pinhole_micrometres:
            text = f"The file gives the pinhole of {subject} only as {figure(diameter)} µm"
            if channel.emission and microscope.na and microscope.magnification:
                airy = _AIRY_DIAMETER * channel.emission / 1000 / microscope.na
                most = figure(diameter / microscope.magnification / airy, 2)
                text += f" ({most} Airy units if only the objective magnifies)"
            remarks.append(f"{text}, so 1 Airy unit is taken. Give the pinhole in Airy units.")
    return remarks


def as_stated(unit: str | None, optics: Optics) -> dict[str, Any]:
    """The inverse of ``optics_in``."""
    return _converted(optics.values(), unit, power=-1)


def _as_volume(image: StoredImage) -> StoredImage:
    """If a file has one long axis besides the plane's and does not say what it is, that is Z."""
    others = [k for k, a in enumerate(image.axes) if a not in "YXS" and image.data.shape[k] > 1]
    if len(others) != 1 or image.axes[others[0]] not in image.guessed + "Q":
        return image
    letters = list(image.axes.replace("Z", "Q"))
    letters[others[0]] = "Z"
    return image.relabelled("".join(letters))


def _planes(image: StoredImage) -> list[Array]:
    """For each channel, its spatial axes in the order Z, Y, X; averaged over all other axes."""
    check_size(image.data.shape)
    data, axes = np.asarray(image.data), image.axes
    if "S" in axes:
        data = np.take(data, range(min(data.shape[axes.index("S")], 3)), axes.index("S"))
    kept = [axes.index(letter) for letter in "C" + SPATIAL if letter in axes]
    data = np.moveaxis(data, kept, range(len(kept)))
    data = data.mean(axis=tuple(range(len(kept), data.ndim)), dtype=np.float64)
    return list(data) if "C" in axes else [data]


def _factors(bead: StoredImage, image: StoredImage, letters: str) -> list[float]:
    """The image's voxel over the bead's, where both are known."""
    factors = []
    for letter in letters:
        own, theirs = (each.sizes.get(letter, Size(1, None)) for each in (bead, image))
        factor = convert(theirs, own.unit) / own.step if own.unit and theirs.unit else 1.0
        factors.append(1.0 if abs(factor - 1) < _SAME_SIZE else factor)
    return factors


class BeadFile:
    """An image of beads; or, if ``exact``, of a finished PSF."""

    def __init__(self, beads: StoredImage, exact: bool = False) -> None:
        self._file = beads = _as_volume(beads)
        self._psfs = [checked(plane) if exact else measured(plane) for plane in _planes(beads)]

    def fitted_to(self, image: StoredImage) -> choice.Psf:
        """On the image's voxels. A single plane takes the focal plane."""
        letters, psfs = "".join(a for a in SPATIAL if a in self._file.axes), self._psfs
        if letters == SPATIAL and ("Z" not in image.axes or len(psfs[0]) == 1):
            if len(psfs[0]) > 1:
                warnings.warn(
                    "The image has no Z, so the PSF's middle plane is used.", stacklevel=2
                )
            letters, psfs = letters[1:], [psf[len(psf) // 2] for psf in psfs]
        factors = _factors(self._file, image, letters)
        if set(factors) != {1.0}:
            check_size(np.divide(psfs[0].shape, factors).tolist())
            ratios = ", ".join(
                f"{figure(f)}× in {a}" for a, f in zip(letters, factors, strict=True)
            )
            warnings.warn(f"The PSF was resampled to the image's voxels: {ratios}.", stacklevel=2)
            psfs = [resampled(psf, factors) for psf in psfs]
        order = [letters.index(a) for a in image.axes if a in letters]
        if len(order) == len(letters):
            psfs = [psf.transpose(order) for psf in psfs]
        return choice.PerChannel(psfs) if len(psfs) > 1 else psfs[0]


def estimated(
    data: Any, layout: Layout, size: int | None, progress: Callable[[float], None]
) -> Array:
    """The blur of a single picture, in grey or colour or as channels."""
    lengths = dict(zip(layout.axes, layout.shape, strict=True))
    if any(n > 1 for letter, n in lengths.items() if letter not in "YXSC"):
        raise ValueError(
            f"A blur is estimated from a single picture, but this image has the axes {layout.axes}."
        )
    window = [
        slice(max(n - _ESTIMATED_SIDE, 0) // 2, (n + _ESTIMATED_SIDE) // 2) for n in layout.shape
    ]
    part = np.asarray(data[tuple(window)])
    images = Layout(layout.axes, part.shape).images(part)
    grey = images.reshape(-1, *images.shape[-2:]).mean(axis=0, dtype=np.float64)
    return blind.estimate(grey, size, progress=progress)
