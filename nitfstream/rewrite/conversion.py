"""One file's events in, and the bytes of a changed copy out. It does no I/O.

    subheader --edited--> relinked --+-- Copy:   the data goes out byte for byte
                                     +-- Recode: decoded, and encoded again
                                     +-- MoveBlocks: some JPEG blocks, as they are
                                     +-- Gather: an overflow DES, without the TREs that must go

Invariants:

- What was not asked to change keeps its bytes, and data is decoded only to be recoded.
- A subheader goes out as soon as it has come. What only later segments can tell (a trailer's late
  values, the number of an overflow DES, a lost parent, RPF offsets) is put in by revising it.
- A revision can change a length only while the output is spooled. `outline` chooses that for every
  file in which it may be needed, so the choice waits for the first subheader.

What a converted file's header can say before its segments have come.
"""

import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from nitfstream import codecs, diagnostics
from nitfstream.errors import NitfError, UnsupportedError, UsageError, locate
from nitfstream.format import streaming_header
from nitfstream.format.clevel import LEVELS, UNLIMITED
from nitfstream.format.header import NITF20, Header, segment_table
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.sicd import is_radar_xml
from nitfstream.parser.events import Event, HeaderReplaced, SegmentEnd, SegmentStart, state_of
from nitfstream.parser.lengths import may_overstate
from nitfstream.parser.state import FileState, Selection, SpoolFactory
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.rewrite.chip import Chips, LosslessCrop, can_move_blocks, coding_for, cut_of
from nitfstream.rewrite.edits import Editor, Edits, check_edit, check_result
from nitfstream.rewrite.references import (
    TAGS,
    Kept,
    OverflowCollector,
    Overflows,
    Owner,
    SegmentMap,
    may_be_overflow,
    move_rpf_offsets,
    owner_of,
)
from nitfstream.rewrite.transcode import (
    Copy,
    Report,
    Transcode,
    check_transcodable,
    stale_tres,
    with_late_values,
    without_stale_tres,
)
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output, WriterResources
from nitfstream.writer.manifest import Manifest, Planned

# Some producers leave off TXSHDL or miscount DESSHL. The copy has the whole subheader.
_SHORT_SUBHEADERS = {(SegmentKind.TEXT, 277), (SegmentKind.DES, 196), (SegmentKind.DES, 207)}


def assembler_for(
    file: FileState,
    header: Header,
    editor: Editor,
    borrowed: WriterResources,
    *,
    copies_all: bool,
    drops_tres: bool,
    must_wait: bool,
) -> FileAssembler:
    """The output starts at once if its segments can be counted. If not, it is spooled."""
    known = file.foreseen or file.first
    kept = [
        e
        for e in segment_table(known).entries
        if editor.keeps(e.kind, e.number) and not file.is_trailer(e)
    ]
    # An overflow DES goes with its owner, or with its last TRE, and only its subheader tells.
    may_lose_des = (drops_tres or editor.drops_segments) and any(map(may_be_overflow, kept))
    may_lack_trailer = file.trailer and segment_table(file.first).is_complete and not file.foreseen
    waits = must_wait or may_lose_des or may_lack_trailer or editor.may_spill
    counts = None if waits else Counter(entry.kind for entry in kept)

    # A plain file stays plain on a pipe if every length stays as it is, and so does its level.
    keeps_all = copies_all and not editor.drops_segments
    keeps_lengths = keeps_all and not (
        editor.may_resize_later_subheaders or any(map(_is_short, kept[1:]))
    )
    stays_plain = (
        keeps_lengths and segment_table(known).is_complete and not (waits or borrowed.seekable)
    )
    # NITF 2.0 has levels of its own, which the table of 2500C only approximates.
    is_level_kept = keeps_all and header.version == NITF20 and header.clevel is not None
    manifest = Manifest(
        header,
        counts,
        copied=True,
        fixed_level=is_level_kept or "clevel" in editor.settings(None, 0),
        least_level=header.clevel if keeps_all and header.clevel in (*LEVELS, UNLIMITED) else 0,
    )
    if stays_plain and len(kept) > 1:
        manifest.foretell(kept)
    composer = FileAssembler(manifest, borrowed)
    composer.wants_trailer = not segment_table(known).is_complete
    # A trailer that reaches past the file header may bring the first image's late values.
    if not file.is_settled and file.trailer and file.trailer.data:
        composer.repeats_subheader = streaming_header.reach(file.trailer) > len(bytes(file.first))
    return composer


def _is_short(entry: SegmentEntry) -> bool:
    return (entry.kind, entry.subheader) in _SHORT_SUBHEADERS


