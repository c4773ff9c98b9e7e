import dask.array as da
import numpy as np
import pytest
from scenes import blobs, rms
from scipy import ndimage
from skimage import data

import napari_tv as tv
from napari_tv.cli import main
from napari_tv.models.adaptive.temporal import motion
from napari_tv.tiles.excerpt import Dataset

TEMPORAL = tv.Adaptive(temporal=True)
SCENE = ndimage.gaussian_filter(data.camera()[80:200, 170:300] / 25.0, 0.7)
FRAME = np.s_[..., 20:91, 20:105]


def drifting(scene, step, count=11):
    frames = [ndimage.shift(scene, np.multiply(step, t), mode="mirror") for t in range(count)]
    return np.maximum(frames, 0)


def still(count=11):
    return np.stack([SCENE[FRAME]] * count)


def recorded(movie):
    return np.random.default_rng(0).poisson(movie).astype("f4")


def restored(seen, model=TEMPORAL, axes="TYX", **options):
    return tv.restore(seen, model, axes=axes, **options).image


def gain(clean, seen, **options):
    ours, single = restored(seen, **options), restored(seen, tv.Adaptive(), **options)
    return 20 * np.log10(rms(single, clean) / rms(ours, clean))


def spot(y, x, width):
    rows, columns = np.indices(SCENE[FRAME].shape)
    return np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2))


@pytest.mark.parametrize("shift", [(0, 2.3, -1.6), (1.5, 0, 5), (-1, -0.25, 0.5)])
def test_moving_is_a_shift(shift):
    volume = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(15, 37, 43)), 2)
    moved = motion.moved(volume.astype("f4"), np.full((15, 5, 6, 3), shift, "f4"))
    expected, inner = ndimage.shift(volume, np.negative(shift)), np.s_[5:-5, 8:-8, 8:-8]
    assert rms(moved[inner], expected[inner]) < 0.03 * volume.std()


@pytest.mark.parametrize(("step", "least"), [((0, 0), 4), ((1.3, -1.5), 3)])
def test_neighbouring_frames_help_and_nothing_moves(step, least):
    clean = drifting(SCENE, step)[FRAME]
    seen = recorded(clean)
    assert gain(clean, seen) > least
    for truth, raw, frame in zip(clean, seen, restored(seen), strict=True):
        slopes = np.reshape(np.gradient(truth), (2, -1)).T
        shifts = [np.linalg.lstsq(slopes, (own - truth).ravel())[0] for own in (frame, raw)]
        assert (np.abs(shifts[0]) < np.abs(shifts[1]) + 0.12).all()


def test_spots_that_move_each_their_own_way_gain():
    paths = [(15, 15, 1.2, 2.4), (55, 20, -2.1, 0.7), (20, 70, 2.6, -0.4), (58, 45, 0, 2.2)]
    frames = [sum(spot(y + t * dy, x + t * dx, 1.6) for y, x, dy, dx in paths) for t in range(11)]
    clean = 1 + 20 * np.array(frames)
    assert gain(clean, recorded(clean)) > 1.5


def test_a_flash_stays_in_its_frame():
    flash, seen = 40 * spot(30, 40, 3), recorded(still())
    lit = seen.copy()
    lit[5] += flash
    kept = np.sum((restored(lit) - restored(seen)) * flash, axis=(1, 2)) / np.sum(flash**2)
    assert kept[5] > 0.9 and np.abs(np.delete(kept, 5)).max() < 0.05


def test_each_frame_keeps_its_light_under_bleaching_and_flicker():
    clean = still() * (np.linspace(1, 0.5, 11) * np.resize([1, 1.2, 0.9], 11))[:, None, None] + 100
    seen = recorded(clean - 100) + 100
    assert gain(clean, seen) > 3.5
    np.testing.assert_allclose(restored(seen).mean((1, 2)), seen.mean((1, 2)), atol=0.02)


def test_unrelated_frames_lose_nothing():
    places = np.ndindex(3, 3)
    clean = np.array([data.camera()[130 * y + 60 :, 130 * x + 60 :][:71, :85] for y, x in places])
    assert gain(clean / 25, recorded(clean / 25)) > -0.1


@pytest.mark.parametrize("step", [(0, 0), (1.3, -1.5)])
def test_a_fixed_pattern_is_measured_and_removed(step):
    clean, pattern = drifting(SCENE, step)[FRAME], np.random.default_rng(1).normal(0, 2, (71, 85))
    result = tv.restore(seen := recorded(clean) + pattern, TEMPORAL, axes="TYX")
    assert result.model.noise.fixed == pytest.approx(2, rel=0.2)
    assert np.mean((result.image - clean) * pattern) < 0.1 * pattern.var()
    assert gain(clean, seen) > 0.5


