"""Rules between the fields of an image subheader.

`check_image` covers pixels, compression, blocks and corners (2500C table A-3, 5.4.2.2).
`check_bands` covers what the representation and the category allow (tables A-2 and A-2(A)).
"""

import re
from typing import NamedTuple

from nitfstream.format.compression import Family, compression
from nitfstream.format.fields.common import MAGNIFICATION
from nitfstream.format.geo.igeolo import corners_fault
from nitfstream.format.header import position_contradictions
from nitfstream.format.rules.findings import Findings, HeaderPart, mismatch
from nitfstream.format.window import ceil_div

# CD and MD, for High-Throughput JPEG 2000, were registered after 2500C. They follow C8's rules.
_COMPRESSIONS = ("NC", "NM", "I1", *(form + method for form in "CM" for method in "1345678D"))
JPEG2000 = ("C8", "CD")
_JPEG_RATE = (r"0[0-4]\.[0-5]", "XX.Y with a type to 04 and a quality to 5")
# By the plain IC: a pattern for COMRAT, and the same in words.
_RATES = {
    "C1": ("1D|2DS|2DH", "1D, 2DS or 2DH"),
    "C3": _JPEG_RATE,
    "I1": _JPEG_RATE,
    "C4": (r"[0-9]\.[0-9]{2}", "n.nn"),
    "C5": (r"0[0-4]\.0", "XX.0 with a type to 04"),
    **dict.fromkeys(JPEG2000, (".+", "a rate")),
}
_MODES = {"C1": "B", "C3": "BPS", "C5": "BPS", "C8": "B", "CD": "B", "I1": "B"}
_CODED_BITS = {"C1": (1,), "C3": (8, 12), "I1": (8, 12)}
_MOST_JPEG2000_BITS = 38
_TYPE_BITS = {"B": (1,), "R": (32, 64), "C": (64,)}
_SIXTY = r"60([0-9 ]{2})?[NSEW]"

_DISPLAY = "2500C table A-2"
_CATEGORY = "2500C table A-2(A)"

_ANY = range(1, 100_000)
_SEVERAL = range(2, 100_000)


class _Representation(NamedTuple):
    """A row of table A-2: the bands and pixels that an IREP allows."""

    names: tuple[str | None, ...]
    bands: range | tuple[int, ...]
    pvtypes: str
    luts: tuple[int, ...] = (0,)


_REPRESENTATIONS = {
    "MONO": _Representation(("M", "LU", None), (1,), "INT R B", (0, 1, 2)),
    "RGB": _Representation(("R", "G", "B"), (3,), "INT R"),
    "RGB/LUT": _Representation(("LU",), (1,), "INT B", (3,)),
    "MULTI": _Representation(
        ("M", "R", "G", "B", "LU", None), _SEVERAL, "INT R C B SI", (0, 1, 2, 3)
    ),
    "NODISPLY": _Representation((None,), _ANY, "INT R C B SI"),
    "NVECTOR": _Representation((None,), _ANY, "INT R C"),
    "POLAR": _Representation(("M", None), (2,), "INT R C"),
    "VPH": _Representation((None,), (2,), "INT R C"),
    "YCbCr601": _Representation(("Y", "Cb", "Cr"), (3,), "INT"),
}


class _Category(NamedTuple):
    """A row of table A-2(A): the bands and pixels that an ICAT allows."""

    bands: range | tuple[int, ...]
    pvtypes: str
    integer_bits: tuple[int, ...] = (8, 12, 16, 32, 64)
    subcategories: tuple[str | None, ...] = ()


_CATEGORIES = {
    name: category
    for names, category in {
        "VIS OP": _Category((1, 3), "B INT R"),
        "SL TI FL RD EO HR BP FP VD CAT MRI XRAY IR": _Category((1,), "INT R"),
        "CP PAT": _Category((3,), "INT", (8, 32, 64)),
        "MAP LEG": _Category((1, 3), "INT", (8, 32, 64)),
        "LOCG": _Category((2,), "INT SI R", subcategories=("CGX", "CGY", "GGX", "GGY")),
        "MATR": _Category(_ANY, "C INT SI R"),
        "MS HS": _Category(_SEVERAL, "INT SI R"),
        "SAR SARIQ": _Category((1, 2), "C INT SI R", subcategories=("I", "Q", "M", "P", None)),
        "WIND CURRENT": _Category((2,), "INT", (8,), ("SPEED", "DIRECT")),
        "BARO DEPTH": _Category((1,), "INT", (8, 12, 16)),
        "DTEM": _Category((1,), "INT SI R"),
    }.items()
    for name in names.split()
}
_BY_WAVELENGTH = ("MS", "HS", "IR")
_LEAST_SIGNIFICANT_BITS = {8: 2, 12: 8, 16: 9, 32: 17, 64: 33}
_NUMBER = re.compile(r" *[0-9]*\.?[0-9]+\.?")


