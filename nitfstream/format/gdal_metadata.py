"""Header fields and TREs as GDAL metadata items, for export to other formats and for import.

The names are GDAL's, so that its GeoTIFFs of a NITF file are understood and it understands ours:

    NITF_FSCLAS, NITF_IID2, ...   each field of the file header and the image subheader
    NITF_STDIDC_MISSION, ...      each field of a TRE that has no loops
    the domain TRE                the data of each TRE that is plain text

None of those can hold every byte, so a domain of our own has each extension area in base64.

A security field is always imported, even if the writer will refuse it. Any other field that
cannot be written is left out, and the loss is reported.
"""

import base64
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format import rpf
from nitfstream.format.chip import Cut, chipped
from nitfstream.format.extensions import registry
from nitfstream.format.fields import nitf20
from nitfstream.format.fields.common import AREAS, MAGNIFICATION
from nitfstream.format.fields.decode import field_map
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Field, fields_of
from nitfstream.format.fields.types import parse_legacy_date
from nitfstream.format.geo.encode import restore
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import POSITION_TAGS, GeoFields
from nitfstream.format.header import Header
from nitfstream.format.security import rank, security_field, security_names
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre, split_tres, tre_fault
from nitfstream.format.versions import NITF20, NITF21, VERSIONS, tables

Items: TypeAlias = Mapping[str, Mapping[str, str]]
"""Texts by name, by domain. The usual domain is ""."""

_PREFIX = "NITF_"
_TEXT_DOMAIN, _EXACT_DOMAIN = "TRE", "NITF_EXTENSION_AREAS"
_IMAGE = SegmentKind.IMAGE

# The fields that describe the image in any file, however it is stored. They are imported again.
_PORTABLE = {
    None: ("ostaid", "ftitle", "fscop", "fscpys", "fbkgc", "oname", "ophone"),
    _IMAGE: ("iid1", "idatim", "tgtid", "iid2", "isorce", "icat", "imag"),
}
# The fields that describe one file only. They are exported, and never copied to a new file.
_EXPORT_ONLY = {
    None: ("clevel", "stype", "fdt", "encryp"),
    _IMAGE: (
        *("pvtype", "irep", "nbpp", "abpp", "pjust", "icords", "igeolo"),
        *("ic", "imode", "idlvl", "ialvl"),
    ),
}
# The TREs that describe how the pixels are stored.
_STORAGE_TAGS = ("J2KLRA", "RPFHDR", "RPFDES", rpf.TAG)
_RENAMED = [(new, old) for old, new in nitf20.RENAMED.items() if new in _PORTABLE[_IMAGE]]
_COMMENT_WIDTH = 80
_NO_DOWNGRADE_DATE = "999999"  # In NITF 2.0: the originating agency must be asked.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class WriterKeywords(NamedTuple):
    """The keywords for a writer and for its image that metadata items give, and the losses."""

    file: dict[str, Any]
    image: dict[str, Any]
    losses: tuple[str, ...]


def to_items(file: Header, segments: Sequence[Header], cut: Cut) -> Items:
    """Return the metadata items for a part of an image, with its segments' highest marking.

    The texts hold no control characters, and need only the escaping of the other format.
    """
    chip = chipped(segments[0], cut, may_add_file_tres=True)
    all_tres = (*file.tres, *chip.new_file_tres), chip.tres
    image = segments[0]._replace(**chip.fields)
    marks = security_names(_IMAGE)
    own_texts = (pair for pair in _texts(image) if pair[0].lower() not in marks)
    marking = (pair for pair in _texts(max(segments, key=rank)) if pair[0].lower() in marks)
    usual = {"FHDR": file.version, **dict(_texts(file)), **dict(own_texts), **dict(marking)}
    if image.icom:
        usual["IMAGE_COMMENTS"] = b"".join(image.stored("icom")).decode("latin-1")
    usual |= dict(zip(("ILOC_ROW", "ILOC_COLUMN"), map(str, image.iloc or ()), strict=False))
    plain, exact, counts = {}, {}, Counter[str]()
    for header, every in zip((file, image), all_tres, strict=True):
        tres = [tre for tre in every if tre.tag not in _STORAGE_TAGS]
        for area in AREAS[header.kind]:
            own = [tre for tre in tres if (tre.area or AREAS[header.kind][-1].data) == area.data]
            if data := b"".join(b"%-6s%05d%s" % (t.tag.encode(), len(t.data), t.data) for t in own):
                exact[area.data.upper()] = base64.b64encode(data).decode()
        for tre in tres:
            counts[tre.tag] += 1
            if counts[tre.tag] == 1:
                usual |= _tre_texts(tre)
            if tre.tag.isalnum() and re.fullmatch(rb"[!-~][ -~]*", tre.data):
                name = tre.tag if counts[tre.tag] == 1 else f"{tre.tag}_{counts[tre.tag]}"
                plain[name] = re.sub(r'["\\]', r"\\\g<0>", tre.data.decode())
    named = {_PREFIX + name: printable(text) for name, text in usual.items()}
    return {"": named, _TEXT_DOMAIN: plain, _EXACT_DOMAIN: exact}


