"""Reading a header from the buffer, and finding the faults that the parser can live with."""

from collections.abc import Iterable, Iterator

from nitfstream.codecs.base import AnomalyStep, Waiting
from nitfstream.errors import FormatError, TruncatedError
from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.decode import TableReader, field_map
from nitfstream.format.geo.igeolo import corners_fault
from nitfstream.format.header import Header, malformed_fields
from nitfstream.format.segments import TAGS, SegmentKind
from nitfstream.format.streaming_header import awaits_corners
from nitfstream.format.tre import Tre, split_tres, tre_fault
from nitfstream.format.versions import tables
from nitfstream.parser.buffer import ReceiveBuffer

# HL and LISH have six digits, and the other subheader lengths fewer.
_LONGEST_HEADER = 999_999
_LOOKAHEAD = 2048
_OMISSIBLE = ("UDIDL", "IXSHDL", "SXSHDL", "LXSHDL", "TXSHDL", "DESSHL", "RESSHL")
_START_OF_JPEG = b"\xff\xd8\xff"
# One block at the origin. The JPEG frame has its own size and depth, so a wrong guess is noticed.
_ONE_BLOCK = {
    "ISYNC": b"0",
    "NBPR": b"0001",
    "NBPC": b"0001",
    "NPPBH": b"0000",
    "NPPBV": b"0000",
    "IDLVL": b"001",
    "IALVL": b"000",
    "ILOC": b"0" * 10,
    "IMAG": b"1.0 ",
}
# In some map frames, the overflow DES starts this many bytes later than the lengths say.
_LATE_DES_BYTES = 4
_RPF_DES_START = b"DERegistered Extensions"


def peek_header(
    buffer: ReceiveBuffer, kind: SegmentKind | None, version: str, length: int | None = None
) -> Waiting[Header]:
    """Parse the next header, which delimits itself, without consuming it.

    Some producers end a subheader before the lengths of its empty extension areas, or that of a
    JPEG image before its blocking. If it is `length` that stops there, the header is completed.
    """
    tag = TAGS[kind] if kind else b""
    for count in range(1, len(tag) + 1):
        yield from buffer.wait(count)
        if not tag.startswith(found := bytes(buffer.peek(0, count))):
            raise FormatError(
                f"the subheader starts with {found!r}, expected {tag.decode()}",
                field=tag.decode(),
            )
    data = bytearray()
    reader = TableReader(data)
    try:
        for size in reader.read(tables(version)[kind]):
            if size > _LONGEST_HEADER:
                raise FormatError(
                    f"the header would run to {size:,} bytes; the most is {_LONGEST_HEADER:,}",
                    field=reader.waiting_for,
                    offset=reader.position,
                )
            if length and reader.position >= length and reader.waiting_for in _OMISSIBLE:
                width = size - reader.position
                yield from buffer.wait(length + width)
                if _is_omitted(kind, bytes(buffer.peek(length, length + width)), width):
                    data += b"0" * width
                    continue
            if length and reader.position >= length and (usual := _usual_for_jpeg(reader)):
                yield from buffer.wait(length + len(_START_OF_JPEG))
                if buffer.peek(length, length + len(_START_OF_JPEG)) == _START_OF_JPEG:
                    data += usual
                    continue
            if not (yield from buffer.wait(size)):
                if length and buffer.end - buffer.position >= length and not reader.has_all:
                    # The header is all there, so this was only a look past its end.
                    reader.has_all = True
                    continue
                raise TruncatedError(
                    f"the input ends {buffer.end - buffer.position} bytes into the header",
                    field=reader.waiting_for,
                    offset=buffer.end,
                )
            stop = size + _LOOKAHEAD
            data += buffer.peek(len(data), min(stop, length) if length and size <= length else stop)
    except FormatError as error:
        error.offset = buffer.position + (error.offset or 0)
        raise
    return Header(kind, version, bytes(data[: reader.position]), reader.frames[0])


def _usual_for_jpeg(reader: TableReader) -> bytes | None:
    """Return the value that the awaited field would hold for a JPEG image of one frame."""
    if reader["ic"] != "C3":
        return None
    if reader.waiting_for == "IMODE":
        return b"P" if reader["nbands"] == 3 else b"B"
    if reader.waiting_for == "NBPP":
        return b"12" if (reader["abpp"] or 8) > 8 else b"08"
    return _ONE_BLOCK.get(reader.waiting_for)


def bytes_before_des(buffer: ReceiveBuffer) -> Waiting[int]:
    """Return how many stray bytes lie before the DES subheader that should come next."""
    tag = TAGS[SegmentKind.DES]
    yield from buffer.wait(len(tag))
    if buffer.peek(0, len(tag)) == tag:
        return 0
    yield from buffer.wait(stop := _LATE_DES_BYTES + len(_RPF_DES_START))
    return _LATE_DES_BYTES if buffer.peek(_LATE_DES_BYTES, stop) == _RPF_DES_START else 0


def is_understated(header: Header, length: int | None) -> bool:
    """Return whether a DES subheader's length stops inside a DESSHL of 0, as in RPF catalogues."""
    if length is None or header.kind != SegmentKind.DES or header.stored("desshl") != b"0000":
        return False
    return 0 < len(bytes(header)) - length <= len(b"0000")


def _is_omitted(kind: SegmentKind | None, following: bytes, width: int) -> bool:
    """Return whether a field past the stated length is missing. If not, that length is wrong."""
    if len(following) < width:
        return True
    return not following.isdigit() if kind == SegmentKind.IMAGE else following != b"0" * width


def omitted_fields(header: Header, length: int | None, buffer: ReceiveBuffer) -> list[str]:
    """Return the fields that `peek_header` supplied for the subheader next in the buffer."""
    if length is None or buffer.peek(length, len(bytes(header))) == bytes(header)[length:]:
        return []
    return [
        field.name.upper() for field, _, start, _ in field_map(header).spans() if start >= length
    ]


def header_anomalies(header: Header, offset: int, *, is_final: bool) -> Iterator[AnomalyStep]:
    """Yield a header's faults. Blank corners count only if it `is_final`, as they may be late."""
    for label, start, fault in malformed_fields(header):
        yield AnomalyStep("bad-field", f"{label} at byte {offset + start} {fault}")
    if header.kind == SegmentKind.IMAGE and (is_final or not awaits_corners(header)):
        yield from corner_anomalies(header)
    for area in AREAS[header.kind]:
        if data := header.stored(area.data):
            tres, size = split_tres(data, area.data)
            yield from tre_anomalies(tres, data[size:], area.data)


def corner_anomalies(image: Header) -> Iterator[AnomalyStep]:
    if (stored := image.stored("igeolo")) is None:
        return
    igeolo = stored.decode("latin-1")
    if fault := corners_fault(image.icords or "", igeolo):
        outcome = "the corners are read all the same" if image.corners else "it gives no corners"
        yield AnomalyStep("bad-field", f"IGEOLO is {igeolo.rstrip(' ')!a}: {fault}; {outcome}")


def tre_anomalies(tres: Iterable[Tre], leftover: bytes, area: str) -> Iterator[AnomalyStep]:
    for tre in tres:
        if fault := tre_fault(tre):
            yield AnomalyStep("bad-tre", f"TRE {tre.tag} in {area.upper()}: {fault}")
    if leftover:
        yield AnomalyStep(
            "bad-tre",
            f"{area.upper()} ends with {len(leftover)} bytes that are no TRE: {leftover[:24]!r}",
        )
