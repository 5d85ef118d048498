"""Rules for a JPEG 2000 codestream: its TLM and PLT, the fields that describe it, and NPJE.

`survey` reads the headers as the data passes, and no packet is decoded. `check_codestream` runs at
the file's end, when a trailer or an overflow DES can no longer change COMRAT or J2KLRA.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from nitfstream.codecs.base import Waiting
from nitfstream.codecs.jpeg2000 import npje, provisional
from nitfstream.codecs.jpeg2000.codestream import (
    EOC,
    OPENING,
    PLT,
    POC,
    PPM,
    PPT,
    QCD,
    SOD,
    SOT_SIZE,
    TLM,
    MainHeader,
    TilePart,
    await_header,
    coding_segments,
    listed_parts,
    opens_codestream,
    peek_main_header,
    read_header,
)
from nitfstream.codecs.jpeg2000.coding_style import TileCoding
from nitfstream.codecs.jpeg2000.packets import listed_lengths
from nitfstream.format.compression import NPJE_BLOCK, NPJE_ORIGINS, compression, jpeg2000_rate
from nitfstream.format.rules.findings import Finding, Findings, HeaderPart, mismatch
from nitfstream.validation.cursor import ImageData

_PROFILE = "BPJ2K01"
_NPJE = f"{_PROFILE}, NPJE"
_GUARD_BITS = 2

# COMRAT is cut short to a tenth of a bit, and producers differ in which headers they count.
_RATE_SLACK, _RATE_SLACK_SHARE = 0.15, 0.1


@dataclass
class Codestream:
    """The facts about one codestream that the rules need."""

    offset: int
    """Where it starts in the input."""
    main: MainHeader
    coding: TileCoding
    is_bare: bool
    departures: dict[str, Finding] = field(default_factory=dict)
    """For each way in which tile-parts depart from NPJE, the first to do so."""

    def error(self, image: HeaderPart, name: str, message: str) -> Finding:
        return Finding("error", self.offset, image.name, name, message, _NPJE)


def survey(data: ImageData, found: dict[int, Codestream]) -> Generator[int | Finding, None, None]:
    """Check TLM and PLT against the tile-parts, and enter the codestream under its image."""
    if not (yield from opens_codestream(data, 0)):
        return
    main, start = (yield from peek_main_header(data)), data.offset
    coding = TileCoding.in_force(len(main.frame.components), main.segments)
    is_bare = bytes(data.peek(0, len(OPENING))) == OPENING
    stream = found[data.image.index] = Codestream(data.origin + start, main, coding, is_bare)
    listed, count = listed_parts(main.segments), 0
    trusts_list = any(segment.marker == TLM for segment in main.segments)
    yield from _skip(data, main.end)
    yield from data.need(len(EOC))
    while bytes(data.peek(0, len(EOC))) != EOC:
        yield from data.need(SOT_SIZE)
        part = TilePart.parse(data.peek(0, SOT_SIZE))
        entry = listed[count] if count < len(listed) else None
        if trusts_list and entry != (part.tile, part.size or (entry and entry[1])):
            trusts_list = False
            said = f"gives tile {entry[0]} and {entry[1]} bytes" if entry else "has no entry"
            message = f"TLM {said} for the part of tile {part.tile} that has {part.size}"
            yield data.error(data.offset, "TLM", message, "ISO 15444-1 A.7.1")
        if part.size != SOT_SIZE:
            yield from _check_part(data, stream, part, count)
        if not part.size:  # The last part runs to EOC.
            return
        count += 1
        yield from _skip(data, part.size)
        yield from data.need(len(EOC))
    if trusts_list and count < len(listed):
        message = f"TLM lists {len(listed)} tile-parts, but there are {count}"
        yield data.error(start, "TLM", message, "ISO 15444-1 A.7.1")


def _skip(data: ImageData, count: int) -> Waiting[None]:
    while count:
        yield from data.need(1)
        count -= len(data.buffer.take_some(count))


def _check_part(
    data: ImageData, stream: Codestream, part: TilePart, count: int
) -> Generator[int | Finding, None, None]:
    end = yield from await_header(data, SOT_SIZE)
    own, _ = read_header(data.peek(0, end + len(SOD)), SOT_SIZE)
    markers, size = {segment.marker for segment in own}, part.size - end - len(SOD)
    if PLT in markers and part.size and (total := sum(listed_lengths(own))) != size:
        message = f"PLT lists {total} bytes of packets, but the part of tile {part.tile} has {size}"
        yield data.error(data.offset, "PLT", message, "ISO 15444-1 A.7.3")
    coding = TileCoding.in_force(len(stream.coding.styles), stream.main.segments, own)
    for name, is_faulty, fault in (
        ("PLT", PLT not in markers, "has no PLT"),
        ("SOT", (part.tile, part.number) != (count, 0), "is not one tile-part in raster order"),
        ("COD", coding != stream.coding or bool(markers & {POC, PPT}), "has a coding of its own"),
    ):
        if is_faulty and name not in stream.departures:
            message = f"tile {part.tile} {fault}"
            stream.departures[name] = data.error(data.offset, name, message, _NPJE)


def check_codestream(image: HeaderPart, stream: Codestream) -> Findings:
    """Check that COMRAT and J2KLRA tell the truth. They only inform, so a fault is a warning."""
    header, coding = image.header, stream.coding
    kind, stated = jpeg2000_rate(header.comrat or "") or ("", 0)
    if kind == "N" and not all(style.is_reversible for style in coding.styles):
        message = f"COMRAT is {header.comrat!a}, which says lossless, but the 9-7 wavelet is not"
        yield image.warning("comrat", message, _PROFILE)
    samples = (header.nrows or 0) * (header.ncols or 0) * len(coding.styles)
    # A stream's COMRAT went out before its pixels.
    if stated and samples and image.length and not provisional.is_provisional(stream.main.segments):
        bits = 8 * image.length / samples
        if bits < 99 and abs(bits - stated) > _RATE_SLACK + _RATE_SLACK_SHARE * bits:
            message = f"COMRAT is {header.comrat!a}, but the data has {bits:.2f} bits a sample"
            yield image.warning("comrat", message, _PROFILE)
    for message in npje.j2klra_faults(_j2klra(image), coding):
        yield image.warning("J2KLRA", message, _PROFILE)


def _j2klra(image: HeaderPart) -> dict[str, Any]:
    return next((tre.fields or {} for tre in image.header.tres if tre.tag == "J2KLRA"), {})


def check_npje(image: HeaderPart, stream: Codestream | None) -> Findings:
    """Check an image against the parameters of NPJE."""
    header = image.header
    if header.ic != "C8":
        is_masked_form = compression(header.ic).unmasked == "C8"
        report = image.warning if is_masked_form else image.error
        yield report("ic", mismatch("IC", header.ic, "C8"), _NPJE)
        if not is_masked_form:
            return
    if stream is None:
        yield image.error("ic", "the image has no JPEG 2000 main header that can be read", _NPJE)
        return
    frame, segments, _ = stream.main
    coding, markers = stream.coding, {segment.marker for segment in segments}
    guard_bits = {
        body[0] >> 5 for marker, body in coding_segments(segments) if marker == QCD and body
    }
    for name, found, expected in npje.departures(frame, coding):
        yield stream.error(
            image, "COD" if name != "Rsiz" else "SIZ", mismatch(name, found, expected)
        )
    for name, axis, side in ("NPPBV", frame.y, NPJE_BLOCK[0]), ("NPPBH", frame.x, NPJE_BLOCK[1]):
        # An image smaller than a tile is coded alike under either size.
        if axis.tile_size != side and not axis.stop <= axis.tile_size < side:
            yield stream.error(image, "SIZ", mismatch("a side of the tiles", axis.tile_size, side))
        elif (block := getattr(header, name.lower())) not in (side, axis.tile_size):
            yield image.error(name, mismatch(name, block, side), _NPJE)
    remedy = "; finalize adds it" if provisional.is_provisional(segments) else ""
    lossless_layers, described = len(npje.LAYER_RATES) + 1, _j2klra(image)
    lacks_layers = coding.styles[0].is_reversible and described.get("orig") != 1
    for name, is_faulty, message in (
        ("SOC", not stream.is_bare, "the codestream is in a JP2 wrapper, expected none"),
        ("SIZ", frame.x.start or frame.y.start, "the image has an offset, expected none"),
        ("QCD", guard_bits != {_GUARD_BITS}, f"QCD does not give {_GUARD_BITS} guard bits"),
        ("COD", markers & {POC, PPM}, "the main header has POC or PPM, expected neither"),
        ("TLM", TLM not in markers, f"the main header has no TLM{remedy}"),
        (
            "COD",
            lacks_layers and coding.layers != lossless_layers,
            mismatch("the number of layers", coding.layers, f"{lossless_layers} if lossless"),
        ),
    ):
        if is_faulty:
            yield stream.error(image, name, message)
    yield from stream.departures.values()
    if not described:
        yield image.error("J2KLRA", "the image has no J2KLRA", _NPJE)
    elif described.get("orig") not in NPJE_ORIGINS:
        yield image.error("J2KLRA", mismatch("ORIG", described.get("orig"), *NPJE_ORIGINS), _NPJE)
    elif any(npje.j2klra_faults(described, coding)):
        yield image.error("J2KLRA", "J2KLRA does not describe this codestream", _NPJE)