def test_differences_tell_the_noise_under_texture():
    seen = data.grass()[:90, :101] + np.random.default_rng(0).normal(0, 3, (4, 90, 101))
    noise = tv.restore(seen, TEMPORAL, axes="TYX", max_iter=1).model.noise
    assert noise.sigma == pytest.approx(3, rel=0.1) and not noise.doubt


def test_a_volume_is_followed_along_z():
    clean = drifting(blobs((14, 40, 45)) / 10 + 1, (0.4, 0.5, 0), 7)
    assert gain(clean, recorded(clean), axes="TZYX") > 2


@pytest.mark.parametrize("axes", ["TYXS", "TCYX", "YCXT"])
def test_colour_and_channels(axes):
    clean = np.stack([still(7) * share for share in (1, 0.6, 2)], axis=-1)
    clean = clean.transpose(["TYXC".index(letter) for letter in axes.replace("S", "C")])
    assert gain(clean, recorded(clean), axes=axes) > 2.5


def test_with_a_psf():
    psf, clean = tv.psf.gaussian(1.3), 3 * still(7)
    clean[3] += (flash := 150 * spot(30, 40, 2.5))
    seen = recorded(ndimage.convolve(clean, psf[None]))
    assert gain(clean, seen, psf=psf) > 1
    assert restored(seen, psf=psf)[3, 30, 40] == pytest.approx(
        clean[3, 30, 40], abs=0.2 * flash.max()
    )


def test_one_frame_is_a_single_frame_and_two_gain():
    seen = recorded(still(2))
    np.testing.assert_array_equal(restored(seen[:1]), restored(seen[:1], tv.Adaptive()))
    assert gain(still(2), seen) > 0.8


def test_missing_frames_stay_missing_and_harm_no_other():
    seen = recorded(still(9))
    seen[2], seen[5], seen[6, :20, :30] = np.nan, 0, np.nan
    result, sound = restored(seen), [0, 1, 3, 4, 7, 8]
    np.testing.assert_array_equal(np.isnan(result), np.isnan(seen))
    assert not result[5].any()
    single = restored(seen[sound], tv.Adaptive())
    assert rms(result[sound], still(6)) < 0.75 * rms(single, still(6))


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 2, 50), (2, 33, 1), (4, 25, 27), (3, 60)])
@pytest.mark.parametrize("photons", [0, 0.01, 1e6])
def test_any_movie_gives_numbers(shape, photons):
    seen = recorded(np.full(shape, photons))
    assert np.isfinite(restored(seen, axes="TYX" if len(shape) == 3 else "TX")).all()


def test_a_movie_of_copies_is_still_denoised():
    seen = np.repeat(recorded(still(1)), 5, axis=0)
    assert gain(still(5), seen) > -0.5


def test_chunks_and_excerpts_give_the_same():
    seen = recorded(drifting(SCENE, (0.4, 0.7), 27)[:, 40:73, 40:81])
    whole = tv.restore(seen, TEMPORAL, axes="TYX")
    lazy = tv.restore_lazy(da.from_array(seen, (5, 16, 30)), TEMPORAL, axes="TYX")
    assert lazy.numblocks[0] > 2
    np.testing.assert_array_equal(lazy.compute(), whole.image)
    excerpt = Dataset(seen, "TYX").excerpt(whole.recipe, seen, (slice(13, 14),))
    run = excerpt.run(excerpt.read(seen))
    np.testing.assert_array_equal(run.complete().image[excerpt.inner], whole.image[13:14])
    assert run.images_begun == 1


def test_the_time_axis_must_be_known():
    with pytest.raises(ValueError, match="time axis"):
        tv.restore(still(5), TEMPORAL)
    assert "no T" in tv.restore(recorded(SCENE), TEMPORAL).remarks[0]


def test_the_command(tmp_path):
    np.save(tmp_path / "in.npy", seen := recorded(still(4)))
    files = [str(tmp_path / "in.npy"), "-o", str(tmp_path / "out.tif")]
    assert main(["restore", *files, "--axes", "TYX", "--temporal"]) == 0
    assert tv.load_recipe(tmp_path / "out.tif").model.temporal
    np.testing.assert_array_equal(tv.read_image(tmp_path / "out.tif").data, restored(seen))
