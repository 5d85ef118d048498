"""The order of a file's bytes, and how its lengths are filled in on each kind of sink.

The file header comes first but holds every length, so it is completed in one of four ways:

    spooled     segments -> temporary files           at the close: header, then the segments
    seekable    header with 9s, segments              at the close: the header is patched
    trailer     header with 9s, segments, trailer     on a pipe, when something is not known yet
    plain       true header, segments                 on a pipe, when everything is

Invariants:

- A header never changes its size once it has gone out, so a patch or a trailer moves nothing.
- Until `close` has finished, the output cannot pass for a whole file: it is still spooled, has 9s
  for FL, or lacks its last byte.
- A trailer replaces the file header and at most the first subheader, which follows it directly.
  To reach further it would have to repeat the first segment's data (2500C 5.8.3.2).
- A provisional JPEG 2000 main header is completed at its segment's end, except on a pipe.
- Overflow DESs come before the caller's, and the trailer comes last.
"""

from itertools import chain, pairwise
from typing import IO, TYPE_CHECKING

from nitfstream import diagnostics
from nitfstream.codecs.base import Data
from nitfstream.errors import UnsupportedError, UsageError
from nitfstream.format import streaming_header
from nitfstream.format.compression import Family, compression
from nitfstream.format.header import Header, segment_table, warn_of_position, with_file
from nitfstream.format.segments import LENGTH_FIELDS, SegmentKind
from nitfstream.limits import MIB
from nitfstream.writer.deferred import LateValues
from nitfstream.writer.headers import Output, Patch, WriterResources, longest
from nitfstream.writer.manifest import Manifest, Planned

if TYPE_CHECKING:
    from nitfstream.codecs.jpeg2000.provisional import Completer

_AFTER_OVERFLOWS = (SegmentKind.DES, SegmentKind.RES)


