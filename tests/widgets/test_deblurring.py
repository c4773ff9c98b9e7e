import numpy as np
import pytest
from scenes import SHAKE, blobs, likeness, noisy, photo

import napari_tv as tv
from napari_tv.io import export
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope
from napari_tv.io.units import Size


def type_optics(widget, kind):
    widget.psf.kind.value = kind
    for name, text in (("na", "1.2"), ("wavelength", "520"), ("refractive_index", "1.33")):
        widget.psf.optics.boxes[name].value = text


@pytest.mark.parametrize("kind", ["widefield", "confocal"])
def test_typed_optics_are_used_shown_and_stored_as_numbers(viewer, dock, settle, kind):
    viewer.add_image(noisy(blobs((3, 15, 17))), scale=(1900, 200, 200), units=("nm",) * 3)
    widget = dock()
    type_optics(widget, kind)
    widget.settings.max_iter.value = "2"
    assert "undersampled" in widget.psf.remark.value
    assert not widget.psf.picture.sections["XZ"].isHidden()
    settle(widget, widget.run, widget.psf.show)
    result, psf = viewer.layers[1:]
    optics = tv.Optics(kind, 1.2, 520, 1.33)
    assert result.metadata["napari_tv"]["psf"] == optics.values()
    np.testing.assert_allclose(psf.data, optics.render((3, 15, 17), (1900, 200, 200)), 1e-5)
    widget.psf.kind.value = "none"
    widget.put(tv.Recipe(psf=optics))
    assert (widget.psf.kind.value, widget.recipe().psf) == (kind, optics)


def test_uncalibrated_pixels_are_refused(viewer, dock):
    viewer.add_image(noisy(blobs((3, 15, 17))))
    widget = dock()
    type_optics(widget, "widefield")
    with pytest.raises(ValueError, match="pixel size"):
        widget.recipe()
    widget.source.spacing.value = "0.3, 0.1, 0.1"
    assert widget.recipe().psf.wavelength == 0.52


def test_the_optics_come_from_the_file(viewer, dock, tmp_path):
    stored = StoredImage(
        noisy(blobs((2, 15, 17))),
        "CYX",
        dict.fromkeys("YX", Size(0.1, "micrometer")),
        channels=[
            Channel(name="DNA", emission=460, kind="widefield"),
            Channel(name="actin", emission=600, kind="confocal", pinhole_micrometres=40),
        ],
        microscope=Microscope(na=1.4, immersion="Oil"),
    )
    export.save(stored, tmp_path / "a.ome.tif", np.dtype("f4"), None, lambda _: None)
    viewer.open(tmp_path / "a.ome.tif", plugin="napari")
    widget = dock()
    widget.psf.kind.value = "widefield"
    assert widget.recipe().psf == tv.Optics("widefield", 1.4, (0.46, 0.6), 1.515)
    assert "channel actin is confocal, but widefield is used" in widget.psf.remark.value
    widget.psf.kind.value = "confocal"
    assert "pinhole of channel actin only as 40 µm" in widget.psf.remark.value
    widget.psf.optics.boxes["pinhole"].value = "1.2"
    assert "pinhole" not in widget.psf.remark.value


def test_an_unknown_blur_is_estimated_and_can_be_cancelled(viewer, dock, settle):
    viewer.add_image(tv.degrade(photo(150, 181), SHAKE, sigma=1))
    widget = dock()
    widget.psf.kind.value = "unknown: estimate it"
    settle(widget, widget.psf.estimate, widget.cancel)
    with pytest.raises(ValueError, match="Press Estimate"):
        widget.recipe()
    settle(widget, widget.psf.estimate)
    assert likeness(widget.recipe().psf, SHAKE) > 0.8
    assert not widget.psf.picture.isHidden()
