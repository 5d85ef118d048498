"""A file's metadata for `info`: as plain values, and as lines of text.

`describe` gives only values that strict JSON can hold. `summary` turns them into a few lines for a
person. Those lines may hold any character of the file, so whoever prints them must escape them.
"""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

from nitfstream.errors import NitfError, counted
from nitfstream.format import clevel
from nitfstream.format.ccs import positions
from nitfstream.format.compression import compression
from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.decode import field_map
from nitfstream.format.fields.types import Date, Timestamp
from nitfstream.format.geo.tres import model_names
from nitfstream.format.header import Header, geo_fields, georeference_of, type_name
from nitfstream.format.metadata import Segment
from nitfstream.format.security import CLASSIFICATION_NAMES, highest_marking, marking
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre, split_tres, tre_fault

Description = dict[str, Any]

_Row = tuple[str, Any]
_Rows = Iterator[_Row]
"""Labels and values. A row with no value is left out, and a list takes a line for each item."""

_LABEL_WIDTH = 14
_VALUE_WIDTH = 80
_TEXT_LINES = 4
_MOST_BANDS = 12
_METRES_A_DEGREE = 111_200

_PIXEL_TYPES = {"INT": "unsigned", "SI": "signed", "R": "float", "C": "complex", "B": "bi-level"}
_MODES = {"B": "by block", "P": "by pixel", "R": "by row", "S": "in sequence"}
_SENSOR_MODELS = {
    "sicd": "SICD (the geometry of complex radar)",
    "sidd": "SIDD (the projection of a radar product)",
    "rsm": "RSM (replacement sensor model)",
    "rpc": "RPC (rational polynomial coefficients)",
    "corners": "the corners, which fit no transform",
}
_BLOCK_SIDES = (("nppbv", "nrows"), ("nppbh", "ncols"))
_CORNERS = ("first row, left", "first row, right", "last row, right", "last row, left")


def describe(
    header: Header,
    segments: Sequence[Segment],
    *,
    last_is_cut: bool,
) -> Description:
    """Return a file's metadata as plain values."""
    subheaders = [segment.header for segment in segments]
    described = [
        {**_segment(segment, segments), "position": plain(position)}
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


def summary(
    file: Description, *, verbose: bool = False, irreversible: Container[int] = ()
) -> Iterator[str]:
    """Yield the lines that sum up a described file. `verbose` adds TREs' and DESs' fields.

    The images in `irreversible` are called lossy, whatever their COMRAT says.
    """
    yield file["marking"]
    tre_rows = _tre_fields if verbose else _tre_tags
    version = f"{file['version'][:4]} {file['version'][4:]}"
    yield from _section(version, file["header"]["fl"], chain(_file_rows(file), tre_rows(file)))
    for segment in file["segments"]:
        kind = segment["kind"]
        segment = segment | {"is_irreversible": segment["index"] in irreversible}
        title = kind.upper() if kind in ("des", "res") else kind.capitalize()
        yield from _section(
            f"{title} {segment['index']}",
            segment["length"],
            chain(_segment_rows(segment, verbose=verbose), tre_rows(segment)),
        )


def plain(value: Any) -> Any:
    """Return a value in a form that strict JSON can hold."""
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
    """Return a header's marking, TREs and corners, which its fields do not show at a glance."""
    described = {"marking": marking(header), "tres": [_tre(tre) for tre in header.tres]}
    if header.kind == SegmentKind.IMAGE:
        described["corners"] = plain(header.corners)
    return described


def _image(header: Header) -> Description:
    georeference = georeference_of(header)
    described: Description = {
        "corners": header.corners,
        "footprint": header.footprint,
        "sensor_model": next(iter(model_names(geo_fields(header), georeference)), None),
        "rpc": header.rpc,
        "crs": georeference.crs_name if georeference.transform else None,
        "transform": georeference.transform,
        "dtype": None,
        "no_data": None,
    }
    with contextlib.suppress(NitfError):  # Headers are shown even if the pixels cannot be read.
        described["dtype"] = type_name(header.pvtype, header.nbpp)
        described["no_data"] = header.no_data
    return described


def _segment(segment: Segment, segments: Sequence[Segment]) -> Description:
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
        described |= plain(_image(header))
        if (header.iid1 or "").startswith(("SICD", "SIDD")):
            from nitfstream.format.sicd import image_models

            described["sensor_model"] = image_models(segments, segment.index).default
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
    for field, _, start, stop in field_map(header).spans():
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
        "data": tre.data.hex() if fields is None or tre_fault(tre) else None,
    }


