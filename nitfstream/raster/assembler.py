"""The selected pixels of one image, as its blocks arrive. Every consumer of pixels has one.

    a block's window --(+ its segment's top)--> whole image --(cut to the window)--> selection
    selection --(every `scale`th pixel, as a codec gives them)--> samples --(averaged)--> result

Pieces, `cols` and `height` count in the result. `place` and `Coverage` count in the selection, at
full size, so damage outside it does not matter. A sample comes from the block that holds its first
pixel, so samples cover the selection exactly when blocks do, whatever scale each block has.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nitfstream import diagnostics
from nitfstream.codecs.layout import BlockLayout, Pixels, band_selector
from nitfstream.codecs.pixel_conversion import PixelConversion
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, NitfError, UsageError, counted
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.metadata import Segment
from nitfstream.format.security import highest_marking
from nitfstream.format.window import Window, ceil_div, intersection, slices
from nitfstream.limits import check_limit, most_filler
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
from nitfstream.raster.coverage import Coverage, ValidityMask
from nitfstream.raster.multisegment import SegmentJoin
from nitfstream.raster.reorder import Region, RowAssembler
from nitfstream.raster.resample import Downsampler

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from nitfstream.format.chip import Cut
    from nitfstream.format.geo.georeference import Georeference


def bears_on_ended_images(event: Event) -> bool:
    """Whether the views of earlier images should follow this event too."""
    is_damage = isinstance(event, Anomaly) and bool(event.spoilt)
    return is_damage or isinstance(event, HeaderReplaced | FileEnd)


def check_image_exists(file: FileState, image: int) -> None:
    if not 0 <= image < (count := len(file.header.li)):
        raise UsageError(
            f"there is no image {image}: the file has {counted(count, 'image')}, numbered from 0"
        )


class ImageAssembler:
    def __init__(self, selection: Selection, image: int, spool: SpoolFactory) -> None:
        """The caller closes whatever `spool` makes."""
        self.selection = selection
        self.spool = spool
        self.image = image
        self.chain = SegmentJoin(image, join=selection.join)
        self.coverage = Coverage()
        self.mask: Mask | None = None
        """That of the image's first segment, from its first block on."""
        self.error: NitfError | None = None
        """Why the first block that gave no pixels did not."""
        self.damage: Anomaly | None = None
        """The first anomaly that spoilt selected pixels."""
        self._scale: int | None = None
        """That of the first block."""
        self._details: object = None
        self._unstored: dict[int, int] = {}
        self._filler_bytes = 0
        self._file: FileState | None = None
        self._rows: RowAssembler | None = None
        self._shrinker: Downsampler | None = None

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
    def subheaders(self) -> list[Header]:
        """Those of all the image's segments so far."""
        later = (self.file.image(number) for number in self.chain.tops if number != self.image)
        return [self.header, *(segment.header for segment in later if segment)]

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
        """A selection that only has to fit takes whatever reduction the codec gives."""
        return (self._scale or 1) if self.selection.fit else self.selection.reduce

    @property
    def is_level(self) -> bool:
        """Whether the samples are a resolution level of the codec's own."""
        return (self._scale or 1) > 1

    @property
    def footprint(self) -> Window:
        """What the result shows. A level's samples lie on the image's grid, not the window's."""
        window, scale = self.window, self._scale or 1
        return window._replace(row=window.row // scale * scale, col=window.col // scale * scale)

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
    def meaning(self) -> PixelFormat:
        """What the result's values mean, by what the headers have said so far."""
        whole = PixelFormat.of(self.header, self.mask, self._details)
        return whole.subset(self.selection.bands) if self.selection.bands else whole

    @property
    def pad(self) -> Any:
        """The stored value that stands for no pixel, or None."""
        return self.meaning.no_data

    @property
    def holes(self) -> ValidityMask:
        """The absent blocks so far, unless they hold the value that stands for no pixel."""
        absent, count = self.coverage.absent if self.pad is None else {}, len(self.bands)
        return ValidityMask([at for at in absent if absent[at] == count], self.reduce, self.cols)

    @property
    def marking(self) -> str:
        """One banner for the file and the image."""
        return highest_marking([self.file.header, *self.subheaders])

    @property
    def geolocation(self) -> "Georeference":
        """Where the result lies, by what the headers have said so far."""
        return self.chain.place(self.file).window(self.footprint).reduced(self.reduce)

    @property
    def cut(self) -> "Cut":
        """The selection, for whoever describes the result in the terms of NITF."""
        from nitfstream.format.chip import Cut

        file, selection = self.file, self.selection
        joined = self.chain.place(file) if len(self.chain.tops) > 1 else None
        rows, window = self.chain.height(file), selection.window and self.footprint
        return Cut(rows, window, selection.bands, selection.reduce, joined)

    def follow(self, event: Event) -> bool:
        """Take any event. True for a block that has selected pixels, or refuses them."""
        file = state_of(event)
        if file is not self._file:
            self._update(file)
        if isinstance(event, Block):
            return event.image in self.chain.tops and self._admit(event)
        if isinstance(event, Anomaly) and event.image in self.chain.tops:
            for window in event.spoilt:
                if part := self.place(window, event.image):
                    self.damage = self.damage or event
                    self.coverage.spoil(part)
        return False

    def place(self, window: Window, image: int) -> Window | None:
        """Where the selected part of a segment's window lies in the selection."""
        moved, wanted = self.in_whole_image(window, image), self.selection.window
        if wanted is None:
            return moved
        part = intersection(wanted, moved)
        return part and part._replace(row=part.row - wanted.row, col=part.col - wanted.col)

    def in_whole_image(self, window: Window, image: int) -> Window:
        top = self.chain.tops[image]
        return window._replace(row=top + window.row) if top else window

    def top_left(self, rows: int, cols: int) -> "ImageAssembler":
        """A view that describes only so much of the result. It must not follow events."""
        part, window = copy.copy(self), self.window
        height, width = rows * self.reduce, cols * self.reduce
        window = window._replace(height=min(height, window.height), width=min(width, window.width))
        part.selection = replace(self.selection, window=window)
        return part

    def picks(self, bands: tuple[int, ...]) -> tuple[tuple[int, ...], slice | list[int]]:
        """The result's bands that a block with `bands` gives, and where they are in the block."""
        if self.selection.bands is None:
            return bands, slice(None)
        found = {at: bands.index(b) for at, b in enumerate(self.selection.bands) if b in bands}
        return tuple(found), band_selector(tuple(found.values())) if found else []

    def pieces(self, event: Event) -> Iterator[Region]:
        """Follow any event, and give the pixels of the result that it completes.

        A block whose pixels cannot be had sets `error`, and gives none.
        """
        piece = self._cut(event) if self.follow(event) and isinstance(event, Block) else None
        if self.reduce == (self._scale or 1):
            if piece:
                yield piece
            return
        if piece:
            yield from self._shrunk(piece)
        if self._shrinker and self.is_covered:
            yield from self._shrinker.finish()

    def sound_pieces(self, event: Event) -> Iterator[Region]:
        """As `pieces`, for a caller that cannot go on without every pixel being true."""
        for piece in self.pieces(event):
            self.check_sound()
            yield piece
        self.check_sound()

    def _cut(self, block: Block) -> Region | None:
        part = self.place(block.window, block.image)
        try:
            self._check_unstored(block)
            self._check_filler(block)
            # An absent block is one value many times over, which takes no memory until copied.
            data = data_of(block)
            pixels = data.decode() if block.absent else data.pixels()
            data.warn_of_damage()
        except NitfError as error:
            self.error = self.error or error
            if part:
                self.coverage.spoil(part)
            return None
        assert part is not None
        bands, picked = self.picks(block.bands)
        self._scale = self._scale or data_of(block).scale
        if self._scale > 1 or data_of(block).scale > 1:
            return self._sampled(block, Region(part, bands, pixels[picked], block.absent))
        if wanted := self.selection.window:
            whole = self.in_whole_image(block.window, block.image)
            pixels = pixels[:, *slices(intersection(wanted, whole) or whole, whole)]
        return Region(part, bands, pixels[picked], block.absent)

    def _check_unstored(self, block: Block) -> None:
        """Four bytes of a mask can ask for a whole block, so their sum has a limit."""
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
            self._unstored[block.image] = min(samples, selected) * layout.dtype.itemsize
        size = self._unstored[block.image]
        check_limit(
            self.file.limits, "read_bytes", size, "filling in the absent and repeated blocks"
        )

    def _check_filler(self, block: Block) -> None:
        if data_of(block).is_filler:
            self._filler_bytes += data_of(block).pixel_bytes
            came = block.offset + len(payload_of(block)) - self.segment.offset
            if self._filler_bytes > most_filler(came):
                message = "its damaged blocks are said to be far larger than their bytes can hold"
                raise FormatError(message, segment=f"image {block.image}", offset=block.offset)

    def _sampled(self, block: Block, piece: Region) -> Region | None:
        """From the block's own pixels and its place in the selection, to the samples in it."""
        scale, whole = self._scale or 1, self.in_whole_image(block.window, block.image)
        pixels, corner = piece.pixels, []
        for axis in (0, 1):
            start, length = piece.window[axis], piece.window[axis + 2]
            first, stop = ceil_div(start, scale), ceil_div(start + length, scale)
            inside = self.window[axis] + np.arange(first, stop) * scale - whole[axis]
            if scale != data_of(block).scale or len(inside) != pixels.shape[axis + 1]:
                pixels = pixels.take(inside // data_of(block).scale, axis + 1)
            corner.append(first)
        window = Window(corner[0], corner[1], *pixels.shape[1:])
        return piece._replace(window=window, pixels=pixels) if pixels.size else None

    def _shrunk(self, piece: Region) -> Iterator[Region]:
        if not (self._shrinker and self._rows):
            scale = self._scale or 1
            cols = ceil_div(self.window.width, scale)
            self._rows = RowAssembler(cols, len(self.bands), self.spool, self.file.limits)
            self._shrinker = Downsampler(self.reduce // scale, self.meaning)
        return self._shrinker.add(self._rows.add(piece))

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
        """All the bands, as the subheader describes them, even where the codec has YCbCr."""
        if not (self.header.irep == "RGB" and self.selection.bands is None and self.meaning.ycbcr):
            return pixels
        fitted = PixelConversion(self.meaning)
        fitted.to_rgb()
        return fitted(pixels)

    def shortfall(self) -> str:
        """Which rows are good, in words."""
        cause = f" ({self.error})" if self.error else ""
        return self.coverage.in_words(self._row_samples, self._full_height) + cause

    def check_sound(self) -> None:
        if self.error:
            raise self.error
        if damage := self.damage:
            raise FormatError(f"{damage.message}; `parse` delivers the rest", offset=damage.offset)

    def check_covered(self) -> None:
        """Raise unless every selected pixel has arrived. For use when no more can."""
        self.chain.check(self.file)
        if not self.is_covered:
            raise FormatError("the blocks do not cover the image", segment=f"image {self.image}")

    @property
    def _row_samples(self) -> int:
        return self.window.width * len(self.bands)

    @property
    def _full_height(self) -> int | None:
        window = self.selection.window
        return window.height if window else self.chain.height(self.file)

    def _reduced(self, pixels: int) -> int:
        return ceil_div(pixels, self.reduce)

    def _update(self, file: FileState) -> None:
        self._file = file
        check_image_exists(file, self.image)
        if not self.has_begun:
            return
        if not file.image(self.image + 1):
            self.mask = file.mask
        self.chain.update(file)
        count, window = len(self.header.irepband), self.selection.window
        if (band := max(self.selection.bands or (0,))) >= count > 0:
            raise UsageError(
                f"there is no band {band}: image {self.image} has {counted(count, 'band')}, "
                "numbered from 0"
            )
        if window:
            rows, cols = self.chain.height(file), self.header.ncols
            whole = Window(0, 0, rows or window.row + window.height, cols or 0)
            if cols and intersection(window, whole) != window:
                raise UsageError(f"{window} reaches outside the image of {rows or '?'} x {cols}")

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
        self.chain.saw(block.image, block.window.row + block.window.height)
        part, bands = self.place(block.window, block.image), self.picks(block.bands)[0]
        if not (part and bands):
            return False
        self.coverage.add(part, len(bands))
        if block.absent:
            self.coverage.absent[part] += len(bands)
        for rows in block.damaged:
            damaged = block.window._replace(row=rows.start, height=len(rows))
            if spoilt := self.place(damaged, block.image):
                self.coverage.spoil(spoilt)
        return True
