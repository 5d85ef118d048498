"""Which rules apply to an image's data field, and the size of one that is not compressed."""

from dataclasses import replace

from nitfstream.codecs.blocks import read_mask
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.raw import RawDecoder
from nitfstream.errors import NitfError
from nitfstream.format.rules.findings import Findings, Part
from nitfstream.format.rules.images import plain_compression
from nitfstream.validation import jpeg, masks, vq
from nitfstream.validation.data import Checking, ImageData

_RULES = {"C3": jpeg.check, "C5": jpeg.check, "I1": jpeg.check}


def check_data(data: ImageData) -> Checking:
    layout = Layout.of(data.image.header)
    if layout.masked and layout.rows is None:  # The table's size depends on the height.
        return
    if plain_compression(data.image) == "C4":
        yield from vq.check(data, layout)
    elif layout.masked:
        mask = yield from read_mask(data, layout)
        yield from masks.check(data, layout, mask)
        data.inbox.take(mask.size)
    if rules := _RULES.get(plain_compression(data.image)):
        yield from rules(data, layout)


def check_size(file: Part, image: Part) -> Findings:
    """The parser reports data that is too short."""
    if image.header.ic != "NC" or image.length is None:
        return
    try:
        layout = Layout.of(image.header, may_be_growing=False)
        shape = layout.block_bands, layout.block_height, layout.block_width
        block = RawDecoder(shape, layout.imode, layout.nbpp, layout.dtype)
    except NitfError:
        return
    if image.length > (size := layout.block_count * block.size):
        message = f"found {image.length}, but the blocks take {size} bytes"
        report = file.error
        # GDAL and most producers do this, and so does our writer, so that they can read it.
        aligned = layout.block_count * replace(block, aligned_bands=True).size
        if layout.imode == "B" and image.length == aligned:
            report, message = file.warning, f"{message}; each band starts on a byte of its own"
        yield report(f"li{image.index + 1:03}", message, "2500C 5.4.3.3.1")
