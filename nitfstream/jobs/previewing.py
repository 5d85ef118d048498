"""`preview`: a picture of a whole file."""

from nitfstream.export.previewer import USUAL_SIZE, Previewer
from nitfstream.jobs.running import run
from nitfstream.limits import Limits
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


def preview(
    source: Source,
    target: Sink,
    *,
    size: int = USUAL_SIZE,
    banners: bool = True,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Draw what the first file of a source looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn and labelled so, and then the call raises.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        target: The path or binary file that gets the picture. It is a JPEG if its name ends in
            .jpg or .jpeg, and otherwise a PNG.
        size: The scene is reduced until no side has more pixels than this.
        banners: Whether to show the marking above and below the scene. It is always in the
            picture's text.
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The target exists, and `force` is not given.
        NitfError: The input is cut or damaged.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((600, 800), "uint8"))
        >>> nitfstream.preview(file.getvalue(), picture := io.BytesIO(), size=256)
        >>> picture.getvalue()[1:4]
        b'PNG'
    """
    previewer = Previewer(target, size=size, banners=banners, force=force)
    previewer._renames_partial = False
    run(source, previewer, limits=limits)
