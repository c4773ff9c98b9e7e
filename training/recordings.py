"""Simulated recordings whose noise is known: a scene, an instrument, and how the file stores it."""

from dataclasses import dataclass, replace

import cameras
import numpy as np
import sensors
from dice import Dice, blur
from scenes import Library

from napari_tv.core.arrays import Array, Shape
from napari_tv.noise.features import Companion


@dataclass(frozen=True)
class Recording:
    """
    Attributes
    ----------
    image, noise, clean
        ``(samples, Y, X)``. ``noise`` is the noise before any clipping, or another draw like it.
        ``clean`` is the image without noise, where that is known.
    companion, companion_kind
        Another plane, frame or channel, recorded alike.
    shared
        The share of the noise's variance that the companion has too.
    is_clipped
        Whether values below some limit were cut off, as opposed to counted.
    is_merge
        Whether the colour samples are separate channels with noise of their own.
    """

    source: str
    image: Array
    noise: Array
    clean: Array | None
    is_white: bool
    companion: Array | None = None
    companion_kind: Companion = Companion.NONE
    shared: float = 0.0
    is_clipped: bool = False
    is_merge: bool = False


def _companion_kind(dice: Dice) -> Companion:
    return dice.pick(dict(zip(Companion, (72, 12, 12, 4), strict=True)))


def _shared_noise(dice: Dice, kind: Companion) -> float:
    """Interpolation along z correlates planes, and a fixed pattern is common to all frames."""
    if kind == Companion.NEXT_PLANE and dice.chance(0.25):
        return dice.uniform(0.1, 0.9)
    return dice.uniform(0.03, 0.55) if kind == Companion.NEXT_FRAME and dice.chance(0.3) else 0.0


def _channel(
    dice: Dice, library: Library, shape: Shape, hard: bool, alone: bool = False
) -> Recording:
    make = dice.pick(sensors.HARD_INSTRUMENTS if hard else sensors.INSTRUMENTS)
    kind = Companion.NONE if alone else _companion_kind(dice)
    usual = {
        sensors.photon_counter: library.fluorescent,
        sensors.bright_fluorescence: library.fluorescent,
        sensors.scanner: library.fluorescent,
        sensors.noiseless: library.fluorescent,
        sensors.tomograph: library.radiograph,
        sensors.scintillator: library.radiograph,
    }.get(make, library.grey)
    scene = (usual if dice.chance(0.8 if hard else 0.45) else library.grey)(shape)
    if dice.chance(0.04):
        scene = 0 * scene + 0.5
    elif dice.chance(0.02):  # A raw colour mosaic.
        scene = (library.colour(shape) * cameras.bayer(shape)).sum(axis=0)
    elif kind == Companion.NEXT_FRAME and dice.chance(0.08):  # Detail as fine as the noise.
        scene = np.abs(scene + dice.log_uniform(0.1, 0.5) * dice.white(shape))
    expose = make(dice, scene, library)
    clean, noise, is_white = expose(scene)
    companion, shared = None, _shared_noise(dice, kind)
    if kind != Companion.NONE:
        other = library.changed(scene[None])[0]
        if kind == Companion.OTHER_CHANNEL:
            expose = make(dice, other, library)
        second = expose(other)
        if kind == Companion.NEXT_FRAME and shared:
            pattern = (shared / (1 - shared)) ** 0.5 * noise.std() * dice.white(shape)
            noise, second_noise = noise + pattern, second.noise + pattern
        else:
            second_noise = shared * noise + (1 - shared**2) ** 0.5 * second.noise
        companion = (second.clean + second_noise)[None]
    return Recording(
        source=make.__name__,
        image=(clean + noise)[None],
        noise=noise[None],
        clean=clean[None],
        is_white=is_white,
        companion=companion,
        companion_kind=kind,
        shared=shared,
    )


def _photograph(dice: Dice, library: Library, shape: Shape, hard: bool) -> Recording:
    """The camera's processing is not linear, so its noise is the difference of two shots."""
    scene, photograph = library.colour(shape), cameras.camera(dice, shape, high_iso=hard)
    image, second, is_grey = photograph(scene), photograph(scene), dice.chance(0.12)
    if is_grey:
        image, second = (shot.mean(axis=0, keepdims=True).round() for shot in (image, second))
    noise = (image - second) / np.float32(2**0.5)
    found = Recording("camera", image, noise, clean=None, is_white=False, is_clipped=True)
    if is_grey or dice.chance(0.92):
        return found
    companion = second if dice.chance(0.5) else photograph(library.changed(scene))
    return replace(found, companion=companion, companion_kind=Companion.NEXT_FRAME)


def _colour_picture(dice: Dice, library: Library, shape: Shape) -> Recording:
    """A picture that is clean but for its compression, with noise added afterwards, or none."""
    scene = library.colour(shape)
    if dice.chance(0.5):
        scene = blur(scene, dice.log_uniform(0.4, 1.5))
    if dice.chance(0.3):
        scene = cameras.jpeg(255 * scene, int(dice.uniform(65, 98)), int(dice.integers(3))) / 255
    make = dice.pick(
        {
            sensors.noiseless: 1.5,
            sensors.gaussian: 5,
            sensors.photon_counter: 2,
            sensors.smoothed: 1,
        }
    )
    expose, kind = make(dice, scene, library), Companion.NONE
    clean, noise, is_white = expose(scene)
    if dice.chance(0.12):  # The samples share some noise, or all of it in a grey picture.
        share = dice.uniform(0.2, 1.3)
        noise = min(share, 1) * noise[0] + max(1 - share**2, 0) ** 0.5 * noise
        clean = np.broadcast_to(clean[0], clean.shape) if share > 1 else clean
    companion = None
    if dice.chance(0.1):
        kind = dice.pick({Companion.NEXT_FRAME: 2, Companion.NEXT_PLANE: 1})
        companion = np.add(*expose(library.changed(scene))[:2])
    return Recording(
        f"colour {make.__name__}", clean + noise, noise, clean, is_white, companion, kind
    )


