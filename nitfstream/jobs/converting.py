"""`convert`: a changed copy of a file."""

from nitfstream.jobs.running import run
from nitfstream.limits import Limits
from nitfstream.rewrite.converter import Converter
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


def convert(
    source: Source,
    sink: Sink,
    *,
    compression: str | None = None,
    block: int | tuple[int, int] | None = None,
    quality: int | None = None,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Write the first file of a source again, with its images recompressed or reblocked.

    Every other segment, field and TRE is kept. What has to be dropped gives a `NitfWarning`.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        sink: A path, URL, `Link`, binary file or socket.
        compression: The code of the new compression, such as "C3" for JPEG.
        block: The side of the new blocks, or their (height, width). 0 makes a single block.
        quality: From 1 (smallest) to 5 (best).
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The sink is a path that exists, and `force` is not given.
        UsageError: The compression cannot hold an image.
        NitfError: The input is cut or damaged. A path is then left as it was.

    Example:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"))
        >>> nitfstream.convert(file.getvalue(), "small.ntf", compression="C8")
        >>> nitfstream.read_metadata("small.ntf").images[0].header.ic
        'C8'
    """
    converter = Converter(sink, compression=compression, block=block, quality=quality, force=force)
    run(source, converter, limits=limits)
