"""The header fields that the writer takes as keywords, by kind of header."""

# Made by tools/declare_fields.py from the field tables. Change those, and run it again.

from collections.abc import Iterable, Sequence
from datetime import date
from typing import TypedDict


class FileFields(TypedDict, total=False):
    clevel: int | None
    """The complexity level, which says how capable a reader must be."""
    stype: str | None
    """The type of standard that the file follows, which is BF01 since NITF 2.1."""
    ostaid: str | None
    """The station or system that made the file."""
    fdt: date | str | None
    """When the file was made."""
    ftitle: str | None
    """The title of the file."""
    fsclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    fsclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    fscode: str | None
    """The codewords of any security compartments."""
    fsctlh: str | None
    """The codes of any further control and handling instructions."""
    fsrel: str | None
    """The countries and groups to which the content may be released."""
    fsdctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    fsdcdt: date | str | None
    """The date on which the content is to be declassified."""
    fsdcxm: str | None
    """Why the content is exempt from automatic declassification."""
    fsdg: str | None
    """The classification to which the content is to be downgraded."""
    fsdgdt: date | str | None
    """The date on which the content is to be downgraded."""
    fscltx: str | None
    """Free text about the classification, such as an event that ends it."""
    fscatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    fscaut: str | None
    """The authority that classified the content."""
    fscrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    fssrdt: date | str | None
    """The date of the source from which the classification was derived."""
    fsctln: str | None
    """The security control number."""
    fscop: int | None
    """Which numbered copy of the file this is, or 0 if copies are not tracked."""
    fscpys: int | None
    """How many numbered copies of the file exist, or 0 if copies are not tracked."""
    encryp: int | None
    """Whether the content is encrypted, which is always 0 for no."""
    fbkgc: Sequence[int] | None
    """The background colour, as red, green and blue from 0 to 255."""
    oname: str | None
    """The name of the person who made the file."""
    ophone: str | None
    """The telephone number of the person who made the file."""
    numx: int | None
    """A count that is reserved for future use, and is always 0."""
    fsdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    fsdevt: str | None
    """The event on which the content is to be downgraded."""


class ImageFields(TypedDict, total=False):
    iid1: str | None
    """A short identifier of the image."""
    idatim: date | str | None
    """When the image was taken."""
    tgtid: str | None
    """The identifier of the main target in the image."""
    iid2: str | None
    """The title of the image."""
    isclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    isclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    iscode: str | None
    """The codewords of any security compartments."""
    isctlh: str | None
    """The codes of any further control and handling instructions."""
    isrel: str | None
    """The countries and groups to which the content may be released."""
    isdctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    isdcdt: date | str | None
    """The date on which the content is to be declassified."""
    isdcxm: str | None
    """Why the content is exempt from automatic declassification."""
    isdg: str | None
    """The classification to which the content is to be downgraded."""
    isdgdt: date | str | None
    """The date on which the content is to be downgraded."""
    iscltx: str | None
    """Free text about the classification, such as an event that ends it."""
    iscatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    iscaut: str | None
    """The authority that classified the content."""
    iscrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    issrdt: date | str | None
    """The date of the source from which the classification was derived."""
    isctln: str | None
    """The security control number."""
    encryp: int | None
    """Whether the content is encrypted, which is always 0 for no."""
    isorce: str | None
    """The source of the image, such as the sensor."""
    pvtype: str | None
    """The type of a value: INT unsigned, SI signed, R real, C complex or B one bit."""
    irep: str | None
    """How the bands are to be shown, such as MONO, RGB or MULTI."""
    icat: str | None
    """The category of the image, such as VIS for visible light or SAR for radar."""
    abpp: int | None
    """How many bits of each value are significant."""
    pjust: str | None
    """Whether the significant bits are the low ones (R) or the high ones (L)."""
    icords: str | None
    """The coordinate system in which the corners are written."""
    igeolo: str | None
    """The places of the four corners, as they are written in the file."""
    nicom: int | None
    """The number of comments."""
    icom: Sequence[str | None] | None
    """The comments, of up to 80 characters each."""
    comrat: str | None
    """The rate or quality of the compression, whose form depends on the compression."""
    irepband: Sequence[str | None] | None
    """How each band is to be shown, such as R, G, B or M for monochrome."""
    isubcat: Sequence[str | None] | None
    """What each band measures, such as its wavelength in nanometres."""
    ifc: Sequence[str | None] | None
    """The filter condition of each band, which is always N for none."""
    imflt: Sequence[str | None] | None
    """The filter code of each band, which is reserved and blank."""
    nluts: Sequence[int | None] | None
    """The number of look-up tables of each band."""
    nelut: Sequence[int | None] | None
    """The number of entries in each band's look-up tables."""
    lutd: Sequence[Sequence[Iterable[int]]] | None
    """The look-up tables of each band, with one byte for each entry."""
    isync: int | None
    """A synchronisation code, which is reserved and always 0."""
    imode: str | None
    """How the bands are interleaved: by block (B), pixel (P), row (R) or not at all (S)."""
    nbpp: int | None
    """How many bits each value is stored in."""
    idlvl: int | None
    """The display level: a segment covers those of lower levels."""
    ialvl: int | None
    """The display level of the segment that this one is attached to, or 0."""
    iloc: Sequence[int] | None
    """The row and column, counted from the segment that it is attached to."""
    imag: str | None
    """The magnification compared with the original image, such as 1.0 or /2."""
    iid: str | None
    """A short identifier of the image."""
    ititle: str | None
    """The title of the image."""
    isdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    isdevt: str | None
    """The event on which the content is to be downgraded."""


