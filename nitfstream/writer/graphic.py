"""A graphic's bounding box and faults, as the writer takes them from its CGM metafile.

This module loads the CGM interpreter, so it is imported only when a file has a graphic.
"""

from nitfstream import diagnostics
from nitfstream.format.ccs import Position, positions
from nitfstream.format.cgm.interpreter import read_picture
from nitfstream.format.cgm.shapes import Box, bounds
from nitfstream.format.header import Header
from nitfstream.format.rules import graphic
from nitfstream.format.rules.findings import HeaderPart
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.manifest import Manifest, Planned

# The range of a row or a column in SBND1 and SBND2, which give each five characters.
_LEAST, _MOST = -9_999, 99_999


def with_bounds(header: Header, data: bytes, manifest: Manifest) -> Header:
    """Return the subheader with SBND1 and SBND2 round the shapes, clipped to the CCS."""
    box = bounds(read_picture(data).shapes) or Box(0, 0, 1, 1)
    least = _least_corner(header, manifest)
    first, last = (
        tuple(min(max(value, low), _MOST) for value, low in zip(corner, least, strict=True))
        for corner in box.moved(*header.sloc).corners
    )
    return header._replace(sbnd1=first, sbnd2=last)


def set_late_bounds(planned: Planned, data: bytes, assembler: FileAssembler) -> None:
    """Set the bounds of a graphic whose data came after its fields, and perhaps after CLEVEL."""
    manifest = assembler.manifest
    is_final = manifest.is_sealed and not (manifest.trailer or assembler.resources.seekable)
    level = is_final and manifest.current_header().clevel
    planned.header = with_bounds(planned.header, data, manifest)
    if level and level != manifest.current_header().clevel:
        name = _name(planned.header)
        diagnostics.warn(f"{name} reaches too far for CLEVEL {level}, which has gone out already")


def warn_of_faults(header: Header, data: bytes) -> None:
    """Warn if a metafile departs from the profile. It is written as given all the same."""
    if findings := list(graphic.check_graphic(HeaderPart(header, 0), data, 0)):
        more = f"; validate lists {len(findings) - 1:,} more" if findings[1:] else ""
        diagnostics.warn(f"{_name(header)} is written as given, but {findings[0].message}{more}")


def _name(header: Header) -> str:
    return f"the graphic at display level {header.sdlvl}"


def _least_corner(header: Header, manifest: Manifest) -> Position:
    """Return the origin of the common coordinate system (CCS), relative to SLOC's own origin."""
    row, col = position = header.sloc
    if header.salvl:
        others = [part.header for kind in manifest.kinds for part in manifest.planned(kind)]
        position = positions([*others, header])[-1]
    # The graphic's parent may not be described yet, but SLOC itself must lie inside.
    return max(row - max(position[0], 0), _LEAST), max(col - max(position[1], 0), _LEAST)
