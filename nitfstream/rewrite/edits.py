"""The caller's changes to fields, segments and TREs, as functions from one header to another.

An edit that breaks the standard is refused. Faults that the input already had are let through.
"""

import functools
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from nitfstream import diagnostics
from nitfstream.errors import UsageError, counted
from nitfstream.format.field_paths import Segments, assigned, parse_assignments
from nitfstream.format.fields.common import AREAS, ExtensionArea
from nitfstream.format.header import NITF20, Header, segment_table, with_only_overflow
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


@dataclass(frozen=True)
class Edits:
    """The arguments of `convert`, checked as far as they can be without the file."""

    settings: Mapping[str, object]
    dropped: tuple[Segments, ...]
    dropped_tags: frozenset[str]
    added: Mapping[Segments, list[Tre]]

    @classmethod
    def of(
        cls,
        settings: Mapping[str, object] | None,
        drop: Iterable[str],
        drop_tres: Iterable[str],
        add_tres: Mapping[str, Iterable[Tre]] | None,
    ) -> Self:
        return cls(
            dict(settings or {}),
            tuple(map(Segments.parse, _listed(drop))),
            frozenset(tag.strip().upper() for tag in _listed(drop_tres)),
            {
                Segments() if key == _FILE else Segments.parse(key): headers.checked_tres(tres)
                for key, tres in (add_tres or {}).items()
            },
        )

    def __bool__(self) -> bool:
        return bool(self.settings or self.dropped or self.dropped_tags or self.added)


class Editor:
    """Applies `Edits` to one file. `edited` is a pure function, so it can be called again."""

    def __init__(self, edits: Edits, file: Header) -> None:
        def in_version(segments: Segments) -> Segments:
            is_symbol = segments.kind == SegmentKind.GRAPHIC and file.version == NITF20
            return segments._replace(kind=SegmentKind.SYMBOL) if is_symbol else segments

        self._file = file
        self._assignments = parse_assignments(edits.settings, file.version)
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
        for segments in self._targets:
            self._check_exists(segments)
        for segments in self._dropped:
            if segments.number is not None:
                self._check_exists(segments)

    @property
    def drops_segments(self) -> bool:
        return any(
            not self.keeps(entry.kind, entry.number) for entry in segment_table(self._file).entries
        )

    @property
    def may_resize_later_subheaders(self) -> bool:
        """Whether a subheader after the first may come out with another length."""
        resized = [each.segments for each in self._assignments if each.name.endswith(_RESIZING)]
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
        return self._apply(header, number)[0]

    def overflowing(self, header: Header, number: int = 0) -> dict[ExtensionArea, bytes]:
        """Return the added TREs that do not fit into the header, by area."""
        return self._apply(header, number)[1]

    @functools.cached_property
    def _apply(self) -> Callable[[Header, int], tuple[Header, dict[ExtensionArea, bytes]]]:
        """`_apply_anew` with a cache, since each segment asks for the edited file header again."""
        return functools.lru_cache(maxsize=8)(self._apply_anew)

    def _apply_anew(self, header: Header, number: int) -> tuple[Header, dict[ExtensionArea, bytes]]:
        if settings := self.settings(header.kind, number):
            header = header._replace(**settings)
        header = _without_tres(header, self.dropped_tags)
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
        return header, overflowing

    def _additions(self, kind: SegmentKind | None, number: int) -> Iterator[Tre]:
        for segments, tres in self._added.items():
            if segments.includes(kind, number):
                yield from tres

    @property
    def _targets(self) -> list[Segments]:
        return [*(each.segments for each in self._assignments), *self._added]

    def _check_exists(self, segments: Segments) -> None:
        kind, entries = segments.kind, segment_table(self._file).entries
        if kind and not any(segments.includes(*entry[:2]) for entry in entries):
            count = sum(entry.kind == kind for entry in entries)
            raise UsageError(
                f"there is no {segments}: the file has {counted(count, f'{kind} segment')}",
                field=LENGTH_FIELDS[kind].number.upper(),
            )


def _without_tres(header: Header, tags: Container[str]) -> Header:
    for area in AREAS[header.kind]:
        stored = header.stored(area.data) or b""
        if (kept := kept_tres(stored, area, tags)) != stored:
            header = with_area(header, area, kept)
    return header


def kept_tres(data: bytes, area: ExtensionArea, tags: Container[str]) -> bytes:
    tres, size = split_tres(data, area.data)
    kept = [tre for tre in tres if tre.tag not in tags]
    return data if len(kept) == len(tres) else b"".join(map(bytes, kept)) + data[size:]


def with_area(header: Header, area: ExtensionArea, data: bytes) -> Header:
    return header._replace(**headers.area_fields(area, data, getattr(header, area.overflow) or 0))


def _listed(names: Iterable[str]) -> Iterable[str]:
    """Return the names. A single one is taken as a list of one, and not as its letters."""
    return [names] if isinstance(names, str) else names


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
    for tag in sorted(editor.dropped_tags - present):
        diagnostics.warn(f"the file has no TRE {tag} to drop")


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
