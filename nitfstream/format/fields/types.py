"""The types of field: how each turns bytes into a value, and back (2500C 5.1.7).

A type does not know the name of its field. It raises ValueError with a clause such as "expected
digits", and the caller that knows the name writes the sentence.

Dates are CCYYMMDDhhmmss in NITF 2.1 and DDhhmmssZMONYY in 2.0. All are UTC.
"""

import math
import operator
import re
import struct
from datetime import UTC, date, datetime
from functools import cache
from typing import Any

from nitfstream.errors import UsageError

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DATE = re.compile(r"([0-9]{2}|--){4}(([0-9]{2}|--){3})?")
_LEGACY_DATE = r"([0-9]{2})" * 4 + f"Z({'|'.join(_MONTHS)})([0-9]{{2}})"
# NITF 2.0 gives no century. Its two-digit years are taken to run from 1960 to 2059.
_FIRST_LEGACY_YEAR = 1960

_PADDED_NUMBER = re.compile(rb" *[-+]?[0-9]+ *")

_OUTSIDE_ECS = r"[^\x20-\x7e\xa0-\xff]"


class Timestamp(datetime):
    """A datetime that says how much of it the file gave (5.1.7d).

    `precision` names the last known part. Later parts have their lowest value.
    """

    precision = "second"

    def reduced_isoformat(self) -> str:
        """Return the time in ISO 8601, without the parts that are not known."""
        known = _DATE_PARTS.index(self.precision)
        zone = "Z" if known >= _DATE_PARTS.index("hour") else ""
        return self.isoformat()[: 4 + 3 * known] + zone

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return (*super().__reduce_ex__(protocol), vars(self))


class FieldType:
    """The coding of one type of field. `decode` and `encode` raise ValueError for a bad value."""

    binary = False
    is_parsed = True
    """Whether the bytes can be malformed, which text and binary values cannot."""

    def decode(self, raw: bytes) -> Any:
        raise NotImplementedError

    def value(self, raw: bytes) -> Any:
        """Return what `decode` does, or None if the bytes are blank."""
        return self.decode(raw) if self.binary or raw.strip(b" ") else None

    def encode(self, value: Any, width: int) -> bytes:
        raise NotImplementedError

    def size(self, value: Any) -> int:
        """Return the number of bytes that a value takes in a field that is as wide as its value."""
        return len(value)

    def fault(self, raw: bytes) -> str | None:
        """Return the fault in the bytes of a field that is not blank, or None."""
        try:
            self.decode(raw)
        except ValueError as error:
            return str(error)
        return None


class Text(FieldType):
    is_parsed = False

    def __init__(self, charset: str, outside: str) -> None:
        self._charset = charset
        self._outside = re.compile(outside)

    def decode(self, raw: bytes) -> str:
        return raw.decode("latin-1").rstrip(" ")

    def encode(self, value: Any, width: int) -> bytes:
        if not isinstance(value, str):
            raise ValueError("expected a string")
        if problem := self._stray_character(value):
            raise ValueError(problem)
        return value.encode("latin-1").ljust(width)

    def fault(self, raw: bytes) -> str | None:
        return self._stray_character(raw.decode("latin-1"))

    def _stray_character(self, text: str) -> str | None:
        stray = self._outside.search(text)
        return f"the character {stray[0]!a} is not in {self._charset}" if stray else None


class LegacyOriginator(Text):
    """ONAME of NITF 2.0. Late producers keep a background colour in its first bytes, as in 2.1."""

    # No flag says so. These are three bytes that no name starts with, and no NUL padding follows.
    _COLOUR = rb"(?s)(?:(?=.{0,2}[\x00-\x1f\x7f-\x9f\xff])...|[\xa0-\xff]{3}|~~~)(?!\x00)"

    @classmethod
    def colour(cls, raw: bytes) -> bytes:
        """Return the red, green and blue before the name, or no bytes."""
        return found[0] if (found := re.match(cls._COLOUR, raw)) else b""

    def decode(self, raw: bytes) -> Any:
        return super().decode(raw.removeprefix(self.colour(raw))) or None

    def fault(self, raw: bytes) -> str | None:
        return super().fault(raw.removeprefix(self.colour(raw)))


