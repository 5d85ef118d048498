"""The caller's changes to fields, segments and TREs, as functions from one header to another.

An edit that breaks the standard is refused. Faults that the input already had are let through.
"""

import functools
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

from nitfstream import diagnostics
from nitfstream.errors import UsageError, counted
from nitfstream.format.extensions.registry import TRES
from nitfstream.format.field_paths import (
    Assignment,
    Segments,
    TreAssignment,
    assigned,
    marking_assignments,
    parse_assignments,
    split_tre_assignments,
)
from nitfstream.format.fields.common import AREAS, ExtensionArea
from nitfstream.format.geo.statements import moved_statements, reconciled
from nitfstream.format.header import (
    Header,
    geo_fields,
    overflow_tres,
    segment_table,
    warn_of_position,
    with_file,
    with_only_overflow,
)
from nitfstream.format.rules.file import (
    check_display_levels,
    check_file_security,
    check_own_display_level,
    check_security,
)
from nitfstream.format.rules.findings import Finding, Findings, HeaderPart
from nitfstream.format.rules.image import check_bands, check_image
from nitfstream.format.segments import LENGTH_FIELDS, SegmentKind
from nitfstream.format.tre import Tre, split_tres
from nitfstream.format.versions import NITF20
from nitfstream.frozen import frozen
from nitfstream.parser.state import FileState
from nitfstream.writer import headers
from nitfstream.writer.headers import refuse
from nitfstream.writer.manifest import Manifest

# These fields say how to read the data, which an edit leaves as it is.
_OF_THE_DATA = (
    *("pvtype", "nbpp", "imode", "comrat", "isync", "encryp"),
    *("txtfmt", "sfmt", "stype", "nlips", "npixpl", "desid", "desoflw", "desitem"),
)
# Setting a field whose name ends in one of these may change the length of its header.
_RESIZING = (
    *("icom", "nicom", "icords", "igeolo", "lutd", "nluts", "nelut", "dlut"),
    *("dwng", "devt", "shf", "shl"),
)
_FILE = "file"
_POSITION = "position"
# The TREs with coordinates of the image, of its target or of its sensor, and the RSM's besides.
_POSITION_TAGS = """
    ACCHZB ACCPOB ACCVTB ACFTA ACFTB AIMIDA AIMIDB ASTORA BLOCKA BNDPLB CMETAA CSCRNA CSEPHA CSEXRB
    GEOLOB GEOPSB GRDPSB ILLUMB IMASDA IMRFCA MAPLOB MENSRA MENSRB MSTGTA MTIRPB PIATGA PIATGB
    PRJPSB REGPTB RPC00A RPC00B SECTGA SENSRA SENSRB SNSPSB SOURCB STDIDC
"""


def holds_position(tag: str) -> bool:
    return tag.startswith("RSM") or tag in _POSITION_TAGS.split()


@frozen
class DroppedTags:
    """The tags of the TREs to leave out. It is true if there may be any."""

    named: frozenset[str]
    only: frozenset[str] | None
    """The only tags to keep, if the caller lists them. They outrank `position`."""
    position: bool

    def __contains__(self, tag: object) -> bool:
        if self.only is not None:
            return tag in self.named or tag not in self.only
        return tag in self.named or (self.position and holds_position(str(tag)))

    def __bool__(self) -> bool:
        return bool(self.named or self.position) or self.only is not None


@frozen
class Edits:
    """The arguments of `convert`, checked as far as they can be without the file."""

    settings: Mapping[str, object]
    dropped: tuple[Segments, ...]
    dropped_tags: DroppedTags
    added: Mapping[Segments, list[Tre]]
    mark: Mapping[str, object]
    tre_assignments: Sequence[TreAssignment]

    @classmethod
    def of(
        cls,
        settings: Mapping[str, object] | None,
        drop: Iterable[str],
        drop_tres: Iterable[str],
        add_tres: Mapping[str, Iterable[Tre]] | None,
        keep_tres: Iterable[str] | None = None,
        mark: Mapping[str, object] | None = None,
    ) -> Self:
        names = [name.lower() for name in _listed(drop)]
        own, of_tres = split_tre_assignments(settings or {})
        only = None if keep_tres is None else _tags(keep_tres)
        return cls(
            own,
            tuple(Segments.parse(name) for name in names if name != _POSITION),
            DroppedTags(_tags(drop_tres), only, _POSITION in names),
            {
                Segments() if key == _FILE else Segments.parse(key): headers.checked_tres(tres)
                for key, tres in (add_tres or {}).items()
            },
            dict(mark or {}),
            # A setting for one segment wins over one for its whole kind.
            sorted(of_tres, key=lambda each: each.segments.number is not None),
        )

    def __bool__(self) -> bool:
        return any(vars(self).values())


