"""Turning a codec's steps into `Block` events.

Invariants:

- Events keep the order of their bytes, even while some wait for the image's height.
- A block's window never includes fill. So while the height is unknown, a row of blocks waits until
  it is known whether that row is the last.
- Data that is broken or in an unknown form costs only this image: one block stands in for it, and
  raises when its pixels are asked for. A cut, a limit or a trailer that contradicts what has been
  delivered ends the parse.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from nitfstream import codecs
from nitfstream.codecs.base import AnomalyStep, CodedBlock, Gap, Masked, Split, Waiting
from nitfstream.codecs.blocks import Fill, read_mask
from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, NitfError, UnsupportedError, locate
from nitfstream.format.compression import Family
from nitfstream.format.header import Header
from nitfstream.format.window import Window
from nitfstream.limits import check_limit, most_filler
from nitfstream.parser.buffer import DataField, Events
from nitfstream.parser.events import (
    Anomaly,
    Block,
    BlockData,
    Event,
    FailedDecoder,
    Payload,
    payload_of,
    remapping,
)
from nitfstream.parser.lengths import SegmentLengths, TrailerMismatch, check_same_pixels


class ImageParser:
    """Parses the data field of one image."""

    def __init__(
        self, field: DataField, lengths: SegmentLengths, header: Header, offset: int
    ) -> None:
        field.file_offset = field.buffer.position - field.offset - lengths.origin
        self._field = field
        self._lengths = lengths
        self._header = header
        self._header_offset = offset
        self._name = str(field.entry)
        self._coded: Payload = b""
        # While the height is unknown, a row of blocks waits here: it may be the last, with fill.
        self._waiting: list[Event | tuple[int, Payload, CodedBlock]] = []
        self._waiting_bytes = 0
        self._rows_delivered = 0
        self._bottom = 0  # Of the latest block.
        self._jpeg_bytes = 0

    def run(self) -> Generator[int | Event, None, bool]:
        """Yield the image's events, and return whether its structure was followed to its end."""
        try:
            self._layout = self._current_layout()
            if self._field.length == 0:
                raise FormatError("the data field is empty", field=self._field.entry.data_field)
            split = codecs.splitter(self._layout.ic)
            if split is None:
                raise UnsupportedError(f"compression {self._layout.ic} is not decoded", field="IC")
            field = self._field
            yield from remapping(self._header.tres, field.buffer.position, field.entry.number)
            if self._layout.rows is None and not (yield from self._can_grow()):
                yield from self._learn_height()
            yield from self._follow(split)
        except NitfError as error:
            if self._waiting:
                yield from self._release()
            fatal = isinstance(error, TrailerMismatch)
            if fatal or not isinstance(error, FormatError | UnsupportedError):
                raise
            yield from self._fail_image(locate(error, self._field.buffer.position, self._name))
            return False
        return True

    def _follow(self, split: Split) -> Events:
        field, buffer = self._field, self._field.buffer
        field.reduce = field.selection.reduction_of(self._layout.rows or 0, self._layout.cols)
        if field.reduce > 1 and not (yield from self._may_use_levels()):
            field.reduce = 1
        for step in split(field, self._layout):
            if isinstance(step, CodedBlock):
                self._check_size(step)
                offset = buffer.position
                if 0 < step.size <= field.arrived:
                    payload = buffer.take(step.size)
                else:
                    payload = (yield from field.take(step.size)) if step.size else b""
                self._bottom = step.window.row + step.window.height
                if self._may_have_fill:
                    self._hold((offset, payload, step), step.size)
                elif event := self._event(offset, payload, step):
                    yield event
            elif isinstance(step, int):
                yield step
            elif isinstance(step, Gap):
                yield from self._in_turn(field.pass_through(step.size))
            elif isinstance(step, AnomalyStep):
                if self._may_have_fill:
                    self._hold(self._anomaly(step), 0)
                else:
                    yield self._trimmed(self._anomaly(step))
            elif isinstance(step, Masked):
                self._lengths.update_file(mask=step.mask)
            elif (yield from self._end_row()):
                return
        if self._layout.rows is None:
            yield from self._confirm_height()

    @property
    def _may_have_fill(self) -> bool:
        """Whether a block may reach below the image unnoticed. JPEG 2000 tiles have no fill."""
        return self._layout.rows is None and self._layout.compression.has_separate_blocks

    def _may_use_levels(self) -> Waiting[bool]:
        """Return False if a codec's own reduction would blend no-data, or what has no mean."""
        layout = self._layout
        has_mask = layout.masked and layout.compression.has_levels
        mask = (yield from read_mask(self._field, layout)) if has_mask else None
        pixel_format = PixelFormat.of(self._header, mask)
        return pixel_format.can_average and pixel_format.pad is None

    def _check_size(self, block: CodedBlock) -> None:
        size = (
            block.window.height
            * block.window.width
            * len(block.bands)
            * self._layout.dtype.itemsize
        )
        method = self._layout.compression
        if (method.is_dct or method.has_jpeg_blocks) and not block.repeat:
            # Blocks that are absent or given up are not decoded, and have a bound of their own.
            self._jpeg_bytes += 0 if isinstance(block.decoder, Fill) else size
            if self._jpeg_bytes > most_filler(self._field.offset + block.size):
                raise FormatError("the JPEG is said to be far larger than its bytes can hold")
        size //= block.scale**2
        limits = self._field.limits
        if size > limits.decoded_bytes or block.size > limits.block_bytes:
            check_limit(limits, "decoded_bytes", size, "a decoded block")
            check_limit(limits, "block_bytes", block.size, "a block")

    def _event(self, offset: int, payload: Payload, block: CodedBlock) -> Event | None:
        layout, window = self._layout, block.window
        if not block.repeat:
            self._coded = payload
        row, col, height, width = window
        if col + width > layout.cols or (layout.rows and row + height > layout.rows):
            significant = layout.without_fill(window)
            if significant is None:
                return self._field.data_event(offset, payload) if len(payload) else None
            window = significant
        damaged = block.damaged and tuple(
            range(row + rows.start, row + min(rows.stop, window.height))
            for rows in block.damaged
            if rows.start < window.height
        )
        image, bands, absent = self._field.entry.number, block.bands, block.absent
        data = BlockData(
            self._coded,
            block.decoder,
            layout.dtype,
            offset,
            image,
            window,
            len(bands),
            absent,
            block.scale,
        )
        return Block(offset, payload, image, window, bands, absent, damaged, block.details, data)

    def _in_turn(self, steps: Iterator[int | Event]) -> Events:
        """Pass events on, or hold them if they would overtake blocks that are waiting."""
        for step in steps:
            if isinstance(step, int) or not self._waiting:
                yield step
            else:
                self._hold(step, len(payload_of(step)))

    def _hold(self, item: Event | tuple[int, Payload, CodedBlock], size: int) -> None:
        self._waiting.append(item)
        self._waiting_bytes += size
        check_limit(self._field.limits, "block_bytes", self._waiting_bytes, "a row of blocks")

    def _release(self) -> Events:
        waiting, self._waiting, self._waiting_bytes = self._waiting[::-1], [], 0
        while waiting:
            item = waiting.pop()
            if not isinstance(item, tuple):
                yield self._trimmed(item) if isinstance(item, Anomaly) else item
            elif event := self._event(*item):
                yield event

    def _trimmed(self, anomaly: Anomaly) -> Anomaly:
        spoilt = filter(None, map(self._layout.without_fill, anomaly.spoilt))
        return replace(anomaly, spoilt=tuple(spoilt))

    def _end_row(self) -> Generator[int | Event, None, bool]:
        """Deliver a row of blocks of an image that began with no height. True if it is the last."""
        if self._layout.rows is None and (yield from self._lengths.may_end_here()):
            yield from self._learn_height()
        yield from self._release()
        self._rows_delivered += self._layout.block_height
        return self._layout.rows is not None and self._rows_delivered >= self._layout.rows

    def _learn_height(self) -> Events:
        self._field.length = yield from self._lengths.require_length()
        self._layout = self._current_layout()
        if self._layout.rows is None or self._layout.rows <= self._rows_delivered:
            raise TrailerMismatch(
                f"{self._rows_delivered} rows were delivered before the last row of blocks, "
                f"but the trailer gives the height as {self._layout.rows or 'all 9s'}",
                field="NROWS",
            )

    def _confirm_height(self) -> Events:
        """Check the trailer against the height of an image whose data showed where it ends."""
        yield from self._learn_height()
        if self._layout.rows != self._bottom:
            raise TrailerMismatch(
                f"{self._bottom} rows were delivered, "
                f"but the trailer gives the height as {self._layout.rows}",
                field="NROWS",
            )

    def _current_layout(self) -> BlockLayout:
        header = self._lengths.replaced_subheader(self._header, self._header_offset)
        check_same_pixels(self._header, header)
        declared = self._lengths.first.li[self._field.entry.number]
        return BlockLayout.of(header, may_be_growing=declared is None)

    def _can_grow(self) -> Waiting[bool]:
        """Tell whether blocks can be read before NROWS is known, which a mask's size needs."""
        layout = self._layout
        if layout.block_bands != layout.bands or not self._header.nppbv:
            return False
        if layout.compression.family is Family.JPEG2000:
            from nitfstream.codecs.jpeg2000.split import can_grow

            return (yield from can_grow(self._field, layout))
        return layout.compression.has_separate_blocks and not layout.masked

    def _fail_image(self, error: NitfError) -> Events:
        """Yield one block for the whole image, which raises `error` when asked for pixels."""
        header, offset = self._header, self._field.buffer.position
        if isinstance(error, FormatError):
            yield Anomaly(offset, b"", "bad-image", str(error), self._field.entry.number)
        image, bands = self._field.entry.number, tuple(range(len(header.irepband)))
        window = Window(0, 0, header.nrows or 0, header.ncols or 0)
        decoder = FailedDecoder(error)
        data = BlockData(b"", decoder, np.dtype(np.uint8), offset, image, window, len(bands))
        yield Block(offset, b"", image, window, bands, False, (), None, data)

    def _anomaly(self, step: AnomalyStep) -> Anomaly:
        offset, image = self._field.buffer.position, self._field.entry.number
        return Anomaly(offset, b"", step.code, f"{self._name}: {step.message}", image, step.spoilt)
