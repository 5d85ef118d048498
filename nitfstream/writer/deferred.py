"""Values that the caller learns after their header has gone out.

    declared          update                apply
    room is kept  ->  checked, recorded  -> put into the header, to be patched or repeated

Invariants:

- A header keeps its size. Whatever needs room gets a placeholder of its final size (see
  `format/placeholders.py`), and TREs of unknown size go into an overflow DES.
- `update` checks its values in full but only records them, so any task may call it while another
  writes. Headers change in `apply` alone, which runs as part of the output.
- Nothing that decides how pixels are read, or who may see them, is ever late.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from nitfstream.errors import UsageError, suggestion
from nitfstream.format.fields.common import AREAS
from nitfstream.format.header import Header
from nitfstream.format.security import security_names
from nitfstream.format.segments import SegmentKind
from nitfstream.writer.headers import encoded_tres
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.options import LateFileValues, LateImageValues


def late_names(given: Iterable[str], kind: SegmentKind | None) -> frozenset[str]:
    """Return the names as a set, or raise if one cannot be late in this kind of header."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise UsageError(f"late is {given!r}, expected a list of names")
    names = [str(name) for name in given]
    possible = (LateImageValues if kind else LateFileValues).__annotations__
    for name in names:
        if name in security_names(kind):
            why = "a security field is never late, as readers must know it before the pixels"
            raise UsageError(why, field=name.upper())
        if name not in possible:
            why = f"{name!a} cannot be late; those that can are {', '.join(possible)}"
            raise UsageError(why + suggestion(name, possible), field=name.upper())
    return frozenset(names)


class LateValues:
    """The late values of one header. All of `names` must come before the file is closed."""

    parts: Sequence[Planned] = ()
    """The segments whose subheaders `apply` changes."""

    def __init__(
        self, manifest: Manifest, owner: str, names: frozenset[str], overflow: Planned | None
    ) -> None:
        self.names = names
        self.is_applied = True
        self._manifest = manifest
        self._owner = owner
        self._overflow = overflow
        self._overflowing = names & {"tres"}
        self._values: dict[str, Any] = {}
        self._tres = b""

    def require_all(self) -> None:
        self._require(self.names, "the writer closes")

    def require_tres(self) -> None:
        self._require(self._overflowing, "any DES or RES is written")

    def apply(self) -> None:
        """Put the values that have come into the header."""
        raise NotImplementedError

    def close_overflow(self) -> None:
        """Give the overflow DES its data, if it has any. No TRE can be added after this."""
        des = self._overflow
        if des and des.length is None:
            des.data += self._late_tres()
            des.length = len(des.data) or None

    def warnings(self) -> Iterable[str]:
        """Return a warning for each part of the values that the file could not keep."""
        return ()

    def _late_tres(self) -> bytes:
        return self._tres

    def _require(self, names: Collection[str], moment: str) -> None:
        given = {*self._values, *(["tres"] if self._tres else [])}
        if missing := sorted(set(names) - given):
            raise UsageError(
                f"{' and '.join(missing)} {'were' if missing[1:] else 'was'} declared late "
                f"but never given; call update before {moment}",
                segment=self._owner,
            )

    def _check_room(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.names:
                why = f"no room was kept for {name}; name it in late"
                raise UsageError(why, segment=self._owner)
            if name in self._overflowing and self._overflow and self._overflow.length:
                why = f"the DES for late TREs has gone out; give {name} before any DES or RES"
                raise UsageError(why, segment=self._owner)

    def _record(self, values: Mapping[str, Any], header: Header) -> None:
        """Store values until `apply`. All but their TREs must have been checked."""
        fields, tres = dict(values), self._tres
        if "tres" in fields:
            (encoded,) = encoded_tres(fields.pop("tres"), AREAS[header.kind][-1:]).values()
            tres += b"".join(encoded)
        self._values, self._tres = self._values | fields, tres
        self.is_applied = False


class LateFile(LateValues):
    def __init__(self, manifest: Manifest, names: frozenset[str]) -> None:
        overflow = None
        if "tres" in names:
            manifest.header, overflow = manifest.reserve_overflow(manifest.header, 0)
        super().__init__(manifest, "file header", names, overflow)

    def update(self, values: Mapping[str, Any], *, can_amend: bool) -> None:
        """Check and record values. With `can_amend`, a field need not have been declared late."""
        names, header = late_names(values, None), self._manifest.header
        self._check_room(names & {"tres"} if can_amend else sorted(names))
        header._replace(**{name: values[name] for name in names - {"tres"}})
        self._record(values, header)

    def apply(self) -> None:
        self.is_applied = True
        self._manifest.header = self._manifest.header._replace(**self._values)
