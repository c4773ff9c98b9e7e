"""From a TIFF's stored values to what they mean: palettes, colour spaces, calibration, turning."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from napari_tv.core.arrays import Array
from napari_tv.io.formats.orientation import each_level, upright
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel

_SMOOTH_PALETTE = 8
"""Chosen: a LUT's mean step between colours is smaller, and an indexed picture's larger."""
JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_LUMA = (299, 1000, 587, 1000, 114, 1000)
"""TIFF's default, as three fractions."""
_UNCONVERTED = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB, PHOTOMETRIC.CFA)
_IMAGEJ_LINE, _SIGNED = 0, (-32768, 1)


def _looked_up(data: Any, table: Array) -> Any:
    if isinstance(data, np.ndarray):
        return table[data.astype(np.intp)]
    return data.map_blocks(lambda block: table[block.astype(np.intp)], dtype=table.dtype)


def _from_palette(image: StoredImage, file: Any, page: Any) -> StoredImage:
    """Microscopy programs store intensities with a LUT in this form, and others indexed colours."""
    table = np.asarray(page.colormap)
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    is_smooth = np.abs(np.diff(table.astype(int))).mean() < _SMOOTH_PALETTE
    if is_smooth and (file.is_imagej or file.is_ome or file.is_lsm or file.is_stk):
        lut = table[:, np.linspace(0, table.shape[1] - 1, 256).astype(int)]
        channels = image.channels or [Channel()]
        if len(channels) == 1 and channels[0].colour is None:
            image = replace(image, channels=[channels[0].with_lut(lut)])
        return image
    if (table == table[0]).all():
        return each_level(image, lambda data: _looked_up(data, table[0]))

    def colours(data: Any) -> Any:
        return np.stack([_looked_up(data, own) for own in table], axis=-1)

    return each_level(image, colours, axes=image.axes + "S", channels=())


def _inverted(data: Any, bits: int) -> Any:
    if data.dtype.kind == "u":
        return data.dtype.type((1 << bits) - 1) - data
    return -data if data.dtype.kind == "f" else ~data


def _mixed(image: StoredImage, mix: Callable[..., list[Any]]) -> StoredImage:
    """``mix`` takes the samples on [0, 1], and gives red, green and blue."""
    axis, dtype = image.axes.index("S"), image.data.dtype
    top = np.iinfo(dtype).max if dtype.kind in "ui" else 1

    def change(data: Any) -> Any:
        samples = [np.take(data, k, axis).astype(np.float32) / top for k in range(data.shape[axis])]
        rgb = np.stack(mix(*samples), axis=axis) * top
        return (rgb if top == 1 else np.clip(np.rint(rgb), 0, top)).astype(dtype)

    return each_level(image, change)


def _from_cmyk(image: StoredImage) -> StoredImage:
    def mix(cyan: Any, magenta: Any, yellow: Any, black: Any, *alpha: Any) -> list[Any]:
        return [*((1 - ink) * (1 - black) for ink in (cyan, magenta, yellow)), *alpha[:1]]

    return replace(_mixed(image, mix), icc=None)


def _from_ycbcr(image: StoredImage, page: Any) -> StoredImage:
    def fractions(values: Any) -> Array:
        return np.divide(values[::2], values[1::2])

    red, green, blue = fractions(page.tags.valueof("YCbCrCoefficients", _LUMA))
    top = (1 << page.bitspersample) - 1
    half = (top + 1) // 2
    ends = fractions(
        page.tags.valueof("ReferenceBlackWhite", (0, 1, top, 1) + (half, 1, top, 1) * 2)
    )
    blacks, spans = ends[::2] / top, (ends[1::2] - ends[::2]) / (top, half - 1, half - 1)

    def mix(*samples: Any) -> list[Any]:
        y, cb, cr = (
            (v - black) / span for v, black, span in zip(samples, blacks, spans, strict=False)
        )
        r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
        return [r, (y - red * r - blue * b) / green, b]

    return _mixed(image, mix)


def _calibrated(image: StoredImage, imagej: dict[str, Any]) -> StoredImage:
    """ImageJ stores signed 16-bit values as unsigned ones with a straight calibration."""
    if imagej["cf"] != _IMAGEJ_LINE:
        return image.remarked("ImageJ's curved calibration of the values is not applied")
    offset, slope = imagej.get("c0", 0), imagej.get("c1", 1)
    dtype = np.int16 if (offset, slope) == _SIGNED and image.data.dtype == np.uint16 else np.float32
    channels = [
        replace(own, limits=own.limits and tuple(sorted(offset + slope * v for v in own.limits)))
        for own in image.channels
    ]
    return each_level(
        image,
        lambda data: (offset + slope * data.astype(np.float32)).astype(dtype),
        channels=channels,
    )


def as_meant(image: StoredImage, file: Any, page: Any) -> StoredImage:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        image = _from_palette(image, file, page)
    elif page.photometric == PHOTOMETRIC.MINISWHITE and "S" not in image.axes:
        if file.is_imagej:  # Intensities under an inverted LUT.
            own = (image.channels or [Channel()])[0]
            image = replace(image, channels=[own.with_lut(Channel().table()[:, ::-1])])
        elif "PhotometricInterpretation" in page.tags:
            image = each_level(image, lambda data: _inverted(data, page.bitspersample))
    elif page.photometric == PHOTOMETRIC.SEPARATED and image.length("S") >= 4:
        image = _from_cmyk(image)
    elif page.photometric == PHOTOMETRIC.YCBCR and page.compression not in JPEG:
        image = _from_ycbcr(image, page)  # A JPEG's decoder has done so already.
    elif page.photometric in _UNCONVERTED:
        image = image.remarked(f"its {page.photometric.name} values are not converted to RGB")
    if "cf" in (file.imagej_metadata or ()):
        image = _calibrated(image, file.imagej_metadata)
    return upright(image, int(page.tags.valueof("Orientation", 1)))
