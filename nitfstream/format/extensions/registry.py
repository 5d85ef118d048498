"""Finds a layout by name: first among those registered, then shipped, then in plug-ins."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.format.extensions.layout import DesLayout, ExtensionLayout
from nitfstream.format.fields.table import Item, Table

# Names by the module that holds them, so that a file pays only for the families that it uses.
_TRE_FAMILIES = {
    "airborne": (
        "ACFTA, ACFTB, AIMIDA, AIMIDB, EXOPTA, EXPLTA, EXPLTB, MENSRA, MENSRB, "
        "MSTGTA, MTIRPB, PATCHA, PATCHB, SECTGA"
    ),
    "archive": "PIAEQA, PIAEVA, PIAIMB, PIAIMC, PIAPEA, PIAPEB, PIAPRC, PIAPRD, PIATGA, PIATGB",
    "commercial": "CSCCGA, CSCRNA, CSDIDA, CSEPHA, CSEXRA, CSPROA, CSSFAA",
    "general": "CCINFA, COMNTA, MATESA, MTXFIL, PIXMTA, PIXQLA, RELCCA, SECURA",
    "geometry": "BLOCKA, ICHIPB, IMASDA, IMRFCA, RPC00A, RPC00B, STDIDC, STREOB, USE00A",
    "geospatial": (
        "ACCHZB, ACCPOB, ACCVTB, BNDPLB, GEOLOB, GEOPSB, GRDPSB, MAPLOB, PRJPSB, "
        "REGPTB, SNSPSB, SOURCB"
    ),
    "glas": "CSEXRB, CSRLSB, CSWRPB",
    "motion": "CAMSDA, FREESA, MICIDA, MIMCSA, MTIMFA, MTIMSA, TMINTA",
    "processing": "BCKGDA, ENGRDA, HISTOA, IOMAPA, J2KLRA, J2KLRB, NBLOCA",
    "radar": "ASTORA, CMETAA",
    "rpf": "RPFDES, RPFHDR, RPFIMG",
    "rsm": (
        "RSMAPA, RSMAPB, RSMDCA, RSMDCB, RSMECA, RSMECB, RSMGGA, RSMGIA, RSMIDA, RSMPCA, RSMPIA"
    ),
    "sensor": "SENSRA, SENSRB",
    "spectral": "BANDSA, BANDSB, BCHIPA, ILLUMA, ILLUMB",
}
_DES_FAMILIES = {
    "commercial": "CSATTA DES, CSSHPA DES, CSSHPB DES",
    "covariance": "CSCSDB",
    "general": "LIDARA DES, XML_DATA_CONTENT",
    "glas": "CSATTB, CSEPHB, CSSFAB",
}

_Entry = TypeVar("_Entry")


class Registry(Generic[_Entry]):
    """The layouts of TREs or of DESs, each loaded when it is first needed.

    `kind` names the entry-point group and, in upper case, the dict in each family's module.
    """

    def __init__(
        self, kind: str, families: Mapping[str, str], convert: Callable[[Any], _Entry]
    ) -> None:
        self.registered: dict[str, _Entry] = {}
        self.shipped = families
        self._kind = kind
        self._convert = convert
        self._entry_points: dict[str, Any] | None = None
        self._plugins: dict[str, _Entry] = {}

    def find(self, name: str) -> _Entry | None:
        return self.find_without_plugins(name) or self._plugin(name.rstrip())

    def find_without_plugins(self, name: str) -> _Entry | None:
        """Find a layout without the scan for entry points, which is too slow for the parser."""
        name = name.rstrip()
        if name in self.registered or name not in self.shipped:
            return self.registered.get(name)
        family = importlib.import_module(f"{__package__}.{self.shipped[name]}")
        entry: _Entry = getattr(family, self._kind.upper())[name]
        return entry

    def _plugin(self, name: str) -> _Entry | None:
        if self._entry_points is None:
            from importlib.metadata import entry_points

            found = entry_points(group=f"nitfstream.{self._kind}")
            self._entry_points = {point.name: point for point in found}
        if name not in self._plugins and (point := self._entry_points.get(name)):
            try:
                self._plugins[name] = self._convert(point.load())
            except Exception as error:  # Another package's fault must not make a file unreadable.
                self._entry_points.pop(name, None)
                diagnostics.warn(
                    f"a plug-in is broken, so nitfstream cannot load the layout of {name}: {error}"
                )
        return self._plugins.get(name)


def register_tre(tag: str, table: Table) -> None:
    """Teach nitfstream the layout of a TRE, in place of any layout that the tag has.

    Args:
        tag: The TRE's name, of up to six characters.
        table: Its fields in order, as a list of `Field`, `Repeat` and `When`.

    Raises:
        UsageError: The tag is too long, or the table is not a list of those items.

    Examples:
        >>> from nitfstream import Field, Tre, register_tre
        >>> register_tre("ACMEA", [Field("ship", 8), Field("crew", 3, "int")])
        >>> Tre.from_fields("ACMEA", ship="Beagle", crew=74).data
        b'Beagle  074'
    """
    TRES.registered[_checked_name(tag, 6, "CETAG")] = _layout(table)


def register_des(desid: str, subheader: Table = (), data: Table | None = None) -> None:
    """Teach nitfstream the layout of a DES, in place of any layout that the name has.

    Args:
        desid: The name in the DES's subheader.
        subheader: The layout of the user-defined fields in its subheader.
        data: The layout of its data, which may refer to those fields and to `desver`. With None,
            the data is not decoded.

    Raises:
        UsageError: The name is too long, or a table is not a list of `Field`, `Repeat` and `When`.

    Examples:
        >>> import nitfstream
        >>> nitfstream.register_des("ACME_LOG", data=[nitfstream.Field("depth", 4, "int")])
        >>> with nitfstream.Writer("log.ntf", des=1) as writer:
        ...     writer.des(b"0120", desid="ACME_LOG")
        >>> nitfstream.read_metadata("log.ntf").segments[0].fields
        {'depth': 120}
    """
    DESS.registered[_checked_name(desid, 25, "DESID")] = _des_layout(subheader, data)


def _checked_name(name: str, width: int, field: str) -> str:
    if not (0 < len(name.rstrip()) <= width and name.isascii() and name.isprintable()):
        message = f"{field} is {name!a}, expected 1 to {width} BCS-A characters"
        raise UsageError(message, field=field)
    return name.rstrip()


def _layout(table: Table) -> ExtensionLayout:
    if not isinstance(table, list | tuple) or not all(isinstance(item, Item) for item in table):
        raise UsageError("a table is a list of Field, Repeat and When")
    return ExtensionLayout(tuple(table))


def _des_layout(subheader: Table, data: Table | None) -> DesLayout:
    return DesLayout(_layout(subheader), None if data is None else _layout(data))


def _by_name(families: Mapping[str, str]) -> dict[str, str]:
    return {name.strip(): family for family, names in families.items() for name in names.split(",")}


TRES = Registry("tres", _by_name(_TRE_FAMILIES), _layout)
DESS = Registry("dess", _by_name(_DES_FAMILIES), lambda tables: _des_layout(*tables))
