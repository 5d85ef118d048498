"""The remainder of an input: the later files and other bytes that follow its first file.

`convert` and `finalize` write only the first file. If their output replaces the input, the
remainder is copied after it byte for byte, since it may be the only copy. Any other output lacks
the remainder, and a warning says so.
"""

from collections.abc import Iterator

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.limits import MIB
from nitfstream.pipeline.consumer import RunContext
from nitfstream.transport.gzip import InflatingReader
from nitfstream.transport.sinks import ByteSink, ByteWriter
from nitfstream.transport.sources import ByteSource, as_source


class Remainder:
    """Keeps or reports what follows the first file. Make it before the run opens its source."""

    def __init__(self, context: RunContext, sink: ByteSink) -> None:
        self._context, self._source, self._sink = context, context.source, sink

    def copy_or_warn(self, end: int, output: ByteWriter) -> None:
        """Deal with the input from offset `end` on, once the first file has been written."""
        source = self._source
        if self._sink.is_file_of(source):
            if source.offset:
                raise UsageError(
                    f"the input starts {source.offset:,} bytes into {self._sink.name}, and "
                    "replacing that file would lose them; give another output"
                )
            # By its path, so that a caller's open file is not moved and a follower does not wait.
            for chunk in _chunks_from(as_source(source.local_path or source), end):
                self._context.cancel.check()
                output.write(chunk)
            output.flush()
        elif remainder := self._context.remainder:
            diagnostics.warn(f"wrote only the first file, and left out {remainder}")
        elif self._context.was_left_open:
            diagnostics.info("wrote the first file, and did not wait for any that may follow it")


def _chunks_from(source: ByteSource, start: int) -> Iterator[bytes | memoryview]:
    with source.ranges() as ranges:
        if ranges:
            for at in range(start, ranges.size, MIB):
                yield ranges.read(at, min(at + MIB, ranges.size))
            return
    with source.stream() as stored:  # The offsets in gzip count inflated bytes.
        reader = InflatingReader(stored)
        while isinstance(chunk := reader.read(), bytes) and chunk:
            yield chunk[start:]
            start = max(0, start - len(chunk))
