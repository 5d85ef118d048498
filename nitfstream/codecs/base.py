"""How a codec cuts an image's data field into blocks, without doing any I/O.

`split(cursor, layout)` is a generator. It looks at the bytes through the cursor, and yields a
`CodedBlock` or `Gap` for the next bytes in the field, which consumes them. It returns where its
structure ends. It raises `FormatError` or `UnsupportedError` where it cannot go on; the parser then
passes the rest of the field through.
"""

import re
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar

from nitfstream.format.mask import Mask
from nitfstream.format.window import Window
from nitfstream.limits import WHOLE_BLOCK_BYTES, Limits

if TYPE_CHECKING:  # The parser needs this module for headers too, and those load no numpy.
    from nitfstream.codecs.layout import BlockLayout, Pixels

T = TypeVar("T")
Data: TypeAlias = bytes | memoryview
Waiting: TypeAlias = Generator[int, None, T]
"""A wait for input: `result = yield from waiting`."""
Skip: TypeAlias = Callable[[Data], int]
"""Returns how many of the first bytes a search may skip."""
Gather: TypeAlias = Callable[[list[range]], list[Data]]
"""Fetches the bytes at these positions together, and gives fewer where the input ends."""

decoder_threads: ContextVar[int | None] = ContextVar("decoder_threads", default=None)
"""The threads that the decoding of one block may use. If None, the codec chooses."""


class CorruptData(Exception):
    """A decoder has a block's pixels, but has seen signs of damage in some rows.

    It never reaches a caller: the block keeps the pixels, and the message becomes a warning.
    """

    def __init__(self, message: str, rows: tuple[range, ...], pixels: "Pixels") -> None:
        super().__init__(message)
        self.rows = rows
        """Counted from the block's top."""
        self.pixels = pixels


class Decoder(Protocol):
    """Turns one coded block into pixels. It is immutable and picklable, and holds its tables.

    It may have a `cost`: about how many times as long as a plain copy it takes for a byte of
    pixels. Threads get their work in portions of equal cost.
    """

    def __call__(self, data: Data, /) -> "Pixels":
        """Return the whole block, fill included, in any byte order and strides."""


class StackingDecoder(Decoder, Protocol):
    """A decoder that can also take several blocks in one go."""

    @property
    def stack_size(self) -> int:
        """The most blocks that `stack` takes."""

    def stack(self, data: Data, sizes: Sequence[int], /) -> "Pixels":
        """Decode blocks stored end to end, into an array of (blocks, bands, rows, columns)."""


class BlockGridDecoder(NamedTuple):
    """Decodes a rectangle of blocks as one, given the decoder and the stored size of each."""

    each: StackingDecoder
    size: int
    down: int
    across: int

    def __call__(self, data: Data) -> "Pixels":
        grid = self.grid(data)
        down, across, bands, height, width = grid.shape
        return grid.transpose(2, 0, 3, 1, 4).reshape(bands, down * height, across * width)

    def grid(self, data: Data) -> "Pixels":
        """Return an array of (blocks down, blocks across, bands, rows, columns)."""
        stack = self.each.stack(data, [self.size] * (self.down * self.across))
        return stack.reshape(self.down, self.across, *stack.shape[1:])


class CodedBlock(NamedTuple):
    """The next `size` bytes decode to `window` of `bands`. They need not have arrived yet."""

    size: int
    window: Window
    bands: tuple[int, ...]
    decoder: Decoder
    absent: bool = False
    repeat: bool = False
    """Takes no bytes, but decodes those of the block before it."""
    damaged: tuple[range, ...] = ()
    """Rows of the window, from its top, that hold no true values."""
    details: Any = None
    """Offered to the caller as `Block.details`."""
    scale: int = 1
    """A decoded sample stands for this many pixels each way. `window` starts on its multiples."""


class Gap(NamedTuple):
    """The next `size` bytes are no pixels."""

    size: int


class AnomalyStep(NamedTuple):
    """A departure from the standard, which the parser turns into an `Anomaly`."""

    code: str
    message: str
    spoilt: tuple[Window, ...] = ()
    """Pixels that hold no true values, whether their block comes before or after this step."""


class Masked(NamedTuple):
    """The step that announces the image's mask, whether IC or an RPF location table led to it.

    It comes once, before any block, and consumes nothing. `data_offset` is where the blocks truly
    start, and `blocks.pad_value` turns the pad code into a pixel value.
    """

    mask: Mask


class RowEnd:
    """In an image of unknown height: a row of blocks is complete, and may have been the last."""


Step: TypeAlias = int | CodedBlock | Gap | AnomalyStep | Masked | RowEnd
Steps: TypeAlias = Generator[Step, None, None]


class Cursor(Protocol):
    """The unconsumed bytes of one data field. Positions count from the first of them."""

    length: int | None
    """The field's length, if the header gives it."""
    file_offset: int
    """Where the field starts in its file."""
    limits: Limits
    strip_rows: int | None
    wanted: Window | None
    """If set, the source can seek and only this window is needed. Bytes not looked at are free."""
    reduce: int
    """A power of two. A codec that can decode smaller may give blocks a `scale` of up to this."""
    draft: bool
    """If True, reduced blocks may also be coarser than they are stored, as a preview allows."""
    gather: Gather | None
    """Set if the source can seek."""
    merge_blocks: bool
    """If True, a `CodedBlock` may span several blocks, with a `BlockGridDecoder`."""
    row_step: int
    """If not 0, a block that spans the image may come in strips, due at each multiple of this."""

    @property
    def offset(self) -> int:
        """How many bytes of the field have been consumed."""

    @property
    def arrived(self) -> int:
        """How many bytes can be looked at without waiting."""

    def has(self, count: int) -> Waiting[bool]:
        """Wait for `count` bytes. False if the field or the input ends first."""

    def need(self, count: int) -> Waiting[None]:
        """Wait for `count` bytes. Raises if the field or the input ends first."""

    def peek(self, start: int, stop: int) -> Data:
        """Return bytes that have arrived, usually without a copy."""

    def find(
        self, pair: re.Pattern[bytes], start: int, stop: int | None = None, skip: Skip | None = None
    ) -> Waiting[int | None]:
        """Wait for a match of a two-byte pattern. None at `stop` or the field's or input's end."""


Split: TypeAlias = Callable[[Cursor, "BlockLayout"], Steps]


def strip_height(height: int, row_bytes: int, strip_rows: int | None, multiple: int = 1) -> int:
    """Return how many rows of a block to deliver at a time; `height` if it arrives whole."""
    rows = height
    if height * row_bytes > WHOLE_BLOCK_BYTES:
        # Strips well under the limit keep every thread busy and little in flight.
        rows = WHOLE_BLOCK_BYTES // 4 // row_bytes
    rows = min(rows, strip_rows or rows)
    return height if rows >= height else min(height, max(multiple, rows - rows % multiple))
