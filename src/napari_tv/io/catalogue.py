"""What every format's reader returns, and how it refuses a file."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from napari_tv.io.image import StoredImage
from napari_tv.pipeline.memory import readable

# The most bytes of pixels that one stored byte can give.
DEFLATE = 1040
"""Derived: deflate compresses by 1032 at most."""
LZW = 2800
"""Derived: a code of 12 bits stands for 4096 bytes at most."""
ANY_CODEC = 50_000
"""Chosen: a little above what Zstandard reaches on a constant image."""

_HARMLESS = 50e6
"""Bytes. Chosen: trying to decode this much costs little, however small the file is."""


class Refusal(ValueError):
    """A known reason not to read a file. Its text continues "Cannot read FILE: "."""


class Catalogue(NamedTuple):
    """The images of an opened file.

    The file's directory is parsed once, so that ``read`` costs only as much as the one image whose
    number it is given. ``close`` releases the file. An array that is read on demand reopens it.
    """

    names: Sequence[str]
    read: Callable[[int], StoredImage]
    close: Callable[[], None] = lambda: None


def single(image: StoredImage) -> Catalogue:
    """The catalogue of a file with one image."""
    return Catalogue(names=[""], read=lambda _: image)


def check_claim(claimed: float, stored: int, compression: float = 1.0) -> None:
    """Refuse a header that promises more bytes than the file could hold."""
    if claimed > stored * compression and (compression == 1 or claimed > _HARMLESS):
        raise Refusal(
            f"its header claims {readable(claimed)} of pixels, but it holds "
            f"{readable(max(stored, 0))}: it is truncated or damaged"
        )
