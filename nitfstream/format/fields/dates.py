"""Dates as NITF spells them: CCYYMMDDhhmmss in 2.1, DDhhmmssZMONYY in 2.0. All are UTC."""

import re
from datetime import UTC, date, datetime
from typing import Any

PARTS = ("year", "month", "day", "hour", "minute", "second")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DATE = re.compile(r"([0-9]{2}|--){4}(([0-9]{2}|--){3})?")
_LEGACY_DATE = re.compile(r"([0-9]{2})" * 4 + f"Z({'|'.join(_MONTHS)})([0-9]{{2}})")
# NITF 2.0 gives no century. Its two-digit years are taken to run from 1960 to 2059.
_FIRST_LEGACY_YEAR = 1960


class Timestamp(datetime):
    """A datetime that says how much of it the file gave (5.1.7d).

    `precision` names the last known part. Those after it have their lowest value.
    """

    precision = "second"

    def reduced_isoformat(self) -> str:
        """ISO 8601, without the parts that are not known."""
        known = PARTS.index(self.precision)
        return self.isoformat()[: 4 + 3 * known] + ("Z" if known >= PARTS.index("hour") else "")

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return (*super().__reduce_ex__(protocol), vars(self))


def parse(text: str) -> Timestamp | None:
    """None where not even the year is known."""
    if not _DATE.fullmatch(text):
        raise ValueError(f"expected {'CCYYMMDDhhmmss'[: len(text)]}, with -- for an unknown part")
    digits = text.partition("-")[0]
    if len(digits) < 4:
        return None
    known = [int(digits[:4]), *[int(digits[at : at + 2]) for at in range(4, len(digits), 2)]]
    year, month, day, hour, minute, second = (*known, *(1, 1, 1, 0, 0, 0)[len(known) :])
    moment = Timestamp(year, month, day, hour, minute, second, tzinfo=UTC)
    moment.precision = PARTS[len(known) - 1]
    return moment


def parse_legacy(text: str) -> Timestamp:
    match = _LEGACY_DATE.fullmatch(text)
    if not match:
        raise ValueError("expected DDhhmmssZMONYY")
    day, hour, minute, second = map(int, match.groups()[:4])
    year = _FIRST_LEGACY_YEAR + (int(match[6]) - _FIRST_LEGACY_YEAR) % 100
    return Timestamp(year, _MONTHS.index(match[5]) + 1, day, hour, minute, second, tzinfo=UTC)


def parse_loosely(text: str) -> Timestamp | None:
    """A date of either version, in upper or lower case, or with blanks for its unknown parts."""
    if _LEGACY_DATE.fullmatch(text.upper()):
        return parse_legacy(text.upper())
    return parse(text.rstrip(" ").ljust(len(text), "-"))


def spell(moment: date) -> str:
    if not isinstance(moment, datetime):
        return f"{moment.year:04}{moment:%m%d}------"
    known = PARTS.index(getattr(moment, "precision", "second"))
    moment = _in_utc(moment)
    return f"{moment.year:04}{moment:%m%d%H%M%S}"[: 4 + 2 * known].ljust(14, "-")


def spell_legacy(moment: date) -> str:
    if not _FIRST_LEGACY_YEAR <= moment.year < _FIRST_LEGACY_YEAR + 100:
        raise ValueError("NITF 2.0 holds the years 1960 to 2059")
    if isinstance(moment, datetime):
        moment = _in_utc(moment)
    return f"{moment:%d%H%M%S}Z{_MONTHS[moment.month - 1]}{moment:%y}"


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment
