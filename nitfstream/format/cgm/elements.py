"""The binary encoding of a metafile: bytes in, elements out.

The profile fixes every precision, so each element can be read without knowing those before it.
Reading raises nothing, and its time is linear in the bytes. What cannot be read becomes a `Fault`.
"""

import struct
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from nitfstream.limits import METAFILE_BYTES

_LONG_FORM = 31
_LONG_STRING = 255
_CONTINUED = 0x8000
_NO_OP = (0, 0)


class ElementKind(Enum):
    """The elements of the profile: class, id, and parameters.

    `h` is a signed number of two bytes, `B` one byte of a colour, and `s` a string. What follows
    `*` is repeated to the end of the element.
    """

    BEGIN_METAFILE = 0, 1, "*s"
    END_METAFILE = 0, 2, ""
    BEGIN_PICTURE = 0, 3, "*s"
    BEGIN_PICTURE_BODY = 0, 4, ""
    END_PICTURE = 0, 5, ""
    METAFILE_VERSION = 1, 1, "h"
    METAFILE_DESCRIPTION = 1, 2, "*s"
    METAFILE_ELEMENT_LIST = 1, 11, "h*hh"
    FONT_LIST = 1, 13, "*s"
    COLOUR_SELECTION_MODE = 2, 2, "h"
    LINE_WIDTH_SPECIFICATION_MODE = 2, 3, "h"
    EDGE_WIDTH_SPECIFICATION_MODE = 2, 5, "h"
    VDC_EXTENT = 2, 6, "hhhh"
    AUXILIARY_COLOUR = 3, 3, "BBB"
    TRANSPARENCY = 3, 4, "h"
    POLYLINE = 4, 1, "hh*hh"
    TEXT = 4, 4, "hhhs"
    POLYGON = 4, 7, "hh*hh"
    POLYGON_SET = 4, 8, "hhh*hhh"
    RECTANGLE = 4, 11, "hhhh"
    CIRCLE = 4, 12, "hhh"
    CIRCULAR_ARC_CENTRE = 4, 15, "h" * 7
    CIRCULAR_ARC_CENTRE_CLOSE = 4, 16, "h" * 8
    ELLIPSE = 4, 17, "h" * 6
    ELLIPTICAL_ARC = 4, 18, "h" * 10
    ELLIPTICAL_ARC_CLOSE = 4, 19, "h" * 11
    LINE_TYPE = 5, 2, "h"
    LINE_WIDTH = 5, 3, "h"
    LINE_COLOUR = 5, 4, "BBB"
    TEXT_FONT_INDEX = 5, 10, "h"
    TEXT_COLOUR = 5, 14, "BBB"
    CHARACTER_HEIGHT = 5, 15, "h"
    CHARACTER_ORIENTATION = 5, 16, "hhhh"
    INTERIOR_STYLE = 5, 22, "h"
    FILL_COLOUR = 5, 23, "BBB"
    HATCH_INDEX = 5, 24, "h"
    EDGE_TYPE = 5, 27, "h"
    EDGE_WIDTH = 5, 28, "h"
    EDGE_COLOUR = 5, 29, "BBB"
    EDGE_VISIBILITY = 5, 30, "h"

    def __init__(self, group: int, number: int, parameters: str) -> None:
        self.group = group
        self.number = number
        self.parameters = parameters

    def __str__(self) -> str:
        return self.name.replace("_", " ")


_KINDS = {(kind.group, kind.number): kind for kind in ElementKind}


class Element(NamedTuple):
    """One decoded element. `offset` counts from the start of the metafile."""

    kind: ElementKind
    offset: int
    numbers: tuple[int, ...]
    strings: tuple[str, ...]


class Fault(NamedTuple):
    """A departure from the profile. `offset` counts from the start of the metafile."""

    offset: int
    message: str
    is_malformed: bool = False
    """Whether the encoding itself is broken, so that no reader of CGM could take it."""


