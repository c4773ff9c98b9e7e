"""Fitting how far a doubtful estimate is lowered: see ``napari_tv.noise.interpretation``.

Each candidate rule is tried with the real filter on new simulated recordings. The loss is the error
of the result over that of the input, in dB. A result that is worse than its input has erased
structure, and that excess counts several times.
"""

import itertools
from pathlib import Path

import numpy as np
from dice import Dice
from recordings import Recording, record
from scenes import Library

import napari_tv as tv
from examples import described
from napari_tv.core import threads
from napari_tv.core.arrays import Array
from napari_tv.noise import interpretation, regressor
from napari_tv.noise.interpretation import Caution

# All chosen.
CANDIDATES = [Caution(*pair) for pair in itertools.product((0.5, 1, 2, 4), (0.15, 0.3, 0.5))]
RECORDINGS_A_TRIAL = 250
ERASURE = 10  # A decibel below the input counts this many times a decibel above it.
TOLERATED_LOSS = 0.2  # In dB: what caution may cost on the simulations. See ``chosen``.
_LEAST_ERROR = 0.02  # Of the scene's contrast. A smaller error is as good as none.
_MOST_GAIN = 12  # In dB. An empty field could otherwise gain without limit.
_MOST_PIXELS = 200 * 200


def _error(recording: Recording, image: Array) -> float:
    """The mean squared error. A camera has no clean image, and its second shot stands in."""
    if recording.clean is not None:
        return float(np.mean(np.square(image - recording.clean)))
    second, variance = recording.image - 2**0.5 * recording.noise, np.mean(recording.noise**2)
    return float(max(np.mean(np.square(image - second)) - variance, 0))


def _loss(recording: Recording, noise: tv.Noise) -> float:
    model = tv.Adaptive(noise=noise)
    result = tv.restore(recording.image, model, axes="SYX").image
    contrast = np.ptp(np.quantile(recording.image, (0.16, 0.84))) / 2
    floor = (_LEAST_ERROR * contrast) ** 2 + 1e-20
    change = 10 * np.log10(
        (_error(recording, result) + floor) / (_error(recording, recording.image) + floor)
    )
    return float(ERASURE * change if change > 0 else max(change, -_MOST_GAIN))


def chosen(losses: Array) -> Caution:
    """The most cautious of the candidates that lose little more than the best one.

    On recordings like those that it was fitted on, the regressor's uncertainty is right. Real
    pictures differ from them, and the best candidate would erase some of their textures.
    """
    return CANDIDATES[np.argmax(np.where(losses < losses.min() + TOLERATED_LOSS, losses, -np.inf))]


def trial(weights_file: Path, seed: int, index: int) -> Array:
    """The mean loss of each candidate, on recordings that the regressor has not seen."""
    weights = {name: array.astype(np.float32) for name, array in np.load(weights_file).items()}
    dice, losses = Dice(seed, index, 1), []
    library = Library(dice, RECORDINGS_A_TRIAL // 4)
    with threads.limit(1):
        while len(losses) < RECORDINGS_A_TRIAL:
            recording = record(dice, library)
            if recording.is_merge or recording.image[0].size > _MOST_PIXELS:
                continue
            found, _, origin, unit = described(recording)
            if found is None:
                continue
            prediction = regressor.predict(found.rows, weights)
            noises = [interpretation.noise_of(found, prediction, own) for own in CANDIDATES]
            known = {n: _loss(recording, n.in_units(origin, unit)) for n in set(noises)}
            losses.append([known[noise] for noise in noises])
    return np.mean(losses, axis=0)
