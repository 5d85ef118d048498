"""Security markings as text for a banner.

A banner never allows more than the fields do. Every code is shown as it is stored, and the words
"REL TO" are added only before a list that can mean nothing but countries.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from nitfstream.errors import UsageError
from nitfstream.format.segments import SegmentKind

_SECURITY_PREFIXES = {
    None: "fs",
    SegmentKind.IMAGE: "is",
    SegmentKind.GRAPHIC: "ss",
    SegmentKind.SYMBOL: "ss",
    SegmentKind.LABEL: "ls",
    SegmentKind.TEXT: "ts",
    SegmentKind.DES: "des",
    SegmentKind.RES: "re",
}

# From the lowest to the highest.
CLASSIFICATION_NAMES = {
    "U": "UNCLASSIFIED",
    "R": "RESTRICTED",
    "C": "CONFIDENTIAL",
    "S": "SECRET",
    "T": "TOP SECRET",
}

UNKNOWN_CLASSIFICATION = "UNKNOWN CLASSIFICATION"

BANNER_NAME = "Marking"
"""The name of a picture's text that holds its banner."""

# The fields of 2.1 and NSIF (2500C table A-1), then the two that only 2.0 has.
_SECURITY_SUFFIXES = (
    *("clas", "clsy", "code", "ctlh", "rel", "dctp", "dcdt", "dcxm", "dg", "dgdt"),
    *("cltx", "catp", "caut", "crsn", "srdt", "ctln", "dwng", "devt"),
)

# The digraphs of table A-4, then the usual short forms of NOFORN, IMCON, RSEN and TALENT KEYHOLE.
_CONTROLS = """
    AT CN CR CS DS FO GS HA HB HC HD IN LU NC NS NT OR PI PX RD RF SA SC SE SH SI SK SL TX UO WI WN
    NF IM RS TK
"""
# FIPS 10-4, which table A-1 names for the release field, then XN for NATO and the longer codes
# that later guidance uses most. A country that is missing here only loses the words "REL TO".
_COUNTRIES = """
    AC AE AF AG AJ AL AM AN AO AR AS AU BA BB BC BD BE BF BG BH BK BL BM BN BO BP BR BT BU BX BY
    CA CB CD CE CF CG CH CI CM CN CO CS CT CU CV CY DA DJ DO DR EC EG EI EK EN ER ES ET EZ FI FJ
    FM FO FR GA GB GG GH GJ GL GM GR GT GV GY HA HK HO HR HU IC ID IM IN IR IS IT IV IZ JA JM JO
    KE KG KN KR KS KU KV KZ LA LE LG LH LI LO LS LT LU LY MA MD MG MI MJ MK ML MN MO MP MR MT MU
    MV MX MY MZ NC NF NG NH NI NL NO NP NR NS NU NZ OD PA PE PK PL PM PO PP PS PU QA RI RM RO RP
    RS RW SA SC SE SF SG SH SI SL SM SN SO SP ST SU SW SY SZ TD TH TI TK TN TO TP TS TT TU TV TW
    TX TZ UG UK UP US UV UY UZ VC VE VM VT WA WI WS WZ YM ZA ZI
    XN USA AUS CAN GBR NZL FVEY
"""
# A code with both meanings, such as IN for India and for personal data, may be a restriction.
_RECIPIENTS = frozenset(_COUNTRIES.split()) - frozenset(_CONTROLS.split())


class Marked(Protocol):
    """A `Header`, which cannot be named here because it asks this module for its marking."""

    kind: SegmentKind | None

    def stored(self, name: str) -> Any: ...


def security_field(kind: SegmentKind | None, suffix: str) -> str:
    """Return the name that a kind of header gives to a field of the security group."""
    name = _SECURITY_PREFIXES[kind] + suffix
    return "declas" if name == "desclas" else name


def classification(header: Marked) -> str | None:
    code: str | None = getattr(header, security_field(header.kind, "clas"))
    return code


def rank(header: Marked) -> int:
    """Return the order of a classification. An unknown one is highest, so it is never hidden."""
    codes = [*CLASSIFICATION_NAMES, classification(header)]
    return codes.index(codes[-1])


def marking(header: Marked) -> str:
    """Return a header's banner, such as "SECRET//FO//REL TO US UK", in printable ASCII."""
    return highest_marking([header])


def highest_marking(headers: Iterable[Marked]) -> str:
    """Return one banner for several headers, of which the file's comes first.

    The banner has the highest classification, the controls of every header, and only a release that
    all of them allow.
    """
    headers = list(headers)
    code = classification(max(headers, key=rank)) or ""
    name = CLASSIFICATION_NAMES.get(code, f"{UNKNOWN_CLASSIFICATION} {code}".rstrip())
    unclear = [_text(header, "rel") for header in headers if not _recipients(header)]
    parts = (
        name,
        _each_once(_text(header, "code") for header in headers),
        _each_once(_text(header, "ctlh") for header in headers),
        _each_once(unclear),
        _release(headers),
    )
    return "//".join(filter(None, parts)).encode("unicode_escape").decode()


def is_banner(text: str) -> bool:
    return text.startswith((*CLASSIFICATION_NAMES.values(), UNKNOWN_CLASSIFICATION))


def security_names(kind: SegmentKind | None) -> list[str]:
    """Return the names of the security fields of a kind of header, in any version."""
    return [security_field(kind, suffix) for suffix in _SECURITY_SUFFIXES]


def check_security_suffix(suffix: str) -> None:
    """Raise UsageError unless this is the name of a security field, without a header's prefix."""
    if suffix not in _SECURITY_SUFFIXES:
        raise UsageError(
            f"{suffix!a} is no security field; expected one of {', '.join(_SECURITY_SUFFIXES)}"
        )


def security_changes(first: Marked, second: Marked) -> list[str]:
    """Return the upper-case names of the security fields that differ in two like headers."""
    names = security_names(first.kind)
    return [name.upper() for name in names if first.stored(name) != second.stored(name)]


def _text(header: Marked, suffix: str) -> str:
    return getattr(header, security_field(header.kind, suffix)) or ""


def _each_once(texts: Iterable[str]) -> str:
    return "/".join(dict.fromkeys(filter(None, texts)))


def _recipients(header: Marked) -> list[str]:
    """Return the countries in the release field, or none if it holds anything else."""
    codes = _text(header, "rel").split()
    return codes if _RECIPIENTS.issuperset(codes) else []


def _release(headers: Sequence[Marked]) -> str:
    lists = list(filter(None, map(_recipients, headers)))
    if not lists:
        return ""
    if any(_text(header, "rel") and not _recipients(header) for header in headers):
        return ""  # A code that is not understood may forbid the release.
    # The file's list stands for a segment that has none, up to the file's own classification.
    covered = rank(headers[0]) if _recipients(headers[0]) else 0
    if any(rank(header) > covered and not _recipients(header) for header in headers):
        return ""
    common = [code for code in lists[0] if all(code in other for other in lists)]
    return f"REL TO {' '.join(common)}" if common else "CONFLICTING RELEASE LISTS"
