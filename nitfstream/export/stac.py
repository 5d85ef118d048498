"""`stac_items`: a STAC 1.1 Item for each image of a file, from its headers alone.

The extensions have the versions whose schemas come with pystac, so Items can be validated offline.
An Item lists an extension only if it has what that schema requires. This module loads no numpy.
"""

import calendar
import contextlib
import hashlib
import math
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias
from urllib.parse import unquote, urlsplit
from xml.etree import ElementTree

from nitfstream import diagnostics
from nitfstream.errors import UnsupportedError
from nitfstream.format.acquisition import number
from nitfstream.format.geo.igeolo import footprint
from nitfstream.format.geo.radar import any_namespace
from nitfstream.format.geo.statements import best_footprint
from nitfstream.format.header import Header, geo_fields, warn_of_position
from nitfstream.format.metadata import Segment
from nitfstream.format.security import highest_marking
from nitfstream.format.sicd import product_xml
from nitfstream.limits import Limits
from nitfstream.parser.events import state_of
from nitfstream.parser.state import FileState
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.metadata import header_events
from nitfstream.raster.multisegment import SegmentJoin
from nitfstream.transport.sources import Source, as_source

Json: TypeAlias = dict[str, Any]

_SCHEMA = "https://stac-extensions.github.io/{}/schema.json"
_EXTENSIONS = {
    "eo": "eo/v1.1.0",
    "view": "view/v1.0.0",
    "proj": "projection/v2.0.0",
    "sar": "sar/v1.0.0",
}
_SAR_REQUIRES = ("instrument_mode", "frequency_band", "polarizations", "product_type")
# By its upper edge in gigahertz.
_RADAR_BANDS = {
    0.25: None,
    1: "P",
    2: "L",
    4: "S",
    8: "C",
    12.5: "X",
    18: "Ku",
    26.5: "K",
    40: "Ka",
}
_POLARIZATIONS = ("HH", "HV", "VH", "VV")

# STAC needs a time. Where a file gives none, its image is of some time between these.
_EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)
_LATEST = datetime(2099, 12, 31, 23, 59, 59, tzinfo=UTC)

_ENDING = re.compile(r"(\.(ntf|nitf|nsf|nsif))?(\.gz)?\Z", re.IGNORECASE)
_MOST_NAME = 100
_TWO_CORNERS = 30  # In characters of IGEOLO.


def stac_items(
    source: Source, href: str | None = None, *, limits: Limits | None = None
) -> list[dict[str, Any]]:
    """Return a STAC Item for each image of the first file in a source. A split image is joined.

    An Item has the image's footprint, time, marking and acquisition, without what is unknown. Only
    headers are read.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        href: Where the catalogue's readers will find the file. The default is the source's
            absolute path, or its URL without a query. Without either, an Item has no asset.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FormatError: The input is not NITF, or cannot be read past a fault.
        TruncatedError: The input ends before the file does.

    Examples:
        >>> import nitfstream
        >>> grid = (0.25, 0, 10, 0, -0.25, 48)
        >>> nitfstream.write("map.ntf", [[1.0] * 4] * 4, crs="EPSG:4326", transform=grid)
        >>> (item,) = nitfstream.stac_items("map.ntf", href="s3://archive/map.ntf")
        >>> item["properties"]["nitf:marking"], item["assets"]["image"]["href"]
        ('UNCLASSIFIED', 's3://archive/map.ntf')
    """
    origin = as_source(source)
    if href is None and origin.local_path:
        href = os.path.abspath(origin.local_path)
    elif href is None and origin.is_remote and not origin.name.startswith(("tcp:", "tls:")):
        href = origin.name
    with header_events(RunContext(origin, limits)) as events:
        return items_of(state_of(deque(events, maxlen=1)[0]), href and os.fspath(href))


def items_of(file: FileState, href: str | None) -> list[Json]:
    """Return the Items of a file that has been parsed to its end."""
    marking = highest_marking([file.header, *(each.header for each in file.segments)])
    return [_item(file, join, href, marking) for join in _whole_images(file)]


def _whole_images(file: FileState) -> Iterator[SegmentJoin]:
    taken: set[int] = set()
    for image in file.metadata.images:
        if image.index in taken:
            continue
        join = SegmentJoin(image.index, join=True)
        # Segments that overlap, or that run upwards, each get an Item, so nothing is lost.
        with diagnostics.collecting(), contextlib.suppress(UnsupportedError):
            join.update(file)
        taken.update(join.tops)
        yield join


