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
from nitfstream.importing.base import InputImage, aux_xml_texts

if TYPE_CHECKING:  # Most inputs come with no XML.
    from xml.etree.ElementTree import Element

_COLOUR_NAMED = {name.lower(): colour for colour, name in GDAL_COLOURS.items()}
_NANOMETRES_IN = {"nm": 1, "nanometers": 1, "um": 1000, "micrometers": 1000}


def with_tiff_metadata(raster: InputImage, xml: str | None) -> InputImage:
    """Return the image with the items in the text of a TIFF's GDAL_METADATA tag."""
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
        return raster.with_warnings(f"dropped {lost}, as it cannot be read: {error}")
    return with_band_metadata(replace(raster, metadata=dict(domains)), bands)


def with_aux_xml(raster: InputImage, path: str | None) -> InputImage:
    """Return the image with the items in NAME.aux.xml, GDAL's sidecar file for other metadata."""
    try:
        aux_xml = next(map(_parsed, aux_xml_texts(Path(path) if path else None)), None)
        if aux_xml is None:
            return raster
        bands = {
            int(band.get("band", "")) - 1: _band_items(band)
            for band in aux_xml.iter("PAMRasterBand")
        }
    except ValueError as error:
        lost = "GDAL's notes beside the image, and any security marking in them"
        return raster.with_warnings(f"dropped {lost}, as they cannot be read: {error}")
    # A sidecar file outlives the image that it was made for, so the image's own fields come first.
    if "NITF_FSCLAS" not in raster.metadata.get("", {}):
        metadata = dict(raster.metadata)
        for group in aux_xml.findall("Metadata"):
            domain = group.get("domain", "")
            metadata[domain] = {**_listed(group), **metadata.get(domain, {})}
        raster = replace(raster, metadata=metadata)
    pad = no_data(bands.get(0, {}).get("NODATAVALUE"), raster.pixel_format.dtype)
    if pad is not None and raster.jpeg:
        raster = raster.with_warnings(f"dropped the no-data value {pad}, which JPEG has blurred")
    elif pad is not None and raster.pixel_format.pad is None:
        raster = replace(raster, pixel_format=replace(raster.pixel_format, pad=pad))
    return with_band_metadata(raster, bands)


def no_data(text: str | None, dtype: np.dtype[Any]) -> Any:
    """Return the no-data value in `text`, or None if there is none that a pixel can have."""
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        text = str(text).replace(",", ".")
        number = int(text) if text.strip().lstrip("-").isdigit() else float(text)
        value = np.array(number, dtype).item()
        if dtype.kind in "fc" or value == number:
            return int(value) if dtype.kind == "b" else value
    return None


def with_band_metadata(
    raster: InputImage, band_items: Mapping[int, Mapping[str, str]]
) -> InputImage:
    """Return the image with the colours, wavelengths and bit depth that its metadata states."""
    pixel_format, items = raster.pixel_format, raster.metadata.get("", {})
    bands = [_band(band, band_items.get(at, {})) for at, band in enumerate(pixel_format.bands)]
    pixel_format = _with_irep(replace(pixel_format, bands=tuple(bands)), items.get("NITF_IREP"))
    # A colour without the other two becomes grey.
    raster = replace(raster, pixel_format=pixel_format.subset(range(len(bands))))
    for at, found in band_items.items():
        if found.get("COLORINTERP", "").lower() == "alpha" and 0 < at < len(bands):
            raster = replace(raster, alpha=at)
    if any(map(_is_scaled, band_items.values())):
        raster = raster.with_warnings(
            "dropped the bands' scale and offset; the values are as stored"
        )
    return _with_bits(raster, items)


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


def _band_items(band: "Element") -> dict[str, str]:
    texts = {child.tag: child.text or "" for child in band} | _listed(band)
    return {name.upper(): text for name, text in texts.items()}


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


def _with_irep(pixel_format: PixelFormat, declared: str | None) -> PixelFormat:
    first, count = pixel_format.bands[0], len(pixel_format.bands)
    if declared == "MONO" and count == 1:
        tables = first.tables[:1] if len(set(first.tables)) == 1 else first.tables
        return replace(pixel_format, bands=(replace(first, tables=tables),), declared=declared)
    is_plain = all(band.colour in (None, ColourModel.GREY) for band in pixel_format.bands)
    if declared in NOT_PICTURES and is_plain:
        return replace(pixel_format.recoloured([None] * count), declared=declared)
    return (
        replace(pixel_format, declared=declared)
        if declared == "MULTI" and count > 1
        else pixel_format
    )


def _is_scaled(items: Mapping[str, str]) -> bool:
    with contextlib.suppress(ValueError):
        return (float(items.get("SCALE", 1)), float(items.get("OFFSET", 0))) != (1, 0)
    return False


def _with_bits(raster: InputImage, items: Mapping[str, str]) -> InputImage:
    old = raster.pixel_format
    texts = (items.get(name, "") for name in ("NITF_NBPP", "NITF_ABPP"))
    depth, bits = (int(text) if re.fullmatch("[0-9]{1,2}", text) else 0 for text in texts)
    if old.dtype.kind not in "ui" or not 0 < bits < old.bits:
        return raster
    new = replace(old, bits=bits, left_justified=items.get("NITF_PJUST") == "L")
    if new.left_justified and bits <= depth < old.depth:
        new = replace(new, depth=depth if bits < depth else old.depth, left_justified=bits < depth)
    if not all(new.holds(strip) for strip in raster.strips()):
        return raster.with_warnings(
            f"the values do not fit the {bits} bits that the metadata states"
        )
    first = new.bands[0]
    # A TIFF's palette has an entry for every stored value, and a LUT for every significant one.
    tables = tuple(table[:: 1 << new.shift][: 1 << bits] for table in first.tables)
    return replace(
        raster, pixel_format=replace(new, bands=(replace(first, tables=tables), *new.bands[1:]))
    )
