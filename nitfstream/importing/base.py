"""`Raster`: an image of another format, as a description and rows.

Keeping the libraries that read other formats from talking to our caller.

Their remarks speak of code that the caller has never seen, so they are dropped. Their log levels
change between releases, so each reader looks for losses itself. A program's own use of those
libraries is not affected.

An alpha band or a mask as a pad value, where that says the same and no pixel has to change.

The text files that lie beside an image and say what its own format cannot.
"""

import contextlib
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Self, TypeAlias

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, LimitError, NitfError, NitfWarning, TruncatedError
from nitfstream.format.geo.georeference import Georeference
from nitfstream.limits import MIB

_STRIP_BYTES = 4 * MIB

Strips: TypeAlias = Callable[[], Iterator[Pixels]]
"""Each call starts at the top, and gives arrays of (bands, some rows, columns)."""

InputMetadata: TypeAlias = Mapping[str, Mapping[str, str]]
"""Named texts, by the domain in which GDAL lists them. The usual domain is ""."""


@dataclass(frozen=True)
class InputImage:
    rows: int | None
    """None while the height of raw rows is not known."""
    cols: int
    meaning: PixelFormat
    source: Strips = field(repr=False)
    alpha: int | None = None
    """The number of the band that gives each pixel's opacity."""
    mask: Strips | None = field(default=None, repr=False)
    """One band beside the image, which is 0 where a pixel is no part of it."""
    metadata: InputMetadata = field(default_factory=dict)
    place: Georeference = field(default_factory=Georeference)
    jpeg: bytes | None = field(default=None, repr=False)
    """The whole image as one JPEG stream, if it came as one."""
    is_passing: bool = False
    """Whether the rows come from a pipe, and so can be read only once."""
    remarks: tuple[str, ...] = ()
    """What the user should know of how the image was taken."""

    @property
    def row_bytes(self) -> int:
        return self.cols * len(self.meaning.bands) * self.meaning.dtype.itemsize

    def strips(self) -> Iterator[Pixels]:
        with blaming_the_input():
            for strip in self.source():
                yield strip.astype(self.meaning.dtype, copy=False)

    def remarking(self, *remarks: str) -> Self:
        return replace(self, remarks=tuple(dict.fromkeys((*self.remarks, *remarks))))

    def placed(self, place: Georeference, remarks: Sequence[str]) -> Self:
        return replace(self, place=place).remarking(*remarks)

    def changed(self, meaning: PixelFormat, step: Callable[[Pixels], Pixels]) -> Self:
        """The image that `step` makes of each strip."""
        return replace(self, meaning=meaning, source=lambda: map(step, self.strips()), jpeg=None)


@contextlib.contextmanager
def blaming_the_input() -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        yield
    except (NitfError, NitfWarning):
        raise
    except MemoryError:
        raise LimitError("the input image claims a size that does not fit in memory") from None
    except (ArithmeticError, LookupError, TypeError) as error:
        # The text of these speaks of the library's code, and not of the file.
        raise FormatError("the input image cannot be read: its structure is damaged") from error
    except Exception as error:
        raise FormatError(f"the input image cannot be read: {error}") from error


def held_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """The native type for such values. A float32 holds every float16 exactly."""
    is_half = stored.kind == "f" and stored.itemsize == 2
    return np.dtype(np.float32) if is_half else stored.newbyteorder("=")


def read_at(file: IO[bytes], offset: int, size: int) -> bytes:
    if offset + size > (end := file.seek(0, os.SEEK_END)):
        raise TruncatedError(f"the input image has {end:,} bytes, but needs {offset + size:,}")
    file.seek(offset)
    return file.read(size)


def plain_strips(
    file: IO[bytes], start: int, shape: Sequence[int], dtype: np.dtype[Any], sharers: int = 1
) -> Iterator[Pixels]:
    """From (planes, rows, columns, samples). So many `sharers` are being read side by side."""
    planes, rows, cols, samples = shape
    line = cols * samples * dtype.itemsize
    for run in _runs(rows, sharers * planes * line):
        offsets = (start + (plane * rows + run.start) * line for plane in range(planes))
        data = b"".join(read_at(file, offset, len(run) * line) for offset in offsets)
        yield by_band(np.frombuffer(data, dtype).reshape(planes, len(run), cols, samples))


def array_strips(values: Pixels) -> Iterator[Pixels]:
    return (values[:, r.start : r.stop] for r in _runs(values.shape[1], values[:, :1].nbytes))


