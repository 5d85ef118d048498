"""`Parser`: a stream of files, fed in chunks of any size."""

import re
from collections.abc import Iterator

from nitfstream.errors import FormatError, NitfError, TruncatedError, UsageError, locate
from nitfstream.format.versions import FAMILIES, SIGNATURE_SIZE, VERSIONS, identify
from nitfstream.limits import MIB, Limits
from nitfstream.parser.buffer import Events, ReceiveBuffer
from nitfstream.parser.events import CUT_HEADER, NOT_KEPT, REMAPPED, Anomaly, Event, in_file
from nitfstream.parser.file import FileParser
from nitfstream.parser.state import ParseOptions, ParserState, SpoolFactory
from nitfstream.spool import open_spool

# These anomalies only inform the caller, so `strict` does not raise them.
_ADVISORY = (REMAPPED, NOT_KEPT, CUT_HEADER)
_PADDING = re.compile(rb"[\0 \r\n]*")


class Parser:
    """Turns the bytes that you feed it into events. It never seeks, blocks or opens a socket.

    Args:
        limits: Bounds on the memory and disk that a file may ask for.
        strict: Whether to raise a `FormatError` in place of an `Anomaly`.
        strip_rows: Deliver blocks in strips of about this many rows.
        spool: A function that opens the temporary file for bytes that wait for a trailer.

    Raises:
        NitfError: From `events`, if the input is cut, broken or over a limit. The parser then
            raises the same error at every call.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> parser = nitfstream.Parser()
        >>> parser.feed(file.getvalue()[:500])
        >>> [type(event).__name__ for event in parser.events()]
        ['FileStart']
        >>> parser.feed(file.getvalue()[500:])
        >>> parser.close()
        >>> [type(event).__name__ for event in parser.events()]
        ['SegmentStart', 'Block', 'SegmentEnd', 'FileEnd']
    """

    __slots__ = ("__weakref__", "_core")

    def __init__(
        self,
        *,
        limits: Limits | None = None,
        strict: bool = False,
        strip_rows: int | None = None,
        spool: SpoolFactory = open_spool,
    ) -> None:
        self._core = ParserCore(
            ParseOptions(
                limits=limits or Limits(), strict=strict, strip_rows=strip_rows, spool=spool
            )
        )

    def feed(self, chunk: bytes | bytearray | memoryview) -> None:
        """Add input. A buffer that can change is copied, so the caller may reuse it."""
        self._core.feed(chunk)

    def close(self) -> None:
        """Mark the end of the input. Drain `events()` once more afterwards."""
        self._core.close()

    def events(self) -> Iterator[Event]:
        """Yield the events that are complete so far. An error is raised after those before it."""
        return self._core.events()


class ParserCore:
    """The parser behind `Parser`, with the further options and operations that drivers need."""

    def __init__(self, options: ParseOptions, buffer: ReceiveBuffer | None = None) -> None:
        if options.strip_rows is not None and options.strip_rows < 1:
            raise UsageError(f"strip_rows is {options.strip_rows}, expected at least 1")
        self._options = options
        self._buffer = buffer or ReceiveBuffer()
        self._state = ParserState()
        self._error: NitfError | None = None
        self._awaited = 0
        self._steps = _files(self._buffer, options, self._state)

    def feed(self, chunk: bytes | bytearray | memoryview) -> None:
        if self._error:
            raise self._error
        if self._buffer.closed:
            raise UsageError("the parser is closed")
        self._buffer.feed(chunk if type(chunk) is bytes else bytes(memoryview(chunk)))

    def close(self) -> None:
        self._buffer.closed = True

    def events(self) -> Iterator[Event]:
        if self._error:
            raise self._error
        buffer, state = self._buffer, self._state
        try:
            while buffer.fed >= self._awaited or buffer.closed:
                step = next(self._steps, None)
                if step is None:
                    return
                if isinstance(step, int):
                    self._awaited = step
                elif (
                    self._options.strict
                    and isinstance(step, Anomaly)
                    and step.code not in _ADVISORY
                ):
                    raise FormatError(step.message, offset=step.offset)
                else:
                    yield in_file(step, state.file)
        except NitfError as error:
            self._error = error
            self.abandon()
            raise

    def room(self) -> memoryview | None:
        """Return memory to read the awaited bytes into, if they are many. Then call `filled`."""
        return self._buffer.room(self._awaited)

    def filled(self, count: int) -> bool:
        """Accept `count` bytes read into `room`. For 0, close the input and return False."""
        if count:
            self._buffer.filled(count)
        else:
            self.close()
        return bool(count)

    def abandon(self) -> None:
        """Stop for good, and release the spool without waiting for the garbage collector."""
        self._steps.close()
        self._buffer.clear()

    def patch_header(self, prefix: bytes | None) -> None:
        """Accept the patched start of a growing file. None announces that a patch will come."""
        self._state.patched_start, self._state.expects_patch = prefix, True


def _files(buffer: ReceiveBuffer, options: ParseOptions, state: ParserState) -> Events:
    while True:
        complete = yield from buffer.wait(SIGNATURE_SIZE)
        start, offset = bytes(buffer.peek(0, SIGNATURE_SIZE)), buffer.position
        if not complete and any(version.encode().startswith(start) for version in VERSIONS):
            if start:
                yield Anomaly(
                    offset,
                    buffer.take(len(start)),
                    CUT_HEADER,
                    "these bytes are the start of a header",
                )
            found = f"ends {len(start)} bytes into a file" if start else "is empty"
            raise TruncatedError(f"the input {found}", offset=buffer.end, field="FHDR")
        try:
            version = identify(start)
        except NitfError as error:
            raise locate(error, offset, None) from None
        yield from FileParser(buffer, options, state, version).run()
        yield from _between_files(buffer)
        if not (yield from buffer.wait(1)):
            return


def _between_files(buffer: ReceiveBuffer) -> Events:
    """Report whatever follows a file, up to the next one. Only padding may come before that."""
    size = 0
    while (yield from buffer.wait(size + 1)):
        run = buffer.run(size)[: MIB - size]
        padding = _PADDING.match(run)
        assert padding
        size += padding.end()
        if padding.end() < len(run):
            break
        if size == MIB:
            yield _trailing(buffer, size)
            size = 0
    yield from buffer.wait(size + len(FAMILIES[0]))
    if bytes(buffer.peek(size, size + len(FAMILIES[0]))) in FAMILIES:
        if size:
            yield _trailing(buffer, size)
        return
    while (yield from buffer.wait(MIB)) or buffer.end > buffer.position:
        yield _trailing(buffer, min(MIB, buffer.end - buffer.position))


def _trailing(buffer: ReceiveBuffer, size: int) -> Anomaly:
    offset = buffer.position
    return Anomaly(offset, buffer.take(size), "trailing-bytes", f"{size} bytes follow the file")