class GraphicFields(TypedDict, total=False):
    sid: str | None
    """A short identifier of the graphic."""
    sname: str | None
    """The name of the graphic."""
    ssclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    ssclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    sscode: str | None
    """The codewords of any security compartments."""
    ssctlh: str | None
    """The codes of any further control and handling instructions."""
    ssrel: str | None
    """The countries and groups to which the content may be released."""
    ssdctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    ssdcdt: date | str | None
    """The date on which the content is to be declassified."""
    ssdcxm: str | None
    """Why the content is exempt from automatic declassification."""
    ssdg: str | None
    """The classification to which the content is to be downgraded."""
    ssdgdt: date | str | None
    """The date on which the content is to be downgraded."""
    sscltx: str | None
    """Free text about the classification, such as an event that ends it."""
    sscatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    sscaut: str | None
    """The authority that classified the content."""
    sscrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    sssrdt: date | str | None
    """The date of the source from which the classification was derived."""
    ssctln: str | None
    """The security control number."""
    encryp: int | None
    """Whether the content is encrypted, which is always 0 for no."""
    sfmt: str | None
    """The format of the graphic, which is always C for CGM."""
    sstruct: int | None
    """A field that is reserved for future use, and is always 0."""
    sdlvl: int | None
    """The display level: a segment covers those of lower levels."""
    salvl: int | None
    """The display level of the segment that this one is attached to, or 0."""
    sloc: Sequence[int] | None
    """The row and column, counted from the segment that it is attached to."""
    sbnd1: Sequence[int] | None
    """The row and column of the upper left corner of the box around the graphic."""
    scolor: str | None
    """Whether the graphic is in colour (C) or monochrome (M)."""
    sbnd2: Sequence[int] | None
    """The row and column of the lower right corner of the box around the graphic."""
    sres2: int | None
    """A field that is reserved for future use, and is always 0."""
    ssdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    ssdevt: str | None
    """The event on which the content is to be downgraded."""
    stype: str | None
    """The type of the symbol: CGM (C), a bitmap (B) or an object (O)."""
    nlips: int | None
    """The height of a bitmap or object symbol in pixels."""
    npixpl: int | None
    """The width of a bitmap or object symbol in pixels."""
    nwdth: int | None
    """The width of an object symbol's lines in pixels."""
    nbpp: int | None
    """How many bits each pixel of a bitmap symbol is stored in."""
    sloc2: Sequence[int] | None
    """The row and column of the second point of an object symbol."""
    snum: int | None
    """The number that names an object symbol."""
    srot: int | None
    """The rotation of the symbol in degrees."""
    nelut: int | None
    """The number of entries in the symbol's look-up table."""
    dlut: bytes | str | None
    """The symbol's look-up table."""


class LabelFields(TypedDict, total=False):
    lid: str | None
    """A short identifier of the label."""
    lsclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    lscode: str | None
    """The codewords of any security compartments."""
    lsctlh: str | None
    """The codes of any further control and handling instructions."""
    lsrel: str | None
    """The countries and groups to which the content may be released."""
    lscaut: str | None
    """The authority that classified the content."""
    lsctln: str | None
    """The security control number."""
    lsdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    lsdevt: str | None
    """The event on which the content is to be downgraded."""
    encryp: int | None
    """Whether the content is encrypted, which is always 0 for no."""
    lfs: str | None
    """The font style, which is reserved and blank."""
    lcw: int | None
    """The width of a character in pixels."""
    lch: int | None
    """The height of a character in pixels."""
    ldlvl: int | None
    """The display level: a segment covers those of lower levels."""
    lalvl: int | None
    """The display level of the segment that this one is attached to, or 0."""
    lloc: Sequence[int] | None
    """The row and column, counted from the segment that it is attached to."""
    ltc: Sequence[int] | None
    """The colour of the text, as red, green and blue from 0 to 255."""
    lbc: Sequence[int] | None
    """The colour behind the text, as red, green and blue from 0 to 255."""


