"""Metafiles and graphic segments, spelt out from MIL-STD-2301A and 2500C table A-5."""

import struct

from tests.support import SECURITY

Y_DOWN, Y_UP = (0, 32767, 32767, 0), (0, 0, 32767, 32767)
RED, GREEN, BLUE, WHITE = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 255)

_NUMERIC = {
    "transparency": (3, 4),
    "polyline": (4, 1),
    "polygon": (4, 7),
    "polygon_set": (4, 8),
    "rectangle": (4, 11),
    "circle": (4, 12),
    "arc": (4, 15),
    "closed_arc": (4, 16),
    "ellipse": (4, 17),
    "elliptical_arc": (4, 18),
    "closed_elliptical_arc": (4, 19),
    "line_type": (5, 2),
    "line_width": (5, 3),
    "font": (5, 10),
    "height": (5, 15),
    "orientation": (5, 16),
    "interior": (5, 22),
    "hatch": (5, 24),
    "edge_type": (5, 27),
    "edge_width": (5, 28),
    "edges": (5, 30),
}
_COLOURS = {
    "auxiliary": (3, 3),
    "line_colour": (5, 4),
    "text_colour": (5, 14),
    "fill_colour": (5, 23),
    "edge_colour": (5, 29),
}


def element(group, number, parameters=b""):
    size = len(parameters)
    head = struct.pack(">H", group << 12 | number << 5 | min(size, 31))
    return head + (struct.pack(">H", size) if size >= 31 else b"") + parameters + bytes(size % 2)


def numbers(*values):
    return struct.pack(f">{len(values)}h", *values)


def string(letters):
    return bytes([len(letters)]) + letters.encode("latin-1")


def spell(**elements):
    """Elements in the order given. A text is (x, y, letters)."""
    return b"".join(_spelt(name, value) for name, value in elements.items())


def _spelt(name, value):
    if name == "text":
        return element(4, 4, numbers(*value[:2], 1) + string(value[2]))
    if name in _COLOURS:
        return element(*_COLOURS[name], bytes(value))
    return element(*_NUMERIC[name], numbers(*(value if isinstance(value, tuple) else [value])))


def metafile(body=b"", *, extent=Y_DOWN, fonts=("HELVETICA",), **elements):
    """A metafile that keeps to the profile, with `body` and then `elements` in its picture."""
    parts = [
        element(0, 1, string("test")),
        element(1, 1, numbers(1)),
        element(1, 11, numbers(1, -1, 1)),
        element(1, 2, string("NITF/CGM-APP-2.0")),
        element(1, 13, b"".join(map(string, fonts))),
        element(0, 3, string("picture")),
        element(2, 2, numbers(1)),
        element(2, 6, numbers(*extent)),
        element(0, 4),
        body + spell(**elements),
        element(0, 5),
        element(0, 2),
    ]
    return b"".join(parts)


def graphic_subheader(levels=(2, 0), sloc=(0, 0), sbnd1=(0, 0), sbnd2=(99, 99), name=""):
    fields = b"%03d%03d%05d%05d%05d%05dC%05d%05d" % (*levels, *sloc, *sbnd1, *sbnd2)
    start = f"SY{'GRAPHIC':10}{name:20}".encode()
    return start + SECURITY + b"0C" + b"0" * 13 + fields + b"0" * 7
