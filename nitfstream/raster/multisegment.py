"""The segments that make up one image: itself, and with `join` those that continue it downwards.

A later segment belongs to the image if it has the same form and lies in the same columns of the
common coordinate system, further down. How it is attached does not matter, with one exception: a
file may hold several products, each at the origin, and what hangs from another product is not ours.
The first segment describes the whole image, so one whose values mean something else is left out.
"""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from nitfstream import diagnostics
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, NitfError, UnsupportedError
from nitfstream.format.ccs import DisplayLevels, Position, levels, positions_by_levels
from nitfstream.format.header import Header, georeference_of
from nitfstream.format.metadata import Segment
from nitfstream.parser.state import FileState

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from nitfstream.format.geo.georeference import Georeference


class SegmentJoin:
    def __init__(self, image: int, *, join: bool) -> None:
        self.image = image
        self.tops = {image: 0}
        """The first row of each segment in the whole image, by the segment's number."""
        self._join = join
        self._next = image + 1
        self._rows_seen: dict[int, int] = {}
        self._rival_levels: set[int | None] = set()
        # What is settled of the segments so far, so that each new one costs little.
        self._levels: list[DisplayLevels | None] = []
        self._positions: list[Position] = []
        self._owners: dict[int | None, int] = {}
        self._awaited_levels: set[int | None] = set()
        self._spans: list[range] = []

    def note_block(self, image: int, bottom: int) -> None:
        """Note that a block reaches down to `bottom` in a segment whose height may be unknown."""
        self._rows_seen[image] = max(bottom, self._rows_seen.get(image, 0))

    def update(self, file: FileState) -> None:
        while self._join and (segment := file.image(self._next)):
            self._consider(segment, file)
            self._next += 1

    def is_closed(self, file: FileState) -> bool:
        """Return whether every segment of the image has begun."""
        last = len(file.header.li) - 1 if self._join else self.image
        return file.image(last) is not None

    def has_ended(self, file: FileState) -> bool:
        return self.is_closed(file) and max(self.tops) < len(file.segments)

    def height(self, file: FileState) -> int | None:
        """Return the whole image's height, or None while that is not known."""
        if not self.is_closed(file):
            return None
        last = max(self.tops, key=self.tops.__getitem__)
        rows = self._rows(file, last)
        return rows and self.tops[last] + rows

    def georeference(self, file: FileState) -> "Georeference":
        """Return the whole image's position, by what has come so far."""
        last = max(self.tops, key=self.tops.__getitem__)
        first, top = _header(file, self.image), self.tops[last]
        upper = georeference_of(first, self._rows(file, self.image))
        if last == self.image or not (rows := self._rows(file, last)):
            return upper
        return upper.joined(
            georeference_of(_header(file, last), rows), top, top + rows, first.ncols
        )

    def check(self, file: FileState) -> None:
        """Raise if rows of a joined image are in no segment."""
        if not self._join:
            return
        from nitfstream.format.sicd import stated_rows

        spans = sorted((self._span(file, image) for image in self.tops), key=lambda s: s.start)
        end = stated_rows(file.segments, _header(file, self.image)) or 0
        for above, top in zip(spans, [*(span.start for span in spans[1:]), end], strict=True):
            if above.stop < top:
                raise FormatError(
                    f"rows {above.stop} to {top - 1} of the joined image are missing, "
                    "as no segment after it holds them",
                    segment=f"image {self.image}",
                )

    def _rows(self, file: FileState, image: int) -> int | None:
        """Return a segment's height, if it is stated or the segment has ended."""
        seen = self._rows_seen.get(image) if image < len(file.segments) else None
        return _header(file, image).nrows or seen

    def _span(self, file: FileState, image: int) -> range:
        rows = _header(file, image).nrows or self._rows_seen.get(image, 0)
        return range(self.tops[image], self.tops[image] + rows)

    def _consider(self, segment: Segment, file: FileState) -> None:
        header, index = segment.header, segment.index
        if _form(header) != _form(_header(file, self.image)):
            return
        for other in file.begun[len(self._levels) : index + 1]:
            self._locate(other.header)
        (row, col), (first_row, first_col) = self._positions[index], self._positions[self.image]
        top = row - first_row
        is_rival = header.ialvl in self._rival_levels or (self._rival_levels and not header.ialvl)
        if col != first_col:
            return
        if is_rival or top == 0:
            self._rival_levels.add(header.idlvl)
            return
        bottom = top + (header.nrows or 1)
        if bottom == 0:
            raise UnsupportedError(
                f"image {index} continues the image upwards, and only segments that come after "
                "the top one in the file are joined",
                segment=f"image {self.image}",
            )
        self._spans += [self._span(file, image) for image in list(self.tops)[len(self._spans) :]]
        if [span for span in self._spans if top < span.stop and span.start < bottom]:
            diagnostics.warn(f"image {index} is not joined to image {self.image}, as they overlap")
        elif top > 0 and (difference := _difference(_header(file, self.image), header)):
            diagnostics.warn(
                f"image {index} is not joined to image {self.image}, as their {difference} differ"
            )
        elif top > 0:
            self.tops[index] = top

    def _locate(self, header: Header) -> None:
        """Place one more segment. The others move only if they are attached to it."""
        own = levels(header)
        assert own is not None
        self._levels.append(own)
        if (owner := self._owners.get(own.attachment) if own.attachment else None) is None:
            self._awaited_levels |= {own.attachment} - {0}
        if own.display in self._awaited_levels:
            self._awaited_levels.remove(own.display)
            self._positions = [each or (0, 0) for each in positions_by_levels(self._levels)]
        else:
            row, col = (0, 0) if owner is None else self._positions[owner]
            self._positions.append((row + own.location[0], col + own.location[1]))
        self._owners.setdefault(own.display, len(self._levels) - 1)


def warn_if_split(file: FileState) -> None:
    """Warn if further segments continue image 0, for a caller that has taken it alone."""
    whole = SegmentJoin(0, join=True)
    with diagnostics.collecting(), contextlib.suppress(NitfError):
        whole.update(file)
    if len(whole.tops) > 1:
        diagnostics.warn(
            f"took only the first of the {len(whole.tops)} segments of image 0; "
            "`join` or --join takes them all"
        )


def _difference(first: Header, later: Header) -> str | None:
    """Name what gives the same stored value another meaning in two segments, if anything does."""
    try:
        formats = PixelFormat.of(first), PixelFormat.of(later)
    except NitfError:  # The segment's blocks will raise it.
        return None
    aspects: dict[str, Callable[[PixelFormat], object]] = {
        "lookup tables": lambda each: [band.tables for band in each.bands],
        "colours": lambda each: (each.rgb, each.ycbcr),
        "bands": lambda each: [(band.wavelength or band.label, band.kind) for band in each.bands],
        "significant bits": lambda each: each.shift,
    }
    return next((name for name, of in aspects.items() if of(formats[0]) != of(formats[1])), None)


def _header(file: FileState, image: int) -> Header:
    segment = file.image(image)
    assert segment is not None
    return segment.header


def _form(header: Header) -> tuple[object, ...]:
    return header.ncols, len(header.irepband), header.pvtype, header.nbpp, header.icat == "LEG"
