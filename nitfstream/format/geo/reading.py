"""Where an image lies, from the most exact source that its file has."""

from dataclasses import replace

from nitfstream.format.geo import blocka, coverage, ichipb, lattice, plane
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.coordinates import decode_corners, decode_grid
from nitfstream.format.geo.place import Place
from nitfstream.format.geo.rpc import Rpc, in_other_pixels, rpc
from nitfstream.format.geo.statement import Statement


def read(statement: Statement) -> Place:
    return replace(read_position(statement), rpc=pixel_rpc(statement))


def read_position(statement: Statement) -> Place:
    """The place without its RPC."""
    return lattice.read(statement) or coverage.read(statement) or read_corners(statement)


def read_corners(statement: Statement) -> Place:
    """The place that BLOCKA or else IGEOLO gives. Corners mean nothing without the height."""
    rows, cols = statement.rows, statement.cols
    if not rows or not cols:
        return Place()
    centres = plane.corner_pixels(rows, cols)
    grid = decode_grid(statement.icords, statement.igeolo)
    if corners := blocka.read(statement):
        if grid:  # An image that is a parallelogram on its grid is none in degrees.
            points = (systems.convert((lon, lat), systems.WGS84, grid.epsg) for lat, lon in corners)
            on_grid = Place.fitted(grid.epsg, list(zip(centres, points, strict=True)))
            if on_grid.transform:
                return on_grid
        return Place.from_corners(corners, rows, cols)
    if grid:
        return Place.fitted(grid.epsg, list(zip(centres, grid.corners, strict=True)))
    try:
        corners = list(decode_corners(statement.icords or "", statement.igeolo or ""))
    except ValueError:
        return Place()
    return Place.from_corners(corners, rows, cols) if any(map(any, corners)) else Place()


def pixel_rpc(statement: Statement) -> Rpc | None:
    """The RPC in the image's own pixels. None for a chip that cannot be tied to its model."""
    model = rpc(statement.tres)
    outwards = model and ichipb.to_full_image(statement)
    if outwards == plane.IDENTITY:
        return model
    inwards = plane.inverse(outwards) if outwards else None
    return in_other_pixels(model, inwards) if model and inwards else None
