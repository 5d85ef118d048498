"""An image's late values: the room that they need, and the subheaders that they make."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format.geo import rpc
from nitfstream.format.geo.encode import (
    EncodedGeoreference,
    checked_georeference,
    corners_of,
    encode_georeference,
    position_error,
)
from nitfstream.format.geo.georeference import TOLERANCE, Georeference
from nitfstream.format.geo.igeolo import (
    Corner,
    GeoFields,
    checked_corners,
    decode_corners,
    encode_corners,
)
from nitfstream.format.geo.tres import BLOCKA_MAX_ROWS, BLOCKA_TAG, GEOLOB_TAGS, blocka_tre
from nitfstream.format.placeholders import (
    pending_blocka,
    pending_rpc,
    with_pending_corners,
    with_tre,
)
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window
from nitfstream.writer.deferred import LateValues, late_names
from nitfstream.writer.manifest import Manifest, Planned

_POSITION = frozenset({"corners", "crs", "transform"})
_NO_FIELDS = _POSITION | {"rpc", "tres"}
_BLOCKA_STEP = 1e-6  # In degrees.


class Reservation(NamedTuple):
    """The values that an image's description declares late, and the room kept for them."""

    names: frozenset[str]
    early: dict[str, Any]
    """The parts of the position that are known already, and wait for the rest."""
    icords: str | None
    has_blocka: bool
    """Whether a BLOCKA is to hold the corners more exactly than IGEOLO can."""
    is_amendable: bool
    """Whether the subheader can still be changed once it has gone out."""

    @property
    def in_overflow(self) -> frozenset[str]:
        return self.names & ({"tres"} if self.is_amendable else {"tres", "rpc"})


def reserve_late_values(
    description: dict[str, Any], manifest: Manifest, *, is_amendable: bool
) -> Reservation:
    """Move the late values out of `description`, and put placeholders among its TREs.

    Every refusal comes here, before the manifest changes.
    """
    names = late_names(description.pop("late", ()), SegmentKind.IMAGE)
    given = {name for name in (*_POSITION, "igeolo", "rpc") if description.get(name) is not None}
    if twice := names & given:
        raise UsageError(f"{min(twice)} is given already, so it cannot be late as well")
    early: dict[str, Any] = {}
    icords = None
    # Even a transform that is known gives no corners until the height is.
    if names & _POSITION or ("transform" in given and description.get("rows") is None):
        position = (names | given) & {*_POSITION, "igeolo"}
        if position not in ({"corners"}, {"crs", "transform"}):
            raise UsageError(
                "a position needs corners alone, or crs with transform", field="IGEOLO"
            )
        early = {name: description.pop(name) for name in given & _POSITION}
        icords = description.pop("icords", None)
        names |= position
    tags = {tre.tag for tre in description["tres"]}
    has_exact = not tags.isdisjoint((BLOCKA_TAG, *GEOLOB_TAGS))
    if "corners" in given and description["rows"] is None and not (has_exact or names & _POSITION):
        corners = description["corners"] = checked_corners(description["corners"])
        # IGEOLO goes out at once, but BLOCKA has to wait for the height.
        if not _fits_igeolo(corners, manifest.version, description.get("icords")):
            early, icords = {"corners": corners}, description.get("icords")
            names |= {"corners"}
    if "rpc" in names and tags.intersection(rpc.TAGS):
        raise UsageError("rpc is among the TREs already, so it cannot be late as well")
    # GDAL does not place an image by a grid in an overflow DES, so BLOCKA repeats that grid.
    wants_blocka = "corners" in names or names >= {"transform", "tres"}
    has_blocka = wants_blocka and BLOCKA_TAG not in tags and icords in (None, "G", "D")
    reservation = Reservation(names, early, icords, has_blocka, is_amendable)
    if not is_amendable and (impossible := names - reservation.in_overflow):
        raise UsageError(
            f"on a pipe only the first image may have late {' and '.join(sorted(impossible))}; "
            "the others may have late tres and rpc"
        )
    if reservation.in_overflow:
        manifest.check_room_for_overflow(SegmentKind.IMAGE)
    # The placeholders go first, so that they never overflow into a DES.
    pending = [pending_rpc()] if "rpc" in names and is_amendable else []
    pending += [pending_blocka()] if has_blocka else []
    description["tres"] = [*pending, *description["tres"]]
    if early.keys() >= {"crs", "transform"}:
        checked_georeference(None, 1, **early)
    return reservation


def _fits_igeolo(corners: Sequence[Corner], version: str, icords: str | None) -> bool:
    """Return whether IGEOLO holds these corners as exactly as BLOCKA would."""
    try:
        stored = decode_corners(**encode_corners(corners, version, icords))
    except UsageError:
        return False
    return max(map(math.dist, corners, stored)) < _BLOCKA_STEP


