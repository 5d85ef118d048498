"""The events that the parser emits. The `raw` of all events, joined, is the input.

An event is immutable once it has been handed to a consumer. Its private fields are read through
the functions at the end of this module, and only those functions complete it before then.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from nitfstream import diagnostics
from nitfstream.codecs.base import CorruptData, Data, Decoder
from nitfstream.errors import FormatError, NitfError, UsageError, locate
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window, ceil_div
from nitfstream.frozen import frozen
from nitfstream.parser.state import FileState

if TYPE_CHECKING:  # Reading headers loads no numpy.
    import numpy as np

    from nitfstream.codecs.layout import Pixels


@frozen
class Extent:
    """Bytes of a seekable source that have not been fetched. Users never see one."""

    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


Payload: TypeAlias = Data | Extent

# The codes of anomalies that other parts of the package act on.
BAD_TRAILER = "bad-trailer"
CUT_HEADER = "cut-header"
LONG_LENGTH = "data-length"
LONG_REPLACEMENT = "long-replacement"
MARKING_CHANGED = "marking-changed"
SHORT_HEADER = "short-header"
NO_TRAILER = "no-trailer"
NOT_KEPT = "metadata-limit"
REMAPPED = "remapped-values"


@frozen
class _Event:
    """What all events have."""

    offset: int
    _payload: Payload = field(repr=False)
    _state: FileState | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def raw(self) -> bytes:
        """The input bytes that this event stands for. It may have none."""
        assert not isinstance(self._payload, Extent)
        return bytes(self._payload)

    def __reduce__(self) -> tuple[Any, ...]:
        # The file's state and decoded pixels stay behind, since they may be far larger.
        values = [getattr(self, each.name) for each in fields(self) if each.init]
        payload = bytes(self._payload) if isinstance(self._payload, memoryview) else self._payload
        return type(self), (
            self.offset,
            payload,
            *map(partial(_detached, self, payload), values[2:]),
        )


@frozen
class FileStart(_Event):
    """The file header has arrived.

    Attributes:
        header: The file header. A length that is not known yet is None.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]], ftitle="Harbour")
        >>> for event in nitfstream.parse("scene.ntf"):
        ...     if isinstance(event, nitfstream.FileStart):
        ...         print(event.header.ftitle)
        Harbour
    """

    header: Header


@frozen
class SegmentStart(_Event):
    """The subheader of a segment has arrived, and its data comes next.

    Attributes:
        kind: The kind of segment.
        index: Its number among the segments of that kind, from 0.
        header: The subheader.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]], ftitle="Harbour")
        >>> for event in nitfstream.parse("scene.ntf"):
        ...     if isinstance(event, nitfstream.SegmentStart):
        ...         print(event.kind, event.index, event.header.shape)
        image 0 (1, 1, 2)
    """

    kind: SegmentKind
    index: int
    header: Header


@frozen
class FailedDecoder:
    """The decoder of an image whose pixels cannot be had."""

    error: NitfError

    def __call__(self, data: Data) -> Pixels:
        raise self.error.with_traceback(None)


@dataclass(slots=True, eq=False, repr=False)
class BlockData:
    """A block's coded bytes, their decoder, and the pixels once they are decoded."""

    coded: Payload
    """The decoder's input: the event's payload, unless the block shares another's bytes."""
    decoder: Decoder
    dtype: np.dtype[Any]
    offset: int
    image: int
    window: Window
    band_count: int
    is_absent: bool = False
    scale: int = 1
    """How many pixels of `window` each decoded pixel spans. It is 1 unless a selection reduces."""
    is_shared: bool = field(default=False, init=False)
    """Whether several consumers have this block, so that none may write to its pixels."""
    damage: FormatError | None = field(default=None, init=False)
    """The damage that decoding has shown, if any."""
    _decoded: Pixels | None = field(default=None, init=False)
    _has_warned: bool = field(default=False, init=False)

    @property
    def error(self) -> NitfError | None:
        """The reason why the image has no pixels, if this block only stands in for them."""
        return self.decoder.error if isinstance(self.decoder, FailedDecoder) else None

    @property
    def is_filler(self) -> bool:
        """True if the pixels are zeros that stand in for a block too damaged to decode."""
        return getattr(self.decoder, "needs_no_data", False) and not self.is_absent

    @property
    def shape(self) -> tuple[int, int]:
        return ceil_div(self.window.height, self.scale), ceil_div(self.window.width, self.scale)

    @property
    def pixel_bytes(self) -> int:
        height, width = self.shape
        return self.band_count * height * width * self.dtype.itemsize

    @property
    def cost(self) -> int:
        """The time that decoding takes, as the bytes that could be copied in that time."""
        return self.pixel_bytes * int(getattr(self.decoder, "cost", 1))

    def pixels(self) -> Pixels:
        """Return the pixels, decoding them on first use. They are read-only if shared."""
        if self._decoded is None:
            self.keep(self.decode())
        assert self._decoded is not None
        if self.is_shared:
            self._decoded.flags.writeable = False
        return self._decoded

    def keep(self, decoded: Pixels) -> None:
        """Make `decoded` the block's pixels, copying it if its type or strides are not plain."""
        is_plain = decoded.dtype == self.dtype and decoded.flags.carray
        self._decoded = decoded if is_plain else decoded.astype(self.dtype, order="C")

    def decode(self, fetched: Data | None = None) -> Pixels:
        """Decode the pixels, in whatever byte order and strides cost no copy, and keep none."""
        data = self.coded if fetched is None else fetched
        assert not isinstance(data, Extent)
        height, width = self.shape
        try:
            pixels = self.decoder(data)
        except CorruptData as corrupt:
            pixels = corrupt.pixels
            self._record_damage(corrupt)
        except NitfError as error:
            raise locate(error, self.offset, f"image {self.image}") from None
        return pixels[:, :height, :width]

    def warn_of_damage(self) -> None:
        """Warn of `damage` once. Decoding does not, as it may be on a worker thread."""
        if self.damage and not self._has_warned:
            self._has_warned = True
            diagnostics.warn(str(self.damage))

    def _record_damage(self, corrupt: CorruptData) -> None:
        row, col, height, width = self.window
        if runs := [run for run in corrupt.rows if run.start < height]:
            self.damage = FormatError(
                f"rows {row + runs[0].start} to {row + min(runs[-1].stop, height) - 1} of columns "
                f"{col} to {col + width - 1} may be wrong: {corrupt}",
                offset=self.offset,
                segment=f"image {self.image}",
            )


