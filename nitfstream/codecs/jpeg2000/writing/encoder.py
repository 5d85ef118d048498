"""One tiled codestream, written a tile at a time."""

import io
import math
from typing import Any, NamedTuple, Self

import numpy as np

from nitfstream.codecs.encoding import Encoder, Place, Request
from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.header import OPENING
from nitfstream.codecs.jpeg2000.markers import Axis, Component, Frame, Segment, TilePart
from nitfstream.codecs.jpeg2000.styles import most_levels
from nitfstream.codecs.layout import Layout, Pixels, Slot
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError, UsageError
from nitfstream.format.window import Window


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
_THINNEST_LOSSY = 8  # OpenJPEG falls far short of its target on thinner tiles.

_LEVELS = 5
_SAMPLE_SIDE = 256  # The smallest tile to which imagecodecs gives all the levels.
_MOST_BANDS = 4095  # What imagecodecs takes.
_PILLOW_DEPTH = 16

# OpenJPEG's two guard bits overflow on saturated colour and on 1-bit data. Coding the samples as
# if they were deeper adds room, and the coded values are the same whatever depth SIZ then gives.
_HEADROOM = 2
_DEEPEST = 21  # Deeper samples can overflow OpenJPEG's 32-bit coefficients.


class CodedTile(NamedTuple):
    frame: Frame
    coding: tuple[Segment, ...]
    packets: Data

    @classmethod
    def lift(cls, codestream: Data) -> Self:
        """Take apart a codestream of one tile-part."""
        if codestream[: len(OPENING)] != OPENING or codestream[-2:] != markers.EOC:
            raise FormatError("it is not a bare codestream from SOC to EOC")
        main, start = markers.read_header(codestream, len(markers.SOC))
        own, end = markers.read_header(codestream, start + markers.SOT_SIZE)
        part = TilePart.parse(codestream[start : start + markers.SOT_SIZE])
        if part.size not in (0, len(codestream) - len(markers.EOC) - start):
            raise FormatError("it has several tile-parts")
        if markers.coding_segments(own) or any(
            segment.marker in (markers.PPM, markers.PPT) for segment in main + own
        ):
            raise FormatError("it has packed packet headers, or a coding style in its tile-part")
        packets = memoryview(codestream)[end + 2 : -2]
        return cls(Frame.parse(main[0].body), markers.coding_segments(main), packets)


class TileEncoder(Encoder):
    effort = 64

    fills_edges = False
    needs_height = True

    def __init__(self, layout: Layout, quality: int | None) -> None:
        self.layout = layout
        self._quality = quality
        self._components = (Component(layout.nbpp, layout.pvtype == "SI"),) * layout.bands
        self._movable = _is_movable(layout)
        side = min(layout.block_height, layout.block_width, _SAMPLE_SIDE)
        blank = np.zeros((layout.bands, side, side), layout.dtype)
        self._main_coding = self._code(blank, Window(0, 0, side, side)).coding

    def preamble(self, rows: int | None) -> bytes:
        layout = self.layout
        assert rows is not None
        x, y = Axis(0, layout.cols, 0, layout.block_width), Axis(0, rows, 0, layout.block_height)
        return markers.SOC + markers.join(Frame(x, y, self._components), *self._main_coding)

    def encode(self, pixels: Pixels, place: Place) -> Data:
        window = self._inside_image(place.slot)
        tile = self._code(pixels[:, : window.height, : window.width], window)
        return self._tile_part(tile, place.slot)

    def adopt(self, data: bytes, slot: Slot) -> Data:
        """`data` is a codestream of this block alone, without fill."""
        window = self._inside_image(slot)
        try:
            tile = CodedTile.lift(data)
            halving = 1 << most_levels(len(tile.frame.components), tile.coding)
        except FormatError as error:
            raise UsageError(f"the JPEG 2000 block cannot be used: {error}") from error
        x, y, components, _ = tile.frame
        if (y.size, x.size, components, tile.frame.tiles) != (*window[2:], self._components, 1):
            raise UsageError(
                f"the JPEG 2000 block must be one tile of {self.layout.bands} x {window.height} x "
                f"{window.width} samples, {self.layout.nbpp}-bit {self.layout.pvtype}"
            )
        moves = self._movable and not (window.row % halving or window.col % halving)
        if (y.start, x.start) != window[:2] and not (moves and x.start == y.start == 0):
            raise UsageError(
                f"the JPEG 2000 block is not valid at row {window.row}, column {window.col}: "
                "code it with that offset"
            )
        return self._tile_part(tile, slot)

    def postamble(self) -> bytes:
        return markers.EOC

    def _inside_image(self, slot: Slot) -> Window:
        row, col, height, width = slot.window
        rows = self.layout.rows or row + height
        return Window(row, col, min(height, rows - row), min(width, self.layout.cols - col))

    def _tile_part(self, tile: CodedTile, slot: Slot) -> bytes:
        _check_tile_count(slot.number + 1)
        # A narrow tile at the edge has fewer levels, and says so in its own header.
        own = b"" if tile.coding == self._main_coding else markers.join(*tile.coding)
        size = markers.SOT_SIZE + len(own) + len(markers.SOD) + len(tile.packets)
        if size >> 32:
            raise UsageError("a JPEG 2000 block holds at most 4 GiB", field="NPPBV")
        return b"".join([bytes(TilePart(slot.number, size)), own, markers.SOD, tile.packets])

    def _code(self, pixels: Pixels, window: Window) -> CodedTile:
        depth, signed, _, _ = self._components[0]
        centred = pixels.astype(np.int32, order="C")
        decibels = None
        if self._quality and min(pixels.shape[1:]) >= _THINNEST_LOSSY:
            decibels = _target(centred, depth, self._quality)
        if not signed:
            centred -= 1 << depth - 1
        if self._movable:
            return _code_at_origin(centred, depth, decibels, colour=self.layout.irep == "RGB")
        return _code_in_place(centred, depth, decibels, window)