class Utf8(FieldType):
    def decode(self, raw: bytes) -> str:
        try:
            return raw.decode().rstrip(" ")
        except UnicodeDecodeError:  # Producers put Latin-1 here too, and it must not be lost.
            return raw.decode("latin-1").rstrip(" ")

    def encode(self, value: Any, width: int) -> bytes:
        if not isinstance(value, str):
            raise ValueError("expected a string")
        return value.encode().ljust(width)

    def size(self, value: Any) -> int:
        return len(value.encode(errors="replace") if isinstance(value, str) else value)


class Integer(FieldType):
    def decode(self, raw: bytes) -> int | None:
        if not raw.isdigit() and not _PADDED_NUMBER.fullmatch(raw):
            raise ValueError("expected digits")
        return int(raw)

    def encode(self, value: Any, width: int) -> bytes:
        if isinstance(value, str):
            value = self.decode(value.encode("ascii"))
        return b"%0*d" % (width, _whole(value))

    def fault(self, raw: bytes) -> str | None:
        return None if raw.isdigit() else "expected digits only, with leading zeros"


class SignedInteger(Integer):
    """Digits after a sign that is always written."""

    def encode(self, value: Any, width: int) -> bytes:
        return b"%+0*d" % (width, _whole(value))

    def fault(self, raw: bytes) -> str | None:
        return FieldType.fault(self, raw)


class CountOrAll(Integer):
    """A number of images, or the word ALL."""

    def decode(self, raw: bytes) -> Any:
        return "ALL" if raw == b"ALL" else super().decode(raw)

    def encode(self, value: Any, width: int) -> bytes:
        return b"ALL" if value == "ALL" else super().encode(value, width)


class Length(Integer):
    """A size that may be sent as all 9s, for "not known yet" (5.2.1)."""

    def decode(self, raw: bytes) -> int | None:
        return Integer.decode(self, raw) if raw.strip(b"9") else None

    def encode(self, value: Any, width: int) -> bytes:
        if value is None:
            return b"9" * width
        if not 0 <= value < 10**width - 1:
            raise ValueError(f"expected at most {10**width - 2:,}")
        return super().encode(value, width)


class FullRangeLength(Length):
    """LRESH and LRE, for which table A-1 gives all 9s as a length like any other."""

    def decode(self, raw: bytes) -> int | None:
        return Integer.decode(self, raw)

    def encode(self, value: Any, width: int) -> bytes:
        return super().encode(None if value == 10**width - 1 else value, width)


class Real(FieldType):
    _READABLE = re.compile(rb" *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *")

    def __init__(self, sign: str = "") -> None:
        self._sign = sign  # "+" if a positive value carries one.

    def decode(self, raw: bytes) -> float:
        if not self._READABLE.fullmatch(raw) or math.isinf(value := float(raw)):
            raise ValueError("expected a decimal number")
        return value

    def encode(self, value: Any, width: int) -> bytes:
        if isinstance(value, str):
            self.decode(value.encode("ascii"))
            return value.encode("ascii").ljust(width)
        if not math.isfinite(value):
            raise ValueError("expected a finite number")
        return self._format(value, width)

    def _format(self, value: float, width: int) -> bytes:
        spellings = (self._fixed(value, width, decimals) for decimals in range(width, -1, -1))
        return min(spellings, key=len)

    def _fixed(self, value: float, width: int, decimals: int) -> bytes:
        return f"{float(value):{self._sign}z0{width}.{decimals}f}".encode()


class IntegerOrReal(Real):
    """A number that some producers spell with decimals. It stays an int if it has none."""

    def decode(self, raw: bytes) -> float:
        value = super().decode(raw)
        return int(raw) if raw.strip(b" +-").isdigit() else value

    def _format(self, value: float, width: int) -> bytes:
        return b"%0*d" % (width, value) if value == int(value) else super()._format(value, width)


