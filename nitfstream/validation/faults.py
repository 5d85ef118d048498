"""The parser's anomalies and errors, as findings."""

from dataclasses import replace

from nitfstream.errors import NitfError, UnsupportedError
from nitfstream.format.rules.findings import FILE_HEADER, Finding, Findings, Part, Severity
from nitfstream.format.rules.images import plain_compression
from nitfstream.format.segments import SegmentKind
from nitfstream.parser.events import Anomaly
from nitfstream.validation.fields import TRE_CLAUSE
from nitfstream.validation.links import TRAILER_CLAUSE
from nitfstream.validation.masks import MASK_CLAUSE

_STRUCTURE = "2500C 5.1.1"
_DATA_CLAUSES = {
    "C1": "ITU-T T.4",
    "C3": "188-198A 5.2.3.3",
    "C4": "188-199 5.4",
    "C5": "188-198A 5.2.3.3",
    "C8": "ISO 15444-1",
    "CD": "ISO 15444-15",
    "I1": "188-198A 5.2.3.3",
}
_MASK_FIELDS = ("IMDATOFF", "BMRLNTH", "TMRLNTH", "TPXCDLNTH", "BMRnBNDm")

# Rules find these again with their exact field, or else they are no fault of the file.
_IGNORED = (
    *("bad-field", "bad-image", "bad-overflow", "file-length", "no-trailer"),
    *("cut-header", "remapped-values", "long-replacement"),
)
_MEANINGS: dict[str, tuple[Severity, str | None, str]] = {
    "bad-trailer": ("error", "SFH_DR", TRAILER_CLAUSE),
    "data-length": ("error", None, "2500C table A-1"),
    "header-length": ("error", None, "2500C table A-1"),
    "marking-changed": ("error", "SFH_DR", TRAILER_CLAUSE),
    "short-header": ("error", None, "2500C table A-1"),
    "mask-layout": ("error", "BMRnBNDm", MASK_CLAUSE),
    "mask-offset": ("error", "IMDATOFF", MASK_CLAUSE),
    "metadata-limit": ("warning", None, _STRUCTURE),
    "rpf-locations": ("error", "RPFIMG", "MIL-STD-2411"),
    "trailing-bytes": ("error", "FL", "2500C table A-1"),
}


def from_anomaly(anomaly: Anomaly, part: Part) -> Findings:
    """`part` is the one being read, or the file header between files."""
    code, message = anomaly.code, anomaly.message.removeprefix(f"{part.name}: ")
    if code in _IGNORED or (code == "bad-tre" and part.header.kind != SegmentKind.DES):
        return
    severity, field, clause = _MEANINGS.get(code, ("error", None, _data_clause(part)))
    if code == "bad-tre":
        # As in a header: one TRE's content warns, and broken framing is an error.
        severity = "warning" if message.startswith("TRE ") else "error"
        field, clause = "DESDATA", TRE_CLAUSE
    elif code in ("header-length", "data-length", "short-header"):
        field = message.split()[0]
    yield Finding(severity, anomaly.offset, part.name, field, message, clause)


def from_refusal(error: NitfError, file: Part, image: Part) -> Finding:
    """Why an image's data could not be followed."""
    clause = MASK_CLAUSE if error.field in _MASK_FIELDS else _data_clause(image)
    offset = (file.offsets | image.offsets).get(error.field or "", error.offset or 0)
    finding = Finding("error", offset, image.name, error.field, error.message, clause)
    if isinstance(error, UnsupportedError):
        return replace(
            finding,
            severity="warning",
            message=f"the image is left with its data not checked: {error.message}",
        )
    return finding


def from_error(error: NitfError) -> Finding:
    """Why the pass ended early."""
    segment = error.segment or FILE_HEADER
    return Finding("error", error.offset or 0, segment, error.field, error.message, _STRUCTURE)


def _data_clause(part: Part) -> str:
    if part.header.kind != SegmentKind.IMAGE:
        return _STRUCTURE
    return _DATA_CLAUSES.get(plain_compression(part), "2500C 5.4.3.3")
