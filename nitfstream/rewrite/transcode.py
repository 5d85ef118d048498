"""The two ways in which a segment gets into a converted file: `Copy` and `Transcode`.

Each takes the events of one segment, and yields the writer's output. A transcoded image keeps what
its pixels mean, or a warning names the change. The subheader goes out before a trailer can change
it, so `with_late_values` carries such changes over to the copy.
"""

import functools
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.codecs.pixel_conversion import PixelConversion, fit, image_keywords
from nitfstream.codecs.pixel_format import YCBCR
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.compression import Family, compression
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

LookAhead = Callable[[int, Callable[[Pixels], bool]], bool]
"""Tells whether all of an image's chosen pixels pass a test. False if they cannot be seen yet."""

_STALE_IF_MOVED = dict.fromkeys(("RPFHDR", "RPFIMG"), "its file offsets would be untrue")
_STALE_IF_TRANSCODED = _STALE_IF_MOVED | dict.fromkeys(
    ("J2KLRA", "J2KLRB"), "it describes the old JPEG 2000 codestream"
)
_STALE_IF_TRANSCODED |= {"NBLOCA": "it gives the offsets of the old blocks"}

_MASK_DROPPED = "dropped the mask: absent blocks are now stored, and are no longer transparent"

# The copy has a height and a rate of its own, from the rows that came.
_MEASURED = ("nrows", "nbpc", "comrat")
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


class Copy:
    """Copies a segment's data field byte for byte."""

    def __init__(self, assembler: FileAssembler, planned: Planned) -> None:
        self._assembler, self.planned = assembler, planned

    def take(self, event: Event) -> Output:
        if isinstance(event, SegmentStart):
            self._assembler.manifest.add([self.planned])
            yield from self._assembler.begin(self.planned)
        elif isinstance(event, Block | SegmentData):
            yield from self._assembler.data(self.planned, bytes_of(event))
        elif isinstance(event, SegmentEnd):
            yield from self._assembler.end(self.planned)


