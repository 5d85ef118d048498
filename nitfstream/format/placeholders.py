"""What stands in a subheader for a value that its writer does not know yet.

Each has the size of the true value, and reads as no value at all, here and in other software.
"""

from functools import cache

from nitfstream.format.geo import blocka, rpc
from nitfstream.format.header import Header
from nitfstream.format.tre import Tre, split_tres

_ANY_CORNERS = {"icords": "G", "igeolo": "000000N0000000E" * 4}


@cache
def pending_rpc() -> Tre:
    """An RPC00B whose SUCCESS flag says that there is no model."""
    numbers = dict.fromkeys((*rpc.ERRORS, *rpc.NORMALISERS), 1)
    polynomials = dict.fromkeys(rpc.POLYNOMIALS, (0,) * 20)
    return Tre.from_fields("RPC00B", success=0, **numbers, **polynomials)


@cache
def pending_blocka() -> Tre:
    """A BLOCKA with blank corners."""
    return blocka.to_tre(None, blocka.MOST_ROWS, None)


def with_tre(image: Header, true: Tre) -> Header:
    """The subheader with a TRE in the room that was kept for its tag."""
    tres = split_tres(image.stored("ixshd"), "ixshd")[0]
    return image._replace(ixshd=b"".join(bytes(true if t.tag == true.tag else t) for t in tres))


def with_pending_corners(image: Header) -> Header:
    """The subheader with an IGEOLO of spaces. No field table would build that."""
    image = image._replace(**_ANY_CORNERS)
    raw = bytes(image)
    start, stop = next(span[2:] for span in image._spans() if span[0].name == "igeolo")
    return Header._parse(
        image.kind, image.version, raw[:start] + b" " * (stop - start) + raw[stop:]
    )


def with_height(image: Header, rows: int) -> Header:
    """A subheader that went out with 9s for its height, once the rows have been counted."""
    return image._replace(nrows=rows, nbpc=-(-rows // (image.nppbv or rows)))


def awaits_corners(image: Header) -> bool:
    stored = image.stored("igeolo")
    return stored is not None and not stored.strip(b" ")


def awaited(image: Header) -> list[str]:
    """What the subheader has only a placeholder for, in words."""
    found = {"corners": awaits_corners(image), "RPC": pending_rpc() in image.tres}
    return [name for name, is_awaited in found.items() if is_awaited]


def without_placeholders(image: Header) -> Header:
    """The subheader for a file in which the true values never came."""
    if awaits_corners(image):
        image = image._replace(icords=None)
    pending = bytes(pending_rpc()), bytes(pending_blocka())
    kept = stored = image.stored("ixshd") or b""
    for tre in split_tres(stored, "ixshd")[0][: len(pending)]:
        if bytes(tre) in pending:
            kept = kept.replace(bytes(tre), b"", 1)
    if kept == stored:
        return image
    if not kept and not image.ixsofl:
        return image._replace(ixshdl=0)
    return image._replace(ixshdl=image.ixshdl - len(stored) + len(kept), ixshd=kept)
