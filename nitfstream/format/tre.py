"""Tagged record extensions: a six-character tag, a five-digit length, and data (2500C 5.8.1)."""

import re
from dataclasses import field
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, overload

from nitfstream.errors import UsageError
from nitfstream.format.extensions import registry
from nitfstream.frozen import frozen

_FRAME = re.compile(rb"([\x21-\x7e][\x20-\x7e]{5})([0-9]{5})")
# A length may have spaces only after a tag of the usual form, so free text is not taken for a TRE.
_PADDED_FRAME = re.compile(rb"([A-Z][0-9A-Z_]{4}[0-9A-Z_ ])([ 0-9]{5})")
_MOST_DATA = 99_985


@frozen
class Tre:
    """A tagged record extension: a named record of extra metadata in a header.

    Attributes:
        tag: Its name, of up to six characters.
        data: Its bytes, as they are stored.
        area: The header field that holds it, such as "udid". None means the extended area.

    Examples:
        >>> import nitfstream
        >>> grid = nitfstream.Tre.from_fields("GEOLOB", arv=3600, brv=3600, lso=-84.5, pso=39.25)
        >>> nitfstream.write("scene.ntf", [[1.0]], tres=[grid])
        >>> (tre,) = nitfstream.read_metadata("scene.ntf").images[0].header.tres
        >>> tre.tag, tre.fields["lso"]
        ('GEOLOB', -84.5)
    """

    tag: str
    data: bytes = field(repr=False)
    area: str | None = field(default=None, compare=False)

    _length_fault = ""  # Only `split_tres` sets it, before it hands the TRE out.

    if TYPE_CHECKING:  # Without this, mypy holds that `"USE00A" in header.tres` is never true.

        def __eq__(self, other: object) -> bool: ...
        def __hash__(self) -> int: ...

    @classmethod
    def from_fields(cls, tag: str, /, **values: Any) -> Self:
        """Encode a TRE by its layout. Counts and lengths are worked out.

        Args:
            tag: The name of a TRE whose layout is known.
            **values: The fields, by their names in lower case. Those left out are blank.

        Raises:
            UsageError: The tag or a name is unknown, or a value does not fit its field.
        """
        layout = registry.TRES.find(tag)
        if layout is None:
            raise UsageError(f"no layout is known for {tag!a}; add one with register_tre")
        return cls(tag.rstrip(), layout.build(values))

    @property
    def fields(self) -> dict[str, Any] | None:
        """The values by lower-case name, as far as the data goes. None if the tag is unknown."""
        # Unlike cached_property, this does not remember None: a layout may be registered later.
        if "_fields" not in vars(self) and (layout := registry.TRES.find(self.tag)):
            vars(self)["_fields"] = layout.fields(self.data)
        # The values are immutable, so a shallow copy keeps the caller from changing the TRE.
        return None if (values := vars(self).get("_fields")) is None else dict(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tag, self.data, self.area)

    def __bytes__(self) -> bytes:
        if len(self.data) > _MOST_DATA:
            raise UsageError(
                f"TRE {self.tag} has {len(self.data):,} bytes; at most {_MOST_DATA:,} fit",
                field="CEL",
            )
        frame = f"{self.tag:6}{len(self.data):05}".encode()
        if not _FRAME.fullmatch(frame):
            message = f"CETAG is {self.tag!a}, expected 1 to 6 BCS-A characters"
            raise UsageError(message, field="CETAG")
        return frame + self.data


class Tres(tuple[Tre, ...]):
    """The TREs of a header, in order. A tag works as an index and with `in`."""

    __slots__ = ()

    @overload
    def __getitem__(self, key: str | SupportsIndex, /) -> Tre: ...
    @overload
    def __getitem__(self, key: slice, /) -> tuple[Tre, ...]: ...
    def __getitem__(self, key: str | SupportsIndex | slice, /) -> Tre | tuple[Tre, ...]:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if tre := self._first(key):
            return tre
        raise KeyError(key)

    def __contains__(self, key: object, /) -> bool:
        return self._first(key) is not None if isinstance(key, str) else super().__contains__(key)

    def _first(self, tag: str) -> Tre | None:
        return next((tre for tre in self if tre.tag.upper() == tag.rstrip().upper()), None)


def length_fault(tre: Tre) -> str:
    """Return what was wrong with a TRE's stored length, or "" if nothing was."""
    return tre._length_fault  # noqa: SLF001


def tre_fault(tre: Tre) -> str | None:
    """Return what is wrong with a TRE's size or its numbers, or None if nothing is."""
    if fault := length_fault(tre):
        return fault
    if not tre.data:
        return "it is empty"
    layout = registry.TRES.find_without_plugins(tre.tag)
    return None if layout is None else layout.fault(tre.data)


def split_tres(data: bytes, area: str) -> tuple[list[Tre], int]:
    """Return the TREs in an extension area, and the number of bytes that they account for."""
    tres = []
    position = 0
    while frame := _FRAME.match(data, position) or _PADDED_FRAME.match(data, position):
        tag, cel, room = frame[1].decode().rstrip(), frame[2], len(data) - frame.end()
        # Some map frames overstate RPFIMG, whose own location table says where its parts end.
        if not cel.strip().isdigit() or (int(cel) > room and tag != "RPFIMG"):
            break
        position = frame.end() + min(int(cel), room)
        tres.append(tre := Tre(tag, data[frame.end() : position], area))
        if int(cel) > room:
            vars(tre)["_length_fault"] = f"its length is {int(cel)}, but only {room} bytes are left"
        elif not cel.isdigit():
            vars(tre)["_length_fault"] = f"its length is {cel!r}, expected leading zeros"
    return tres, position