@frozen
class Block(_Event):
    """A block of pixels has arrived, or a strip of a large one.

    It needs nothing else to decode, so it can go to another thread or process.

    Attributes:
        image: The image's number, from 0.
        window: Where the block lies in the image.
        bands: The numbers of the bands that it holds, from 0.
        absent: Whether the file leaves this block out. Its pixels then hold the pad value.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]], ftitle="Harbour")
        >>> for event in nitfstream.parse("scene.ntf"):
        ...     if isinstance(event, nitfstream.Block):
        ...         print(event.window, event.pixels.tolist())
        Window(row=0, col=0, height=1, width=2) [[[1.0, 2.0]]]
    """

    image: int
    window: Window
    bands: tuple[int, ...]
    absent: bool
    damaged: tuple[range, ...]
    """The image's rows in this block that damage has left without true values."""
    details: Any = field(repr=False, compare=False)
    """The codec's metadata for the block, such as JPEG's application segments."""
    _data: BlockData = field(repr=False, compare=False)
    _own_pixels: Pixels | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def pixels(self) -> Pixels:
        """An array of (bands, rows, columns), decoded on first use.

        Damage that only decoding shows gives a `NitfWarning`, which names the rows.
        """
        # Not `cached_property`: in Python 3.11 its lock lets only one block decode at a time.
        if (pixels := self._own_pixels) is None:
            pixels = self._data.pixels().copy() if self._data.is_shared else self._data.pixels()
            object.__setattr__(self, "_own_pixels", pixels)
        self._data.warn_of_damage()
        return pixels


@frozen
class SegmentData(_Event):
    """Bytes of a segment that are not pixels, such as text, a graphic or an image's mask.

    Attributes:
        kind: The kind of segment.
        index: Its number among the segments of that kind, from 0.

    Examples:
        >>> import nitfstream
        >>> with nitfstream.Writer("note.ntf", texts=1) as writer:
        ...     writer.text("Calm sea")
        >>> for event in nitfstream.parse("note.ntf"):
        ...     if isinstance(event, nitfstream.SegmentData):
        ...         print(event.kind, event.raw)
        text b'Calm sea'
    """

    kind: SegmentKind
    index: int


@frozen
class Overflow:
    """A header that has gained TREs from an overflow DES. `kind` is None for the file header."""

    kind: SegmentKind | None
    index: int
    header: Header


@frozen
class SegmentEnd(_Event):
    """All of a segment's data has arrived.

    Attributes:
        kind: The kind of segment.
        index: Its number among the segments of that kind, from 0.
        length: The size of the data in bytes.
        segment: The finished segment, with its decoded text.
        overflow: For a DES that holds the TREs of another header, that header's `kind`, `index`
            and completed `header`. Otherwise None.

    Examples:
        >>> import nitfstream
        >>> with nitfstream.Writer("note.ntf", texts=1) as writer:
        ...     writer.text("Calm sea")
        >>> for event in nitfstream.parse("note.ntf"):
        ...     if isinstance(event, nitfstream.SegmentEnd):
        ...         print(event.length, event.segment.text)
        8 Calm sea
    """

    kind: SegmentKind
    index: int
    length: int
    segment: Segment = field(repr=False)
    overflow: Overflow | None = None


