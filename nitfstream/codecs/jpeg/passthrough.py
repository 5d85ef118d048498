"""A block that the caller compressed: checked against the subheader, and fitted to 188-198A."""

import struct
from typing import Any, NamedTuple

from nitfstream.codecs.jpeg.app_segments import RGB, YCBCR, BlockMinima, NitfSegment
from nitfstream.codecs.jpeg.frame import (
    AC,
    DEFAULT_QUANTIZATION,
    huffman_tables,
    quantization_tables,
)
from nitfstream.codecs.jpeg.markers import (
    APP0,
    APP6,
    APP14,
    COM,
    DHT,
    DQT,
    DRI,
    RESTART,
    RST0,
    SOF0,
    SOF1,
    SOF3,
    SOS,
    FramePart,
    put_together,
    take_apart,
)
from nitfstream.codecs.jpeg.profile import SAMPLINGS, FrameType, component_id
from nitfstream.codecs.layout import Slot
from nitfstream.errors import FormatError, UsageError
from nitfstream.format.window import ceil_div

_FRAME = struct.Struct(">BHHB")
_FRAME_CODES = (SOF0, SOF1, SOF3)
_APPLICATION_CODES = range(APP0, APP0 + 16)
_ADOBE_TRANSFORM = slice(11, 12)


class _Component(NamedTuple):
    id: int
    sampling: tuple[int, int]
    selector: int


def conform(stream: bytes, frame_type: FrameType, slot: Slot, *, needs_minima: bool) -> bytes:
    """Fit a stream to 188-198A without recoding it. Refuse one that contradicts the subheader."""
    try:
        parts = take_apart(bytes(stream))
        frame = _only_frame(parts, frame_type)
        components = _components(frame, frame_type)
        _check_color(parts, components, frame_type)
        _check_scans(parts, components, frame_type)
    except FormatError as error:  # These bytes come from the caller, not from a file.
        raise UsageError(error.message) from None
    # IOMAPA's mapping cannot be undone without the minima, so they alone are kept.
    kept = [part for part in parts if part.code == APP6 and BlockMinima.parse(part.payload)]
    if needs_minima and not kept:
        raise UsageError('minima were asked for, but the block has no APP6 "NITF0001.A"')
    ids = {old.id: component_id(band) for old, band in zip(components, slot.bands, strict=True)}
    for part in parts:
        if part is frame:
            kept.append(
                FramePart(frame_type.frame_code, _renumbered(part.payload, _FRAME.size, 3, ids))
            )
        elif part.code == SOS:
            kept.append(part._replace(payload=_renumbered(part.payload, 1, 2, ids)))
        elif part.code not in _APPLICATION_CODES:
            kept.append(part)
    return put_together(kept)


def options_for(stream: bytes) -> dict[str, Any]:
    """Return the encoder's options that admit the stream of an ordinary JPEG file."""
    frames = [part.payload for part in take_apart(stream) if part.code in _FRAME_CODES]
    if not frames:
        raise UsageError("it is progressive or arithmetic, not sequential with Huffman coding")
    listed = frames[0][_FRAME.size :]
    across, down = divmod(listed[1], 16) if len(listed) > 3 else (1, 1)
    return {"quality": 0, "subsampling": f"{across}x{down}"}


def _renumbered(header: bytes, start: int, step: int, ids: dict[int, int]) -> bytes:
    """Replace the component ids of a frame or scan header, which lists them after their count."""
    fields = bytearray(header)
    listed = slice(start, start + step * header[start - 1], step)
    fields[listed] = bytes(ids[old] for old in header[listed])
    return bytes(fields)


def _only_frame(parts: list[FramePart], frame_type: FrameType) -> FramePart:
    known = (frame_type.frame_code, DHT, DQT, DRI, SOS, COM, *_APPLICATION_CODES)
    frames = [part for part in parts if part.code in _FRAME_CODES]
    for part in parts:
        # A DCT frame of the other precision gets the clearer message about NBPP.
        if part.code not in known and (frame_type.lossless or part.code not in (SOF0, SOF1)):
            raise UsageError(
                f"the block has marker FF{part.code:02X}, but {frame_type.layout.ic} is "
                f"{'lossless' if frame_type.lossless else 'sequential DCT'} "
                "JPEG with Huffman coding",
                field="IC",
            )
    if len(frames) != 1 or parts.index(frames[0]) > _first_scan(parts):
        raise UsageError("the block needs exactly one frame header, before its scans")
    return frames[0]


def _first_scan(parts: list[FramePart]) -> int:
    return next((at for at, part in enumerate(parts) if part.code == SOS), len(parts))


def _components(frame: FramePart, frame_type: FrameType) -> list[_Component]:
    layout, listed = frame_type.layout, frame.payload[_FRAME.size :]
    if not listed or len(listed) != 3 * frame.payload[_FRAME.size - 1]:
        raise UsageError("the block's frame header has the wrong length")
    for name, unit, found, expected in zip(
        ("NBPP", "NPPBV", "NPPBH", "NBANDS"),
        ("bits", "rows", "columns", "components"),
        _FRAME.unpack_from(frame.payload),
        (layout.nbpp, layout.block_height, layout.block_width, layout.block_bands),
        strict=True,
    ):
        if found != expected:
            raise UsageError(f"the block has {found} {unit}, expected {expected}", field=name)
    components = [
        _Component(id_, divmod(sampling, 16), selector)
        for id_, sampling, selector in struct.iter_unpack("3B", listed)
    ]
    for at, component in enumerate(components):
        if component.sampling not in (
            SAMPLINGS if frame_type.color == YCBCR and not at else [(1, 1)]
        ):
            across, down = component.sampling
            raise UsageError(
                f"component {at} of the block is sampled {across}x{down}, "
                f"which {layout.irep} does not allow",
                field="IREP",
            )
    return components


