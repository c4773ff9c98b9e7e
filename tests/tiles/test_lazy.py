import dask.array as da
import numpy as np
import pytest
import zarr
from scenes import MODELS, blobs, name, noisy, photo

import napari_tv as tv
from napari_tv.models.significance.refit import REACH
from napari_tv.pipeline.setup import Setup
from napari_tv.tiles.tiling import margins

LOCAL = [model for model in MODELS if not model.why_not_local()]


def departure(image, lazy, model, **options):
    """From the whole-image result, as a share of the range."""
    whole = tv.restore(image, model, **options).image
    assert (lazy.shape, lazy.dtype) == (whole.shape, whole.dtype)
    return np.abs(lazy.compute() - whole).max() / np.ptp(image)


@pytest.mark.parametrize("psf", [None, tv.psf.gaussian(1.2)], ids=["sharp", "blurred"])
@pytest.mark.parametrize("model", LOCAL, ids=name)
def test_tiles_agree_with_the_whole_image(model, psf):
    image = noisy(photo(211, 301), 15) if psf is None else tv.degrade(photo(211, 301), psf, sigma=4)
    lazy = tv.restore_lazy(da.from_array(image, (50, 70)), model, psf, tile=112)
    assert lazy.numblocks == (2, 3)
    assert departure(image, lazy, model, psf=psf) <= 0.005


def test_easy_tiles_take_as_many_steps_as_hard_ones():
    image = noisy(np.hstack([photo(120, 100), np.tile([[0, 0, 90, 90]], (120, 25))]), 10)
    assert departure(image, tv.restore_lazy(image, tv.ROF(20), tile=50), tv.ROF(20)) <= 1e-3


def test_margins_widen_where_there_is_little_noise():
    psf = tv.psf.motion(7, 30)
    image = tv.degrade(photo(211, 301), psf, sigma=1)
    lazy = tv.restore_lazy(image, tv.ROF(), psf, tile=96)
    assert departure(image, lazy, tv.ROF(), psf=psf) <= 0.005


@pytest.mark.parametrize(
    "psf", [None, tv.psf.gaussian(1.2), tv.Optics("widefield", 1.4, 0.52, 1.515)], ids=name
)
def test_margins_hold_the_refit_of_debiasing(psf):
    setup = Setup(np.empty((12, 60, 70)), tv.Recipe(tv.ROF(), psf, spacing=(0.13, 0.13, 0.13)))
    plain, debiased = (margins(setup, tv.ROF(5, debias=flag), 255) for flag in (False, True))
    np.testing.assert_array_equal(np.subtract(debiased, plain), REACH)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((70, 90, 80), {"spacing": (2, 1, 1)}),
        ((131, 150, 4), {}),
        ((131, 150), {"boundary": "periodic"}),
        ((2, 3, 70, 90), {"axes": "TCYX"}),
    ],
    ids=str,
)
def test_other_kinds_of_data(shape, options):
    image = noisy(blobs(shape)).astype(np.int16)
    lazy = tv.restore_lazy(zarr.array(image), tv.ROF(), tile=48, **options)
    assert departure(image, lazy, tv.ROF(), **options) <= 0.005


def test_tiny_chunks_are_merged_and_images_are_separate_tasks():
    image = noisy(blobs((3, 40, 50)))
    lazy = tv.restore_lazy(da.from_array(image, (2, 3, 7)), tv.ROF(), axes="TYX")
    assert lazy.chunks == ((1, 1, 1), (40,), (50,))
    assert departure(image, lazy, tv.ROF(), axes="TYX") < 1e-5


def test_only_a_sample_is_read_before_computing():
    read = []

    def block(block_id=None):
        read.append(block_id)
        return noisy(np.zeros((1, 512, 512)), seed=block_id)

    huge = da.map_blocks(
        block, chunks=((1,) * 50, (512,) * 40, (512,) * 40), meta=np.empty((0, 0, 0), "f4")
    )
    lazy = tv.restore_lazy(huge, tv.ROF(), axes="TYX")
    assert len(read) < 100
    assert lazy[7, :10, :10].compute().std() < 5
    assert len(read) < 300


@pytest.mark.parametrize("model", [tv.RelaxedTV(5), tv.PacketTV(30), tv.ROF(sigma=5)], ids=name)
def test_a_model_that_is_not_local_says_so(model):
    with pytest.warns(UserWarning, match="Seams may show"):
        tv.restore_lazy(da.from_array(photo()), model, tile=32)


def test_a_remark_on_the_psf_becomes_a_warning():
    raw_bead = np.pad(tv.psf.gaussian(1), 3) + 0.05
    with pytest.warns(UserWarning, match="raw image of a bead"):
        tv.restore_lazy(photo(), tv.ROF(5), raw_bead)
