"""What the NITF profile asks of a metafile beyond its encoding (2301A 5.2)."""

from collections.abc import Collection, Iterator

from nitfstream.format.cgm.elements import Element, Fault, Kind, read_elements
from nitfstream.format.cgm.shapes import DASHES, HATCHES

# The values that an element's last parameter may have.
_ALLOWED: dict[Kind, Collection[int]] = {
    Kind.COLOUR_SELECTION_MODE: (1,),
    Kind.LINE_WIDTH_SPECIFICATION_MODE: (0,),
    Kind.EDGE_WIDTH_SPECIFICATION_MODE: (0,),
    Kind.TRANSPARENCY: (0, 1),
    Kind.CIRCULAR_ARC_CENTRE_CLOSE: (0, 1),
    Kind.ELLIPTICAL_ARC_CLOSE: (0, 1),
    Kind.LINE_TYPE: DASHES,
    Kind.EDGE_TYPE: DASHES,
    Kind.INTERIOR_STYLE: (1, 3, 4),
    Kind.HATCH_INDEX: HATCHES,
    Kind.EDGE_VISIBILITY: (0, 1),
}
_SIZES = Kind.LINE_WIDTH, Kind.EDGE_WIDTH, Kind.CHARACTER_HEIGHT, Kind.CIRCLE
_REQUIRED = (
    Kind.BEGIN_METAFILE,
    Kind.METAFILE_VERSION,
    Kind.METAFILE_ELEMENT_LIST,
    Kind.METAFILE_DESCRIPTION,
    Kind.BEGIN_PICTURE,
    Kind.COLOUR_SELECTION_MODE,
    Kind.VDC_EXTENT,
    Kind.BEGIN_PICTURE_BODY,
    Kind.END_PICTURE,
)
# Each delimiter comes once. Between them come the elements of these classes.
_ORDER: tuple[Kind | int, ...] = (
    Kind.BEGIN_METAFILE,
    1,
    Kind.BEGIN_PICTURE,
    2,
    Kind.BEGIN_PICTURE_BODY,
    3,
    Kind.END_PICTURE,
    Kind.END_METAFILE,
)
_MOST_VERTICES = 4096
_NUMBERS_PER_VERTEX = {Kind.POLYLINE: 2, Kind.POLYGON: 2, Kind.POLYGON_SET: 3}


def check_values(element: Element) -> Iterator[Fault]:
    """Values that the profile does not have, and that a picture can only come near."""
    kind, at, numbers, _ = element
    if kind in _ALLOWED and numbers[-1] not in _ALLOWED[kind]:
        allowed = ", ".join(map(str, _ALLOWED[kind]))
        yield Fault(at, f"{kind} has the value {numbers[-1]}, but the profile has only {allowed}")
    elif kind in _SIZES and numbers[-1] < 0:
        yield Fault(at, f"{kind} has the negative size {numbers[-1]}")
    elif kind == Kind.CHARACTER_ORIENTATION and (numbers[0] or numbers[3]):
        yield Fault(at, f"{kind} is {numbers}, but the profile has only upright text")


def check_structure(data: bytes) -> Iterator[Fault]:
    """Departures that change nothing in our picture, but that another reader may refuse."""
    seen: set[Kind] = set()
    stage, fonts, is_in_order = 0, 0, True
    for element in read_elements(data):
        if isinstance(element, Fault):
            continue
        kind, at, numbers, strings = element
        own = _ORDER.index(min(kind.group, 3) or kind)
        if is_in_order and (own < stage or (kind in seen and not kind.group)):
            is_in_order = False
            yield Fault(at, f"{kind} is out of order for a metafile of one picture")
        stage = own
        seen.add(kind)
        if kind == Kind.FONT_LIST:
            fonts = len(strings)
        elif kind == Kind.TEXT_FONT_INDEX and not 1 <= numbers[0] <= max(fonts, 1):
            yield Fault(at, f"{kind} is {numbers[0]}, but the FONT LIST has {fonts} names")
        elif kind == Kind.METAFILE_VERSION and numbers != (1,):
            yield Fault(at, f"{kind} is {numbers[0]}, but the profile has only version 1")
        elif (each := _NUMBERS_PER_VERTEX.get(kind)) and len(numbers) > each * _MOST_VERTICES:
            count = len(numbers) // each
            yield Fault(at, f"{kind} has {count:,} vertices; readers need take {_MOST_VERTICES:,}")
    # What a cut metafile lacks follows from the cut.
    missing = [str(kind) for kind in _REQUIRED if kind not in seen]
    if missing and Kind.END_METAFILE in seen:
        yield Fault(0, f"the metafile lacks {', '.join(missing)}, which the profile requires")
