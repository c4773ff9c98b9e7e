"""The metadata that each program keeps in a TIFF, other than OME-XML."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tv.io import metadata
from napari_tv.io.formats.ome_xml import Described
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import (
    MICROMETRE,
    SECOND,
    Size,
    is_for_printing,
    micrometres,
    time_step,
    unit_named,
)

SIZES, ORIGIN = "napari_tv_sizes", "napari_tv_origin"
"""The keys of our own, in tifffile's description."""

_RESOLUTION_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_TESCAN_TAG = 50431
_ELECTRON_MAKERS = re.compile("jeol|hitachi|tescan|phenom|gatan|\\bfei\\b|\\bamt\\b", re.IGNORECASE)
_TIFFFILE_AS_IMAGEJ = "1.11a"


def _plain(sizes: dict[str, Size]) -> Described:
    return Described(sizes, {}, [], Microscope(), None)


def _resolution(page: Any, imagej: dict[str, Any]) -> dict[str, Size]:
    unit = unit_named(imagej.get("unit"))
    unit = unit or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    sizes = {}
    for letter in "XY":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))
        if pixels and (pixels != length or "unit" in imagej):
            own = unit_named(imagej.get(f"{letter.lower()}unit"))
            sizes[letter] = Size(length / pixels, own or unit)
    is_print = "unit" not in imagej and all(map(is_for_printing, sizes.values()))
    return {} if is_print else sizes


def _imagej_channels(imagej: dict[str, Any]) -> list[Channel]:
    count = int(imagej.get("channels", 1))
    luts = imagej.get("LUTs", [])
    luts = [luts] if isinstance(luts, np.ndarray) else luts
    ranges = imagej.get("Ranges") or (imagej.get("min"), imagej.get("max"))
    labels = imagej.get("Labels", [])
    labels = [labels] if isinstance(labels, str) else labels
    if count == 1 and len(set(labels)) > 1:  # They name the slices.
        labels = []
    names = [label.partition("\n")[0] or None for label in labels[:count]]
    channels = []
    for k in range(count):
        channel = Channel(
            name=names[k] if k < len(names) else None,
            limits=metadata.limits(*ranges[2 * k : 2 * k + 2]) if 2 * k + 1 < len(ranges) else None,
        )
        channels.append(channel.with_lut(luts[k]) if k < len(luts) else channel)
    return channels


def _imagej(page: Any, imagej: dict[str, Any]) -> Described:
    """ImageJ itself leaves out a Z step of 1. Other writers leave out one that they do not know."""
    sizes, unit = _resolution(page, imagej), unit_named(imagej.get("unit"))
    means_one = unit and str(imagej.get("ImageJ", _TIFFFILE_AS_IMAGEJ)) != _TIFFFILE_AS_IMAGEJ
    if "spacing" in imagej or means_one:
        unit = unit or next((size.unit for size in sizes.values()), None)
        step = abs(float(imagej.get("spacing", 1)))
        sizes = {"X": Size(1.0, unit), "Y": Size(1.0, unit)} | sizes
        sizes["Z"] = Size(step, unit_named(imagej.get("zunit")) or unit)
    if "finterval" in imagej:
        sizes["T"] = Size(imagej["finterval"], unit_named(imagej.get("tunit", SECOND)))
    origin = {}
    for letter in "ZYX":
        step, own = sizes.get(letter, Size(1.0, None))
        origin[letter] = Size(-float(imagej.get(f"{letter.lower()}origin", 0)) * step, own)
    return Described(sizes, origin, _imagej_channels(imagej), Microscope(), imagej.get("Info"))


