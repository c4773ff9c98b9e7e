"""The regressor's training examples: the features of simulated recordings, and their true noise."""

import numpy as np
from dice import Dice
from recordings import Recording, record
from scenes import Library

from napari_tv.core import blas, threads, validity
from napari_tv.core.arrays import Array
from napari_tv.noise import blocks, features, regressor, spectrum
from napari_tv.noise.features import Features

RECORDINGS_A_SHARD = 2000
PLAIN_SHARDS = 42
"""The shards from this one on hold only the hard kinds of recording."""
_PIECES_A_SHARD = 160
_LEAST_POWER = 3e-3
"""Chosen, as a share of the variance. The filter assumes more than this at every frequency."""


def described(recording: Recording) -> tuple[Features | None, Array, float, float]:
    """The features as the estimate computes them; the image that they are of; and its origin and
    unit in the recording's intensities."""
    image = validity.with_nan(recording.image[:, None])[:, 0]
    origin, unit = features.robust_scale([image])
    plane, companion = (
        None if own is None else features.normalised(own, origin, unit)
        for own in (image, recording.companion)
    )
    companions = None if companion is None else [companion]
    return features.describe([plane], companions, recording.companion_kind), plane, origin, unit


def targets(recording: Recording, found: Features, plane: Array, unit: float) -> Array:
    """For each colour band, the values that ``regressor.Prediction`` describes."""
    noise = (recording.noise / unit).astype(np.float32)
    places = blocks.corners(plane.shape[1:], features.MOST_BLOCKS[0])
    _, varying = blocks.usable(blocks.cut(plane, *places))
    energies = features.block_energies(blocks.cut(noise, *places)[:, varying])
    by_bin = features.bin_means(energies, found.bins) / found.bin_references

    bands = np.tensordot(spectrum.cosine(len(noise)).astype(np.float32), noise, 1)
    tables = spectrum.measured(bands, regressor.KNOTS)[0]
    # A trace of white noise keeps the shape of no noise at all defined.
    tables += _LEAST_POWER * bands.var(axis=(1, 2))[:, None, None]
    tables += regressor.LEAST_ENERGY * found.bin_references.min(axis=1)[:, None, None]
    if recording.is_white:
        tables = np.ones_like(tables)
    tables /= features.expected_energy(spectrum.refined(tables, regressor.KNOTS))[:, None, None]
    out = np.zeros((len(bands), regressor.OUTPUTS), np.float32)
    out[:, regressor.BY_BIN] = np.log(by_bin + regressor.LEAST_ENERGY)
    variances = spectrum.variances(spectrum.refined(tables, regressor.KNOTS))
    out[:, regressor.VARIANCE] = np.log(variances)[:, None]
    out[:, regressor.POWER] = np.log(tables).reshape(len(bands), -1)
    out[:, regressor.SHARED] = recording.shared
    out[:, regressor.FLAGS] = recording.is_white, recording.is_clipped, recording.is_merge
    return out


def shard(seed: int, index: int) -> tuple[Array, Array, Array]:
    """Features, targets, and the name of each row's source."""
    dice, rows, values, sources = Dice(seed, index), [], [], []
    with blas.serial(), threads.limit(1):
        library = Library(dice, _PIECES_A_SHARD)
        for _ in range(RECORDINGS_A_SHARD):
            recording = record(dice, library, hard=index >= PLAIN_SHARDS)
            found, plane, _, unit = described(recording)
            if found is not None:
                rows.append(found.rows)
                values.append(targets(recording, found, plane, unit))
                sources += [recording.source] * len(found.rows)
    return np.concatenate(rows, dtype="f2"), np.concatenate(values, dtype="f2"), np.array(sources)
