"""The errors that nitfstream raises, sorted by who can fix them, and helpers for messages.

A message is a whole sentence that names its own subject, so that it can be read without the place
that `str` puts before it.
"""

from collections.abc import Iterable
from typing import TypeVar

_Error = TypeVar("_Error", bound="NitfError")


class NitfError(Exception):
    """The base of every error that nitfstream raises. Its text names the place and the cause.

    Attributes:
        message: The cause, as a sentence without the place.
        offset: The byte of the input at which it happened, or None.
        segment: The part of the file, such as "image 0", or None.
        field: The standard's name for the field at fault, such as "NROWS", or None.

    Examples:
        >>> import nitfstream
        >>> try:
        ...     nitfstream.read(b"NITF02.10")
        ... except nitfstream.NitfError as error:
        ...     print(error.segment, error.offset)
        file header 9
    """

    def __init__(
        self,
        message: str,
        *,
        offset: int | None = None,
        segment: str | None = None,
        field: str | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.offset = offset
        self.segment = segment
        self.field = field

    def __str__(self) -> str:
        at_byte = None if self.offset is None else f"byte {self.offset}"
        # A sentence that opens with the field needs it no second time just before.
        is_named = not at_byte and self.message.startswith(f"{self.field} ")
        place = ", ".join(filter(None, (self.segment, None if is_named else self.field, at_byte)))
        return f"{place}: {self.message}" if place else self.message


class FormatError(NitfError):
    """The input is not NITF, or breaks the format in a way that cannot be read past.

    Examples:
        >>> import nitfstream
        >>> nitfstream.read(b"This is a letter, and no image.")
        Traceback (most recent call last):
        nitfstream.errors.FormatError: ...
    """


class TruncatedError(NitfError):
    """The input ended before the file did.

    Examples:
        >>> import nitfstream
        >>> nitfstream.read(b"NITF02.10")
        Traceback (most recent call last):
        nitfstream.errors.TruncatedError: ...
    """


class LimitError(NitfError):
    """The file asks for more than `Limits` allows.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((64, 64), "uint8"))
        >>> nitfstream.read("scene.ntf", limits=nitfstream.Limits(read_bytes=1000))
        Traceback (most recent call last):
        nitfstream.errors.LimitError: ...
    """


class UnsupportedError(NitfError):
    """The file may be sound, but uses something that nitfstream does not implement.

    Examples:
        >>> import nitfstream
        >>> nitfstream.read(b"NITF01.10")
        Traceback (most recent call last):
        nitfstream.errors.UnsupportedError: ...
    """


class UsageError(NitfError, ValueError):
    """The caller asked for something impossible, such as a value that does not fit its field.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0]], ftitle="Far too long. " * 10)
        Traceback (most recent call last):
        nitfstream.errors.UsageError: ...
    """


class LinkError(NitfError):
    """A connection or a growing file failed for good. `offset` is how far the transfer got.

    Examples:
        >>> import nitfstream
        >>> nitfstream.read(nitfstream.Link("never-written.ntf", follow=True, timeout=0.1))
        Traceback (most recent call last):
        nitfstream.errors.LinkError: ...
    """


class MarkingError(NitfError):
    """A `Gate` has refused a file for its security marking.

    Attributes:
        marking: The marking that was refused, or None if it could not be read.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0]], fsclas="S", fsclsy="US")
        >>> nitfstream.run("scene.ntf", nitfstream.Gate(accept=["UNCLASSIFIED"]))
        Traceback (most recent call last):
        nitfstream.errors.MarkingError: file header: the marking SECRET is not accepted
    """

    marking: str | None = None


class NitfWarning(UserWarning):
    """The call went on, but the file has a fault, or the output lacks something that it had.

    A command prints the same text as a warning. A program that must lose nothing can make it an
    error.

    Examples:
        >>> import nitfstream, warnings
        >>> with warnings.catch_warnings(action="error", category=nitfstream.NitfWarning):
        ...     nitfstream.write("scene.ntf", [[1.0]], tres=[nitfstream.Tre("EMPTY", b"")])
        Traceback (most recent call last):
        nitfstream.errors.NitfWarning: ...
    """


def locate(error: _Error, offset: int | None, segment: str | None) -> _Error:
    """Give an error the offset and segment that the code which raised it could not know."""
    if error.offset is None:
        error.offset = offset
    if error.segment is None:
        error.segment = segment
    return error


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name, such as "; did you mean ftitle?", or "".

    Of a known name such as "image.isorce", only the part after the dot is compared.
    """
    import difflib

    by_lower = {each.lower().rpartition(".")[2]: each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 band" or "1,024 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
