"""The versions of NITF that are read: their signatures, their tables and their names for fields."""

from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.table import Table
from nitfstream.format.segments import SegmentKind

NITF20 = "NITF02.00"
NITF21 = "NITF02.10"
VERSIONS = (NITF21, "NSIF01.00", "NSIF01.01", NITF20)

_NEW_TO_OLD = {new: old for old, new in nitf20.RENAMED.items()}

SIGNATURE_SIZE = 9
FAMILIES = (b"NITF", b"NSIF")

_OTHER_FORMATS = {
    b"II*\0": "a TIFF file",
    b"MM\0*": "a TIFF file",
    b"II+\0": "a BigTIFF file",
    b"MM\0+": "a BigTIFF file",
    b"\xff\xd8\xff": "a JPEG file",
    b"\xff\x4f\xff\x51": "a JPEG 2000 codestream",
    b"\0\0\0\x0cjP  ": "a JPEG 2000 file",
    b"\x89PNG": "a PNG file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "an npy file",
    b"\x1f\x8b": "gzip data, to be decompressed first",
    b"PK\x03\x04": "a zip archive, to be unpacked first",
    b"%PDF": "a PDF file",
    b"<": "HTML or XML",
}
# The formats that `pack` reads.
_PACKED = ("a TIFF file", "a BigTIFF file", "a JPEG file", "a PNG file", "an npy file")


def identify(start: bytes) -> str:
    """Return the version that a stream's first nine bytes name, or raise if it is not read."""
    version = start.decode("latin-1")
    if version in VERSIONS:
        return version
    if start.startswith(FAMILIES):
        name = "NITF 1.1" if start.startswith(b"NITF01.1") else f"version {version!a}"
        raise UnsupportedError(
            f"this is {name}; only NITF 2.0, NITF 2.1 and NSIF 1.0 are read", field="FVER"
        )
    known = [name for magic, name in _OTHER_FORMATS.items() if start.startswith(magic)]
    hint = "; pack makes NITF from it" if known and known[0] in _PACKED else ""
    found = f"it looks like {known[0]}" if known else f"it starts with {start!r}"
    raise FormatError(
        f"the input is not a NITF file: {found}, expected NITF or NSIF{hint}", field="FHDR"
    )


def tables(version: str) -> dict[SegmentKind | None, Table]:
    """Return a version's tables in file order, by kind of segment. None is the file header."""
    return nitf20.TABLES if version == NITF20 else nitf21.TABLES


def field_name(name: str, version: str) -> str:
    """Return a version's own name for a field that NITF 2.0 and 2.1 name differently."""
    return (_NEW_TO_OLD if version == NITF20 else nitf20.RENAMED).get(name, name)
