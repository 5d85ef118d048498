"""What an image's subheader and mask mean for writing it with another compression or blocking.

The two ways in which a segment gets into a converted file. Each takes its events in turn.

Carrying what a trailer changes in a subheader over to the copy that was made of it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.codecs.pixel_conversion import PixelConversion, fit, image_keywords, unmasked
from nitfstream.codecs.pixel_format import YCBCR
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.fields.common import AREAS
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED
from nitfstream.format.streaming_header import with_height
from nitfstream.format.tre import split_tres
from nitfstream.format.window import Window
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    SegmentData,
    SegmentEnd,
    SegmentStart,
    bytes_of,
)
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import HeldRows, RowAssembler
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.core import WriterCore
from nitfstream.writer.headers import Output, area_fields
from nitfstream.writer.image import OpenImage
from nitfstream.writer.manifest import Planned

Report = Callable[[str], None]

_STALE_IF_MOVED = dict.fromkeys(("RPFHDR", "RPFIMG"), "its file offsets would be untrue")
_STALE_IF_RECODED = _STALE_IF_MOVED | dict.fromkeys(
    ("J2KLRA", "J2KLRB"), "it describes the old JPEG 2000 codestream"
)
_STALE_IF_RECODED |= {"NBLOCA": "it gives the offsets of the old blocks"}
_LOSSY = ("C3", "C4")


def stale_tres(*, recoded: bool) -> Mapping[str, str]:
    """The tags that would be untrue in a converted file, each with the reason."""
    return _STALE_IF_RECODED if recoded else _STALE_IF_MOVED


def without_stale_tres(header: Header, report: Report, *, recoded: bool = False) -> Header:
    reasons = stale_tres(recoded=recoded)
    for area in AREAS[header.kind]:
        data = header.stored(area.data) or b""
        tres, size = split_tres(data, area.data)
        if stale := [tre for tre in tres if tre.tag in reasons]:
            for tre in stale:
                report(f"dropped TRE {tre.tag}: {reasons[tre.tag]}")
            kept = b"".join(bytes(tre) for tre in tres if tre.tag not in reasons) + data[size:]
            header = header._replace(**area_fields(area, kept, getattr(header, area.overflow)))
    return header


def check_transcodable(header: Header) -> None:
    """IOMAPA maps each JPEG block's values from that block's minimum (188-198A 5.2.3.3.6.5.3)."""
    if unmasked(header.ic or "") in ("C3", "C5") and any(t.tag == "IOMAPA" for t in header.tres):
        raise UnsupportedError(
            "an image with IOMAPA is not recoded, as its true values need the minimum that each "
            "JPEG block holds, and those would be lost"
        )


def describe(
    view: ImageAssembler, coding: Mapping[str, Any], report: Report
) -> tuple[dict[str, Any], PixelConversion]:
    """The keywords of `Writer.image`, and what turns the view's pixels into that image's."""
    check_transcodable(view.header)
    layout, meaning = view.layout, view.meaning
    coding = {"compression": layout.ic, **coding}
    ic = coding["compression"]
    absent = _absent_blocks(view)
    if absent and layout.ic == "M4":  # Its absent blocks hold the index past the palette.
        meaning = replace(meaning, pad=meaning.no_data)
    fitted = fit(meaning, coding, layout.ic)
    if view.is_level and fitted.meaning.shift:
        fitted.clear_low_bits()
    is_lossy = unmasked(layout.ic) == "C8" and not layout.comrat.startswith("N")
    if (view.is_level or is_lossy) and meaning.bits <= fitted.meaning.depth < meaning.depth:
        # A wavelet rings at sharp edges, and the new depth has no room for that.
        bits = fitted.meaning.depth
        remark = f"clipped the values that JPEG 2000 decodes beyond the {bits} bits of {ic}"
        fitted.clip(functools.cache(lambda: report(remark)))
    description: dict[str, Any] = {"rows": layout.rows, "cols": layout.cols}
    description |= image_keywords(fitted.meaning, ic) | coding
    if "irep" not in description and layout.irep == "YCbCr601" and unmasked(ic) == "C3":
        description["irepband"] = list(YCBCR)  # In place of the old names, in whatever order.
    block = (layout.block_height, layout.block_width)
    # High-throughput JPEG 2000 takes only powers of two.
    suits = all(side % 32 == 0 and (side.bit_count() == 1 or "D" not in ic) for side in block)
    if layout.cols > layout.block_width and suits:
        description.setdefault("block", block)
    for remark in fitted.remarks:
        report(remark)
    if unmasked(ic) == unmasked(layout.ic) in _LOSSY:
        report(f"{layout.ic} is decoded and compressed again, which may lose detail")
    if absent and fitted.meaning.pad is None:
        description |= _left_out(view, absent, description, report)
    return description, fitted


def _absent_blocks(view: ImageAssembler) -> list[Window]:
    """Those that the selection touches, each at its place in the selection."""
    stored, offsets = BlockLayout.of(view.header), view.mask.blocks if view.mask else ()
    slots = (stored.slot(number) for number, at in enumerate(offsets) if at == NOT_RECORDED)
    return [part for slot in slots if (part := view.place(slot.window, view.image))]


def _left_out(
    view: ImageAssembler, absent: list[Window], description: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """Without a pad value, absent blocks stay so only if the new blocks are the old ones."""
    stored, ic = BlockLayout.of(view.header), description["compression"]
    block = stored.block_height, stored.block_width
    chosen = description.get("block", block if ic in ("NM", "M5") or ic == stored.ic else None)
    is_same = block in (chosen, (chosen, chosen)) and stored.block_bands == stored.bands
    is_aligned = not (view.window.row % block[0] or view.window.col % block[1])
    if "M" in ic and is_same and is_aligned and view.selection.reduce == 1:
        positions = [(each.row // block[0], each.col // block[1]) for each in absent]
        return {"block": block, "absent": positions}
    report("dropped the mask: absent blocks are now stored, and are no longer transparent")
    return {}


class Copy:
    """The data field goes out byte for byte."""

    def __init__(self, composer: FileAssembler, planned: Planned) -> None:
        self._composer, self.planned = composer, planned

    def take(self, event: Event) -> Output:
        if isinstance(event, SegmentStart):
            self._composer.manifest.add([self.planned])
            yield from self._composer.begin(self.planned)
        elif isinstance(event, Block | SegmentData):
            yield from self._composer.data(self.planned, bytes_of(event))
        elif isinstance(event, SegmentEnd):
            yield from self._composer.end(self.planned)


class Transcode:
    """An image's pixels are decoded, put into rows and encoded again."""

    def __init__(
        self,
        composer: FileAssembler,
        view: ImageAssembler,
        coding: Mapping[str, Any],
        subheader: Callable[[Header], Header],
        report: Report,
    ) -> None:
        """`subheader` makes of the view's header the one whose other fields are kept."""
        self._subheader = subheader
        self._composer, self._view, self._coding, self._report = composer, view, coding, report
        self._image: OpenImage | None = None
        self._rows: RowAssembler | None = None
        self._held: HeldRows | None = None

    def take(self, event: Event) -> Output:
        view = self._view
        for piece in view.pieces(event):
            if self._rows is None:
                self._rows = RowAssembler(view.cols, len(view.bands), view.spool, view.file.limits)
                # A block of the whole height cannot begin until that height is known.
                if view.height is None and _is_whole_height(self._coding.get("block")):
                    self._held = HeldRows(view.spool(), view.file.limits)
                else:
                    yield from self._open(view.header)
            for run in self._rows.add(piece):
                if self._held:
                    self._held.add(run)
                else:
                    yield from self._write(run)
        check_undamaged(view, event)
        if isinstance(event, SegmentEnd):
            view.check_covered()
            if self._held:
                yield from self._open(with_height(view.header, self._held.count))
                for run in self._held:
                    yield from self._write(run)
            assert self._image is not None
            yield from self._image.close()

    def _write(self, run: Pixels) -> Output:
        assert self._image is not None
        return self._image.write_rows(self._image.checked(self._fitted(run), by_abpp=False))

    def _open(self, header: Header) -> Output:
        """It waits for the first pixels, as the mask table comes just before them."""
        view, report = self._view, self._report
        description, self._fitted = describe(view, self._coding, report)
        if self._held:
            description["rows"] = self._held.count
        self._image = WriterCore(self._composer).image(description, self._subheader(header))
        return self._image.open()