def _item(file: FileState, join: SegmentJoin, href: str | None, marking: str) -> Json:
    parts = [file.segments[index].header for index in sorted(join.tops, key=join.tops.__getitem__)]
    header, position = parts[0], join.georeference(file)
    warn_of_position(header, join.image)
    radar = _radar_properties(file.segments, header)
    properties = {
        "title": (header.iid2 or file.header.ftitle or "").strip() or None,
        **_times(header, file.header, radar.pop("start"), radar.pop("duration")),
        **_acquisition_properties(header),
        **{name: value for name, value in radar.items() if value is not None},
        "nitf:marking": marking,
        "nitf:image": join.image,
    }
    if (rows := join.height(file)) and header.ncols:
        properties["proj:shape"] = [rows, header.ncols]
    if position.transform:
        properties["proj:transform"] = list(position.transform)
    properties = {name: value for name, value in properties.items() if value is not None}
    properties.setdefault("datetime", None)
    if "proj:shape" in properties or position.transform:
        has_code = position.transform and isinstance(position.crs, int)
        properties["proj:code"] = position.crs_name if has_code else None
    geometry = _geometry(parts, rows)
    asset = {"href": href, "type": "application/vnd.nitf", "roles": ["data"]}
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _extensions(properties),
        "id": _id(file.header, parts, join.image, href),
        "geometry": geometry,
        **({"bbox": _bbox(geometry)} if geometry else {}),
        "properties": properties,
        "links": [],
        "assets": {"image": asset} if href else {},
    }


def _id(file: Header, parts: Sequence[Header], image: int, href: str | None) -> str:
    """Return the file's name, the image's number, and a digest of what the headers say of it.

    The digest alone would not do, as two frames of one second may have the same headers. It leaves
    out the file's lengths, so that `finalize` changes no id.
    """
    path = unquote(urlsplit(href).path) if href and re.match(r"\w\w+:", href) else href or ""
    name = re.split(r"[/\\]", path)[-1]
    digest = hashlib.sha256(ascii((name, file.stored("fdt"), file.ostaid, file.ftitle)).encode())
    for header in parts:
        digest.update(bytes(header))
    stem = re.sub(r"[^A-Za-z0-9_.-]", "_", _ENDING.sub("", name))[:_MOST_NAME].lstrip(".-")
    return f"{stem or 'image'}-{image}-{digest.hexdigest()[:12]}"


def _geometry(parts: Sequence[Header], rows: int | None) -> Json | None:
    """Return the footprint of an image, whose lower corners are those of its last segment."""
    first, last = parts[0], parts[-1]
    if first is last:
        return first.footprint
    igeolo = None
    if first.igeolo and last.igeolo and first.icords == last.icords:
        igeolo = first.igeolo[:_TWO_CORNERS] + last.igeolo[_TWO_CORNERS:]
    whole = best_footprint(geo_fields(first)._replace(rows=rows, igeolo=igeolo))
    if not whole and first.corners and last.corners:  # They are in different forms.
        return footprint([*first.corners[:2], *last.corners[2:]])
    return whole or first.footprint


def _bbox(geometry: Json) -> list[float]:
    """Return a geometry's bounds. Across 180 degrees, the west is greater than the east."""
    rings = geometry["coordinates"]
    if geometry["type"] == "MultiPolygon":
        rings = [polygon[0] for polygon in rings]
    lats = [lat for ring in rings for _, lat in ring]
    spans = sorted((min(lons), max(lons)) for lons in ([lon for lon, _ in r] for r in rings))
    # The bounds leave out the widest stretch of longitude that no part covers.
    west, east = spans[0][0], max(stop for _, stop in spans)
    reach, widest = spans[0][1], west + 360 - east
    for start, stop in spans[1:]:
        if start - reach > widest:
            west, east, widest = start, reach, start - reach
        reach = max(reach, stop)
    return [west, min(lats), east, max(lats)]


def _extensions(properties: Json) -> list[str]:
    prefixes = {name.partition(":")[0] for name in properties}
    if not all(f"sar:{name}" in properties for name in _SAR_REQUIRES):
        prefixes.discard("sar")
    return [_SCHEMA.format(path) for prefix, path in _EXTENSIONS.items() if prefix in prefixes]


def _times(image: Header, file: Header, start: datetime | None, duration: float | None) -> Json:
    """Return the time and its range. A date that is known only in part is a range alone."""
    end = None
    if start is None:
        start, end = image.acquisition.start, image.acquisition.end
    elif duration is not None and 0 <= duration < 1e7:
        end = start + timedelta(seconds=duration)
    moment = start
    if start is None:
        is_dated = file.fdt and file.fdt > _EARLIEST
        start, end = _EARLIEST, _last_moment(file.fdt) if is_dated else _LATEST
    elif (last := _last_moment(start)) != start:
        moment, end = None, last
    times = {"datetime": moment, "start_datetime": end and start, "end_datetime": end}
    return {name: at and at.isoformat().replace("+00:00", "Z") for name, at in times.items()}


def _last_moment(time: datetime) -> datetime:
    """Return the last second of the year, month, day, hour or minute that a date stands for."""
    precision = getattr(time, "precision", "second")
    month = 12 if precision == "year" else time.month
    lasts = {
        "day": calendar.monthrange(time.year, month)[1],
        "hour": 23,
        "minute": 59,
        "second": 59,
    }
    known = ("month", *lasts).index(precision) if precision != "year" else 0
    unknown: dict[str, Any] = dict(list(lasts.items())[known:])
    return time.replace(month=month, **unknown)


