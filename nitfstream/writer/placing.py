"""Where a new image lies, as the fields and TREs of each of its segments."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nitfstream import notices
from nitfstream.format.geo import blocka, lattice
from nitfstream.format.geo.place import Place
from nitfstream.format.geo.statement import Statement
from nitfstream.format.geo.writing import given_place, state
from nitfstream.format.header import Header
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window
from nitfstream.writer import headers
from nitfstream.writer.manifest import Manifest


class Placing:
    """Nothing changes in the manifest until `finish`, so a refused image leaves no trace."""

    def __init__(
        self,
        manifest: Manifest,
        place: Place,
        fields: Mapping[str, Any],
        tres: Iterable[Tre],
        rows: int | None,
    ) -> None:
        self.tres: Sequence[Tre] = headers.checked_tres(tres)
        """Those of the first segment."""
        self._manifest = manifest
        self._place = place
        self._icords = fields.get("icords")
        self._rows = rows
        self._file_tres = manifest.header.tres
        self._losses: list[str] = []

    def placed(self, header: Header, top: int, rows: int | None) -> Header:
        """The subheader of the segment that holds `rows` rows of the image from row `top` on."""
        place, is_part = self._place, rows != self._rows
        if is_part and place.crs is None and header.corners:
            shared = given_place(self._rows, header.ncols, corners=header.corners)
            place = replace(shared, rpc=place.rpc)
        if not place:
            return header
        if top:
            place = replace(place, rpc=None).window(Window(top, 0, rows or 0, header.ncols))
        own = () if top else tuple(self.tres)
        base = Statement(rows, header.ncols, header.icords, header.igeolo, own, self._file_tres)
        stated, losses = state(
            place,
            base,
            header.version,
            icords=self._icords,
            may_add_file_tres=not (self._manifest.is_sealed or self._manifest.overflows),
            # Corners beside the caller's own TREs for them are only meant for IGEOLO.
            igeolo_only=bool(place.points) and any(map(base.find, (blocka.TAG, *lattice.TAGS))),
        )
        self._losses += losses
        self._file_tres = stated.file_tres
        header = header._replace(icords=stated.icords, igeolo=stated.igeolo)
        if top:
            return headers.place_tres(header, stated.tres, 0)[0]
        self.tres = stated.tres
        return header

    def finish(self) -> None:
        """Once the image is in the manifest: name its grid's system, and warn of what was lost."""
        manifest = self._manifest
        if self._file_tres != manifest.header.tres:
            manifest.set_tres(self._file_tres)
        for loss in dict.fromkeys(self._losses):
            notices.warn(loss)
