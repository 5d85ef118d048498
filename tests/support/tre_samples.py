"""Random extensions made from a table, and small files that carry them."""

import random
import string

from nitfstream.format.extensions.registry import DESS, TRES
from nitfstream.format.fields.decode import Walk
from nitfstream.format.fields.table import Field, Tail, When, fields_of, resolve
from nitfstream.format.fields.types import CountOrAll, Float, Integer, Real, Text, Unsigned, Utf8
from nitfstream.format.header import create_header, with_entries
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.versions import NITF21

_SENSRB_INDEXES = ("05a", "05b", "06a", "06b", "06d", "07a", "07b", "07e", "08i", "09d", "10c")
# Values that lead somewhere, for the fields that steer a table and are not plain counts.
STEERING = {
    **dict.fromkeys(("code_len", "cur_file_id_len", "engdatc", "engdts", "engln"), (1, 4)),
    **dict.fromkeys(("esurn_len", "mate_id_len", "parameter_size", "seclen"), (1, 4)),
    "apf": "IRA",
    "aptyp": "IG",
    "attribute_record_length": (8,),
    "attribute_table_offset": (0,),
    "bapf": "IRA",
    "capf": "IRA",
    "cg_map_type": ("GEOD", "MGRS", "NA"),
    "common_posts_cov": (0, 1),
    "core_id_length": (1, 4),
    "desver": (1, 2),
    "dt_size": (1, 2, 4),
    "fittype": "PD",
    "loctyp": "RN",
    "mapping_type": ("IDENTICAL", "WEIGHTED", "FORMULAIC"),
    "nelut_orig": (1, 4),
    "npln": (2, 3),
    "num_ts_grp": (1, 2, 3, 4, 5),
    "numais": ("ALL", 0, 2),
    "pixel_reference_type": (*_SENSRB_INDEXES, "03d"),
    "qod": "YN",
    "qss": "US",
    "sensor_type": "SF",
    "shape_use": ("CLOUD_SHAPES", "IMAGE_SHAPE"),
    "time_stamp_type": (*_SENSRB_INDEXES, "03d"),
    "tnumcd": (3, 7),
    "tnumrd": (3, 7),
    "uni": ("M", ""),
}


def tables_of(name):
    """A TRE's tables, or a DES's as one: its version, its subheader and its data."""
    if name in TRES.shipped:
        return TRES.find(name).tables
    subheader, data = DESS.find(name)
    return [(Field("desver", 2, "int"), *subheader.tables[0], *(data.tables[0] if data else ()))]


def samples(table, steering=STEERING, attempts=2000):
    """At least three samples, and as many more as it takes to reach every field of the table."""
    unreached = set(fields_of(table))
    steers = {"desver"}
    found = []
    for seed in range(attempts):
        sample = _Sample(random.Random(seed), steers, steering)
        try:
            sample.write(table)
        except _SteeringDiscovered:
            continue
        if len(found) < 3 or unreached & sample.reached:
            found.append(bytes(sample.data))
            unreached -= sample.reached
        if len(found) >= 3 and not unreached:
            break
    return found, sorted(field.name for field in unreached)


class _SteeringDiscovered(Exception):
    """A field that got an arbitrary value turned out to be a count or a flag."""


class _Sample(Walk):
    def __init__(self, chance, steers, steering):
        super().__init__(bytearray())
        self.reached = set()
        self._chance = chance
        self._steers = steers
        self._steering = steering

    def __getitem__(self, name):
        if name not in self._steers:
            self._steers.add(name)
            raise _SteeringDiscovered
        return super().__getitem__(name)

    def write(self, table):
        for item in table:
            if isinstance(item, Field):
                self._write_field(item)
            elif isinstance(item, Tail):
                if self._chance.random() < 0.2:
                    return
                self.write(item.items)
            elif isinstance(item, When):
                self.write(item.items if item.condition(self) else ())
            else:
                for _ in self.passes(item):
                    self.write(item.items)

    def _write_field(self, field):
        width = 5 if field.width is None else resolve(field.width, self)
        choose = self._steer if field.name in self._steers else self._value
        start = self.position
        self.data += field.kind.encode(choose(field, width), width)
        self.position = len(self.data)
        assert self.position - start == width, field.name
        self.frames[-1][field.name] = (field, start, self.position)
        self.reached.add(field)

    def _steer(self, field, width):
        if field.name == "existence_mask":
            return self._chance.getrandbits(8 * width)
        if field.name in self._steering:
            return self._chance.choice(self._steering[field.name])
        if field.name.startswith("uni"):
            return self._chance.choice(self._steering["uni"])
        if isinstance(field.kind, Text):
            return self._chance.choice("110" if field.name.endswith("_flag") else "YYN")
        return self._chance.choice((0, 1, 1, 1, 2, 2, 3))

    def _value(self, field, width):
        if isinstance(field.kind, Integer | CountOrAll | Unsigned):
            return self._chance.randrange(max(10 ** (width - 1), 10))
        if isinstance(field.kind, Real):
            return self._chance.uniform(1, 9)
        if isinstance(field.kind, Float):
            return self._chance.randrange(-999, 999) / 4
        assert field.kind.binary or isinstance(field.kind, Text | Utf8)
        return "".join(self._chance.choices(string.ascii_uppercase, k=width))


def des_subheader(desid, user_fields=b"", version=1):
    values = {"desid": desid, "desver": version, "desshf": user_fields or None}
    return create_header(SegmentKind.DES, NITF21, {**values, "desshl": len(user_fields)})


def nitf_with(tres=b"", des=None):
    """A file of one pixel, with TREs on its image or with a DES given as (subheader, data)."""
    sizes = dict.fromkeys(("nrows", "ncols", "nbpr", "nbpc", "nppbh", "nppbv", "nbands"), 1)
    values = {**sizes, "abpp": 8, "nbpp": 8, "irep": "MONO"}
    if tres:
        values |= {"ixshdl": len(tres) + 3, "ixshd": tres}
    segments = [(create_header(SegmentKind.IMAGE, NITF21, values), b"\0"), *([des] if des else [])]
    entries = [
        SegmentEntry(header.kind, 0, len(bytes(header)), len(data)) for header, data in segments
    ]
    start = with_entries(create_header(None, NITF21, {}), entries)
    return bytes(start) + b"".join(bytes(header) + data for header, data in segments)