def _acquisition_properties(image: Header) -> Json:
    taken, geo = image.acquisition, geo_fields(image)
    towards_sensor = number(geo, "CSEXRB.az_of_obliquity CSEXRA.az_of_obliquity", 0, 360)
    polarization = geo.fields("EXPLTB").get("polar")
    return {
        "platform": taken.platform,
        "instruments": taken.instrument and [taken.instrument],
        "gsd": taken.gsd,
        "eo:cloud_cover": taken.cloud_cover,
        "view:sun_azimuth": taken.sun_azimuth,
        "view:sun_elevation": taken.sun_elevation,
        "view:incidence_angle": taken.incidence_angle,
        "view:azimuth": _reversed(towards_sensor),
        "sar:instrument_mode": geo.fields("EXPLTB").get("mode"),
        "sar:polarizations": [polarization] if polarization in _POLARIZATIONS else None,
        "nitf:niirs": taken.niirs,
    }


def _reversed(azimuth: float | None) -> float | None:
    """NITF gives the direction from the scene to the sensor, and STAC that to the scene."""
    return None if azimuth is None else round((azimuth + 180) % 360, 9)


class _Xml:
    """A radar product's XML, of which any part may be missing or malformed."""

    def __init__(self, text: str | None) -> None:
        self._root = ElementTree.Element("")
        with contextlib.suppress(ElementTree.ParseError):
            self._root = ElementTree.fromstring(text) if text else self._root

    def text(self, path: str) -> str | None:
        return (self._root.findtext(any_namespace(path)) or "").strip() or None

    def number(self, path: str, least: float = 0, most: float = 1e15) -> float | None:
        with contextlib.suppress(ValueError):
            return value if least <= (value := float(self.text(path) or "")) <= most else None
        return None

    def time(self, path: str) -> datetime | None:
        with contextlib.suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(self.text(path) or "")
            return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
        return None


def _radar_properties(segments: Sequence[Segment], image: Header) -> Json:
    """Return the properties in a SICD's or SIDD's XML, with the `start` and the `duration`."""
    if not (own := product_xml(segments, image)):
        return {"start": None, "duration": None}
    sicd = _Xml(product_xml(segments, image, "SICD"))
    product = (image.iid1 or "")[:4]
    if product == "SICD":
        found = _sicd_properties(sicd)
        polarization = (sicd.text("ImageFormation/TxRcvPolarizationProc") or "").replace(":", "")
    else:
        sidd, path = _Xml(own), "ExploitationFeatures/Collection/Information/Polarization"
        found = _sidd_properties(sidd)
        polarization = "".join(
            sidd.text(f"{path}/{end}Polarization") or "" for end in ("Tx", "Rcv")
        )
    low, high = (sicd.number(f"RadarCollection/TxFrequency/{end}") for end in ("Min", "Max"))
    gigahertz = (low + high) / 2e9 if low and high else None
    bands = (band for edge, band in _RADAR_BANDS.items() if (gigahertz or math.inf) < edge)
    return found | {
        "sar:product_type": product,
        "sar:polarizations": [polarization] if polarization in _POLARIZATIONS else None,
        "sar:center_frequency": gigahertz,
        "sar:frequency_band": next(bands, None),
        "sar:observation_direction": {"L": "left", "R": "right"}.get(
            sicd.text("SCPCOA/SideOfTrack") or ""
        ),
    }


def _sicd_properties(xml: _Xml) -> Json:
    return {
        "start": xml.time("Timeline/CollectStart"),
        "duration": xml.number("Timeline/CollectDuration"),
        "platform": xml.text("CollectionInfo/CollectorName"),
        "view:incidence_angle": xml.number("SCPCOA/IncidenceAng", 0, 90),
        "view:azimuth": _reversed(xml.number("SCPCOA/AzimAng", -360, 360)),
        "sar:instrument_mode": xml.text("CollectionInfo/RadarMode/ModeType"),
        "sar:resolution_range": xml.number("Grid/Row/ImpRespWid"),
        "sar:resolution_azimuth": xml.number("Grid/Col/ImpRespWid"),
        "sar:pixel_spacing_range": xml.number("Grid/Row/SS"),
        "sar:pixel_spacing_azimuth": xml.number("Grid/Col/SS"),
    }


def _sidd_properties(xml: _Xml) -> Json:
    about, geometry = (f"ExploitationFeatures/Collection/{x}" for x in ("Information", "Geometry"))
    graze = xml.number(f"{geometry}/Graze", 0, 90)
    return {
        "start": xml.time(f"{about}/CollectionDateTime"),
        "duration": xml.number(f"{about}/CollectionDuration"),
        "platform": xml.text(f"{about}/SensorName"),
        "view:incidence_angle": None if graze is None else 90 - graze,
        "view:azimuth": _reversed(xml.number(f"{geometry}/Azimuth", -360, 360)),
        "sar:instrument_mode": xml.text(f"{about}/RadarMode/ModeType"),
        "sar:resolution_range": xml.number(f"{about}/Resolution/Range"),
        "sar:resolution_azimuth": xml.number(f"{about}/Resolution/Azimuth"),
    }
