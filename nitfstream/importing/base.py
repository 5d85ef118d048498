"""`InputImage`: an image of another format as a description and rows, and what its readers share.

A reader lists what it drops in `InputImage.warnings`, and `pack` issues those.

The logs and warnings of tifffile, imagecodecs and Pillow are hidden, since they speak of code that
the caller has never seen. Their levels also change between releases, so each reader looks for
losses itself. A program's own use of those libraries is not affected.
"""

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import field, replace
from pathlib import Path
from typing import IO, Any, Self, TypeAlias
from warnings import catch_warnings, filterwarnings

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, LimitError, NitfError, NitfWarning, TruncatedError
from nitfstream.format.geo.georeference import Georeference
from nitfstream.frozen import frozen
from nitfstream.limits import MIB

_STRIP_BYTES = 4 * MIB
_LOGGERS = ("tifffile", "imagecodecs")

_is_muted = ContextVar("is_muted", default=False)
# Python's warning filters are shared by all threads, so two must not swap them at once.
_filters_lock = threading.Lock()

Strips: TypeAlias = Callable[[], Iterator[Pixels]]
"""A function that yields an image from the top, as arrays of (bands, some rows, columns)."""

InputMetadata: TypeAlias = Mapping[str, Mapping[str, str]]
"""Named texts, by the domain in which GDAL lists them. The usual domain is ""."""


@frozen
class InputImage:
    rows: int | None
    """None while the height of raw rows is not known."""
    cols: int
    pixel_format: PixelFormat
    source: Strips = field(repr=False)
    alpha: int | None = None
    """The number of the band that gives each pixel's opacity."""
    mask: Strips | None = field(default=None, repr=False)
    """One band beside the image, which is 0 where a pixel is no part of it."""
    metadata: InputMetadata = field(default_factory=dict)
    georeference: Georeference = field(default_factory=Georeference)
    jpeg: bytes | None = field(default=None, repr=False)
    """The whole image as one JPEG stream, if it came as one."""
    is_read_once: bool = False
    """Whether the rows come from a pipe, and so can be read only once."""
    warnings: tuple[str, ...] = ()
    """Messages about what was dropped, changed or assumed in reading the image."""

    @property
    def row_bytes(self) -> int:
        return self.cols * len(self.pixel_format.bands) * self.pixel_format.dtype.itemsize

    def strips(self) -> Iterator[Pixels]:
        """Yield the rows. A caller that lets go of a strip frees its memory for the next one."""
        with as_format_errors():
            for strip in self.source():
                yield strip.astype(self.pixel_format.dtype, copy=False)
                del strip

    def with_warnings(self, *warnings: str) -> Self:
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *warnings))))

    def with_georeference(self, georeference: Georeference, warnings: Sequence[str]) -> Self:
        return replace(self, georeference=georeference).with_warnings(*warnings)

    def converted(self, pixel_format: PixelFormat, step: Callable[[Pixels], Pixels]) -> Self:
        """Return the image that `step` makes of each strip."""
        return replace(
            self, pixel_format=pixel_format, source=lambda: map(step, self.strips()), jpeg=None
        )


@contextlib.contextmanager
def as_format_errors() -> Iterator[None]:
    """Turn the many types of error that libraries raise for a damaged file into our own."""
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


