"""The character encodings of text segments (2500C 5.7), labels, XML DESs and graphics."""

import codecs
import re

from nitfstream.errors import UsageError
from nitfstream.format.cgm.elements import holds_metafile, words
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind

# The last two are what SICD and SIDD radar products used before version 1.0.
XML_DESIDS = ("XML_DATA_CONTENT", "SICD_XML", "SIDD_XML")

_BCS = re.compile(r"[^\x20-\x7e\n\f\r]")
_ECS = re.compile(r"[^\x20-\x7e\xa0-\xff\n\f\r]")
# The same class written as a negation takes 5 ms to compile.
_UTF8 = re.compile(r"[\x00-\x09\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff]")
STRAY_CHARACTER = {"STA": _BCS, "MTF": _BCS, "UT1": _ECS, "U8S": _UTF8}

_XML_ENCODING = re.compile(rb"<\?xml[^>]{0,100}encoding\s*=\s*['\"]([-\w]{1,40})")


def holds_text(subheader: Header) -> bool:
    if subheader.kind == SegmentKind.DES:
        return subheader.desid in XML_DESIDS
    return subheader.kind in (SegmentKind.TEXT, SegmentKind.LABEL) or holds_metafile(subheader)


def decode(subheader: Header, data: bytes) -> str:
    """Bytes that are not valid in the encoding become U+FFFD."""
    if subheader.kind == SegmentKind.DES:
        return _decode_xml(data)
    if holds_metafile(subheader):
        return words(data)
    is_utf8 = subheader.kind == SegmentKind.TEXT and subheader.txtfmt == "U8S"
    return data.decode("utf-8" if is_utf8 else "latin-1", "replace")


def narrowest_format(text: str) -> str:
    return next((name for name in ("STA", "UT1") if not STRAY_CHARACTER[name].search(text)), "U8S")


def encode(text: str, txtfmt: str) -> bytes:
    if stray := STRAY_CHARACTER[txtfmt].search(text):
        raise UsageError(
            f"the character {stray[0]!a} at position {stray.start()} is not allowed in {txtfmt}",
            field="TXTFMT",
        )
    return text.encode("utf-8" if txtfmt == "U8S" else "latin-1")


def _decode_xml(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF16_LE)):
        return data.decode("utf-16", "replace")
    if declared := _XML_ENCODING.match(data):
        try:
            return data.decode(declared[1].decode(), "replace")
        except (LookupError, UnicodeError):
            pass
    return data.decode("utf-8-sig", "replace")
