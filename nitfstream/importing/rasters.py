"""`Raster`: an image of another format, as a description and rows."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any, Self, TypeAlias

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import Meaning
from nitfstream.errors import FormatError, LimitError, NitfError, NitfWarning, TruncatedError
from nitfstream.format.geo.place import Place
from nitfstream.limits import MIB

_STRIP_BYTES = 4 * MIB

Strips: TypeAlias = Callable[[], Iterator[Pixels]]
"""Each call starts at the top, and gives arrays of (bands, some rows, columns)."""

Metadata: TypeAlias = Mapping[str, Mapping[str, str]]
"""Named texts, by the domain in which GDAL lists them. The usual domain is ""."""


@dataclass(frozen=True)
class Raster:
    rows: int | None
    """None while the height of raw rows is not known."""
    cols: int
    meaning: Meaning
    source: Strips = field(repr=False)
    alpha: int | None = None
    """The number of the band that gives each pixel's opacity."""
    mask: Strips | None = field(default=None, repr=False)
    """One band beside the image, which is 0 where a pixel is no part of it."""
    metadata: Metadata = field(default_factory=dict)
    place: Place = field(default_factory=Place)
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

    def placed(self, place: Place, remarks: Sequence[str]) -> Self:
        return replace(self, place=place).remarking(*remarks)

    def changed(self, meaning: Meaning, step: Callable[[Pixels], Pixels]) -> Self:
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