def from_items(
    items: Items, georeference: Georeference, rows: int | None, cols: int
) -> WriterKeywords:
    """Return the fields and TREs that metadata items hold, which may be none.

    `georeference` is where the other format puts the image.
    """
    usual = items.get("", {})
    texts = {n[len(_PREFIX) :].lower(): t for n, t in usual.items() if n.startswith(_PREFIX)}
    texts |= {new: texts[old] for new, old in _RENAMED if old in texts}
    losses: list[str] = []
    source = texts.get("fhdr", "") if texts.get("fhdr") in VERSIONS else NITF21
    # The security fields of NITF 2.0 have no equals in 2.1, so a marked file stays in its version.
    marks = {texts.get(name, "").strip() for kind in _PORTABLE for name in security_names(kind)}
    version = NITF21 if source == NITF20 and marks <= {"", "U", _NO_DOWNGRADE_DATE} else source
    if version != source and _NO_DOWNGRADE_DATE in marks:
        losses.append(
            f"dropped the downgrade code {_NO_DOWNGRADE_DATE} of the unclassified NITF 2.0 input, "
            "as the new file is NITF 2.1"
        )
    file, image = (dict(_fields(kind, texts, source, version, losses)) for kind in _PORTABLE)
    if version != NITF21:
        file["version"] = version
    if comments := texts.get("image_comments", "").rstrip(" "):
        lines = re.findall(f"(?s).{{1,{_COMMENT_WIDTH}}}", comments)
        if len(lines) > 9 or any(
            _encoding_error(Field("icom", 80, "latin"), line) for line in lines
        ):
            losses.append("dropped the image comments, which ICOM cannot hold")
        else:
            image["icom"] = lines

    if _EXACT_DOMAIN in items:
        file_tres, tres = _exact_tres(items[_EXACT_DOMAIN], losses)
    elif _TEXT_DOMAIN in items:
        file_tres, tres = (), tuple(_listed_tres(items[_TEXT_DOMAIN], losses))
    else:
        file_tres, tres = (), tuple(_rebuilt_tres(usual, texts, losses))
    old = GeoFields(rows, cols, texts.get("icords"), texts.get("igeolo"), tres, file_tres)
    stated, lost = restore(georeference, old, version)
    file |= {"tres": list(stated.file_tres)} if stated.file_tres else {}
    image |= {"tres": list(stated.tres)} if stated.tres else {}
    image |= {"icords": stated.icords, "igeolo": stated.igeolo} if stated.igeolo else {}
    return WriterKeywords(file, image, (*losses, *lost))


