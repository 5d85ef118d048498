"""From the caller's description of an image to its encoders and subheaders."""

import inspect
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nitfstream import codecs
from nitfstream.codecs.encoding import Encoder, Request
from nitfstream.codecs.layout import Layout
from nitfstream.errors import UsageError
from nitfstream.format.geo.crs import CrsLike
from nitfstream.format.geo.writing import given_place
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.writer import geometry
from nitfstream.writer.headers import refuse_computed
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.masking import Masking
from nitfstream.writer.options import CodecOptions
from nitfstream.writer.placing import Placing

_REQUEST_FIELDS = ("pvtype", "nbpp", "abpp", "pjust", "imode", "irep")
_BAND_NAMES = {"RGB": ["R", "G", "B"], "YCbCr601": ["Y", "Cb", "Cr"], "RGB/LUT": ["LU"]}


@dataclass(frozen=True)
class Part:
    """One image segment. An image too large for one is a chain of them, top to bottom."""

    planned: Planned
    request: Request
    encoder: Encoder
    masking: Masking | None


def as_array(values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise UsageError(f"the writer expected an array: {error}") from None


def plan_image(
    manifest: Manifest,
    base: Header | None,
    may_split: bool,
    /,
    *,
    rows: int | None,
    cols: int,
    dtype: DTypeLike,
    bands: int = 1,
    compression: str = "NC",
    block: int | tuple[int, int] | None = None,
    pad: complex | None = None,
    absent: Collection[tuple[int, int]] | None = None,
    lut: ArrayLike | None = None,
    corners: Sequence[tuple[float, float]] | None = None,
    crs: CrsLike | None = None,
    transform: Iterable[float] | None = None,
    rpc: Mapping[str, Any] | None = None,
    tres: Iterable[Tre] = (),
    **fields: Any,
) -> list[Part]:
    """Add an image to the manifest. `base` is a subheader whose other fields are to be kept."""
    refuse_computed(fields, SegmentKind.IMAGE)
    factory = codecs.encoder_factory(compression)
    accepted = list(inspect.signature(factory).parameters)[1:]
    options = {name: fields.pop(name) for name in accepted if name in fields}
    for name in CodecOptions.__annotations__.keys() & fields:
        hint = "; choose jpeg or jpeg2000 as the compression" if name == "quality" else ""
        raise UsageError(f"got {compression}, which has no {name} to set{hint}", field="IC")
    request = _request(compression, rows, cols, bands, dtype, block, fields)
    if isinstance(fields.get("icom"), str):
        fields["icom"] = [fields["icom"]]
    if "lutd" in fields:
        fields["lutd"] = _checked_lutd(fields["lutd"], request)
    if lut is None and bands == 1 and len(luts := fields.get("lutd", [()])[0]) in (1, 3):
        lut = np.stack([np.frombuffer(table, np.uint8) for table in luts], axis=1)
    if lut is not None:
        table = _checked_lut(lut, request)
        table = table[:, 0] if table.shape[1:] == (1,) else table
        is_colour = table.ndim == 2 and table.shape[1] == 3
        irep = request.irep or ("RGB/LUT" if is_colour else "MONO")
        request = replace(request, palette_size=len(table), irep=irep)
        columns = [column.tobytes() for column in table.reshape(len(table), -1).T]
        fields = {"irepband": ["LU"], "lutd": [columns], **fields}
        options |= {"lut": table} if "lut" in accepted else {}
    if "lutd" in fields:
        fields.setdefault("nelut", [len(luts[0]) if luts else None for luts in fields["lutd"]])
    place = given_place(rows, cols, corners=corners, crs=crs, transform=transform, model=rpc)
    placing = Placing(manifest, place, fields, tres, rows)
    if place.crs is not None:
        fields = {name: fields[name] for name in fields.keys() - {"icords", "igeolo"}}
    positions = None if absent is None else _checked_positions(absent)
    if (pad is not None or positions) and "M" not in compression:
        raise UsageError(f"got {compression}, but pad and absent need a mask, as in NM", field="IC")

    options |= {"pad": pad} if "pad" in accepted else {}
    encoder = factory(request, **options)
    geometry.check_blocks(encoder.layout)
    if pad is not None and (encoder.layout.bands != request.bands or options.get("quality")):
        raise UsageError("this compression would not keep the pad value", field="TPXCD")
    pieces = geometry.split(request, encoder)
    if base and len(pieces) > 1:
        raise UsageError(f"as {compression} the image is too large for one segment", field="LI")
    if not may_split and len(pieces) > 1:
        raise UsageError(
            "the image needs several segments, and on a pipe only the first can have late fields",
            field="LI",
        )
    parts: list[Part] = []
    top = 0
    for piece in pieces:
        if len(pieces) > 1:
            encoder = factory(piece, **options)
        layout = encoder.layout
        values = _subheader_fields(layout, encoder, fields, base)
        above = parts[-1].planned.header if parts else None
        if above:
            values |= {"idlvl": above.idlvl + 1, "ialvl": above.idlvl, "iloc": (above.nrows, 0)}
        header = base._replace(**values) if base else manifest.new_header(SegmentKind.IMAGE, values)
        header = placing.placed(header, top, piece.rows)
        masking = Masking.plan(encoder, pad, positions, top, rows) if layout.masked else None
        parts.append(Part(Planned(header, _length(encoder, masking)), piece, encoder, masking))
        top += piece.rows or 0
    manifest.add([part.planned for part in parts], placing.tres)
    placing.finish()
    return parts


def _request(
    ic: str,
    rows: int | None,
    cols: int,
    bands: int,
    dtype: DTypeLike,
    block: int | tuple[int, int] | None,
    fields: dict[str, Any],
) -> Request:
    """Takes out of `fields` those that the codec has a say in."""
    for name, value, most in (
        ("NROWS", rows, 99_999_998),
        ("NCOLS", cols, 99_999_999),
        ("XBANDS", bands, 99_999),
    ):
        unknown = name == "NROWS" and value is None
        if not unknown and not (isinstance(value, int | np.integer) and 1 <= value <= most):
            raise UsageError(f"got {value!r}, expected 1 to {most:,}", field=name)
    try:
        native = np.dtype(dtype).newbyteorder("=")
    except TypeError as error:
        raise UsageError(str(error), field="PVTYPE") from None
    if native.kind not in "bui" and native.name not in ("float32", "float64", "complex64"):
        raise UsageError(
            f"got {native}, expected bool, an integer type, float32, float64 or complex64",
            field="PVTYPE",
        )
    rows, cols, bands = rows and int(rows), int(cols), int(bands)
    request = Request(
        ic=ic,
        rows=rows,
        cols=cols,
        bands=bands,
        dtype=native,
        block=geometry.block_shape(block, rows, cols, bands * native.itemsize, ic),
        block_chosen=block is not None,
        **{name: value for name in _REQUEST_FIELDS if (value := fields.pop(name, None))},
    )
    suits = {"b": ("B", "INT"), "u": ("INT", "B"), "i": ("SI",), "f": ("R",), "c": ("C",)}
    if request.pvtype not in (None, *suits[native.kind]):
        raise UsageError(f"got {request.pvtype}, which is not {native}", field="PVTYPE")
    for name, bits, most in ("NBPP", request.nbpp, 8 * native.itemsize), ("ABPP", request.abpp, 64):
        if bits is not None and not (isinstance(bits, int | np.integer) and 1 <= bits <= most):
            raise UsageError(f"got {bits!r}, expected 1 to {most}", field=name)
    if request.imode not in (None, "B", "P", "R", "S"):
        raise UsageError(f"got {request.imode!r}, expected B, P, R or S", field="IMODE")
    if request.imode == "S" and rows is None and bands > 1:
        raise UsageError("band-sequential order needs the height to be known", field="IMODE")
    return request


def _checked_positions(absent: Collection[tuple[int, int]]) -> list[tuple[int, int]]:
    try:
        return [(operator.index(down), operator.index(across)) for down, across in absent]
    except (TypeError, ValueError):
        raise UsageError("absent takes (row, column) pairs", field="BMRnBNDm") from None


def _checked_lutd(lutd: Any, request: Request) -> list[list[bytes]]:
    try:
        tables = [[bytes(iter(table)) for table in luts] for luts in lutd]
    except (TypeError, ValueError):
        tables = []
    if len(tables) != request.bands or any(len(set(map(len, luts))) > 1 for luts in tables):
        raise UsageError(
            "in lutd the writer expected, for each band, a list of tables of one size",
            field="LUTD",
        )
    return tables


def _checked_lut(lut: ArrayLike, request: Request) -> NDArray[np.uint8]:
    table = as_array(lut)
    if request.bands != 1 or request.dtype.kind not in "bu":
        raise UsageError(
            "lut is for one band of unsigned values; otherwise give lutd", field="LUTD"
        )
    shaped = table.ndim in (1, 2) and table.size and table.shape[1:] in ((), (1,), (2,), (3,))
    if not shaped or table.dtype.kind not in "ui" or table.min() < 0 or table.max() > 255:
        raise UsageError(
            "in lut the writer expected values of 0 to 255, in shape (n,) or (n, 3)",
            field="LUTD",
        )
    return table.astype(np.uint8)


def _subheader_fields(
    layout: Layout, encoder: Encoder, given: Mapping[str, Any], base: Header | None
) -> dict[str, Any]:
    values: dict[str, Any] = {
        "nrows": layout.rows,
        "ncols": layout.cols,
        "ic": layout.ic,
        "nbands": layout.bands if layout.bands < 10 else 0,
        "xbands": layout.bands if layout.bands >= 10 else None,
        "nbpr": layout.blocks_across,
        "nbpc": layout.blocks_down or geometry.MOST_BLOCKS,
        "nppbh": geometry.block_field(layout.block_width),
        "nppbv": geometry.block_field(layout.block_height),
        "comrat": layout.comrat or None,
        **{name: getattr(layout, name) for name in _REQUEST_FIELDS},
    }
    if base is None:
        values["icat"] = _usual_category(layout)
    if base is None or base.irep != layout.irep:
        blank = ["M" if layout.irep in ("MONO", "MULTI") else None] * layout.bands
        values["irepband"] = _BAND_NAMES.get(layout.irep, blank)
    if layout.comrat and given.get("comrat", layout.comrat) != layout.comrat:
        raise UsageError(
            f"the COMRAT that was given cannot be used, as this image's is {layout.comrat}",
            field="COMRAT",
        )
    return values | dict(given) | encoder.fields()


def _usual_category(layout: Layout) -> str:
    """A category that table A-2(A) allows for such pixels."""
    if layout.irep == "MULTI":
        return "MS"
    if layout.pvtype == "C":
        return "SAR"
    return "MATR" if layout.irep == "NODISPLY" else "VIS"


def _length(encoder: Encoder, masking: Masking | None) -> int | None:
    layout = encoder.layout
    if encoder.block_size is None or layout.rows is None or (masking and not masking.is_known):
        return None
    blocks = layout.block_count - (len(masking.absent) if masking else 0)
    mask = len(masking.known_table()) if masking else 0
    ends = len(encoder.preamble(layout.rows)) + len(encoder.postamble())
    return mask + ends + blocks * encoder.block_size
