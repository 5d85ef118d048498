"""`finalize`: a plain file from a streamed one, or a valid file from a cut one."""

import os

from nitfstream.errors import UsageError
from nitfstream.jobs.running import run
from nitfstream.limits import Limits
from nitfstream.rewrite.finalizing import Finalizer, InPlaceFinalizer
from nitfstream.streams.naming import warn_of_misleading_name
from nitfstream.transport.gunzip import is_gzip
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source, is_path


def finalize(
    source: Source,
    sink: Sink | None = None,
    *,
    in_place: bool = False,
    salvage: bool = False,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Write the first file of a source as a plain one, with true lengths and no trailer.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        sink: A path, URL, `Link`, binary file or socket.
        in_place: Patch the source itself, a path, in place of a sink. Its trailer stays.
        salvage: Make a cut file valid, with its missing blocks masked. Each thing that is missing
            gives a `NitfWarning`.
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The sink is a path that exists, and `force` is not given.
        TruncatedError: The input is cut, and `salvage` is not given or finds no file header.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> nitfstream.finalize(file.getvalue(), "plain.ntf")
        >>> nitfstream.read_metadata("plain.ntf").header.numdes
        0
    """
    if in_place == (sink is not None) or (in_place and salvage):
        raise UsageError("give either a sink, or in_place=True alone")
    warn_of_misleading_name(sink)
    if sink is None:
        if not (isinstance(source, str | os.PathLike) and is_path(source)):
            raise UsageError("only a path can be finalized in place")
        if is_gzip(source):
            raise UsageError("a gzip file cannot be finalized in place; give a sink")
        run(source, InPlaceFinalizer(source), limits=limits)
    elif salvage:
        from nitfstream.rewrite.salvage import CUTS, Salvager

        with Salvager(sink, force=force) as salvager:
            try:
                run(source, salvager, limits=limits)
            except CUTS as cut:
                salvager.write(cut)
            else:
                salvager.write(None)
    else:
        run(source, Finalizer(sink, force=force), limits=limits)
