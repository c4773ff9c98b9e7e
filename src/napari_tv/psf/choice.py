"""What ``psf=`` may hold: nothing, an array or optics, for all channels or for each."""

from contextlib import suppress
from typing import Any

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.psf.checks import checked
from napari_tv.psf.microscope import Optics

Single = Array | Optics | None


class PerChannel(tuple[Single, ...]):
    """A PSF for each channel, to be given as ``psf=``.

    Unlike a plain list or tuple of arrays, it is never taken for the planes of a single PSF.

    Parameters
    ----------
    iterable : iterable of array_like, Optics or None
        An entry for each channel along ``C``. A channel with None is only denoised.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_tv as tv
    >>> channels = np.random.default_rng(0).poisson(50, (2, 24, 24))
    >>> psf = tv.psf.PerChannel([tv.psf.gaussian(1.0), None])
    >>> tv.restore(channels, tv.ROF(5), psf, axes="CYX").image.shape
    (2, 24, 24)
    """


Psf = Single | PerChannel


def _is_one_array(entries: Any) -> bool:
    """Whether a list holds the rows or planes of a single PSF, and not a PSF for each channel."""
    if any(entry is None or isinstance(entry, Optics) for entry in entries):
        return False
    if not all(isinstance(entry, np.ndarray) for entry in entries):
        try:
            return np.ndim(entries) <= 3
        except ValueError:
            return False
    return len({entry.shape for entry in entries}) <= 1 and all(e.ndim < 3 for e in entries)


def is_list_of_planes(psf: Any) -> bool:
    """Whether this is a plain list of 2-D arrays, which is read as the planes of one PSF."""
    if type(psf) not in (list, tuple) or not _is_one_array(psf):
        return False
    return all(isinstance(entry, np.ndarray) and entry.ndim == 2 for entry in psf)


def has_optics(psf: Psf) -> bool:
    return any(isinstance(one, Optics) for one in (psf if isinstance(psf, tuple) else [psf]))


def _single(psf: Any) -> Single:
    if isinstance(psf, Optics) and psf.channels():
        raise ValueError("In a list of PSFs, each Optics must describe one channel.")
    return psf if psf is None or isinstance(psf, Optics) else checked(psf)


def checked_choice(psf: Any) -> Psf:
    """Whatever a user gave as ``psf=``, validated and in one of the forms of ``Psf``."""
    if psf is None or isinstance(psf, Optics):
        return psf
    if isinstance(psf, PerChannel) or (isinstance(psf, list | tuple) and not _is_one_array(psf)):
        return PerChannel(map(_single, psf))
    return PerChannel(map(checked, psf)) if np.ndim(psf) == 4 else checked(psf)


def each_channel(psf: Psf, count: int, spatial_axes: int = 3) -> tuple[Single, ...]:
    """The PSF of each of ``count`` channels. An array with one axis more than the image has spatial
    axes holds a PSF for each channel.
    """
    several: tuple[Single, ...] = psf if isinstance(psf, tuple) else ()
    if isinstance(psf, Optics):
        several = psf.channels()
    elif isinstance(psf, np.ndarray) and psf.ndim == spatial_axes + 1 and len(psf) == count > 1:
        several = tuple(map(checked, psf))
    if not several:
        assert not isinstance(psf, tuple)
        return (psf,) * count
    if len(several) != count:
        raise ValueError(
            f"There are {len(several)} PSFs, one for each channel, but the image has {count} "
            "along C. A single PSF has 1 to 3 dimensions."
        )
    return several


def same(first: Psf, second: Psf) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return type(first) is type(second) and bool(first == second)


def joined(psfs: list[Psf]) -> Psf:
    """The PSFs of single channels, combined into one value for ``psf=``."""
    if all(same(psf, psfs[0]) for psf in psfs):
        return psfs[0]
    each = PerChannel(each_channel(psf, 1)[0] for psf in psfs)
    optics = [psf for psf in each if type(psf) is Optics]
    if len(optics) == len(each):
        columns = {name: tuple(one.values()[name] for one in optics) for name in optics[0].values()}
        with suppress(TypeError, ValueError):  # They differ in more than a channel's own numbers.
            return Optics(**{k: v if len(set(v)) > 1 else v[0] for k, v in columns.items()})  # type: ignore[arg-type]
    return each