def _lsm_optics(info: dict[str, Any], count: int) -> list[Channel]:
    """The channels are the detectors of each track in turn. If their number differs, as in a
    spectral scan, only the bands that the file lists for the channels themselves are used."""
    tracks = (info.get("ScanInformation") or {}).get("Tracks", ())
    listed = [metadata.limits(*1e9 * band) for band in info.get("ChannelWavelength", ())]
    listed = listed if len(listed) == count else [None] * count
    detectors = [
        (
            detector,
            [
                line["Wavelength"]
                for line in track.get("IlluminationChannels", ())
                if line.get("Aquire")
            ],
        )
        for track in tracks
        if track.get("Acquire")
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    if len(detectors) != count:
        shared = metadata.common(tuple(lasers) for _, lasers in detectors) or ()
        detectors = [({}, list(shared))] * count
    channels = []
    for band, (detector, lasers) in zip(listed, detectors, strict=True):
        if str(detector.get("ChannelName")).startswith("ChD"):  # The transmitted light's detector.
            channels.append(Channel(excitation=metadata.common(lasers)))
            continue
        passed = re.search(r"BP ?(\d+)-(\d+)", str(detector.get("FilterName")))
        band = band or (passed and metadata.limits(*passed.groups()))
        band = band or metadata.limits(
            *(positive(detector.get(f"SpiWavelength{end}")) for end in ("Start", "Stop"))
        )
        own = metadata.detecting((band[0], band[1]) if band and band[0] else None, lasers)
        channels.append(replace(own, pinhole_micrometres=positive(detector.get("PinholeDiameter"))))
    return channels


def _lsm(info: dict[str, Any]) -> Described:
    sizes = {a: micrometres(info.get(f"VoxelSize{a}", 0)) for a in "ZYX"}
    stamps = info.get("TimeStamps", ())[: info.get("DimensionTime")]
    sizes["T"] = Size(time_step(stamps, info.get("TimeIntervall")), SECOND)
    origin = {a: micrometres(info.get(f"Origin{a}", 0)) for a in "ZYX"}
    looks = info.get("ChannelColors") or {}
    names, colours = looks.get("ColorNames", ()), looks.get("Colors", ())
    channels = _lsm_optics(info, info.get("DimensionChannels", len(names)))
    for k, (name, colour) in enumerate(zip(names[: len(channels)], colours, strict=False)):
        channels[k] = replace(channels[k], name=name, colour=tuple(colour[:3]))
    objective = (info.get("ScanInformation") or {}).get("Objective", "")
    figures = re.search(r"([\d.]+)x/ ?([\d.]+)", objective)
    magnification, na = map(positive, figures.groups() if figures else (None, None))
    immersion = "Water" if re.search(r"\d W\b", objective) else metadata.immersion_in(objective)
    microscope = Microscope(na=na, immersion=immersion, magnification=magnification)
    return Described(sizes, origin, channels, microscope, None)


def _stk(info: dict[str, Any]) -> Described:
    """MetaMorph's stack. It stamps each plane with a day and the milliseconds since midnight."""
    sizes, unit = {}, unit_named(info.get("CalibrationUnits"))
    if info.get("SpatialCalibration") and unit:
        sizes = {a: Size(positive(info.get(f"{a}Calibration")) or 0, unit) for a in "YX"}
    if step := positive(metadata.common(np.abs(info.get("ZDistance", ())).tolist())):
        sizes["Z"] = Size(step, MICROMETRE)
    if (stamps := info.get("DatetimeCreated")) is not None:
        sizes["T"] = Size(time_step((stamps - stamps[0]) / np.timedelta64(1, "s")), SECOND)
    return _plain(sizes)


def _metaseries(info: dict[str, Any]) -> Described:
    """MetaMorph's later format, a TIFF with XML of its own."""
    sizes, unit = {}, unit_named(info.get("spatial-calibration-units"))
    if info.get("spatial-calibration-state") and unit:
        steps = {a: positive(info.get(f"spatial-calibration-{a.lower()}")) for a in "YX"}
        sizes = {a: Size(step, unit) for a, step in steps.items() if step}
    microscope = Microscope(
        na=positive(info.get("_MagNA_")), refractive_index=positive(info.get("_MagRI_"))
    )
    return Described(
        sizes, {}, [Channel(name=info.get("_IllumSetting_") or None)], microscope, None
    )


def _micro_manager(summary: dict[str, Any]) -> Described:
    """For its stacks without OME-XML. A pixel size of 0 or 1 stands for none."""
    pixel = positive(summary.get("PixelSize_um"))
    sizes = dict.fromkeys("YX", Size(pixel, MICROMETRE)) if pixel and pixel != 1 else {}
    sizes["Z"] = Size(abs(float(summary.get("z-step_um") or 0)), MICROMETRE)
    sizes["T"] = Size(positive(summary.get("Interval_ms")) or 0, "millisecond")
    channels = [Channel(name=str(name)) for name in summary.get("ChNames") or ()]
    return Described(sizes, {}, channels, Microscope(), None)


def _electron_sizes(file: Any, page: Any) -> dict[str, Size] | None:
    """An electron microscope's resolution tags are for printing. None for another instrument."""
    if file.is_fei:
        scan = file.fei_metadata.get("Scan", {})
        sides = (("X", "PixelWidth"), ("Y", "PixelHeight"))
        return {a: micrometres(positive(scan.get(key)) or 0) for a, key in sides}
    if file.is_sem:
        _, *stated = file.sem_metadata.get("ap_image_pixel_size") or ("",)
        return dict.fromkeys("YX", Size(stated[0], unit_named(stated[1]))) if stated[1:] else {}
    if _TESCAN_TAG in page.tags:
        found = re.findall(rb"PixelSize([XY])=([\d.eE+-]+)", bytes(page.tags.valueof(_TESCAN_TAG)))
        return {a.decode(): micrometres(float(step)) for a, step in found}
    maker = " ".join(str(page.tags.valueof(tag, "")) for tag in ("Make", "Model", "Software"))
    return {} if file.is_tvips or _ELECTRON_MAKERS.search(maker) else None


def described(file: Any, page: Any) -> Described:
    if file.is_lsm:
        return _lsm(file.lsm_metadata)
    if file.is_stk:
        return _stk(file.stk_metadata)
    if file.is_metaseries:
        return _metaseries((file.metaseries_metadata or {}).get("PlaneInfo", {}))
    if (file.is_mmstack or file.is_ndtiff) and not (file.is_ome or file.is_imagej):
        return _micro_manager(file.micromanager_metadata.get("Summary", {}))
    own = (file.shaped_metadata or [{}])[0]
    if SIZES in own:
        sizes, origin = (
            {a: Size(*v) for a, v in own.get(key, {}).items()} for key in (SIZES, ORIGIN)
        )
        return Described(sizes, origin, [], Microscope(), own.get("Info"))
    if not file.is_imagej and (found := _electron_sizes(file, page)) is not None:
        return _plain(found)
    return _imagej(page, file.imagej_metadata or own)
