"""Rules for a CGM graphic: the NITF profile, and the bounding box in its subheader.

They are apart from the other rules so that writing an image loads no CGM code.
"""

from itertools import chain

from nitfstream.format.cgm.interpreter import SLACK, check_structure, picture_of, stated_box
from nitfstream.format.rules.findings import Finding, Findings, HeaderPart, Severity

_PROFILE = "2301A 5.2"
_BOUNDS = "2500C 5.5.2.1"


def check_graphic(part: HeaderPart, data: bytes, offset: int) -> Findings:
    """Check a metafile that starts at `offset` in the input. Only a broken one is an error."""
    picture = picture_of(part.header, data)
    for fault in chain(picture.faults, check_structure(data)):
        severity: Severity = "error" if fault.is_malformed else "warning"
        yield Finding(severity, offset + fault.offset, part.name, "CGM", fault.message, _PROFILE)
    stated, core = stated_box(part.header), picture.core()
    if stated and core and not stated.holds(core, SLACK):
        first, last = core.moved(*part.header.sloc or (0, 0)).corners
        is_first_wrong = min(core.left - stated.left, core.top - stated.top) < -SLACK
        message = (
            f"the box from {part.header.sbnd1} to {part.header.sbnd2} does not hold the graphic, "
            f"which reaches from {first} to {last}"
        )
        yield part.warning("sbnd1" if is_first_wrong else "sbnd2", message, _BOUNDS)
