"""`Conversion`: turns one file's events into the bytes of a changed copy, without I/O.

    subheader --edited--> relinked --+-- Copy: the data goes out byte for byte
                                     +-- Transcode: decoded, and encoded again
                                     +-- JpegCopy: some JPEG blocks, as they are
                                     +-- TileCopy: some NPJE tiles, as they are
                                     +-- OverflowCollector: an overflow DES, or a chip's radar XML

Invariants:

- What was not asked to change keeps its bytes, and data is decoded only to be recoded.
- A subheader goes out as soon as it has come. What only later segments can warn (a trailer's late
  values, the number of an overflow DES, a lost parent, RPF offsets) is put in by revising it.
- A revision can change a length only while the output is spooled. `_assembler_for` chooses that
  for every file in which it may be needed, so the choice waits for the first subheader.
"""

import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from nitfstream import diagnostics
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import NitfError, UnsupportedError, UsageError, locate
from nitfstream.format import streaming_header
from nitfstream.format.clevel import LEVELS, UNLIMITED
from nitfstream.format.compression import compression
from nitfstream.format.header import Header, segment_table
from nitfstream.format.metadata import Segment, holds_text
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.versions import NITF20
from nitfstream.parser.events import Event, HeaderReplaced, SegmentEnd, SegmentStart, state_of
from nitfstream.parser.lengths import may_overstate
from nitfstream.parser.state import FileState, Selection, SpoolFactory
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.rewrite.block_copy import BlockCopy, JpegCopy, TileCopy, can_crop_losslessly
from nitfstream.rewrite.chip import (
    Chips,
    check_joinable,
    coding_for,
    cut_of,
    with_own_profile,
)
from nitfstream.rewrite.edits import Editor, Edits, check_edit, check_result
from nitfstream.rewrite.leftovers import leftover_warnings
from nitfstream.rewrite.radar import RadarXml, as_only_segment, may_have_other_xml, radar_coding
from nitfstream.rewrite.references import (
    RPF_TAGS,
    KeptSegment,
    OverflowCollector,
    Overflows,
    Owner,
    SegmentMap,
    may_be_overflow,
    move_rpf_offsets,
    owner_of,
    send_whole,
)
from nitfstream.rewrite.transcode import (
    Copy,
    LookAhead,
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


class Conversion:
    """Plans each segment at its subheader, and mends the references between them at the close."""

    _assembler: FileAssembler
    _overflows: Overflows

    def __init__(
        self,
        file: FileState,
        resources: WriterResources,
        spool: SpoolFactory,
        coding: Mapping[str, Any],
        selection: Selection,
        edits: Edits,
        look_ahead: LookAhead,
    ) -> None:
        """`spool` is for input pixels that wait, and that of `resources` for the output."""
        self._file, self._resources, self._spool = file, resources, spool
        self._coding, self._selection, self._edits = coding, selection, edits
        self._look_ahead = look_ahead
        self._header = file.final_header or file.first
        self._editor = Editor(edits, self._header)
        self._segments = SegmentMap(self._header, self._editor.keeps)
        self._chips = Chips(selection, self._editor.dropped_tags)
        lost = [number for kind, number in self._segments.lost if kind == SegmentKind.IMAGE]
        self._has_cut = any(not selection.includes(n) or not selection.join for n in lost)
        images = set(range(len(self._header.li))).difference(lost)
        self._only_image = images.pop() if lost and len(images) == 1 else None
        """The number of the one image that is left of several."""
        self._expected_trailer = file.trailer
        self._is_open = self._moves_frame = False
        self._segment: Copy | Transcode | BlockCopy | OverflowCollector | None = None
        self._joined: ImageAssembler | None = None
        """The pixels of an image that further segments may still continue."""
        self._first_part = 0
        self._window = selection.window
        """The chip's window, which its first block may move. Only one image has a window."""
        self._shifts: dict[int, float] = {}
        """The `Cut.shift` of each image that is made anew, which its first block decides."""
        self._check(self._header)

    def take(self, event: Event) -> Output:
        file = self._file = state_of(event)
        try:
            if isinstance(event, SegmentStart):
                assert file.current is not None
                # A joined image goes on through segments that have no plan of their own.
                self._segment = self._plan(file.current) or self._segment
            if self._segment:
                yield from self._segment.take(event)
            if self._joined:
                self._follow_join(self._joined, event)
            elif isinstance(event, SegmentEnd):
                self._end(event)
        except NitfError as error:
            segment = file.begun[-1]
            raise locate(error, None, f"{segment.kind} {segment.index}") from None
        if isinstance(event, HeaderReplaced):
            yield from self._apply_trailer(event)

    def close(self) -> Output:
        if not self._is_open:
            self._open(None)
        assembler, segments = self._assembler, self._segments
        manifest = assembler.manifest
        yield from self._overflows.add_new()
        manifest.header = segments.relinked(manifest.header, self._header, 0)
        for kept in segments.kept.values():
            final = segments.relinked(kept.part.header, kept.sent.header, kept.sent.index)
            if kept.sent.kind == SegmentKind.IMAGE:
                image = self._file.segments[kept.sent.index]
                self._chips.check_sensor_model(image.header, _reporter(image))
                if kept.is_transcoded and not manifest.is_declared:
                    source = self._editor.edited(image.header, image.index)
                    shift, report = self._shifts[image.index], _reporter(image)
                    final = self._chips.positioned(final, source, self._window, shift, report)
            yield from assembler.revise(kept.part, final)
        if self._moves_frame:
            yield from move_rpf_offsets(self._file, assembler, segments)
        if self._edits:
            check_result(self._file, manifest, self._editor)
            headers, copies = (self._file.header, manifest.header), segments.kept.values()
            for warning in leftover_warnings(self._editor, headers, self._file.segments, copies):
                diagnostics.warn(warning)
        yield from assembler.close()

    def _open(self, first: Segment | None) -> None:
        image = first.header if first and first.kind == SegmentKind.IMAGE else None
        coding = coding_of(image, self._file, self._coding, self._selection) if image else {}
        transcodes = image is not None and is_transcoded(image, coding, self._selection)
        if first and transcodes:
            self._chips.choose_file_crs(self._editor.edited(first.header, first.index))
        self._moves_frame = bool(first and first.index == 0 and image and not transcodes) and any(
            tre.tag in RPF_TAGS for header in (self._header, image) if header for tre in header.tres
        )
        # A copy of a streamed file whose lengths are known is plain, and so has to be complete.
        is_streamed = self._file.trailer and self._file.final_header
        completes = is_streamed and image and compression(image.ic).has_levels and not transcodes
        self._assembler = _assembler_for(
            self._file,
            self._copied(self._header, 0, diagnostics.warn),
            self._editor,
            self._resources,
            copies_all=not (self._coding or self._selection.pixels),
            # Only these have TREs of their compression, which may be all that a DES holds.
            drops_tres=bool(self._editor.dropped_tags)
            or bool(transcodes and image and compression(image.ic).has_own_tres),
            must_wait=self._moves_frame
            or bool(image and self._only_image is not None and may_have_other_xml(image))
            or bool(completes and not self._resources.seekable)
            or bool(image and self._chips.must_wait(self._file, image)),
        )
        stale = stale_tres(transcoded=False)
        self._overflows = Overflows(
            self._assembler, self._segments, self._editor, self._header, stale
        )
        self._is_open = True

    def _plan(self, segment: Segment) -> Copy | Transcode | BlockCopy | OverflowCollector | None:
        file, name = self._file, f"{segment.kind} {segment.index}"
        if file.is_trailer(segment):
            if (
                self._is_open
                and self._assembler.manifest.is_declared
                and not self._expected_trailer
            ):
                raise UnsupportedError(
                    "the file ends with a trailer that its header gave no sign of; finalize it"
                )
            return None
        owner = owner_of(segment.header, file)
        if (segment.kind, segment.index) in self._segments.lost:
            self._segments.lose(segment)
            if owner and owner.key not in self._segments.lost:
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
        coding = coding_of(segment.header, file, self._coding, self._selection) if is_image else {}
        if is_image and self._coding and not coding:
            report(
                "its compression is kept, as lossy coding would change what its values mean; "
                "`image` or --image recodes it all the same"
            )
        if is_image and is_transcoded(segment.header, coding, self._selection):
            return self._plan_pixels(segment, coding, report)
        if coding and not _can_transcode(segment.header, coding):
            report(f"copied as it is, since {segment.header.ic} cannot be recoded")
        header = self._copied(segment.header, segment.index, report)
        if self._has_cut and segment.kind == SegmentKind.DES and holds_text(header):
            return OverflowCollector(functools.partial(self._write_xml, header))
        return self._copy(segment, header)

    def _plan_pixels(
        self, image: Segment, asked: Mapping[str, Any], report: Report
    ) -> Transcode | BlockCopy:
        selection, chips, manifest = self._selection, self._chips, self._assembler.manifest
        self._first_part = len(manifest.planned(SegmentKind.IMAGE))
        edit = functools.partial(self._edited, index=image.index)
        pixels = _EditedAssembler(selection, image.index, self._spool, edit)

        def subheader(source: Header) -> Header:
            renewed = ("J2KLRA",) if "profile" in coding else ()
            header = without_stale_tres(source, report, transcoded=True, renewed=renewed)
            header = chips.subheader(header, report)
            self._window, self._shifts[image.index] = pixels.cut.window, pixels.cut.shift
            # The position in a spooled file is worked out again at its close.
            warn = report if manifest.is_declared else lambda _: None
            return chips.positioned(header, source, self._window, pixels.cut.shift, warn)

        coding, is_cut = asked, cut_of(selection, image.header).changes(image.header)
        if is_cut or selection.join:
            coding = coding_for(image.header, selection, radar_coding(image.header, asked), report)
        if selection.join:
            self._joined = pixels
            chips.join(pixels)
        self._has_cut |= is_cut
        coding = with_own_profile(edit(image.header), coding)
        transcode = Transcode(self._assembler, pixels, coding, subheader, report, self._look_ahead)
        if can_crop_losslessly(image.header, selection, asked):
            kind = TileCopy if compression(image.header.ic).has_levels else JpegCopy
            return kind(self._assembler, pixels, subheader, transcode)
        return transcode

    def _plan_overflow(self, des: Segment, owner: Owner) -> Copy | OverflowCollector | None:
        if owner.key in self._segments.lost:
            self._overflows.lose(des)
            return None
        self._check(des.header, des.index)
        header = self._editor.edited(self._overflows.subheader(des.header, owner), des.index)
        if (self._length() or 0) > self._file.limits.metadata_bytes and not self._edits:
            return self._copy(des, header)
        return OverflowCollector(functools.partial(self._overflows.write, des, header, owner))

    def _write_xml(self, header: Header, data: bytes) -> Output:
        """Write the DES that has just ended, with any radar XML in it made to fit the chip."""
        segments, kept = self._file.segments, self._segments.kept
        radar = RadarXml(self._selection, lambda image: (SegmentKind.IMAGE, image) in kept)
        des = segments[-1]
        may_drop = self._only_image is not None and not self._assembler.manifest.is_declared
        if may_drop and radar.is_orphan(segments):
            _reporter(des)("dropped, as its XML is of an image that was not chosen")
            self._segments.lose(des)
            return
        try:
            header, data = radar.matched(segments, header, self._window, self._shifts) or (
                header,
                data,
            )
        except ValueError as error:
            _reporter(des)(f"its SICD or SIDD XML no longer fits the pixels that remain: {error}")
        part = Planned(header, len(data), data)
        kept[des.kind, des.index] = KeptSegment(des, part, {})
        yield from send_whole(self._assembler, part)

    def _copy(self, segment: Segment, header: Header) -> Copy:
        length, is_image = self._length(), segment.kind == SegmentKind.IMAGE
        if is_image and length and may_overstate(self._header, segment.header, length):
            length = None
        part = Planned(header, length)
        stale = stale_tres(transcoded=False)
        self._segments.kept[segment.kind, segment.index] = KeptSegment(segment, part, stale)
        return Copy(self._assembler, part)

    def _length(self) -> int | None:
        return segment_table(self._header).entries[len(self._file.segments)].data

    def _follow_join(self, pixels: ImageAssembler, event: Event) -> None:
        if isinstance(event, SegmentStart) and event.index != pixels.image:
            later = self._file.begun[-1]
            if later.index in pixels.join.tops:
                edited = self._editor.edited(later.header, later.index)
                check_joinable(pixels.header, edited, _reporter(later))
            else:
                self._has_cut = True
                _reporter(later)(f"dropped, as it does not continue image {pixels.image}")
        assert isinstance(self._segment, Transcode)
        if self._segment.is_closed:
            self._end_pixels(pixels.segment, self._segment)
            self._joined = self._segment = None

    def _end_pixels(self, image: Segment, made: Transcode | BlockCopy) -> None:
        part = self._assembler.manifest.planned(SegmentKind.IMAGE)[self._first_part]
        edited = self._editor.edited(image.header, image.index)
        for name in self._editor.settings(image.kind, image.index):
            if part.header.stored(name) != edited.stored(name):
                raise UsageError(
                    f"recoding the image gives {name.upper()} another value; set it afterwards",
                    field=name.upper(),
                )
        self._segments.kept[image.kind, image.index] = KeptSegment(
            image,
            part,
            stale_tres(transcoded=True),
            is_transcoded=True,
            is_decoded=isinstance(made, Transcode) or made.is_decoded,
            cut_overflow=functools.partial(self._chips.overflow, edited, _reporter(image)),
        )

    def _end(self, end: SegmentEnd) -> None:
        if isinstance(self._segment, Transcode | BlockCopy):
            self._end_pixels(end.segment, self._segment)
        elif owner := end.overflow:
            kept = self._segments.kept.get((owner.kind, owner.index))
            if kept and kept.is_decoded:
                check_transcodable(owner.header)
        self._segment = None

    def _apply_trailer(self, replaced: HeaderReplaced) -> Output:
        if not self._is_open:  # Every segment was dropped.
            self._open(None)
        self._check(replaced.header)
        self._assembler.manifest.header = self._copied(replaced.header, 0, lambda _: None)
        for segment in replaced.segments:
            kept = self._segments.kept.get((segment.kind, segment.index))
            if kept is None or bytes(kept.sent.header) == bytes(segment.header):
                continue
            self._check(segment.header, segment.index)
            if kept.is_transcoded:
                sent, true = (self._edited(s.header, s.index) for s in (kept.sent, segment))
                header = with_late_values(kept.part.header, sent, true)
            else:
                header = self._copied(segment.header, segment.index, lambda _: None)
            yield from self._assembler.revise(kept.part, header)

    def _edited(self, header: Header, index: int) -> Header:
        edited = self._editor.edited(header, index)
        if self._only_image == index and "iid1" not in self._editor.settings(header.kind, index):
            edited = as_only_segment(edited)
        return self._segments.relinked(edited, header, index)

    def _copied(self, header: Header, index: int, report: Callable[[str], None]) -> Header:
        edited = self._edited(header, index)
        edited = edited if header.kind else self._chips.file_header(edited)
        return edited if self._moves_frame else without_stale_tres(edited, report)

    def _check(self, header: Header, index: int = 0) -> None:
        if self._edits:
            check_edit(self._file.final_header or self._file.header, header, index, self._editor)


def _assembler_for(
    file: FileState,
    header: Header,
    editor: Editor,
    resources: WriterResources,
    *,
    copies_all: bool,
    drops_tres: bool,
    must_wait: bool,
) -> FileAssembler:
    """Return the output's assembler, which spools unless the segments can be counted now."""
    known = file.final_header or file.first
    table = segment_table(known)
    kept = [e for e in table.entries if editor.keeps(e.kind, e.number) and not file.is_trailer(e)]
    # An overflow DES goes with its owner, or with its last TRE, and only its subheader tells.
    may_lose_des = (drops_tres or editor.drops_segments) and any(map(may_be_overflow, kept))
    may_lack_trailer = (
        file.trailer and segment_table(file.first).is_complete and not file.final_header
    )
    waits = must_wait or may_lose_des or may_lack_trailer or editor.may_overflow
    counts = None if waits else Counter(entry.kind for entry in kept)

    # A plain file stays plain on a pipe if every length stays as it is, and so does its level.
    keeps_all = copies_all and not editor.drops_segments
    keeps_lengths = keeps_all and not (
        editor.may_resize_later_subheaders or any(map(_is_short, kept[1:]))
    )
    stays_plain = keeps_lengths and table.is_complete and not (waits or resources.seekable)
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
        manifest.declare_lengths(kept)
    assembler = FileAssembler(manifest, resources)
    assembler.wants_trailer = not table.is_complete
    # A trailer that reaches past the file header may bring the first image's late values.
    if not file.is_settled and file.trailer and file.trailer.data:
        assembler.repeats_subheader = streaming_header.reach(file.trailer) > len(bytes(file.first))
    return assembler


def _is_short(entry: SegmentEntry) -> bool:
    return (entry.kind, entry.subheader) in _SHORT_SUBHEADERS


class _EditedAssembler(ImageAssembler):
    """An image as its edited subheader describes it, so that an edit can correct its format."""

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


def coding_of(
    image: Header, file: FileState, coding: Mapping[str, Any], selection: Selection
) -> Mapping[str, Any]:
    """Return the caller's options for an image, or none if they would ruin it.

    A lossy compression for a whole file is meant for its pictures, and not for a grid of codes or
    measurements beside them. An image that is alone, or is chosen, gets what was asked for.
    """
    is_lossy = compression(coding.get("compression", image.ic)).is_lossy(coding)
    if not (coding and is_lossy) or selection.image is not None or len(file.header.li) == 1:
        return coding
    is_aside = image.irep == "NODISPLY" != file.begun[0].header.irep
    try:
        return {} if is_aside or PixelFormat.of(image).exact_kind else coding
    except NitfError:  # The image's blocks will raise it.
        return coding


def is_transcoded(image: Header, coding: Mapping[str, Any], selection: Selection) -> bool:
    """Return whether an image's data has to be made anew. If not, it is copied."""
    if selection.join or cut_of(selection, image).changes(image):
        return True
    is_as_asked = not coding or (coding == {"compression": image.ic} and image.nrows)
    return not is_as_asked and _can_transcode(image, coding)


def _can_transcode(image: Header, coding: Mapping[str, Any]) -> bool:
    is_writable = compression(coding.get("compression", image.ic)).is_written
    return is_writable and compression(image.ic).is_read
