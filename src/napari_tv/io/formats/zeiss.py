"""Zeiss CZI, through czifile. Each scene is a series, and a mosaic's tiles are put in place."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from napari_tv.core.arrays import Array
from napari_tv.io import metadata
from napari_tv.io.catalogue import ANY_CODEC, Catalogue, check_claim
from napari_tv.io.formats import czi_subblocks, gaps, ome_xml
from napari_tv.io.formats.czi_subblocks import SAMPLES, Mosaic, Subblock
from napari_tv.io.formats.handles import Handle
from napari_tv.io.image import StoredImage
from napari_tv.io.metadata import Channel, Microscope, positive
from napari_tv.io.units import MICROMETRE, SECOND, Size, micrometres, time_step

_IN_A_PLANE = ("Y", "X", SAMPLES)


class _Part(NamedTuple):
    """What the subblocks of one series share. ``zoom`` is stored pixels to a nominal one."""

    scene: int
    samples: int
    zoom: tuple[float, ...]


class _Described(NamedTuple):
    """What the file says of all scenes. The channels' limits are shares of the type's range."""

    sizes: dict[str, Size]
    stamps: Array
    channels: list[Channel]
    microscope: Microscope
    remarks: tuple[str, ...]


def _zoom(block: Subblock) -> tuple[float, ...]:
    return tuple(round(block.stored.get(a, 1) / block.lengths.get(a, 1), 2) for a in "YX")


def _parts(blocks: Sequence[Subblock]) -> dict[_Part, list[Subblock]]:
    """Each plane's finest subblocks, since old files do not mark a pyramid's. The channels of a
    scene form several series if they differ in resolution, or if some are in colour."""
    planes = defaultdict(list)
    for block in blocks:
        place = tuple(k for name, k in block.start.items() if name not in _IN_A_PLANE)
        planes[block.scene, place].append((_zoom(block), block))
    parts = defaultdict(list)
    for zoomed in planes.values():
        finest = max(zoom for zoom, _ in zoomed)
        for zoom, block in zoomed:
            if zoom == finest:
                parts[_Part(block.scene, block.stored[SAMPLES], zoom)].append(block)
    return parts


def _planned_step(xml: Element) -> float | None:
    return positive(xml.findtext(".//Dimensions/T/Positions/Interval/Increment"))


def _sizes(xml: Element) -> dict[str, Size]:
    sizes = {
        distance.get("Id", ""): micrometres(step)
        for distance in xml.iterfind(".//Scaling/Items/Distance")
        if (step := positive(distance.findtext("Value")))
    }
    return sizes | {"T": Size(_planned_step(xml) or 0.0, SECOND)}


def _channels(xml: Element) -> list[Channel]:
    looks = xml.findall(".//DisplaySetting/Channels/Channel")
    channels = []
    for k, own in enumerate(xml.iterfind(".//Information/Image/Dimensions/Channels/Channel")):
        look = looks[k] if k < len(looks) else own
        channels.append(
            Channel(
                name=own.get("Name"),
                colour=metadata.hex_colour(look.findtext("Color")),
                limits=metadata.limits(look.findtext("Low") or 0, look.findtext("High")),
                emission=positive(own.findtext("EmissionWavelength")),
                excitation=positive(own.findtext("ExcitationWavelength")),
                pinhole_airy=positive(own.findtext("PinholeSizeAiry")),
                pinhole_micrometres=positive(own.findtext("PinholeSize")),
                kind=metadata.kind_in(own.findtext("AcquisitionMode")),
            )
        )
    return channels


def _microscope(xml: Element) -> Microscope:
    objectives = xml.findall(".//Information/Instrument/Objectives/Objective")
    named = [ref.get("Id") for ref in xml.iterfind(".//ObjectiveSettings/ObjectiveRef")]
    used = [own for own in objectives if len(objectives) == 1 or own.get("Id") in named]
    objective = used[0] if len(used) == 1 else Element("Objective")
    return Microscope(
        na=positive(objective.findtext("LensNA")),
        immersion=metadata.immersion_in(objective.findtext("Immersion")),
        refractive_index=positive(xml.findtext(".//ObjectiveSettings/RefractiveIndex")),
        magnification=positive(objective.findtext("NominalMagnification")),
    )


def _in_values(channel: Channel, dtype: np.dtype) -> Channel:
    top = np.iinfo(dtype).max if dtype.kind == "u" else 0
    return replace(channel, limits=metadata.limits(*np.multiply(channel.limits or (0, 0), top)))


def _tiles_per_plane(mosaic: Mosaic, outer: int) -> Array:
    gaps.check_plan(
        math.prod(mosaic.shape[:outer]),
        int(np.prod(mosaic.stops[:, :outer] - mosaic.starts[:, :outer], axis=1).sum()),
    )
    counts = np.zeros(mosaic.shape[:outer], np.int32)
    for start, stop in zip(mosaic.starts.tolist(), mosaic.stops.tolist(), strict=True):
        counts[*map(slice, start[:outer], stop[:outer])] += 1
    return counts


def _read(handle: Handle, part: _Part, blocks: list[Subblock], stated: _Described) -> StoredImage:
    blocks = sorted(blocks, key=lambda block: block.tile)
    names = [name for name in blocks[0].start if name not in _IN_A_PLANE] + list(_IN_A_PLANE)
    zoom = {a: blocks[0].stored.get(a, 1) / blocks[0].lengths.get(a, 1) for a in "YX"}
    starts = np.array([[round(b.start.get(a, 0) * zoom.get(a, 1)) for a in names] for b in blocks])
    lengths = np.array([[block.stored.get(a, 1) for a in names] for block in blocks])
    corner = dict(zip(names, starts.min(axis=0).tolist(), strict=True))
    channels = sorted(
        {b.start.get("C", 0) + k for b in blocks for k in range(b.stored.get("C", 1))}
    )
    starts -= starts.min(axis=0)
    if "C" in names:  # Channels in between may belong to another series.
        starts[:, names.index("C")] = np.searchsorted(channels, [b.start["C"] for b in blocks])
    stops = starts + lengths
    kept = [k for k, name in enumerate(names) if stops[:, k].max() > 1 or name in "YX"]
    mosaic = Mosaic.of(handle, blocks, starts[:, kept], stops[:, kept])
    axes = "".join(
        "S" if a == SAMPLES else a if a in "TCZYX" else "Q" for a in np.take(names, kept)
    )
    outer = axes.index("Y")
    check_claim(math.prod(mosaic.shape[outer:]), handle.path.stat().st_size, ANY_CODEC)
    tiles = _tiles_per_plane(mosaic, outer)

    sizes = {a: Size(step / zoom.get(a, 1), unit) for a, (step, unit) in stated.sizes.items()}
    if "T" in axes:
        stamps = stated.stamps[corner["T"] :][: mosaic.shape[axes.index("T")]]
        sizes["T"] = Size(time_step(stamps, sizes["T"].step), SECOND)
    own = [stated.channels[k] for k in channels if 0 <= k < len(stated.channels)]
    image = StoredImage(
        mosaic,
        axes,
        sizes,
        origin={a: Size(corner[a] * sizes[a].step, MICROMETRE) for a in "YX" if a in sizes},
        channels=[] if part.samples > 1 else [_in_values(each, mosaic.dtype) for each in own],
        microscope=stated.microscope,
        remarks=stated.remarks,
    )
    return gaps.recorded(
        image, present=np.asarray(tiles > 0), whole=np.asarray(tiles == tiles.max())
    )


def _names(parts: Sequence[_Part]) -> list[str]:
    scenes: dict[int, list[_Part]] = defaultdict(list)
    for part in parts:
        scenes[part.scene].append(part)
    return [
        f"scene {scene}" + (f" part {k}" if len(own) > 1 else "")
        for scene, own in enumerate(scenes.values())
        for k in range(len(own))
    ]


def catalogue(path: Path) -> Catalogue:
    handle = Handle(path, czi_subblocks.opened)
    with czi_subblocks.quietly(), handle.use() as file:
        blocks = _parts(czi_subblocks.directory(file, path.stat().st_size))
        xml = ome_xml.parse(file.metadata() or "<ImageDocument/>")
        stamps = czi_subblocks.time_stamps(file)
        is_split = file.header.file_part or path.with_stem(f"{path.stem}(1)").exists()
    stated = _Described(
        sizes=_sizes(xml),
        stamps=stamps,
        channels=_channels(xml),
        microscope=_microscope(xml),
        remarks=("if it continues in other files, those are not read",) if is_split else (),
    )
    parts = sorted(blocks)
    return Catalogue(
        names=_names(parts),
        read=lambda series: _read(handle, parts[series], blocks[parts[series]], stated),
        close=handle.close,
    )
