"""A plain phrase of help for each field of the header tables.

Only the tools that make declarations and documents import this, so it costs no start-up time.
"""

from nitfstream.format.fields.common import AREAS
from nitfstream.format.security import security_field
from nitfstream.format.segments import LENGTH_FIELDS, TAGS, SegmentKind

# By the end of the name, which is the same in every kind of header.
_SECURITY = {
    "clas": "The classification: U, R, C, S or T, from unclassified to top secret",
    "clsy": "The country or alliance whose classification system applies, such as US",
    "code": "The codewords of any security compartments",
    "ctlh": "The codes of any further control and handling instructions",
    "rel": "The countries and groups to which the content may be released",
    "dctp": "How the content is to be declassified or downgraded, such as on a date",
    "dcdt": "The date on which the content is to be declassified",
    "dcxm": "Why the content is exempt from automatic declassification",
    "dg": "The classification to which the content is to be downgraded",
    "dgdt": "The date on which the content is to be downgraded",
    "cltx": "Free text about the classification, such as an event that ends it",
    "catp": "The kind of authority that classified: original, derivative or multiple",
    "caut": "The authority that classified the content",
    "crsn": "The reason for the classification, as a letter from A to G",
    "srdt": "The date of the source from which the classification was derived",
    "ctln": "The security control number",
    "dwng": "The date of downgrading as YYMMDD, or a code for an event or for a review",
    "devt": "The event on which the content is to be downgraded",
}

_FILE = {
    "fhdr": "The name of the format: NITF or NSIF",
    "fver": "The version of the format, such as 02.10",
    "clevel": "The complexity level, which says how capable a reader must be",
    "stype": "The type of standard that the file follows, which is BF01 since NITF 2.1",
    "ostaid": "The station or system that made the file",
    "fdt": "When the file was made",
    "ftitle": "The title of the file",
    "fscop": "Which numbered copy of the file this is, or 0 if copies are not tracked",
    "fscpys": "How many numbered copies of the file exist, or 0 if copies are not tracked",
    "fbkgc": "The background colour, as red, green and blue from 0 to 255",
    "oname": "The name of the person who made the file",
    "ophone": "The telephone number of the person who made the file",
    "fl": "The length of the whole file in bytes",
    "hl": "The length of the file header in bytes",
    "numx": "A count that is reserved for future use, and is always 0",
}

_IMAGE = {
    "iid1": "A short identifier of the image",
    "iid": "A short identifier of the image",
    "idatim": "When the image was taken",
    "tgtid": "The identifier of the main target in the image",
    "iid2": "The title of the image",
    "ititle": "The title of the image",
    "isorce": "The source of the image, such as the sensor",
    "nrows": "The height of the image in pixels",
    "ncols": "The width of the image in pixels",
    "pvtype": "The type of a value: INT unsigned, SI signed, R real, C complex or B one bit",
    "irep": "How the bands are to be shown, such as MONO, RGB or MULTI",
    "icat": "The category of the image, such as VIS for visible light or SAR for radar",
    "abpp": "How many bits of each value are significant",
    "pjust": "Whether the significant bits are the low ones (R) or the high ones (L)",
    "icords": "The coordinate system in which the corners are written",
    "igeolo": "The places of the four corners, as they are written in the file",
    "nicom": "The number of comments",
    "icom": "The comments, of up to 80 characters each",
    "ic": "The compression, such as NC for none, C3 for JPEG or C8 for JPEG 2000",
    "comrat": "The rate or quality of the compression, whose form depends on the compression",
    "nbands": "The number of bands, or 0 if there are more than 9",
    "xbands": "The number of bands, if there are more than 9",
    "irepband": "How each band is to be shown, such as R, G, B or M for monochrome",
    "isubcat": "What each band measures, such as its wavelength in nanometres",
    "ifc": "The filter condition of each band, which is always N for none",
    "imflt": "The filter code of each band, which is reserved and blank",
    "nluts": "The number of look-up tables of each band",
    "nelut": "The number of entries in each band's look-up tables",
    "lutd": "The look-up tables of each band, with one byte for each entry",
    "isync": "A synchronisation code, which is reserved and always 0",
    "imode": "How the bands are interleaved: by block (B), pixel (P), row (R) or not at all (S)",
    "nbpr": "The number of blocks across the image",
    "nbpc": "The number of blocks down the image",
    "nppbh": "The width of a block in pixels, or 0 for the whole width",
    "nppbv": "The height of a block in pixels, or 0 for the whole height",
    "nbpp": "How many bits each value is stored in",
    "imag": "The magnification compared with the original image, such as 1.0 or /2",
}

_GRAPHIC = {
    "sid": "A short identifier of the graphic",
    "sname": "The name of the graphic",
    "sfmt": "The format of the graphic, which is always C for CGM",
    "sstruct": "A field that is reserved for future use, and is always 0",
    "sbnd1": "The row and column of the upper left corner of the box around the graphic",
    "sbnd2": "The row and column of the lower right corner of the box around the graphic",
    "scolor": "Whether the graphic is in colour (C) or monochrome (M)",
    "sres2": "A field that is reserved for future use, and is always 0",
}

