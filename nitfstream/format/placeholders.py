"""Placeholders in an image subheader, for corners and an RPC that its writer does not know yet.

Each placeholder has the size of the true value, and reads as no value at all, here and in other
software.
"""

from functools import cache

from nitfstream.format.fields.decode import field_map
from nitfstream.format.geo import rpc
from nitfstream.format.geo.tres import BLOCKA_MAX_ROWS, blocka_tre
from nitfstream.format.header import Header, parse_header
from nitfstream.format.streaming_header import awaits_corners
from nitfstream.format.tre import Tre, split_tres

_ANY_CORNERS = {"icords": "G", "igeolo": "000000N0000000E" * 4}


@cache
def pending_rpc() -> Tre:
    """Return an RPC00B whose SUCCESS flag says that there is no model."""
    numbers = dict.fromkeys((*rpc.ERRORS, *rpc.NORMALISERS), 1)
    polynomials = dict.fromkeys(rpc.POLYNOMIALS, (0,) * 20)
    return Tre.from_fields("RPC00B", success=0, **numbers, **polynomials)


@cache
def pending_blocka() -> Tre:
    """Return a BLOCKA with blank corners."""
    return blocka_tre(None, BLOCKA_MAX_ROWS, None)


def with_tre(image: Header, true: Tre) -> Header:
    """Return a subheader with a TRE in the room that was kept for its tag."""
    tres = split_tres(image.stored("ixshd"), "ixshd")[0]
    return image._replace(ixshd=b"".join(bytes(true if t.tag == true.tag else t) for t in tres))


def with_pending_corners(image: Header) -> Header:
    """Return a subheader with an IGEOLO of spaces, which no field table would build."""
    image = image._replace(**_ANY_CORNERS)
    raw = bytes(image)
    start, stop = next(span[2:] for span in field_map(image).spans() if span[0].name == "igeolo")
    return parse_header(image.kind, image.version, raw[:start] + b" " * (stop - start) + raw[stop:])


def awaited(image: Header) -> list[str]:
    """Return the names of the values for which a subheader has only a placeholder."""
    found = {"corners": awaits_corners(image), "RPC": pending_rpc() in image.tres}
    return [name for name, is_awaited in found.items() if is_awaited]


def without_placeholders(image: Header) -> Header:
    """Return a subheader without its placeholders, for a file whose true values never came."""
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
