"""The subblocks of a CZI file, and the array that they form.

Python 3.11 has only czifile 2019, whose interface differs from the present one. Only this module
knows of that.
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import czifile
import imagecodecs
import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.io.catalogue import ANY_CODEC, LZW, Refusal, check_claim
from napari_tv.io.formats.arrays import FileArray, selected
from napari_tv.io.formats.handles import Handle

SAMPLES = "0"
_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_MOST_COMPRESSION = {_NONE: 1, _LZW: LZW}


class Subblock(NamedTuple):
    """A box of pixels. ``start`` and ``lengths`` are nominal, along each dimension. ``stored`` are
    its lengths in pixels, which differ in a pyramid and in super-resolution images."""

    number: int
    scene: int
    tile: int
    start: dict[str, int]
    lengths: dict[str, int]
    stored: dict[str, int]
    dtype: np.dtype


@contextmanager
def opened(stream: Any) -> Iterator[Any]:
    with czifile.CziFile(stream) as file:
        yield file


@contextmanager
def quietly() -> Iterator[None]:
    """czifile warns or logs when it has to search for a segment, and then finds it."""
    logger, silence = logging.getLogger("czifile"), logging.NullHandler()
    logger.addHandler(silence)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeHandler(silence)


def _described(number: int, entry: Any) -> Subblock:
    names = [*(entry.dims if hasattr(entry, "dims") else entry.axes)[:-1], SAMPLES]
    start, lengths, stored = (
        {name: n for name, n in zip(names, values, strict=True) if name != "S"}
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    return Subblock(
        number=number,
        scene=entry.start[names.index("S")] if "S" in names else getattr(entry, "scene_index", 0),
        tile=entry.mosaic_index or 0,
        start=start,
        lengths=lengths,
        stored=stored,
        dtype=np.dtype(entry.dtype).base,
    )


def _segment(file: Any, entry: Any) -> Any:
    is_current = hasattr(entry, "read_segment_data")
    return entry.read_segment_data(file) if is_current else entry.data_segment()


def directory(file: Any, file_size: int) -> list[Subblock]:
    """This file's subblocks that are not marked as a pyramid's, and not cut off by its end."""
    entries = [
        (number, entry)
        for number, entry in enumerate(file.subblock_directory)
        if entry.file_part == file.header.file_part and not entry.pyramid_type
    ]
    if entries:
        last = max(entries, key=lambda pair: pair[1].file_position)
        segment = _segment(file, last[1])
        if segment.data_offset + segment.data_size > file_size:
            entries.remove(last)
    # A subblock can reach only as far as the next one's start.
    positions = np.array([entry.file_position for _, entry in entries], np.int64)
    ends = np.append(np.unique(positions), file_size)
    rooms = ends[np.searchsorted(ends[:-1], positions, "right")] - positions
    blocks = [_described(number, entry) for number, entry in entries]
    for block, (_, entry), room in zip(blocks, entries, rooms.tolist(), strict=True):
        if min(*block.stored.values(), *block.lengths.values()) < 1:
            raise Refusal("it is damaged: one of its subblocks has no size")
        claimed = math.prod(block.stored.values()) * block.dtype.itemsize
        check_claim(claimed, room, _MOST_COMPRESSION.get(entry.compression, ANY_CODEC))
    return blocks


def time_stamps(file: Any) -> Array:
    """In seconds, one for each time point; or none."""
    for attachment in file.attachments():
        if attachment.attachment_entry.name == "TimeStamps":
            return np.frombuffer(attachment.data(raw=True), "<f8", offset=8)
    return np.empty(0)


def _decoded(entry: Any, encoded: bytes) -> Array:
    """czifile 2019 knows no Zstandard, and its LZW fails with NumPy 2."""
    if entry.compression == _LZW:
        values = np.frombuffer(imagecodecs.lzw_decode(encoded), np.uint8)
    else:
        header = encoded[0] if entry.compression == _ZSTD_WITH_HEADER else 0
        values = np.frombuffer(imagecodecs.zstd_decode(encoded[header:]), np.uint8)
        if header == 3 and encoded[2] & 1:  # All low bytes come first, then all high ones.
            values = np.ascontiguousarray(values.reshape(2, -1).T)
    pixels = values.reshape(-1).view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    samples = pixels.shape[-1]
    return pixels[..., [2, 1, 0, 3][:samples]] if samples > 1 else pixels


def _pixels(file: Any, number: int) -> Array:
    entry = file.subblock_directory[number]
    segment = _segment(file, entry)
    if hasattr(entry, "read_segment_data"):
        if entry.compression != _NONE and entry.decode is None and entry.compression < 1000:
            raise Refusal(f"its compression, number {int(entry.compression)}, is not supported")
        return np.asarray(segment.data())
    if entry.compression in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return _decoded(entry, segment.data(raw=True))
    if entry.compression not in (_NONE, _JPEG, _JPEG_XR):
        raise Refusal(
            f"its compression, number {entry.compression}, is not supported by the czifile of "
            "Python 3.11. That of a later Python may know it"
        )
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pixels = np.asarray(segment.data(resize=False))
    # czifile 2019 turns BGR into RGB even after the JPEG decoder, which gives RGB already.
    return pixels[..., ::-1] if entry.compression == _JPEG else pixels


@dataclass(frozen=True)
class Mosaic(FileArray):
    """Subblock ``numbers[k]`` covers ``starts[k]`` up to ``stops[k]``. Later ones lie on top, and
    what none covers is 0.

    So that a read need not look at all subblocks, ``by_start`` orders them by their start along
    the axis ``key``, where they begin at ``key_starts`` and are at most ``key_length`` long.
    """

    handle: Handle
    numbers: Array
    starts: Array
    stops: Array
    key: int
    by_start: Array
    key_starts: Array
    key_length: int

    @classmethod
    def of(
        cls, handle: Handle, blocks: Sequence[Subblock], starts: Array, stops: Array
    ) -> "Mosaic":
        key = int(np.argmax([len(np.unique(along)) for along in starts.T]))
        by_start = np.argsort(starts[:, key], kind="stable")
        return cls(
            shape=tuple(stops.max(axis=0).tolist()),
            dtype=np.result_type(*{block.dtype for block in blocks}),
            handle=handle,
            numbers=np.array([block.number for block in blocks]),
            starts=starts,
            stops=stops,
            key=key,
            by_start=by_start,
            key_starts=starts[by_start, key],
            key_length=int((stops - starts)[:, key].max()),
        )

    def _touching(self, low: Array, high: Array) -> Array:
        ends = low[self.key] - self.key_length + 1, high[self.key]
        near = np.sort(self.by_start[slice(*np.searchsorted(self.key_starts, ends))])
        return near[((self.starts[near] < high) & (self.stops[near] > low)).all(axis=1)]

    def __getitem__(self, index: Any) -> Array:
        wanted = selected(index, self.shape)
        shape = [len(along) for along in wanted if isinstance(along, range)]
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        ends = np.array([(a[0], a[-1]) if isinstance(a, range) else (a, a) for a in wanted])
        low, high = ends.min(axis=1), ends.max(axis=1) + 1
        box = np.zeros(high - low, self.dtype)
        for k in self._touching(low, high):
            start, stop = self.starts[k], self.stops[k]
            first, last = np.maximum(start, low), np.minimum(stop, high)
            with self.handle.use() as file:
                pixels = _pixels(file, int(self.numbers[k])).reshape(stop - start)
            box[*map(slice, first - low, last - low)] = pixels[
                *map(slice, first - start, last - start)
            ]
        return box[*(slice(None, None, a.step) if isinstance(a, range) else 0 for a in wanted)]
