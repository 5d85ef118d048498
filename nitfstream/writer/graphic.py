"""What the writer takes from a metafile: its bounding box, and whether others can read it."""

from nitfstream import notices
from nitfstream.format.cgm.picture import read_picture
from nitfstream.format.cgm.shapes import Box, bounds
from nitfstream.format.header import Header
from nitfstream.format.placement import Position, positions
from nitfstream.format.rules import graphics
from nitfstream.format.rules.findings import Part
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest, Planned

# What the five characters of a row or a column can spell.
_LEAST, _MOST = -9_999, 99_999


def with_bounds(header: Header, data: bytes, manifest: Manifest) -> Header:
    """The subheader with SBND1 and SBND2 round the ink, but inside the common coordinates."""
    box = bounds(read_picture(data).shapes) or Box(0, 0, 1, 1)
    least = _least_corner(header, manifest)
    first, last = (
        tuple(min(max(value, low), _MOST) for value, low in zip(corner, least, strict=True))
        for corner in box.moved(*header.sloc).corners
    )
    return header._replace(sbnd1=first, sbnd2=last)


def bound_late(planned: Planned, data: bytes, composer: Composer) -> None:
    """For a metafile that comes after its fields, and perhaps after CLEVEL has gone out."""
    manifest = composer.manifest
    is_final = manifest.is_sealed and not (manifest.trailer or composer.facilities.seekable)
    level = is_final and manifest.current_header().clevel
    planned.header = with_bounds(planned.header, data, manifest)
    if level and level != manifest.current_header().clevel:
        _warn(planned.header, f"reaches too far for CLEVEL {level}, which has gone out already")


def warn_of_faults(header: Header, data: bytes) -> None:
    """The metafile is written as it was given, whatever is wrong with it."""
    if findings := list(graphics.check(Part(header, 0), data, 0)):
        more = f"; validate lists {len(findings) - 1:,} more" if findings[1:] else ""
        _warn(header, f"is written as given, but {findings[0].message}{more}")


def _warn(header: Header, text: str) -> None:
    notices.warn(f"the graphic at display level {header.sdlvl} {text}")


def _least_corner(header: Header, manifest: Manifest) -> Position:
    """The origin of the common coordinates, counted from where SLOC is counted from."""
    row, col = place = header.sloc
    if header.salvl:
        others = [part.header for kind in manifest.kinds for part in manifest.planned(kind)]
        place = positions([*others, header])[-1]
    # What it is attached to may not be described yet, but SLOC itself must lie inside.
    return max(row - max(place[0], 0), _LEAST), max(col - max(place[1], 0), _LEAST)
