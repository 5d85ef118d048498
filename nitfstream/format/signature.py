"""Telling what a stream is from its first bytes."""

from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.header import VERSIONS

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
_PACKED = ("a TIFF file", "a BigTIFF file", "a JPEG file", "a PNG file", "an npy file")


def identify(start: bytes) -> str:
    """The version that these first nine bytes name."""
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