class Transcode:
    """Decodes an image's pixels, puts them into rows and encodes them again."""

    def __init__(
        self,
        assembler: FileAssembler,
        pixels: ImageAssembler,
        coding: Mapping[str, Any],
        subheader: Callable[[Header], Header],
        report: Report,
        look_ahead: LookAhead,
    ) -> None:
        """`subheader` turns the input's subheader into the one that the output starts from."""
        self._subheader, self._look_ahead = subheader, look_ahead
        self._doubts_abpp = False
        self._assembler, self._pixels, self._coding, self._report = (
            assembler,
            pixels,
            coding,
            report,
        )
        self._image: OpenImage | None = None
        self._rows: RowAssembler | None = None
        self._held: HeldRows | None = None
        self.is_closed = False
        """Whether the output image is complete. A joined one lasts for several segments."""

    def take(self, event: Event) -> Output:
        pixels = self._pixels
        for region in pixels.regions(event):
            if self._rows is None:
                self._rows = RowAssembler(
                    pixels.cols, len(pixels.bands), pixels.spool, pixels.file.limits
                )
                # A block of the whole height cannot begin until that height is known.
                # Nor can a joined image, as not every compression can be written without one.
                waits = pixels.selection.join or _is_whole_height(self._coding.get("block"))
                if pixels.height is None and waits:
                    self._held = HeldRows(pixels.spool())
                else:
                    yield from self._open(pixels.header)
            for run in self._rows.add(region):
                if self._held:
                    self._held.add(run)
                else:
                    yield from self._write(run)
        check_undamaged(pixels, event)
        is_joined = pixels.selection.join
        if pixels.join.has_ended(pixels.file) if is_joined else isinstance(event, SegmentEnd):
            pixels.check_covered()
            if self._held:
                header = pixels.header
                yield from self._open(
                    header if is_joined else with_height(header, self._held.count)
                )
                for run in self._held:
                    yield from self._write(run)
            assert self._image is not None
            yield from self._image.close()
            self.is_closed = True
            if is_joined and pixels.coverage.absent and pixels.pixel_format.pad is None:
                self._report(_MASK_DROPPED)

    def _write(self, run: Pixels) -> Output:
        assert self._image is not None
        run, pixel_format = self._conversion(run), self._conversion.pixel_format
        if self._doubts_abpp and not pixel_format.holds(run):
            self._doubts_abpp = False
            self._report(
                f"ABPP is {pixel_format.bits}, but the image has larger values, "
                f"so it is coded in {pixel_format.depth} bits to keep them"
            )
        return self._image.write_rows(self._image.checked(run, by_abpp=False))

    def _open(self, header: Header) -> Output:
        """Start the output image, at the first block: the input's mask table is unknown before."""
        pixels, report = self._pixels, self._report
        coding = {"compression": pixels.layout.ic, **self._coding}
        self._conversion = self._fit(coding)
        description = _describe(pixels, self._conversion, coding, report)
        if self._held:
            description["rows"] = self._held.count
        self._image = WriterCore(self._assembler).image(description, self._subheader(header))
        return self._image.open()

    def _fit(self, coding: Mapping[str, Any]) -> PixelConversion:
        """Return the conversion that the pixels need for `coding`."""
        pixels, ic = self._pixels, coding["compression"]
        check_transcodable(pixels.header)
        layout, pixel_format = pixels.layout, pixels.pixel_format
        old = layout.compression
        if old.is_masked and old.family is Family.VQ and _absent_blocks(pixels):
            # The absent blocks of M4 hold the index past the palette.
            pixel_format = replace(pixel_format, pad=pixel_format.no_data)
        conversion = fit(pixel_format, coding, layout.ic)
        if pixels.is_level and conversion.pixel_format.shift:
            conversion.clear_low_bits()
        new = conversion.pixel_format
        if not pixel_format.bits <= new.depth < pixel_format.depth:
            return conversion
        # A wavelet rings at sharp edges, and so overshoots ABPP.
        is_lossy = old.family is Family.JPEG2000 and not layout.comrat.startswith("N")
        may_ring = pixels.is_level or is_lossy
        if compression(ic).family is Family.JPEG2000 and new.dtype == pixel_format.dtype:
            # Producers understate ABPP, so it becomes the depth only if no value is beyond it.
            if not self._look_ahead(pixels.image, lambda tile: new.holds(conversion(tile))):
                conversion.deepen(pixel_format.depth)
                self._doubts_abpp = not may_ring
        elif may_ring:
            warning = (
                f"clipped the values that JPEG 2000 decodes beyond the {new.depth} bits of {ic}"
            )
            conversion.clip(functools.cache(lambda: self._report(warning)))
        return conversion


def stale_tres(*, transcoded: bool) -> Mapping[str, str]:
    """Return the tags that would be untrue in a converted file, each with the reason."""
    return _STALE_IF_TRANSCODED if transcoded else _STALE_IF_MOVED


def without_stale_tres(
    header: Header, report: Report, *, transcoded: bool = False, renewed: Container[str] = ()
) -> Header:
    """Drop the TREs that would be untrue, and report each unless its tag is to be `renewed`."""
    reasons = stale_tres(transcoded=transcoded)
    for area in AREAS[header.kind]:
        data = header.stored(area.data) or b""
        tres, size = split_tres(data, area.data)
        if stale := [tre for tre in tres if tre.tag in reasons]:
            for tre in stale:
                if tre.tag not in renewed:
                    report(f"dropped TRE {tre.tag}: {reasons[tre.tag]}")
            kept = b"".join(bytes(tre) for tre in tres if tre.tag not in reasons) + data[size:]
            header = header._replace(**area_fields(area, kept, getattr(header, area.overflow)))
    return header


def check_transcodable(header: Header) -> None:
    """Refuse IOMAPA, which needs each JPEG block's minimum (188-198A 5.2.3.3.6.5.3)."""
    if compression(header.ic).has_jpeg_blocks and any(t.tag == "IOMAPA" for t in header.tres):
        raise UnsupportedError(
            "an image with IOMAPA is not recoded, as its true values need the minimum that each "
            "JPEG block holds, and those would be lost"
        )


def _describe(
    pixels: ImageAssembler, conversion: PixelConversion, coding: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """Return the keywords of `Writer.image` for the converted pixels."""
    layout, ic, absent = pixels.layout, coding["compression"], _absent_blocks(pixels)
    old, new = layout.compression, compression(ic)
    description: dict[str, Any] = {"rows": layout.rows, "cols": layout.cols}
    description |= image_keywords(conversion.pixel_format, ic) | dict(coding)
    if "irep" not in description and layout.irep == "YCbCr601" and new.is_dct:
        description["irepband"] = list(YCBCR)  # In place of the old names, in whatever order.
    block = (layout.block_height, layout.block_width)
    needs_powers_of_two = new.is_high_throughput or "rate" in coding
    suits = "profile" not in coding and all(
        side % 32 == 0 and (side.bit_count() == 1 or not needs_powers_of_two) for side in block
    )
    # The encoders keep values smaller than a byte in one block, where that needs no mask.
    suits &= conversion.pixel_format.depth >= 8 or new.is_masked or new.has_levels
    if layout.cols > layout.block_width and suits:
        description.setdefault("block", block)
    for warning in conversion.warnings:
        report(warning)
    if new.family is old.family and new.is_lossy({}):
        report(f"{layout.ic} is decoded and compressed again, which may lose detail")
    if absent and conversion.pixel_format.pad is None:
        description |= _absence_keywords(pixels, absent, description, report)
    return description


def _absent_blocks(pixels: ImageAssembler) -> list[Window]:
    """Return the absent blocks that the selection touches, in the selection's coordinates."""
    if pixels.selection.join:
        return []
    stored, offsets = BlockLayout.of(pixels.header), pixels.mask.blocks if pixels.mask else ()
    slots = (stored.slot(number) for number, at in enumerate(offsets) if at == NOT_RECORDED)
    return [part for slot in slots if (part := pixels.in_selection(slot.window, pixels.image))]


def _absence_keywords(
    pixels: ImageAssembler, absent: list[Window], description: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """Return the keywords that keep blocks absent. Without a pad value, that needs the old grid."""
    stored, ic = BlockLayout.of(pixels.header), description["compression"]
    block = stored.block_height, stored.block_width
    new = compression(ic)
    takes_any_block = new.family in (Family.RAW, Family.LOSSLESS_JPEG)
    chosen = description.get("block", block if takes_any_block or ic == stored.ic else None)
    is_same = block in (chosen, (chosen, chosen)) and stored.block_bands == stored.bands
    is_aligned = not (pixels.window.row % block[0] or pixels.window.col % block[1])
    may_leave_out = new.is_masked and "profile" not in description
    if may_leave_out and is_same and is_aligned and pixels.selection.reduce == 1:
        positions = [(each.row // block[0], each.col // block[1]) for each in absent]
        return {"block": block, "absent": positions}
    report(_MASK_DROPPED)
    return {}


def check_undamaged(pixels: ImageAssembler, event: Event) -> None:
    if isinstance(event, Anomaly) and pixels.damage:
        raise FormatError(f"damaged pixels are not converted: {event.message}")
    pixels.check_sound()


def _is_whole_height(block: Any) -> bool:
    return bool((block[0] if isinstance(block, Sequence) and block else block) == 0)


def with_late_values(copy: Header, sent: Header, true: Header) -> Header:
    """Return `copy`, which was made from `sent`, with the changes that turned that into `true`."""
    areas = [area.data for area in AREAS[true.kind]]
    before = sent.fields()
    changes: dict[str, object] = {}
    for name, value in true.fields().items():
        if value == before.get(name) or name in _MEASURED:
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
    """Return the copy's TREs, with each changed one replaced. The copy may lack some of them."""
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
