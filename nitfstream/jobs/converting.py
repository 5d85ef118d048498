"""`convert`: a changed copy of a file."""

from collections.abc import Iterable, Mapping, Sequence

from nitfstream.format.tre import Tre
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
    image: int | None = None,
    window: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    set: Mapping[str, object] | None = None,
    drop: Iterable[str] = (),
    drop_tres: Iterable[str] = (),
    add_tres: Mapping[str, Iterable[Tre]] | None = None,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Write the first file of a source again, edited, cut down, recompressed or reblocked.

    Every other segment, field and TRE is kept, and pixels that do not change are copied without
    being decoded. What has to be dropped gives a `NitfWarning`.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        sink: A path, URL, `Link`, binary file or socket.
        compression: The name or code of the new compression, such as "jpeg" or "C3".
        block: The side of the new blocks, or their (height, width). 0 makes a single block.
        quality: From 1 (smallest) to 5 (best).
        image: The only image to keep, from 0. `window` and `bands` take image 0 without it.
        window: The (row, col, height, width) of a chip, which keeps its position and its marking.
        bands: The bands to keep, from 0, in the order given.
        reduce: A power of two by which to divide the height and the width.
        set: New values for fields, such as `{"ftitle": "New", "image:0.iid2": "Harbour"}`. A kind
            without a number, as in "image.iid2", means every segment of that kind.
        drop: The segments to leave out, such as `["text:0", "graphic"]`.
        drop_tres: The tags of the TREs to leave out of every header.
        add_tres: The TREs to add, under "file" or the name of a segment such as "image:0".
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The sink is a path that exists, and `force` is not given.
        UsageError: The compression cannot hold an image, the file lacks the chosen pixels, or an
            edit would break the standard.
        NitfError: The input is cut or damaged. A path is then left as it was.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"))
        >>> nitfstream.convert(file.getvalue(), "small.ntf", compression="C8")
        >>> nitfstream.read_metadata("small.ntf").images[0].header.ic
        'C8'
    """
    converter = Converter(
        sink,
        compression=compression,
        block=block,
        quality=quality,
        image=image,
        window=window,
        bands=bands,
        reduce=reduce,
        set=set,
        drop=drop,
        drop_tres=drop_tres,
        add_tres=add_tres,
        force=force,
    )
    run(source, converter, limits=limits)