class Conversion:
    _composer: FileAssembler
    _overflows: Overflows

    def __init__(
        self,
        file: FileState,
        borrowed: WriterResources,
        coding: Mapping[str, Any],
        selection: Selection,
        edits: Edits,
    ) -> None:
        self._file, self._borrowed = file, borrowed
        self._coding, self._selection, self._edits = coding, selection, edits
        self._header = file.foreseen or file.first
        self._editor = Editor(edits, self._header)
        self._ledger = SegmentMap(self._header, self._editor.keeps)
        self._chips = Chips(selection, self._editor.dropped_tags)
        self._has_cut = any(kind == SegmentKind.IMAGE for kind, _ in self._ledger.lost)
        self._expected_trailer = file.trailer
        self._is_open = self._moves_frame = False
        self._segment: Copy | Transcode | LosslessCrop | OverflowCollector | None = None
        self._first_part = 0
        self._window = selection.window
        """What the chip shows, which its first block may move. Only one image has a window."""
        self._check(self._header)

    def take(self, event: Event) -> Output:
        file = self._file = state_of(event)
        try:
            if isinstance(event, SegmentStart):
                assert file.current is not None
                self._segment = self._plan(file.current)
            if self._segment:
                yield from self._segment.take(event)
            if isinstance(event, SegmentEnd):
                self._end(event)
        except NitfError as error:
            segment = file.begun[-1]
            raise locate(error, None, f"{segment.kind} {segment.index}") from None
        if isinstance(event, HeaderReplaced):
            yield from self._adopt(event)

    def close(self) -> Output:
        if not self._is_open:
            self._open(None)
        composer, ledger = self._composer, self._ledger
        manifest = composer.manifest
        yield from self._overflows.add_new()
        manifest.header = ledger.relinked(manifest.header, self._header, 0)
        for kept in ledger.kept.values():
            final = ledger.relinked(kept.part.header, kept.sent.header, kept.sent.index)
            if kept.sent.kind == SegmentKind.IMAGE:
                image = self._file.segments[kept.sent.index]
                self._chips.check_ties(image.header, _reporter(image))
                if kept.is_recoded and not manifest.is_declared:
                    source = self._editor.edited(image.header, image.index)
                    final = self._chips.placed(final, source, self._window, _reporter(image))
            yield from composer.revise(kept.part, final)
        if self._moves_frame:
            yield from move_rpf_offsets(self._file, composer, ledger)
        if self._edits:
            check_result(self._file, manifest, self._editor)
        yield from composer.close()

    def _open(self, first: Segment | None) -> None:
        image = first.header if first and first.kind == SegmentKind.IMAGE else None
        recodes = image is not None and is_transcoded(image, self._coding, self._selection)
        if first and recodes:
            self._chips.name_system(self._editor.edited(first.header, first.index))
        self._moves_frame = bool(first and first.index == 0 and image and not recodes) and any(
            tre.tag in TAGS for header in (self._header, image) if header for tre in header.tres
        )
        self._composer = assembler_for(
            self._file,
            self._copied(self._header, 0, diagnostics.warn),
            self._editor,
            self._borrowed,
            copies_all=not (self._coding or self._selection.pixels),
            # Only these have TREs of their compression, which may be all that a DES holds.
            drops_tres=bool(self._editor.dropped_tags)
            or bool(recodes and image and (image.ic or "")[1:] in ("4", "8", "D")),
            must_wait=self._moves_frame or bool(image and self._chips.must_wait(self._file, image)),
        )
        stale = stale_tres(recoded=False)
        self._overflows = Overflows(self._composer, self._ledger, self._editor, self._header, stale)
        self._is_open = True

    def _plan(self, segment: Segment) -> Copy | Transcode | LosslessCrop | OverflowCollector | None:
        file, name = self._file, f"{segment.kind} {segment.index}"
        if file.is_trailer(segment):
            if self._is_open and self._composer.manifest.is_declared and not self._expected_trailer:
                raise UnsupportedError(
                    "the file ends with a trailer that its header gave no sign of; finalize it"
                )
            return None
        owner = owner_of(segment.header, file)
        if (segment.kind, segment.index) in self._ledger.lost:
            self._ledger.lose(segment)
            if owner and owner.key not in self._ledger.lost:
                diagnostics.warn(
                    f"{name} held TREs of another header, and they are dropped with it"
                )
            return None
        if not self._is_open:
            self._open(segment)

        report = _reporter(segment)
        if owner:
            return self._plan_overflow(segment, owner)
        self._check(segment.header, segment.index)
        is_image = segment.kind == SegmentKind.IMAGE
        if is_image and is_transcoded(segment.header, self._coding, self._selection):
            return self._plan_pixels(segment, report)
        if is_image and self._coding and not _can_recode(segment.header, self._coding):
            report(f"copied as it is, since {segment.header.ic} cannot be recoded")
        return self._copy(segment, self._copied(segment.header, segment.index, report))

    def _plan_pixels(self, image: Segment, report: Report) -> Transcode | LosslessCrop:
        selection, chips, manifest = self._selection, self._chips, self._composer.manifest
        self._first_part = len(manifest.planned(SegmentKind.IMAGE))
        edit = functools.partial(self._edited, index=image.index)
        view = _EditedAssembler(selection, image.index, self._borrowed.spool, edit)

        def subheader(source: Header) -> Header:
            header = without_stale_tres(source, report, recoded=True)
            header = chips.subheader(header, report)
            self._window = view.cut.window
            # The position in a spooled file is worked out again at its close.
            tell = report if manifest.is_declared else lambda _: None
            return chips.placed(header, source, self._window, tell)

        coding = self._coding
        if cut_of(selection, image.header).changes(image.header):
            self._has_cut, coding = True, coding_for(image.header, selection, coding, report)
        recode = Transcode(self._composer, view, coding, subheader, report)
        if can_move_blocks(image.header, selection, self._coding):
            return LosslessCrop(self._composer, view, subheader, recode)
        return recode

    def _plan_overflow(self, des: Segment, owner: Owner) -> Copy | OverflowCollector | None:
        if owner.key in self._ledger.lost:
            self._overflows.lose(des)
            return None
        self._check(des.header, des.index)
        header = self._editor.edited(self._overflows.subheader(des.header, owner), des.index)
        if (self._length() or 0) > self._file.limits.metadata_bytes and not self._edits:
            return self._copy(des, header)
        return OverflowCollector(functools.partial(self._overflows.write, des, header, owner))

    def _copy(self, segment: Segment, header: Header) -> Copy:
        length, is_image = self._length(), segment.kind == SegmentKind.IMAGE
        if is_image and length and may_overstate(self._header, segment.header, length):
            length = None
        part = Planned(header, length)
        stale = stale_tres(recoded=False)
        self._ledger.kept[segment.kind, segment.index] = Kept(segment, part, stale)
        return Copy(self._composer, part)

    def _length(self) -> int | None:
        return segment_table(self._header).entries[len(self._file.segments)].data

    def _end(self, end: SegmentEnd) -> None:
        if isinstance(self._segment, Transcode | LosslessCrop):
            part = self._composer.manifest.planned(SegmentKind.IMAGE)[self._first_part]
            edited = self._editor.edited(end.segment.header, end.index)
            for name in self._editor.settings(end.kind, end.index):
                if part.header.stored(name) != edited.stored(name):
                    raise UsageError(
                        f"recoding the image gives {name.upper()} another value; set it afterwards",
                        field=name.upper(),
                    )
            self._ledger.kept[end.kind, end.index] = Kept(
                end.segment,
                part,
                stale_tres(recoded=True),
                is_recoded=True,
                is_decoded=isinstance(self._segment, Transcode) or self._segment.is_decoded,
                cut_overflow=functools.partial(
                    self._chips.overflow, edited, _reporter(end.segment)
                ),
            )
        elif owner := end.overflow:
            kept = self._ledger.kept.get((owner.kind, owner.index))
            if kept and kept.is_decoded:
                check_transcodable(owner.header)
        elif self._segment and self._has_cut and is_radar_xml(end.segment):
            _reporter(end.segment)("its SICD or SIDD XML no longer fits the pixels that remain")
        self._segment = None

    def _adopt(self, replaced: HeaderReplaced) -> Output:
        if not self._is_open:
            self._open(None)
        self._check(replaced.header)
        if not self._is_open:  # Every segment was dropped.
            self._open(None)
        self._composer.manifest.header = self._copied(replaced.header, 0, lambda _: None)
        for segment in replaced.segments:
            kept = self._ledger.kept.get((segment.kind, segment.index))
            if kept is None or bytes(kept.sent.header) == bytes(segment.header):
                continue
            self._check(segment.header, segment.index)
            if kept.is_recoded:
                sent, true = (self._edited(s.header, s.index) for s in (kept.sent, segment))
                header = with_late_values(kept.part.header, sent, true)
            else:
                header = self._copied(segment.header, segment.index, lambda _: None)
            yield from self._composer.revise(kept.part, header)

    def _edited(self, header: Header, index: int) -> Header:
        return self._ledger.relinked(self._editor.edited(header, index), header, index)

    def _copied(self, header: Header, index: int, report: Callable[[str], None]) -> Header:
        edited = self._edited(header, index)
        edited = edited if header.kind else self._chips.file_header(edited)
        return edited if self._moves_frame else without_stale_tres(edited, report)

    def _check(self, header: Header, index: int = 0) -> None:
        if self._edits:
            check_edit(self._file.foreseen or self._file.header, header, index, self._editor)


class _EditedAssembler(ImageAssembler):
    """An image as its edited subheader describes it, so that an edit can correct its meaning."""

    def __init__(
        self,
        selection: Selection,
        image: int,
        spool: SpoolFactory,
        edit: Callable[[Header], Header],
    ) -> None:
        super().__init__(selection, image, spool)
        self._edit = functools.lru_cache(maxsize=1)(edit)

    @property
    def header(self) -> Header:
        return self._edit(self.segment.header)


def _reporter(segment: Segment) -> Report:
    return lambda text: diagnostics.warn(f"{segment.kind} {segment.index}: {text}")


def is_transcoded(image: Header, coding: Mapping[str, Any], selection: Selection) -> bool:
    """Whether an image's data has to be made anew. If not, it is copied."""
    if cut_of(selection, image).changes(image):
        return True
    is_as_asked = not coding or (coding == {"compression": image.ic} and image.nrows)
    return not is_as_asked and _can_recode(image, coding)


def _can_recode(image: Header, coding: Mapping[str, Any]) -> bool:
    is_writable = coding.get("compression", image.ic) in codecs.WRITTEN
    return bool(is_writable and codecs.splitter(image.ic or ""))
