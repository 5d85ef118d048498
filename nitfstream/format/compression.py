"""The compressions of 2500C table A-3: one row of properties for each IC code.

Ask `compression(ic)` about a code, and do not test its letters: the masked form of NC is NM, and
CD is JPEG 2000 just as C8 is.
"""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from nitfstream.errors import UsageError, suggestion

_FAX_MODES = {
    "1D": "each row coded by itself",
    "2DS": "rows coded in groups of 2",
    "2DH": "rows coded in groups of 4",
}
# COMRAT is the producer's word: a reversible codestream that was cut to a rate can have an N too.
_JPEG2000_KINDS = {"N": "declared lossless", "V": "declared visually lossless", "": "lossy"}

PROFILES = ("npje",)
NPJE_BLOCK = (1024, 1024)
NPJE_DEPTHS = range(8, 17)
NPJE_ORIGINS = (0, 1)
"""ORIG in J2KLRA, for NPJE as it was first made and after it was cut down."""


class Family(Enum):
    """The compressions that one codec handles, with or without a mask."""

    RAW = auto()
    BILEVEL = auto()
    JPEG = auto()
    VQ = auto()
    LOSSLESS_JPEG = auto()
    JPEG2000 = auto()
    DOWNSAMPLED_JPEG = auto()
    OTHER = auto()
    """No codec reads these."""


class Compression(NamedTuple):
    """The properties of one IC code."""

    unmasked: str
    """The code of this compression without a mask table."""
    masked: str | None
    """The code of this compression with a mask table, if the standard has one."""
    family: Family = Family.OTHER
    title: str = "other"
    names: tuple[str, ...] = ()
    """The names that the writer takes, of which help shows the first. Empty if not written."""
    lossy_options: tuple[str, ...] = ()
    """The encoder's options that make a lossless compression lossy."""
    is_masked: bool = False

    @property
    def is_read(self) -> bool:
        return self.family is not Family.OTHER

    @property
    def is_written(self) -> bool:
        return bool(self.names)

    @property
    def is_raw(self) -> bool:
        return self.family is Family.RAW

    @property
    def has_fixed_length(self) -> bool:
        """True if the subheader alone gives the length of the data field, as for NC."""
        return self.is_raw and not self.is_masked

    @property
    def is_dct(self) -> bool:
        """True for lossy JPEG, downsampled or not."""
        return self.family in (Family.JPEG, Family.DOWNSAMPLED_JPEG)

    @property
    def has_jpeg_blocks(self) -> bool:
        """True if each block is a JPEG stream, lossy or lossless (188-198A)."""
        return self.family in (Family.JPEG, Family.LOSSLESS_JPEG)

    @property
    def is_high_throughput(self) -> bool:
        return self.unmasked == "CD"

    @property
    def has_levels(self) -> bool:
        """True if the data holds reduced resolutions of the image."""
        return self.family is Family.JPEG2000

    @property
    def has_own_tres(self) -> bool:
        """True if TREs may describe the compressed data, as RPFIMG and J2KLRA do."""
        return self.family in (Family.VQ, Family.JPEG2000)

    @property
    def has_separate_blocks(self) -> bool:
        """True if the data field is a series of blocks, and not one codestream."""
        return self.has_jpeg_blocks or self.family in (Family.RAW, Family.BILEVEL, Family.VQ)

    def is_lossy(self, options: Mapping[str, object]) -> bool:
        """Tell whether encoding with the writer's `options` may change pixel values."""
        is_always_lossy = self.is_dct or self.family is Family.VQ
        return is_always_lossy or any(options.get(name) is not None for name in self.lossy_options)

    def blends_values(self, options: Mapping[str, object]) -> bool:
        """Tell whether encoding mixes neighbouring values, which ruins LUT indices and no-data.

        VQ is lossy but does not: it compares indices by their colours, and keeps pad pixels.
        """
        return self.is_lossy(options) and self.family is not Family.VQ

    def describe_rate(self, comrat: str) -> str | None:
        """Put COMRAT into a phrase. Return None if it lacks this compression's form."""
        if self.is_dct and (found := re.fullmatch(r"0[0-4]\.([0-5])", comrat)):
            return "the file's own tables" if found[1] == "0" else f"quality {found[1]} of 5"
        match self.family:
            case Family.BILEVEL:
                return _FAX_MODES.get(comrat)
            case Family.LOSSLESS_JPEG:
                return "nothing is lost"
            case Family.VQ if re.fullmatch(r"[0-9]*\.[0-9]+", comrat):
                return f"{_bits(float(comrat))} a pixel"
            case Family.JPEG2000 if stated := jpeg2000_rate(comrat):
                kind, bits = stated
                nominal = f", nominally {_bits(bits)} a value" if bits else ""
                return _JPEG2000_KINDS[kind] + nominal
        return None


