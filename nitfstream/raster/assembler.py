"""`ImageAssembler`: the blocks of one image, cut into regions of a selection as they arrive.

    a block's window --(+ its segment's top)--> whole image --(cut to the window)--> selection
    selection --(every `scale`th pixel, as a codec gives them)--> samples --(averaged)--> result

Every consumer of pixels has an assembler. `info` describes the result that its regions make up.

Regions, `cols` and `height` count in the result. `in_selection` and `Coverage` count in the
selection, at full size, so damage outside it does not matter. A sample comes from the block that
holds its first pixel, so samples cover the selection exactly when blocks do, at any scale.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nitfstream import diagnostics
from nitfstream.codecs.layout import BlockLayout, Pixels, band_selector
from nitfstream.codecs.pixel_conversion import PixelConversion
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, LimitError, NitfError, UsageError, counted
from nitfstream.format.compression import compression
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.metadata import Segment
from nitfstream.format.window import Window, ceil_div, intersection, slices
from nitfstream.limits import CLAIM_FREE_COLUMNS, check_limit, most_filler
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    HeaderReplaced,
    data_of,
    payload_of,
    state_of,
)
from nitfstream.parser.state import FileState, Selection, SpoolFactory
from nitfstream.raster.coverage import Coverage, ValidityMask, common_rows, describe_rows
from nitfstream.raster.multisegment import SegmentJoin, warn_if_split
from nitfstream.raster.reorder import Region, RowAssembler
from nitfstream.raster.resample import Downsampler

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from nitfstream.format.chip import Cut
    from nitfstream.format.geo.georeference import Georeference
    from nitfstream.raster.image_info import ImageInfo


def bears_on_ended_images(event: Event) -> bool:
    """Return whether the assemblers of earlier images should follow this event too."""
    is_damage = isinstance(event, Anomaly) and bool(event.spoilt)
    return is_damage or isinstance(event, HeaderReplaced | FileEnd)


def check_image_exists(file: FileState, image: int) -> None:
    if not 0 <= image < (count := len(file.header.li)):
        raise UsageError(
            f"there is no image {image}: the file has {counted(count, 'image')}, numbered from 0"
        )


class ImageAssembler:
    """Follows a file's events, and turns one image's blocks into regions of a selection."""

    def __init__(self, selection: Selection, image: int, spool: SpoolFactory) -> None:
        """The caller closes whatever `spool` makes."""
        self.selection = selection
        self.spool = spool
        self.image = image
        self.join = SegmentJoin(image, join=selection.join)
        self.coverage = Coverage()
        self.mask: Mask | None = None
        """The mask table of the image's first segment, from its first block on."""
        self.error: NitfError | None = None
        """The error of the first block that could not be decoded."""
        self.damage: Anomaly | None = None
        """The first anomaly that spoilt selected pixels."""
        self._scale: int | None = None
        """The reduction that the codec applied to the first block."""
        self._details: object = None
        self._unstored: dict[int, int] = {}
        self._filler_bytes = 0
        self._compared = {image}
        self._file: FileState | None = None
        self._rows: RowAssembler | None = None
        self._downsampler: Downsampler | None = None

    @property
    def file(self) -> FileState:
        assert self._file is not None
        return self._file

    @property
    def has_begun(self) -> bool:
        return self._file is not None and self._file.image(self.image) is not None

    @property
    def segment(self) -> Segment:
        """The image's first segment, with whatever a trailer or an overflow DES has added."""
        segment = self.file.image(self.image)
        assert segment is not None
        return segment

    @property
    def header(self) -> Header:
        return self.segment.header

    @property
    def bands(self) -> tuple[int, ...]:
        """The image's bands that the result has, in its order."""
        return self.selection.bands or tuple(range(len(self.header.irepband)))

    @property
    def window(self) -> Window:
        """The selection in the whole image's full-size pixels, as far as its height is known."""
        rows = self._full_height or self.coverage.bottom
        return self.selection.window or Window(0, 0, rows, self.header.ncols or 0)

    @property
    def reduce(self) -> int:
        """The result's reduction. A selection that only has to fit takes the codec's."""
        return (self._scale or 1) if self.selection.fit else self.selection.reduce

    @property
    def is_level(self) -> bool:
        """Whether the samples are a resolution level of the codec's own."""
        return (self._scale or 1) > 1

    @property
    def cols(self) -> int:
        return self._reduced(self.window.width)

    @property
    def height(self) -> int | None:
        """The result's height, or None while that is not known."""
        return self._full_height and self._reduced(self._full_height)

    @property
    def rows(self) -> int:
        """The result's height, or as much of it as has arrived."""
        return self._reduced(self.window.height)

    @property
    def layout(self) -> BlockLayout:
        """The image's layout, with the result's size and count of bands."""
        stored = BlockLayout.of(self.header)
        return replace(stored, rows=self.height, cols=self.cols, bands=len(self.bands))

    @property
    def pixel_format(self) -> PixelFormat:
        """The result's pixel format, by what the headers have said so far."""
        whole = PixelFormat.of(self.header, self.mask, self._details)
        return whole.subset(self.selection.bands) if self.selection.bands else whole

    @property
    def georeference(self) -> "Georeference":
        """The result's position, by what the headers have said so far."""
        return (
            self.join.georeference(self.file)
            .window(self._footprint)
            .reduced(self.reduce, self._shift)
        )

    @property
    def cut(self) -> "Cut":
        """The selection, for describing the result in NITF's own fields."""
        from nitfstream.format.chip import Cut

        file, selection = self.file, self.selection
        joined = self.join.georeference(file) if len(self.join.tops) > 1 else None
        rows, window = self.join.height(file), selection.window and self._footprint
        return Cut(rows, window, selection.bands, selection.reduce, joined, self._shift)

    def info(self, top_left: tuple[int, int] | None = None) -> "ImageInfo":
        """Describe the result as it is known now, or only the rows and columns of `top_left`."""
        from nitfstream.raster.image_info import ImageInfo

        if top_left:
            part, window = copy.copy(self), self.window
            height, width = (side * self.reduce for side in top_left)
            part.selection = replace(
                self.selection,
                window=window._replace(
                    height=min(height, window.height), width=min(width, window.width)
                ),
            )
            return part.info()
        file, pixel_format = self.file, self.pixel_format
        later = (file.image(number) for number in self.join.tops if number != self.image)
        absent = self.coverage.absent if pixel_format.no_data is None else {}
        holes = [window for window, bands in absent.items() if bands == len(self.bands)]
        return ImageInfo(
            file_header=file.header,
            subheaders=(self.header, *(segment.header for segment in later if segment)),
            layout=self.layout,
            rows=self.rows,
            pixel_format=pixel_format,
            georeference=self.georeference,
            cut=self.cut,
            validity=ValidityMask(holes, self.reduce, self.cols),
            is_final=file.is_settled,
        )

    def follow(self, event: Event) -> bool:
        """Update the coverage from an event.

        Return True for a block that overlaps the selection, or stands in for an undecodable image.
        """
        file = state_of(event)
        if file is not self._file:
            self._update(file)
        if isinstance(event, Block):
            return event.image in self.join.tops and self._admit(event)
        if isinstance(event, Anomaly) and event.image in self.join.tops:
            for window in event.spoilt:
                if part := self.in_selection(window, event.image):
                    self.damage = self.damage or event
                    self.coverage.spoil(part)
        return False

    def in_selection(self, window: Window, image: int) -> Window | None:
        """Return the selected part of a segment's window, counted from the selection's corner."""
        moved, wanted = self.in_whole_image(window, image), self.selection.window
        if wanted is None:
            return moved
        part = intersection(wanted, moved)
        return part and part._replace(row=part.row - wanted.row, col=part.col - wanted.col)

    def in_whole_image(self, window: Window, image: int) -> Window:
        top = self.join.tops[image]
        return window._replace(row=top + window.row) if top else window

    def picks(self, bands: tuple[int, ...]) -> tuple[tuple[int, ...], slice | list[int]]:
        """Return the result's bands that a block with `bands` gives, and their indices in it."""
        if self.selection.bands is None:
            return bands, slice(None)
        found = {at: bands.index(b) for at, b in enumerate(self.selection.bands) if b in bands}
        return tuple(found), band_selector(tuple(found.values())) if found else []

    def regions(self, event: Event) -> Iterator[Region]:
        """Follow any event, and yield the regions of the result that it completes.

        A block whose pixels cannot be had sets `error`, and gives none.
        """
        region = self._cut(event) if self.follow(event) and isinstance(event, Block) else None
        if self.reduce == (self._scale or 1):
            if region:
                yield region
            return
        if region:
            yield from self._downsampled(region)
        if self._downsampler and self.is_covered:
            yield from self._downsampler.finish()

    def sound_regions(self, event: Event) -> Iterator[Region]:
        """Yield the regions that an event completes, and raise at any damage in the selection."""
        for region in self.regions(event):
            self.check_sound()
            yield region
        self.check_sound()

    def _cut(self, block: Block) -> Region | None:
        part = self.in_selection(block.window, block.image)
        data = data_of(block)
        try:
            self._check_unstored(block)
            self._check_filler(block)
            # An absent block is one value many times over, which takes no memory until copied.
            pixels = data.decode() if block.absent else data.pixels()
            data.warn_of_damage()
        except NitfError as error:
            self.error = self.error or error
            if part:
                self.coverage.spoil(part)
            return None
        assert part is not None
        bands, picked = self.picks(block.bands)
        self._scale = self._scale or data.scale
        if self._scale > 1 or data.scale > 1:
            return self._sampled(block, Region(part, bands, pixels[picked], block.absent))
        if wanted := self.selection.window:
            whole = self.in_whole_image(block.window, block.image)
            pixels = pixels[:, *slices(intersection(wanted, whole) or whole, whole)]
        return Region(part, bands, pixels[picked], block.absent)

    def _check_unstored(self, block: Block) -> None:
        """Limit the absent and repeated blocks, for which four bytes of a mask can ask."""
        mask = self.file.mask
        if mask is None or not mask.blocks or data_of(block).error:
            return
        if block.image not in self._unstored:
            image = self.file.image(block.image)
            assert image is not None
            layout, starts = BlockLayout.of(image.header), set(mask.blocks) - {NOT_RECORDED}
            # A preview spends nothing on an absent block.
            free = mask.blocks.count(NOT_RECORDED) if self.selection.fit else 0
            pixels = min(layout.block_height, layout.rows or 0) * layout.block_width
            samples = (len(mask.blocks) - len(starts) - free) * pixels * layout.block_bands
            selected = self.window.height * self._row_samples if self.selection.window else samples
            self._check_width(block, layout, samples)
            self._unstored[block.image] = min(samples, selected) * layout.dtype.itemsize
        size = self._unstored[block.image]
        check_limit(
            self.file.limits, "read_bytes", size, "filling in the absent and repeated blocks"
        )

    def _check_width(self, block: Block, layout: BlockLayout, unstored: int) -> None:
        """Refuse rows that few bytes make very wide, as whole rows are held in memory."""
        came = block.offset + len(payload_of(block)) - self.segment.offset
        is_wide = unstored and self.window.width > CLAIM_FREE_COLUMNS
        if is_wide and self._row_samples * layout.dtype.itemsize > most_filler(came):
            raise LimitError(
                f"image {block.image} is said to be {layout.cols:,} pixels wide, of which too few "
                "are stored to bear that out; read a window of it"
            )

    def _check_filler(self, block: Block) -> None:
        if data_of(block).is_filler:
            self._filler_bytes += data_of(block).pixel_bytes
            came = block.offset + len(payload_of(block)) - self.segment.offset
            if self._filler_bytes > most_filler(came):
                message = "the damaged blocks are said to be far larger than their bytes can hold"
                raise FormatError(message, segment=f"image {block.image}", offset=block.offset)

    def _sampled(self, block: Block, region: Region) -> Region | None:
        """Return the samples that lie in a block, given its pixels and its selected window."""
        scale, whole = self._scale or 1, self.in_whole_image(block.window, block.image)
        pixels, corner, block_scale = region.pixels, [], data_of(block).scale
        for axis in (0, 1):
            start, length = region.window[axis], region.window[axis + 2]
            first, stop = ceil_div(start, scale), ceil_div(start + length, scale)
            if scale != block_scale or stop - first != pixels.shape[axis + 1]:
                inside = self.window[axis] + np.arange(first, stop) * scale - whole[axis]
                pixels = pixels.take(inside // block_scale, axis + 1)
            corner.append(first)
        window = Window(corner[0], corner[1], *pixels.shape[1:])
        return region._replace(window=window, pixels=pixels) if pixels.size else None

    def _downsampled(self, region: Region) -> Iterator[Region]:
        if not (self._downsampler and self._rows):
            scale = self._scale or 1
            cols = ceil_div(self.window.width, scale)
            self._rows = RowAssembler(cols, len(self.bands), self.spool, self.file.limits)
            self._downsampler = Downsampler(self.reduce // scale, self.pixel_format)
        self._downsampler.leave_out(region.all_holes)
        return self._downsampler.add(self._rows.add(region))

    @property
    def may_be_provisional(self) -> bool:
        """Whether a trailer that has not come might correct the image."""
        return self.file.may_replace(self.segment.offset)

    @property
    def is_covered(self) -> bool:
        """Whether every selected pixel has arrived, good or not."""
        height = self._full_height if self.has_begun else None
        return height is not None and 0 < self.coverage.samples == height * self._row_samples

    @property
    def is_whole(self) -> bool:
        return self.is_covered and not (self.coverage.is_spoilt or self.error)

    def as_declared(self, pixels: Pixels) -> Pixels:
        """Return the pixels as RGB if IREP says so and the codec gave YCbCr."""
        if not (
            self.header.irep == "RGB" and self.selection.bands is None and self.pixel_format.ycbcr
        ):
            return pixels
        fitted = PixelConversion(self.pixel_format)
        fitted.to_rgb()
        return fitted(pixels)

    def describe_missing(self, stored: Sequence[range] | None = None) -> str:
        """Say which rows are good. Given rows of the result as `stored`, count only those."""
        good, cause = self.coverage.good_rows(self._row_samples), self.error
        if stored is not None:
            full_size = [
                range(rows.start * self.reduce, rows.stop * self.reduce) for rows in stored
            ]
            good = common_rows(good, full_size)
        return describe_rows(good, self._full_height) + (f" ({cause})" if cause else "")

    def check_sound(self) -> None:
        if self.error:
            raise self.error
        if damage := self.damage:
            raise FormatError(f"{damage.message}; `parse` delivers the rest", offset=damage.offset)

    def check_covered(self) -> None:
        """Raise unless every selected pixel has arrived. Call this once, when no more can."""
        self.join.check(self.file)
        if self.selection.expects_whole:
            warn_if_split(self.file)
        if not self.is_covered:
            raise FormatError("the blocks do not cover the image", segment=f"image {self.image}")

    @property
    def _footprint(self) -> Window:
        """The area that the result shows. A level's samples lie on the whole image's grid."""
        window, scale = self.window, self._scale or 1
        return window._replace(row=window.row // scale * scale, col=window.col // scale * scale)

    @property
    def _shift(self) -> float:
        """How many pixels beyond the corner of `_footprint` the result starts, each way.

        A wavelet centres a sample on the first of the pixels that it stands for, not among them.
        """
        return (1 - (self._scale or 1)) / 2 if compression(self.header.ic).has_levels else 0

    @property
    def _row_samples(self) -> int:
        return self.window.width * len(self.bands)

    @property
    def _full_height(self) -> int | None:
        window = self.selection.window
        return window.height if window else self.join.height(self.file)

    def _reduced(self, pixels: int) -> int:
        return ceil_div(pixels, self.reduce)

    def _update(self, file: FileState) -> None:
        self._file = file
        check_image_exists(file, self.image)
        if not self.has_begun:
            return
        if not file.image(self.image + 1):
            self.mask = file.mask
        self.join.update(file)
        count, window = len(self.header.irepband), self.selection.window
        if (band := max(self.selection.bands or (0,))) >= count > 0:
            raise UsageError(
                f"there is no band {band}: image {self.image} has {counted(count, 'band')}, "
                "numbered from 0"
            )
        if window:
            rows, cols = self.join.height(file), self.header.ncols
            whole = Window(0, 0, rows or window.row + window.height, cols or 0)
            if cols and intersection(window, whole) != window:
                raise UsageError(f"{window} reaches outside the image of {rows or '?'} x {cols}")

    def _compare_pad(self, image: int) -> None:
        """Warn if a joined segment has another pad value, which only its mask table tells."""
        self._compared.add(image)
        later = self.file.image(image)
        assert later is not None
        first, own = self.pixel_format.pad, PixelFormat.of(later.header, self.file.mask).pad
        if str(first) != str(own):  # As text, NaN equals itself.
            diagnostics.warn(
                f"the no-data value of image {image} is {'not set' if own is None else own}, "
                f"but that of the joined image is {'not set' if first is None else first}"
            )

    def _admit(self, block: Block) -> bool:
        if data_of(block).error:
            return True
        if self._details is None and block.details is not None:
            self._details = block.details
            if (
                PixelFormat.of(self.header).ycbcr
                != PixelFormat.of(self.header, None, block.details).ycbcr
            ):
                diagnostics.warn(
                    f"image {self.image} is coded as Y, Cb and Cr, though IREP denies it"
                )
        if block.image not in self._compared:
            self._compare_pad(block.image)
        self.join.note_block(block.image, block.window.row + block.window.height)
        part, bands = self.in_selection(block.window, block.image), self.picks(block.bands)[0]
        if not (part and bands):
            return False
        self.coverage.add(part, len(bands))
        if block.absent:
            self.coverage.absent[part] += len(bands)
        for rows in block.damaged:
            damaged = block.window._replace(row=rows.start, height=len(rows))
            if spoilt := self.in_selection(damaged, block.image):
                self.coverage.spoil(spoilt)
        return True