def printable(text: str) -> str:
    """Return a text with its control characters escaped, as XML and terminals cannot take them."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def _texts(header: Header) -> Iterator[tuple[str, str]]:
    kind = header.kind
    wanted = {*_PORTABLE[kind], *_EXPORT_ONLY[kind], *security_names(kind)}
    wanted |= {old for _, old in _RENAMED}
    for name in field_map(header).frame:
        if name in wanted:
            value = getattr(header, name)
            if name == "fbkgc":
                value = ",".join(f"{level:3}" for level in value).lstrip()
            elif name in ("idlvl", "ialvl"):
                value = str(value or 0)
            elif not isinstance(value, str):
                value = header.stored(name).decode("latin-1").rstrip(" ")
            yield "IID1" if name == "iid" else name.upper(), value


def _widths(tag: str) -> dict[str, int]:
    """Return the field widths of a text TRE without loops or conditions, or nothing for another."""
    # A copy of fields that count pixels would go stale, unseen, when the image is cropped.
    layout = (
        None if tag in (*POSITION_TAGS, *_STORAGE_TAGS) else registry.TRES.find_without_plugins(tag)
    )
    items = layout.tables[0] if layout else ()
    fields = (item for item in items if isinstance(item, Field) and not item.kind.binary)
    widths = {field.name: field.width for field in fields if isinstance(field.width, int)}
    return widths if len(widths) == len(items) else {}


def _tre_texts(tre: Tre) -> dict[str, str]:
    texts, start = {}, 0
    for name, width in _widths(tre.tag).items():
        stored = tre.data[start : (start := start + width)]
        texts[f"{tre.tag}_{name.upper()}"] = stored.decode("latin-1").rstrip(" ")
    return texts if start == len(tre.data) else {}


def _fields(
    kind: SegmentKind | None, texts: Mapping[str, str], source: str, version: str, losses: list[str]
) -> Iterator[tuple[str, Any]]:
    known = {field.name: field for field in fields_of(tables(version)[kind])}
    known |= {new: known[old] for new, old in _RENAMED if old in known}
    for name in (*security_names(kind), *_PORTABLE[kind]):
        value: Any = texts.get(name, "").rstrip(" ")
        is_security = name not in _PORTABLE[kind]
        if not value or (name not in known and (source != version or not is_security)):
            continue
        with suppress(ValueError):
            if name == "fbkgc":
                value = tuple(map(int, value.split(",")))
            elif name == "idatim" and source != version:
                value = parse_legacy_date(value.ljust(14))
        fault = (
            _encoding_error(known[name], value) if name in known else f"{version} has no such field"
        )
        if name == "imag" and not re.fullmatch(MAGNIFICATION, value):
            fault = f"{value!a} is no magnification"
        if fault and not is_security:
            losses.append(f"dropped {name.upper()} of the input's metadata: {fault}")
        elif value is not None:
            if fault:  # The writer refuses it, unless the caller sets the field.
                losses.append(f"{name.upper()} of the input's marking must be set anew: {fault}")
            yield name, value
    level = security_field(kind, "clas")
    if "fhdr" in texts and not texts.get(level, "").strip():
        losses.append(f"the input's {level.upper()} is blank, so its classification is not known")


def _encoding_error(field: Field, value: Any) -> str | None:
    try:
        build((field,), {field.name: value})
    except UsageError as error:
        return error.message
    return None


def _exact_tres(areas: Mapping[str, str], losses: list[str]) -> tuple[tuple[Tre, ...], ...]:
    """Return the TREs of the file header and those of the image, from the base64 copies."""
    found: dict[SegmentKind | None, list[Tre]] = {kind: [] for kind in _PORTABLE}
    for kind, tres in found.items():
        for name in (area.data for area in AREAS[kind]):
            try:
                data = base64.b64decode(areas.get(name.upper(), ""))
            except ValueError:
                data = b"?"
            whole, size = split_tres(data, name)
            tres += whole
            if size < len(data):
                losses.append(f"dropped TREs of {name.upper()}, whose copy in the input is damaged")
    return tuple(map(tuple, found.values()))


def _listed_tres(texts: Mapping[str, str], losses: list[str]) -> Iterator[Tre]:
    """Yield the TREs in GDAL's TRE domain, apart from binary ones, which it does not preserve."""
    for name, text in texts.items():
        data = re.sub(r'\\(["\\])', r"\1", text).encode()
        tre = Tre(re.sub(r"_[0-9]+$", "", name), data)
        if tre.tag in _STORAGE_TAGS:
            continue
        is_text = text.isascii() and text.isprintable() and not re.search(r"\\[0n]", text)
        if is_text and re.fullmatch("[A-Z0-9_]{1,6}", tre.tag) and not tre_fault(tre):
            yield tre
        else:
            losses.append(f"dropped TRE {tre.tag!a}, of which the input has no exact copy")


def _rebuilt_tres(
    usual: Mapping[str, str], texts: Mapping[str, str], losses: list[str]
) -> Iterator[Tre]:
    """Yield the TREs whose fields GDAL lists one by one."""
    for tag in dict.fromkeys(name.partition("_")[0].upper() for name in texts if "_" in name):
        if tag in POSITION_TAGS or not registry.TRES.find_without_plugins(tag):
            continue
        start = f"{tag.lower()}_"
        given = {n.removeprefix(start): t for n, t in texts.items() if n.startswith(start) and t}
        if tre := _tre_from_texts(tag, given):
            yield tre
        else:
            losses.append(f"dropped TRE {tag}, of which the input's metadata has only a part")
    if chip := {n[6:].lower(): text for n, text in usual.items() if n.startswith("ICHIP_")}:
        try:
            chip["anamrph_corr"] = chip.pop("anamorph_corr", "0")
            yield Tre.from_fields("ICHIPB", xfrm_flag=0, **{n: float(t) for n, t in chip.items()})
        except (TypeError, ValueError, UsageError):
            losses.append("dropped TRE ICHIPB, so an RPC may be that of a larger image")


def _tre_from_texts(tag: str, given: Mapping[str, str]) -> Tre | None:
    widths = _widths(tag)
    if not widths or not given.keys() <= widths.keys():
        return None
    data = "".join(given.get(name, "").ljust(width) for name, width in widths.items())
    with suppress(UnicodeError):
        tre = Tre(tag, data.encode("latin-1"))
        return None if tre_fault(tre) else tre
    return None