def plain_compression(image: HeaderPart) -> str:
    """Return an image's IC as it would be without a mask."""
    return compression(image.header.ic).unmasked


def check_image(image: HeaderPart) -> Findings:
    """Check an image's bits, magnification, corners, blocks, compression and IMODE."""
    header = image.header
    if header.abpp and header.nbpp and header.abpp > header.nbpp:
        yield image.error("abpp", mismatch("ABPP", header.abpp, f"at most NBPP, {header.nbpp}"))
    if header.imag and not re.fullmatch(MAGNIFICATION, header.imag):
        yield image.error(
            "imag", mismatch("IMAG", header.imag, "a decimal number, or / and a divisor")
        )
    for band, name in enumerate(header.imflt, 1):
        if name:
            field = f"IMFLT{band:03}"
            yield image.error(field, mismatch(field, name, None))
    yield from _check_corners(image)
    yield from _check_blocks(image, "NBPR", "NPPBH", "NCOLS")
    yield from _check_blocks(image, "NBPC", "NPPBV", "NROWS")
    if not image.is_legacy:
        yield from _check_compression(image)
        yield from _check_bits(image)
        yield from _check_mode(image)


def check_position(image: HeaderPart) -> Findings:
    """Check that an image's corners, grid and sensor models all put it in the same place."""
    for name, sentence in position_contradictions(image.header):
        yield image.warning(name, sentence)


def check_bands(image: HeaderPart) -> Findings:
    """Check an image's bands and pixel type against its IREP and its ICAT."""
    if not image.is_legacy:
        yield from _check_representation(image)
        yield from _check_category(image)


def _check_corners(image: HeaderPart) -> Findings:
    icords, igeolo = image.header.icords or "", image.header.igeolo
    if igeolo is None:
        return
    if fault := corners_fault(icords, igeolo):
        yield image.error("igeolo", f"IGEOLO is {igeolo!a}, {fault}")
    elif icords in "GC" and re.search(_SIXTY, igeolo):
        yield image.warning(
            "igeolo", f"IGEOLO is {igeolo!a}, expected minutes and seconds below 60"
        )


def _check_blocks(
    image: HeaderPart, count_field: str, size_field: str, extent_field: str
) -> Findings:
    names = count_field, size_field, extent_field
    count, size, extent = (getattr(image.header, name.lower()) for name in names)
    if not count or size is None or not extent:
        return
    if size == 0:
        if count > 1:
            message = f"{size_field} may be 0 only if {count_field} is 1, not {count}"
            yield image.error(size_field, message)
    elif count * size < extent:
        message = f"{count_field} is {count}, but {count} blocks of {size} pixels do not cover"
        yield image.error(count_field, f"{message} {extent}")
    elif (count - 1) * size >= extent:
        needed = ceil_div(extent, size)
        message = f"{count_field} is {count}, but {needed} blocks of {size} cover {extent} pixels"
        # JPEG 2000 may start its tiles before the image, and so need one more.
        report = image.warning if _is_jpeg2000(image) else image.error
        yield report(count_field, message, "2500C 5.4.2.2")


def _check_compression(image: HeaderPart) -> Findings:
    header = image.header
    if header.ic and header.ic not in _COMPRESSIONS:
        yield image.error("ic", mismatch("IC", header.ic, *_COMPRESSIONS))
    elif rate := _RATES.get(plain_compression(image)):
        pattern, form = rate
        if not re.fullmatch(pattern, header.comrat or ""):
            yield image.error(
                "comrat", f"{mismatch('COMRAT', header.comrat, form)} for {header.ic}"
            )


def _check_bits(image: HeaderPart) -> Findings:
    header, ic = image.header, plain_compression(image)
    if not (bits := header.nbpp):
        return
    if bits not in (allowed := _TYPE_BITS.get(header.pvtype, (bits,))):
        yield image.error("nbpp", f"{mismatch('NBPP', bits, *allowed)} for PVTYPE {header.pvtype}")
    elif bits not in (allowed := _CODED_BITS.get(ic, (bits,))):
        yield image.error("nbpp", f"{mismatch('NBPP', bits, *allowed)} for {header.ic}")
    elif _is_jpeg2000(image) and bits > _MOST_JPEG2000_BITS:
        message = f"NBPP is {bits}, expected at most {_MOST_JPEG2000_BITS} for {ic}"
        yield image.error("nbpp", message)


