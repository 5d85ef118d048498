"""What people call the compressions, whose codes are those of IC (2500C table A-3)."""

import re

from nitfstream.errors import UsageError, suggestion

TITLES = {
    "NC": "none",
    "C1": "bi-level",
    "C2": "ARIDPCM",
    "C3": "JPEG",
    "C4": "vector quantization",
    "C5": "lossless JPEG",
    "C8": "JPEG 2000",
    "CD": "High-Throughput JPEG 2000",
    "I1": "downsampled JPEG",
}
_FAX_MODES = {
    "1D": "each row coded by itself",
    "2DS": "rows coded in groups of 2",
    "2DH": "rows coded in groups of 4",
}
_JPEG2000_KINDS = {"N": "lossless", "V": "visually lossless", "": "lossy"}

# Those that we write. The first name of each is the one that help and errors show.
_NAMES = {
    "NC": ("none", "raw", "uncompressed"),
    "C1": ("bilevel", "fax"),
    "C3": ("jpeg", "jpg"),
    "C4": ("vq",),
    "C5": ("lossless-jpeg", "jpeg-lossless"),
    "C8": ("jpeg2000", "j2k", "jp2"),
    "CD": ("htj2k", "jph"),
}
_MASKED = [code.replace("C", "M") for code in _NAMES]

CHOICES = (
    f"{', '.join(f'{names[0]} ({code})' for code, names in _NAMES.items())}, "
    f"or with a mask {', '.join(_MASKED)}"
)


def _key(name: str) -> str:
    return "".join(name.lower().replace("-", " ").replace("_", " ").split())


_CODE_OF = {_key(name): code for code, names in _NAMES.items() for name in (code, *names)}
_CODE_OF |= {_key(code): code for code in _MASKED}


def rate_meaning(ic: str, comrat: str) -> str | None:
    """What COMRAT says, in a phrase. Its form depends on the compression."""
    match ic.replace("M", "C"):
        case "C1":
            return _FAX_MODES.get(comrat)
        case "C3" | "I1" if found := re.fullmatch(r"0[0-4]\.([0-5])", comrat):
            return "the file's own tables" if found[1] == "0" else f"quality {found[1]} of 5"
        case "C5":
            return "nothing is lost"
        case "C4" if re.fullmatch(r"[0-9]*\.[0-9]+", comrat):
            return f"{_bits(float(comrat))} a pixel"
        case "C8" | "CD" if found := re.fullmatch(r"([NV]?)([0-9]*\.?[0-9]+)", comrat):
            kind, digits = found.groups()
            # The point is implied: Nxyz and Vxyz are xy.z, and wxyz is wx.yz.
            bits = float(digits) / (1 if "." in digits else 10 if kind else 100)
            return _JPEG2000_KINDS[kind] + (f", nominally {_bits(bits)} a value" if bits else "")
    return None


def _bits(number: float) -> str:
    return f"{number:g} bit{'' if number == 1 else 's'}"


def code_for(name: object) -> str:
    """The code of a compression that we write, from that code or a name, in any letter case."""
    if isinstance(name, str) and _key(name) in _CODE_OF:
        return _CODE_OF[_key(name)]
    hint = suggestion(str(name), (names[0] for names in _NAMES.values()))
    raise UsageError(f"got {name!r}, expected one of {CHOICES}{hint}", field="IC")
