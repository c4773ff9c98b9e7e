"""Instruments that record one channel, and the noise that they add.

``instrument`` draws the settings of one and returns a function that exposes it to a scene, so that
several planes can be recorded alike. All ranges are chosen to be wide; none is fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dice import Dice, blur, standardised
from scenes import Library
from scipy import fft, ndimage, signal

from napari_tv.core.arrays import Array


class Exposure(NamedTuple):
    """The expected image, and the noise on it. The noise ``is_white`` if its pixels are
    independent."""

    clean: Array
    noise: Array
    is_white: bool


Instrument = Callable[[Array], Exposure]


def _counts(dice: Dice, photons: Array) -> Array:
    if photons.min() > 30:  # The normal approximation is several times faster.
        return photons + np.sqrt(photons) * dice.white(photons.shape)
    return dice.poisson(photons).astype(np.float32)


def _level(dice: Dice, scene: Array) -> float:
    """A noise level, from far below the scene's contrast to far above it."""
    ratio = dice.log_uniform(0.01, 4) if dice.chance(0.85) else dice.log_uniform(2, 40)
    return ratio * max(float(scene.std()), 0.01)


def noiseless(dice: Dice, scene: Array, library: Library) -> Instrument:
    level = dice.log_uniform(1e-4, 1e-2) * float(scene.std()) * dice.chance(0.6)
    return lambda light: Exposure(light, level * dice.white(light.shape), is_white=True)


def gaussian(dice: Dice, scene: Array, library: Library) -> Instrument:
    level = _level(dice, scene)
    return lambda light: Exposure(light, level * dice.white(light.shape), is_white=True)


