"""Rules for CLEVEL, and for the forms of image that the levels list (2500C 5.9, table A-10)."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from nitfstream.format.clevel import LEVELS, UNLIMITED, highest_demand
from nitfstream.format.rules.findings import Findings, HeaderPart, mismatch
from nitfstream.format.rules.image import JPEG2000, plain_compression

_CLAUSE = "2500C table A-10"


class _Allowed(NamedTuple):
    """The pixel depths, IMODEs and look-up tables that table A-10 lists for a kind of image."""

    bits: Container[int]
    modes: str = "B"
    allows_luts: bool = True


_WHOLE_BYTES = (8, 16, 32, 64)
_UP_TO_32 = range(1, 33)

# By the plain IC and IREP.
_FORMS = {
    ("NC", "MONO"): _Allowed((1, 12, *_WHOLE_BYTES)),
    ("NC", "RGB/LUT"): _Allowed((1, 8)),
    ("NC", "RGB"): _Allowed((8, 16, 32), "BPRS"),
    ("NC", "MULTI"): _Allowed(_WHOLE_BYTES, "BPRS"),
    ("NC", "POLAR"): _Allowed(_WHOLE_BYTES, "BPS"),
    **{
        ("NC", irep): _Allowed((12, *_WHOLE_BYTES), "BPRS")
        for irep in ("NODISPLY", "NVECTOR", "VPH")
    },
    **{("C1", irep): _Allowed((1,)) for irep in ("MONO", "RGB/LUT")},
    ("C3", "MONO"): _Allowed((8, 12), allows_luts=False),
    **{("C3", irep): _Allowed((8,), "P") for irep in ("RGB", "YCbCr601")},
    ("C3", "MULTI"): _Allowed((8, 12), "BS", allows_luts=False),
    **{("C4", irep): _Allowed((8,)) for irep in ("MONO", "RGB/LUT")},
    ("C5", "MONO"): _Allowed((8, 12, 16)),
    ("C5", "RGB"): _Allowed((8,), "P"),
    ("C6", "MULTI"): _Allowed((8, 12), "BPS", allows_luts=False),
    **{
        (ic, irep): _Allowed(_UP_TO_32)
        for ic in JPEG2000
        for irep in ("MONO", "RGB/LUT", "RGB", "YCbCr601", "MULTI")
    },
    ("I1", "MONO"): _Allowed((8,), allows_luts=False),
}
# The most rows and columns, for the compressions that are listed only as one block.
_ONE_BLOCK = {"C1": (8192, 2560), "I1": (2048, 2048)}


def check_level(file: HeaderPart, segments: Sequence[HeaderPart], size: int | None) -> Findings:
    """Check CLEVEL against the level that the file needs.

    `size` is None for a file that was cut short, which may need more than the part that arrived.
    """
    level = file.header.clevel
    if file.is_legacy or level is None:
        return
    headers, lengths = [part.header for part in segments], [part.length for part in segments]
    need = highest_demand(headers, lengths, size)
    if level not in (*LEVELS, UNLIMITED):
        yield file.error("clevel", mismatch("CLEVEL", level, need.level), _CLAUSE)
    elif level < need.level:
        message = f"{mismatch('CLEVEL', level, need.level)} for {need.amount:,} {need.feature}"
        yield file.error("clevel", message, _CLAUSE)
    elif level > need.level and size is not None:
        message = f"CLEVEL is {level}, but this file needs only {need.level}"
        yield file.warning("clevel", message, "2500C 5.9")


def check_form(image: HeaderPart) -> Findings:
    """Warn of an image whose form no level lists, since a certified reader may refuse it."""
    header, ic = image.header, plain_compression(image)
    if image.is_legacy:
        return
    unlisted = f"no complexity level lists {header.irep!a} in {header.ic!a}"
    if (form := _FORMS.get((ic, header.irep))) is None:
        yield image.warning("ic", unlisted, _CLAUSE)
        return
    if header.nbpp not in form.bits:
        yield image.warning("nbpp", f"{unlisted} with {header.nbpp} bits", _CLAUSE)
    if header.imode not in tuple(form.modes):
        yield image.warning("imode", f"{unlisted} with IMODE {header.imode!a}", _CLAUSE)
    if any(header.nluts) and not form.allows_luts:
        yield image.warning("nluts001", f"{unlisted} with a look-up table", _CLAUSE)
    if ic in _ONE_BLOCK:
        rows, cols = _ONE_BLOCK[ic]
        if (header.nbpr, header.nbpc) != (1, 1):
            yield image.warning("nbpr", f"{unlisted} with more than one block", _CLAUSE)
        elif (header.nrows or 0) > rows or (header.ncols or 0) > cols:
            yield image.warning("nrows", f"{unlisted} beyond {rows} x {cols} pixels", _CLAUSE)