class Fixed(Real):
    """A real with a set number of decimals."""

    def __init__(self, sign: str, decimals: int) -> None:
        super().__init__(sign)
        self._decimals = decimals

    def _format(self, value: float, width: int) -> bytes:
        raw = self._fixed(value, width, self._decimals)
        unsigned = raw.removeprefix(b"+")
        # All 9s means "not available", and takes the place of the sign too.
        return unsigned if len(unsigned) == width and not unsigned.strip(b"9.") else raw


class Scientific(Fixed):
    """One digit, the decimals, and an exponent that takes the rest of the width."""

    def _format(self, value: float, width: int) -> bytes:
        form = f"{self._sign}z.{self._decimals}"
        mantissa, exponent = f"{float(value):{form}E}".split("E")
        room = max(width - len(mantissa) - 1, 2)
        least = 1 - 10 ** (room - 1)
        if int(exponent) < least:  # Too small for the exponent: give up leading digits instead.
            mantissa, exponent = f"{value * 10.0**-least:{form}f}", str(least)
        return f"{mantissa}E{int(exponent):+0{room}}".encode()


class Location(FieldType):
    """A row and a column of five characters each."""

    _EXPECTED = "expected a row and a column of five digits each"

    def decode(self, raw: bytes) -> tuple[int, int]:
        row, col = raw[:5], raw[5:]
        if not (_PADDED_NUMBER.fullmatch(row) and _PADDED_NUMBER.fullmatch(col)):
            raise ValueError(self._EXPECTED)
        return int(row), int(col)

    def fault(self, raw: bytes) -> str | None:
        return None if re.fullmatch(rb"([-+0-9][0-9]{4}){2}", raw) else self._EXPECTED

    def encode(self, value: Any, width: int) -> bytes:
        row, col = map(operator.index, value)
        return b"%05d%05d" % (row, col)


class Date(FieldType):
    def __init__(self, *, legacy: bool) -> None:
        self._parse = parse_legacy_date if legacy else parse_date
        self._format = _format_legacy_date if legacy else _format_date

    def decode(self, raw: bytes) -> Timestamp | None:
        return _parse_date_loosely(raw.decode("latin-1"))

    def fault(self, raw: bytes) -> str | None:
        try:
            self._parse(raw.decode("latin-1"))
        except ValueError as error:
            return str(error)
        return None

    def encode(self, value: Any, width: int) -> bytes:
        text = value if isinstance(value, str) else self._format(value)[:width]
        self._parse(text.ljust(width))
        return text.encode("ascii")


class Bytes(FieldType):
    binary = True
    is_parsed = False

    def decode(self, raw: bytes) -> Any:
        return raw

    def encode(self, value: Any, width: int) -> bytes:
        return value.encode("ascii") if isinstance(value, str) else bytes(memoryview(value))


class Colour(Bytes):
    def decode(self, raw: bytes) -> tuple[int, ...]:
        return tuple(raw)

    def encode(self, value: Any, width: int) -> bytes:
        return bytes(tuple(value))


class Unsigned(Bytes):
    def decode(self, raw: bytes) -> int:
        return int.from_bytes(raw)

    def encode(self, value: Any, width: int) -> bytes:
        return operator.index(value).to_bytes(width)


class TwosComplement(Bytes):
    def decode(self, raw: bytes) -> int:
        return int.from_bytes(raw, signed=True)

    def encode(self, value: Any, width: int) -> bytes:
        return operator.index(value).to_bytes(width, signed=True)


class Float(Bytes):
    def decode(self, raw: bytes) -> Any:
        if len(raw) not in (4, 8):
            raise ValueError("expected a float of 4 or 8 bytes")
        return struct.unpack(">f" if len(raw) == 4 else ">d", raw)[0]

    def encode(self, value: Any, width: int) -> bytes:
        return struct.pack(">f" if width == 4 else ">d", float(value))