def photon_counter(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Photon noise, with the read noise of a camera or the random gain of a PMT or an EMCCD."""
    background = scene.mean() * dice.log_uniform(0.001, 30) * dice.chance(0.85) + 1e-6
    mean = float(scene.mean() + background)
    photons = dice.log_uniform(0.02, 3) if dice.chance(0.3) else mean**2 / _level(dice, scene) ** 2
    scale = max(photons, 0.02) / mean
    read = dice.pick({0.0: 3, dice.log_uniform(0.02, 0.5): 3, dice.log_uniform(0.5, 8): 4})
    if dice.chance(0.1):
        read = dice.log_uniform(0.3, 3) * photons**0.5
    excess = dice.pick({0.0: 2.5, 1.0: 1, dice.uniform(0.1, 0.8): 1})

    def expose(light: Array) -> Exposure:
        expected = (np.maximum(light, 0) + background) * np.float32(scale)
        counts = _counts(dice, expected)
        if excess:
            counts = dice.standard_gamma(np.maximum(counts, 0) / excess, dtype=np.float32) * excess
        return Exposure(expected, counts - expected + read * dice.white(light.shape), is_white=True)

    return expose


def bright_fluorescence(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Tens to thousands of photons at the brightest, and little but read noise in the dark."""
    peak, background = dice.log_uniform(20, 5000), dice.log_uniform(1e-4, 0.05)
    read, lag = dice.log_uniform(0.05, 3), dice.uniform(0, 0.15) * dice.chance(0.3)

    def expose(light: Array) -> Exposure:
        expected = (np.maximum(light, 0) + background) * np.float32(peak)
        noise = _counts(dice, expected) - expected + read * dice.white(light.shape)
        return Exposure(expected, noise + lag * np.roll(noise, 1, axis=-1), is_white=lag < 0.04)

    return expose


def _white_sensor(dice: Dice, scene: Array, library: Library) -> Instrument:
    return (photon_counter if dice.chance(0.7) else gaussian)(dice, scene, library)


def _filtered(
    dice: Dice, sensor: Instrument, change: Callable[[Array], Array], floor: float = 0.0
) -> Instrument:
    """A sensor whose signal and noise pass a linear filter. White noise of ``floor`` times their
    level is added after it."""

    def expose(light: Array) -> Exposure:
        clean, noise = (change(part).astype(np.float32) for part in sensor(light)[:2])
        return Exposure(clean, noise + floor * noise.std() * dice.white(noise.shape), False)

    return expose


def scanner(dice: Dice, scene: Array, library: Library) -> Instrument:
    """The detector of a scanning microscope lags along the line, and may ring."""
    axis, lag = int(dice.choice([-1, -1, -1, -2])), dice.uniform(0.05, 0.75)
    taps = [1, dice.uniform(-0.4, 0.6) * dice.chance(0.4)]

    def lagged(image: Array) -> Array:
        mean = image.mean()
        return mean + signal.lfilter(np.divide(taps, sum(taps)), [1, -lag], image - mean, axis) * (
            1 - lag
        )

    return _filtered(dice, _white_sensor(dice, scene, library), lagged)


def resampled(dice: Dice, scene: Array, library: Library) -> Instrument:
    """An image that was enlarged, deskewed, rotated or registered."""
    zoom, angle = dice.uniform(1, 2.5) ** dice.chance(0.6), dice.normal(0, 0.3) * dice.chance(0.5)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    matrix = turn / (zoom, zoom if dice.chance(0.6) else 1)
    offset, order = dice.random(2), int(dice.choice([1, 1, 3]))

    def moved(image: Array) -> Array:
        return ndimage.affine_transform(image, matrix, offset, order=order, mode="mirror")

    return _filtered(dice, _white_sensor(dice, scene, library), moved)


def smoothed(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Software or a detector's point spread has smoothed or sharpened the noise, and in half of the
    cases the scene with it."""
    width = dice.log_uniform(0.4, 1.4)
    widths = (width, width * dice.log_uniform(0.8, 1.25)) if dice.chance(0.85) else (0.0, width)
    sharpening, radius = dice.uniform(0, 2) * dice.chance(0.3), dice.uniform(0.7, 2)
    floor = dice.log_uniform(0.02, 0.7) * dice.chance(0.65)
    sensor = dice.pick({gaussian: 1, photon_counter: 1})(dice, scene, library)
    is_added_later = dice.chance(0.5)

    def changed(image: Array) -> Array:
        image = blur(image, widths)
        return image + sharpening * (image - blur(image, radius)) if sharpening else image

    def expose(light: Array) -> Exposure:
        exposure = sensor(light)
        noise = standardised(changed(exposure.noise)) + floor * dice.white(light.shape)
        return Exposure(exposure.clean, noise * exposure.noise.std(), is_white=False)

    return expose if is_added_later else _filtered(dice, sensor, changed, floor)


def tomograph(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Filtered back-projection: a ramp under a window, and streaks whose direction varies."""
    shape, level = scene.shape, _level(dice, scene) * dice.log_uniform(0.15, 1)
    cutoff, power = dice.uniform(0.15, 0.55), dice.uniform(2, 4)
    y, x = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    radius, angles = np.hypot(y, x), np.arctan2(y, x)
    ramp = np.sqrt(radius + dice.uniform(0, 0.05)) * np.exp(-((radius / cutoff) ** power))
    fans = [ramp * np.cos(angles - own) ** 4 for own in np.pi * (np.arange(4) + dice.random()) / 4]
    common, streakiness = dice.uniform(0, 0.4) * library.smooth(shape), dice.uniform(0, 0.7)
    strengths = [
        np.exp(common + streakiness * (library.smooth(shape) + dice.normal())) for _ in fans
    ]
    in_matter = (1 + dice.uniform(0, 2) * blur(scene, 5)) if dice.chance(0.6) else 1

    def expose(light: Array) -> Exposure:
        noise = in_matter * sum(
            strength * fft.irfft2(fft.rfft2(dice.white(shape)) * fan.astype("f4"), shape)
            for fan, strength in zip(fans, strengths, strict=True)
        )
        return Exposure(blur(light, 0.2 / cutoff), level * standardised(noise), is_white=False)

    return expose


def speckle(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Coherent imaging: ultrasound, OCT and radar. The noise multiplies the signal."""
    looks, floor = int(dice.integers(1, 5)), dice.log_uniform(0.02, 0.5)
    widths = (dice.log_uniform(0.2, 1.3), dice.log_uniform(0.2, 1.3))
    exponent = dice.pick({1.0: 1, 0.5: 1, 0.05: 1})  # Intensity, amplitude, or nearly a logarithm.

    def expose(light: Array) -> Exposure:
        waves = blur(dice.white((2 * looks, *light.shape)), widths)
        factors = np.square(waves).mean(axis=0) ** exponent
        clean = (np.maximum(light, 0) + floor) ** exponent
        return Exposure(clean, clean * (factors / factors.mean() - 1), is_white=False)

    return expose


def scintillator(dice: Dice, scene: Array, library: Library) -> Instrument:
    """Each X-ray or neutron makes a flash some pixels wide, which a noisy camera then records.
    Stray gamma rays leave bright specks."""
    width, floor = dice.log_uniform(0.6, 5), dice.log_uniform(0.05, 2)
    events = (scene.mean() + floor) / _level(dice, scene) ** 2 / (4 * np.pi * width**2)
    events = float(np.clip(events, 0.01, 1e4))
    camera, core = dice.log_uniform(0.3, 2.5), dice.uniform(0, 0.3) * dice.chance(0.6)
    specks = dice.log_uniform(1e-4, 5e-3) * dice.chance(0.5)

    def spread(image: Array) -> Array:
        return core * blur(image, 0.3 + width / 4) + (1 - core) * blur(image, width)

    def expose(light: Array) -> Exposure:
        expected = (np.maximum(light, 0) + floor) * np.float32(events)
        clean, noise = spread(expected), spread(_counts(dice, expected) - expected)
        level = noise.std()
        noise += camera * level * np.sqrt(clean / clean.mean()) * dice.white(light.shape)
        hits = (dice.random(light.shape) < specks) * dice.exponential(6 * level, light.shape)
        return Exposure(clean, noise + blur(hits, 0.4), is_white=False)

    return expose


Maker = Callable[[Dice, Array, Library], Instrument]
INSTRUMENTS: dict[Maker, float] = {
    noiseless: 8,
    gaussian: 20,
    photon_counter: 36,
    scanner: 8,
    resampled: 6,
    smoothed: 11,
    tomograph: 7,
    speckle: 2.5,
    scintillator: 6,
}
HARD_INSTRUMENTS: dict[Maker, float] = {
    bright_fluorescence: 5,
    smoothed: 6,
    scintillator: 3,
    gaussian: 3,
}
