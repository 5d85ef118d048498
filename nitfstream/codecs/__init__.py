"""The codecs, each imported when a file first needs it.

A codec has a `split` function (see `base.py`) and, if it is written, an `encoder` factory (see
`encoder.py`). The two are imported apart, so that reading does not pay for writing.
"""

from typing import TYPE_CHECKING

from nitfstream.errors import UsageError
from nitfstream.format.compression import WRITTEN, Family, compression

if TYPE_CHECKING:  # These need numpy, which reading headers does not.
    from nitfstream.codecs.base import Split
    from nitfstream.codecs.encoder import EncoderFactory


def splitter(ic: str) -> "Split | None":
    """Return the function that cuts a data field into blocks, or None if no codec reads `ic`."""
    match compression(ic).family:
        case Family.RAW:
            from nitfstream.codecs.raw import split
        case Family.BILEVEL:
            from nitfstream.codecs.bilevel.split import split
        case Family.JPEG | Family.LOSSLESS_JPEG:
            from nitfstream.codecs.jpeg.split import split
        case Family.DOWNSAMPLED_JPEG:
            from nitfstream.codecs.jpeg.downsampled import split
        case Family.VQ:
            from nitfstream.codecs.vq.decode import split
        case Family.JPEG2000:
            from nitfstream.codecs.jpeg2000.split import split
        case Family.OTHER:
            return None
    return split


def encoder_factory(ic: str) -> "EncoderFactory":
    """Return the function that makes an encoder for `ic`."""
    factory: EncoderFactory
    match compression(ic).family:
        case Family.RAW:
            from nitfstream.codecs.raw import encoder as factory
        case Family.BILEVEL:
            from nitfstream.codecs.bilevel.encode import encoder as factory
        case Family.JPEG:
            from nitfstream.codecs.jpeg.encode import encoder as factory
        case Family.LOSSLESS_JPEG:
            from nitfstream.codecs.jpeg.encode import lossless_encoder as factory
        case Family.VQ:
            from nitfstream.codecs.vq.encode import encoder as factory
        case Family.JPEG2000:
            from nitfstream.codecs.jpeg2000.encode import encoder as factory
        case _:
            raise UsageError(f"IC is {ic!r}, expected one of {', '.join(WRITTEN)}", field="IC")
    return factory