def _merge(dice: Dice, library: Library, shape: Shape) -> Recording:
    """Fluorescence channels stored as red, green and blue. One may be empty."""
    channels = [_channel(dice, library, shape, hard=False, alone=True) for _ in range(3)]
    scales = np.array([dice.log_uniform(0.1, 1) / (np.ptp(c.image) + 1e-9) for c in channels])
    if dice.chance(0.3):
        scales = np.array([dice.log_uniform(0.3, 1) / (c.noise.std() + 1e-3) for c in channels])
    scales[dice.integers(3)] *= dice.chance(0.7)
    image, noise = (
        np.concatenate([getattr(c, part) for c in channels]) * scales[:, None, None].astype("f4")
        for part in ("image", "noise")
    )
    is_white = all(channel.is_white for channel in channels)
    return Recording("merge", image, noise, image - noise, is_white, is_merge=True)


def _stored(dice: Dice, found: Recording) -> Recording:
    """With a gamma, clipping, rounding or compression."""
    image, noise, clean, companion = found.image, found.noise, found.clean, found.companion
    assert clean is not None
    level, changes = float(noise.std()) + 1e-9, []
    if dice.chance(0.08):
        black, power = (
            np.quantile(image, 0.001) - dice.log_uniform(0.3, 10) * level,
            dice.uniform(0.4, 0.8),
        )
        changes.append(lambda x: np.maximum(x - black, 0).astype(np.float32) ** power)
        image, clean = changes[-1](image), changes[-1](clean)
        noise = image - clean
    limits = [-np.inf, np.inf]
    if dice.chance(0.17):
        limits[0] = float(np.quantile(image[:, ::2, ::2], dice.log_uniform(0.003, 0.85)))
    if dice.chance(0.12):
        limits[1] = float(np.quantile(image[:, ::2, ::2], 1 - dice.log_uniform(0.002, 0.8)))
    is_clipped = bool(image.min() < limits[0] < limits[1])
    if limits[0] < limits[1]:
        changes.append(lambda x: x.clip(*limits))
        image, clean = changes[-1](image), changes[-1](clean)
    is_white = found.is_white
    if dice.chance(0.4) and np.ptp(image):
        lowest = float(image.min())
        step = float(np.ptp(image)) / dice.log_uniform(40, 255 if dice.chance(0.7) else 4000)
        quality = (
            int(dice.uniform(70, 99)) if np.ptp(image) < 256 * step and dice.chance(0.15) else 0
        )

        def rounded(x: Array) -> Array:
            whole = np.round((x - lowest) / step)
            return lowest + step * (cameras.jpeg(whole, quality) if quality else whole)

        changes.append(rounded)
        before, image = image, rounded(image)
        # Rounding errors are noise only as far as the noise makes them random.
        noise = (
            image - rounded(clean)
            if quality or noise.std() < 0.3 * step
            else noise + image - before
        )
        is_white &= not quality
    for change in changes if companion is not None else ():
        companion = change(companion)
    return replace(
        found,
        image=image,
        noise=noise,
        clean=clean,
        companion=companion,
        is_white=is_white,
        is_clipped=is_clipped,
    )


def _disturbed(dice: Dice, found: Recording) -> Recording:
    """With a very bright object, or with hot pixels. Neither is noise."""
    extra, shape = np.zeros(found.image.shape[1:], np.float32), found.image.shape[1:]
    if dice.chance(0.06):
        extra[tuple(dice.integers(shape))] = 1
        extra = blur(extra, dice.uniform(1, 3))
        extra *= dice.log_uniform(3, 300) * np.ptp(found.image) / extra.max()
    elif dice.chance(0.04):
        hot = dice.random(shape) < dice.log_uniform(1e-4, 4e-3)
        extra[hot] = (
            np.ptp(found.image) * dice.log_uniform(0.3, 20) * dice.uniform(0.3, 1, hot.sum())
        )
    else:
        return found
    return replace(
        found,
        image=found.image + extra,
        clean=None if found.clean is None else found.clean + extra,
        companion=None if found.companion is None else found.companion + extra,
    )


def record(dice: Dice, library: Library, hard: bool = False) -> Recording:
    """A ``hard`` one is of the few kinds that need the most examples."""
    side = dice.pick(
        {dice.log_uniform(24, 100): 2, dice.uniform(100, 180): 4, dice.uniform(180, 256): 3}
    )
    aspect = dice.log_uniform(0.8, 1.12)
    shape = (2 * round(side * aspect / 2), 2 * round(min(side / aspect, 288) / 2))
    shares = {"channel": 78, "photograph": 15, "picture": 5, "merge": 2}
    kind = dice.pick({"channel": 70, "photograph": 30} if hard else shares)
    if kind == "photograph":
        return _disturbed(dice, _photograph(dice, library, shape, hard))
    if kind == "channel":
        found = _channel(dice, library, shape, hard)
    else:
        found = (_colour_picture if kind == "picture" else _merge)(dice, library, shape)
    return _disturbed(dice, _stored(dice, found))
