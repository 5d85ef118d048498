"""The sensor models of SICD and SIDD radar products, which sarkit evaluates from their XML.

sarkit counts pixels as (row, column) from the centre of the first, and gives latitude first. It has
no errors of its own, so whatever it raises on a product's XML means that it cannot use that XML.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.geo import affine
from nitfstream.format.geo.affine import Affine
from nitfstream.format.geo.coordinates import Pair, Values, library_for
from nitfstream.format.geo.sensor_model import SensorModel

_WORST_MISS = 0.01  # In metres.
# SIDD's product surface curves away from the ellipsoid slowly, so few passes find its height.
_SURFACE_PASSES = 3
_CHIP_CORNERS = ("UpperLeft", "UpperRight", "LowerRight", "LowerLeft")


class RadarProduct(NamedTuple):
    """The XML of a radar product, and the place of one image segment in that product."""

    name: str
    """The name of its model: "sicd" or "sidd"."""
    xml: str
    top: int
    """The segment's first row in the product."""
    rows: int
    """The height of all the product's segments together."""


class RadarModel(SensorModel):
    shape: tuple[int, int]
    """The rows and columns of the image that the XML describes."""
    to_own: Affine
    """From that image's pixels to the model's."""

    def __init__(self, product: RadarProduct) -> None:
        self._title = product.name.upper()
        try:
            import sarkit  # noqa: F401
            from lxml import etree  # type: ignore[import-untyped]
        except ImportError:
            raise UnsupportedError(
                f"the {self._title} model needs sarkit: pip install 'nitfstream[sar]'"
            ) from None
        parser = etree.XMLParser(encoding="utf-8", resolve_entities=False)
        # sarkit knows only 1.2.1, whose geometry is that of 1.2.0.
        xml = product.xml.replace("urn:SICD:1.2.0", "urn:SICD:1.2.1")
        with self._blaming_xml():
            self._xml = etree.fromstring(xml.encode(), parser).getroottree()
            self._read()
            place = self.to_ground(*affine.apply(self.to_own, (0.5, 0.5)), self.height)
        if math.isnan(sum(place)):
            raise FormatError(f"the {self._title}'s XML puts its first pixel nowhere on the ground")

    def _read(self) -> None:
        """Set `shape`, `to_own` and `height` from the XML."""
        raise NotImplementedError

    def _number(self, path: str) -> float:
        if (text := self._xml.findtext(any_namespace(path))) is None:
            raise ValueError(f"it has no {path}")
        return float(text)

    @contextlib.contextmanager
    def _blaming_xml(self) -> Iterator[None]:
        import numpy as np

        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            message = f"sarkit cannot use this {self._title}'s XML: {error}"
            raise UnsupportedError(message) from error


class SicdModel(RadarModel):
    def _read(self) -> None:
        names = ("NumRows", "NumCols", "FirstRow", "FirstCol")
        rows, cols, top, left = (int(self._number(f"ImageData/{name}")) for name in names)
        self.shape, self.to_own = (rows, cols), (1, 0, left, 0, 1, top)
        self.height = self._number("GeoData/SCP/LLH/HAE")

    def to_ground(self, col: Values, row: Values, height: Values) -> Pair:
        from sarkit import sicd, wgs84

        points = _stacked(row - 0.5, col - 0.5, height)
        grid = sicd.rowcol_to_xrowycol(self._xml, points[:, :2])
        centred, miss, _ = sicd.image_to_constant_hae_surface(self._xml, grid, points[:, 2])
        centred[~(abs(miss) <= 1)] = math.nan  # sarkit's last step takes up a metre's miss.
        lat, lon, _ = wgs84.cartesian_to_geodetic(centred).T
        return _like((lon, lat), col, row, height)

    def to_pixel(self, lon: Values, lat: Values, height: Values) -> Pair:
        from sarkit import sicd, wgs84

        centred = wgs84.geodetic_to_cartesian(_stacked(lat, lon, height))
        grid, miss, _ = sicd.scene_to_image(self._xml, centred)
        grid[~(miss <= _WORST_MISS)] = math.nan
        row, col = sicd.xrowycol_to_rowcol(self._xml, grid).T + 0.5
        return _like((col, row), lon, lat, height)


class SiddModel(RadarModel):
    """A SIDD has been projected on to a surface already, so its model takes no height."""

    def _read(self) -> None:
        chip = "DownstreamReprocessing/GeometricChip"
        if self._xml.find(any_namespace(chip)) is None:
            self.shape, self.to_own = self._size("Measurement/PixelFootprint"), affine.IDENTITY
            return
        self.shape = self._size(f"{chip}/ChipSize")
        corners = (f"{chip}/Original{corner}Coordinate" for corner in _CHIP_CORNERS)
        originals = [
            (self._number(f"{corner}/Col") + 0.5, self._number(f"{corner}/Row") + 0.5)
            for corner in corners
        ]
        ties = list(zip(affine.corner_pixels(*self.shape), originals, strict=True))
        self.to_own = affine.fit_affine(ties)
        if not affine.inverse(self.to_own):
            raise ValueError("the corners of its GeometricChip lie on one line")

    def _size(self, path: str) -> tuple[int, int]:
        return int(self._number(f"{path}/Row")), int(self._number(f"{path}/Col"))

    def to_ground(self, col: Values, row: Values, height: Values) -> Pair:
        from sarkit import sidd, wgs84

        centred = sidd.pixel_to_ecef(self._xml, _stacked(row - 0.5, col - 0.5))
        lat, lon, _ = wgs84.cartesian_to_geodetic(centred).T
        return _like((lon, lat), col, row)

    def to_pixel(self, lon: Values, lat: Values, height: Values) -> Pair:
        from sarkit import sidd, wgs84

        places = _stacked(lat, lon, 0.0)
        for _ in range(_SURFACE_PASSES):
            pixels = sidd.ecef_to_pixel(self._xml, wgs84.geodetic_to_cartesian(places))
            found = wgs84.cartesian_to_geodetic(sidd.pixel_to_ecef(self._xml, pixels))
            places[:, 2] = found[:, 2]
        # The far side of the Earth falls on the product's plane too.
        pixels[~(abs((found[:, :2] - places[:, :2] + 180) % 360 - 180) < 1).all(axis=1)] = math.nan
        row, col = pixels.T + 0.5
        return _like((col, row), lon, lat)


def any_namespace(path: str) -> str:
    """Return a path of XML elements, such as "Grid/Row", that matches in every version."""
    return "{*}" + path.replace("/", "/{*}")


def _stacked(*coordinates: Values) -> Any:
    """Return an array with a row for each point."""
    import numpy as np

    return np.column_stack(np.broadcast_arrays(*coordinates)).astype(float)


def _like(pair: Pair, *given: Values) -> Pair:
    """Return a pair of arrays as floats if floats were given."""
    return (pair[0].item(), pair[1].item()) if library_for(*given) is math else pair
