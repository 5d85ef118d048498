"""Refusing headers whose fields are each sound, but together break the standard."""

from collections.abc import Iterable, Sequence
from itertools import chain

from nitfstream import notices
from nitfstream.errors import UsageError
from nitfstream.format.header import Header
from nitfstream.format.rules import bands, images, overlays, security
from nitfstream.format.rules.findings import Finding, Part
from nitfstream.format.segments import SegmentKind


def check_marking(header: Header, number: int = 0, *, is_inherited: bool) -> None:
    """A marking from the input is kept with its faults, as only its owner may mend it."""
    try:
        refuse(security.check(Part(header, 0, number)))
    except UsageError as error:
        if not is_inherited:
            raise
        notices.warn(f"kept the input's security marking as it is, though {error}")


def check_subheader(header: Header, number: int, file_header: Header) -> None:
    part = Part(header, 0, number)
    refuse(security.check_file(Part(file_header, 0), [part]))
    refuse(overlays.check_alone(part))
    if header.kind == SegmentKind.IMAGE:
        refuse(chain(images.check(part), bands.check(part)))


def check_overlays(subheaders: Iterable[Sequence[Header]]) -> None:
    """Takes every subheader of the file, kind by kind: an attachment may be to a later one."""
    parts = [Part(header, 0, number) for kind in subheaders for number, header in enumerate(kind)]
    refuse(overlays.check(parts))


def refuse(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.severity == "error":
            raise UsageError(
                f"{finding.message} ({finding.clause})",
                segment=finding.segment,
                field=finding.field,
            )
