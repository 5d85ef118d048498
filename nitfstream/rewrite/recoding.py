"""What an image's subheader and mask mean for writing it with another compression or blocking."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from nitfstream.codecs.fitting import Fitted, fit, image_keywords, unmasked
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.meaning import YCBCR
from nitfstream.errors import UnsupportedError
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED
from nitfstream.format.tre import split_tres
from nitfstream.format.window import Window
from nitfstream.raster.view import View
from nitfstream.writer.headers import area_fields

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


def check_recodable(header: Header) -> None:
    """IOMAPA maps each JPEG block's values from that block's minimum (188-198A 5.2.3.3.6.5.3)."""
    if unmasked(header.ic or "") in ("C3", "C5") and any(t.tag == "IOMAPA" for t in header.tres):
        raise UnsupportedError(
            "an image with IOMAPA is not recoded, as its true values need the minimum that each "
            "JPEG block holds, and those would be lost"
        )


def describe(
    view: View, coding: Mapping[str, Any], report: Report
) -> tuple[dict[str, Any], Fitted]:
    """The keywords of `Writer.image`, and what turns the view's pixels into that image's."""
    check_recodable(view.header)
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


def _absent_blocks(view: View) -> list[Window]:
    """Those that the selection touches, each at its place in the selection."""
    stored, offsets = Layout.of(view.header), view.mask.blocks if view.mask else ()
    slots = (stored.slot(number) for number, at in enumerate(offsets) if at == NOT_RECORDED)
    return [part for slot in slots if (part := view.place(slot.window, view.image))]


def _left_out(
    view: View, absent: list[Window], description: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """Without a pad value, absent blocks stay so only if the new blocks are the old ones."""
    stored, ic = Layout.of(view.header), description["compression"]
    block = stored.block_height, stored.block_width
    chosen = description.get("block", block if ic in ("NM", "M5") or ic == stored.ic else None)
    is_same = block in (chosen, (chosen, chosen)) and stored.block_bands == stored.bands
    is_aligned = not (view.window.row % block[0] or view.window.col % block[1])
    if "M" in ic and is_same and is_aligned and view.selection.reduce == 1:
        positions = [(each.row // block[0], each.col // block[1]) for each in absent]
        return {"block": block, "absent": positions}
    report("dropped the mask: absent blocks are now stored, and are no longer transparent")
    return {}
