"""An open image: checking what the caller supplies, and passing it to the segment it belongs in.

    OpenImage    ->  ImageSegmentWriter  ->  ImageField   ->  FileAssembler
    checks, counts   cuts, encodes           orders blocks    orders segments

Invariants:

- A `write_` method checks its argument before it returns its output, and changes nothing if it
  raises. So a refused call leaves the image as it was.
- An image is supplied in one unit from start to end: rows, blocks, or blocks of one band.
- Only the first of `_writers` is open. It is dropped as soon as its segment has its last pixel.
- An image of unknown height is one segment, and only `close` ends it.
- Pixels that fit their type but go against the standard are written as given, with a warning.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nitfstream import diagnostics
from nitfstream.codecs.encoder import BlockPosition
from nitfstream.codecs.layout import Pixels, Slot
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UsageError, counted
from nitfstream.format.compression import compression
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.deferred_image import LateImage
from nitfstream.writer.headers import Output
from nitfstream.writer.image_plan import MOST_BLOCKS, SegmentPlan, as_array
from nitfstream.writer.image_segment import EncodedBlock, ImageSegmentWriter
from nitfstream.writer.peers import gdal_problem

_ROWS, _BLOCKS, _STORED_BLOCKS = "rows", "blocks", "blocks of one band"
_SOURCE_KINDS = {"f": "buif", "c": "buifc"}


class OpenImage:
    def __init__(self, assembler: FileAssembler, parts: list[SegmentPlan], late: LateImage) -> None:
        self.late = late
        self._assembler = assembler
        self._spec = parts[0].spec
        self._writers = [ImageSegmentWriter(assembler, part) for part in parts]
        self._layout = self._writers[0].layout
        self._range_check = None if assembler.manifest.is_copied else _PixelRangeCheck(parts[0])
        self._pad = parts[0].masking.pad if parts[0].masking else None
        self._warn_once = functools.cache(diagnostics.warn)
        self._unit: str | None = None
        # Progress through the first of `_writers`.
        self._rows = 0
        self._blocks = 0

    def open(self) -> Output:
        self._assembler.reserve()
        return self._writers[0].open()

    def checked(self, pixels: ArrayLike, *, by_abpp: bool = True) -> Pixels:
        """Return `pixels` as (bands, rows, columns) of the image's type, or raise if unfit."""
        array, layout, dtype = as_array(pixels), self._layout, self._spec.dtype
        if not 1 <= array.ndim <= 3:
            raise UsageError(
                f"the pixels have shape {array.shape}, expected (bands, rows, columns)"
            )
        if array.dtype.kind not in _SOURCE_KINDS.get(dtype.kind, "bui"):
            raise UsageError(
                f"the pixels are {array.dtype}, but the image is {dtype}", field="PVTYPE"
            )
        if type(array) is not np.ndarray:
            return self._with_mask_as_pad(array, by_abpp)
        if dtype.kind in "bui":
            self._check_range(
                array, layout.abpp if by_abpp and layout.pjust == "R" else layout.nbpp
            )
            if self._range_check:
                self._range_check.check(array[(None,) * (3 - array.ndim)])
        try:
            with np.errstate(over="raise"):
                return array.astype(dtype, copy=False)[(None,) * (3 - array.ndim)]
        except FloatingPointError:
            raise UsageError(f"a value is too large for {dtype}", field="PVTYPE") from None

    def _with_mask_as_pad(self, array: Pixels, by_abpp: bool) -> Pixels:
        """Check a masked array, and return it with the pad value wherever it is masked."""
        hidden = np.ma.getmaskarray(array)[(None,) * (3 - array.ndim)]
        if self._pad is None or not hidden.any():
            pixels = self.checked(np.asarray(array), by_abpp=by_abpp)
            if hidden.any():
                self._warn_once(
                    "the array's mask is lost, and the values under it are stored as data; "
                    "to keep it, give pad and a masked compression such as NM"
                )
            return pixels
        pixels = self.checked(np.ma.filled(array, 0), by_abpp=by_abpp).copy()
        pixels[hidden] = self._pad
        return pixels

    def write_rows(self, strip: Pixels) -> Output:
        """Write the next rows, which must have been through `checked`."""
        bands, count, cols = strip.shape
        if (bands, cols) != (self._spec.bands, self._spec.cols):
            expected = f"({self._spec.bands}, rows, {self._spec.cols})"
            raise UsageError(
                f"the pixels have {counted(bands, 'band')} and {counted(cols, 'column')}, "
                f"expected an array of {expected}, with the bands first",
                field="NCOLS" if bands == self._spec.bands else "NBANDS",
            )
        self._check_unit(_ROWS)
        if self._layout.rows is None and self._writers:
            self._check_growth(self._rows + count)
        elif count > (left := sum(w.layout.rows or 0 for w in self._writers) - self._rows):
            raise UsageError(
                f"the strip has {count} rows, but the image has {left} left", field="NROWS"
            )
        self._unit = _ROWS
        return self._distribute(strip)

    def write_block(self, pixels: ArrayLike | None) -> Output:
        array = None if pixels is None else self.checked(pixels)
        sequential = self._layout.block_bands < self._layout.bands
        one_band = self._unit == _STORED_BLOCKS if array is None else sequential and len(array) == 1
        unit = _STORED_BLOCKS if one_band else _BLOCKS
        writer, slot = self._next_slot(unit)
        height = slot.window.height
        if array is None and writer.masking and not writer.masking.lists_blocks:
            array = self._blank(slot)
        if array is None:
            masking = writer.masking
            if not masking or (masking.is_known and slot.number not in masking.absent):
                why = "is not among those declared absent" if masking else "is not masked"
                raise UsageError(f"this block cannot be left out, as it {why}", field="IC")
            problem = gdal_problem(self._layout, self._pad, has_absent=True)
            # Planning has warned of the rest, and of the blocks that were declared absent.
            if problem and not (masking.absent or gdal_problem(self._layout, self._pad)):
                self._warn_once(problem)
        else:
            height = self._check_block(array, slot, 1 if one_band else self._spec.bands)
            significant = array[:, :height, : self._layout.cols - slot.window.col]
            array = writer.filled(significant, slot.window.height)
        jobs = [(BlockPosition(slot), array)] if one_band else writer.jobs_at(slot.number, array)
        last = self._advance(unit, slot, height)
        return self._then_close(writer.encode(jobs, last=last), last)

    def _blank(self, slot: Slot) -> Pixels:
        """Return the pixels that are stored for a block which the mask cannot leave out."""
        if self._pad is None:
            self._warn_once(
                f"a block that is left out of {self._layout.ic} of unknown height is stored as "
                "zeros; to keep it transparent, give pad, absent or rows"
            )
        return np.full((self._spec.bands, *slot.window[2:]), self._pad or 0, self._spec.dtype)

    def write_encoded(self, data: bytes) -> Output:
        unit = _STORED_BLOCKS if self._layout.block_bands < self._layout.bands else _BLOCKS
        writer, slot = self._next_slot(unit)
        if writer.untrained is not None:
            raise UsageError("compressed blocks need the codebook that they were made with")
        if writer.masking and slot.number in writer.masking.absent:
            raise UsageError("this block was declared absent; give write_block(None)")
        try:
            data = bytes(memoryview(data))
        except TypeError:
            raise UsageError(
                f"the block is of type {type(data).__name__}, expected bytes"
            ) from None
        # Without decoding it, we must assume that the block holds pad pixels.
        may_have_pad = bool(writer.masking and writer.masking.pad is not None)
        coded = EncodedBlock(
            BlockPosition(slot), writer.encoder.passthrough(data, slot), may_have_pad
        )
        last = self._advance(unit, slot, slot.window.height)

        def output() -> Output:
            yield from writer.field.add(coded)

        return self._then_close(output(), last)

    def close(self) -> Output:
        if self._writers:
            writer = self._writers[0]
            if self._layout.rows is not None or not self._rows:
                done = f"{self._rows} rows" if self._unit == _ROWS else f"{self._blocks} blocks"
                raise UsageError(f"the image is not complete after {done}", field="NROWS")
            if self._blocks % self._layout.blocks_across:
                raise UsageError("the last row of blocks is not complete", field="NBPR")
            nothing = np.empty((self._spec.bands, 0, self._spec.cols), self._spec.dtype)
            yield from self._then_close(writer.rows(nothing, last=True), True)
        self._assembler.release()

    def abandon(self, *, is_intact: bool) -> Output:
        """After a failure, send what is held back. `is_intact` says that no call was cut short."""
        if not self._writers:
            return iter(())
        has_whole_rows = self._rows and not self._blocks % self._layout.blocks_across
        if is_intact and self._layout.rows is None and has_whole_rows:
            return self.close()
        return self._writers[0].field.abandon()

    def _check_range(self, array: Pixels, bits: int) -> None:
        """Raise for a value wider than `bits`. Values are read only if their type is wider."""
        dtype, layout = self._spec.dtype, self._layout
        bits = min(bits, 1 if dtype.kind == "b" else 8 * dtype.itemsize)
        low = -(1 << bits - 1) if dtype.kind == "i" else 0
        high = low + (1 << bits) - 1
        if array.dtype.kind == "b" or not array.size:
            return
        possible = np.iinfo(array.dtype)
        for may_exceed, extreme in (
            (possible.max > high, array.max),
            (possible.min < low, array.min),
        ):
            if may_exceed and not low <= (value := int(extreme())) <= high:
                raise UsageError(
                    f"the value {value} does not fit the {bits} bits of this {layout.ic} image",
                    field="NBPP" if bits == layout.nbpp else "ABPP",
                )

    def _distribute(self, strip: Pixels) -> Output:
        while strip.shape[1]:
            writer = self._writers[0]
            count = min(strip.shape[1], (writer.layout.rows or 10**8) - self._rows)
            self._rows += count
            last = self._rows == writer.layout.rows
            yield from self._then_close(writer.rows(strip[:, :count], last=last), last)
            strip = strip[:, count:]

    def _then_close(self, output: Output, last: bool) -> Output:
        yield from output
        if last:
            writer = self._writers.pop(0)
            yield from writer.field.close(writer.layout.rows or self._rows)
            self._rows = self._blocks = 0
            if self._writers:
                yield from self._writers[0].open()

    def _check_unit(self, unit: str) -> None:
        if self._unit not in (None, unit):
            raise UsageError(f"the image was begun in {self._unit}, and cannot go on in {unit}")

    def _check_growth(self, rows: int) -> None:
        if rows > (most := MOST_BLOCKS * self._layout.block_height):
            raise UsageError(f"blocks of this height hold at most {most:,} rows", field="NBPC")

    def _next_slot(self, unit: str) -> tuple[ImageSegmentWriter, Slot]:
        self._check_unit(unit)
        if not self._writers:
            raise UsageError("every block of the image has been written", field="NBPC")
        writer = self._writers[0]
        slot = writer.layout.slot(self._blocks)
        if writer.layout.rows is None:
            self._check_growth(slot.window.row + 1)
            if not slot.window.col and self._rows < slot.window.row:
                raise UsageError("a row of lower blocks has ended the image", field="NROWS")
        return writer, slot

    def _check_block(self, array: Pixels, slot: Slot, bands: int) -> int:
        """Check a block's shape, and return its height without the fill that it may have."""
        row, col, full_height, full_width = slot.window
        rows = self._writers[0].layout.rows
        if rows is None:
            rows = self._rows if col else row + max(1, array.shape[1])
        height, width = min(full_height, rows - row), min(full_width, self._layout.cols - col)
        if array.shape not in ((bands, height, width), (bands, full_height, full_width)):
            raise UsageError(
                f"block {slot.number} has shape {array.shape}, not {(bands, height, width)}",
                field="NPPBH" if array.shape[1] == height else "NPPBV",
            )
        return height

    def _advance(self, unit: str, slot: Slot, height: int) -> bool:
        """Count a block. True if it completes its segment."""
        layout = self._writers[0].layout
        self._unit = unit
        self._blocks += 1
        if not slot.window.col:
            self._rows = slot.window.row + height
        if layout.blocks_down is None:
            return False
        positions = layout.blocks_down * layout.blocks_across
        return self._blocks == (layout.block_count if unit == _STORED_BLOCKS else positions)