class _Edited(NamedTuple):
    header: Header
    overflowing: dict[ExtensionArea, bytes]
    """The added TREs that do not fit into the header, by area."""
    is_moved: bool
    """Whether a setting has put an image in another place."""
    consequences: list[str]
    """A warning for each other statement of the position that was changed to suit that."""


class Editor:
    """Applies `Edits` to one file. `edited` is a pure function, so it can be called again."""

    def __init__(self, edits: Edits, file: Header) -> None:
        def in_version(segments: Segments) -> Segments:
            is_symbol = segments.kind == SegmentKind.GRAPHIC and file.version == NITF20
            return segments._replace(kind=SegmentKind.SYMBOL) if is_symbol else segments

        self._file = file
        no_corners = Assignment(Segments(SegmentKind.IMAGE), "icords", None)
        self._assignments = [
            *[no_corners] * edits.dropped_tags.position,
            *marking_assignments(edits.mark, file.version),
            *parse_assignments(edits.settings, file.version),
        ]
        self.tre_assignments = [
            each._replace(segments=in_version(each.segments)) for each in edits.tre_assignments
        ]
        self.marks = bool(edits.mark)
        self._dropped = [in_version(segments) for segments in edits.dropped]
        self._added = {in_version(segments): tres for segments, tres in edits.added.items()}
        self.dropped_tags = edits.dropped_tags
        for segments, name, _ in self._assignments:
            headers.refuse_computed({name: None}, segments.kind)
            if name in _OF_THE_DATA:
                raise UsageError(
                    f"{name.upper()} says how the data is stored, so it cannot be set by itself",
                    field=name.upper(),
                )
        for segments in self._added:
            self._check_exists(segments)
        assignments: list[Assignment | TreAssignment] = [*self._assignments, *self.tre_assignments]
        for segments in (*(each.segments for each in assignments), *self._dropped):
            if segments.number is not None:
                self._check_exists(segments)

    @property
    def drops_segments(self) -> bool:
        return any(
            not self.keeps(entry.kind, entry.number) for entry in segment_table(self._file).entries
        )

    @property
    def may_resize_later_subheaders(self) -> bool:
        """Whether a later subheader than the first, or an overflow DES, may get another length."""
        resized = [each.segments for each in self._assignments if each.name.endswith(_RESIZING)]
        resized += [each.segments for each in self.tre_assignments]
        if self.tre_assignments or any(each.name == "igeolo" for each in self._assignments):
            resized.append(Segments(SegmentKind.DES))  # An overflow DES may lose or change a TRE.
        return any(
            self.dropped_tags or any(s.includes(*entry[:2]) for s in (*resized, *self._added))
            for entry in segment_table(self._file).entries[1:]
        )

    @property
    def may_overflow(self) -> bool:
        """Whether added TREs may need an overflow DES, as far as the file header tells."""
        sizes: list[tuple[SegmentKind | None, int, int | None]]
        sizes = [(None, 0, len(bytes(self._file)))]
        for kind, number, size in [
            *sizes,
            *(entry[:3] for entry in segment_table(self._file).entries),
        ]:
            added = sum(len(bytes(tre)) for tre in self._additions(kind, number))
            # At worst, all of the header's bytes are in the area that the TREs are for.
            room = headers.room_for_tres(self._file.version, kind, 0)
            if added and (size is None or added + size > room):
                return True
        return False

    def keeps(self, kind: SegmentKind, number: int) -> bool:
        return not any(segments.includes(kind, number) for segments in self._dropped)

    def settings(self, kind: SegmentKind | None, number: int) -> dict[str, object]:
        return assigned(self._assignments, kind, number)

    def edited(self, header: Header, number: int = 0) -> Header:
        return self._apply(header, number).header

    def overflowing(self, header: Header, number: int = 0) -> dict[ExtensionArea, bytes]:
        """Return the added TREs that do not fit into the header, by area."""
        return self._apply(header, number).overflowing

    def moves(self, image: Header, number: int) -> bool:
        """Return whether the edits put an image in another place, or in none."""
        return self.dropped_tags.position or self._apply(image, number).is_moved

    def consequences(self, image: Header, number: int) -> list[str]:
        return self._apply(image, number).consequences

    @functools.cached_property
    def _apply(self) -> Callable[[Header, int], _Edited]:
        """`_apply_anew` with a cache, since each segment asks for the edited file header again."""
        return functools.lru_cache(maxsize=8)(self._apply_anew)

    def _apply_anew(self, source: Header, number: int) -> _Edited:
        header = source = without_tres(source, self.dropped_tags)
        if settings := self.settings(header.kind, number):
            header = header._replace(**settings)
        of_tres = [
            each for each in self.tre_assignments if each.segments.includes(header.kind, number)
        ]
        if of_tres:
            header = _with_each_tre(header, functools.partial(_with_fields, of_tres))
        is_moved, consequences = False, list[str]()
        if header.kind == SegmentKind.IMAGE and header.ncols and (of_tres or "igeolo" in settings):
            is_moved = bool(moved_statements(geo_fields(source), geo_fields(header)))
            header, consequences = _with_one_position(source, header)
        if is_moved or self.dropped_tags.position:
            # Without its offset, an RPF frame's old coverage is not read, and so is not restated.
            header = with_file(header, self._file, None)
        areas, overflowing = AREAS[header.kind], {}
        additions = headers.encoded_tres(self._additions(header.kind, number), areas)
        for area in areas:
            if added := b"".join(additions[area.data]):
                stored = header.stored(area.data) or b""
                room = headers.room_for_tres(
                    header.version, header.kind, len(bytes(header)) - len(stored)
                )
                if len(stored) + len(added) > room:
                    overflowing[area] = added
                    continue
                # Bytes that are no TRE would hide whatever came after them.
                sound = split_tres(stored, area.data)[1]
                header = with_area(header, area, stored[:sound] + added + stored[sound:])
        return _Edited(header, overflowing, is_moved, consequences)

    def _additions(self, kind: SegmentKind | None, number: int) -> Iterator[Tre]:
        for segments, tres in self._added.items():
            if segments.includes(kind, number):
                yield from tres

    def _check_exists(self, segments: Segments) -> None:
        kind, entries = segments.kind, segment_table(self._file).entries
        if kind and not any(segments.includes(*entry[:2]) for entry in entries):
            count = sum(entry.kind == kind for entry in entries)
            raise UsageError(
                f"there is no {segments}: the file has {counted(count, f'{kind} segment')}",
                field=LENGTH_FIELDS[kind].number.upper(),
            )