class LateImage(LateValues):
    def __init__(
        self, manifest: Manifest, reservation: Reservation, parts: Sequence[Planned]
    ) -> None:
        first, overflow = parts[0], None
        number = manifest.planned(SegmentKind.IMAGE).index(first)
        if reservation.in_overflow:
            overflow = self._reserve_overflow(manifest, first)
        super().__init__(manifest, f"image {number}", reservation.names, overflow)
        self.parts = parts
        self._reservation = reservation
        self._overflowing = reservation.in_overflow
        self._values = dict(reservation.early)
        for part in parts:
            part.is_provisional = bool(reservation.names - reservation.in_overflow)
            if reservation.names & _POSITION and "corners" not in reservation.early:
                part.header = with_pending_corners(part.header)

    def update(self, values: Mapping[str, Any]) -> None:
        names = late_names(values, SegmentKind.IMAGE)
        # While the whole file is spooled, room for TREs can still be made.
        is_extra = "tres" in names - self.names and not self._manifest.is_declared
        self._check_room(sorted(names - {"tres"} if is_extra else names))
        header, checked = self.parts[0].header, dict(values)
        header._replace(**_fields(values))
        for name in values.keys() & _NO_FIELDS:
            if values[name] is None:
                raise UsageError(f"{name} is None, expected a value", segment=self._owner)
        if "rpc" in values:
            checked["rpc"] = rpc.to_tre(rpc.checked(values["rpc"]))
        if values.keys() & _POSITION:
            # The caller may reuse its lists, or have given an iterator.
            checked |= {
                name: _copied(values[name]) for name in values.keys() & {"corners", "transform"}
            }
            self._positions(self._values | checked, any_height=2)
        self._record(checked, header)

    def apply(self) -> None:
        self.is_applied = True
        values, first = self._values, self.parts[0]
        if self._tres and self._overflow is None:
            self._overflow = self._reserve_overflow(self._manifest, first)
        for part in self.parts:
            part.header = part.header._replace(**_fields(values))
        positions = self._positions(values)
        for part, (fields, _) in zip(self.parts, positions, strict=False):
            if fields.igeolo:
                part.header = part.header._replace(icords=fields.icords, igeolo=fields.igeolo)
        own = positions[0].fields.tres if positions and self._reservation.has_blocka else ()
        tres = [tre for tre in own if tre.tag == BLOCKA_TAG]
        if "rpc" in values and self._reservation.is_amendable:
            tres.append(values["rpc"])
        for tre in tres:
            first.header = with_tre(first.header, tre)

    def warnings(self) -> Iterable[str]:
        return [
            f"{self._owner}: {loss}" for at in self._positions(self._values) for loss in at.losses
        ]

    @staticmethod
    def _reserve_overflow(manifest: Manifest, first: Planned) -> Planned:
        item = manifest.planned(SegmentKind.IMAGE).index(first) + 1
        first.header, overflow = manifest.reserve_overflow(first.header, item)
        return overflow

    def _late_tres(self) -> bytes:
        tres = [self._values["rpc"]] if "rpc" in self._overflowing & self._values.keys() else []
        if "transform" in self.names and (positions := self._positions(self._values)):
            placed = [BLOCKA_TAG] * self._reservation.has_blocka
            tres += positions[0].fields.without(*placed).tres
        return b"".join(map(bytes, tres)) + self._tres

    def _positions(
        self, values: Mapping[str, Any], any_height: int | None = None
    ) -> list[EncodedGeoreference]:
        """Encode each segment's position. The list is empty while a needed value is missing."""
        heights = [part.header.nrows or any_height for part in self.parts]
        given = {name: values[name] for name in values.keys() & _POSITION}
        rows = sum(filter(None, heights)) or None
        if "corners" not in given and not (rows and given.keys() == {"crs", "transform"}):
            return []
        cols = self.parts[0].header.ncols
        whole, top, found = checked_georeference(rows, cols, **given), 0, []
        for height in heights:
            georeference = whole.window(Window(top, 0, height or 0, cols))
            found.append(self._encode(georeference, GeoFields(height, cols), is_first=not top))
            top += height or 0
        return found

    def _encode(
        self, georeference: Georeference, base: GeoFields, *, is_first: bool
    ) -> EncodedGeoreference:
        """Encode a georeference with only those TREs for which room was kept."""
        full = encode_georeference(
            georeference, base, self._manifest.version, icords=self._reservation.icords
        )
        fields, rows = full.fields._replace(tres=()), base.rows
        # BLOCKA would make GDAL give up UTM for degrees, so a transform gets it only if need be.
        is_needed = is_first and ("corners" in self.names or full.fields.tres)
        if is_needed and self._reservation.has_blocka and rows and rows <= BLOCKA_MAX_ROWS:
            exact = blocka_tre(corners_of(georeference, rows, base.cols), rows, None)
            others = fields if "corners" in self.names else full.fields
            return EncodedGeoreference(others.with_tre(exact), full.losses)
        has_room = is_first and "transform" in self.names and self._overflow
        if has_room or not full.fields.tres:
            return full
        if (pixels := position_error(fields, georeference)) <= 2 * TOLERANCE:
            return EncodedGeoreference(fields, full.losses)
        loss = f"IGEOLO alone puts the image up to {pixels:,.1f} pixels off"
        if is_first and "transform" in self.names:
            loss += '; with "tres" in late there is room for the exact position'
        return EncodedGeoreference(fields, (*full.losses, loss))


def _fields(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in _NO_FIELDS}


def _copied(value: Any) -> Any:
    is_nested = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(_copied, value)) if is_nested else value
