"""Chips: the headers of an image that is cut, reduced or has fewer bands.

A chip's position may rest on what comes after its pixels: TREs in an overflow DES, or a trailer's
corners and height. Such a file is spooled, and `Chips.positioned` is called again at the end.
So it depends on the source's header alone, and the TREs of a position end up in the subheader.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Any

from nitfstream import diagnostics
from nitfstream.codecs.layout import BlockLayout
from nitfstream.errors import UsageError
from nitfstream.format import streaming_header
from nitfstream.format.chip import Cut, chipped, for_bands
from nitfstream.format.compression import NPJE_BLOCK, NPJE_DEPTHS, NPJE_ORIGINS, Family, compression
from nitfstream.format.field_paths import Segments
from nitfstream.format.fields.common import AREAS, ExtensionArea
from nitfstream.format.geo.igeolo import POSITION_TAGS
from nitfstream.format.geo.statements import moved_statements, statements
from nitfstream.format.geo.tres import ICHIP_TAGS, to_full_image
from nitfstream.format.header import (
    Header,
    geo_fields,
    overflow_tres,
    segment_table,
    with_only_overflow,
)
from nitfstream.format.security import security_changes
from nitfstream.format.segments import SegmentKind
from nitfstream.format.sicd import product_of
from nitfstream.format.tre import Tre, split_tres
from nitfstream.format.window import Window, ceil_div
from nitfstream.parser.state import FileState, Selection
from nitfstream.raster.assembler import ImageAssembler, check_image_exists
from nitfstream.rewrite.edits import kept_tres, with_area
from nitfstream.rewrite.references import may_be_overflow
from nitfstream.rewrite.transcode import Report
from nitfstream.writer.headers import with_more_tres

_OVERLAYS = (SegmentKind.GRAPHIC, SegmentKind.SYMBOL, SegmentKind.LABEL)
_LARGEST_BLOCK = 8192
_SENSOR_MODELS = ("RPC00", "RSM", "SENSR", "CSEXRB")


def cut_of(selection: Selection, image: Header) -> Cut:
    return Cut(image.nrows, selection.window, selection.bands, selection.reduce)


def segments_left_out(
    file: FileState, selection: Selection, *, is_image_given: bool
) -> list[Segments]:
    """Return the segments that cannot stay beside the chosen pixels, and warn where needed."""
    chosen, entries = selection.image, segment_table(file.final_header or file.first).entries
    if chosen is not None:
        check_image_exists(file, chosen)
    images = [e for e in entries if e.kind == SegmentKind.IMAGE and chosen not in (None, e.number)]
    if images and not (is_image_given or selection.join):
        diagnostics.warn(
            f"took only image 0 of {len(images) + 1}; `image` or --image chooses another"
        )
    moves = selection.window or selection.reduce > 1
    overlays = [entry for entry in entries if moves and entry.kind in _OVERLAYS]
    for kind in dict.fromkeys(entry.kind for entry in overlays):
        diagnostics.warn(f"dropped the {kind} segments, which are drawn for the whole image")
    return [Segments(entry.kind, entry.number) for entry in (*images, *overlays)]


def check_joinable(first: Header, later: Header, report: Report) -> None:
    """Refuse to lose the marking of a joined segment, and report the TREs that go with it."""
    if security_changes(first, later):
        raise UsageError(
            "its security fields differ from those of the image that it continues, "
            "and one segment has only one set; mark them alike first"
        )
    own = {tre.tag for tre in later.tres if tre not in first.tres and tre.tag not in POSITION_TAGS}
    if later.udofl or later.ixsofl:
        own.add("overflow TREs")
    if own:
        report(f"dropped its own {', '.join(sorted(own))}, as it is joined to the image above")


def coding_for(
    image: Header, selection: Selection, coding: Mapping[str, Any], report: Report
) -> Mapping[str, Any]:
    """Return the caller's options, with those that a chip needs beyond them."""
    if "compression" not in coding and not compression(image.ic).is_written:
        report(f"the chip is not compressed, since {image.ic} cannot be written")
        return {"compression": "NC", **coding}
    layout = BlockLayout.of(image)
    if "compression" not in coding and layout.compression.family is Family.VQ:
        report("the chip is not compressed, since other programs read VQ only in a whole map frame")
        # A map frame may have a mask, and so a pad value, whatever IC says.
        return {"compression": "NM" if layout.masked or layout.rpf_locations else "NC", **coding}
    block = layout.block_height, layout.block_width
    is_raw = not coding and layout.compression.is_raw and max(block) <= _LARGEST_BLOCK
    if is_raw and cut_of(selection, image).takes_whole_blocks(image, block):
        return {"block": block, "imode": layout.imode if layout.bands > 1 else "B"}
    return coding


def claims_npje(image: Header) -> bool:
    """Return whether a subheader describes NPJE. Only the codestream can confirm it."""
    described = next((tre.fields for tre in image.tres if tre.tag == "J2KLRA"), None)
    return (
        compression(image.ic).unmasked == "C8"
        and (image.nppbv, image.nppbh) == NPJE_BLOCK
        and image.nbpp in NPJE_DEPTHS
        and (described or {}).get("orig") in NPJE_ORIGINS
    )


