"""Groups of fields that NITF 2.0 and 2.1 have in common."""

import re
from collections.abc import Callable
from typing import NamedTuple

from nitfstream.format.compression import compression
from nitfstream.format.fields.table import Field, Item, Lookahead, Nonstandard, Repeat, Scope, When
from nitfstream.format.segments import LENGTH_FIELDS, TAGS, SegmentKind

CLASSIFICATIONS = ("T", "S", "C", "R", "U")
MAGNIFICATION = r"[0-9]+\.?[0-9]*|\.[0-9]+|/[0-9]{1,3}"
"""A pattern for the values of IMAG."""


class ExtensionArea(NamedTuple):
    """A header's room for TREs: the names of its length, overflow and data fields."""

    length: str
    overflow: str
    data: str


UDHD = ExtensionArea("udhdl", "udhofl", "udhd")
XHD = ExtensionArea("xhdl", "xhdlofl", "xhd")
UDID = ExtensionArea("udidl", "udofl", "udid")
IXSHD = ExtensionArea("ixshdl", "ixsofl", "ixshd")
SXSHD = ExtensionArea("sxshdl", "sxsofl", "sxshd")
LXSHD = ExtensionArea("lxshdl", "lxsofl", "lxshd")
TXSHD = ExtensionArea("txshdl", "txsofl", "txshd")

# By the kind of header, None being the file header. The last area of each is the usual one.
AREAS: dict[SegmentKind | None, tuple[ExtensionArea, ...]] = {
    None: (UDHD, XHD),
    SegmentKind.IMAGE: (UDID, IXSHD),
    SegmentKind.GRAPHIC: (SXSHD,),
    SegmentKind.SYMBOL: (SXSHD,),
    SegmentKind.LABEL: (LXSHD,),
    SegmentKind.TEXT: (TXSHD,),
    SegmentKind.DES: (),
    SegmentKind.RES: (),
}


def number(name: str, width: int, default: int | None = 0, allowed: range | None = None) -> Field:
    """Return a field for a BCS-N positive integer that must be filled in."""
    allowed = allowed or range(10**width)
    return Field(name, width, "int", default=default, allowed=allowed, required=True)


def code(name: str, width: int, *allowed: str) -> Field:
    """Return a field that must hold one of the `allowed` codes. The first is the default."""
    return Field(name, width, default=allowed[0], allowed=allowed, required=True)


def location(name: str) -> Field:
    return Field(name, 10, "location", default=(0, 0), required=True)


def tag(kind: SegmentKind) -> Field:
    text = TAGS[kind].decode()
    return code(text, 2, text)


def levels(prefix: str) -> tuple[Item, ...]:
    """Return the fields of a display level, an attachment level and a location (2500C 5.3)."""
    return (
        number(f"{prefix}dlvl", 3, 1, range(1, 1000)),
        number(f"{prefix}alvl", 3, 0, range(999)),
        location(f"{prefix}loc"),
    )


def extensions(area: ExtensionArea) -> tuple[Item, ...]:
    return (
        number(area.length, 5),
        When(
            lambda s: s[area.length],
            number(area.overflow, 3),
            Field(area.data, lambda s: s[area.length] - 3, "bytes"),
        ),
    )


def lengths(kind: SegmentKind, subheader_width: int, data_width: int) -> tuple[Item, ...]:
    names = LENGTH_FIELDS[kind]
    length = "full-range-length" if kind == SegmentKind.RES else "length"
    return (
        number(names.number, 3),
        Repeat(
            names.number,
            Field(names.subheader, subheader_width, length, required=True),
            Field(names.data, data_width, length, required=True),
        ),
    )


def user_fields(prefix: str) -> tuple[Item, ...]:
    return (
        number(f"{prefix}shl", 4),
        When(lambda s: s[f"{prefix}shl"], Field(f"{prefix}shf", f"{prefix}shl", "bytes")),
    )


def overflow_link(is_overflow: Callable[[Scope], bool]) -> tuple[Item, ...]:
    """Return DESOFLW and DESITEM, which some producers write in other DESs too, blank or not."""
    return When(is_overflow, *_LINK), Nonstandard(
        lambda s: not is_overflow(s), _LINK_LOOKAHEADS, *_LINK
    )


ENCRYP = number("encryp", 1, 0, range(1))
TXTFMT = code("txtfmt", 3, "STA", "MTF", "UT1", "U8S")

IMAGE_SIZE: tuple[Item, ...] = (
    Field("isorce", 42, "latin"),
    Field("nrows", 8, "length", allowed=range(1, 10**8), required=True),
    number("ncols", 8, None, range(1, 10**8)),
    code("pvtype", 3, "INT", "B", "SI", "R", "C"),
    Field("irep", 8, default="MONO", required=True),
    Field("icat", 8, default="VIS", required=True),
    number("abpp", 2, None, range(1, 97)),
    code("pjust", 1, "R", "L"),
)

IMAGE_CODING: tuple[Item, ...] = (
    number("nicom", 1),
    Repeat("nicom", Field("icom", 80, "latin")),
    Field("ic", 2, default="NC", required=True),
    When(lambda s: not compression(s["ic"]).is_raw, Field("comrat", 4)),
    number("nbands", 1, 1),
    When(lambda s: not s["nbands"], number("xbands", 5, None, range(10, 100_000))),
)

IMAGE_STRUCTURE: tuple[Item, ...] = (
    Repeat(
        lambda s: s["nbands"] or s["xbands"] or 0,
        Field("irepband", 2),
        Field("isubcat", 6),
        code("ifc", 1, "N"),
        Field("imflt", 3),
        number("nluts", 1, 0, range(5)),
        When(lambda s: s["nluts"], number("nelut", 5, None, range(1, 65_537))),
        Repeat("nluts", Field("lutd", lambda s: s["nelut"] or 0, "bytes")),
    ),
    number("isync", 1, 0, range(1)),
    code("imode", 1, "B", "P", "R", "S"),
    number("nbpr", 4, 1, range(1, 10_000)),
    number("nbpc", 4, 1, range(1, 10_000)),
    number("nppbh", 4, 0, range(8193)),
    number("nppbv", 4, 0, range(8193)),
    number("nbpp", 2, None, range(1, 97)),
    *levels("i"),
    Field("imag", 4, default="1.0", required=True),
    *extensions(UDID),
    *extensions(IXSHD),
)


_AREA_NAMES = ("UDHD", "XHD", "UDID", "IXSHD", "SXSHD", "LXSHD", "TXSHD")

_LINK = (Field("desoflw", 6, allowed=_AREA_NAMES, required=True), number("desitem", 3))
_NAMED_LINK = "(" + "|".join(f"{name:6}" for name in _AREA_NAMES) + ")[0-9]{3}"
_LINK_LOOKAHEADS = (
    Lookahead(4, re.compile(rb"[A-Z ]{4}"), "DESSHL"),
    Lookahead(13, re.compile(f"({_NAMED_LINK}| {{9}})[0-9]{{4}}".encode()), "DESOFLW"),
)
