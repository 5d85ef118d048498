"""Encoding one image segment's pixels, on the driver's threads."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from nitfstream.codecs.encoding import Place
from nitfstream.codecs.layout import Pixels
from nitfstream.limits import MIB
from nitfstream.writer.composer import Composer
from nitfstream.writer.cutter import Cutter
from nitfstream.writer.image_field import Coded, ImageField
from nitfstream.writer.image_plan import Part
from nitfstream.writer.output import Output

Job: TypeAlias = tuple[Place, Pixels | None]


class PartWriter:
    def __init__(self, composer: Composer, part: Part) -> None:
        self.encoder = encoder = part.encoder
        self.layout = layout = encoder.layout
        self.masking = part.masking
        self.field = ImageField(composer, part)
        self.untrained: list[Job] | None = [] if encoder.training_blocks else None
        self._map = composer.facilities.map
        self._repeat_edges = encoder.repeat_edges or layout.masked
        spans_image = layout.blocks_across == 1 and layout.block_bands == layout.bands
        in_strips = spans_image and not layout.masked and not encoder.training_blocks
        row_bytes = part.request.bands * layout.cols * part.request.dtype.itemsize
        multiple = encoder.strip_multiple if in_strips else None
        self._cutter = Cutter(layout.block_height, multiple, MIB // row_bytes if multiple else 0)

    def open(self) -> Output:
        """With a codec that trains, nothing can go out until it has."""
        return self.field.open() if self.untrained is None else iter(())

    def rows(self, strip: Pixels, *, last: bool) -> Output:
        def runs() -> Iterator[tuple[int, Pixels]]:
            yield from self._cutter.push(strip)
            if last and self.encoder.fills_edges:
                yield from self._cutter.fill(repeat_edge=self._repeat_edges)
            elif last:
                yield from self._cutter.flush()

        return self.encode((job for top, run in runs() for job in self._cut(top, run)), last=last)

    def jobs_at(self, position: int, pixels: Pixels | None, top: int = 0) -> Iterator[Job]:
        """All bands of the block at `position`, which in band-sequential order are several."""
        layout = self.layout
        if layout.block_bands == layout.bands:
            yield Place(layout.slot(position), top), pixels
            return
        for band in range(layout.bands):
            slot = layout.slot(position + band * layout.block_count // layout.bands)
            yield Place(slot), None if pixels is None else pixels[band : band + 1]

    def filled(self, pixels: Pixels, height: int) -> Pixels:
        missing = (height - pixels.shape[1], self.layout.block_width - pixels.shape[2])
        if not any(missing) or not self.encoder.fills_edges:
            return pixels
        widths = ((0, 0), (0, missing[0]), (0, missing[1]))
        return np.pad(pixels, widths, "edge") if self._repeat_edges else np.pad(pixels, widths)

    def encode(self, jobs: Iterable[Job], *, last: bool) -> Output:
        if self.untrained is not None:
            jobs = list(jobs)
            if not last and len(self.untrained) + len(jobs) < self.encoder.training_blocks:
                # The caller may reuse its array once the call returns.
                self.untrained += [(at, None if px is None else px.copy()) for at, px in jobs]
                return
            jobs, self.untrained = self.untrained + jobs, None
            samples = (px for at, px in jobs if px is not None and not self._is_left_out(at, px))
            self.encoder.train([self.filled(px, self.layout.block_height) for px in samples])
            yield from self.field.open()
        for coded in self._map(self._encode, jobs, self._effort):
            yield from self.field.add(coded)

    def _cut(self, row: int, run: Pixels) -> Iterator[Job]:
        down, top = divmod(row, self.layout.block_height)
        width = self.layout.block_width
        for across in range(self.layout.blocks_across):
            pixels = run[:, :, across * width : (across + 1) * width]
            yield from self.jobs_at(down * self.layout.blocks_across + across, pixels, top)

    def _is_left_out(self, place: Place, pixels: Pixels) -> bool:
        masking = self.masking
        if masking is None or masking.stores_all:
            return False
        all_pad = masking.pad is not None and bool(masking.pad_pixels(pixels).all())
        return all_pad or place.slot.number in masking.absent

    def _encode(self, job: Job) -> Coded:
        place, pixels = job
        if pixels is None or self._is_left_out(place, pixels):
            return Coded(place, None)
        masking = self.masking
        has_pad = bool(masking and masking.pad is not None and masking.pad_pixels(pixels).any())
        return Coded(
            place, self.encoder.encode(self.filled(pixels, pixels.shape[1]), place), has_pad
        )

    def _effort(self, job: Job) -> int:
        return 0 if job[1] is None else job[1].nbytes * self.encoder.effort