def _check_color(
    parts: list[FramePart], components: list[_Component], frame_type: FrameType
) -> None:
    """Check that IREP says whether the block holds YCbCr, as its own signs will be removed."""
    if len(components) < 3:
        return
    converted = _is_converted(parts, bytes(component.id for component in components), frame_type)
    if converted != (frame_type.color == YCBCR):
        found = "YCbCr601" if converted else "unconverted bands"
        raise UsageError(
            f"the block holds {found}, expected {frame_type.layout.irep}", field="IREP"
        )


def _is_converted(parts: list[FramePart], ids: bytes, frame_type: FrameType) -> bool:
    for code, payload, _ in parts:
        if code == APP6 and (nitf := NitfSegment.parse(payload)):
            return nitf.stream_color == YCBCR
    # From here on, libjpeg's reading of an ordinary JPEG file.
    if len(ids) == 3 and any(p.code == APP0 and p.payload.startswith(b"JFIF\0") for p in parts):
        return True
    for code, payload, _ in parts:
        if code == APP14 and payload.startswith(b"Adobe"):
            return payload[_ADOBE_TRANSFORM] != b"\0"
    if len(ids) != 3 or ids == b"RGB" or frame_type.lossless:
        return False
    # A later block of another NITF image has no sign of its own, so the caller's word stands.
    return frame_type.color == YCBCR or (ids == b"\1\2\3" and frame_type.color == RGB)


def _check_scans(
    parts: list[FramePart], components: list[_Component], frame_type: FrameType
) -> None:
    quantization: dict[int, bytes] = {}
    huffman: dict[int, bytes] = {}
    interval, waiting = 0, components
    for part in parts:
        if part.code in (DQT, DHT):
            (quantization if part.code == DQT else huffman).update(_tables(part, frame_type))
        elif part.code == DRI:
            interval = int.from_bytes(part.payload)
        elif part.code == SOS:
            scanned, waiting = waiting[: frame_type.scan_bands], waiting[frame_type.scan_bands :]
            _check_scan_header(part.payload, scanned, huffman, frame_type)
            if not frame_type.lossless:
                _check_quantization(
                    [quantization.get(each.selector) for each in scanned], frame_type
                )
            _check_restarts(part.coded, interval, components[0].sampling, frame_type)
    if waiting:
        raise UsageError(f"the block has no scan for component {waiting[0].id}")


def _tables(part: FramePart, frame_type: FrameType) -> dict[int, bytes]:
    """Return each table's values by its selector, which for Huffman tables includes the class."""
    found = (quantization_tables if part.code == DQT else huffman_tables)(part.payload)
    for table in found.values():
        is_baseline = table[0] < 16 if part.code == DQT else table[0] & 15 < 2
        if frame_type.frame_code == SOF0 and not is_baseline:
            raise UsageError("the block has tables that baseline JPEG does not allow", field="IC")
    return {selector: table[1:] for selector, table in found.items()}


def _check_scan_header(
    header: bytes, scanned: list[_Component], huffman: dict[int, bytes], frame_type: FrameType
) -> None:
    ids = bytes(component.id for component in scanned)
    if (
        not ids
        or len(header) != 4 + 2 * len(ids)
        or header[:1] + header[1:-3:2] != bytes([len(ids)]) + ids
    ):
        wanted = (
            "one scan for all bands"
            if frame_type.scan_bands > 1
            else "a scan for each band in turn"
        )
        raise UsageError(
            f"the block's scans do not fit IMODE {frame_type.layout.imode}, which has {wanted}",
            field="IMODE",
        )
    for selectors in header[2:-3:2]:
        dc, ac = divmod(selectors, 16)
        if dc not in huffman or not (frame_type.lossless or AC | ac in huffman):
            raise UsageError("the block does not embed its Huffman tables")


def _check_quantization(tables: list[bytes | None], frame_type: FrameType) -> None:
    if None in tables:
        raise UsageError("the block does not embed its quantization tables")
    if frame_type.quality and set(tables) != {DEFAULT_QUANTIZATION[frame_type.quality]}:
        raise UsageError(
            f"the block's quantization tables are not those of level {frame_type.quality}; "
            "quality=0 declares custom tables",
            field="COMRAT",
        )


def _check_restarts(
    coded: bytes, interval: int, sampling: tuple[int, int], frame_type: FrameType
) -> None:
    """Check the restart markers. A block with no interval passes: only recoding could add one."""
    unit = 1 if frame_type.lossless else 8
    across = ceil_div(frame_type.layout.block_width, unit * sampling[0])
    down = ceil_div(frame_type.layout.block_height, unit * sampling[1])
    count = (across * down - 1) // interval if interval else 0
    found = [marker[1] - RST0 for marker in RESTART.findall(coded)]
    if len(found) != count or any(number != at % 8 for at, number in enumerate(found)):
        raise UsageError(f"the block has {len(found)} restart markers, expected {count} in order")
