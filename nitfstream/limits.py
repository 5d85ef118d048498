"""The limits on the memory and disk that a file may ask for, each with its default and reason."""

from nitfstream.errors import LimitError
from nitfstream.frozen import frozen

MIB = 1 << 20
GIB = 1 << 30

# A block with more bytes of pixels than this arrives as strips, where its compression allows.
WHOLE_BLOCK_BYTES = 8 * MIB

# The most that is read of a CGM graphic. Its length has six digits, so only a stream brings more.
METAFILE_BYTES = MIB

# The work that the graphics of one preview may ask for, counted in pixels painted: enough to cover
# the usual picture a hundred times, and more for each byte, so that a detailed map is drawn whole.
DRAWING_PASSES = 100
DRAWING_LEAST_AREA = 1600 * 1600
DRAWING_PER_BYTE = 2000

# An image that is not whole is written at the size that its header claims only while that is at
# most this many bytes, and this many times the bytes received. Otherwise it ends with its pixels.
CLAIM_FREE_BYTES = 64 * MIB
CLAIM_FACTOR = 64

# An image with absent blocks may be this wide, however few bytes it has.
CLAIM_FREE_COLUMNS = 1 << 20

# JPEG never decodes one byte to this many bytes of pixels.
_FILLER_PER_BYTE = 1024


@frozen(kw_only=True)
class Limits:
    """Upper bounds, in bytes, on the memory and disk that a file may ask for.

    A file that needs more raises `LimitError`, which names the limit.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]])
        >>> nitfstream.read("scene.ntf", limits=nitfstream.Limits(read_bytes=1 << 20)).shape
        (1, 1, 2)
    """

    block_bytes: int = 2 * GIB
    """Stored size of a block that cannot be cut into strips, such as one-tile JPEG 2000."""

    decoded_bytes: int = 4 * GIB
    """Pixels of one block or strip. A 46,000 x 46,000 tile at 16 bits fits."""

    held_bytes: int = 16 * GIB
    """One temporary file of bytes that have to wait. The largest image segment is 10 GB.

    A temporary file that holds the output itself is bounded only if you change this limit.
    """

    read_bytes: int = 16 * GIB
    """The array that `read` returns. Larger images are read by window or by block.

    It also bounds the pixels that are made for absent and repeated blocks, which have no bytes.
    """

    metadata_bytes: int = 64 * MIB
    """Text, XML and overflow TREs kept for one file, and as much again of graphics.

    SICD's XML runs to a few megabytes.
    """


def check_limit(limits: Limits, name: str, size: int, what: str) -> None:
    """Raise `LimitError` unless `size` is within the limit called `name`."""
    limit = getattr(limits, name)
    if size > limit:
        raise LimitError(f"{what} needs {size:,} bytes, over the limit {name} = {limit:,}")


def most_filler(received: int) -> int:
    """Return the most bytes of JPEG pixels, or of fill for damage, given the bytes received.

    This stops a tiny corrupt file from producing a huge image.
    """
    return WHOLE_BLOCK_BYTES + _FILLER_PER_BYTE * received
