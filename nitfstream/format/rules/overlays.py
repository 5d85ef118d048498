"""Display levels, attachment levels and locations (2500C 4.7, 5.3)."""

from collections.abc import Sequence

from nitfstream.format.placement import PREFIXES, Position, levels, positions
from nitfstream.format.rules.findings import Findings, Part
from nitfstream.format.segments import SegmentKind

_ATTACHMENT = "2500C 5.3.4"
_COORDINATES = "2500C 4.7.1"


def check(segments: Sequence[Part]) -> Findings:
    owners: dict[int | None, Part] = {}
    for part in segments:
        if (own := levels(part.header)) and own.display is not None:
            first = owners.setdefault(own.display, part)
            if first is not part:
                message = f"is {own.display}, but {own.display} is the level of {first.name} too"
                yield part.error(f"{PREFIXES[part.header.kind]}dlvl", message, "2500C 5.3.2")
    places = positions([part.header for part in segments])
    for part, place in zip(segments, places, strict=True):
        header = part.header
        if own := levels(header):
            prefix = PREFIXES[header.kind]
            if own.attachment and own.attachment not in owners:
                yield part.error(f"{prefix}alvl", _dangling(own.attachment), _ATTACHMENT)
            else:
                yield from _check_order(part)
            if place and min(place) < 0:
                message = f"puts the segment at {place}, outside the common coordinate system"
                yield part.error(f"{prefix}loc", message, _COORDINATES)
        elif (level := getattr(header, "txtalvl", None)) and level not in owners:
            yield part.error("txtalvl", _dangling(level))
        if header.kind == SegmentKind.GRAPHIC:
            yield from _check_bounds(part, place)


def check_alone(part: Part) -> Findings:
    """What is wrong with a segment, whatever the others turn out to be."""
    if own := levels(part.header):
        yield from _check_order(part) if own.attachment else check([part])


def _check_order(part: Part) -> Findings:
    if (own := levels(part.header)) and own.display and own.attachment >= own.display:
        message = f"is {own.attachment}, which is not below the display level, {own.display}"
        yield part.error(f"{PREFIXES[part.header.kind]}alvl", message, _ATTACHMENT)


def _dangling(level: int) -> str:
    return f"no segment has the display level {level}"


def _check_bounds(graphic: Part, place: Position | None) -> Findings:
    first, second, own = graphic.header.sbnd1, graphic.header.sbnd2, graphic.header.sloc
    if first and own and place and min(place) >= 0:
        # SBND1 and SLOC have the same origin (5.5.2.1).
        corner = (place[0] - own[0] + first[0], place[1] - own[1] + first[1])
        if min(corner) < 0:
            message = f"puts the graphic's corner at {corner}, outside the common coordinate system"
            yield graphic.error("sbnd1", message, _COORDINATES)
    if first and second and (second[0] < first[0] or second[1] < first[1]):
        yield graphic.error("sbnd2", f"{second} is above or left of SBND1, {first}")
