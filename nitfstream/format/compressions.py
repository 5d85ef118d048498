"""What people call the compressions, whose codes are those of IC (2500C table A-3)."""

from nitfstream.errors import UsageError
from nitfstream.wording import suggestion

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


def code_for(name: object) -> str:
    """The code of a compression that we write, from that code or a name, in any letter case."""
    if isinstance(name, str) and _key(name) in _CODE_OF:
        return _CODE_OF[_key(name)]
    hint = suggestion(str(name), (names[0] for names in _NAMES.values()))
    raise UsageError(f"got {name!r}, expected one of {CHOICES}{hint}", field="IC")
