"""What the parser emits. The `raw` of all events, joined, is the input.

Attributes with an underscore are for the rest of the package, and no part of the public surface.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from nitfstream import diagnostics
from nitfstream.codecs.base import CorruptData, Data, Decoder
from nitfstream.errors import FormatError, NitfError, UsageError
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window
from nitfstream.parser.state import FileState

if TYPE_CHECKING:  # Reading headers loads no numpy.
    import numpy as np

    from nitfstream.codecs.layout import Pixels


@dataclass(frozen=True, slots=True)
class Extent:
    """Bytes of a seekable source that have not been fetched. Users never see one."""

    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


Payload: TypeAlias = Data | Extent

# The codes of anomalies that other parts of the package act on.
CUT_HEADER = "cut-header"
LONG_LENGTH = "data-length"
LONG_REPLACEMENT = "long-replacement"
MARKING_CHANGED = "marking-changed"
SHORT_HEADER = "short-header"
NO_TRAILER = "no-trailer"
NOT_KEPT = "metadata-limit"
REMAPPED = "remapped-values"

_NOT_PICKLED = ("_pixels", "_file")


@dataclass(frozen=True)
class _Event:
    offset: int
    _payload: Payload = field(repr=False)

    @property
    def raw(self) -> bytes:
        """The input bytes that this event stands for. It may have none."""
        assert not isinstance(self._payload, Extent)
        return bytes(self._payload)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        # One copy for each view, so that a block's `_coded` is still its payload.
        views = {id(value): value for value in state.values() if isinstance(value, memoryview)}
        copies = {key: bytes(view) for key, view in views.items()}
        return {name: copies.get(id(value), value) for name, value in state.items()}


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class FailedDecoder:
    """The decoder of an image whose pixels cannot be had."""

    error: NitfError

    def __call__(self, data: Data) -> Pixels:
        raise self.error.with_traceback(None)


@dataclass(frozen=True)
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
    """What the compression says about the block, such as JPEG's application segments."""
    _coded: Payload = field(repr=False)
    """What the decoder takes: the payload, unless the block shares another's bytes."""
    _decoder: Decoder = field(repr=False, compare=False)
    _dtype: np.dtype[Any] = field(repr=False)
    _scale: int = field(default=1, repr=False)
    """How many pixels of `window` each of `pixels` spans. It is 1 unless a selection reduces."""

    @property
    def pixels(self) -> Pixels:
        """An array of (bands, rows, columns), decoded on first use.

        Damage that only decoding shows gives a `NitfWarning`, which names the rows.
        """
        pixels = self._quiet_pixels
        self._warn()
        return pixels

    @property
    def _quiet_pixels(self) -> Pixels:
        # Not `cached_property`: in Python 3.11 its lock lets only one block decode at a time.
        if "_pixels" not in vars(self):
            self._keep(self._decode())
        pixels: Pixels = vars(self)["_pixels"]
        return pixels

    @property
    def _doubt(self) -> FormatError | None:
        """The damage that decoding has shown, if the block has been decoded."""
        message = vars(self).get("_doubt_message")
        return message and FormatError(message, offset=self.offset, segment=f"image {self.image}")

    def _warn(self) -> None:
        """Tell of `_doubt`, once. Blocks are decoded on worker threads, so this is a step apart."""
        if (doubt := self._doubt) and "_has_warned" not in vars(self):
            vars(self)["_has_warned"] = True
            diagnostics.warn(str(doubt))

    def _keep(self, decoded: Pixels) -> None:
        """Make `decoded` this block's `pixels`, copied if it is not fit to hand out."""
        is_fit = decoded.dtype == self._dtype and decoded.flags.carray
        vars(self)["_pixels"] = decoded if is_fit else decoded.astype(self._dtype, order="C")

    @property
    def _refusal(self) -> NitfError | None:
        """Why the image has no pixels, for a block that only stands in for them."""
        return self._decoder.error if isinstance(self._decoder, FailedDecoder) else None

    @property
    def _is_filler(self) -> bool:
        """Whether its pixels are zeros that stand in for a block too damaged to decode."""
        return getattr(self._decoder, "needs_no_data", False) and not self.absent

    @property
    def _pixel_bytes(self) -> int:
        height, width = self._shape
        return len(self.bands) * height * width * self._dtype.itemsize

    @property
    def _shape(self) -> tuple[int, int]:
        return -(-self.window.height // self._scale), -(-self.window.width // self._scale)

    @property
    def _effort(self) -> int:
        """How long decoding takes, as the bytes that could be copied in that time."""
        return self._pixel_bytes * int(getattr(self._decoder, "effort", 1))

    def _decode(self, fetched: Data | None = None) -> Pixels:
        """The pixels in whatever byte order and strides cost no copy."""
        data = self._coded if fetched is None else fetched
        assert not isinstance(data, Extent)
        height, width = self._shape
        try:
            pixels = self._decoder(data)
        except CorruptData as doubt:
            pixels = doubt.pixels
            self._note(doubt)
        except NitfError as error:
            raise error._locate(self.offset, f"image {self.image}") from None
        return pixels[:, :height, :width]

    def _note(self, doubt: CorruptData) -> None:
        row, col, height, width = self.window
        if runs := [run for run in doubt.rows if run.start < height]:
            vars(self)["_doubt_message"] = (
                f"rows {row + runs[0].start} to {row + min(runs[-1].stop, height) - 1} of columns "
                f"{col} to {col + width - 1} may be wrong: {doubt}"
            )


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Overflow:
    """A header that has gained TREs from an overflow DES. `kind` is None for the file header."""

    kind: SegmentKind | None
    index: int
    header: Header


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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
    """Its pixels that hold no true values. Damage may come to light after they were delivered."""


@dataclass(frozen=True)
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

AnyEvent = TypeVar("AnyEvent", bound=Event)


def in_file(event: AnyEvent, file: FileState | None) -> AnyEvent:
    """Make `file` what `so_far` gives for this event."""
    vars(event)["_file"] = file
    return event


def remapping(tres: Iterable[Tre], offset: int, image: int) -> Iterator[Anomaly]:
    """The anomaly for an image that has an IOMAPA among these TREs (188-198A 5.2.3.3.6.5.3)."""
    if any(tre.tag == "IOMAPA" for tre in tres):
        message = f"image {image}: values are as stored; IOMAPA is not applied"
        yield Anomaly(offset, b"", REMAPPED, message, image)


def state_of(event: Event) -> FileState:
    """The file that an event belongs to, or follows, as it stood with that event."""
    file: FileState | None = vars(event).get("_file")
    if file is None:
        raise UsageError("the event belongs to no file, or has lost it by being pickled")
    return file
