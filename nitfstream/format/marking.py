"""Security markings as text for a banner."""

from collections.abc import Iterable

from nitfstream.format.header import Header, security_field

# From the lowest to the highest.
CLASSIFICATION_NAMES = {
    "U": "UNCLASSIFIED",
    "R": "RESTRICTED",
    "C": "CONFIDENTIAL",
    "S": "SECRET",
    "T": "TOP SECRET",
}

# Those of 2.1 and NSIF (2500C table A-1), then the two that only 2.0 has.
_SECURITY_SUFFIXES = (
    *("clas", "clsy", "code", "ctlh", "rel", "dctp", "dcdt", "dcxm", "dg", "dgdt"),
    *("cltx", "catp", "caut", "crsn", "srdt", "ctln", "dwng", "devt"),
)


def classification(header: Header) -> str | None:
    code: str | None = getattr(header, security_field(header.kind, "clas"))
    return code


def rank(header: Header) -> int:
    """A code that is not known ranks above all others, so that it is never hidden."""
    codes = [*CLASSIFICATION_NAMES, classification(header)]
    return codes.index(codes[-1])


def marking(header: Header) -> str:
    """Such as "SECRET//FO//REL TO US UK", in printable ASCII. Codes are shown as stored."""
    code = classification(header) or ""
    codewords, handling, release = (
        getattr(header, security_field(header.kind, suffix)) for suffix in ("code", "ctlh", "rel")
    )
    name = CLASSIFICATION_NAMES.get(code, f"UNKNOWN CLASSIFICATION {code}".rstrip())
    parts = (name, codewords, handling, release and f"REL TO {release}")
    return "//".join(filter(None, parts)).encode("unicode_escape").decode()


def highest_marking(headers: Iterable[Header]) -> str:
    """The marking of the first header with the highest classification. Give the file's first."""
    return marking(max(headers, key=rank))


def security_changes(first: Header, second: Header) -> list[str]:
    """The upper-case names of the security fields that differ in two headers of one kind."""
    names = (security_field(first.kind, suffix) for suffix in _SECURITY_SUFFIXES)
    return [name.upper() for name in names if first.stored(name) != second.stored(name)]
