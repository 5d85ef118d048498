"""The compressions of 2500C table A-3, each imported when a file first needs it.

A codec is a module with a `split` function (see `splitting.py`) and, if we write it, an
`encoder` factory (see `encoding.py`).
"""

from importlib import import_module
from typing import TYPE_CHECKING, cast

from nitfstream.errors import UsageError

if TYPE_CHECKING:  # These need numpy, which reading headers does not.
    from nitfstream.codecs.encoding import EncoderFactory
    from nitfstream.codecs.splitting import Split

_MODULES = {
    ("NC", "NM"): "raw",
    ("C1", "M1"): "bilevel",
    ("C3", "M3"): "jpeg",
    ("C4", "M4"): "vq",
    ("C5", "M5"): "jpeg.lossless",
    ("C8", "M8"): "jpeg2000",
    ("CD", "MD"): "jpeg2000",
    ("I1",): "jpeg.downsampled",
}
_MODULE_OF = {ic: f"{__name__}.{name}" for codes, name in _MODULES.items() for ic in codes}

WRITTEN = tuple(ic for codes in _MODULES if len(codes) == 2 for ic in codes)
"""Each compression that we write has a plain and a masked code."""


def splitter(ic: str) -> "Split | None":
    """None for a compression that we do not read."""
    return cast("Split", import_module(_MODULE_OF[ic]).split) if ic in _MODULE_OF else None


def splits_without_height(ic: str) -> bool:
    """Whether blocks stand alone, so that they can be read before NROWS is known."""
    return ic in ("NC", "C1", "C3", "C4", "C5")


def encoder_factory(ic: str) -> "EncoderFactory":
    if ic not in WRITTEN:
        raise UsageError(f"got {ic!r}, expected one of {', '.join(WRITTEN)}", field="IC")
    return cast("EncoderFactory", import_module(_MODULE_OF[ic]).encoder)
