"""A file's metadata as plain values that strict JSON can hold."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

from nitfstream.errors import NitfError
from nitfstream.format.contents import Segment
from nitfstream.format.fields.dates import Timestamp
from nitfstream.format.fields.kinds import Date
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.marking import highest_marking, marking
from nitfstream.format.mask import Mask
from nitfstream.format.no_data import no_data
from nitfstream.format.pixel_type import type_name
from nitfstream.format.placement import positions
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre, split_tres

Description = dict[str, Any]


def describe(
    header: Header,
    segments: Sequence[Segment],
    masks: Mapping[int, Mask | None],
    *,
    last_is_cut: bool,
) -> Description:
    """`masks` are those of the images, by their numbers."""
    subheaders = [segment.header for segment in segments]
    described = [
        {**_segment(segment, masks), "position": plain(position)}
        for segment, position in zip(segments, positions(subheaders), strict=True)
    ]
    if last_is_cut:
        described[-1]["length"] = None
    return {
        "marking": highest_marking([header, *subheaders]),
        "version": header.version,
        **_header(header),
        "segments": described,
    }


def plain(value: Any) -> Any:
    match value:
        case Timestamp():
            return value.reduced_isoformat()
        case bytes():
            return value.hex()
        case float() if not math.isfinite(value):
            return str(value)
        case complex():
            return plain([value.real, value.imag])
        case Mapping():
            return {name: plain(each) for name, each in value.items()}
        case tuple() | list():
            return [plain(each) for each in value]
    return value


def essentials(header: Header) -> Description:
    """What a header says that its fields do not show at a glance."""
    described = {"marking": marking(header), "tres": [_tre(tre) for tre in header.tres]}
    if header.kind == SegmentKind.IMAGE:
        described["corners"] = plain(header.corners)
    return described


def _image(header: Header, mask: Mask | None) -> Description:
    place = header._place()
    described: Description = {
        "corners": header.corners,
        "footprint": header.footprint,
        "rpc": header.rpc,
        "crs": place.crs_name if place.transform else None,
        "transform": place.transform,
        "dtype": None,
        "no_data": None,
    }
    with contextlib.suppress(NitfError):  # Headers are shown even if the pixels cannot be read.
        described["dtype"] = type_name(header.pvtype, header.nbpp)
        described["no_data"] = no_data(header, mask)
    return described


def _segment(segment: Segment, masks: Mapping[int, Mask | None]) -> Description:
    header = segment.header
    described = {
        "kind": str(segment.kind),
        "index": segment.index,
        "offset": segment.offset,
        "length": segment.length,
        "marking": marking(header),
        **_header(header),
    }
    if segment.kind == SegmentKind.IMAGE:
        described |= plain(_image(header, masks.get(segment.index)))
    if segment.kind not in (SegmentKind.IMAGE, SegmentKind.RES):
        described["text"] = segment.text
    if segment.kind == SegmentKind.DES:
        described["fields"] = plain(segment.fields)
    return described


def _header(header: Header) -> Description:
    fields = header.fields()
    for area in AREAS[header.kind]:
        # Its TREs are listed apart, so the bytes are kept only if some are no TRE.
        if (data := fields.get(area.data)) is not None and split_tres(data, "")[1] == len(data):
            del fields[area.data]
    for field, _, start, stop in header._spans():
        if isinstance(field.kind, Date) and fields[field.name] is None:
            stored = bytes(header)[start:stop].decode("latin-1")
            fields[field.name] = stored if stored.strip(" -") else None
    return {"header": plain(fields), "tres": [_tre(tre) for tre in header.tres]}


def _tre(tre: Tre) -> Description:
    fields = tre.fields
    return {
        "tag": tre.tag,
        "area": tre.area,
        "length": len(tre.data),
        "fields": plain(fields),
        "data": tre.data.hex() if fields is None or tre._fault() else None,
    }