class FileAssembler:
    """Takes the manifest's segments one at a time: `admit`, `begin`, any `data`, then `end`."""

    def __init__(self, manifest: Manifest, resources: WriterResources) -> None:
        self.manifest = manifest
        self.resources = resources
        self.wants_trailer = False
        """Whether a pipe gets a trailer even if every length is known, to amend the header."""
        self.repeats_subheader = False
        """Whether that trailer also carries the first image's subheader, whatever it holds."""
        self._late: tuple[LateValues, ...] = ()
        self._is_closing = False
        self._written: set[Planned] = set()
        self._is_open = False
        self._sent = 0
        self._repeated_size = 0  # Of the first subheader, if the trailer repeats it.
        # The data of segments that wait for the file header, and where that of each starts.
        self._spools: dict[SegmentKind, IO[bytes]] = {}
        self._spooled: dict[Planned, int] = {}
        # A plain file on a pipe keeps back its last byte, so that a failure leaves it short.
        self._last_offset: int | None = None
        self._last_byte = b""
        # Where each subheader that has gone out lies in the file.
        self._offsets: dict[Planned, int] = {}
        self._length = 0
        self._max_length = 0
        self._completer: Completer | None = None

    @property
    def can_amend_header(self) -> bool:
        return self.resources.seekable or not self.manifest.is_sealed or bool(self.manifest.trailer)

    def expect(self, late: LateValues) -> None:
        """Register late values, which are applied as the output is produced."""
        if late not in self._late:
            self._late += (late,)
        self.wants_trailer |= bool(late.names)

    def admit(self, kind: SegmentKind) -> None:
        """Raise unless a segment of this kind may come next."""
        if kind not in self.manifest.kinds:
            raise UsageError(f"{self.manifest.version} has no {kind} segments")
        if self._is_open:
            raise UsageError("another segment is still open")
        if self.manifest.is_declared:
            kinds = self.manifest.kinds
            self.manifest.check_written(kinds[: kinds.index(kind)], self._written)
            for late in self._late if kind in _AFTER_OVERFLOWS else ():
                late.require_tres()

    def reserve(self) -> None:
        """Keep other segments out until `release`."""
        self._is_open = True

    def release(self) -> None:
        self._is_open = False

    def begin(self, part: Planned) -> Output:
        yield from self._apply_late_values()
        if self._spools or self._must_spool():
            if part.kind not in self._spools:
                self._spools[part.kind] = self.resources.spool()
            self._spooled[part] = self._spools[part.kind].tell()
        else:
            yield from self._send_header(part)
            if part.kind in _AFTER_OVERFLOWS:
                yield from self._send_overflows()
            self._offsets[part] = self._sent
            yield from self._send(bytes(part.header))
        self._length, self._completer = 0, _completer_for(part.header)
        self._max_length = part.length or longest(
            self.manifest.version, LENGTH_FIELDS[part.kind].data
        )

    def data(self, part: Planned, chunk: Data) -> Output:
        self._length += len(chunk)
        if self._length > self._max_length:
            self._check_length(part)
        if self._completer:
            self._completer.feed(chunk)
        return chain(self._apply_late_values(), self._put(part, chunk))

    def end(self, part: Planned, final_header: Header | None = None) -> Output:
        """End a segment. `final_header` is its subheader as it should have gone out."""
        self._check_length(part)
        part.length = self._length
        self._written.add(part)
        if self._completer and (done := self._completer.completion):
            yield from self._patch_data(part, done.offset, done.main_header)
            final_header = done.subheader(final_header or part.header)
        if final_header:
            part.header = final_header
            yield from self._patch_subheader(part)
        yield from self._apply_late_values(part)

    def revise(self, part: Planned, header: Header) -> Output:
        """Change a segment's subheader. One that has gone out must keep its size."""
        if header == part.header:
            return iter(())
        is_repeated = self._repeated_size and part is self.manifest.planned(SegmentKind.IMAGE)[0]
        fits = len(bytes(header)) == len(bytes(part.header))
        if not (part in self._spooled or (fits and (self.resources.seekable or is_repeated))):
            raise UnsupportedError(
                f"a later segment or the trailer changes the subheader of a {part.kind} that has "
                "gone out; finalize the file first, or write to a path"
            )
        part.header = header
        return self._patch_subheader(part)

    def close(self) -> Output:
        manifest = self.manifest
        if self._is_open:
            raise UsageError("a segment is still open")
        manifest.check_written(manifest.kinds, self._written)
        manifest.check_overlays()
        for late in self._late:
            late.require_all()
        yield from self._apply_late_values()
        self._close_overflows()
        for warning in dict.fromkeys(text for late in self._late for text in late.warnings()):
            diagnostics.warn(warning)
        for number, image in enumerate(
            () if manifest.is_copied else manifest.planned(SegmentKind.IMAGE)
        ):
            warn_of_position(with_file(image.header, manifest.header, None), number)
        self._is_closing = True
        yield from self._send_header(None)
        header = manifest.current_header()
        manifest.check_level(header)
        for kind in manifest.kinds:
            if kind == SegmentKind.DES:
                yield from self._send_overflows()
            yield from self._replay(kind)
        if manifest.trailer:
            first = (
                bytes(manifest.planned(SegmentKind.IMAGE)[0].header) if self._repeated_size else b""
            )
            yield bytes(manifest.trailer.header) + streaming_header.wrap(bytes(header) + first)
        elif self.resources.seekable:
            yield Patch(0, bytes(header))
        elif self._last_byte:
            yield self._last_byte

    def abandon(self) -> Output:
        """After a failure, put all that has come into a seekable file. Its FL stays 9s."""
        manifest = self.manifest
        if self._is_closing or not (self._offsets or self._spooled):
            return
        yield from self._apply_late_values()
        self._close_overflows()
        header = bytes(manifest.current_header()._replace(fl=None))
        if manifest.is_sealed:
            yield Patch(0, header)
        else:
            yield from self._send(header)
        # Nothing can follow a segment that is not whole.
        for kind in manifest.kinds:
            if kind == SegmentKind.DES:
                if not all(part.length for part in manifest.overflows):
                    return
                yield from self._send_overflows()
            yield from self._replay(kind)
            if manifest.unwritten(kind, self._written):
                return

    def _apply_late_values(self, ended: Planned | None = None) -> Output:
        """Apply the late values that have come, and those that waited for an image's height."""
        for late in self._late:
            if not late.is_applied or ended in late.parts:
                late.apply()
                for part in late.parts:
                    yield from self._patch_subheader(part)

    def _patch_subheader(self, part: Planned) -> Output:
        """Write a subheader again, if it has gone out. On a pipe, that is left to the trailer."""
        if part in self._offsets and self.resources.seekable:
            yield Patch(self._offsets[part], bytes(part.header))

    def _patch_data(self, part: Planned, offset: int, data: bytes) -> Output:
        """Write over some of the data of the segment that has just ended, except on a pipe."""
        if part in self._spooled:
            spool = self._spools[part.kind]
            spool.seek(self._spooled[part] + offset)
            spool.write(data)
            spool.seek(self._spooled[part] + self._length)
        elif self.resources.seekable:
            yield Patch(self._sent - self._length + offset, data)

    def _close_overflows(self) -> None:
        for late in self._late:
            late.close_overflow()

    def _replay(self, kind: SegmentKind) -> Output:
        if spool := self._spools.get(kind):
            starts = {part: at for part, at in self._spooled.items() if part.kind == kind}
            bounds = [*starts.values(), spool.tell()]
            spool.seek(0)
            for part, (start, stop) in zip(starts, pairwise(bounds), strict=True):
                yield from self._send(bytes(part.header))
                for at in range(start, stop, MIB):
                    yield from self._send(spool.read(min(MIB, stop - at)))
            spool.close()

    def _must_spool(self) -> bool:
        manifest = self.manifest
        if not manifest.is_declared:
            return True
        if manifest.is_sealed or self.resources.seekable:
            return False
        # A trailer must end the file (5.8.3.2), but RES come after every DES.
        header = manifest.current_header()
        return bool(header.numres) and (self.wants_trailer or not segment_table(header).is_complete)

    def _send_header(self, first: Planned | None) -> Output:
        manifest = self.manifest
        if manifest.is_sealed:
            return
        manifest.check_overlays()
        header = manifest.current_header()
        if self.resources.seekable:
            header = header._replace(fl=None)
        elif segment_table(header).is_complete and (self._spools or not self.wants_trailer):
            self._last_offset = header.fl - 1
        else:
            if (
                first
                and first.kind == SegmentKind.IMAGE
                and (self.repeats_subheader or first.is_provisional or first.header.nrows is None)
            ):
                self._repeated_size = len(bytes(first.header))
            manifest.add_trailer(self._repeated_size)
            header = manifest.current_header()._replace(fl=None)
        manifest.is_sealed = True
        yield from self._send(bytes(header))

    def _send_overflows(self) -> Output:
        self._close_overflows()
        for part in self.manifest.overflows:
            if part not in self._written:
                self._written.add(part)
                yield from self._send(bytes(part.header) + part.data)

    def _check_length(self, part: Planned) -> None:
        if part.length not in (None, self._length):
            raise UsageError(
                f"the data has {self._length:,} bytes, but {part.length:,} were declared",
                field=LENGTH_FIELDS[part.kind].data.upper(),
            )
        self.manifest.check_length(part.kind, self._length)

    def _put(self, part: Planned, data: Data) -> Output:
        if spool := self._spools.get(part.kind):
            spool.write(data)
            return iter(())
        return self._send(data)

    def _send(self, data: Data) -> Output:
        self._sent += len(data)
        if data and self._last_offset is not None and self._sent > self._last_offset:
            data, self._last_byte = data[:-1], bytes(data[-1:])
        return iter((data,) if data else ())


def _completer_for(subheader: Header) -> "Completer | None":
    if (
        subheader.kind != SegmentKind.IMAGE
        or compression(subheader.ic).family is not Family.JPEG2000
    ):
        return None
    from nitfstream.codecs.jpeg2000.provisional import Completer

    return Completer(subheader)