def _with_fields(assignments: Sequence[TreAssignment], tre: Tre) -> Tre:
    values = {each.name: each.value for each in assignments if each.tag == tre.tag}
    if not (values and (layout := TRES.find(tre.tag))):
        return tre
    try:
        return Tre(tre.tag, layout.replaced(tre.data, values), tre.area)
    except UsageError as error:
        raise UsageError(f"in TRE {tre.tag}, {error.message}", field=error.field) from None


def _with_one_position(source: Header, edited: Header) -> tuple[Header, list[str]]:
    """Return an edited image with no statement of its old position, and a warning for each."""
    pair = source, edited
    # The subheader goes out before its overflow DES has come, so that must not bear on it.
    alone = [geo_fields(with_only_overflow(each, ())) for each in pair]
    own = reconciled(alone[0], alone[1], edited.version)
    whole = reconciled(geo_fields(source), geo_fields(edited), edited.version)
    header = without_tres(
        with_only_overflow(edited, ()), {t.tag for t in alone[1].tres if t not in own.tres}
    )
    header = with_only_overflow(header, (tre for tre in overflow_tres(edited) if tre in whole.tres))
    stale = dict.fromkeys(tre.tag for tre in edited.tres if tre not in header.tres)
    warnings = [f"dropped TRE {tag}: it gives the old position" for tag in stale]
    if own.igeolo != edited.igeolo:
        header = header._replace(icords=own.icords, igeolo=own.igeolo)
        warnings.append("moved IGEOLO to the new position")
    return header, warnings


def without_tres(header: Header, tags: Container[str]) -> Header:
    return _with_each_tre(header, lambda tre: None if tre.tag in tags else tre)


