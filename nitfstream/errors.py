"""The errors nitfstream raises, sorted by who can fix them.

How messages are put, so that each reads as a sentence without the place that goes before it.
"""

from collections.abc import Iterable
from typing import TypeVar

# A message that starts with one of these goes on from the name of its field.
_VERBS = ("is", "has", "ends", "may", "applies", "belongs", "puts")


def sentence(message: str, field: str | None) -> str:
    """Give a subject to a message that starts with its verb. Any other stays as it is.

    Code that judges a value seldom knows the name of its field, so it says "is blank", "got 3" of
    a caller's value, or "found 3" of a file's. Every error and finding passes through here.
    """
    verb = message.partition(" ")[0]
    if verb == "got":
        return f"the field {field} {message}" if field else f"the call {message}"
    if verb == "found":
        return f"the check of {field} {message}" if field else f"the check {message}"
    return f"{field} {message}" if field and verb in _VERBS else message


def opens_with(message: str, field: str | None) -> bool:
    """Whether the field is the subject of the message."""
    return message.removeprefix("the field ").startswith(f"{field} ")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name, such as "; did you mean ftitle?", or nothing.

    Of a known name such as "image.isorce", only the part after the dot is compared.
    """
    import difflib

    by_lower = {each.lower().rpartition(".")[2]: each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def counted(number: int, noun: str) -> str:
    """Such as "1 band" or "1,024 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class NitfError(Exception):
    """The base of every error that nitfstream raises. Its text names the place and the cause.

    Attributes:
        message: The cause, without the place.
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
        self.message = sentence(message, field)
        super().__init__(self.message)
        self.offset = offset
        self.segment = segment
        self.field = field

    def __str__(self) -> str:
        at_byte = None if self.offset is None else f"byte {self.offset}"
        # A sentence that opens with the field needs it no second time just before.
        is_named = not at_byte and opens_with(self.message, self.field)
        place = ", ".join(filter(None, (self.segment, None if is_named else self.field, at_byte)))
        return f"{place}: {self.message}" if place else self.message


AnyError = TypeVar("AnyError", bound=NitfError)


def locate(error: AnyError, offset: int | None, segment: str | None) -> AnyError:
    """Add to an error whatever of its place the code that raised it could not know."""
    if error.offset is None:
        error.offset = offset
    if error.segment is None:
        error.segment = segment
    return error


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
