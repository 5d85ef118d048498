"""The metadata that GDAL and `extract` leave in or beside an image, and what it means.

GDAL copies these items along when it rescales an image or picks its bands, so they may be stale.
Each is believed only as far as the pixels bear it out.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nitfstream.codecs.pixel_format import (
    GDAL_COLOURS,
    NOT_PICTURES,
    Band,
    ColourModel,
    PixelFormat,
)
from nitfstream.importing.base import InputImage, gdal_notes

if TYPE_CHECKING:  # Most inputs come with no XML.
    from xml.etree.ElementTree import Element

_COLOUR_NAMED = {name.lower(): colour for colour, name in GDAL_COLOURS.items()}
_NANOMETRES_IN = {"nm": 1, "nanometers": 1, "um": 1000, "micrometers": 1000}


def described_by_xml(raster: InputImage, xml: str | None) -> InputImage:
    """From the text of a TIFF's GDAL_METADATA tag."""
    if not xml:
        return raster
    import html

    domains: dict[str, dict[str, str]] = defaultdict(dict)
    bands: dict[int, dict[str, str]] = defaultdict(dict)
    try:
        for item in _parsed(xml).iter("Item"):
            # GDAL escapes each value once more than XML asks.
            name, text = item.get("name", ""), html.unescape(item.text or "")
            if (sample := item.get("sample")) is None:
                domains[item.get("domain", "")][name] = text
            else:
                bands[int(sample)][name.upper()] = text
    except ValueError as error:
        lost = "the TIFF's metadata, and any security marking in it"
        return raster.remarking(f"dropped {lost}, as it cannot be read: {error}")
    return described(replace(raster, metadata=dict(domains)), bands)


def described_by_notes(raster: InputImage, path: str | None) -> InputImage:
    """From the file NAME.aux.xml, where GDAL puts what the image's format has no room for."""
    try:
        notes = next(map(_parsed, gdal_notes(Path(path) if path else None)), None)
        if notes is None:
            return raster
        bands = {
            int(band.get("band", "")) - 1: _band_notes(band) for band in notes.iter("PAMRasterBand")
        }
    except ValueError as error:
        lost = "GDAL's notes beside the image, and any security marking in them"
        return raster.remarking(f"dropped {lost}, as they cannot be read: {error}")
    # Notes outlive the image that they were made for, so its own fields come first.
    if "NITF_FSCLAS" not in raster.metadata.get("", {}):
        metadata = dict(raster.metadata)
        for group in notes.findall("Metadata"):
            domain = group.get("domain", "")
            metadata[domain] = {**_listed(group), **metadata.get(domain, {})}
        raster = replace(raster, metadata=metadata)
    pad = no_data(bands.get(0, {}).get("NODATAVALUE"), raster.meaning.dtype)
    if pad is not None and raster.jpeg:
        raster = raster.remarking(f"dropped the no-data value {pad}, which JPEG has blurred")
    elif pad is not None and raster.meaning.pad is None:
        raster = replace(raster, meaning=replace(raster.meaning, pad=pad))
    return described(raster, bands)


def no_data(text: str | None, dtype: np.dtype[Any]) -> Any:
    """None also where no pixel can have the value."""
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        text = str(text).replace(",", ".")
        number = int(text) if text.strip().lstrip("-").isdigit() else float(text)
        value = np.array(number, dtype).item()
        if dtype.kind in "fc" or value == number:
            return int(value) if dtype.kind == "b" else value
    return None


def _parsed(xml: str) -> "Element":
    from xml.etree import ElementTree

    if "<!ENTITY" in xml:
        raise ValueError("it declares entities")
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise ValueError(error) from error


def _listed(element: "Element") -> dict[str, str]:
    return {item.get("key", ""): item.text or "" for item in element.iter("MDI")}


def _band_notes(band: "Element") -> dict[str, str]:
    texts = {child.tag: child.text or "" for child in band} | _listed(band)
    return {name.upper(): text for name, text in texts.items()}


def described(raster: InputImage, band_items: Mapping[int, Mapping[str, str]]) -> InputImage:
    meaning, items = raster.meaning, raster.metadata.get("", {})
    bands = [_band(band, band_items.get(at, {})) for at, band in enumerate(meaning.bands)]
    meaning = _represented(replace(meaning, bands=tuple(bands)), items.get("NITF_IREP"))
    # A colour without the other two becomes grey.
    raster = replace(raster, meaning=meaning.subset(range(len(bands))))
    for at, found in band_items.items():
        if found.get("COLORINTERP", "").lower() == "alpha" and 0 < at < len(bands):
            raster = replace(raster, alpha=at)
    if any(map(_is_scaled, band_items.values())):
        raster = raster.remarking("dropped the bands' scale and offset; the values are as stored")
    return _with_bits(raster, items)


def _band(band: Band, items: Mapping[str, str]) -> Band:
    if (name := items.get("COLORINTERP")) and not band.tables:
        band = replace(band, colour=_COLOUR_NAMED.get(name.lower()))
    if label := items.get("NITF_ISUBCAT"):
        return replace(band, label=label)
    with contextlib.suppress(KeyError, ValueError):
        if micrometres := items.get("CENTRAL_WAVELENGTH_UM"):
            return band.at_wavelength(1000 * float(micrometres))
        unit = _NANOMETRES_IN[items["WAVELENGTH_UNITS"].lower()]
        return band.at_wavelength(unit * float(items["WAVELENGTH"]))
    return band


def _represented(meaning: PixelFormat, declared: str | None) -> PixelFormat:
    first, count = meaning.bands[0], len(meaning.bands)
    if declared == "MONO" and count == 1:
        tables = first.tables[:1] if len(set(first.tables)) == 1 else first.tables
        return replace(meaning, bands=(replace(first, tables=tables),), declared=declared)
    is_plain = all(band.colour in (None, ColourModel.GREY) for band in meaning.bands)
    if declared in NOT_PICTURES and is_plain:
        return replace(meaning.recoloured([None] * count), declared=declared)
    return replace(meaning, declared=declared) if declared == "MULTI" and count > 1 else meaning


def _is_scaled(items: Mapping[str, str]) -> bool:
    with contextlib.suppress(ValueError):
        return (float(items.get("SCALE", 1)), float(items.get("OFFSET", 0))) != (1, 0)
    return False


def _with_bits(raster: InputImage, items: Mapping[str, str]) -> InputImage:
    old = raster.meaning
    texts = (items.get(name, "") for name in ("NITF_NBPP", "NITF_ABPP"))
    depth, bits = (int(text) if re.fullmatch("[0-9]{1,2}", text) else 0 for text in texts)
    if old.dtype.kind not in "ui" or not 0 < bits < old.bits:
        return raster
    new = replace(old, bits=bits, left_justified=items.get("NITF_PJUST") == "L")
    if new.left_justified and bits <= depth < old.depth:
        new = replace(new, depth=depth if bits < depth else old.depth, left_justified=bits < depth)
    if not all(new.holds(strip) for strip in raster.strips()):
        return raster.remarking(f"the values do not fit the {bits} bits that the metadata states")
    first = new.bands[0]
    # A TIFF's palette has an entry for every stored value, and a LUT for every significant one.
    tables = tuple(table[:: 1 << new.shift][: 1 << bits] for table in first.tables)
    return replace(
        raster, meaning=replace(new, bands=(replace(first, tables=tables), *new.bands[1:]))
    )
