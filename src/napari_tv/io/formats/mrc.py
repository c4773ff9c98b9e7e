"""MRC, and DeltaVision's variant of it. mrcfile reads the header that they share."""

import struct
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from napari_tv.io.formats.raw import RawArray
from napari_tv.io.image import StoredImage, check_claim, pick
from napari_tv.io.metadata import Channel, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size

_HEADER = 1024
_STACK_OF_IMAGES, _STACK_OF_VOLUMES = 0, 401
"""Space groups."""
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152

_DV_MARK = -16224
_DV_FIELDS = np.dtype(
    {
        "names": ["mark", "integers", "floats", "times", "sequence", "colours", "wavelengths"],
        "formats": ["i2", "i2", "i2", "i2", "i2", "i2", "5i2"],
        "offsets": [96, 128, 130, 180, 182, 196, 198],
        "itemsize": _HEADER,
    }
)
"""What DeltaVision adds. ``integers`` and ``floats`` are the counts in each plane's record."""
_DV_TYPES = {0: "u1", 1: "i2", 2: "f4", 5: "i2", 6: "u2", 7: "i4"}
_DV_ORDERS = ("CTZ", "TZC", "TCZ")


def _pixels(path: Path, header: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    offset = _HEADER + int(header.nsymbt)
    if min(shape) < 1:
        raise ValueError("it holds no image")
    check_claim(np.prod(shape, dtype=float) * dtype.itemsize, max(path.stat().st_size - offset, 0))
    return RawArray(path, shape, dtype, offset).or_loaded()


def _dv_fields(header: Any, order: Any) -> Any:
    return np.frombuffer(header.tobytes(), _DV_FIELDS.newbyteorder(order))[0]


def _squeezed(lengths: dict[str, int]) -> dict[str, int]:
    return {a: n for k, (a, n) in enumerate(lengths.items()) if n != 1 or k >= len(lengths) - 2}


def _time_step(path: Path, header: Any, order: str, lengths: dict[str, int]) -> float:
    """From the time stamps of the first planes of the first and the last time point."""
    integers, floats = _dv_fields(header, order)[["integers", "floats"]].item()
    record, letters = 4 * (integers + floats), list(lengths)[:-2]
    if lengths["T"] < 2 or floats < 2 or header.nsymbt < record * header.nz:
        return 0.0
    apart = int(np.prod([lengths[a] for a in letters[letters.index("T") + 1 :]]))
    first, last = (
        np.fromfile(path, order + "f4", 1, offset=_HEADER + plane * record + 4 * integers + 4)[0]
        for plane in (0, apart * (lengths["T"] - 1))
    )
    return float(last - first) / (lengths["T"] - 1)


def _deltavision(path: Path, header: Any, order: str) -> StoredImage:
    own = _dv_fields(header, order)
    times, sequence, count = own[["times", "sequence", "colours"]].item()
    counts = {"T": max(times, 1), "C": max(count, 1)}
    counts["Z"], rest = divmod(int(header.nz), counts["T"] * counts["C"])
    if rest:
        raise ValueError(
            f"its {header.nz} planes do not divide into {times} times and {count} colours"
        )
    lengths = {a: counts[a] for a in _DV_ORDERS[sequence]} | {
        "Y": int(header.ny),
        "X": int(header.nx),
    }
    steps = zip("XYZ", header.cella.item(), strict=True)
    sizes = {a: Size(float(f"{step:.7g}"), MICROMETRE) for a, step in steps}
    sizes["T"] = Size(_time_step(path, header, order, lengths), SECOND)
    kept, dtype = _squeezed(lengths), np.dtype(order + _DV_TYPES[int(header.mode)])
    return StoredImage(
        _pixels(path, header, tuple(kept.values()), dtype),
        "".join(kept),
        sizes,
        channels=[Channel(emission=positive(wave)) for wave in own["wavelengths"][: counts["C"]]],
    )


def _mrc(path: Path, header: Any, order: str) -> StoredImage:
    """A stack of images may be a tilt series or a movie, so its third axis is not Z."""
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = struct.unpack_from(order + "2i", header.tobytes(), _IMOD_STAMP_AT)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    mapping = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    letters = ["XYZ"[k - 1] for k in (mapping if sorted(mapping) == [1, 2, 3] else (3, 2, 1))]
    lengths = dict(zip(letters, (int(header.nz), int(header.ny), int(header.nx)), strict=True))
    if header.ispg == _STACK_OF_IMAGES:
        lengths = {"Q" if a == letters[0] else a: n for a, n in lengths.items()}
    elif header.ispg >= _STACK_OF_VOLUMES and header.mz:
        lengths = {"Q": int(header.nz // header.mz)} | lengths | {letters[0]: int(header.mz)}
    cells = zip("XYZ", header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = {a: Size(float(f"{cell / n:.7g}"), "angstrom") for a, cell, n in cells if n}
    origin = {a: Size(at, "angstrom") for a, at in zip("XYZ", header.origin.item(), strict=True)}
    kept = _squeezed(lengths)
    return StoredImage(
        _pixels(path, header, tuple(kept.values()), dtype), "".join(kept), sizes, origin=origin
    )


def read(path: Path, series: int) -> StoredImage:
    pick([path], series)
    # DeltaVision's header is no valid MRC, which mrcfile warns of.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header
    order = ">" if header.mode.dtype.byteorder == ">" else "<"
    for own in "<>":
        if _dv_fields(header, own)["mark"] == _DV_MARK:
            return _deltavision(path, header.view(header.dtype.newbyteorder(own)), own)
    return _mrc(path, header, order)
