"""`validate` and `avalidate`."""

import contextlib

from nitfstream.format.rules.findings import Finding
from nitfstream.jobs.running import arun, run
from nitfstream.limits import Limits
from nitfstream.transport.sources import Source
from nitfstream.validation.validator import FAULTS, Validator


def validate(source: Source, *, limits: Limits | None = None) -> list[Finding]:
    """Return every departure from the standard in every file of a source, in order of offset.

    Input that is cut short, or cannot be read past a fault, gives a finding and raises nothing.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        LinkError: The connection failed, which is no fault of the file.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> nitfstream.validate(file.getvalue())
        []
        >>> [finding.severity for finding in nitfstream.validate(file.getvalue()[:-1])]
        ['error']
    """
    validator = Validator()
    with contextlib.suppress(*FAULTS):
        run(source, validator, limits=limits)
    return validator.findings


async def avalidate(source: Source, *, limits: Limits | None = None) -> list[Finding]:
    """`validate` for asyncio and Trio. The source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.avalidate(file.getvalue()))
        []
    """
    validator = Validator()
    with contextlib.suppress(*FAULTS):
        await arun(source, validator, limits=limits)
    return validator.findings