def read_elements(data: bytes) -> Iterator[Element | Fault]:
    """Yield every element up to END METAFILE, and a fault for each that cannot be used."""
    if data[:1] != b"\0":  # A metafile opens with a delimiter, or with padding.
        # Not malformed: CGM has other encodings, and the writer has always let any bytes through.
        yield Fault(0, "the data is not a binary CGM, which starts with BEGIN METAFILE", False)
        return
    at = 0
    while at < len(data):
        if at >= METAFILE_BYTES:
            yield Fault(at, f"only the first {METAFILE_BYTES:,} bytes of the metafile are read")
            return
        word = int.from_bytes(data[at : at + 2])
        code = word >> 12, word >> 5 & 127
        kind = _KINDS.get(code)
        parameters, end = _parameters(data, at + 2, word & _LONG_FORM)
        if parameters is None:
            yield Fault(at, f"the metafile ends in the middle of {kind or 'an element'}", True)
            return
        if kind:
            yield from _decode(kind, at, parameters)
        elif code != _NO_OP:
            name = f"the element of class {code[0]} and id {code[1]}"
            yield Fault(at, f"{name} is not in the NITF profile of CGM, and is left out")
        if kind == ElementKind.END_METAFILE:
            if rest := len(data[end:].rstrip(b"\0")):
                yield Fault(end, f"{rest:,} bytes after END METAFILE are left out")
            return
        at = end
    yield Fault(len(data), "the metafile ends without END METAFILE", True)


def words(data: bytes) -> str:
    """Return the text that a metafile shows, a line for each TEXT element."""
    elements = (each for each in read_elements(data) if isinstance(each, Element))
    return "\n".join(each.strings[0] for each in elements if each.kind == ElementKind.TEXT)


def _parameters(data: bytes, at: int, length: int) -> tuple[bytes | None, int]:
    """Return an element's joined parameters, or None if cut, and the next element's offset."""
    partitions = []
    has_length_word = length == _LONG_FORM
    while True:
        if has_length_word:
            word = int.from_bytes(data[at : at + 2])
            at, length, has_length_word = at + 2, word & ~_CONTINUED, word >= _CONTINUED
        if at + length > len(data):
            return None, at
        partitions.append(data[at : at + length])
        at += length + length % 2
        if not has_length_word:
            return b"".join(partitions), at


def _decode(kind: ElementKind, offset: int, data: bytes) -> Iterator[Element | Fault]:
    once, _, repeated = kind.parameters.partition("*")
    layout = ">" + once.removesuffix("s")
    size = struct.calcsize(layout)
    if len(data) < size + once.endswith("s"):
        message = f"{kind} has only {len(data)} bytes of parameters, and is left out"
        yield Fault(offset, message, True)
        return
    numbers, rest = struct.unpack_from(layout, data), data[size:]
    strings: tuple[str, ...] = ()
    is_whole = True
    if kind.parameters.endswith("s"):
        strings, is_whole = _strings(rest)
    elif repeated:
        passes, spare = divmod(len(rest), 2 * len(repeated))
        numbers += struct.unpack_from(f">{passes * len(repeated)}h", rest)
        is_whole = not spare
    if not is_whole:
        yield Fault(offset, f"the last parameter of {kind} is cut short", True)
    yield Element(kind, offset, numbers, strings)


def _strings(data: bytes) -> tuple[tuple[str, ...], bool]:
    """Return the strings that fill `data`, and whether the last is whole."""
    strings, at = [], 0
    while at < len(data):
        if data[at] == _LONG_STRING:
            partitions, at, word = [], at + 1, _CONTINUED
            while word >= _CONTINUED:
                word = int.from_bytes(data[at : at + 2])
                start, at = at + 2, at + 2 + (word & ~_CONTINUED)
                partitions.append(data[start:at])
        else:
            start, at = at + 1, at + 1 + data[at]
            partitions = [data[start:at]]
        # Producers that write C strings count the terminator.
        strings.append(b"".join(partitions).rstrip(b"\0").decode("latin-1"))
    return tuple(strings), at == len(data)