@frozen
class HeaderReplaced(_Event):
    """The trailer of a streamed file has arrived, with the values that were unknown at its start.

    Attributes:
        header: The true file header.
        segments: The segments whose subheaders the trailer replaces too.

    Examples:
        >>> import nitfstream
        >>> with open("pass.ntf", "ab") as pipe, nitfstream.Writer(pipe, images=1) as writer:
        ...     with writer.image(rows=None, cols=3, dtype="uint8") as image:
        ...         image.write_rows([[1, 2, 3]])
        >>> for event in nitfstream.parse("pass.ntf"):
        ...     if isinstance(event, nitfstream.HeaderReplaced):
        ...         print(event.segments[0].header.nrows)
        1
    """

    header: Header
    segments: tuple[Segment, ...]


@frozen
class Anomaly(_Event):
    """The file departs from the standard, and the parser can go on.

    Attributes:
        code: The kind of departure, such as "bad-field".
        message: What was found, in words.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> for event in nitfstream.parse(file.getvalue() + b"A stray line"):
        ...     if isinstance(event, nitfstream.Anomaly):
        ...         print(event.code)
        trailing-bytes
    """

    code: str
    message: str
    image: int | None = None
    """The image whose data this concerns, if any."""
    spoilt: tuple[Window, ...] = ()
    """The windows of the image that hold no true values. They may have been delivered already."""


@frozen
class FileEnd(_Event):
    """The last byte of a file has arrived, though its source may stay open.

    Attributes:
        header: The file header in its final form.
        segments: Every segment in its final form.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]], ftitle="Harbour")
        >>> for event in nitfstream.parse("scene.ntf"):
        ...     if isinstance(event, nitfstream.FileEnd):
        ...         print(event.header.ftitle, len(event.segments))
        Harbour 1
    """

    header: Header
    segments: tuple[Segment, ...] = field(repr=False)


Event: TypeAlias = (
    FileStart | SegmentStart | Block | SegmentData | SegmentEnd | HeaderReplaced | Anomaly | FileEnd
)
"""Any event of the parser. Each is immutable and can be pickled.

Its `offset` is where it starts in the input, and its `raw` is the bytes that it stands for.

Examples:
    >>> import nitfstream
    >>> nitfstream.write("scene.ntf", [[1.0, 2.0]])
    >>> [type(event).__name__ for event in nitfstream.parse("scene.ntf")]
    ['FileStart', 'SegmentStart', 'Block', 'SegmentEnd', 'FileEnd']
"""

_AnyEvent = TypeVar("_AnyEvent", bound=Event)


def payload_of(event: _Event) -> Payload:
    """Return the bytes that an event stands for, without a copy, or their unfetched extent."""
    return event._payload  # noqa: SLF001


def bytes_of(event: Event) -> Data:
    """Return the bytes of an event that has been fetched, without a copy."""
    payload = payload_of(event)
    assert not isinstance(payload, Extent)
    return payload


def data_of(block: Block) -> BlockData:
    return block._data  # noqa: SLF001


def state_of(event: Event) -> FileState:
    """Return the file that an event belongs to, or follows, as it stood with that event."""
    if (state := event._state) is None:  # noqa: SLF001
        raise UsageError("the event belongs to no file, or has lost it by being pickled")
    return state


def in_file(event: _AnyEvent, file: FileState | None) -> _AnyEvent:
    """Complete a new event with the state of its file, and return it."""
    object.__setattr__(event, "_state", file)
    return event


def unfetched(event: Event) -> list[Extent]:
    """Return the extents that `fill` needs before an event can be handed on."""
    payload = payload_of(event)
    coded = data_of(event).coded if isinstance(event, Block) else payload
    parts = (payload,) if coded is payload else (payload, coded)
    return [part for part in parts if isinstance(part, Extent)]


def fill(event: Event, fetched: Iterator[Data]) -> None:
    """Complete an event with the bytes of its `unfetched` extents, taken from `fetched`."""
    payload = payload_of(event)
    if isinstance(payload, Extent):
        object.__setattr__(event, "_payload", next(fetched))
    if isinstance(event, Block) and isinstance((data := data_of(event)).coded, Extent):
        data.coded = payload_of(event) if data.coded is payload else next(fetched)


def fresh_copy(event: _AnyEvent) -> _AnyEvent:
    """Return a copy of an event, which can be fetched and decoded without changing the original."""
    if isinstance(event, Block):
        return cast(_AnyEvent, replace(event, _data=replace(data_of(event))))
    return replace(event)


def _detached(event: _Event, payload: Payload, value: object) -> object:
    """Return a field's value in a form that can be pickled, given the event's copied payload."""
    if not isinstance(value, BlockData):
        return value
    coded = payload if value.coded is payload_of(event) else value.coded
    return replace(value, coded=bytes(coded) if isinstance(coded, memoryview) else coded)


def remapping(tres: Iterable[Tre], offset: int, image: int) -> Iterator[Anomaly]:
    """Yield an anomaly if an image's TREs include IOMAPA (188-198A 5.2.3.3.6.5.3)."""
    if any(tre.tag == "IOMAPA" for tre in tres):
        message = f"image {image}: values are as stored; IOMAPA is not applied"
        yield Anomaly(offset, b"", REMAPPED, message, image)