def with_own_profile(image: Header, coding: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add NPJE to the options for an image that has it, unless they ask for something else."""
    is_same = all(is_as_stored(image, *each) for each in coding.items() if each[0] != "rate")
    return {**coding, "profile": "npje"} if is_same and claims_npje(image) else coding


def is_as_stored(image: Header, option: str, value: object) -> bool:
    block = image.nppbv or image.nrows or 0, image.nppbh or image.ncols or 0
    same = {"compression": (image.ic,), "block": (block, *set(block[:1]) & set(block[1:]))}
    return value in same.get(option, ())


class Chips:
    """Makes the subheaders of the images that are not copied whole."""

    def __init__(self, selection: Selection, dropped_tags: Container[str]) -> None:
        self._selection, self._dropped_tags = selection, dropped_tags
        self._moves = bool(selection.window or selection.reduce > 1)
        self._crs_tres: tuple[Tre, ...] = ()
        self._joined: ImageAssembler | None = None

    def join(self, pixels: ImageAssembler) -> None:
        """Take the image's height and position from all the segments that `pixels` joins."""
        self._joined = pixels

    def must_wait(self, file: FileState, image: Header) -> bool:
        """Return whether a trailer, an overflow DES or a joined segment may change the position."""
        late = None if file.is_settled else file.trailer
        is_reached = late and (
            not late.data or streaming_header.reach(late) > len(bytes(file.first))
        )
        entries = [
            e
            for e in segment_table(file.final_header or file.first).entries
            if not file.is_trailer(e)
        ]
        may_overflow = image.udofl or image.ixsofl or any(map(may_be_overflow, entries))
        return self._selection.join or (self._moves and bool(is_reached or may_overflow))

    def choose_file_crs(self, first: Header) -> None:
        """Take the file header's CRS from the first image, since the header has room for one."""
        BlockLayout.of(first)  # It refuses an image that has no size.
        chip = chipped(first, cut_of(self._selection, first), may_add_file_tres=True)
        self._crs_tres = chip.new_file_tres

    def file_header(self, header: Header) -> Header:
        return self._with_tres(header, self._crs_tres)

    def subheader(self, source: Header, report: Report) -> Header:
        """Return the subheader with its bands' TREs cut down, and its ILOC in the new file."""
        header, selection = source, self._selection
        for area in AREAS[header.kind]:
            stored = header.stored(area.data) or b""
            if (kept := self._for_bands(stored, area, source, report)) != stored:
                header = with_area(header, area, kept)
        if self._moves and selection.image is not None:
            return header._replace(ialvl=0, iloc=(0, 0))
        if self._moves and header.iloc:
            return header._replace(iloc=[ceil_div(at, selection.reduce) for at in header.iloc])
        return header

    def positioned(
        self, header: Header, source: Header, window: Window | None, shift: float, report: Report
    ) -> Header:
        """Return `header` with the position of the chip that shows `window` of `source`."""
        known = [tre for tre in overflow_tres(source) if tre.tag not in self._dropped_tags]
        source = with_only_overflow(source, known)
        cut = cut_of(self._selection, source)._replace(window=window, bands=None, shift=shift)
        if pixels := self._joined:
            # An edit of the position holds for the whole image.
            before, after = geo_fields(pixels.segment.header), geo_fields(pixels.header)
            is_edited = moved_statements(before, after) or not statements(after)
            cut = cut._replace(
                rows=pixels.cut.rows, joined=None if is_edited else pixels.cut.joined
            )
        chip = chipped(source, cut, system=self._crs_tres)
        for loss in chip.losses:
            report(loss)
        if not chip.fields:
            return header
        header = header._replace(**chip.fields)
        for area in AREAS[header.kind]:
            stored = header.stored(area.data) or b""
            header = with_area(header, area, kept_tres(stored, area, POSITION_TAGS))
        tres = [tre for tre in chip.tres if tre.tag in POSITION_TAGS]
        # A radar product's XML says where the chip lies, so ICHIPB would shift it a second time.
        is_in_xml = product_of(source) and (cut.reduce == 1 or product_of(source) != "SICD")
        if is_in_xml and not any(tre.tag.startswith(_SENSOR_MODELS) for tre in source.tres):
            tres = [tre for tre in tres if tre.tag not in ICHIP_TAGS or tre.tag in source.tres]
        return self._with_tres(header, tres)

    def check_sensor_model(self, source: Header, report: Report) -> None:
        """Warn if ICHIPB is dropped, as readers then apply the full image's model to the chip."""
        dropped = self._dropped_tags
        if not any(tag in dropped for tag in ICHIP_TAGS):
            return
        if cut_of(self._selection, source).moves_pixels(source):
            is_untied = ICHIP_TAGS[0] in dropped
        else:
            fields = geo_fields(source)
            remaining = fields.without(*(tag for tag in ICHIP_TAGS if tag in dropped))
            is_untied = to_full_image(remaining) != to_full_image(fields)
        models = {tre.tag for tre in source.tres if tre.tag.startswith(_SENSOR_MODELS)}
        if is_untied and (kept := sorted(tag for tag in models if tag not in dropped)):
            report(
                f"without ICHIPB, the sensor model in {', '.join(kept)} puts this chip in the "
                "wrong place; keep ICHIPB, or drop the model too"
            )

    def overflow(self, source: Header, report: Report, data: bytes, area: ExtensionArea) -> bytes:
        """Return an overflow DES's data, less the TREs that `positioned` puts in the subheader."""
        data = kept_tres(data, area, POSITION_TAGS if self._moves or self._joined else ())
        return self._for_bands(data, area, source, report)

    def _for_bands(self, data: bytes, area: ExtensionArea, source: Header, report: Report) -> bytes:
        tres, size = split_tres(data, area.data)
        kept, losses = for_bands(tres, self._selection.bands, len(source.irepband))
        for loss in losses:
            report(loss)
        return data if list(kept) == tres else b"".join(map(bytes, kept)) + data[size:]

    def _with_tres(self, header: Header, tres: Iterable[Tre]) -> Header:
        return with_more_tres(header, (tre for tre in tres if tre.tag not in self._dropped_tags))