def check_undamaged(view: ImageAssembler, event: Event) -> None:
    if isinstance(event, Anomaly) and view.damage:
        raise FormatError(f"damaged pixels are not converted: {event.message}")
    view.check_sound()


def _is_whole_height(block: Any) -> bool:
    return bool((block[0] if isinstance(block, Sequence) and block else block) == 0)


# The copy has a height of its own, from the rows that came.
_HEIGHT = ("nrows", "nbpc")
# These say nothing of how the pixels are stored, nor of who may see them.
_DESCRIPTIVE = (
    "iid1",
    "iid",
    "iid2",
    "ititle",
    "idatim",
    "tgtid",
    "isorce",
    "icom",
    "icords",
    "igeolo",
)


def with_late_values(copy: Header, sent: Header, true: Header) -> Header:
    """`copy` was made from `sent`, which has turned out to be `true`."""
    areas = [area.data for area in AREAS[true.kind]]
    before = sent.fields()
    changes: dict[str, object] = {}
    for name, value in true.fields().items():
        if value == before.get(name) or name in _HEIGHT:
            continue
        if name in areas:
            changes[name] = _with_late_tres(name, copy, sent, true)
        elif name in _DESCRIPTIVE:
            changes[name] = value
        else:
            raise _too_late(name)
    if "igeolo" in changes:  # A chip has no ICORDS while its parent's corners are blank.
        changes["icords"] = true.icords
    return copy._replace(**changes)


def _with_late_tres(area: str, copy: Header, sent: Header, true: Header) -> bytes:
    """The copy may lack some of the TREs, so each that has changed is replaced where it lies."""
    kept, old, new = (header.stored(area) or b"" for header in (copy, sent, true))
    if kept == old:
        return new
    olds, news = split_tres(old, area)[0], split_tres(new, area)[0]
    if [len(tre.data) for tre in olds] != [len(tre.data) for tre in news]:
        raise _too_late(area)
    for before, after in zip(olds, news, strict=True):
        kept = kept.replace(bytes(before), bytes(after), 1)
    return kept


def _too_late(name: str) -> UnsupportedError:
    return UnsupportedError(
        "the trailer changes a subheader that has gone out; finalize the file first",
        field=name.upper(),
    )
