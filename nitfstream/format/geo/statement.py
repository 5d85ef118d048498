"""`Statement`: the fields and TREs by which a NITF file says where one of its images lies."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from nitfstream.format.tre import Tre

FILE_TAGS = ("GEOPSB", "PRJPSB", "RPFHDR")
"""The TREs of a file header that bear on where its images lie."""

POSITION_TAGS = ("BLOCKA", "GEOLOB", "MAPLOB", "GEOPSB", "PRJPSB", "ICHIPA", "ICHIPB")
"""The TREs of an image that count its own pixels, or name the system of a TRE that does."""


class Setting(NamedTuple):
    """What a subheader needs to know of the file that holds it."""

    tres: tuple[Tre, ...] = ()
    """Those of the file header's TREs that `FILE_TAGS` names."""
    offset: int | None = None
    """Where the subheader starts, from the first byte of the file."""

    @classmethod
    def of(cls, file_tres: Iterable[Tre], offset: int | None = None) -> "Setting":
        return cls(tuple(tre for tre in file_tres if tre.tag in FILE_TAGS), offset)


class Statement(NamedTuple):
    rows: int | None
    cols: int
    icords: str | None = None
    igeolo: str | None = None
    tres: tuple[Tre, ...] = ()
    file_tres: tuple[Tre, ...] = ()
    rpf_offset: int | None = None
    """Where the data of RPFIMG starts, from the first byte of the file."""

    def find(self, tag: str) -> Tre | None:
        """The image's first TRE of a tag, or else the file's."""
        return next((tre for tre in (*self.tres, *self.file_tres) if tre.tag == tag), None)

    def fields(self, tag: str) -> dict[str, Any]:
        tre = self.find(tag)
        return (tre and tre.fields) or {}

    def without(self, *tags: str) -> "Statement":
        return self._replace(tres=tuple(tre for tre in self.tres if tre.tag not in tags))

    def with_tre(self, new: Tre) -> "Statement":
        """The TRE takes the position and the area of the first of its tag, and the others go."""
        at = next((at for at, tre in enumerate(self.tres) if tre.tag == new.tag), len(self.tres))
        area = self.tres[at].area if at < len(self.tres) else None
        others = self.without(new.tag).tres
        return self._replace(tres=(*others[:at], Tre(new.tag, new.data, area), *others[at:]))
