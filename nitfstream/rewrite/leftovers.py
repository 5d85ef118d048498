"""What an edit of the position or of the marking could not reach, as warnings.

`convert` changes fields and TREs whose layout it knows. It does not rewrite free text, or data that
it cannot read. A redaction is complete only if none of that is left, so each such part is named,
by its number in the input.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nitfstream.format.extensions.registry import TRES
from nitfstream.format.fields.common import AREAS
from nitfstream.format.geo.tres import ICHIP_TAGS
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment, is_overflow
from nitfstream.format.segments import SegmentKind
from nitfstream.format.sicd import is_radar_xml
from nitfstream.format.tre import split_tres
from nitfstream.rewrite.edits import Editor, holds_position
from nitfstream.rewrite.references import RPF_TAGS, KeptSegment

# Known TREs with room for any text or data.
_OPEN_TAGS = (
    *("CCINFA", "COMNTA", "ENGRDA", "HISTOA", "ILLUMA", "MATESA", "MTXFIL", "PIAEVA", "PIAPRC"),
    *("PIAPRD", "RELCCA"),
)
_POSITION_DESIDS = ("CSATTA", "CSATTB", "CSEPHB", "CSSHPA", "CSSHPB", "LIDARA")
_MARKING_TAGS = ("SECURA", "RPFHDR")
_NEEDED_TAGS = {
    "SECURA": "holds part of the security marking",
    "IOMAPA": "says what the pixels' values mean",
    "RPFIMG": "readers of a map frame need",
}
_TITLES = ("ftitle", "iid1", "iid", "iid2", "ititle", "isorce")
_COORDINATES = re.compile(
    r"(?i)[0-9]\W?[NS]\W*[0-9]\S*\W?[EW]|[NS][0-9]+\W?[EW][0-9]|[0-9]\.[0-9]{2,}\D{1,9}[0-9]+\.[0-9]{2}"
)


class _Part(NamedTuple):
    """A header of the output, with the segment of the input that it comes from."""

    header: Header
    source: Segment | None = None
    data: bytes = b""

    @property
    def name(self) -> str:
        return f"{self.source.kind} {self.source.index}" if self.source else "the file header"

    @property
    def tre_areas(self) -> list[bytes]:
        if is_overflow(self.header):
            return [self.data]
        return [self.header.stored(area.data) or b"" for area in AREAS[self.header.kind]]

    @property
    def tags(self) -> list[str]:
        tres = (tre for data in self.tre_areas for tre in split_tres(data, "")[0])
        return list(dict.fromkeys(tre.tag for tre in tres))

    @property
    def is_radar_xml(self) -> bool:
        return self.source is not None and is_radar_xml(self.source)


def leftover_warnings(
    editor: Editor,
    headers: tuple[Header, Header],
    segments: Iterable[Segment],
    kept: Iterable[KeptSegment],
) -> Iterator[str]:
    """Yield the warnings for a finished copy. `headers` are the input's and the output's."""
    sources = {(segment.kind, segment.index): segment for segment in segments}
    parts = [_Part(headers[1])]
    for each in kept:
        parts.append(
            _Part(each.part.header, sources[each.sent.kind, each.sent.index], each.part.data)
        )
    images = [
        part.source for part in parts if part.source and part.source.kind == SegmentKind.IMAGE
    ]
    radar = [f"the XML in {part.name}" for part in parts if part.is_radar_xml]
    is_blanked = any(
        image.header.igeolo and not editor.edited(image.header, image.index).igeolo
        for image in images
    )
    if editor.dropped_tags.position or is_blanked:
        if certain := [*radar, *_holders(parts)]:
            yield f"the position remains in {', '.join(certain)}"
        if editor.dropped_tags.position and (possible := [*_possible_holders(parts)]):
            yield f"the position may remain in {', '.join(possible)}"
    elif radar and any(editor.moves(image.header, image.index) for image in images):
        yield f"the old position remains in {', '.join(radar)}"
    if editor.marks:
        tres = [
            f"TRE {t} in {part.name}" for part in parts for t in part.tags if t in _MARKING_TAGS
        ]
        if radar or tres:
            yield f"the old marking remains in {', '.join([*radar, *tres])}"
    sent = (headers[0], *(part.source.header for part in parts if part.source))
    for tag in sorted({tre.tag for header in sent for tre in header.tres} & _NEEDED_TAGS.keys()):
        if tag in editor.dropped_tags and tag not in editor.dropped_tags.named:
            yield f"dropped TRE {tag}, which {_NEEDED_TAGS[tag]}"


def _holders(parts: Iterable[_Part]) -> Iterator[str]:
    for part in parts:
        tags = (tag for tag in part.tags if holds_position(tag) or tag in RPF_TAGS)
        yield from (f"TRE {tag} in {part.name}" for tag in tags)
        if _is_position_des(part):
            yield f"{part.name} ({part.header.desid})"
        elif part.header.kind == SegmentKind.IMAGE and part.header.icat == "LOCG":
            yield f"{part.name} (a location grid)"


def _possible_holders(parts: Iterable[_Part]) -> Iterator[str]:
    for part in parts:
        header = part.header
        for tag in part.tags:
            if tag in _OPEN_TAGS or not (tag in TRES.shipped or tag in ICHIP_TAGS):
                yield f"TRE {tag} in {part.name}"
        if any(data[split_tres(data, "")[1] :].strip(b" \0") for data in part.tre_areas):
            yield f"bytes that are no TRE in {part.name}"
        if header.kind in (None, SegmentKind.IMAGE):
            fields = header.fields()
            names = [name for name in _TITLES if _COORDINATES.search(fields.get(name) or "")]
            names += ["tgtid"] * bool((fields.get("tgtid") or "").strip("0 "))
            names += ["icom"] * any(fields.get("icom") or ())
            yield from (f"{name.upper()} in {part.name}" for name in names)
        elif not (is_overflow(header) or part.is_radar_xml or _is_position_des(part)):
            yield f"{part.name} ({header.desid})" if header.kind == SegmentKind.DES else part.name


def _is_position_des(part: _Part) -> bool:
    is_des = part.header.kind == SegmentKind.DES
    return is_des and (part.header.desid or "").startswith(_POSITION_DESIDS)
