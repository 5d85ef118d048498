"""Following one image, or a chain of attached segments that continue it downwards."""

from nitfstream.errors import UsageError
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window
from nitfstream.parser.events import Anomaly, Block, Event, FileStart, HeaderReplaced, SegmentStart


class Chain:
    """Sees the events of one file, and says where each of the image's blocks belongs."""

    def __init__(self, image: int, *, join: bool) -> None:
        self.image = image
        self.headers: dict[int, Header] = {}
        self._join = join
        self._rows: dict[int, int] = {}
        self._tops: dict[int, int] = {}

    @property
    def header(self) -> Header:
        """The subheader of the first segment."""
        return self.headers[self.image]

    @property
    def height(self) -> int | None:
        """The rows of the segments so far, if they are known."""
        heights = [header.nrows for header in self.headers.values()]
        return None if None in heights else sum(heights)

    def window_of(self, block: Block) -> Window:
        """A block's place in the whole image."""
        top = self._tops[block.image]
        return block.window._replace(row=top + block.window.row) if top else block.window

    def follow(self, event: Event) -> bool:
        """True for a block of the chain."""
        if isinstance(event, Block):
            if self._join:
                bottom = event.window.row + event.window.height
                self._rows[event.image] = max(bottom, self._rows.get(event.image, 0))
            return event.image in self._tops
        if isinstance(event, FileStart):
            count = len(event.header.li)
            if not 0 <= self.image < count:
                raise UsageError(f"there is no image {self.image}: the file has {count} images")
        elif isinstance(event, SegmentStart) and event.kind == SegmentKind.IMAGE:
            self._consider(event.index, event.header)
        elif isinstance(event, HeaderReplaced):
            for segment in event.segments:
                if segment.kind == SegmentKind.IMAGE and segment.index in self.headers:
                    self.headers[segment.index] = segment.header
        return False

    def spoilt_by(self, anomaly: Anomaly) -> list[Window]:
        """The parts of the whole image that an anomaly says hold no true values."""
        top = None if anomaly.image is None else self._tops.get(anomaly.image)
        return [] if top is None else [w._replace(row=top + w.row) for w in anomaly.spoilt]

    def _consider(self, index: int, header: Header) -> None:
        if index == self.image:
            self.headers[index], self._tops[index] = header, 0
        elif self._join and self.headers:
            last = max(self.headers)
            above = self.headers[last]
            rows = above.nrows or self._rows.get(last, 0)
            attached = header.ialvl == above.idlvl and header.iloc == (rows, 0)
            if attached and _form(header) == _form(above):
                self.headers[index], self._tops[index] = header, self._tops[last] + rows


def _form(header: Header) -> tuple[object, ...]:
    return header.ncols, len(header.irepband), header.pvtype, header.nbpp
