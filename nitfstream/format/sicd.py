"""The XML of a SICD or SIDD radar product: which image it is of, and facts about its pixels."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from nitfstream.errors import FormatError
from nitfstream.format.header import Header, sensor_models
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentKind

if TYPE_CHECKING:
    from nitfstream.format.geo.georeference import Georeference
    from nitfstream.format.geo.ground import SensorModels

_AMPLITUDES = 256
_PRODUCT_SEGMENT = re.compile(r"(SICD|SIDD([0-9]{3}))[0-9]{3}")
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


def image_models(
    segments: Sequence[Segment], image: int, joined: "Georeference | None" = None
) -> "SensorModels":
    """Return the sensor models of an image in a file, with that of its radar XML first.

    `joined` is the position of the whole image, if the segments below this one count as part of it.
    """
    from nitfstream.format.geo.ground import SensorModels
    from nitfstream.format.geo.radar import RadarProduct

    header = segments[image].header
    models, radar, missing = sensor_models(header), None, None
    if product := _PRODUCT_SEGMENT.fullmatch(header.iid1 or ""):
        name = product[1][:4]
        heights = {
            each.index: each.header.nrows or 0
            for each in segments
            if product_of(each.header) == product[1]
        }
        xml = product_xml(segments, header)
        if xml and image in heights:
            top = sum(rows for index, rows in heights.items() if index < image)
            radar = RadarProduct(name.lower(), xml, top, sum(heights.values()))
        elif not xml:
            missing = f"the {name} model is in XML that the file lacks"
    else:
        missing = models.missing
    return SensorModels(models.geo, joined, missing, radar)


def product_xml(segments: Sequence[Segment], image: Header, name: str | None = None) -> str | None:
    """Return the XML of the product that an image segment is part of, if it is radar.

    The `name` "SICD" asks for the XML of the SICD that a SIDD was made from.
    """
    if not (product := _PRODUCT_SEGMENT.fullmatch(image.iid1 or "")):
        return None
    texts = [each.text or "" for each in segments if _has_root(each, name or product[1][:4])]
    number = 1 if name else int(product[2] or 1)  # Product n of a SIDD has the nth XML.
    return texts[number - 1].strip("\0 \r\n") if 1 <= number <= len(texts) else None


def product_of(image: Header) -> str | None:
    """Return "SICD", or "SIDD" with a number, for a segment of such a product. A legend is none."""
    if image.kind != SegmentKind.IMAGE or image.icat == "LEG":
        return None
    product = _PRODUCT_SEGMENT.fullmatch(image.iid1 or "")
    return product[1] if product else None


def described_product(segments: Sequence[Segment]) -> str | None:
    """Return the product, as `product_of` names it, whose XML the last of these segments holds."""
    if _has_root(segments[-1], "SIDD"):
        return f"SIDD{sum(_has_root(each, 'SIDD') for each in segments):03}"
    is_first = not any(_has_root(each, "SICD") for each in segments[:-1])
    return "SICD" if _has_root(segments[-1], "SICD") and is_first else None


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
