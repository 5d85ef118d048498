"""The tags that make a TIFF a GeoTIFF (OGC GeoTIFF 1.1), and those in which GDAL reads more."""

import html
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.meaning import GDAL_COLOURS, Meaning
from nitfstream.export import tiff
from nitfstream.export.tiff import Tags, doubles, shorts
from nitfstream.format import carrying
from nitfstream.format.geo import geokeys, plane, rpc
from nitfstream.format.geo.geokeys import Tag
from nitfstream.format.geo.place import Place


class Item(NamedTuple):
    """One named text of GDAL's metadata. One with a `sample` belongs to that band, from 0."""

    name: str
    text: str
    domain: str = ""
    sample: int | None = None
    role: str = ""


def place_tags(place: Place) -> Tags:
    tags: Tags = {Tag.RPC: doubles(*rpc.to_numbers(place.rpc))} if place.rpc else {}
    if place.crs is None:
        return tags
    tags |= _key_tags(geokeys.keys_of(place.crs))
    if place.transform is None:
        ties = (value for pixel, point in place.points for value in (*pixel, 0, *point, 0))
        return tags | {Tag.TIE_POINTS: doubles(*ties)}
    a, b, c, d, e, f = place.transform
    if plane.is_north_up(place.transform):
        tags[Tag.PIXEL_SCALE] = doubles(a, -e, 0)
        return tags | {Tag.TIE_POINTS: doubles(0, 0, 0, c, f, 0)}
    return tags | {Tag.TRANSFORMATION: doubles(a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1)}


def header_items(items: carrying.Items) -> Iterator[Item]:
    for domain, texts in items.items():
        yield from (Item(name, text, domain) for name, text in texts.items())


def band_items(meaning: Meaning) -> Iterator[Item]:
    """The colours that a TIFF's own tags cannot give, and each band's wavelength or label."""
    names_colours = meaning.ycbcr or meaning.rgb not in (None, (0, 1, 2))
    for at, band in enumerate(meaning.bands):
        if names_colours:
            name = GDAL_COLOURS.get(band.colour or "", "Undefined")
            yield Item("COLORINTERP", name, sample=at, role="colorinterp")
        if band.label:
            yield Item("NITF_ISUBCAT", band.label, sample=at)
        if band.wavelength:
            yield Item("CENTRAL_WAVELENGTH_UM", f"{band.wavelength / 1000:g}", "IMAGERY", at)


def metadata_tags(items: Iterable[Item]) -> Tags:
    text = f"<GDALMetadata>\n{''.join(map(_element, items))}</GDALMetadata>\0"
    return {tiff.Tag.GDAL_METADATA: np.frombuffer(text.encode(), "S1")}


def _element(item: Item) -> str:
    named = {"name": item.name, "domain": item.domain, "sample": item.sample, "role": item.role}
    given = {key: str(value) for key, value in named.items() if value not in ("", None)}
    attributes = "".join(f' {key}="{_escaped(value)}"' for key, value in given.items())
    # GDAL undoes the escaping of a value twice.
    return f"  <Item{attributes}>{_escaped(_escaped(carrying.printable(item.text)))}</Item>\n"


def _escaped(text: str) -> str:
    return html.escape(text, quote=False).replace('"', "&quot;")


def _key_tags(keys: geokeys.Keys) -> Tags:
    entries: list[int] = []
    numbers: list[float] = []
    for key, value in sorted({**keys, geokeys.RASTER_TYPE: geokeys.PIXEL_IS_AREA}.items()):
        if isinstance(value, int):
            entries += key, 0, 1, value
        else:
            entries += key, Tag.GEO_DOUBLES, 1, len(numbers)
            numbers.append(value)
    tags: Tags = {Tag.GEO_KEYS: shorts(1, 1, 0, len(entries) // 4, *entries)}
    return (tags | {Tag.GEO_DOUBLES: doubles(*numbers)}) if numbers else tags
