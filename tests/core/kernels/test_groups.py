"""The block kernels against plain NumPy, and the noise's covariance against simulation."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

import napari_tv as tv
from napari_tv.core.kernels import groups, matching
from napari_tv.core.kernels.groups import Rule
from napari_tv.models.adaptive import bases
from napari_tv.models.adaptive.references import Thinning
from napari_tv.models.adaptive.shrinkage import Blocks, Pass, shrink


def rule(*values):
    return Rule(*np.float32(values))


@pytest.mark.parametrize("radius", [8, 16])
def test_matching_finds_nearly_all_the_nearest_blocks(radius):
    plane = np.random.default_rng(0).random((28, 36), np.float32)
    frame = [(radius, radius + 2), (radius, radius)]
    guide = np.pad(plane, frame, constant_values=matching.OUTSIDE)
    pitch = guide.shape[1]
    found = {
        side: matching.Groups(np.zeros((*grid, 16), np.int32), np.ones(grid, np.int32))
        for side, grid in ((8, (8, 6)), (4, (9, 7)))
    }
    search = matching.Search(radius * pitch + radius, 6, 8, radius, pitch)
    matching.match(guide.ravel(), search, *found.values())
    for side, matched in found.items():
        windows, hits = sliding_window_view(guide.astype(float), (side, side)), []
        assert (matched.sizes == 16).all()
        for members in matched.members.reshape(-1, 16):
            y, x = np.divmod(members, pitch)
            distances = np.square(windows - windows[y[0], x[0]]).sum(axis=(2, 3))
            near = distances[y[0] - radius : y[0] + radius + 1, x[0] - radius : x[0] + radius]
            nearest = np.sort(near, axis=None)[:16]
            np.testing.assert_allclose(distances[y, x][:2], nearest[:2], rtol=1e-3)
            assert len(set(members)) == 16
            hits.append(np.mean(distances[y, x] <= 1.001 * nearest[-1]))
        assert np.mean(hits) > 0.87


@pytest.mark.parametrize("shape", [(1, 1, 29, 37), (3, 5, 9, 14), (1, 1, 1, 50), (1, 2, 3, 6)])
@pytest.mark.parametrize("kind", ["bior1.5", bases.COSINE])
@pytest.mark.parametrize("sides", [(8,), (8, 4)])
def test_gains_of_one_give_the_image_back(shape, kind, sides):
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    step = Pass(
        8,
        0.5,
        [Blocks(side, 8, kind, rule(1e12, 0, 1e6, 0, 1), Thinning(np.inf)) for side in sides],
    )
    density = bases.Density.of(tv.Noise(1), shape)
    result = shrink(image, image, np.ones(shape[1:]), density, step, min(shape[1], 2))
    np.testing.assert_allclose(result, image, atol=1e-4)


def test_single_blocks_are_wieners_filter():
    image, pilot = np.random.default_rng(0).standard_normal((2, 1, 1, 8, 8), np.float32)
    step = Pass(8, 0, [Blocks(8, 1, bases.COSINE, rule(0, 1e-4, 1e4, 0, 1), Thinning())])
    density = bases.Density.of(tv.Noise(1), image.shape)
    power = fft.dctn(pilot, norm="ortho") ** 2
    gains = power / (power + 2)
    gains[..., 0, 0] = 1
    expected = fft.idctn(gains * fft.dctn(image, norm="ortho"), norm="ortho")
    result = shrink(image, pilot, np.full((1, 8, 8), 2.0), density, step, 1)
    np.testing.assert_allclose(result, expected, atol=1e-4)


def filtered_in_numpy(image, pilot, corners, atoms, gain):
    """What ``filter_groups`` adds up for one group of blocks that share no noise of variance 1."""
    side, haar = len(atoms), bases.atoms("haar", len(corners), len(corners))
    c, p = (
        np.einsum(
            "mk,ay,bx,kyx->mab",
            haar,
            atoms,
            atoms,
            sliding_window_view(plane, atoms.shape)[*corners.T],
        )
        for plane in (image, pilot)
    )
    gains = gain(c, p)
    gains[0, 0, 0] = 1
    back = bases.window(side)[:, None] * np.linalg.inv(atoms)
    sums = np.zeros(image.shape)
    for (y, x), block in zip(
        corners, np.einsum("mk,ya,xb,mab->kyx", haar, back, back, gains * c), strict=True
    ):
        sums[y : y + side, x : x + side] += block
    return sums


@pytest.mark.parametrize(("side", "kind"), [(8, "bior1.5"), (8, bases.COSINE), (4, "haar")])
@pytest.mark.parametrize(("count", "quartic"), [(16, 0), (4, 2)])
def test_a_group_is_filtered_as_in_numpy(side, kind, count, quartic):
    image, pilot = 2 * np.random.default_rng(0).standard_normal((2, 37, 41), np.float32)
    corners = np.array([(9 * (k // 4) + k % 2, 10 * (k % 4) + k % 3) for k in range(count)])
    (basis,) = bases.for_bands(
        bases.Density.of(tv.Noise(1), (1, 1, 37, 41)), kind, side, 1, (37, 41)
    )
    ones, none = np.ones(image.size, np.float32), np.zeros(0, np.float32)
    planes = groups.Planes(image.ravel(), pilot.ravel(), ones, none, 1, image.size, 41)
    members, (sums, weights) = (
        (corners @ (41, 1)).astype(np.int32),
        np.zeros((2, image.size), np.float32),
    )
    sizes, settings = np.array([count], np.int32), rule(0.3, 0.5, 0.7, quartic, 0)
    groups.filter_groups(planes, members[None], sizes, basis, settings, 1.0, sums, weights)

    def gain(c, p):
        e = 0.3 * c**2 + 0.5 * p**2
        return 1 - 1 / (1 + 0.7 * e + e**2 + quartic * e**4)

    expected = filtered_in_numpy(image, pilot, corners, bases.atoms(kind, side, side), gain)
    np.testing.assert_allclose(sums, expected.ravel(), atol=2e-4)
    assert np.flatnonzero(weights).tolist() == sorted(members)


def test_the_covariance_of_overlapping_blocks_is_that_of_simulated_noise():
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((500, 500)), (0.8, 0))
    noise = tv.Noise(1, correlation=(np.exp(-(np.arange(1, 6) ** 2) / 2.56), ()))
    atoms = bases.atoms(bases.COSINE, 4, 4)
    density = bases.Density.of(noise, (1, 1, 500, 500))
    (basis,) = bases.for_bands(density, bases.COSINE, 4, 1, field.shape)
    table = basis.covariance.reshape(basis.lags, basis.lags, 4, 4)
    values = atoms @ sliding_window_view(field / field.std(), (4, 4)) @ atoms.T
    for dy, dx in np.ndindex(3, 3):
        found = np.mean(values[:400, :400] * values[dy : 400 + dy, dx : 400 + dx], axis=(0, 1))
        np.testing.assert_allclose(table[dy, dx], found, atol=0.05)
