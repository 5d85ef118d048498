"""An image subheader's pixels, compression, blocks and corners (2500C table A-3, 5.4.2.2)."""

import re

from nitfstream.format.geo.coordinates import corners_fault
from nitfstream.format.rules.findings import Findings, Part, mismatch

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
MAGNIFICATION = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+|/[0-9]{1,3}")
_SIXTY = re.compile(r"60([0-9 ]{2})?[NSEW]")


def plain_compression(image: Part) -> str:
    """IC as it would be without a mask."""
    return str(image.header.ic or "").replace("M", "C")


def check(image: Part) -> Findings:
    header = image.header
    if header.abpp and header.nbpp and header.abpp > header.nbpp:
        yield image.error("abpp", mismatch(header.abpp, f"at most NBPP, {header.nbpp}"))
    if header.imag and not MAGNIFICATION.fullmatch(header.imag):
        yield image.error("imag", mismatch(header.imag, "a decimal number, or / and a divisor"))
    for band, name in enumerate(header.imflt, 1):
        if name:
            yield image.error(f"imflt{band:03}", mismatch(name, None))
    yield from _check_corners(image)
    yield from _check_blocks(image, "nbpr", "nppbh", "ncols")
    yield from _check_blocks(image, "nbpc", "nppbv", "nrows")
    if not image.is_legacy:
        yield from _check_compression(image)
        yield from _check_bits(image)
        yield from _check_mode(image)


def _check_corners(image: Part) -> Findings:
    icords, igeolo = image.header.icords or "", image.header.igeolo
    if igeolo is None:
        return
    if fault := corners_fault(icords, igeolo):
        yield image.error("igeolo", f"found {igeolo!a}, {fault}")
    elif icords in "GC" and _SIXTY.search(igeolo):
        yield image.warning("igeolo", f"found {igeolo!a}, expected minutes and seconds below 60")


def _check_blocks(image: Part, *names: str) -> Findings:
    count, size, extent = (getattr(image.header, name) for name in names)
    if not count or size is None or not extent:
        return
    if size == 0:
        if count > 1:
            yield image.error(names[1], f"may be 0 only if {names[0].upper()} is 1, not {count}")
    elif count * size < extent:
        yield image.error(
            names[0], f"is {count}, but {count} blocks of {size} pixels do not cover {extent}"
        )
    elif (count - 1) * size >= extent:
        message = f"found {count}, but {-(-extent // size)} blocks of {size} cover {extent} pixels"
        # JPEG 2000 may start its tiles before the image, and so need one more.
        report = image.warning if plain_compression(image) in JPEG2000 else image.error
        yield report(names[0], message, "2500C 5.4.2.2")


def _check_compression(image: Part) -> Findings:
    header = image.header
    if header.ic and header.ic not in _COMPRESSIONS:
        yield image.error("ic", mismatch(header.ic, *_COMPRESSIONS))
    elif rate := _RATES.get(plain_compression(image)):
        pattern, form = rate
        if not re.fullmatch(pattern, header.comrat or ""):
            yield image.error("comrat", f"{mismatch(header.comrat, form)} for {header.ic}")


def _check_bits(image: Part) -> Findings:
    header, ic = image.header, plain_compression(image)
    if not (bits := header.nbpp):
        return
    if bits not in (allowed := _TYPE_BITS.get(header.pvtype, (bits,))):
        yield image.error("nbpp", f"{mismatch(bits, *allowed)} for PVTYPE {header.pvtype}")
    elif bits not in (allowed := _CODED_BITS.get(ic, (bits,))):
        yield image.error("nbpp", f"{mismatch(bits, *allowed)} for {header.ic}")
    elif ic in JPEG2000 and bits > _MOST_JPEG2000_BITS:
        yield image.error("nbpp", f"{mismatch(bits, f'at most {_MOST_JPEG2000_BITS}')} for {ic}")


def _check_mode(image: Part) -> Findings:
    header = image.header
    if header.imode not in ("B", "P", "R", "S"):
        return
    if header.imode not in (modes := _MODES.get(plain_compression(image), "BPRS")):
        yield image.error("imode", f"{mismatch(header.imode, *modes)} for {header.ic}")
    elif header.imode == "S" and (len(header.irepband) == 1 or header.nbpr == header.nbpc == 1):
        yield image.error("imode", "is S, but S needs several bands and several blocks")
    elif header.imode != "B" and len(header.irepband) == 1:
        yield image.warning("imode", f"{mismatch(header.imode, 'B')} for one band")
