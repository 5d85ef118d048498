"""The headers of NITF 2.1 and NSIF (MIL-STD-2500C, appendix A)."""

from nitfstream.format.fields import common as shared
from nitfstream.format.fields.common import code, location, number
from nitfstream.format.fields.table import Field, Item, Table, When
from nitfstream.format.segments import SegmentKind

OVERFLOW_DESID = "TRE_OVERFLOW"

_EXEMPTIONS = (*(f"X{n}" for n in range(1, 9)), *(f"X25{n}" for n in range(1, 10)))


def _security(prefix: str, classification: str | None = None) -> tuple[Item, ...]:
    return (
        code(classification or f"{prefix}clas", 1, *reversed(shared.CLASSIFICATIONS)),
        Field(f"{prefix}clsy", 2, "latin"),
        Field(f"{prefix}code", 11, "latin"),
        Field(f"{prefix}ctlh", 2, "latin"),
        Field(f"{prefix}rel", 20, "latin"),
        Field(f"{prefix}dctp", 2, "latin", allowed=("DD", "DE", "GD", "GE", "O", "X")),
        Field(f"{prefix}dcdt", 8, "date"),
        Field(f"{prefix}dcxm", 4, "latin", allowed=_EXEMPTIONS),
        Field(f"{prefix}dg", 1, "latin", allowed=("S", "C", "R")),
        Field(f"{prefix}dgdt", 8, "date"),
        Field(f"{prefix}cltx", 43, "latin"),
        Field(f"{prefix}catp", 1, "latin", allowed=("O", "D", "M")),
        Field(f"{prefix}caut", 40, "latin"),
        Field(f"{prefix}crsn", 1, "latin", allowed=tuple("ABCDEFG")),
        Field(f"{prefix}srdt", 8, "date"),
        Field(f"{prefix}ctln", 15, "latin"),
    )


def _date(name: str) -> Field:
    return Field(name, 14, "date", default="-" * 14, required=True)


# Table A-1
FILE: Table = (
    code("fhdr", 4, "NITF", "NSIF"),
    code("fver", 5, "02.10", "01.00", "01.01"),
    number("clevel", 2, 3, range(1, 100)),
    code("stype", 4, "BF01"),
    Field("ostaid", 10, default="nitfstream", required=True),
    _date("fdt"),
    Field("ftitle", 80, "latin"),
    *_security("fs"),
    number("fscop", 5),
    number("fscpys", 5),
    shared.ENCRYP,
    Field("fbkgc", 3, "colour"),
    Field("oname", 24, "latin"),
    Field("ophone", 18, "latin"),
    Field("fl", 12, "length", required=True),
    Field("hl", 6, "length", required=True),
    *shared.lengths(SegmentKind.IMAGE, 6, 10),
    *shared.lengths(SegmentKind.GRAPHIC, 4, 6),
    number("numx", 3, 0, range(1)),
    *shared.lengths(SegmentKind.TEXT, 4, 5),
    *shared.lengths(SegmentKind.DES, 4, 9),
    *shared.lengths(SegmentKind.RES, 4, 7),
    *shared.extensions(shared.UDHD),
    *shared.extensions(shared.XHD),
)

# Table A-3
IMAGE: Table = (
    shared.tag(SegmentKind.IMAGE),
    Field("iid1", 10, default="IMAGE", required=True),
    _date("idatim"),
    Field("tgtid", 17),
    Field("iid2", 80, "latin"),
    *_security("is"),
    shared.ENCRYP,
    *shared.IMAGE_SIZE,
    Field("icords", 1, allowed=("U", "G", "N", "S", "D")),
    When(lambda s: s["icords"], Field("igeolo", 60, required=True)),
    *shared.IMAGE_CODING,
    *shared.IMAGE_STRUCTURE,
)

# Table A-5
GRAPHIC: Table = (
    shared.tag(SegmentKind.GRAPHIC),
    Field("sid", 10, default="GRAPHIC", required=True),
    Field("sname", 20, "latin"),
    *_security("ss"),
    shared.ENCRYP,
    code("sfmt", 1, "C"),
    number("sstruct", 13),
    *shared.levels("s"),
    location("sbnd1"),
    code("scolor", 1, "C", "M"),
    location("sbnd2"),
    number("sres2", 2),
    *shared.extensions(shared.SXSHD),
)

# Table A-6
TEXT: Table = (
    shared.tag(SegmentKind.TEXT),
    Field("textid", 7, default="TEXT", required=True),
    number("txtalvl", 3, 0, range(999)),
    _date("txtdt"),
    Field("txtitl", 80, "latin"),
    *_security("ts"),
    shared.ENCRYP,
    shared.TXTFMT,
    *shared.extensions(shared.TXSHD),
)

# Table A-8
DES: Table = (
    shared.tag(SegmentKind.DES),
    Field("desid", 25, required=True),
    number("desver", 2, 1, range(1, 100)),
    *_security("des", "declas"),
    *shared.overflow_link(lambda s: s["desid"] == OVERFLOW_DESID),
    *shared.user_fields("des"),
)

# Table A-9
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
    SegmentKind.GRAPHIC: GRAPHIC,
    SegmentKind.TEXT: TEXT,
    SegmentKind.DES: DES,
    SegmentKind.RES: RES,
}
