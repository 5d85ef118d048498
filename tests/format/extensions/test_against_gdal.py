"""Every layout that GDAL 3.10 knows gives GDAL's values on the same bytes."""

import re
from xml.etree import ElementTree

import pytest
import rasterio

from nitfstream.format.extensions import des_fields
from nitfstream.format.extensions.registry import DESS, TRES
from nitfstream.format.fields.decode import Record, field_map, read_whole
from nitfstream.format.tre import Tre
from tests.support.tre_manual import IN_GDAL
from tests.support.tre_samples import STEERING, des_subheader, nitf_with, samples, tables_of

# Branches where GDAL has no table, or one that other implementations contradict.
_COMPARABLE = STEERING | {
    # GDAL 3.10 crashes on the two CSCSDB matrices that lie in a further loop.
    "common_posts_cov": (1,),
    "num_sets_cal_ap": (0,),
    "num_ts_grp": (1, 2, 3, 5),
    "orig": (0, 2, 4, 8),
    "pixel_reference_type": STEERING["pixel_reference_type"][:-1],
    "reservedsubh_len": (0,),
    "time_stamp_type": STEERING["time_stamp_type"][:-1],
}
# In these two, GDAL reads a value even after a blank unit.
_UNITS_GIVEN = {tag: _COMPARABLE | {"uni": ("M",)} for tag in ("ACCHZB", "ACCVTB")}
# Padding has no agreed names, and GDAL reports only some of it.
_PADDING = re.compile(r"reserved[-_]?\d+", re.IGNORECASE)


def gdal_xml(file, domain):
    with rasterio.MemoryFile(file, ext=".ntf") as memory, memory.open() as dataset:
        return ElementTree.fromstring(dataset.tags(ns=domain)[domain])


def values_in_order(table, data, fields):
    """The names and values of `fields`, with its loops unrolled into file order."""
    record = Record(table, data, read_whole(table, data).frames[0])
    for cell in field_map(record).cells():
        value = fields[cell.field.name]
        for count in cell.passes:
            value = value[count]
        yield cell.field.name, value


def as_ours(text, ours):
    if isinstance(ours, bytes):
        return text.encode()
    return (text or None) if ours is None or isinstance(ours, str) else float(text)


def assert_same(ours, elements):
    ours = [(name, value) for name, value in ours if not _PADDING.fullmatch(name)]
    theirs = []
    for name, text in ((element.get("name"), element.get("value")) for element in elements):
        if name == "SATTRACK":  # One field to GDAL; a path and a row to us.
            theirs += [text[:4], text[4:]]
        elif not _PADDING.fullmatch(name):
            theirs.append(text)
    for (name, value), text in zip(ours, theirs, strict=True):
        assert value == as_ours(text, value), name


@pytest.mark.parametrize("tag", sorted(IN_GDAL & TRES.shipped.keys()))
def test_tre(tag):
    table = tables_of(tag)[-1]  # Where readings differ, the last is the one that GDAL has.
    for data in samples(table, _UNITS_GIVEN.get(tag, _COMPARABLE), attempts=300)[0]:
        tre = Tre(tag, data)
        decoded = gdal_xml(nitf_with(bytes(tre)), "xml:TRE").find("tre")
        assert_same(values_in_order(table, data, tre.fields), decoded.iter("field"))


@pytest.mark.parametrize("desid", sorted(IN_GDAL & DESS.shipped.keys()))
def test_des(desid):
    (table,) = tables_of(desid)
    for sample in samples(table, _COMPARABLE, attempts=300)[0]:
        split = 2 + read_whole(DESS.find(desid).subheader.tables[0], sample[2:]).position
        subheader = des_subheader(desid, sample[2:split], version=int(sample[:2]))
        data = sample[split:] or b"?"
        decoded = gdal_xml(nitf_with(des=(subheader, data)), "xml:DES")
        theirs = decoded.findall(".//user_defined_fields//field")
        theirs += decoded.findall(".//data_fields//field")
        fields = {"desver": subheader.desver, **des_fields(subheader, data)}
        _, *ours = values_in_order(table, sample, fields)
        if desid == "CSATTA DES":  # GDAL has only the subheader of this one.
            ours = [(name, value) for name, value in ours if not name.startswith("att_q")]
        if desid == "CSSHPB DES" and subheader.desver != 1:  # Only then has GDAL the last fields.
            ours = [(name, value) for name, value in ours if "supporting" not in name]
        assert_same(ours, theirs)