def by_band(values: Pixels) -> Pixels:
    """From (planes, rows, columns, samples)."""
    return np.moveaxis(values, 3, 1).reshape(-1, *values.shape[1:3])


def side_by_side(images: Sequence[Iterator[Pixels]]) -> Iterator[list[Pixels]]:
    """The same rows of several images of one height, however each is cut into strips."""
    waiting = [next(image, None) for image in images]
    while len(strips := [strip for strip in waiting if strip is not None]) == len(images):
        count = min(strip.shape[1] for strip in strips)
        yield [strip[:, :count] for strip in strips]
        waiting = [
            strip[:, count:] if strip.shape[1] > count else next(image, None)
            for strip, image in zip(strips, images, strict=True)
        ]


def _runs(rows: int, row_bytes: int) -> Iterator[range]:
    step = max(1, _STRIP_BYTES // max(1, row_bytes))
    return (range(top, min(rows, top + step)) for top in range(0, rows, step))


_LOGGERS = ("tifffile", "imagecodecs")

_is_muted = ContextVar("is_muted", default=False)
# Python's warning filters are shared by all threads, so two must not swap them at once.
_swapping = threading.Lock()


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_passes)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    with _swapping, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        warnings.filterwarnings("ignore", message="Reading `.npy`")
        yield


def _passes(record: logging.LogRecord) -> bool:
    return not _is_muted.get()


def with_pad(raster: InputImage, *, may_pad: bool) -> InputImage:
    """`may_pad` is whether the output can have a pad value. An alpha band stays if it must."""
    if raster.alpha is None and raster.mask is None:
        return raster
    meaning, alpha = raster.meaning, raster.alpha
    colours = [at for at in range(len(meaning.bands)) if at != alpha]
    if alpha is not None:
        bands = [
            replace(b, colour=None) if at == alpha else b for at, b in enumerate(meaning.bands)
        ]
        raster = replace(raster, meaning=replace(meaning, bands=tuple(bands)))
    with blaming_the_input():
        pad, reason = _pad_value(raster, colours)
    if pad is None and reason is None:
        return raster  # Nothing is transparent.
    if not may_pad:
        reason = "this compression has no pad value"
    if reason:
        lost = "dropped the mask" if alpha is None else "the alpha band became an ordinary band"
        return raster.remarking(f"{lost}, so nothing is transparent: {reason}")
    return raster.changed(replace(meaning.subset(colours), pad=pad), lambda pixels: pixels[colours])


def _pad_value(raster: InputImage, colours: list[int]) -> tuple[Any, str | None]:
    """The value that marks just the transparent pixels, or else the reason why none does."""
    pad = None
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if ((opacity != 0) & (opacity != opaque)).any():
            return None, "some pixels are only partly so"
        if not opacity.all():
            pad = pixels[0].flat[np.argmin(opacity)].item()
            break
    if pad is None:
        return None, None
    padded = replace(raster.meaning, pad=pad)
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if (opacity != np.where(padded.is_pad(pixels), 0, opaque)).any():
            return None, "no single value marks just the transparent pixels"
    return pad, None


def _with_opacity(raster: InputImage, colours: list[int]) -> Iterator[tuple[Pixels, Pixels, int]]:
    """Each strip's colours and opacity, and the opacity that hides nothing."""
    if raster.mask:
        for pixels, mask in side_by_side([raster.strips(), raster.mask()]):
            yield pixels[colours], mask[0] != 0, 1
        return
    opaque = (1 << raster.meaning.bits) - 1
    for pixels in raster.strips():
        yield pixels[colours], pixels[raster.alpha], opaque


def gdal_notes(path: Path | None) -> Iterator[str]:
    return beside(path, f"{path.suffix if path else ''}.aux.xml")


def beside(path: Path | None, *endings: str) -> Iterator[str]:
    """The texts of the files whose names are the image's stem with one of these endings."""
    if path is None:
        return
    for ending in dict.fromkeys(form for e in endings for form in (e, e.lower(), e.upper())):
        other = path.with_name(path.stem + ending)
        try:
            if not other.is_file():
                continue
            with other.open("rb") as file:
                data = file.read(MIB)
        except OSError as error:
            raise ValueError(f"as {other.name} cannot be read: {error.strerror}") from None
        is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        yield "\n".join(text.splitlines())
