"""Where the parts of a VQ image's data lie: the mask, the VQ header, the codebook and the codes.

188-199 figure 7 fixes their order. An RPF frame may store them in any order, and may have a mask
although IC is C4; its location table (`format/rpf.py`) then says where each one is.

    figure 7, M4    IMDATOFF  mask  display  compression  lookup  codes
    NGA, C4         IMDATOFF  mask  display  compression  lookup  codes
    GDAL, C4                  mask  compression  display  lookup  codes

The table may be stale, so it is believed only as far as the data bears it out. In order of
preference, we take it as it stands; with only the lookup subsection moved; with everything moved
by the same distance, as when a header has been edited; or not at all. Nothing here consumes a
byte, and the codes must come last, so one pass over a pipe is enough.
"""

import re
from typing import NamedTuple

from nitfstream.codecs.bits import packed_size
from nitfstream.codecs.blocks import read_mask
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.splitting import Cursor, Note, Waiting
from nitfstream.codecs.vq.header import Head, Lookup, Places, read_header
from nitfstream.errors import FormatError
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.rpf import Component

STALE_LOCATIONS = "rpf-locations"

# RPF's mask is that of NITF without IMDATOFF.
_IMDATOFF_SIZE = 4
# The offset and the length of the lookup records, as every known frame gives them.
_LOOKUP_START = re.compile(rb"\0\0\0\x06\0\x0e")
_SEARCHED = 2048
# The parts before the codes take 66 kB in a real frame. A wild offset must not fill the memory.
_FARTHEST = 1 << 20


class Sections(NamedTuple):
    """Positions count from the start of the data field."""

    places: Places
    head: Head
    lookups: list[Lookup]
    codes: int
    mask: Mask | None
    mask_start: int
    """Where the mask's IMDATOFF is, or would be."""
    notes: tuple[Note, ...]


def find_sections(cursor: Cursor, layout: Layout) -> Waiting[Sections]:
    """The cursor is at the start of the data field."""
    stated = {each.component: each.offset - cursor.file_offset for each in layout.rpf_locations}
    if Component.LOOKUP not in stated:
        return (yield from _in_standard_order(cursor, layout))
    if sections := (yield from _as_located(cursor, layout, stated)):
        return sections
    if (lookup := (yield from _search_lookup(cursor, stated[Component.LOOKUP]))) is not None:
        distance = lookup - stated[Component.LOOKUP]
        moved = {component: start + distance for component, start in stated.items()}
        for starts in (stated | {Component.LOOKUP: lookup}, moved):
            if sections := (yield from _as_located(cursor, layout, starts, mended=True)):
                return _stale(sections, f"is {abs(distance)} bytes off for the VQ codebook")
    sections = yield from _in_standard_order(cursor, layout)
    return _stale(sections, "does not lead to the VQ codebook")


def _as_located(
    cursor: Cursor, layout: Layout, starts: dict[int, int], *, mended: bool = False
) -> Waiting[Sections | None]:
    """None if the VQ header is not where `starts` has it."""
    places = Places(
        starts.get(Component.DISPLAY), starts.get(Component.COMPRESSION), starts[Component.LOOKUP]
    )
    header = yield from _header_if_there(cursor, layout, places)
    is_stale = header is None
    if header is None and not mended:
        # The codebook is where it should be, and RPF fixes the rest of the header.
        places = Places(None, None, places.lookup)
        header = yield from _header_if_there(cursor, layout, places)
    if header is None:
        return None
    sections = Sections(places, *header, _codebook_end(places, header[1]), None, 0, ())
    if is_stale:
        sections = _stale(sections, "does not lead to the VQ parameters")
    sections = yield from _with_located_mask(cursor, layout, sections, starts.get(Component.MASK))
    if (codes := starts.get(Component.CODES)) is None:
        return _at_imdatoff(sections) if layout.masked else sections
    if codes < sections.codes or (
        codes > sections.codes and _overruns(cursor, layout, sections, codes)
    ):
        return _stale(sections, "does not lead to the VQ codes")
    sections = sections._replace(codes=codes)
    return _checking_imdatoff(sections) if layout.masked and not sections.mask_start else sections


def _header_if_there(
    cursor: Cursor, layout: Layout, places: Places
) -> Waiting[tuple[Head, list[Lookup]] | None]:
    if not all(0 <= start < _FARTHEST for start in places if start is not None):
        return None
    try:
        head, lookups = yield from read_header(cursor, places, _FARTHEST)
    except FormatError:
        return None
    if layout.block_height % head.image_rows or layout.block_width % head.codes_per_row:
        return None
    return head, lookups