def parse_date(text: str) -> Timestamp | None:
    """Parse a date of NITF 2.1. Return None if not even its year is known."""
    if not _DATE.fullmatch(text):
        raise ValueError(f"expected {'CCYYMMDDhhmmss'[: len(text)]}, with -- for an unknown part")
    digits = text.partition("-")[0]
    if len(digits) < 4:
        return None
    full = digits + "00000101000000"[len(digits) :]
    year, month, day = int(full[:4]), int(full[4:6]), int(full[6:8])
    moment = Timestamp(year, month, day, int(full[8:10]), int(full[10:12]), int(full[12:]), 0, UTC)
    moment.precision = _DATE_PARTS[len(digits) // 2 - 2]
    return moment


def parse_legacy_date(text: str) -> Timestamp:
    match = re.fullmatch(_LEGACY_DATE, text)
    if not match:
        raise ValueError("expected DDhhmmssZMONYY")
    day, hour, minute, second = map(int, match.groups()[:4])
    year = _FIRST_LEGACY_YEAR + (int(match[6]) - _FIRST_LEGACY_YEAR) % 100
    return Timestamp(year, _MONTHS.index(match[5]) + 1, day, hour, minute, second, tzinfo=UTC)


def _parse_date_loosely(text: str) -> Timestamp | None:
    """Parse a date of either version, in any letter case, or with blanks for unknown parts."""
    if "Z" in text.upper() and re.fullmatch(_LEGACY_DATE, text.upper()):
        return parse_legacy_date(text.upper())
    return parse_date(text.rstrip(" ").ljust(len(text), "-"))


def _format_date(moment: date) -> str:
    if not isinstance(moment, datetime):
        return f"{moment.year:04}{moment:%m%d}------"
    known = _DATE_PARTS.index(getattr(moment, "precision", "second"))
    moment = _in_utc(moment)
    return f"{moment.year:04}{moment:%m%d%H%M%S}"[: 4 + 2 * known].ljust(14, "-")


def _format_legacy_date(moment: date) -> str:
    if not _FIRST_LEGACY_YEAR <= moment.year < _FIRST_LEGACY_YEAR + 100:
        raise ValueError("NITF 2.0 holds the years 1960 to 2059")
    if isinstance(moment, datetime):
        moment = _in_utc(moment)
    return f"{moment:%d%H%M%S}Z{_MONTHS[moment.month - 1]}{moment:%y}"


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment


def _whole(value: Any) -> int:
    """Return a value as an int. A whole float counts, since `header.rpc` has such offsets."""
    return int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)


_TYPES: dict[str, FieldType] = {
    "text": Text("printable ASCII (BCS-A)", r"[^\x20-\x7e]"),
    "latin": Text("Latin-1 (ECS-A)", _OUTSIDE_ECS),
    "originator-2.0": LegacyOriginator("Latin-1 (ECS-A)", _OUTSIDE_ECS),
    "utf-8": Utf8(),
    "int": Integer(),
    "int-or-all": CountOrAll(),
    "signed": SignedInteger(),
    "length": Length(),
    "full-range-length": FullRangeLength(),
    "int-or-real": IntegerOrReal(),
    "real": Real(),
    "+real": Real("+"),
    "location": Location(),
    "date": Date(legacy=False),
    "date-2.0": Date(legacy=True),
    "bytes": Bytes(),
    "colour": Colour(),
    "uint": Unsigned(),
    "sint": TwosComplement(),
    "float": Float(),
}


@cache
def field_type_named(name: str) -> FieldType:
    """Return the type for a `Field`'s kind: a name, or a format such as ".2f" or "+.6E"."""
    if name in _TYPES:
        return _TYPES[name]
    if form := re.fullmatch(r"(\+?)\.([0-9]{1,2})([fE])", name):
        return (Fixed if form[3] == "f" else Scientific)(form[1], int(form[2]))
    raise UsageError(
        f"the field has the unknown kind {name!r}; expected a format such as +.4f, "
        f"or one of {', '.join(_TYPES)}"
    )
