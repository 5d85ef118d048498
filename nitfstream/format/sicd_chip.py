"""The XML of a chip of a SICD or SIDD radar product.

A SICD says where its pixels lie in the full image, so a chip changes only that origin, its size and
its corners. A SIDD's grid is tied to a reference pixel, which is moved: every reader applies that,
while some ignore a GeometricChip. A SIDD that has a GeometricChip already gets that one changed.
The rest of the document keeps its order, its prefixes and its comments.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from nitfstream.errors import UsageError
from nitfstream.format.geo import affine
from nitfstream.format.geo.affine import Affine, Point
from nitfstream.format.geo.igeolo import Corner
from nitfstream.format.geo.tres import chip_corners

_CHIP_CORNERS = ("UpperLeft", "UpperRight", "LowerRight", "LowerLeft")
_GRIDS = ("PlaneProjection", "GeographicProjection", "CylindricalProjection")


class RadarCut(NamedTuple):
    """The part of a whole product, however many segments it has, that a chip shows."""

    whole: tuple[int, int]
    """The product's rows and columns."""
    row: int
    col: int
    rows: int
    cols: int
    reduce: int
    shift: float = 0
    """As `Cut.shift`."""

    @property
    def to_parent(self) -> Affine:
        return self.reduce, 0, self.col + self.shift, 0, self.reduce, self.row + self.shift


def chipped_xml(xml: str, cut: RadarCut) -> tuple[bytes, list[Corner] | None]:
    """Return a chip's XML, and its corners. A `ValueError` has the reason why there is none."""
    try:
        document = minidom.parseString(xml)
        root = document.documentElement
        assert root is not None
        (_cut_sicd if root.localName == "SICD" else _cut_sidd)(root, cut)
        corners = _move_corners(root, cut)
        return document.toxml(encoding="utf-8"), corners
    except (ExpatError, RecursionError, UsageError, ArithmeticError) as error:
        raise ValueError(f"it is broken: {error}") from None


def _cut_sicd(root: minidom.Element, cut: RadarCut) -> None:
    if cut.reduce > 1:
        raise ValueError("a SICD cannot describe reduced pixels")
    data = _one(root, "ImageData")
    _resize(data, ("NumRows", "NumCols"), cut)
    for name, offset in ("FirstRow", cut.row), ("FirstCol", cut.col):
        _put(data, name, int(_number(data, name)) + offset)


def _cut_sidd(root: minidom.Element, cut: RadarCut) -> None:
    measurement = _one(root, "Measurement")
    if chip := next(_all(root, "DownstreamReprocessing/GeometricChip"), None):
        _resize(_one(chip, "ChipSize"), ("Row", "Col"), cut)
        _put_pixel(_one(measurement, "PixelFootprint"), (cut.cols, cut.rows))
        corners = [_one(chip, f"Original{name}Coordinate") for name in _CHIP_CORNERS]
        moved = affine.interpolated(list(map(_pixel, corners)), cut.whole, _centres(cut))
        for corner, pixel in zip(corners, moved, strict=True):
            _put_pixel(corner, pixel)
        return
    grid = next((found for name in _GRIDS for found in _all(measurement, name)), None)
    if grid is None:
        raise ValueError("its projection has no reference pixel to move")
    _resize(_one(measurement, "PixelFootprint"), ("Row", "Col"), cut)
    point, spacing = _one(grid, "ReferencePoint/Point"), _one(grid, "SampleSpacing")
    _put_pixel(point, _in_chip(_pixel(point), cut))
    if cut.reduce > 1:
        across, down = _pixel(spacing)
        _put_pixel(spacing, (across * cut.reduce, down * cut.reduce))
    for vertex in _all(measurement, "ValidData/Vertex"):
        col, row = _in_chip(_pixel(vertex), cut)
        _put_pixel(vertex, (round(col), round(row)))


def _move_corners(root: minidom.Element, cut: RadarCut) -> list[Corner] | None:
    paths = "GeoData/ImageCorners/ICP", "GeographicAndTarget/GeographicCoverage/Footprint/Vertex"
    elements = [element for path in paths for element in _all(root, path)]
    if len(elements) != 4:
        return None
    elements.sort(key=lambda element: element.getAttribute("index"))
    old = [(_number(element, "Lat"), _number(element, "Lon")) for element in elements]
    corners = chip_corners(old, cut.whole, _centres(cut))
    for element, (lat, lon) in zip(elements, corners, strict=True):
        _put(element, "Lat", lat)
        _put(element, "Lon", lon)
    return corners


def _centres(cut: RadarCut) -> list[Point]:
    return [affine.apply(cut.to_parent, at) for at in affine.corner_pixels(cut.rows, cut.cols)]


def _in_chip(pixel: Point, cut: RadarCut) -> Point:
    """Return a SIDD's pixel, which counts from the centre of the first, as one of the chip."""
    col, row = pixel[0] + 0.5 - cut.col - cut.shift, pixel[1] + 0.5 - cut.row - cut.shift
    return col / cut.reduce - 0.5, row / cut.reduce - 0.5


def _resize(element: minidom.Element, names: Sequence[str], cut: RadarCut) -> None:
    if tuple(_number(element, name) for name in names) != cut.whole:
        raise ValueError("it gives another size than the input's image has")
    for name, size in zip(names, (cut.rows, cut.cols), strict=True):
        _put(element, name, size)


def _all(parent: minidom.Element, path: str) -> Iterator[minidom.Element]:
    name, _, rest = path.partition("/")
    for child in parent.childNodes:
        if isinstance(child, minidom.Element) and child.localName == name:
            yield from _all(child, rest) if rest else [child]


def _one(parent: minidom.Element, path: str) -> minidom.Element:
    if (found := next(_all(parent, path), None)) is None:
        raise ValueError(f"it has no {path} in {parent.localName}")
    return found


def _text(parent: minidom.Element, name: str) -> minidom.Text:
    for node in _one(parent, name).childNodes:
        if isinstance(node, minidom.Text) and node.data.strip():
            return node
    raise ValueError(f"its {name} is empty")


def _number(parent: minidom.Element, name: str) -> float:
    return float(_text(parent, name).data)


def _put(parent: minidom.Element, name: str, value: float) -> None:
    _text(parent, name).data = repr(value)


def _pixel(element: minidom.Element) -> Point:
    return _number(element, "Col"), _number(element, "Row")


def _put_pixel(element: minidom.Element, pixel: Point) -> None:
    _put(element, "Col", pixel[0])
    _put(element, "Row", pixel[1])