def _search_lookup(cursor: Cursor, stated: int) -> Waiting[int | None]:
    """Look just after the stated place, and then near the start of the data."""
    for start in (stated, 0):
        if 0 <= start < _FARTHEST:
            yield from cursor.has(start + _SEARCHED)
            if match := _LOOKUP_START.search(cursor.peek(start, start + _SEARCHED)):
                return start + match.start()
    return None


def _with_located_mask(
    cursor: Cursor, layout: Layout, sections: Sections, start: int | None
) -> Waiting[Sections]:
    if layout.masked and start != 0:  # The mask that IC announces has the last word.
        start = None
    if start is not None:
        try:
            if 0 <= start < _FARTHEST:
                return (yield from _with_mask(cursor, layout, sections, start - _IMDATOFF_SIZE))
        except FormatError:
            pass
        sections = _stale(sections, "does not lead to the mask")
    if layout.masked:
        return (yield from _with_mask(cursor, layout, sections, 0))
    return sections


def _in_standard_order(cursor: Cursor, layout: Layout) -> Waiting[Sections]:
    try:
        return (yield from _one_after_another(cursor, layout, masked=layout.masked))
    except FormatError as error:
        fault = error
    # A frame that has lost its location table may still have the mask that only the table told of.
    try:
        if not layout.masked:
            sections = yield from _one_after_another(cursor, layout, masked=True)
            return _noted(sections, "mask-layout", "the data opens with a mask, but IC is C4")
    except FormatError:
        pass
    raise fault


def _one_after_another(cursor: Cursor, layout: Layout, *, masked: bool) -> Waiting[Sections]:
    start = (yield from read_mask(cursor, layout)).size if masked else 0
    places = Places.together(start)
    if masked and not (yield from _header_if_there(cursor, layout, places)):
        late = Places.together(start + 1)
        places = late if (yield from _header_if_there(cursor, layout, late)) else places
    head, lookups = yield from read_header(cursor, places)
    sections = Sections(places, head, lookups, _codebook_end(places, lookups), None, 0, ())
    return (
        _at_imdatoff((yield from _with_mask(cursor, layout, sections, 0))) if masked else sections
    )


def _with_mask(cursor: Cursor, layout: Layout, sections: Sections, start: int) -> Waiting[Sections]:
    """Some frames have a byte too many before the block offsets, which then make no sense."""
    mask = yield from read_mask(cursor, layout, start)
    size = _block_size(layout, sections.head)

    def is_regular(table: Mask) -> bool:
        whole_blocks = range(0, size * len(table.blocks), size)
        return all(at == NOT_RECORDED or at in whole_blocks for at in table.blocks)

    if not is_regular(mask) and start + mask.size not in sections.places:
        late = yield from read_mask(cursor, layout, start, slack=1)
        if is_regular(late):
            mask = late
            sections = _noted(sections, "mask-layout", "the block offsets start one byte late")
    return sections._replace(mask=mask, mask_start=start)


def _at_imdatoff(sections: Sections) -> Sections:
    assert sections.mask is not None
    codes = max(sections.codes, sections.mask.data_offset)
    return _checking_imdatoff(sections._replace(codes=codes))


def _checking_imdatoff(sections: Sections) -> Sections:
    assert sections.mask is not None
    if (stated := sections.mask.data_offset) == sections.codes:
        return sections
    message = f"IMDATOFF is {stated}, but the blocks start at {sections.codes}"
    return _noted(sections, "mask-offset", message)


def _codebook_end(places: Places, lookups: list[Lookup]) -> int:
    return places.lookup + max(lookup.extent.stop for lookup in lookups)


def _block_size(layout: Layout, head: Head) -> int:
    return packed_size(layout.block_bands * head.image_rows * head.codes_per_row, head.code_bits)


def _overruns(cursor: Cursor, layout: Layout, sections: Sections, codes: int) -> bool:
    """Whether blocks that start at `codes` would end after the data field does."""
    if cursor.length is None or layout.rows is None:
        return False
    size = _block_size(layout, sections.head)
    last = size * (layout.block_count - 1)
    if sections.mask and sections.mask.blocks:
        last = max((at for at in sections.mask.blocks if at != NOT_RECORDED), default=-size)
    return codes + last + size > cursor.length


def _stale(sections: Sections, fault: str) -> Sections:
    return _noted(sections, STALE_LOCATIONS, f"the location table in RPFIMG {fault}")


def _noted(sections: Sections, code: str, message: str) -> Sections:
    return sections._replace(notes=(*sections.notes, Note(code, message)))
