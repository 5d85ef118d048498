"""Facts about the pixels of a SICD or SIDD radar product, read from its XML."""

import re
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

from nitfstream.errors import FormatError
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentKind

_AMPLITUDES = 256
_FIRST_OF_SIDD_PRODUCT = re.compile(r"SIDD([0-9]{3})001")


def amplitude_table(segments: Sequence[Segment]) -> list[float] | None:
    """Return the amplitude that each stored magnitude stands for, if a SICD gives a table."""
    sicd = next(_documents(segments, "SICD"), None)
    table = None if sicd is None else sicd.find("{*}ImageData/{*}AmpTable")
    if table is None:
        return None
    try:
        found = {int(e.get("index", at)): float(e.text or "") for at, e in enumerate(table)}
        return [found[index] for index in range(_AMPLITUDES)]
    except (KeyError, ValueError):
        raise FormatError(
            f"the SICD's AmpTable does not have a number for each index below {_AMPLITUDES}"
        ) from None


def stated_rows(segments: Sequence[Segment], first: Header) -> int | None:
    """Return the height of the whole image that starts at segment `first`, if the XML gives it."""
    if first.iid1 == "SICD001":
        name, number, paths = "SICD", 1, ("ImageData/NumRows", "ImageData/NumCols")
    elif match := _FIRST_OF_SIDD_PRODUCT.fullmatch(first.iid1 or ""):
        size = "Measurement/PixelFootprint"
        name, number, paths = "SIDD", int(match[1]), (f"{size}/Row", f"{size}/Col")
    else:
        return None
    try:
        document = list(_documents(segments, name))[number - 1]
        rows, cols = (int(document.findtext("{*}" + p.replace("/", "/{*}")) or "") for p in paths)
    except (FormatError, IndexError, ValueError):
        return None
    return rows if cols == first.ncols else None  # XML with another width is of another image.


def is_radar_xml(segment: Segment) -> bool:
    return any(_has_root(segment, name) for name in ("SICD", "SIDD"))


def _has_root(segment: Segment, name: str) -> bool:
    text = segment.text if segment.kind == SegmentKind.DES else None
    root = re.search(
        r"<(?:[\w.-]+:)?(\w+)", re.sub(r"<!--.*?-->", "", (text or "")[:4096], flags=re.S)
    )
    return root is not None and root[1] == name


def _documents(segments: Sequence[Segment], name: str) -> Iterator[ElementTree.Element]:
    for segment in segments:
        if _has_root(segment, name):
            try:
                yield ElementTree.fromstring((segment.text or "").strip("\0 \r\n"))
            except ElementTree.ParseError as error:
                where = f"{segment.kind} {segment.index}"
                raise FormatError(f"the {name} XML is broken: {error}", segment=where) from None
