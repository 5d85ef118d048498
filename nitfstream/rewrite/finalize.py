"""`finalize` and `Finalizer`: a streamed file as a plain one, without a trailer (2500C 5.2.1).

    as sent:    header with 9s | segments, perhaps with provisional bytes | trailer
    finalized:  true header    | segments, with the replacement laid over them

The true header is shorter by the trailer's entry, so it is written at its final size first. Only
where that guess was wrong does every byte have to move.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.format.compression import Family, compression
from nitfstream.format.header import Header, segment_table, with_entries
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentEntry
from nitfstream.limits import MIB, Limits
from nitfstream.parser.events import (
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    bytes_of,
    payload_of,
    state_of,
)
from nitfstream.parser.state import NO_PIXELS, FileState
from nitfstream.pipeline.consumer import BuiltIn, Needs, RunContext, Want, unwind
from nitfstream.pipeline.run import run
from nitfstream.rewrite.remainder import Remainder
from nitfstream.spool import open_spool
from nitfstream.transport.atomic import sync_to_disk
from nitfstream.transport.gzip import is_gzip
from nitfstream.transport.sinks import (
    ByteWriter,
    Sink,
    as_sink,
    warn_of_misleading_name,
)
from nitfstream.transport.sources import Source, as_source


def finalize(
    source: Source,
    sink: Sink | None = None,
    *,
    in_place: bool = False,
    salvage: bool = False,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Write the first file of a source as a plain one, with true lengths and no trailer.

    Later files and other bytes after the first file are left out with a `NitfWarning`, unless the
    sink is the source itself, where they are kept.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        sink: A path, URL, `Link`, binary file or socket.
        in_place: Patch the source itself, a path, in place of a sink. Its trailer stays.
        salvage: Make a cut file valid, with its missing blocks masked. Each thing that is missing
            gives a `NitfWarning`.
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The sink is a path that exists, and `force` is not given.
        TruncatedError: The input is cut, and `salvage` is not given or finds no file header.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> nitfstream.finalize(file.getvalue(), "plain.ntf")
        >>> nitfstream.read_metadata("plain.ntf").header.numdes
        0
    """
    if in_place == (sink is not None) or (in_place and salvage):
        raise UsageError("finalize needs either a sink, or in_place=True alone")
    if sink is None:
        stored = as_source(source)
        if not (stored.local_path and stored.may_seek()):
            raise UsageError("only a path can be finalized in place")
        if is_gzip(stored.local_path):
            raise UsageError("a gzip file cannot be finalized in place; give a sink")
        run(stored, _InPlaceFinalizer(stored.local_path), limits=limits)
        return
    target = as_sink(sink, force=force)
    warn_of_misleading_name(target)
    if salvage:
        from nitfstream.rewrite.salvage import CUTS, Salvager

        with Salvager(target) as salvager:
            try:
                run(source, salvager, limits=limits)
            except CUTS as cut:
                salvager.write(cut)
            else:
                salvager.write(None)
    else:
        run(source, Finalizer(target), limits=limits)


class Finalizer(BuiltIn):
    """A consumer for `run` and `arun` that stores the first file as a plain one.

    The result has true lengths and no trailer, so that any program can read it. A path gets its
    name only when the run has ended well. For any other sink, a file that is not plain yet waits
    in a temporary file, within `Limits.held_bytes`.

    Args:
        sink: A path, URL, `Link`, binary file or socket.
        force: Whether to replace a file that exists.
        keep_partial: Whether a failed run leaves what arrived for a path as NAME.partial.

    Raises:
        FileExistsError: The path exists, and `force` is not given.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> _ = nitfstream.run(file.getvalue(), nitfstream.Finalizer("stored.ntf"))
        >>> nitfstream.read("stored.ntf").tolist()
        [[[1.0, 2.0]]]
    """

    needs = Needs(NO_PIXELS, remainder=True, any_blocks=True)

    def __init__(self, sink: Sink, *, force: bool = False, keep_partial: bool = False) -> None:
        self._target = as_sink(sink, force=force, keep_partial=keep_partial)
        self._target.check_free()
        self._stack = ExitStack()
        self._plain: PlainFile | None = None
        self._spool: IO[bytes] | None = None
        # The output is one byte short until the run has ended well.
        self._last_byte = b""

    def start(self, context: RunContext) -> None:
        super().start(context)
        self._remainder = Remainder(context, self._target)

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._begin(state_of(event))
        elif isinstance(event, FileEnd):
            self._end = event.offset
        if self._plain:
            self._plain.take(event)
        elif isinstance(event, HeaderReplaced):
            diagnostics.warn(
                "the file ends with a trailer that its header gave no sign of; it is kept"
            )
        elif data := payload_of(event):
            assert isinstance(data, bytes | memoryview)
            self._sink.write(self._last_byte)
            self._sink.write(data[:-1])
            self._sink.flush()
            self._last_byte = bytes(data[-1:])

    def finish(self, error: BaseException | None, /) -> None:
        if error:
            unwind(self._stack, error)
            return
        with self._stack:
            if self._spool:
                self._spool.seek(0)
                while chunk := self._spool.read(MIB):
                    self.context.cancel.check()
                    self._sink.write(chunk)
            elif self._last_byte:
                self._sink.write(self._last_byte)
            self._sink.flush()
            self._remainder.copy_or_warn(self._end, self._sink)

    def _begin(self, file: FileState) -> None:
        sink = self._sink = self._stack.enter_context(self.context.open(self._target))
        if sink.is_temporary:
            self._plain = PlainFile(sink.file)
        elif not _is_plain(file):
            self._spool = self._stack.enter_context(open_spool(limits=file.limits))
            self._plain = PlainFile(self._spool)


