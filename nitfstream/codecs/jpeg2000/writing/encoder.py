"""What JPEG 2000 can hold, and the choice of an encoder for it."""

from typing import NamedTuple

from nitfstream.codecs.encoding import Encoder, Request
from nitfstream.codecs.jpeg2000.writing.openjpeg import Part1Encoder
from nitfstream.codecs.jpeg2000.writing.openjph import HighThroughputEncoder
from nitfstream.codecs.jpeg2000.writing.tiles import check_tile_count
from nitfstream.errors import UsageError

_MOST_BANDS = 4095  # What imagecodecs takes.


class _Quality(NamedTuple):
    decibels: int
    """The peak signal-to-noise ratio to aim at."""
    comrat: str


_QUALITIES = {
    1: _Quality(30, "0050"),
    2: _Quality(35, "0100"),
    3: _Quality(40, "0200"),
    4: _Quality(45, "0275"),
    5: _Quality(50, "0350"),
}


def _comrat(nbpp: int, quality: int | None) -> str:
    """COMRAT precedes the pixels, so it is nominal: the bits per sample of a typical scene."""
    return f"N{10 * nbpp // 2:03}" if quality is None else _QUALITIES[quality].comrat


def encoder(request: Request, *, quality: int | None = None) -> Encoder:
    """Lossless unless `quality` is given, from 1 (smallest) to 5 (closest)."""
    if quality is not None and quality not in tuple(_QUALITIES):
        raise UsageError(f"got quality {quality!r}, expected 1 to 5, or None for lossless")
    if request.dtype.kind not in "bui":
        raise UsageError(f"got {request.dtype}, but JPEG 2000 holds integers", field="PVTYPE")
    if quality and (request.palette_size or request.dtype.kind == "b"):
        raise UsageError("a paletted or bi-level image must be lossless: leave out quality")
    if request.bands > _MOST_BANDS:
        raise UsageError(f"got {request.bands}, expected at most {_MOST_BANDS}", field="XBANDS")
    nbpp = request.nbpp or (1 if request.dtype.kind == "b" else 8 * request.dtype.itemsize)
    layout = request.layout(nbpp=nbpp, imode="B", comrat=_comrat(nbpp, quality))
    check_tile_count(layout.blocks_across * (layout.blocks_down or 1))
    decibels = _QUALITIES[quality].decibels if quality else None
    return (HighThroughputEncoder if request.ic[1] == "D" else Part1Encoder)(layout, decibels)