_JPEG2000_LOSSY_OPTIONS = ("quality", "rate")
# fmt: off
_ROWS = (
    Compression("NC", "NM", Family.RAW, "none", ("none", "raw", "uncompressed")),
    Compression("C1", "M1", Family.BILEVEL, "bi-level", ("bilevel", "fax")),
    Compression("C2", "M2", Family.OTHER, "ARIDPCM"),
    Compression("C3", "M3", Family.JPEG, "JPEG", ("jpeg", "jpg")),
    Compression("C4", "M4", Family.VQ, "vector quantization", ("vq",)),
    Compression("C5", "M5", Family.LOSSLESS_JPEG, "lossless JPEG",
                ("lossless-jpeg", "jpeg-lossless")),
    Compression("C8", "M8", Family.JPEG2000, "JPEG 2000",
                ("jpeg2000", "j2k", "jp2"), _JPEG2000_LOSSY_OPTIONS),
    Compression("CD", "MD", Family.JPEG2000, "High-Throughput JPEG 2000",
                ("htj2k", "jph"), _JPEG2000_LOSSY_OPTIONS),
    Compression("I1", None, Family.DOWNSAMPLED_JPEG, "downsampled JPEG"),
)
# fmt: on
_BY_CODE = {row.unmasked: row for row in _ROWS}
_BY_CODE |= {row.masked: row._replace(is_masked=True) for row in _ROWS if row.masked}
_WRITTEN_ROWS = [row for row in _ROWS if row.is_written]

WRITTEN = tuple(code for row in _WRITTEN_ROWS for code in (row.unmasked, row.masked) if code)
CHOICES = (
    f"{', '.join(f'{row.names[0]} ({row.unmasked})' for row in _WRITTEN_ROWS)}, "
    f"or with a mask {', '.join(code for code in WRITTEN if _BY_CODE[code].is_masked)}"
)


def compression(ic: str | None) -> Compression:
    """Return the properties of an IC code. A blank or unknown code has the family OTHER."""
    code = ic or ""
    if code in _BY_CODE:
        return _BY_CODE[code]
    # Codes that were registered after 2500C also have an M where there is a mask.
    is_masked = "M" in code
    return Compression(code.replace("M", "C"), code if is_masked else None, is_masked=is_masked)


def code_for(name: object) -> str:
    """Return the IC code to write, given that code or a name for it, in any letter case."""
    codes = {_key(code): code for code in WRITTEN}
    codes |= {_key(each): row.unmasked for row in _WRITTEN_ROWS for each in row.names}
    if isinstance(name, str) and _key(name) in codes:
        return codes[_key(name)]
    hint = suggestion(str(name), (row.names[0] for row in _WRITTEN_ROWS))
    raise UsageError(f"the compression is {name!r}, expected one of {CHOICES}{hint}", field="IC")


def checked_profile(name: object) -> str | None:
    """Return the name of a profile in lower case, or None for None."""
    if name is None:
        return None
    if isinstance(name, str) and name.lower() in PROFILES:
        return name.lower()
    raise UsageError(f"the profile is {name!r}, expected {' or '.join(PROFILES)}")


def jpeg2000_rate(comrat: str) -> tuple[str, float] | None:
    """Return the letter of a JPEG 2000 COMRAT, or "" for none, and its bits a sample."""
    if not (found := re.fullmatch(r"([NV]?)([0-9]*\.?[0-9]+)", comrat)):
        return None
    kind, digits = found.groups()
    # The point is implied: Nxyz and Vxyz are xy.z, and wxyz is wx.yz.
    return kind, float(digits) / (1 if "." in digits else 10 if kind else 100)


def jpeg2000_comrat(like: str, bits: float) -> str:
    """Return the COMRAT for so many bits a sample, with the letter of `like` if it has one."""
    hundredths = int(round(bits * 100, 6))
    if like[:1] in ("N", "V"):
        return f"{like[0]}{min(hundredths // 10, 999):03}"
    return f"{min(hundredths, 9999):04}"


def _key(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _bits(number: float) -> str:
    return f"{number:g} bit{'' if number == 1 else 's'}"
