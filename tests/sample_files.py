"""Small files in the formats that no library writes, built from their specifications."""

import struct

import h5py
import imagecodecs
import numpy as np
import tifffile
import zarr

CZI_CODECS = {
    0: lambda raw: raw,
    2: imagecodecs.lzw_encode,
    5: imagecodecs.zstd_encode,
    6: lambda raw: b"\3\1\1" + imagecodecs.zstd_encode(raw[::2] + raw[1::2]),
}


def czi(path, subblocks, xml="<ImageDocument/>", compression=0, zoom=1, stamps=(), claim=None):
    """``subblocks`` are pairs of the start along each dimension and a plane. ``zoom`` is stored
    pixels to a nominal one, and ``claim`` a false side of the planes."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    start, entries, segments = 32 + 512, [], b""
    for place, plane in subblocks:
        lengths = {"Y": claim or plane.shape[0], "X": claim or plane.shape[1]}
        kind, position = 3 if plane.ndim == 3 else 1, start + len(segments)
        entry = struct.pack("<2siqii6xi", b"DV", kind, position, 0, compression, len(place))
        for name, first in place.items():
            stored = lengths.get(name, 1)
            entry += struct.pack("<4siifi", name.encode(), first, max(stored // zoom, 1), 0, stored)
        raw = (plane[..., ::-1] if plane.ndim == 3 else plane).tobytes()
        encoded = CZI_CODECS.get(compression, lambda raw: raw[1:])(raw)
        header = (struct.pack("<iiq", 0, 0, len(encoded)) + entry).ljust(256, b"\0")
        segments += segment(b"ZISRAWSUBBLOCK", header + encoded)
        entries.append(entry)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    text = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml.encode()), 0) + xml.encode())
    at = start + len(segments)
    attached = at + len(directory) + len(text)
    times = struct.pack("<2i", 8 + 8 * len(stamps), len(stamps)) + np.array(stamps, "<f8").tobytes()
    entry = struct.pack("<2s10xqi16x8s80s", b"A1", attached, 0, b"CZTIMS", b"TimeStamps")
    attachment = segment(b"ZISRAWATTACH", struct.pack("<i12x128s112x", len(times), entry) + times)
    listed = segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    places = at, at + len(directory), 0, attached + len(attachment)
    header = segment(b"ZISRAWFILE", struct.pack("<i48xqqiq", 1, *places).ljust(512, b"\0"))
    path.write_bytes(header + segments + directory + text + attachment + listed)
    return path


def lif(path, raw, dimensions, offsets=(0,), extra=""):
    """8-bit channels at these ``offsets``. Each dimension is (id, count, step, stride)."""
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
        f'Min="0" Max="255" Unit="" LUTName="{name}" IsLUTInverted="0" BytesInc="{at}" BitInc="0"/>'
        for at, name in zip(offsets, ("Green", "Red"), strict=False)
    )
    described = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Length="{(n - 1) * step}" '
        f'Origin="0" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for k, n, step, stride in dimensions
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="file"><Data><Experiment/></Data>'
        '<Children><Element Name="cells"><Data><Image><ImageDescription>'
        f"<Channels>{channels}</Channels><Dimensions>{described}</Dimensions></ImageDescription>"
        f'{extra}</Image></Data><Memory Size="{len(raw)}" MemoryBlockID="MemBlock_1"/><Children/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, len(raw), 0x2A, 10)
    path.write_bytes(head + block + "MemBlock_1".encode("utf-16-le") + raw)
    return path


def _variant(name, value):
    """One entry of an ND2's binary metadata."""
    key = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*entry) for entry in value.items())
        length = 2 + len(key) + 12 + len(body)
        kind, body = 11, struct.pack("<IQ", len(value), length) + body + bytes(8 * len(value))
    elif isinstance(value, str):
        kind, body = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, code = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
        body = struct.pack(code, value)
    return struct.pack("<BB", kind, len(key) // 2) + key + body


ND2_WIDEFIELD, ND2_CONFOCAL = 0x101, 0x401


def nd2(path, frames, loops, channels, stamps, period=0.0, claim=None, component_claim=None):
    """``frames`` are (Y, X, component), and may be fewer than the ``loops`` T, P and Z plan.
    ``channels`` give each name its modality."""
    height, width, components = frames[0].shape
    attributes = {"uiWidth": width, "uiHeight": claim or height, "uiComp": components}
    attributes |= {"uiWidthBytes": 2 * width * components, "uiSequenceCount": len(frames)}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16}
    planes = {
        f"a{k}": {
            "sDescription": name,
            "uiModalityMask": mask,
            "uiCompCount": component_claim or components // len(channels),
        }
        for k, (name, mask) in enumerate(channels.items())
    }
    line = {"m_ExcitationSpectrum": {"pPoint": {"Point0": {"dWavelength": 488.0, "dTValue": 1.0}}}}
    planes = {key: plane | {"pFluorescentProbe": line} for key, plane in planes.items()}
    picture = {"bCalibrated": True, "dCalibration": 0.25, "dObjectiveNA": 1.4}
    picture["sPicturePlanes"] = {"uiCount": len(planes), "sPlaneNew": planes}
    experiment = {}
    for letter, count in reversed(loops.items()):
        points = {f"i{k:010}": {"dPosX": 100.0 * k} for k in range(count * (letter == "P"))}
        own = {"uiCount": count, "dStart": 0.0, "dPeriod": period, "dDuration": 0.0, "dZStep": 2.0}
        inner = {"ppNextLevelEx": {"i0000000000": experiment}} if experiment else {}
        kind = {"T": 1, "P": 2, "Z": 4}[letter]
        experiment = {"eType": kind, "uLoopPars": own | {"Points": points}, **inner}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "ImageMetadataLV!": _variant("SLxExperiment", experiment),
        "CustomData|AcqTimesCache!": np.array(stamps, "<f8").tobytes(),
        **{f"ImageDataSeq|{k}!": bytes(8) + frame.tobytes() for k, frame in enumerate(frames)},
    }

    def chunk(name, body, padded):
        return struct.pack("<IIQ", 0x0ABECEDA, padded, len(body)) + name.ljust(padded, b"\0") + body

    content, table = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, body in chunks.items():
        table += name.encode() + struct.pack("<QQ", len(content), len(body))
        content += chunk(name.encode(), body, 4072)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", table, 32))
    return path