def _with_each_tre(header: Header, change: Callable[[Tre], Tre | None]) -> Header:
    """Return a header with its TREs changed or dropped, and those of its overflow DESs too."""
    for area in AREAS[header.kind]:
        stored = header.stored(area.data) or b""
        tres, size = split_tres(stored, area.data)
        if (changed := list(filter(None, map(change, tres)))) != tres:
            header = with_area(header, area, b"".join(map(bytes, changed)) + stored[size:])
    if overflowed := overflow_tres(header):
        header = with_only_overflow(header, filter(None, map(change, overflowed)))
    return header


def kept_tres(data: bytes, area: ExtensionArea, tags: Container[str]) -> bytes:
    tres, size = split_tres(data, area.data)
    kept = [tre for tre in tres if tre.tag not in tags]
    return data if len(kept) == len(tres) else b"".join(map(bytes, kept)) + data[size:]


def with_area(header: Header, area: ExtensionArea, data: bytes) -> Header:
    return header._replace(**headers.area_fields(area, data, getattr(header, area.overflow) or 0))


def _listed(names: Iterable[str]) -> list[str]:
    """Return the names in one text or in several, each of which may list some."""
    return re.findall(r"[^\s,;]+", names if isinstance(names, str) else ",".join(names))


def _tags(names: Iterable[str]) -> frozenset[str]:
    return frozenset(name.upper() for name in _listed(names))


def check_edit(file: Header, header: Header, index: int, editor: Editor) -> None:
    """Refuse an edit that gives `header` a new fault. It is `file` itself, or subheader `index`."""
    before = [with_only_overflow(file, ()), header] if header.kind else [header]
    after = [editor.edited(each, index if each.kind else 0) for each in before]
    if before != after:
        set_fields = [*editor.settings(None, 0), *editor.settings(header.kind, index)]
        _refuse_new(_findings(before, index), _findings(after, index), set_fields)


def check_result(file: FileState, manifest: Manifest, editor: Editor) -> None:
    """Refuse the new faults that show only when every segment has come."""
    before = _parts(segment.header for segment in file.segments)
    after = _parts(part.header for kind in manifest.kinds for part in manifest.planned(kind))
    _refuse_new(check_display_levels(before), check_display_levels(after), ())
    is_level_set = "clevel" in editor.settings(None, 0)
    if is_level_set and (fault := manifest.level_fault(manifest.current_header())):
        raise UsageError(fault, field="CLEVEL")
    present = {
        tre.tag for part in (HeaderPart(file.header, 0), *before) for tre in part.header.tres
    }
    for tag in sorted(editor.dropped_tags.named - present):
        diagnostics.warn(f"the file has no TRE {tag} to drop")
    parts = [HeaderPart(file.header, 0), *before]
    for segments, tag, *_ in editor.tre_assignments:
        named = [part.header for part in parts if segments.includes(part.header.kind, part.index)]
        if named and not any(tag in header.tres for header in named):
            owner = f"the {segments} header" if not segments.kind else str(segments)
            raise UsageError(f"{owner} has no TRE {tag} whose field could be set", field=tag)
    for part in before:
        if part.header.kind == SegmentKind.IMAGE and editor.keeps(SegmentKind.IMAGE, part.index):
            for warning in editor.consequences(part.header, part.index):
                diagnostics.warn(f"{part.name}: {warning}")
            start = file.segments[part.index].offset - file.origin
            edited = with_file(editor.edited(part.header, part.index), manifest.header, start)
            warn_of_position(edited, part.index)


def _findings(headers: Sequence[Header], number: int) -> Findings:
    file, *segments = (HeaderPart(header, 0, number) for header in headers)
    yield from check_security(segments[0] if segments else file)
    yield from check_file_security(file, segments)
    for part in segments:
        yield from check_own_display_level(part)
        if part.header.kind == SegmentKind.IMAGE:
            yield from check_image(part)
            yield from check_bands(part)


def _parts(subheaders: Iterable[Header]) -> list[HeaderPart]:
    parts: list[HeaderPart] = []
    for header in subheaders:
        follows = parts and parts[-1].header.kind == header.kind
        parts.append(HeaderPart(header, 0, parts[-1].index + 1 if follows else 0))
    return parts


def _refuse_new(
    before: Iterable[Finding], after: Iterable[Finding], set_fields: Collection[str]
) -> None:
    excused = {each.field for each in before if each.severity == "error"}
    excused -= {name.upper() for name in set_fields}
    refuse(finding for finding in after if finding.field not in excused)
