"""The compressions of 2500C table A-3, each imported when a file first needs it.

A codec has a `split` function (see `base.py`) and, if we write it, an `encoder` factory (see
`encoder.py`). They are imported apart, so that reading does not pay for writing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, cast

from nitfstream.errors import UsageError

if TYPE_CHECKING:  # These need numpy, which reading headers does not.
    from nitfstream.codecs.base import Split
    from nitfstream.codecs.encoder import EncoderFactory

# The module that reads each, and the one that writes it.
_MODULES = {
    ("NC", "NM"): ("raw", "raw"),
    ("C1", "M1"): ("bilevel.split", "bilevel.encode"),
    ("C3", "M3"): ("jpeg.split", "jpeg.encode"),
    ("C4", "M4"): ("vq.decode", "vq.encode"),
    ("C5", "M5"): ("jpeg.split", "jpeg.encode:lossless_encoder"),
    ("C8", "M8", "CD", "MD"): ("jpeg2000.split", "jpeg2000.encode"),
    ("I1",): ("jpeg.downsampled", None),
}
_READERS = {ic: f"{__name__}.{name}" for codes, (name, _) in _MODULES.items() for ic in codes}
_WRITERS = {
    ic: f"{__name__}.{name}" for codes, (_, name) in _MODULES.items() if name for ic in codes
}

WRITTEN = tuple(_WRITERS)


def splitter(ic: str) -> "Split | None":
    """None for a compression that we do not read."""
    return cast("Split", import_module(_READERS[ic]).split) if ic in _READERS else None


def splits_without_height(ic: str) -> bool:
    """Whether blocks stand alone, so that they can be read before NROWS is known."""
    return ic in ("NC", "C1", "C3", "C4", "C5")


def encoder_factory(ic: str) -> "EncoderFactory":
    if ic not in WRITTEN:
        raise UsageError(f"got {ic!r}, expected one of {', '.join(WRITTEN)}", field="IC")
    module, _, name = _WRITERS[ic].partition(":")
    return cast("EncoderFactory", getattr(import_module(module), name or "encoder"))
