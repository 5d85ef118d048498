"""How each kind of field turns bytes into a value, and a value into bytes (2500C 5.1.7)."""

import math
import operator
import re
import struct
from typing import Any

from nitfstream.format import dates


class Kind:
    """`decode` and `encode` raise ValueError with what they expected."""

    binary = False

    def decode(self, raw: bytes) -> Any:
        raise NotImplementedError

    def encode(self, value: Any, width: int) -> bytes:
        raise NotImplementedError

    def fault(self, raw: bytes) -> str | None:
        """What is wrong with the spelling of a field that is not blank."""
        try:
            self.decode(raw)
        except ValueError as error:
            return str(error)
        return None


class Text(Kind):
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


class Integer(Kind):
    _READABLE = re.compile(rb" *[-+]?[0-9]+ *")

    def decode(self, raw: bytes) -> int | None:
        if not raw.isdigit() and not self._READABLE.fullmatch(raw):
            raise ValueError("expected digits")
        return int(raw)

    def encode(self, value: Any, width: int) -> bytes:
        if isinstance(value, str):
            value = self.decode(value.encode("ascii"))
        return b"%0*d" % (width, operator.index(value))

    def fault(self, raw: bytes) -> str | None:
        return None if raw.isdigit() else "expected digits only, with leading zeros"


class SignedInteger(Integer):
    """Digits after a sign that is always written."""

    def encode(self, value: Any, width: int) -> bytes:
        return b"%+0*d" % (width, operator.index(value))

    def fault(self, raw: bytes) -> str | None:
        return Kind.fault(self, raw)


class Length(Integer):
    """A size that may be sent as all 9s, for "not known yet" (5.2.1)."""

    def decode(self, raw: bytes) -> int | None:
        return super().decode(raw) if raw.strip(b"9") else None

    def encode(self, value: Any, width: int) -> bytes:
        if value is None:
            return b"9" * width
        if not 0 <= value < 10**width - 1:
            raise ValueError(f"expected at most {10**width - 2:,}")
        return super().encode(value, width)


class Real(Kind):
    _READABLE = re.compile(rb" *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *")

    def decode(self, raw: bytes) -> float:
        if not self._READABLE.fullmatch(raw):
            raise ValueError("expected a decimal number")
        return float(raw)

    def encode(self, value: Any, width: int) -> bytes:
        if isinstance(value, str):
            self.decode(value.encode("ascii"))
            return value.encode("ascii").ljust(width)
        if not math.isfinite(value):
            raise ValueError("expected a finite number")
        spellings = (b"%0*.*f" % (width, decimals, value) for decimals in range(width, -1, -1))
        return min(spellings, key=len)


class Location(Kind):
    """A row and a column of five characters each."""

    def decode(self, raw: bytes) -> tuple[int, int]:
        if not re.fullmatch(rb"([-+0-9][0-9]{4}){2}", raw):
            raise ValueError("expected a row and a column of five digits each")
        return int(raw[:5]), int(raw[5:])

    def encode(self, value: Any, width: int) -> bytes:
        row, col = map(operator.index, value)
        return b"%05d%05d" % (row, col)


class Date(Kind):
    def __init__(self, *, legacy: bool) -> None:
        self._parse = dates.parse_legacy if legacy else dates.parse
        self._spell = dates.spell_legacy if legacy else dates.spell

    def decode(self, raw: bytes) -> dates.Timestamp | None:
        return self._parse(raw.decode("latin-1"))

    def encode(self, value: Any, width: int) -> bytes:
        text = value if isinstance(value, str) else self._spell(value)[:width]
        self._parse(text.ljust(width))
        return text.encode("ascii")


class Bytes(Kind):
    binary = True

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


class Float(Bytes):
    def decode(self, raw: bytes) -> Any:
        return struct.unpack(">f" if len(raw) == 4 else ">d", raw)[0]

    def encode(self, value: Any, width: int) -> bytes:
        return struct.pack(">f" if width == 4 else ">d", value)


KINDS: dict[str, Kind] = {
    "text": Text("BCS-A", r"[^\x20-\x7e]"),
    "latin": Text("ECS-A", r"[^\x20-\x7e\xa0-\xff]"),
    "int": Integer(),
    "signed": SignedInteger(),
    "length": Length(),
    "real": Real(),
    "location": Location(),
    "date": Date(legacy=False),
    "date-2.0": Date(legacy=True),
    "bytes": Bytes(),
    "colour": Colour(),
    "uint": Unsigned(),
    "float": Float(),
}