def imaris(path, volumes, texts, lz4=False):
    """``volumes`` go by time point and channel, and ``texts`` by their group's name."""
    with h5py.File(path, "w") as file:
        for (t, c), volume in volumes.items():
            name = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}"
            padded = np.pad(volume, [(0, -n % 4) for n in volume.shape])
            texts = {
                name: dict(
                    zip(("ImageSizeZ", "ImageSizeY", "ImageSizeX"), volume.shape, strict=True)
                )
            } | texts
            if not lz4:
                file[f"{name}/Data"] = padded
                continue
            options = {"compression": 32004, "allow_unknown_filter": True, "shuffle": True}
            data = file.create_dataset(
                f"{name}/Data", padded.shape, "u2", chunks=(4, 4, 4), **options
            )
            for window in data.iter_chunks():
                raw = padded[window].tobytes()
                encoded = imagecodecs.lz4h5_encode(raw[::2] + raw[1::2])
                data.id.write_direct_chunk([along.start for along in window], encoded)
        for name, attributes in texts.items():
            for key, value in attributes.items():
                file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")
    return path


def deltavision(path, stack, stamps):
    """``stack`` is TZYX, with voxels of 2 by 0.25 by 0.25 µm."""
    times, depth, height, width = stack.shape
    header, records = bytearray(1024), np.zeros((times, depth, 2), "<f4")
    records[..., 1] = np.array(stamps)[:, None]
    struct.pack_into("<10i3f", header, 0, width, height, times * depth, 6, *[0] * 6, 0.25, 0.25, 2)
    struct.pack_into("<ih", header, 92, records.nbytes, -16224)
    struct.pack_into("<2h", header, 128, 0, 2)
    struct.pack_into("<2h", header, 180, times, 0)
    path.write_bytes(header + records.tobytes() + stack.astype("<u2").tobytes())
    return path


def metamorph(path, stack, z_step, stamps):
    """An STK with pixels of 0.25 µm. ``stamps`` are in milliseconds."""
    planes = b"".join(struct.pack("<6I", z_step, 1, *(2459000, at) * 2) for at in stamps)
    values = 8 + stack.nbytes + len(planes)
    calibration = struct.pack("<3I3sx", 1, 4, 3, b"um")
    settings = struct.pack("<8I", 3, 1, 4, values, 5, values, 6, values + 8)
    height, width = stack.shape[1:]
    tags = {256: width, 257: height, 258: 16, 262: 1, 273: 8, 278: height, 279: stack[0].nbytes}
    entries = [(code, 4, 1, value) for code, value in tags.items()]
    entries += [(33628, 4, 4, values + len(calibration)), (33629, 5, len(stack), 8 + stack.nbytes)]
    body = stack.astype("<u2").tobytes() + planes + calibration + settings
    directory = struct.pack("<H", len(entries)) + b"".join(
        struct.pack("<HHII", *e) for e in entries
    )
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory + bytes(4))
    return path


def scanimage(path, pages, settings):
    """Version 3 keeps its ``settings`` in the description, and later ones in the software tag."""
    text = "\r".join(f"{key} = {value}".replace(" = ", "=") for key, value in settings.items())
    is_old = text.startswith("state.")
    options = {"description": text} if is_old else {"software": text.replace("\r", "\n")}
    with tifffile.TiffWriter(path, bigtiff=not is_old) as file:
        for page in pages:
            file.write(page, metadata=None, contiguous=False, **options)
    return path


def ngff(group, array, axes="yx", scale=None, units=None):
    group.create_array("0", data=array)
    transform = {"type": "scale", "scale": scale or [1] * array.ndim}
    described = [{"name": a} | ({"unit": units[a]} if a in (units or ()) else {}) for a in axes]
    datasets = [{"path": "0", "coordinateTransformations": [transform]}]
    group.attrs["multiscales"] = [{"axes": described, "datasets": datasets}]


def plate(path, fields):
    """``fields`` are pictures by their path."""
    root = zarr.open_group(path, mode="w")
    for name, picture in fields.items():
        ngff(root.require_group(name), picture)
    return root