class TextFields(TypedDict, total=False):
    textid: str | None
    """A short identifier of the text."""
    txtalvl: int | None
    """The display level of the segment that the text is attached to, or 0 for none."""
    txtdt: date | str | None
    """When the text was written."""
    txtitl: str | None
    """The title of the text."""
    tsclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    tsclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    tscode: str | None
    """The codewords of any security compartments."""
    tsctlh: str | None
    """The codes of any further control and handling instructions."""
    tsrel: str | None
    """The countries and groups to which the content may be released."""
    tsdctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    tsdcdt: date | str | None
    """The date on which the content is to be declassified."""
    tsdcxm: str | None
    """Why the content is exempt from automatic declassification."""
    tsdg: str | None
    """The classification to which the content is to be downgraded."""
    tsdgdt: date | str | None
    """The date on which the content is to be downgraded."""
    tscltx: str | None
    """Free text about the classification, such as an event that ends it."""
    tscatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    tscaut: str | None
    """The authority that classified the content."""
    tscrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    tssrdt: date | str | None
    """The date of the source from which the classification was derived."""
    tsctln: str | None
    """The security control number."""
    encryp: int | None
    """Whether the content is encrypted, which is always 0 for no."""
    txtfmt: str | None
    """The format of the text: STA ASCII, UT1 Latin-1, U8S UTF-8 or MTF military message."""
    tsdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    tsdevt: str | None
    """The event on which the content is to be downgraded."""


class DesFields(TypedDict, total=False):
    desid: str | None
    """The name of the type of data, such as XML_DATA_CONTENT."""
    desver: int | None
    """The version of the definition of that type of data."""
    declas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    desclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    descode: str | None
    """The codewords of any security compartments."""
    desctlh: str | None
    """The codes of any further control and handling instructions."""
    desrel: str | None
    """The countries and groups to which the content may be released."""
    desdctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    desdcdt: date | str | None
    """The date on which the content is to be declassified."""
    desdcxm: str | None
    """Why the content is exempt from automatic declassification."""
    desdg: str | None
    """The classification to which the content is to be downgraded."""
    desdgdt: date | str | None
    """The date on which the content is to be downgraded."""
    descltx: str | None
    """Free text about the classification, such as an event that ends it."""
    descatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    descaut: str | None
    """The authority that classified the content."""
    descrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    dessrdt: date | str | None
    """The date of the source from which the classification was derived."""
    desctln: str | None
    """The security control number."""
    desoflw: str | None
    """The extension area whose TREs overflowed into this segment."""
    desitem: int | None
    """Which segment's TREs overflowed, counted from 1, or 0 for the file header."""
    desshl: int | None
    """The length of the user-defined fields in bytes."""
    desshf: bytes | str | None
    """The user-defined fields, whose layout depends on the type of data."""
    destag: str | None
    """The name of the type of data, such as XML_DATA_CONTENT."""
    desdwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    desdevt: str | None
    """The event on which the content is to be downgraded."""


class ResFields(TypedDict, total=False):
    resid: str | None
    """The name of the type of data."""
    resver: int | None
    """The version of the definition of that type of data."""
    reclas: str | None
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    reclsy: str | None
    """The country or alliance whose classification system applies, such as US."""
    recode: str | None
    """The codewords of any security compartments."""
    rectlh: str | None
    """The codes of any further control and handling instructions."""
    rerel: str | None
    """The countries and groups to which the content may be released."""
    redctp: str | None
    """How the content is to be declassified or downgraded, such as on a date."""
    redcdt: date | str | None
    """The date on which the content is to be declassified."""
    redcxm: str | None
    """Why the content is exempt from automatic declassification."""
    redg: str | None
    """The classification to which the content is to be downgraded."""
    redgdt: date | str | None
    """The date on which the content is to be downgraded."""
    recltx: str | None
    """Free text about the classification, such as an event that ends it."""
    recatp: str | None
    """The kind of authority that classified: original, derivative or multiple."""
    recaut: str | None
    """The authority that classified the content."""
    recrsn: str | None
    """The reason for the classification, as a letter from A to G."""
    resrdt: date | str | None
    """The date of the source from which the classification was derived."""
    rectln: str | None
    """The security control number."""
    resshl: int | None
    """The length of the user-defined fields in bytes."""
    resshf: bytes | str | None
    """The user-defined fields, whose layout depends on the type of data."""
    redwng: str | None
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    redevt: str | None
    """The event on which the content is to be downgraded."""
