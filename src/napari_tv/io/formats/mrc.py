"""MRC, and DeltaVision's variant of it. mrcfile describes the header that they share."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import dtypes, utils

from napari_tv.io.catalogue import Catalogue, Refusal, check_claim, single
from napari_tv.io.formats.raw import RawArray
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size, time_step

_HEADER = 1024
_STACK_OF_IMAGES, _STACK_OF_VOLUMES = 0, 401
"""Space groups."""
_MODES_END = 1 << 16
"""Every pixel type that a program has defined has a number below this."""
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
    if min(shape) < 1 or offset < _HEADER:
        raise Refusal("it holds no image")
    check_claim(np.prod(shape, dtype=float) * dtype.itemsize, path.stat().st_size - offset)
    return RawArray(shape=shape, dtype=dtype, path=path, offset=offset)


def _dv_fields(header: Any, order: Any) -> Any:
    return np.frombuffer(header.tobytes(), _DV_FIELDS.newbyteorder(order))[0]


def _squeezed(lengths: dict[str, int]) -> dict[str, int]:
    return {a: n for k, (a, n) in enumerate(lengths.items()) if n != 1 or k >= len(lengths) - 2}


def _time_step(path: Path, header: Any, order: str, lengths: dict[str, int]) -> float:
    """From the time stamp of each time point's first plane."""
    integers, floats = _dv_fields(header, order)[["integers", "floats"]].item()
    record, letters = 4 * (integers + floats), list(lengths)[:-2]
    if lengths["T"] < 2 or floats < 2 or int(header.nsymbt) < record * int(header.nz):
        return 0.0
    apart = int(np.prod([lengths[a] for a in letters[letters.index("T") + 1 :]]))
    records = np.fromfile(path, order + "f4", record // 4 * int(header.nz), offset=_HEADER)
    return time_step(records.reshape(int(header.nz), -1)[::apart, integers + 1][: lengths["T"]])


def _deltavision(path: Path, header: Any, order: str) -> StoredImage:
    own = _dv_fields(header, order)
    times, sequence, count = own[["times", "sequence", "colours"]].item()
    counts = {"T": max(times, 1), "C": max(count, 1)}
    counts["Z"], rest = divmod(int(header.nz), counts["T"] * counts["C"])
    if rest:
        raise Refusal(
            f"its {header.nz} planes do not divide into {times} times and {count} colours"
        )
    lengths = {a: counts[a] for a in _DV_ORDERS[sequence]} | {
        "Y": int(header.ny),
        "X": int(header.nx),
    }
    steps = zip("XYZ", header.cella.item(), strict=True)
    sizes = {a: Size(float(f"{step:.7g}"), MICROMETRE) for a, step in steps}
    if int(header.mode) not in _DV_TYPES:
        raise Refusal(f"its pixel type, mode {header.mode}, is not supported")
    kept, dtype = _squeezed(lengths), np.dtype(order + _DV_TYPES[int(header.mode)])
    data = _pixels(path, header, tuple(kept.values()), dtype)
    sizes["T"] = Size(_time_step(path, header, order, lengths), SECOND)
    return StoredImage(
        data,
        "".join(kept),
        sizes,
        channels=[Channel(emission=positive(wave)) for wave in own["wavelengths"][: counts["C"]]],
    )


def _mrc(path: Path, header: Any, order: str) -> StoredImage:
    """A stack of images may be a tilt series or a movie, so its third axis is not Z."""
    try:
        dtype = utils.dtype_from_mode(header.mode).newbyteorder(order)
    except ValueError:
        raise Refusal(f"its pixel type, mode {header.mode}, is not supported") from None
    stamp, flags = struct.unpack_from(order + "2i", header.tobytes(), _IMOD_STAMP_AT)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    mapping = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    letters = ["XYZ"[k - 1] for k in (mapping if sorted(mapping) == [1, 2, 3] else (3, 2, 1))]
    lengths = dict(zip(letters, (int(header.nz), int(header.ny), int(header.nx)), strict=True))
    if header.ispg == _STACK_OF_IMAGES or path.suffix.lower() in (".mrcs", ".st", ".ali"):
        lengths = {"Q" if a == letters[0] else a: n for a, n in lengths.items()}
    elif header.ispg >= _STACK_OF_VOLUMES and header.mz:
        lengths = {"Q": int(header.nz // header.mz)} | lengths | {letters[0]: int(header.mz)}
    cells = zip("XYZ", header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = {a: Size(float(f"{cell / n:.7g}"), "angstrom") for a, cell, n in cells if n}
    origin = {a: Size(at, "angstrom") for a, at in zip("XYZ", header.origin.item(), strict=True)}
    if not any(header.origin.item()):  # A crystallographic map states its start in voxels.
        starts = zip(letters, (header.nzstart, header.nystart, header.nxstart), strict=True)
        origin = {a: Size(int(k) * sizes[a].step, "angstrom") for a, k in starts if a in sizes}
    kept = _squeezed(lengths)
    return StoredImage(
        _pixels(path, header, tuple(kept.values()), dtype), "".join(kept), sizes, origin=origin
    )


def catalogue(path: Path) -> Catalogue:
    """``mrcfile.open`` would allocate the extended header, however long that claims to be."""
    with path.open("rb") as file:
        raw = file.read(_HEADER)
    if len(raw) < _HEADER:
        raise Refusal("it is truncated: it ends within its header")
    headers: dict[Any, Any] = {
        order: np.frombuffer(raw, dtypes.HEADER_DTYPE.newbyteorder(order)).view(np.recarray)[0]
        for order in "<>"
    }
    for order, header in headers.items():
        if _dv_fields(header, order)["mark"] == _DV_MARK:
            return single(_deltavision(path, header, order))
    # Old programs leave the machine stamp empty, so the order is the one that gives small numbers.
    order = min(headers, key=lambda o: sum(abs(int(headers[o][n])) for n in ("mode", "nx", "mapc")))
    if not 0 <= headers[order].mode < _MODES_END:
        raise Refusal("it is damaged, or is no MRC file")
    return single(_mrc(path, headers[order], order))
