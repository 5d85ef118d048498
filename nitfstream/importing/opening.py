"""Telling an input's format by its first bytes, whatever its name is."""

import contextlib
import os
from collections.abc import Iterator
from itertools import chain
from typing import IO

from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.importing import gdal, jpeg, npy, png, tiff
from nitfstream.importing.quiet import without_logs, without_warnings
from nitfstream.importing.rasters import Raster, blaming_the_input
from nitfstream.importing.raw import chunks_of
from nitfstream.spool import open_spool
from nitfstream.transport.sources import Source, open_feed

_START_BYTES = 12
_READERS = (
    (npy.SIGNATURES, npy.read),
    (tiff.SIGNATURES, tiff.read),
    (png.SIGNATURES, png.read),
    (jpeg.SIGNATURES, jpeg.read),
)
_NOT_READ = {
    "NITF already; convert recodes it": (b"NITF", b"NSIF"),
    "JPEG 2000": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "GIF": (b"GIF87a", b"GIF89a"),
    "WebP, or another RIFF file": (b"RIFF",),
    "a zip archive, as npz is": (b"PK\x03\x04",),
    "HDF5": (b"\x89HDF",),
    "PDF": (b"%PDF",),
}


def file_path(source: Source) -> str | None:
    """The path of a source that is a regular file."""
    is_file = isinstance(source, str | os.PathLike) and os.path.isfile(source)
    return os.fspath(source) if is_file else None  # type: ignore[arg-type]


@contextlib.contextmanager
def open_raster(source: Source) -> Iterator[Raster]:
    """These formats point back and forth, so a source that cannot seek is spooled first."""
    with without_logs(), contextlib.ExitStack() as stack:
        if path := file_path(source):
            file: IO[bytes] = stack.enter_context(open(path, "rb"))
        else:
            file = stack.enter_context(open_spool())
            _copy(source, file)
        file.seek(0)
        start = file.read(_START_BYTES)
        _check_known(start)
        file.seek(0)
        read = next(read for signatures, read in _READERS if start.startswith(signatures))
        with blaming_the_input(), without_warnings():
            raster = gdal.described_by_notes(read(file, path), path)
        if path and raster.mask is None and os.path.isfile(f"{path}.msk"):
            raster = raster.remarking("dropped the mask that GDAL left beside the image, as .msk")
        yield raster


def _copy(source: Source, spool: IO[bytes]) -> None:
    with open_feed(source) as feed:
        start, chunks = b"", chunks_of(feed)
        while len(start) < _START_BYTES and (chunk := next(chunks, b"")):
            start += chunk
        _check_known(start)  # Before an endless stream of raw rows fills the disk.
        for chunk in chain([start], chunks):
            spool.write(chunk)


def _check_known(start: bytes) -> None:
    if any(start.startswith(signatures) for signatures, _ in _READERS):
        return
    expected = "expected npy, TIFF, PNG or JPEG"
    for name, signatures in _NOT_READ.items():
        if start.startswith(signatures):
            raise UnsupportedError(f"pack {expected}, but the input is {name}")
    found = f"starts with {start[:8]!r}" if start else "is empty"
    raise FormatError(f"the input {found}, {expected}; raw rows need --cols and --dtype")