def _section(title: str, length: int | None, rows: Iterable[_Row]) -> Iterator[str]:
    yield ""
    yield f"{title}, {'length not known' if length is None else counted(length, 'byte')}"
    for label, value in rows:
        for number, line in enumerate(value if isinstance(value, list) else filter(None, [value])):
            yield f"  {'' if number else label:{_LABEL_WIDTH}}{str(line).strip(' ')}"


def _file_rows(file: Description) -> _Rows:
    header = file["header"]
    own = CLASSIFICATION_NAMES.get(header["fsclas"], "")
    yield "Marking", not file["marking"].startswith(own) and f"{own}, which is below a segment's"
    yield "Title", header["ftitle"]
    yield "Date", header["fdt"]
    yield "Station", header["ostaid"]
    yield "Originator", _join(header["oname"], header["ophone"])
    level = header["clevel"]
    yield "Complexity", level and f"{level} ({clevel.describe_level(file['version'], level)})"


def _segment_rows(segment: Description, *, verbose: bool) -> _Rows:
    header = segment["header"]

    def first(*names: str) -> Any:
        return next(filter(None, map(header.get, names)), None)

    yield "Marking", segment["marking"]
    yield "ID", first("iid1", "iid", "sid", "lid", "textid", "desid", "destag", "resid")
    yield "Title", first("iid2", "ititle", "sname", "txtitl")
    yield "Date", first("idatim", "txtdt")
    yield "Format", first("txtfmt", "sfmt", "stype")
    if segment["kind"] == "image":
        yield from _image_rows(segment)
    if position := segment["position"]:
        level, parent = first("idlvl", "sdlvl", "ldlvl"), first("ialvl", "salvl", "lalvl")
        location = f"row {position[0]}, column {position[1]}, level {level}"
        yield "Position", _join(location, parent and f"attached to level {parent}")
    if area := header.get("desoflw"):
        yield "Overflow of", _join(area, header["desitem"] and f"item {header['desitem']}")
    if verbose:
        yield "Fields", _field_lines(segment.get("fields") or {})
    yield "Text", _excerpt(segment.get("text") or "")


def _image_rows(image: Description) -> _Rows:
    header = image["header"]
    rows, cols, down, across = (_number(header[n]) for n in ("nrows", "ncols", "nbpc", "nbpr"))
    names = header["irepband"]
    yield "Source", header["isorce"]
    yield "Target", header["tgtid"]
    yield "Size", f"{rows} rows x {cols} columns, {counted(len(names), 'band')}"
    kind = _PIXEL_TYPES.get(header["pvtype"], header["pvtype"])
    significant = header["abpp"] != header["nbpp"] and f"{_number(header['abpp'])} significant"
    yield "Pixels", _join(f"{_number(header['nbpp'])}-bit {kind}", significant)
    yield "Data type", image["dtype"]
    yield "No-data", image["no_data"] is not None and str(image["no_data"])
    yield "Content", _join(header["irep"], header["icat"], any(header["nluts"]) and "look-up table")
    if len(names) > 1:
        shown = [_join(*pair, by=":") or "-" for pair in zip(names, header["isubcat"], strict=True)]
        more = len(shown) > _MOST_BANDS and "..."
        yield "Bands", _join(_join(*shown[:_MOST_BANDS], more, by=" "), _MODES.get(header["imode"]))
    ic, rate = header["ic"] or "", header.get("comrat")
    method = compression(ic)
    if rate and (meaning := method.describe_rate(rate)):
        meaning = "lossy, despite the N" if image["is_irreversible"] else meaning
        rate = f"{rate} ({meaning})"
    masked = method.is_masked and "masked"
    yield "Compression", _join(f"{method.title} ({ic})", masked, rate and f"rate {rate}")
    height, width = (_number(header[a] or header[b]) for a, b in _BLOCK_SIDES)
    down = "?" if header["nrows"] is None else down
    yield "Blocks", f"{down} x {across}, each {height} x {width}"
    if crs := image["crs"]:
        yield "CRS", _describe_crs(crs)
        yield "Pixel size", _pixel_size(image["transform"], crs)
    yield "Sensor model", _SENSOR_MODELS.get(image["sensor_model"])
    if corners := image["corners"]:
        pairs = zip(corners, _CORNERS, strict=True)
        yield "Footprint", [f"{_lat_lon(*corner)}  {name}" for corner, name in pairs]
    elif geometry := image["footprint"]:
        parts = geometry["coordinates"]
        rings = parts if geometry["type"] == "Polygon" else [part[0] for part in parts]
        yield "Footprint", [_lat_lon(lat, lon) for ring in rings for lon, lat in ring[:-1]]
    else:
        yield "Footprint", header.get("igeolo")
    yield "Comments", list(filter(None, header["icom"]))


