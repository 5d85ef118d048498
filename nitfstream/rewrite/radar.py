"""Keeps a SICD or SIDD whole when `convert` cuts it: its segment's name, one block, and its XML.

The XML comes in a DES after the pixels, so by then it is known which of them were kept. XML that
cannot be made to match is copied, with a warning that says why.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nitfstream.format.compression import compression
from nitfstream.format.extensions.registry import DESS
from nitfstream.format.geo.igeolo import Corner
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment
from nitfstream.format.segments import SegmentKind
from nitfstream.format.sicd import described_product, is_radar_xml, product_of
from nitfstream.format.window import Window, ceil_div
from nitfstream.parser.state import Selection

_NO_CHECKSUM = 99_999


def as_only_segment(image: Header) -> Header:
    """Return a product's subheader as that of a segment which is alone in its file."""
    if product := product_of(image):
        return image._replace(
            iid1="SICD000" if product == "SICD" else "SIDD001001", ialvl=0, iloc=(0, 0)
        )
    return image


def may_have_other_xml(image: Header) -> bool:
    """Return whether the file may hold further products, as a SIDD can, each with its own DES."""
    return product_of(image) not in (None, "SICD")


def radar_coding(image: Header, coding: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the coding of a chip, in the one block that readers of these products expect."""
    is_plain = compression(coding.get("compression", image.ic)).is_raw
    if not (product_of(image) and is_plain and image.nbpr == image.nbpc == 1):
        return coding
    return {"block": 0, "imode": image.imode, **coding}


class RadarXml:
    """Makes the XML of the chip that `selection` takes."""

    def __init__(self, selection: Selection, is_kept: Callable[[int], bool]) -> None:
        self._selection, self._is_kept = selection, is_kept

    def is_orphan(self, segments: Sequence[Segment]) -> bool:
        """Return whether the last segment is the XML of a SIDD product that was not chosen."""
        own = self._images(segments)
        return bool(own) and not any(self._is_kept(image.index) for image in own)

    def matched(
        self,
        segments: Sequence[Segment],
        header: Header,
        window: Window | None,
        shifts: Mapping[int, float],
    ) -> tuple[Header, bytes] | None:
        """Return a new subheader and data for the last segment, or None if it needs none.

        A `ValueError` has the reason why XML that no longer fits cannot be mended.
        """
        from nitfstream.format.sicd_chip import RadarCut, chipped_xml

        selection, own = self._selection, self._images(segments)
        if not own:
            is_named = any(product_of(each.header) for each in segments)
            if is_radar_xml(segments[-1]) and not is_named:
                raise ValueError("no image has the IID1 of such a product")
            return None  # The XML of the SICD that a SIDD was made from stays true.
        heights, cols = [image.header.nrows or 0 for image in own], own[0].header.ncols
        kept = [at for at, image in enumerate(own) if self._is_kept(image.index)]
        if len(kept) not in (1, len(own)):
            raise ValueError("some of its segments were dropped")
        if selection.bands not in (None, tuple(range(len(own[0].header.irepband)))):
            raise ValueError("it cannot describe a choice of bands")
        if any(heights[at] % selection.reduce for at in kept[:-1]):
            raise ValueError("its segments were reduced one by one; join them")
        top, reduce = sum(heights[: kept[0]]), selection.reduce
        rows = sum(heights[kept[0] : None if selection.join else kept[-1] + 1])
        row, col, height, width = window or (0, 0, rows, cols)
        size = ceil_div(height, reduce), ceil_div(width, reduce)
        shift = shifts.get(own[kept[0]].index, 0)
        cut = RadarCut((sum(heights), cols), top + row, col, *size, reduce, shift)
        if size == cut.whole:
            return None
        data, corners = chipped_xml((segments[-1].text or "").strip("\0 \r\n"), cut)
        return _with_polygon(header, corners), data

    @staticmethod
    def _images(segments: Sequence[Segment]) -> list[Segment]:
        product = described_product(segments)
        images = (each for each in segments if each.kind == SegmentKind.IMAGE)
        return [each for each in images if product and product_of(each.header) == product]


def _with_polygon(des: Header, corners: Sequence[Corner] | None) -> Header:
    """Return the subheader of changed XML, with its new corners and without the old checksum."""
    layout, stored = DESS.find(des.desid or ""), des.stored("desshf") or b""
    if layout is None or layout.subheader.fault(stored):
        return des
    old = layout.subheader.fields(stored)
    values: dict[str, object] = {"descrc": _NO_CHECKSUM} if old.get("descrc") is not None else {}
    if corners and old.get("desshlpg"):
        ring = (*corners, corners[0])
        values["desshlpg"] = "".join(f"{lat:+z012.8f}{lon:+z013.8f}" for lat, lon in ring)
    return des._replace(desshf=layout.subheader.replaced(stored, values)) if values else des
