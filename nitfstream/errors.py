"""The errors nitfstream raises, sorted by who can fix them."""

from typing import Self


class NitfError(Exception):
    """Base of every error. `offset`, `segment` and `field` are None where they do not apply."""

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

    def _locate(self, offset: int | None, segment: str | None) -> Self:
        """Add the place, as far as the code that raised the error could not know it."""
        if self.offset is None:
            self.offset = offset
        if self.segment is None:
            self.segment = segment
        return self

    def __str__(self) -> str:
        at_byte = None if self.offset is None else f"byte {self.offset}"
        place = ", ".join(part for part in (self.segment, self.field, at_byte) if part)
        return f"{place}: {self.message}" if place else self.message


class FormatError(NitfError):
    """The input is not NITF, or breaks the format in a way that cannot be read past."""


class TruncatedError(NitfError):
    """The input ended before the file did."""


class LimitError(NitfError):
    """The file asks for more than `Limits` allows."""


class UnsupportedError(NitfError):
    """The file may be sound, but uses something that nitfstream does not implement."""


class UsageError(NitfError, ValueError):
    """The caller asked for something impossible, such as a value that does not fit its field."""


class LinkError(NitfError):
    """A connection or a growing file failed for good. `offset` is how far the transfer got."""


class NitfWarning(UserWarning):
    """The call went on, but the file has a fault, or the output lacks something that it had."""
