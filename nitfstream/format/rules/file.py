"""Display levels, attachment levels and locations (2500C 4.7, 5.3).

How the fields of the security group depend on one another (2500C table A-1).
"""

from collections.abc import Sequence

from nitfstream.format.ccs import PREFIXES, Position, levels, positions
from nitfstream.format.rules.findings import Findings, HeaderPart
from nitfstream.format.security import CLASSIFICATION_NAMES, classification, rank, security_field
from nitfstream.format.segments import SegmentKind

_ATTACHMENT = "2500C 5.3.4"
_COORDINATES = "2500C 4.7.1"


def check_display_levels(segments: Sequence[HeaderPart]) -> Findings:
    owners: dict[int | None, HeaderPart] = {}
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


def check_own_display_level(part: HeaderPart) -> Findings:
    """What is wrong with a segment, whatever the others turn out to be."""
    if own := levels(part.header):
        yield from _check_order(part) if own.attachment else check_display_levels([part])


def _check_order(part: HeaderPart) -> Findings:
    if (own := levels(part.header)) and own.display and own.attachment >= own.display:
        message = f"is {own.attachment}, which is not below the display level, {own.display}"
        yield part.error(f"{PREFIXES[part.header.kind]}alvl", message, _ATTACHMENT)


def _dangling(level: int) -> str:
    return f"no segment has the display level {level}"


def _check_bounds(graphic: HeaderPart, place: Position | None) -> Findings:
    first, second, own = graphic.header.sbnd1, graphic.header.sbnd2, graphic.header.sloc
    if first and own and place and min(place) >= 0:
        # SBND1 and SLOC have the same origin (5.5.2.1).
        corner = (place[0] - own[0] + first[0], place[1] - own[1] + first[1])
        if min(corner) < 0:
            message = f"puts the graphic's corner at {corner}, outside the common coordinate system"
            yield graphic.error("sbnd1", message, _COORDINATES)
    if first and second and (second[0] < first[0] or second[1] < first[1]):
        yield graphic.error("sbnd2", f"{second} is above or left of SBND1, {first}")


_NEED_A_SYSTEM = (
    *("code", "rel", "dctp", "dcdt", "dcxm", "dg", "dgdt"),
    *("cltx", "catp", "caut", "crsn", "srdt", "ctln"),
)
# Each field, and the declassification types that call for it.
_CALLED_FOR = {
    "dcdt": ("DD",),
    "dcxm": ("X",),
    "dg": ("GD", "GE"),
    "dgdt": ("GD",),
    "cltx": ("DE", "GE"),
}


def check_security(part: HeaderPart) -> Findings:
    if part.is_legacy:
        return

    def name(suffix: str) -> str:
        return security_field(part.header.kind, suffix).upper()

    def value(suffix: str) -> str:
        return str(part.header.stored(name(suffix).lower()).decode("latin-1").strip(" "))

    levels = list(CLASSIFICATION_NAMES)
    level, action = value("clas"), value("dctp")
    if not value("clsy"):
        if level in levels[1:]:
            message = f"is blank, but {name('clas')} is {level}, which needs a system such as US"
            yield part.error(name("clsy"), message)
        elif filled := next(filter(value, _NEED_A_SYSTEM), None):
            yield part.error(name("clsy"), f"is blank, but {name(filled)} is filled in")
    for suffix, actions in _CALLED_FOR.items():
        if action in actions and not value(suffix):
            yield part.error(name(suffix), f"is blank, but {name('dctp')} is {action}")
        elif action not in actions and value(suffix) and suffix != "cltx":
            wanted = " or ".join(actions)
            message = f"is {value(suffix)!a}, but applies only if {name('dctp')} is {wanted}"
            yield part.warning(name(suffix), message)
    if level in levels and value("dg") in levels[levels.index(level) :]:
        yield part.warning(
            name("dg"), f"is {value('dg')}, and {value('dg')} is no downgrade from {level}"
        )
    if value("catp") and not value("caut"):
        yield part.warning(name("caut"), f"is blank, but {name('catp')} is filled in")


def check_file_security(file: HeaderPart, segments: Sequence[HeaderPart]) -> Findings:
    header = file.header
    known = [part for part in segments if classification(part.header) in CLASSIFICATION_NAMES]
    highest = max([file, *known], key=lambda part: rank(part.header))
    if highest is not file:
        level = classification(highest.header)
        yield file.error("fsclas", f"is {header.fsclas}, but {highest.name} is marked {level}")
    if header.fscpys and (header.fscop or 0) > header.fscpys:
        yield file.warning("fscop", f"is copy {header.fscop} of only {header.fscpys}")
