"""The coverage section of an RPF frame, which gives the outer corners of its pixels."""

import struct

from nitfstream.format import rpf
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo import plane
from nitfstream.format.geo.crs import WGS84, Crs
from nitfstream.format.geo.place import Place
from nitfstream.format.geo.statement import Statement

# Latitude and longitude of the north-west, south-west, north-east and south-east corners.
_CORNERS = struct.Struct(">8d")
_CLOCKWISE = (0, 4, 6, 2)
_POLAR_ZONES = {"9": 90.0, "J": -90.0}  # A frame's name ends with its zone.


def read(statement: Statement) -> Place | None:
    tre, start = statement.find(rpf.TAG), statement.rpf_offset
    section = rpf.locations(statement.tres).get(rpf.Component.COVERAGE)
    if tre is None or start is None or section is None or statement.rows is None:
        return None
    header = statement.fields("RPFHDR")
    # Offsets count from the file's start, so they show whether the frame was rewritten.
    at = section.offset - start
    if header.get("location_offset") != start or not 0 <= at <= len(tre.data) - _CORNERS.size:
        return None
    values = _CORNERS.unpack_from(tre.data, at)
    corners = [(values[at + 1], values[at]) for at in _CLOCKWISE]
    if not all(abs(lon) <= 360 and abs(lat) <= 90 for lon, lat in corners):
        return None
    crs: Crs = WGS84
    if pole := _POLAR_ZONES.get((header.get("file_name") or "")[-1:].upper()):
        crs = systems.polar(pole)
        corners = [systems.convert(corner, WGS84, crs) for corner in corners]
    else:
        corners = [(lon + 360 * (lon < corners[0][0] - 180), lat) for lon, lat in corners]
    edges = plane.corner_pixels(statement.rows, statement.cols, inset=0)
    return Place.fitted(crs, list(zip(edges, corners, strict=True)))
