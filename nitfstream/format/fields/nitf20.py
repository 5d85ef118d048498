"""The headers of NITF 2.0 (MIL-STD-2500A)."""

from nitfstream.format.fields import common as shared
from nitfstream.format.fields.common import code, location, number
from nitfstream.format.fields.table import Field, Item, Scope, Table, When
from nitfstream.format.segments import SegmentKind

# The first holds the overflow of UDHD and UDID, the second that of the extended areas.
OVERFLOW_DESTAGS = ("Registered Extensions", "Controlled Extensions")
READ_AS_OVERFLOW = (*OVERFLOW_DESTAGS, "TRE_OVERFLOW")

_DOWNGRADE_ON_EVENT = "999998"


def _security(prefix: str, classification: str | None = None) -> tuple[Item, ...]:
    return (
        code(classification or f"{prefix}clas", 1, *reversed(shared.CLASSIFICATIONS)),
        Field(f"{prefix}code", 40, "latin"),
        Field(f"{prefix}ctlh", 40, "latin"),
        Field(f"{prefix}rel", 40, "latin"),
        Field(f"{prefix}caut", 20, "latin"),
        Field(f"{prefix}ctln", 20, "latin"),
        Field(f"{prefix}dwng", 6),
        When(
            lambda s: s[f"{prefix}dwng"] == _DOWNGRADE_ON_EVENT,
            Field(f"{prefix}devt", 40, "latin"),
        ),
    )


def _symbol_lut_bytes(scope: Scope) -> int:
    return int(scope["nelut"] * (3 if scope["scolor"] == "C" else 1))


FILE: Table = (
    code("fhdr", 4, "NITF"),
    code("fver", 5, "02.00"),
    number("clevel", 2, 3, range(1, 100)),
    Field("stype", 4),
    Field("ostaid", 10, default="nitfstream", required=True),
    Field("fdt", 14, "date-2.0", required=True),
    Field("ftitle", 80, "latin"),
    *_security("fs"),
    Field("fscop", 5, "int", default=0),
    Field("fscpys", 5, "int", default=0),
    shared.ENCRYP,
    Field("oname", 27, "originator-2.0"),
    Field("ophone", 18, "latin"),
    Field("fl", 12, "length", required=True),
    Field("hl", 6, "length", required=True),
    *shared.lengths(SegmentKind.IMAGE, 6, 10),
    *shared.lengths(SegmentKind.SYMBOL, 4, 6),
    *shared.lengths(SegmentKind.LABEL, 4, 3),
    *shared.lengths(SegmentKind.TEXT, 4, 5),
    *shared.lengths(SegmentKind.DES, 4, 9),
    *shared.lengths(SegmentKind.RES, 4, 7),
    *shared.extensions(shared.UDHD),
    *shared.extensions(shared.XHD),
)

IMAGE: Table = (
    shared.tag(SegmentKind.IMAGE),
    Field("iid", 10, default="IMAGE", required=True),
    Field("idatim", 14, "date-2.0"),
    Field("tgtid", 17),
    Field("ititle", 80, "latin"),
    *_security("is"),
    shared.ENCRYP,
    *shared.IMAGE_SIZE,
    # N means "none" here, and UTM north in 2.1.
    Field("icords", 1, default="N", allowed=("N", "U", "G", "C")),
    When(lambda s: s["icords"] not in (None, "N"), Field("igeolo", 60, required=True)),
    *shared.IMAGE_CODING,
    *shared.IMAGE_STRUCTURE,
)

SYMBOL: Table = (
    shared.tag(SegmentKind.SYMBOL),
    Field("sid", 10, default="SYMBOL", required=True),
    Field("sname", 20, "latin"),
    *_security("ss"),
    shared.ENCRYP,
    code("stype", 1, "C", "B", "O"),
    number("nlips", 4),
    number("npixpl", 4),
    number("nwdth", 4),
    number("nbpp", 1),
    *shared.levels("s"),
    location("sloc2"),
    Field("scolor", 1),
    number("snum", 6),
    number("srot", 3),
    number("nelut", 3),
    When(lambda s: s["nelut"], Field("dlut", _symbol_lut_bytes, "bytes")),
    *shared.extensions(shared.SXSHD),
)

LABEL: Table = (
    shared.tag(SegmentKind.LABEL),
    Field("lid", 10, default="LABEL", required=True),
    *_security("ls"),
    shared.ENCRYP,
    Field("lfs", 1),
    Field("lcw", 2, "int", default=0),
    Field("lch", 2, "int", default=0),
    *shared.levels("l"),
    Field("ltc", 3, "colour", default=(255, 255, 255)),
    Field("lbc", 3, "colour"),
    *shared.extensions(shared.LXSHD),
)

TEXT: Table = (
    shared.tag(SegmentKind.TEXT),
    Field("textid", 10, default="TEXT", required=True),
    Field("txtdt", 14, "date-2.0", required=True),
    Field("txtitl", 80, "latin"),
    *_security("ts"),
    shared.ENCRYP,
    shared.TXTFMT,
    *shared.extensions(shared.TXSHD),
)

DES: Table = (
    shared.tag(SegmentKind.DES),
    Field("destag", 25, required=True),
    number("desver", 2, 1, range(1, 100)),
    *_security("des", "declas"),
    *shared.overflow_link(lambda s: s["destag"] in READ_AS_OVERFLOW),
    *shared.user_fields("des"),
)

RES: Table = (
    shared.tag(SegmentKind.RES),
    Field("resid", 25, required=True),
    number("resver", 2, 1, range(1, 100)),
    *_security("re"),
    *shared.user_fields("res"),
)

TABLES: dict[SegmentKind | None, Table] = {
    None: FILE,
    SegmentKind.IMAGE: IMAGE,
    SegmentKind.SYMBOL: SYMBOL,
    SegmentKind.LABEL: LABEL,
    SegmentKind.TEXT: TEXT,
    SegmentKind.DES: DES,
    SegmentKind.RES: RES,
}

# Fields that 2.1 renamed. Either name works in either version.
RENAMED = {"iid": "iid1", "ititle": "iid2", "destag": "desid"}
