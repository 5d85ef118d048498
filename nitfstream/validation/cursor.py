"""A cursor over an image's data field, so that rules can read the field as codecs do."""

from collections.abc import Callable, Generator
from typing import TypeAlias

from nitfstream.errors import NitfError
from nitfstream.format.rules.findings import Finding, Findings, HeaderPart, Severity
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.parser.buffer import DataField, ReceiveBuffer
from nitfstream.parser.state import ParseOptions

Checking: TypeAlias = Generator[int | Finding, None, None]
"""A rule that reads image data: it yields findings, and the sizes of input to wait for."""


class ImageData(DataField):
    """An image's data field, fed in chunks to the generator that `rules` returns.

    The field holds only the bytes that the generator has yet to consume, and none once it has
    ended.
    """

    def __init__(
        self,
        image: HeaderPart,
        origin: int,
        options: ParseOptions,
        rules: Callable[["ImageData"], Checking],
    ) -> None:
        super().__init__(
            ReceiveBuffer(), options, SegmentEntry(SegmentKind.IMAGE, image.index, None, None), None
        )
        self.image = image
        self.origin = self.file_offset = origin
        self._steps: Checking | None = rules(self)
        self._awaited = 0

    def error(self, at: int, field: str | None, message: str, clause: str) -> Finding:
        """Return an error at `at`, which counts from the start of the data field."""
        return self.finding("error", at, field, message, clause)

    def warning(self, at: int, field: str | None, message: str, clause: str) -> Finding:
        return self.finding("warning", at, field, message, clause)

    def finding(
        self, severity: Severity, at: int, field: str | None, message: str, clause: str
    ) -> Finding:
        return Finding(severity, self.origin + at, self.image.name, field, message, clause)

    @property
    def is_wanted(self) -> bool:
        return self._steps is not None

    def feed(self, chunk: bytes) -> Findings:
        self.buffer.feed(chunk)
        return self._advance()

    def close(self) -> Findings:
        self.buffer.closed = True
        return self._advance()

    def _advance(self) -> Findings:
        while self._steps and (self.buffer.fed >= self._awaited or self.buffer.closed):
            try:
                step = next(self._steps, None)
            except NitfError:  # The parser meets the same fault, and reports it.
                step = None
            if step is None:
                self._steps = None
                self.buffer.clear()
            elif isinstance(step, int):
                self._awaited = step
            else:
                yield step
