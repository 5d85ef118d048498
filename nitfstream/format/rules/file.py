"""Rules for the display levels and the security fields of a file's headers.

Display levels, attachment levels and locations follow 2500C 4.7 and 5.3. The fields of the security
group depend on one another as table A-1 says.
"""

from collections.abc import Sequence

from nitfstream.format.ccs import PREFIXES, Position, levels, positions
from nitfstream.format.rules.findings import Findings, HeaderPart
from nitfstream.format.security import CLASSIFICATION_NAMES, classification, rank, security_field
from nitfstream.format.segments import SegmentKind

_ATTACHMENT = "2500C 5.3.4"
_COORDINATES = "2500C 4.7.1"

# The security fields that may be filled in only with a classification system.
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


def check_display_levels(segments: Sequence[HeaderPart]) -> Findings:
    """Check that levels are unique, attachments exist, and each segment lies in the CCS."""
    owners: dict[int | None, HeaderPart] = {}
    for part in segments:
        if (own := levels(part.header)) and own.display is not None:
            first = owners.setdefault(own.display, part)
            if first is not part:
                name = _field(part, "DLVL")
                message = f"{name} is {own.display}, which is the level of {first.name} too"
                yield part.error(name, message, "2500C 5.3.2")
    located = positions([part.header for part in segments])
    for part, position in zip(segments, located, strict=True):
        header = part.header
        if own := levels(header):
            if own.attachment and own.attachment not in owners:
                yield part.error(_field(part, "ALVL"), _dangling(own.attachment), _ATTACHMENT)
            else:
                yield from _check_order(part)
            if position and min(position) < 0:
                name = _field(part, "LOC")
                yield part.error(name, _outside(name, "the segment", position), _COORDINATES)
        elif (level := getattr(header, "txtalvl", None)) and level not in owners:
            yield part.error("txtalvl", _dangling(level))
        if header.kind == SegmentKind.GRAPHIC:
            yield from _check_bounds(part, position)


def check_own_display_level(part: HeaderPart) -> Findings:
    """Check those of a segment's levels and location that no other segment can put right."""
    if own := levels(part.header):
        yield from _check_order(part) if own.attachment else check_display_levels([part])


def check_security(part: HeaderPart) -> Findings:
    """Check one header's security fields against one another. NITF 2.0 has no such rules."""
    if part.is_legacy:
        return

    def name(suffix: str) -> str:
        return security_field(part.header.kind, suffix).upper()

    def value(suffix: str) -> str:
        return str(part.header.stored(name(suffix).lower()).decode("latin-1").strip(" "))

    def blank(suffix: str) -> str:
        return f"{name(suffix)} is blank"

    levels = list(CLASSIFICATION_NAMES)
    level, action = value("clas"), value("dctp")
    if not value("clsy"):
        if level in levels[1:]:
            reason = f"{name('clas')} is {level}, which needs a system such as US"
            yield part.error(name("clsy"), f"{blank('clsy')}, but {reason}")
        elif filled := next(filter(value, _NEED_A_SYSTEM), None):
            yield part.error(name("clsy"), f"{blank('clsy')}, but {name(filled)} is filled in")
    for suffix, actions in _CALLED_FOR.items():
        if action in actions and not value(suffix):
            yield part.error(name(suffix), f"{blank(suffix)}, but {name('dctp')} is {action}")
        elif action not in actions and value(suffix) and suffix != "cltx":
            condition = f"{name('dctp')} is {' or '.join(actions)}"
            message = f"{name(suffix)} is {value(suffix)!a}, but applies only if {condition}"
            yield part.warning(name(suffix), message)
    if level in levels and value("dg") in levels[levels.index(level) :]:
        yield part.warning(
            name("dg"), f"{name('dg')} is {value('dg')}, which is no downgrade from {level}"
        )
    if value("catp") and not value("caut"):
        yield part.warning(name("caut"), f"{blank('caut')}, but {name('catp')} is filled in")


def check_file_security(file: HeaderPart, segments: Sequence[HeaderPart]) -> Findings:
    """Check that no segment is classified above its file, and the copy number."""
    header = file.header
    known = [part for part in segments if classification(part.header) in CLASSIFICATION_NAMES]
    highest = max([file, *known], key=lambda part: rank(part.header))
    if highest is not file:
        level = classification(highest.header)
        message = f"FSCLAS is {header.fsclas}, but {highest.name} is marked {level}"
        yield file.error("fsclas", message)
    if header.fscpys and (header.fscop or 0) > header.fscpys:
        yield file.warning("fscop", f"FSCOP is copy {header.fscop} of only {header.fscpys}")


def _check_order(part: HeaderPart) -> Findings:
    if (own := levels(part.header)) and own.display and own.attachment >= own.display:
        name = _field(part, "ALVL")
        message = f"{name} is {own.attachment}, which is not below the display level, {own.display}"
        yield part.error(name, message, _ATTACHMENT)


def _field(part: HeaderPart, suffix: str) -> str:
    return PREFIXES[part.header.kind].upper() + suffix


def _outside(field: str, subject: str, position: Position) -> str:
    return f"{field} puts {subject} at {position}, outside the common coordinate system"


def _dangling(level: int) -> str:
    return f"no segment has the display level {level}"


def _check_bounds(graphic: HeaderPart, position: Position | None) -> Findings:
    first, second, own = graphic.header.sbnd1, graphic.header.sbnd2, graphic.header.sloc
    if first and own and position and min(position) >= 0:
        # SBND1 and SLOC have the same origin (5.5.2.1).
        corner = (position[0] - own[0] + first[0], position[1] - own[1] + first[1])
        if min(corner) < 0:
            message = _outside("SBND1", "the graphic's corner", corner)
            yield graphic.error("sbnd1", message, _COORDINATES)
    if first and second and (second[0] < first[0] or second[1] < first[1]):
        yield graphic.error("sbnd2", f"SBND2 is {second}, above or left of SBND1, {first}")