def check_remapping(description: Mapping[str, Any]) -> None:
    is_jpeg = compression(description.get("compression")).has_jpeg_blocks
    is_remapped = any(tre.tag == "IOMAPA" for tre in description["tres"])
    if is_jpeg and is_remapped and not description.get("minima"):
        diagnostics.warn(
            "with IOMAPA each JPEG block needs its minimum values, so give minima=True "
            "(188-198A 5.2.3.3.6.5.3)"
        )


class _PixelRangeCheck:
    """Warns once of integer pixels that break PJUST or lie beyond their LUT."""

    def __init__(self, part: SegmentPlan) -> None:
        layout, header = part.encoder.layout, part.planned.header
        # A codec that makes its own palette is given colours, not indices.
        is_stored = layout.bands == part.spec.bands
        self._pad = part.masking.pad if part.masking else None
        pixel_format = PixelFormat.of(header)
        self._shift = pixel_format.shift
        self._low_bits = (1 << self._shift) - 1
        sizes = header.nelut if is_stored else ()
        self._entries = {
            band: n for band, n in enumerate(sizes) if n and n < 1 << pixel_format.bits
        }
        self._bands = layout.bands

    def check(self, pixels: Pixels) -> None:
        if (
            self._low_bits
            and np.bitwise_or.reduce(self._data(pixels), None).item() & self._low_bits
        ):
            self._low_bits = 0
            diagnostics.warn(
                f"PJUST is L, so the lowest {self._shift} bits of each pixel should be 0, "
                "but some are set (2500C table A-3)"
            )
        # A block of one band of several does not say which band it is.
        for band, entries in self._entries.items() if len(pixels) == self._bands else ():
            if (value := int(self._data(pixels[band]).max(initial=0)) >> self._shift) >= entries:
                self._entries = {}
                diagnostics.warn(
                    f"the pixel value {value} has no entry in a LUT of {entries} (2500C 5.4.3.4)"
                )
                return

    def _data(self, pixels: Pixels) -> Pixels:
        return pixels if self._pad is None else pixels[pixels != self._pad]