def native_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type in which stored values are packed. A float32 holds every float16 exactly."""
    is_half = stored.kind == "f" and stored.itemsize == 2
    return np.dtype(np.float32) if is_half else stored.newbyteorder("=")


def read_at(file: IO[bytes], offset: int, size: int) -> bytes:
    if offset + size > (end := file.seek(0, os.SEEK_END)):
        raise TruncatedError(f"the input image has {end:,} bytes, but needs {offset + size:,}")
    file.seek(offset)
    return file.read(size)


def plain_strips(
    file: IO[bytes], start: int, shape: Sequence[int], dtype: np.dtype[Any], readers: int = 1
) -> Iterator[Pixels]:
    """Yield strips of uncompressed values whose `shape` is (planes, rows, columns, samples).

    `readers` is the number of images being read side by side, which share the memory of one strip.
    """
    planes, rows, cols, samples = shape
    line = cols * samples * dtype.itemsize
    for run in _runs(rows, readers * planes * line):
        offsets = (start + (plane * rows + run.start) * line for plane in range(planes))
        data = b"".join(read_at(file, offset, len(run) * line) for offset in offsets)
        yield by_band(np.frombuffer(data, dtype).reshape(planes, len(run), cols, samples))


def array_strips(values: Pixels) -> Iterator[Pixels]:
    return (values[:, r.start : r.stop] for r in _runs(values.shape[1], values[:, :1].nbytes))


def by_band(values: Pixels) -> Pixels:
    """Turn (planes, rows, columns, samples) into (bands, rows, columns)."""
    return np.moveaxis(values, 3, 1).reshape(-1, *values.shape[1:3])


def side_by_side(images: Sequence[Iterator[Pixels]]) -> Iterator[list[Pixels]]:
    """Yield the same rows of several images of one height, however each is cut into strips."""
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


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_is_logged)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    with _filters_lock, catch_warnings():
        filterwarnings("ignore", module=r"PIL\.")
        filterwarnings("ignore", message="Reading `.npy`")
        yield


def _is_logged(record: logging.LogRecord) -> bool:
    return not _is_muted.get()


def with_pad(raster: InputImage, *, may_pad: bool) -> InputImage:
    """Replace an alpha band or a mask by a pad value, if that hides just the same pixels.

    `may_pad` is whether the output can have a pad value. If not, an alpha band stays as a band.
    """
    if raster.alpha is None and raster.mask is None:
        return raster
    pixel_format, alpha = raster.pixel_format, raster.alpha
    colours = [at for at in range(len(pixel_format.bands)) if at != alpha]
    if alpha is not None:
        bands = [
            replace(b, colour=None) if at == alpha else b for at, b in enumerate(pixel_format.bands)
        ]
        raster = replace(raster, pixel_format=replace(pixel_format, bands=tuple(bands)))
    with as_format_errors():
        pad, reason = _pad_value(raster, colours)
    if pad is None and reason is None:
        return raster  # Nothing is transparent.
    if not may_pad:
        reason = "this compression has no pad value"
    if reason:
        lost = "dropped the mask" if alpha is None else "the alpha band became an ordinary band"
        return raster.with_warnings(f"{lost}, so nothing is transparent: {reason}")
    return raster.converted(
        replace(pixel_format.subset(colours), pad=pad), lambda pixels: pixels[colours]
    )


def _pad_value(raster: InputImage, colours: list[int]) -> tuple[Any, str | None]:
    """Return the value that marks just the transparent pixels, or the reason why none does."""
    pad = None
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if ((opacity != 0) & (opacity != opaque)).any():
            return None, "some pixels are only partly so"
        if not opacity.all():
            pad = pixels[0].flat[np.argmin(opacity)].item()
            break
    if pad is None:
        return None, None
    padded = replace(raster.pixel_format, pad=pad)
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if (opacity != np.where(padded.is_pad(pixels), 0, opaque)).any():
            return None, "no single value marks just the transparent pixels"
    return pad, None


def _with_opacity(raster: InputImage, colours: list[int]) -> Iterator[tuple[Pixels, Pixels, int]]:
    """Yield each strip's colours and opacity, and the opacity that hides nothing."""
    if raster.mask:
        for pixels, mask in side_by_side([raster.strips(), raster.mask()]):
            yield pixels[colours], mask[0] != 0, 1
        return
    opaque = (1 << raster.pixel_format.bits) - 1
    for pixels in raster.strips():
        yield pixels[colours], pixels[raster.alpha], opaque


def aux_xml_texts(path: Path | None) -> Iterator[str]:
    return sidecar_texts(path, f"{path.suffix if path else ''}.aux.xml")


def sidecar_texts(path: Path | None, *endings: str) -> Iterator[str]:
    """Yield the text of each file whose name is the image's stem with one of these endings."""
    if path is not None:
        yield from (text for _, text in sibling_texts(path, (path.stem + end for end in endings)))


def sibling_texts(path: Path, names: Iterable[str], most: int = MIB) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each such file in the image's folder, in any letter case."""
    try:
        present = sorted(os.listdir(path.parent))
    except OSError:  # A folder may let its files be opened, but not be listed.
        present = []
    spellings = {name.lower(): name for name in present}
    for name in dict.fromkeys(names):
        other = path.with_name(name if name in present else spellings.get(name.lower(), name))
        try:
            if not other.is_file():
                continue
            with other.open("rb") as file:
                data = file.read(min(most, other.stat().st_size))
        except OSError as error:
            raise ValueError(f"as {other.name} cannot be read: {error.strerror}") from None
        is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        yield other.name, "\n".join(text.splitlines())
