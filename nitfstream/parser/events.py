"""What the parser emits. The `raw` of all events, joined, is the input.

Attributes with an underscore are for the rest of the package, and no part of the public surface.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from nitfstream import notices
from nitfstream.codecs.splitting import Data, Decoder, Doubt
from nitfstream.errors import FormatError, NitfError, UsageError
from nitfstream.format.contents import Segment
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window
from nitfstream.parser.state import FileSoFar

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
    """The file header is complete. A length that is not known yet is None."""

    header: Header


@dataclass(frozen=True)
class SegmentStart(_Event):
    """A subheader is complete. `index` counts from 0 within the kind."""

    kind: SegmentKind
    index: int
    header: Header


@dataclass(frozen=True)
class Refusal:
    """The decoder of an image whose pixels cannot be had."""

    error: NitfError

    def __call__(self, data: Data) -> Pixels:
        raise self.error.with_traceback(None)


@dataclass(frozen=True)
class Block(_Event):
    """A block, or a strip of a large one, has arrived. It needs nothing else to decode."""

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
            notices.warn(str(doubt))

    def _keep(self, decoded: Pixels) -> None:
        """Make `decoded` this block's `pixels`, copied if it is not fit to hand out."""
        is_fit = decoded.dtype == self._dtype and decoded.flags.carray
        vars(self)["_pixels"] = decoded if is_fit else decoded.astype(self._dtype, order="C")

    @property
    def _refusal(self) -> NitfError | None:
        """Why the image has no pixels, for a block that only stands in for them."""
        return self._decoder.error if isinstance(self._decoder, Refusal) else None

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
        except Doubt as doubt:
            pixels = doubt.pixels
            self._note(doubt)
        except NitfError as error:
            raise error._locate(self.offset, f"image {self.image}") from None
        return pixels[:, :height, :width]

    def _note(self, doubt: Doubt) -> None:
        row, col, height, width = self.window
        if runs := [run for run in doubt.rows if run.start < height]:
            vars(self)["_doubt_message"] = (
                f"rows {row + runs[0].start} to {row + min(runs[-1].stop, height) - 1} of columns "
                f"{col} to {col + width - 1} may be wrong: {doubt}"
            )


@dataclass(frozen=True)
class SegmentData(_Event):
    """Bytes of a data field that are no block: text, CGM, DES data, mask table, codebook, fill."""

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
    """A data field is complete."""

    kind: SegmentKind
    index: int
    length: int
    segment: Segment = field(repr=False)
    overflow: Overflow | None = None


@dataclass(frozen=True)
class HeaderReplaced(_Event):
    """The trailer is verified. `segments` are those whose subheaders it reaches into."""

    header: Header
    segments: tuple[Segment, ...]


@dataclass(frozen=True)
class Anomaly(_Event):
    """The file departs from the standard, and the parser can go on."""

    code: str
    message: str
    image: int | None = None
    """The image whose data this concerns, if any."""
    spoilt: tuple[Window, ...] = ()
    """Its pixels that hold no true values. Damage may come to light after they were delivered."""


@dataclass(frozen=True)
class FileEnd(_Event):
    """The last byte has arrived. The header and the segments are in their final form."""

    header: Header
    segments: tuple[Segment, ...] = field(repr=False)


Event: TypeAlias = (
    FileStart | SegmentStart | Block | SegmentData | SegmentEnd | HeaderReplaced | Anomaly | FileEnd
)
AnyEvent = TypeVar("AnyEvent", bound=Event)


def in_file(event: AnyEvent, file: FileSoFar | None) -> AnyEvent:
    """Make `file` what `so_far` gives for this event."""
    vars(event)["_file"] = file
    return event


def remapping(tres: Iterable[Tre], offset: int, image: int) -> Iterator[Anomaly]:
    """The anomaly for an image that has an IOMAPA among these TREs (188-198A 5.2.3.3.6.5.3)."""
    if any(tre.tag == "IOMAPA" for tre in tres):
        message = f"image {image}: values are as stored; IOMAPA is not applied"
        yield Anomaly(offset, b"", REMAPPED, message, image)


def so_far(event: Event) -> FileSoFar:
    """The file that an event belongs to, or follows, as it stood with that event."""
    file: FileSoFar | None = vars(event).get("_file")
    if file is None:
        raise UsageError("the event belongs to no file, or has lost it by being pickled")
    return file