class PlainFile:
    """Writes the events of one NITF file to `file`, which holds it finalized after `FileEnd`.

    `file` must be empty, and open to read and write. Until the end its header has the lengths that
    were first sent, so a part never passes for the whole.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._sink = ByteWriter(file)

    def take(self, event: Event) -> None:
        file = state_of(event)
        if isinstance(event, FileStart):
            self._begin(file)
        elif isinstance(event, FileEnd):
            self._finish(file, event.offset)
        elif not (file.current and file.is_trailer(file.current)):
            self._sink.write(bytes_of(event))

    def _begin(self, file: FileState) -> None:
        header = file.first
        table = segment_table(header)
        if file.trailer and (file.final_header or not table.is_complete):
            kept = [entry for entry in table.entries if not file.is_trailer(entry)]
            header = with_entries(header, kept)._replace(fl=None)
        self._header_size = len(bytes(header))
        self._sink.write(bytes(header))

    def _finish(self, file: FileState, end: int) -> None:
        header = bytes(_true_header(file, end, without_trailer=True))
        if len(header) != self._header_size:
            _move(self._file, self._header_size, len(header))
        dropped = next((s.offset for s in file.segments if file.is_trailer(s)), end)
        self._sink.patch(
            0, header + file.replacement[len(bytes(file.first)) : dropped - file.origin]
        )
        self._sink.flush()
        _complete_jpeg2000(self._file, file, shift=len(header) - len(bytes(file.first)))


class _InPlaceFinalizer(BuiltIn):
    """Writes the trailer's replacement over the file's start, and leaves the trailer."""

    needs = Needs(NO_PIXELS, every_byte=False)

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path

    def take(self, event: Event, /) -> None:
        self._last = event

    def finish(self, error: BaseException | None, /) -> None:
        if error:
            return
        state = state_of(self._last)
        header = bytes(_true_header(state, self._last.offset, without_trailer=False))
        with open(self._path, "r+b") as file:
            # The header goes last: until then, the trailer still says what is true.
            for offset, data in ((len(header), state.replacement[len(header) :]), (0, header)):
                file.seek(offset)
                if file.read(len(data)) != data:
                    file.seek(offset)
                    file.write(data)
                    file.flush()
                    sync_to_disk(file.fileno())
            if _complete_jpeg2000(file, state, shift=0):
                sync_to_disk(file.fileno())

    def wants(self, event: Event) -> Want:
        return Want.NOTHING


def _complete_jpeg2000(stored: IO[bytes], file: FileState, *, shift: int) -> bool:
    """Give each provisional codestream its height, TLM and COMRAT. Return whether there was one.

    `stored` has the segments `shift` bytes further on than the file had them as it was sent.
    """
    shift, is_changed = shift - file.origin, False
    for image, start in zip(file.metadata.images, file.data_starts, strict=False):
        if compression(image.header.ic).family is Family.JPEG2000:
            from nitfstream.codecs.jpeg2000.provisional import complete_stored

            if subheader := complete_stored(image.header, stored, start + shift):
                stored.seek(image.offset + shift)
                stored.write(bytes(subheader))
                is_changed = True
    stored.flush()
    stored.seek(0, os.SEEK_END)
    return is_changed


def _true_header(file: FileState, end: int, *, without_trailer: bool) -> Header:
    """Return the final header with the measured lengths. The file ends at input offset `end`."""
    entries = _measured(file.segments, end)
    if without_trailer:
        entries = [entry for entry in entries if not file.is_trailer(entry)]
    body = file.segments[0].offset if file.segments else end
    padding = body - file.origin - len(bytes(file.first))
    header = with_entries(file.header, entries)
    return header._replace(hl=header.hl + padding, fl=header.fl + padding)


def _measured(segments: Sequence[Segment], end: int) -> list[SegmentEntry]:
    stops = [*(segment.offset for segment in segments[1:]), end]
    return [
        SegmentEntry(
            segment.kind, segment.index, stop - segment.offset - segment.length, segment.length
        )
        for segment, stop in zip(segments, stops, strict=False)
    ]


def _is_plain(file: FileState) -> bool:
    header, table = file.first, segment_table(file.first)
    if file.trailer or not table.is_complete:
        return False
    return bytes(with_entries(header, table.entries)) == bytes(header)


def _move(file: IO[bytes], source: int, target: int) -> None:
    """Move everything from `source` to the file's end, so that it starts at `target`."""
    sink, end = ByteWriter(file), file.seek(0, os.SEEK_END)
    starts = range(source, end, MIB)
    for start in starts if target < source else reversed(starts):
        file.seek(start)
        chunk = file.read(min(MIB, end - start))
        file.seek(start + target - source)
        sink.write(chunk)
    file.seek(file.truncate(end + target - source))
