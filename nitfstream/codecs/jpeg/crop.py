"""Moving JPEG blocks into a smaller image, with their coded data as it is.

A block may depend on those before it, so each is made to stand alone:

- It gets the tables that it inherited.
- APP6 "NITF" counts the image's blocks, so it is written anew, into the first block alone.
- APP7 directories give offsets in the old data field, and are left out.
- APP6 "NITF0001.A" stays, with the block's old row and column (188-198A 5.2.3.3.6.5.3).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg.app_segments import JpegDetails, NitfSegment
from nitfstream.codecs.jpeg.decode import BlockDecoder, IntervalDecoder
from nitfstream.codecs.jpeg.frame import ScanHeader, huffman_tables, quantization_tables
from nitfstream.codecs.jpeg.markers import (
    APP6,
    APP7,
    DHT,
    DQT,
    END,
    SOS,
    START,
    FramePart,
    put_together,
    take_apart,
)
from nitfstream.codecs.layout import BlockLayout

_TABLES_IN = {DQT: quantization_tables, DHT: huffman_tables}


class BlockMover:
    """Rewrites one block after another for a smaller image, whose layout is `layout`."""

    def __init__(self, layout: BlockLayout) -> None:
        self._layout = layout
        self._nitf: NitfSegment | None = None
        self._is_first = True
        self._stream = bytearray()
        self._scans: list[ScanHeader] = []

    @property
    def held(self) -> int:
        """The bytes of a block that is not whole yet."""
        return len(self._stream)

    def note(self, details: object) -> None:
        """Remember the APP6 "NITF" of any block of the old image, whether or not it is moved."""
        if isinstance(details, JpegDetails):
            self._nitf = self._nitf or details.nitf

    def add(self, data: Data, decoder: object = None) -> bytes | None:
        """Add a block or strip with its decoder, or else fill. Return the block once whole."""
        self._stream += data
        for scan in _scans_of(decoder):
            if not any(scan is known for known in self._scans):
                self._scans.append(scan)
        if not self._stream.endswith(END):
            return None
        parts = list(_standing_alone(take_apart(bytes(self._stream)), self._scans))
        self._stream, self._scans = bytearray(), []
        stream, opening = put_together(parts), b""
        if self._is_first and self._nitf:
            across, down = self._layout.blocks_across, self._layout.blocks_down or 0
            opening = replace(self._nitf, blocks_per_row=across, blocks_per_column=down).to_bytes()
        self._is_first = False
        return START + opening + stream[len(START) :]


def _scans_of(decoder: object) -> list[ScanHeader]:
    if isinstance(decoder, IntervalDecoder):
        return [coded.scan for coded in decoder.scans]
    return [decoder.scan] if isinstance(decoder, BlockDecoder) else []


def _standing_alone(parts: Sequence[FramePart], scans: Sequence[ScanHeader]) -> Iterator[FramePart]:
    defined: set[tuple[int, int]] = set()
    remaining = iter(scans)
    for part in parts:
        if part.code == SOS and (scan := next(remaining, None)):
            # The header that the reader made for the scan has every table that the scan uses.
            for table in take_apart(START + scan.header + END):
                if not defined.issuperset(_tables(table)):
                    defined.update(_tables(table))
                    yield table
        defined.update(_tables(part))
        if part.code != APP7 and not (part.code == APP6 and NitfSegment.parse(part.payload)):
            yield part


def _tables(part: FramePart) -> list[tuple[int, int]]:
    read = _TABLES_IN.get(part.code)
    return [(part.code, slot) for slot in read(part.payload)] if read else []
