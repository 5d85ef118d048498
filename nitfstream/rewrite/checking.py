"""Refusing an edit that breaks the standard. Faults that the input already had are let through."""

from collections.abc import Collection, Iterable, Sequence

from nitfstream import notices
from nitfstream.errors import UsageError
from nitfstream.format.header import Header
from nitfstream.format.rules import bands, images, overlays, security
from nitfstream.format.rules.findings import Finding, Findings, Part
from nitfstream.format.segments import SegmentKind
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.editing import Editor
from nitfstream.writer.conformance import refuse
from nitfstream.writer.manifest import Manifest


def check_edit(file: Header, header: Header, index: int, editor: Editor) -> None:
    """`header` is the input's `file` header itself, or the subheader with this index."""
    before = [file._with_only_overflow(()), header] if header.kind else [header]
    after = [editor.edited(each, index if each.kind else 0) for each in before]
    if before != after:
        set_fields = [*editor.settings(None, 0), *editor.settings(header.kind, index)]
        _refuse_new(_findings(before, index), _findings(after, index), set_fields)


def check_result(file: FileSoFar, manifest: Manifest, editor: Editor) -> None:
    """What can be judged only when every segment has come."""
    before = _parts(segment.header for segment in file.segments)
    after = _parts(part.header for kind in manifest.kinds for part in manifest.planned(kind))
    _refuse_new(overlays.check(before), overlays.check(after), ())
    is_level_set = "clevel" in editor.settings(None, 0)
    if is_level_set and (fault := manifest.level_fault(manifest.current_header())):
        raise UsageError(fault, field="CLEVEL")
    present = {tre.tag for part in (Part(file.header, 0), *before) for tre in part.header.tres}
    for tag in sorted(editor.dropped_tags - present):
        notices.warn(f"the file has no TRE {tag} to drop")


def _findings(headers: Sequence[Header], number: int) -> Findings:
    file, *segments = (Part(header, 0, number) for header in headers)
    yield from security.check(segments[0] if segments else file)
    yield from security.check_file(file, segments)
    for part in segments:
        yield from overlays.check_alone(part)
        if part.header.kind == SegmentKind.IMAGE:
            yield from images.check(part)
            yield from bands.check(part)


def _parts(subheaders: Iterable[Header]) -> list[Part]:
    parts: list[Part] = []
    for header in subheaders:
        follows = parts and parts[-1].header.kind == header.kind
        parts.append(Part(header, 0, parts[-1].index + 1 if follows else 0))
    return parts


def _refuse_new(
    before: Iterable[Finding], after: Iterable[Finding], set_fields: Collection[str]
) -> None:
    excused = {each.field for each in before if each.severity == "error"}
    excused -= {name.upper() for name in set_fields}
    refuse(finding for finding in after if finding.field not in excused)
