"""What a subheader says about colour: which bands to show, and through which tables."""

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.format.header import Header

_JPEG = ("C3", "M3", "I1")


def default_bands(header: Header) -> tuple[int, ...]:
    """The red, green and blue bands (or Y, Cb and Cr), or else the one band to show."""
    names = [(name or "").upper() for name in header.irepband]
    for wanted in (("R", "G", "B"), ("Y", "CB", "CR")):
        if set(wanted) <= set(names):
            return tuple(map(names.index, wanted))
    if len(names) >= 3 and header.irep in ("RGB", "YCbCr601"):
        return 0, 1, 2
    return (next((names.index(name) for name in ("LU", "M") if name in names), 0),)


def holds_ycbcr(header: Header) -> bool:
    """Whether pixels come as Y, Cb and Cr. The JPEG decoder has already made RGB of them."""
    return bool(header.irep == "YCbCr601" and header.ic not in _JPEG)


def is_rgb(header: Header) -> bool:
    """Whether pixels are red, green and blue, in that order, and nothing else."""
    in_order = len(header.irepband) == 3 and default_bands(header) == (0, 1, 2)
    return in_order and not holds_ycbcr(header)


def lookup_table(header: Header, band: int) -> Pixels | None:
    """A band's LUT as (entries, 3) for colour or (entries, 1) for grey."""
    tables = header.lutd[band]
    if not tables or not tables[0] or header.pvtype not in ("INT", "B"):
        return None
    # Two tables are the high and the low byte of one grey value (table A-3, NLUTSn).
    used = tables[:3] if len(tables) >= 3 else tables[:1]
    return np.stack([np.frombuffer(table, np.uint8) for table in used], axis=1)


def palette(header: Header) -> Pixels | None:
    """The (entries, 3) colours that the stored values of a one-band image index, if they do."""
    shifted = header.pjust == "L" and header.abpp != header.nbpp
    if len(header.irepband) != 1 or header.nbpp > 16 or shifted:
        return None
    table = lookup_table(header, 0)
    if table is None and header.nbpp == 1 and header.pvtype != "SI":
        table = np.array([[0], [255]], np.uint8)
    return None if table is None else np.broadcast_to(table, (len(table), 3))
