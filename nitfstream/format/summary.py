"""A file's description as a few lines for a person. They may hold any character of the file."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from nitfstream.format import clevel
from nitfstream.format.compressions import TITLES, rate_meaning
from nitfstream.format.description import Description
from nitfstream.format.marking import CLASSIFICATION_NAMES
from nitfstream.wording import counted

Row = tuple[str, Any]
Rows = Iterator[Row]
"""Labels and values. A row with no value is left out, and a list takes a line for each item."""

_LABEL_WIDTH = 14
_VALUE_WIDTH = 80
_TEXT_LINES = 4
_MOST_BANDS = 12
_METRES_A_DEGREE = 111_200

_PIXEL_TYPES = {"INT": "unsigned", "SI": "signed", "R": "float", "C": "complex", "B": "bi-level"}
_MODES = {"B": "by block", "P": "by pixel", "R": "by row", "S": "in sequence"}
_BLOCK_SIDES = (("nppbv", "nrows"), ("nppbh", "ncols"))
_CORNERS = ("first row, left", "first row, right", "last row, right", "last row, left")


def summary(file: Description, *, verbose: bool = False) -> Iterator[str]:
    """`verbose` adds the fields of each TRE."""
    yield file["marking"]
    tre_rows = _tre_fields if verbose else _tre_tags
    version = f"{file['version'][:4]} {file['version'][4:]}"
    yield from _section(version, file["header"]["fl"], chain(_file_rows(file), tre_rows(file)))
    for segment in file["segments"]:
        kind = segment["kind"]
        title = kind.upper() if kind in ("des", "res") else kind.capitalize()
        yield from _section(
            f"{title} {segment['index']}",
            segment["length"],
            chain(_segment_rows(segment), tre_rows(segment)),
        )


def _section(title: str, length: int | None, rows: Iterable[Row]) -> Iterator[str]:
    yield ""
    yield f"{title}, {'length not known' if length is None else counted(length, 'byte')}"
    for label, value in rows:
        for number, line in enumerate(value if isinstance(value, list) else filter(None, [value])):
            yield f"  {'' if number else label:{_LABEL_WIDTH}}{str(line).strip(' ')}"


def _file_rows(file: Description) -> Rows:
    header = file["header"]
    own = CLASSIFICATION_NAMES.get(header["fsclas"], "")
    yield "Marking", not file["marking"].startswith(own) and f"{own}, which is below a segment's"
    yield "Title", header["ftitle"]
    yield "Date", header["fdt"]
    yield "Station", header["ostaid"]
    yield "Originator", _join(header["oname"], header["ophone"])
    level = header["clevel"]
    yield "Complexity", level and f"{level} ({clevel.meaning(file['version'], level)})"


def _segment_rows(segment: Description) -> Rows:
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
        place = f"row {position[0]}, column {position[1]}, level {level}"
        yield "Position", _join(place, parent and f"attached to level {parent}")
    if area := header.get("desoflw"):
        yield "Overflow of", _join(area, header["desitem"] and f"item {header['desitem']}")
    yield "Text", _excerpt(segment.get("text") or "")


def _image_rows(image: Description) -> Rows:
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
    method = TITLES.get(ic.replace("M", "C"), "other")
    if rate and (meaning := rate_meaning(ic, rate)):
        rate = f"{rate} ({meaning})"
    yield "Compression", _join(f"{method} ({ic})", "M" in ic and "masked", rate and f"rate {rate}")
    height, width = (_number(header[a] or header[b]) for a, b in _BLOCK_SIDES)
    down = "?" if header["nrows"] is None else down
    yield "Blocks", f"{down} x {across}, each {height} x {width}"
    if crs := image["crs"]:
        yield "CRS", _system(crs)
        yield "Pixel size", _pixel_size(image["transform"], crs)
    yield "Sensor model", image["rpc"] and "RPC (rational polynomial coefficients)"
    if corners := image["corners"]:
        pairs = zip(corners, _CORNERS, strict=True)
        yield "Footprint", [f"{_place(*corner)}  {name}" for corner, name in pairs]
    else:
        yield "Footprint", header.get("igeolo")
    yield "Comments", list(filter(None, header["icom"]))


def _place(lat: float, lon: float) -> str:
    return f"{abs(lat):8.5f} {'NS'[lat < 0]} {abs(lon):9.5f} {'EW'[lon < 0]}"


def _system(crs: str) -> str:
    if crs == "EPSG:4326":
        return f"{crs} (latitude and longitude on WGS 84)"
    if utm := re.fullmatch(r"EPSG:32([67])([0-5][0-9]|60)", crs):
        return f"{crs} (UTM zone {int(utm[2])}{'NS'[utm[1] == '7']} on WGS 84)"
    return crs


def _pixel_size(transform: list[float], crs: str) -> str:
    """Width by height, measured along the image's own rows and columns."""
    a, b, _, d, e, top = map(float, transform)
    size = f"{math.hypot(a, d):.6g} x {math.hypot(b, e):.6g}"
    if not re.fullmatch(r"EPSG:4[0-9]{3}", crs):  # These codes are the geographic systems.
        return f"{size} metres"
    squeeze = math.cos(math.radians(top))
    width, height = (_METRES_A_DEGREE * math.hypot(x * squeeze, y) for x, y in ((a, d), (b, e)))
    return f"{size} degrees, about {_rough(width)} x {_rough(height)} metres"


def _rough(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _tre_fields(owner: Description) -> Rows:
    for tre in owner["tres"]:
        fields = tre["fields"] or {}
        width = max(map(len, fields), default=0)
        lines = [_join(counted(tre["length"], "byte"), not fields and "whose layout is not known")]
        lines += [f"{name.upper():{width}}  {_shown(value)}" for name, value in fields.items()]
        yield f"TRE {tre['tag']}", lines


def _shown(value: Any, *, is_inner: bool = False) -> str:
    if isinstance(value, list):
        items = ", ".join(_shown(each, is_inner=True) for each in value)
        return f"({items})" if is_inner else items
    return "-" if value is None else str(value)


def _tre_tags(owner: Description) -> Rows:
    counts = Counter(tre["tag"] for tre in owner["tres"])
    tags = (tag if count == 1 else f"{tag}({count})" for tag, count in counts.items())
    yield "TREs", textwrap.wrap(", ".join(tags), _VALUE_WIDTH)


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