def _target(pixels: Pixels, depth: int, quality: int) -> int:
    """OpenJPEG's peak is the full depth, which would wipe out 11-bit values stored in 16 bits."""
    peak = max(int(pixels.max()), -int(pixels.min()), 255)
    return _QUALITIES[quality].decibels + max(0, round(20 * math.log10((1 << depth) / peak)))


def _is_movable(layout: Layout) -> bool:
    """Whether a tile coded at the origin is valid at its true place.

    Wavelet phase, precincts and code-blocks all follow grids of powers of two from the origin, so
    they cut every tile alike only if its sides are powers of two as well.
    """
    return all(
        count == 1 or size.bit_count() == 1
        for count, size in (
            (layout.blocks_down, layout.block_height),
            (layout.blocks_across, layout.block_width),
        )
    )


def _code_at_origin(centred: Pixels, depth: int, decibels: int | None, colour: bool) -> CodedTile:
    import imagecodecs

    if decibels is None:
        depth += _HEADROOM
    # Bands go last, because imagecodecs takes planes one pixel wide for the rows of a grey image.
    samples = centred.transpose(1, 2, 0).astype(np.min_scalar_type(-(1 << depth - 1)), order="C")
    codestream = imagecodecs.jpeg2k_encode(
        samples,
        level=decibels,
        codecformat="j2k",
        planar=False,
        bitspersample=depth,
        resolutions=_LEVELS + 1,
        reversible=decibels is None,
        mct=colour,
        numthreads=1,
    )
    return CodedTile.lift(bytes(codestream))


def _code_in_place(centred: Pixels, depth: int, decibels: int | None, window: Window) -> CodedTile:
    """Pillow can code at an offset, though one 16-bit band at a time and holding the GIL."""
    from PIL import Image

    options: dict[str, Any] = {}
    if decibels is not None:
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        centred <<= _PILLOW_DEPTH - depth
        options = {"irreversible": True, "quality_mode": "dB", "quality_layers": [decibels]}
    corner, size = (window.col, window.row), centred.shape[:0:-1]
    bands = []
    for band in (centred + (1 << _PILLOW_DEPTH - 1)).astype("<u2"):
        stream = io.BytesIO()
        Image.fromarray(band).save(
            stream,
            "JPEG2000",
            no_jp2=True,
            offset=corner,
            tile_offset=corner,
            tile_size=size,
            progression="CPRL",
            **options,
        )
        bands.append(CodedTile.lift(stream.getvalue()))
    # In CPRL order, a tile's packets are those of its components end to end.
    return bands[0]._replace(packets=b"".join(band.packets for band in bands))


def _comrat(nbpp: int, quality: int | None) -> str:
    """COMRAT precedes the pixels, so it is nominal: the bits per sample of a typical scene."""
    return f"N{10 * nbpp // 2:03}" if quality is None else _QUALITIES[quality].comrat


def _check_tile_count(count: int) -> None:
    if count > markers.MOST_TILES:
        raise UsageError(
            f"JPEG 2000 holds at most {markers.MOST_TILES:,} blocks: choose larger ones",
            field="NBPR",
        )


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
    if nbpp > (_DEEPEST if _is_movable(layout) else _PILLOW_DEPTH):
        raise UsageError(
            f"got {nbpp}, but JPEG 2000 is written with up to {_PILLOW_DEPTH} bits, "
            f"or {_DEEPEST} in blocks whose sides are powers of two",
            field="NBPP",
        )
    _check_tile_count(layout.blocks_across * (layout.blocks_down or 1))
    return TileEncoder(layout, quality)