_SYMBOL = {
    "sid": "A short identifier of the symbol",
    "sname": "The name of the symbol",
    "stype": "The type of the symbol: CGM (C), a bitmap (B) or an object (O)",
    "nlips": "The height of a bitmap or object symbol in pixels",
    "npixpl": "The width of a bitmap or object symbol in pixels",
    "nwdth": "The width of an object symbol's lines in pixels",
    "nbpp": "How many bits each pixel of a bitmap symbol is stored in",
    "sloc2": "The row and column of the second point of an object symbol",
    "scolor": "A letter that says how the symbol is coloured",
    "snum": "The number that names an object symbol",
    "srot": "The rotation of the symbol in degrees",
    "nelut": "The number of entries in the symbol's look-up table",
    "dlut": "The symbol's look-up table",
}

_LABEL = {
    "lid": "A short identifier of the label",
    "lfs": "The font style, which is reserved and blank",
    "lcw": "The width of a character in pixels",
    "lch": "The height of a character in pixels",
    "ltc": "The colour of the text, as red, green and blue from 0 to 255",
    "lbc": "The colour behind the text, as red, green and blue from 0 to 255",
}

_TEXT = {
    "textid": "A short identifier of the text",
    "txtalvl": "The display level of the segment that the text is attached to, or 0 for none",
    "txtdt": "When the text was written",
    "txtitl": "The title of the text",
    "txtfmt": "The format of the text: STA ASCII, UT1 Latin-1, U8S UTF-8 or MTF military message",
}

_DES = {
    "desid": "The name of the type of data, such as XML_DATA_CONTENT",
    "destag": "The name of the type of data, such as XML_DATA_CONTENT",
    "desver": "The version of the definition of that type of data",
    "desoflw": "The extension area whose TREs overflowed into this segment",
    "desitem": "Which segment's TREs overflowed, counted from 1, or 0 for the file header",
    "desshl": "The length of the user-defined fields in bytes",
    "desshf": "The user-defined fields, whose layout depends on the type of data",
}

_RES = {
    "resid": "The name of the type of data",
    "resver": "The version of the definition of that type of data",
    "resshl": "The length of the user-defined fields in bytes",
    "resshf": "The user-defined fields, whose layout depends on the type of data",
}

_OWN: dict[SegmentKind | None, dict[str, str]] = {
    None: _FILE,
    SegmentKind.IMAGE: _IMAGE,
    SegmentKind.GRAPHIC: _GRAPHIC,
    SegmentKind.SYMBOL: _SYMBOL,
    SegmentKind.LABEL: _LABEL,
    SegmentKind.TEXT: _TEXT,
    SegmentKind.DES: _DES,
    SegmentKind.RES: _RES,
}
_LEVEL_PREFIXES = {
    SegmentKind.IMAGE: "i",
    SegmentKind.GRAPHIC: "s",
    SegmentKind.SYMBOL: "s",
    SegmentKind.LABEL: "l",
}


def descriptions(kind: SegmentKind | None) -> dict[str, str]:
    """Return a phrase for each field that this kind of header has in any version, by name."""
    phrases = {security_field(kind, suffix): phrase for suffix, phrase in _SECURITY.items()}
    phrases["encryp"] = "Whether the content is encrypted, which is always 0 for no"
    phrases |= _extension_areas(kind) | _OWN[kind]
    if kind is None:
        return phrases | _lengths()
    tag = TAGS[kind].decode()
    phrases[tag.lower()] = f"The letters {tag}, with which the subheader starts"
    if prefix := _LEVEL_PREFIXES.get(kind):
        phrases |= {
            f"{prefix}dlvl": "The display level: a segment covers those of lower levels",
            f"{prefix}alvl": "The display level of the segment that this one is attached to, or 0",
            f"{prefix}loc": "The row and column, counted from the segment that it is attached to",
        }
    return phrases


def _extension_areas(kind: SegmentKind | None) -> dict[str, str]:
    phrases: dict[str, str] = {}
    for area in AREAS[kind]:
        name = "extended area" if area == AREAS[kind][-1] else "user-defined area"
        phrases |= {
            area.length: f"The length of the {name} in bytes, with its overflow field",
            area.overflow: f"The DES, counted from 1, in which the {name} goes on, or 0 for none",
            area.data: f"The TREs of the {name}, as they are stored",
        }
    return phrases


def _lengths() -> dict[str, str]:
    phrases: dict[str, str] = {}
    for kind, names in LENGTH_FIELDS.items():
        noun = kind.upper() if kind in (SegmentKind.DES, SegmentKind.RES) else kind
        # Symbols share their fields with graphics, which come first.
        phrases.setdefault(names.number, f"The number of {noun} segments")
        phrases.setdefault(names.subheader, f"The length of each {noun} subheader in bytes")
        phrases.setdefault(names.data, f"The length of each {noun} segment's data in bytes")
    return phrases
