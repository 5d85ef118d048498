"""Layouts of TREs and DESs: one module for each family, and a registry that finds them."""

from typing import TYPE_CHECKING, Any

from nitfstream.format.extensions.layout import DesLayout
from nitfstream.format.extensions.registry import DESS, register_des, register_tre

if TYPE_CHECKING:
    from nitfstream.format.header import Header

__all__ = ["des_fields", "has_des_data_layout", "register_des", "register_tre"]


def des_fields(subheader: "Header", data: bytes | None = None) -> dict[str, Any] | None:
    """Return a DES's user-defined fields, then those of `data`, or None if its ID is unknown."""
    layout = _des_layout(subheader.desid)
    if layout is None:
        return None
    fields = layout.subheader.fields(subheader.stored("desshf") or b"")
    if data is not None and layout.data is not None:
        fields |= layout.data.fields(data, {"desver": subheader.desver, **fields})
    return fields


def has_des_data_layout(desid: str | None) -> bool:
    """Return whether a DES's data has a layout, and so is worth keeping for `des_fields`."""
    layout = _des_layout(desid)
    return layout is not None and layout.data is not None


def _des_layout(desid: str | None) -> DesLayout | None:
    """Find a layout. Producers differ on whether a name such as "CSATTA DES" has its last word."""
    name = desid or ""
    return DESS.find(name) or DESS.find(name[:-4] if name.endswith(" DES") else f"{name} DES")