def _lat_lon(lat: float, lon: float) -> str:
    return f"{abs(lat):8.5f} {'NS'[lat < 0]} {abs(lon):9.5f} {'EW'[lon < 0]}"


def _describe_crs(crs: str) -> str:
    if crs == "EPSG:4326":
        return f"{crs} (latitude and longitude on WGS 84)"
    if utm := re.fullmatch(r"EPSG:32([67])([0-5][0-9]|60)", crs):
        return f"{crs} (UTM zone {int(utm[2])}{'NS'[utm[1] == '7']} on WGS 84)"
    return crs


def _pixel_size(transform: list[float], crs: str) -> str:
    """Return a pixel's width by its height, along the image's own rows and columns."""
    a, b, _, d, e, top = map(float, transform)
    size = f"{math.hypot(a, d):.6g} x {math.hypot(b, e):.6g}"
    if not re.fullmatch(r"EPSG:4[0-9]{3}", crs):  # These codes are the geographic systems.
        return f"{size} metres"
    squeeze = math.cos(math.radians(top))
    width, height = (_METRES_A_DEGREE * math.hypot(x * squeeze, y) for x, y in ((a, d), (b, e)))
    return f"{size} degrees, about {_rough(width)} x {_rough(height)} metres"


def _rough(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _tre_fields(owner: Description) -> _Rows:
    for tre in owner["tres"]:
        fields = tre["fields"] or {}
        size = _join(counted(tre["length"], "byte"), not fields and "whose layout is not known")
        yield f"TRE {tre['tag']}", [size, *_field_lines(fields)]


def _field_lines(fields: Description) -> list[str]:
    width = max(map(len, fields), default=0)
    return [f"{name.upper():{width}}  {_shown(value)}" for name, value in fields.items()]


def _shown(value: Any, *, is_inner: bool = False) -> str:
    if isinstance(value, list):
        items = ", ".join(_shown(each, is_inner=True) for each in value)
        return f"({items})" if is_inner else items
    return "-" if value is None else str(value)


def _tre_tags(owner: Description) -> _Rows:
    counts = Counter(tre["tag"] for tre in owner["tres"])
    tags = (tag if count == 1 else f"{tag}({count})" for tag, count in counts.items())
    if len(line := ", ".join(tags)) <= _VALUE_WIDTH:
        yield "TREs", line
        return
    import textwrap  # It compiles five patterns, and most files have few TREs.

    yield "TREs", textwrap.wrap(line, _VALUE_WIDTH)


def _excerpt(text: str) -> list[str]:
    lines = list(islice(filter(str.strip, text.splitlines()), _TEXT_LINES + 1))
    lines[_TEXT_LINES:] = ["..."] * len(lines[_TEXT_LINES:])
    return [
        line if len(line) <= _VALUE_WIDTH else f"{line[: _VALUE_WIDTH - 3]}..." for line in lines
    ]


def _join(*parts: Any, by: str = ", ") -> str:
    return by.join(map(str, filter(None, parts)))


def _number(value: int | None) -> str:
    return "?" if value is None else str(value)