def _check_mode(image: HeaderPart) -> Findings:
    header = image.header
    if header.imode not in ("B", "P", "R", "S"):
        return
    if header.imode not in (modes := _MODES.get(plain_compression(image), "BPRS")):
        yield image.error("imode", f"{mismatch('IMODE', header.imode, *modes)} for {header.ic}")
    elif header.imode == "S" and (len(header.irepband) == 1 or header.nbpr == header.nbpc == 1):
        yield image.error("imode", "IMODE is S, which needs several bands and several blocks")
    elif header.imode != "B" and len(header.irepband) == 1:
        yield image.warning("imode", f"{mismatch('IMODE', header.imode, 'B')} for one band")


def _check_representation(image: HeaderPart) -> Findings:
    header, irep = image.header, image.header.irep
    if (rule := _REPRESENTATIONS.get(irep)) is None:
        if irep:
            yield image.error("irep", mismatch("IREP", irep, *_REPRESENTATIONS), _DISPLAY)
        return
    if len(header.irepband) not in rule.bands:
        # Table A-10 contradicts table A-2 here: it lists MULTI in JPEG 2000 from one band up.
        is_allowed = irep == "MULTI" and _is_jpeg2000(image)
        report = image.warning if is_allowed else image.error
        yield report("nbands", f"{_band_count(image, rule.bands)} for {irep}", _DISPLAY)
    if header.pvtype not in rule.pvtypes.split():
        message = mismatch("PVTYPE", header.pvtype, *rule.pvtypes.split())
        yield image.warning("pvtype", f"{message} for {irep}", _DISPLAY)
    seen = set()
    for band, (name, luts) in enumerate(zip(header.irepband, header.nluts, strict=True), 1):
        name_field, luts_field = f"IREPBAND{band:03}", f"NLUTS{band:03}"
        if name not in rule.names:
            message = mismatch(name_field, name, *rule.names)
            yield image.error(name_field, f"{message} for {irep}", _DISPLAY)
        elif name in seen and name not in ("M", "LU", None):
            yield image.error(
                name_field, f"{name_field} is {name}, which names an earlier band too"
            )
        seen.add(name)
        if luts not in rule.luts:
            message = mismatch(luts_field, luts, *rule.luts)
            yield image.error(luts_field, f"{message} for {irep}", _DISPLAY)
        elif luts and header.pvtype not in ("INT", "B"):
            message = f"{luts_field} is {luts}, but look-up tables need PVTYPE INT or B"
            yield image.error(luts_field, message)
        elif name == "LU" and not luts:
            message = f"{luts_field} is 0, but the band is shown through a look-up table"
            yield image.error(luts_field, message)


def _check_category(image: HeaderPart) -> Findings:
    """Check an image against its ICAT. Sound files often depart from the table, so most warn."""
    header, icat = image.header, image.header.icat
    if (rule := _CATEGORIES.get(icat)) is None:
        if icat:
            # Later profiles add categories, and a producer must be able to write those.
            yield image.warning("icat", f"ICAT is {icat!a}, which the table lacks", _CATEGORY)
        return
    if len(header.irepband) not in rule.bands:
        yield image.warning("nbands", f"{_band_count(image, rule.bands)} for {icat}", _CATEGORY)
    if header.pvtype not in rule.pvtypes.split():
        message = mismatch("PVTYPE", header.pvtype, *rule.pvtypes.split())
        yield image.warning("pvtype", f"{message} for {icat}", _CATEGORY)
    # The NBPP of JPEG 2000 is the precision of its codestream, whatever that is.
    elif header.pvtype in ("INT", "SI") and not _is_jpeg2000(image):
        if header.nbpp not in rule.integer_bits:
            message = mismatch("NBPP", header.nbpp, *rule.integer_bits)
            yield image.warning("nbpp", f"{message} for {icat}", _CATEGORY)
        elif header.abpp and header.abpp < (least := _LEAST_SIGNIFICANT_BITS[header.nbpp]):
            yield image.warning(
                "abpp", mismatch("ABPP", header.abpp, f"{least} to {header.nbpp}"), _CATEGORY
            )
    for band, name in enumerate(header.isubcat, 1):
        field = f"ISUBCAT{band:03}"
        if rule.subcategories and name not in rule.subcategories:
            message = mismatch(field, name, *rule.subcategories)
            yield image.error(field, f"{message} for {icat}", _CATEGORY)
        elif icat in _BY_WAVELENGTH and name and not _NUMBER.fullmatch(name):
            message = mismatch(field, name, "a wavelength in nanometres")
            yield image.warning(field, message, _CATEGORY)


def _band_count(image: HeaderPart, allowed: range | tuple[int, ...]) -> str:
    expected = [f"at least {allowed.start}"] if isinstance(allowed, range) else allowed
    return mismatch("the number of bands", len(image.header.irepband), *expected)


def _is_jpeg2000(image: HeaderPart) -> bool:
    return compression(image.header.ic).family is Family.JPEG2000
