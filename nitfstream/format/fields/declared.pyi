# Made by tools/declare_fields.py from the field tables. Change those, and run it again.

from typing import Any, Final, TypeAlias

from nitfstream.format.fields.types import Timestamp

# A field that a sound, finished file always fills is None only in a faulty or unfinished one.
# With this in place of None, a caller may test for that but does not have to.
MaybeNone: TypeAlias = Any

class HeaderFields:
    fhdr: Final[str | MaybeNone]
    """The name of the format: NITF or NSIF."""
    fver: Final[str | MaybeNone]
    """The version of the format, such as 02.10."""
    clevel: Final[int | MaybeNone]
    """The complexity level, which says how capable a reader must be."""
    stype: Final[str | MaybeNone]
    """The type of standard that the file follows, which is BF01 since NITF 2.1."""
    ostaid: Final[str | MaybeNone]
    """The station or system that made the file."""
    fdt: Final[Timestamp | MaybeNone]
    """When the file was made."""
    ftitle: Final[str | None]
    """The title of the file."""
    fsclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    fsclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    fscode: Final[str | None]
    """The codewords of any security compartments."""
    fsctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    fsrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    fsdctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    fsdcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    fsdcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    fsdg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    fsdgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    fscltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    fscatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    fscaut: Final[str | None]
    """The authority that classified the content."""
    fscrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    fssrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    fsctln: Final[str | None]
    """The security control number."""
    fscop: Final[int | MaybeNone]
    """Which numbered copy of the file this is, or 0 if copies are not tracked."""
    fscpys: Final[int | MaybeNone]
    """How many numbered copies of the file exist, or 0 if copies are not tracked."""
    encryp: Final[int | MaybeNone]
    """Whether the content is encrypted, which is always 0 for no."""
    fbkgc: Final[tuple[int, int, int]]
    """The background colour, as red, green and blue from 0 to 255."""
    oname: Final[str | None]
    """The name of the person who made the file."""
    ophone: Final[str | None]
    """The telephone number of the person who made the file."""
    fl: Final[int | MaybeNone]
    """The length of the whole file in bytes."""
    hl: Final[int | MaybeNone]
    """The length of the file header in bytes."""
    numi: Final[int | MaybeNone]
    """The number of image segments."""
    lish: Final[tuple[int | MaybeNone, ...]]
    """The length of each image subheader in bytes."""
    li: Final[tuple[int | MaybeNone, ...]]
    """The length of each image segment's data in bytes."""
    nums: Final[int | MaybeNone]
    """The number of graphic segments."""
    lssh: Final[tuple[int | MaybeNone, ...]]
    """The length of each graphic subheader in bytes."""
    ls: Final[tuple[int | MaybeNone, ...]]
    """The length of each graphic segment's data in bytes."""
    numx: Final[int | MaybeNone]
    """A count that is reserved for future use, and is always 0."""
    numt: Final[int | MaybeNone]
    """The number of text segments."""
    ltsh: Final[tuple[int | MaybeNone, ...]]
    """The length of each text subheader in bytes."""
    lt: Final[tuple[int | MaybeNone, ...]]
    """The length of each text segment's data in bytes."""
    numdes: Final[int | MaybeNone]
    """The number of DES segments."""
    ldsh: Final[tuple[int | MaybeNone, ...]]
    """The length of each DES subheader in bytes."""
    ld: Final[tuple[int | MaybeNone, ...]]
    """The length of each DES segment's data in bytes."""
    numres: Final[int | MaybeNone]
    """The number of RES segments."""
    lresh: Final[tuple[int | MaybeNone, ...]]
    """The length of each RES subheader in bytes."""
    lre: Final[tuple[int | MaybeNone, ...]]
    """The length of each RES segment's data in bytes."""
    udhdl: Final[int | MaybeNone]
    """The length of the user-defined area in bytes, with its overflow field."""
    udhofl: Final[int | None]
    """The DES, counted from 1, in which the user-defined area goes on, or 0 for none."""
    udhd: Final[bytes | None]
    """The TREs of the user-defined area, as they are stored."""
    xhdl: Final[int | MaybeNone]
    """The length of the extended area in bytes, with its overflow field."""
    xhdlofl: Final[int | None]
    """The DES, counted from 1, in which the extended area goes on, or 0 for none."""
    xhd: Final[bytes | None]
    """The TREs of the extended area, as they are stored."""
    fsdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    fsdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    numl: Final[int | MaybeNone]
    """The number of label segments."""
    llsh: Final[tuple[int | MaybeNone, ...]]
    """The length of each label subheader in bytes."""
    ll: Final[tuple[int | MaybeNone, ...]]
    """The length of each label segment's data in bytes."""
    im: Final[str | MaybeNone]
    """The letters IM, with which the subheader starts."""
    iid1: Final[str | MaybeNone]
    """A short identifier of the image."""
    idatim: Final[Timestamp | MaybeNone]
    """When the image was taken."""
    tgtid: Final[str | None]
    """The identifier of the main target in the image."""
    iid2: Final[str | None]
    """The title of the image."""
    isclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    isclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    iscode: Final[str | None]
    """The codewords of any security compartments."""
    isctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    isrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    isdctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    isdcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    isdcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    isdg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    isdgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    iscltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    iscatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    iscaut: Final[str | None]
    """The authority that classified the content."""
    iscrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    issrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    isctln: Final[str | None]
    """The security control number."""
    isorce: Final[str | None]
    """The source of the image, such as the sensor."""
    nrows: Final[int | MaybeNone]
    """The height of the image in pixels."""
    ncols: Final[int | MaybeNone]
    """The width of the image in pixels."""
    pvtype: Final[str | MaybeNone]
    """The type of a value: INT unsigned, SI signed, R real, C complex or B one bit."""
    irep: Final[str | MaybeNone]
    """How the bands are to be shown, such as MONO, RGB or MULTI."""
    icat: Final[str | MaybeNone]
    """The category of the image, such as VIS for visible light or SAR for radar."""
    abpp: Final[int | MaybeNone]
    """How many bits of each value are significant."""
    pjust: Final[str | MaybeNone]
    """Whether the significant bits are the low ones (R) or the high ones (L)."""
    icords: Final[str | None]
    """The coordinate system in which the corners are written."""
    igeolo: Final[str | None]
    """The places of the four corners, as they are written in the file."""
    nicom: Final[int | MaybeNone]
    """The number of comments."""
    icom: Final[tuple[str | None, ...]]
    """The comments, of up to 80 characters each."""
    ic: Final[str | MaybeNone]
    """The compression, such as NC for none, C3 for JPEG or C8 for JPEG 2000."""
    comrat: Final[str | None]
    """The rate or quality of the compression, whose form depends on the compression."""
    nbands: Final[int | MaybeNone]
    """The number of bands, or 0 if there are more than 9."""
    xbands: Final[int | None]
    """The number of bands, if there are more than 9."""
    irepband: Final[tuple[str | None, ...]]
    """How each band is to be shown, such as R, G, B or M for monochrome."""
    isubcat: Final[tuple[str | None, ...]]
    """What each band measures, such as its wavelength in nanometres."""
    ifc: Final[tuple[str | MaybeNone, ...]]
    """The filter condition of each band, which is always N for none."""
    imflt: Final[tuple[str | None, ...]]
    """The filter code of each band, which is reserved and blank."""
    nluts: Final[tuple[int | MaybeNone, ...]]
    """The number of look-up tables of each band."""
    nelut: Final[tuple[int | None, ...] | Any]
    """The number of entries in each band's look-up tables."""
    lutd: Final[tuple[tuple[bytes, ...], ...]]
    """The look-up tables of each band, with one byte for each entry."""
    isync: Final[int | MaybeNone]
    """A synchronisation code, which is reserved and always 0."""
    imode: Final[str | MaybeNone]
    """How the bands are interleaved: by block (B), pixel (P), row (R) or not at all (S)."""
    nbpr: Final[int | MaybeNone]
    """The number of blocks across the image."""
    nbpc: Final[int | MaybeNone]
    """The number of blocks down the image."""
    nppbh: Final[int | MaybeNone]
    """The width of a block in pixels, or 0 for the whole width."""
    nppbv: Final[int | MaybeNone]
    """The height of a block in pixels, or 0 for the whole height."""
    nbpp: Final[int | MaybeNone]
    """How many bits each value is stored in."""
    idlvl: Final[int | MaybeNone]
    """The display level: a segment covers those of lower levels."""
    ialvl: Final[int | MaybeNone]
    """The display level of the segment that this one is attached to, or 0."""
    iloc: Final[tuple[int, int] | MaybeNone]
    """The row and column, counted from the segment that it is attached to."""
    imag: Final[str | MaybeNone]
    """The magnification compared with the original image, such as 1.0 or /2."""
    udidl: Final[int | MaybeNone]
    """The length of the user-defined area in bytes, with its overflow field."""
    udofl: Final[int | None]
    """The DES, counted from 1, in which the user-defined area goes on, or 0 for none."""
    udid: Final[bytes | None]
    """The TREs of the user-defined area, as they are stored."""
    ixshdl: Final[int | MaybeNone]
    """The length of the extended area in bytes, with its overflow field."""
    ixsofl: Final[int | None]
    """The DES, counted from 1, in which the extended area goes on, or 0 for none."""
    ixshd: Final[bytes | None]
    """The TREs of the extended area, as they are stored."""
    iid: Final[str | MaybeNone]
    """A short identifier of the image."""
    ititle: Final[str | None]
    """The title of the image."""
    isdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    isdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    sy: Final[str | MaybeNone]
    """The letters SY, with which the subheader starts."""
    sid: Final[str | MaybeNone]
    """A short identifier of the graphic."""
    sname: Final[str | None]
    """The name of the graphic."""
    ssclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    ssclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    sscode: Final[str | None]
    """The codewords of any security compartments."""
    ssctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    ssrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    ssdctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    ssdcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    ssdcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    ssdg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    ssdgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    sscltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    sscatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    sscaut: Final[str | None]
    """The authority that classified the content."""
    sscrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    sssrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    ssctln: Final[str | None]
    """The security control number."""
    sfmt: Final[str | MaybeNone]
    """The format of the graphic, which is always C for CGM."""
    sstruct: Final[int | MaybeNone]
    """A field that is reserved for future use, and is always 0."""
    sdlvl: Final[int | MaybeNone]
    """The display level: a segment covers those of lower levels."""
    salvl: Final[int | MaybeNone]
    """The display level of the segment that this one is attached to, or 0."""
    sloc: Final[tuple[int, int] | MaybeNone]
    """The row and column, counted from the segment that it is attached to."""
    sbnd1: Final[tuple[int, int] | MaybeNone]
    """The row and column of the upper left corner of the box around the graphic."""
    scolor: Final[str | MaybeNone]
    """Whether the graphic is in colour (C) or monochrome (M)."""
    sbnd2: Final[tuple[int, int] | MaybeNone]
    """The row and column of the lower right corner of the box around the graphic."""
    sres2: Final[int | MaybeNone]
    """A field that is reserved for future use, and is always 0."""
    sxshdl: Final[int | MaybeNone]
    """The length of the extended area in bytes, with its overflow field."""
    sxsofl: Final[int | None]
    """The DES, counted from 1, in which the extended area goes on, or 0 for none."""
    sxshd: Final[bytes | None]
    """The TREs of the extended area, as they are stored."""
    ssdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    ssdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    nlips: Final[int | MaybeNone]
    """The height of a bitmap or object symbol in pixels."""
    npixpl: Final[int | MaybeNone]
    """The width of a bitmap or object symbol in pixels."""
    nwdth: Final[int | MaybeNone]
    """The width of an object symbol's lines in pixels."""
    sloc2: Final[tuple[int, int] | MaybeNone]
    """The row and column of the second point of an object symbol."""
    snum: Final[int | MaybeNone]
    """The number that names an object symbol."""
    srot: Final[int | MaybeNone]
    """The rotation of the symbol in degrees."""
    dlut: Final[bytes | None]
    """The symbol's look-up table."""
    la: Final[str | MaybeNone]
    """The letters LA, with which the subheader starts."""
    lid: Final[str | MaybeNone]
    """A short identifier of the label."""
    lsclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    lscode: Final[str | None]
    """The codewords of any security compartments."""
    lsctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    lsrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    lscaut: Final[str | None]
    """The authority that classified the content."""
    lsctln: Final[str | None]
    """The security control number."""
    lsdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    lsdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    lfs: Final[str | None]
    """The font style, which is reserved and blank."""
    lcw: Final[int | None]
    """The width of a character in pixels."""
    lch: Final[int | None]
    """The height of a character in pixels."""
    ldlvl: Final[int | MaybeNone]
    """The display level: a segment covers those of lower levels."""
    lalvl: Final[int | MaybeNone]
    """The display level of the segment that this one is attached to, or 0."""
    lloc: Final[tuple[int, int] | MaybeNone]
    """The row and column, counted from the segment that it is attached to."""
    ltc: Final[tuple[int, int, int]]
    """The colour of the text, as red, green and blue from 0 to 255."""
    lbc: Final[tuple[int, int, int]]
    """The colour behind the text, as red, green and blue from 0 to 255."""
    lxshdl: Final[int | MaybeNone]
    """The length of the extended area in bytes, with its overflow field."""
    lxsofl: Final[int | None]
    """The DES, counted from 1, in which the extended area goes on, or 0 for none."""
    lxshd: Final[bytes | None]
    """The TREs of the extended area, as they are stored."""
    te: Final[str | MaybeNone]
    """The letters TE, with which the subheader starts."""
    textid: Final[str | MaybeNone]
    """A short identifier of the text."""
    txtalvl: Final[int | MaybeNone]
    """The display level of the segment that the text is attached to, or 0 for none."""
    txtdt: Final[Timestamp | MaybeNone]
    """When the text was written."""
    txtitl: Final[str | None]
    """The title of the text."""
    tsclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    tsclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    tscode: Final[str | None]
    """The codewords of any security compartments."""
    tsctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    tsrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    tsdctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    tsdcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    tsdcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    tsdg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    tsdgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    tscltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    tscatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    tscaut: Final[str | None]
    """The authority that classified the content."""
    tscrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    tssrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    tsctln: Final[str | None]
    """The security control number."""
    txtfmt: Final[str | MaybeNone]
    """The format of the text: STA ASCII, UT1 Latin-1, U8S UTF-8 or MTF military message."""
    txshdl: Final[int | MaybeNone]
    """The length of the extended area in bytes, with its overflow field."""
    txsofl: Final[int | None]
    """The DES, counted from 1, in which the extended area goes on, or 0 for none."""
    txshd: Final[bytes | None]
    """The TREs of the extended area, as they are stored."""
    tsdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    tsdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    de: Final[str | MaybeNone]
    """The letters DE, with which the subheader starts."""
    desid: Final[str | MaybeNone]
    """The name of the type of data, such as XML_DATA_CONTENT."""
    desver: Final[int | MaybeNone]
    """The version of the definition of that type of data."""
    declas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    desclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    descode: Final[str | None]
    """The codewords of any security compartments."""
    desctlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    desrel: Final[str | None]
    """The countries and groups to which the content may be released."""
    desdctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    desdcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    desdcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    desdg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    desdgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    descltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    descatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    descaut: Final[str | None]
    """The authority that classified the content."""
    descrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    dessrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    desctln: Final[str | None]
    """The security control number."""
    desoflw: Final[str | None]
    """The extension area whose TREs overflowed into this segment."""
    desitem: Final[int | None]
    """Which segment's TREs overflowed, counted from 1, or 0 for the file header."""
    desshl: Final[int | MaybeNone]
    """The length of the user-defined fields in bytes."""
    desshf: Final[bytes | None]
    """The user-defined fields, whose layout depends on the type of data."""
    destag: Final[str | MaybeNone]
    """The name of the type of data, such as XML_DATA_CONTENT."""
    desdwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    desdevt: Final[str | None]
    """The event on which the content is to be downgraded."""
    re: Final[str | MaybeNone]
    """The letters RE, with which the subheader starts."""
    resid: Final[str | MaybeNone]
    """The name of the type of data."""
    resver: Final[int | MaybeNone]
    """The version of the definition of that type of data."""
    reclas: Final[str | MaybeNone]
    """The classification: U, R, C, S or T, from unclassified to top secret."""
    reclsy: Final[str | None]
    """The country or alliance whose classification system applies, such as US."""
    recode: Final[str | None]
    """The codewords of any security compartments."""
    rectlh: Final[str | None]
    """The codes of any further control and handling instructions."""
    rerel: Final[str | None]
    """The countries and groups to which the content may be released."""
    redctp: Final[str | None]
    """How the content is to be declassified or downgraded, such as on a date."""
    redcdt: Final[Timestamp | None]
    """The date on which the content is to be declassified."""
    redcxm: Final[str | None]
    """Why the content is exempt from automatic declassification."""
    redg: Final[str | None]
    """The classification to which the content is to be downgraded."""
    redgdt: Final[Timestamp | None]
    """The date on which the content is to be downgraded."""
    recltx: Final[str | None]
    """Free text about the classification, such as an event that ends it."""
    recatp: Final[str | None]
    """The kind of authority that classified: original, derivative or multiple."""
    recaut: Final[str | None]
    """The authority that classified the content."""
    recrsn: Final[str | None]
    """The reason for the classification, as a letter from A to G."""
    resrdt: Final[Timestamp | None]
    """The date of the source from which the classification was derived."""
    rectln: Final[str | None]
    """The security control number."""
    resshl: Final[int | MaybeNone]
    """The length of the user-defined fields in bytes."""
    resshf: Final[bytes | None]
    """The user-defined fields, whose layout depends on the type of data."""
    redwng: Final[str | None]
    """The date of downgrading as YYMMDD, or a code for an event or for a review."""
    redevt: Final[str | None]
    """The event on which the content is to be downgraded."""
