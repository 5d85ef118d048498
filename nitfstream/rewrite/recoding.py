"""What an image's subheader and mask mean for writing it with another compression or blocking."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nitfstream.codecs.blocks import pad_value
from nitfstream.codecs.layout import Layout, Pixels
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.tre import split_tres
from nitfstream.writer.headers import area_fields

Report = Callable[[str], None]

_STALE_IF_MOVED = dict.fromkeys(("RPFHDR", "RPFIMG"), "its file offsets would be untrue")
_STALE_IF_RECODED = _STALE_IF_MOVED | {"J2KLRA": "it describes the old JPEG 2000 codestream"}
_JPEG = ("C3", "M3", "C5", "M5")
_ANY_DEPTH = ("NC", "NM", "C8", "M8")
_LOSSY = ("C3", "M3", "C4", "M4")
_WITH_PAD_CODE = ("NM", "M4", "M5")
# ITU-R BT.601, over the full range of values.
RGB_FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)


def without_stale_tres(header: Header, report: Report, *, recoded: bool = False) -> Header:
    reasons = _STALE_IF_RECODED if recoded else _STALE_IF_MOVED
    for area in AREAS[header.kind]:
        data = header.stored(area.data) or b""
        tres, size = split_tres(data, area.data)
        if stale := [tre for tre in tres if tre.tag in reasons]:
            for tre in stale:
                report(f"dropped TRE {tre.tag}: {reasons[tre.tag]}")
            kept = b"".join(bytes(tre) for tre in tres if tre.tag not in reasons) + data[size:]
            header = header._replace(**area_fields(area, kept, getattr(header, area.overflow)))
    return header


def describe(
    header: Header, mask: Mask | None, coding: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """The keywords of `Writer.image`."""
    layout = Layout.of(header)
    ic = coding.get("compression", layout.ic)
    description: dict[str, Any] = {
        "rows": layout.rows,
        "cols": layout.cols,
        "bands": layout.bands,
        "dtype": layout.dtype,
        "compression": ic,
        "pjust": layout.pjust,
        **coding,
    }
    block = (layout.block_height, layout.block_width)
    if layout.blocks_across > 1 and not any(side % 32 for side in block):
        description.setdefault("block", block)
    if ic in _ANY_DEPTH and (layout.ic not in _JPEG or layout.nbpp == 8):
        description["nbpp"] = layout.nbpp
    if ic not in ("C1", "M1") and (layout.abpp <= 12 or ic not in ("C3", "M3")):
        description["abpp"] = min(layout.abpp, layout.nbpp)
    description |= _representation(layout, ic, report)
    if layout.bands == 1 and len(header.lutd[0]) in (1, 3):
        description |= {"lutd": header.lutd, "irepband": header.irepband}
    if ic in _LOSSY and ic[1] == layout.ic[1]:
        report(f"{layout.ic} is decoded and compressed again, which may lose detail")
    if mask:
        description |= _masking(layout, mask, description, report)
    return description


def decoded_representation(layout: Layout) -> dict[str, Any]:
    """The fields that change when the decoded values are stored in another way."""
    if layout.irep == "YCbCr601" and layout.ic in _JPEG and layout.imode != "S":
        return {"irep": "RGB", "irepband": ["R", "G", "B"]}
    if layout.irep == "MULTI" and layout.bands == 1:  # Only JPEG 2000 may say so.
        return {"irep": "MONO"}
    return {}


def needs_rgb(layout: Layout, ic: str) -> bool:
    """Whether decoded values are still Y, Cb and Cr, and the encoder of `ic` takes only RGB."""
    is_ycbcr = layout.irep == "YCbCr601" and layout.bands == 3 and layout.dtype == np.uint8
    return is_ycbcr and not decoded_representation(layout) and ic not in _ANY_DEPTH


def to_rgb(ycbcr: Pixels) -> Pixels:
    centred = ycbcr - np.array([0, 128, 128], np.float32)[:, None, None]
    rgb: Pixels = np.tensordot(RGB_FROM_YCBCR, centred, 1).round().clip(0, 255).astype(np.uint8)
    return rgb


def _representation(layout: Layout, ic: str, report: Report) -> dict[str, Any]:
    irep = decoded_representation(layout).get("irep", layout.irep)
    if irep in ("RGB", "YCbCr601") and layout.bands == 3 and ic not in _ANY_DEPTH:
        if layout.dtype == np.uint8:
            return {}  # The codec says how it stores 8-bit colour.
        if irep == "RGB" and ic in _JPEG:
            report(f"IREP became MULTI, as RGB in {ic} has 8 bits")
            return {"irep": "MULTI", "irepband": ["R", "G", "B"]}
    if layout.irep == "MULTI" != irep:
        report(f"IREP became {irep}, as MULTI needs several bands")
    return {"irep": irep}


def _masking(
    layout: Layout, mask: Mask, description: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    absent = [n for n, offset in enumerate(mask.blocks) if offset == NOT_RECORDED]
    pad, ic = pad_value(mask, layout), description["compression"]
    if pad is None and absent and layout.ic == "M4" and 0 < layout.palette_size < 256:
        pad = layout.palette_size
    # VQ turns colours into palette indices, of which none need stand for the pad value.
    if pad is not None and ic in _WITH_PAD_CODE and (ic != "M4" or layout.bands == 1):
        return {"pad": pad}
    block = description.get("block")
    same_blocks = (layout.block_height, layout.block_width) in (block, (block, block))
    if not pad and "M" in ic and same_blocks and layout.block_bands == layout.bands:
        if pad is not None:
            report(f"dropped the pad code: {ic} has none")
        return {"absent": [divmod(number, layout.blocks_across) for number in absent]}
    if absent or pad is not None:
        report(f"dropped the mask: absent and pad pixels are stored as the value {pad or 0}")
    return {}
