"""Carrying what a trailer changes in a subheader over to the copy that was made of it."""

from nitfstream.errors import UnsupportedError
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.tre import split_tres

# The copy has a height of its own, from the rows that came.
_HEIGHT = ("nrows", "nbpc")
# These say nothing of how the pixels are stored, nor of who may see them.
_DESCRIPTIVE = (
    "iid1",
    "iid",
    "iid2",
    "ititle",
    "idatim",
    "tgtid",
    "isorce",
    "icom",
    "icords",
    "igeolo",
)


def with_late_values(copy: Header, sent: Header, true: Header) -> Header:
    """`copy` was made from `sent`, which has turned out to be `true`."""
    areas = [area.data for area in AREAS[true.kind]]
    before = sent.fields()
    changes: dict[str, object] = {}
    for name, value in true.fields().items():
        if value == before.get(name) or name in _HEIGHT:
            continue
        if name in areas:
            changes[name] = _with_late_tres(name, copy, sent, true)
        elif name in _DESCRIPTIVE:
            changes[name] = value
        else:
            raise _too_late(name)
    if "igeolo" in changes:  # A chip has no ICORDS while its parent's corners are blank.
        changes["icords"] = true.icords
    return copy._replace(**changes)


def _with_late_tres(area: str, copy: Header, sent: Header, true: Header) -> bytes:
    """The copy may lack some of the TREs, so each that has changed is replaced where it lies."""
    kept, old, new = (header.stored(area) or b"" for header in (copy, sent, true))
    if kept == old:
        return new
    olds, news = split_tres(old, area)[0], split_tres(new, area)[0]
    if [len(tre.data) for tre in olds] != [len(tre.data) for tre in news]:
        raise _too_late(area)
    for before, after in zip(olds, news, strict=True):
        kept = kept.replace(bytes(before), bytes(after), 1)
    return kept


def _too_late(name: str) -> UnsupportedError:
    return UnsupportedError(
        "the trailer changes a subheader that has gone out; finalize the file first",
        field=name.upper(),
    )
