"""The conforming images that GDAL, the most widely used reader, gets wrong.

The encoders choose a form that GDAL reads wherever there is one. What is left is named here, so
that `write`, `pack`, `convert` and salvage all warn of it in the same words. Each rule was found by
reading the writer's output with GDAL 3.10, and a test does so again.
"""

from nitfstream.codecs.layout import BlockLayout
from nitfstream.format.compression import Family

_WHOLE_BYTES = (8, 16, 32, 64)


def gdal_problem(
    layout: BlockLayout, pad: complex | None = None, *, has_absent: bool = False
) -> str | None:
    """Return a sentence on how GDAL fails to read an image, or None if it reads it right."""
    method = layout.compression
    is_unread = method.family in (Family.VQ, Family.LOSSLESS_JPEG) or method.is_high_throughput
    if is_unread or (method.family is Family.JPEG2000 and method.is_masked):
        return f"GDAL cannot read {layout.ic} ({method.title}) as nitfstream writes it"
    if layout.dtype == "int8":
        return "GDAL takes signed values of 8 bits for unsigned ones; it reads int16 right"
    if method.is_dct and layout.bands > 1 and layout.irep != "YCbCr601":
        return "GDAL misreads or refuses a JPEG of several bands, unless they are YCbCr601 colour"
    if method.family is Family.BILEVEL:
        return _bilevel_problem(layout, has_absent)
    if method.is_raw and (problem := _raw_problem(layout)):
        return problem
    if has_absent and not fills_with_pad(layout, pad):
        return f"GDAL reads the absent blocks as 0, and not as the pad value {pad}"
    return None


def fills_with_pad(layout: BlockLayout, pad: complex | None) -> bool:
    """Tell whether GDAL reads a block of nothing but pad pixels right if it is left out."""
    if layout.compression.family is Family.BILEVEL:
        return False
    # GDAL knows a pad value only at 8 bits. It reads no compressed image that has one.
    return not pad or layout.nbpp == 8 or not layout.compression.is_raw


def _bilevel_problem(layout: BlockLayout, has_absent: bool) -> str | None:
    if layout.block_width % 8:
        return "GDAL cannot read bi-level blocks whose width is not a multiple of 8"
    if not (layout.masked or _is_one_block(layout)):
        return "GDAL reads a bi-level image of several blocks only as M1"
    return "GDAL cannot read a bi-level image with absent blocks" if has_absent else None


def _raw_problem(layout: BlockLayout) -> str | None:
    if layout.dtype.kind in "ui" and layout.nbpp > 32:
        return f"the values are kept as {layout.dtype}, which GDAL cannot read from NITF"
    if layout.nbpp > 8 and layout.nbpp not in _WHOLE_BYTES:
        return f"GDAL misreads or refuses uncompressed values that are packed in {layout.nbpp} bits"
    if layout.nbpp < 8 and not (layout.bands == 1 and _is_one_block(layout)):
        return "GDAL reads values of fewer than 8 bits only as one block of one band"
    if layout.masked and layout.bands > 1 and layout.imode in ("B", "R"):
        return f"GDAL misreads a masked image of several bands in IMODE {layout.imode}"
    return None


def _is_one_block(layout: BlockLayout) -> bool:
    return layout.blocks_across == layout.blocks_down == 1
