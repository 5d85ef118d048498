"""Turns the caller's description of an image into its encoders and subheaders.

Planning chooses the block size, splits an image that is too large for one segment, and gives each
segment its georeferencing. The manifest changes last, so a refused image leaves no trace.
"""

import inspect
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nitfstream import codecs, diagnostics
from nitfstream.codecs.encoder import Encoder, ImageSpec
from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.pixel_conversion import coded_depth
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UsageError
from nitfstream.format.compression import code_for
from nitfstream.format.compression import compression as compression_of
from nitfstream.format.geo.crs import CrsLike
from nitfstream.format.geo.encode import checked_georeference, encode_georeference
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import GeoFields
from nitfstream.format.geo.tres import BLOCKA_TAG, GEOLOB_TAGS
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window, ceil_div
from nitfstream.frozen import frozen
from nitfstream.limits import GIB, MIB
from nitfstream.writer import headers
from nitfstream.writer.headers import refuse_computed
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.mask import MaskBuilder
from nitfstream.writer.options import CodecOptions
from nitfstream.writer.peers import gdal_problem

MOST_BLOCKS = 9999
_LARGEST_SIDE = 8192
_USUAL_SIDE = 1024
_LONGEST_IMAGE = 9_999_999_998
LONGEST_MASKED = 4 * GIB - MIB  # Offsets in a mask table have 32 bits.
FURTHEST_OFFSET = 99_999  # ILOC has five digits for each direction.
_ROW_OF_BLOCKS_BYTES = 16 * MIB  # The writer holds one row of blocks while rows come in.
_SPEC_FIELDS = ("pvtype", "nbpp", "abpp", "pjust", "imode", "irep")
_JPEG2000_OPTIONS = ("rate", "profile")
_BAND_NAMES = {"RGB": ["R", "G", "B"], "YCbCr601": ["Y", "Cb", "Cr"], "RGB/LUT": ["LU"]}


@frozen
class SegmentPlan:
    """One image segment. An image too large for one is a chain of them, top to bottom."""

    planned: Planned
    spec: ImageSpec
    encoder: Encoder
    masking: MaskBuilder | None


def _is_masked_array(values: object) -> TypeGuard[NDArray[Any]]:
    # Testing for the class would import `numpy.ma`, which takes 10 ms.
    return isinstance(values, np.ndarray) and hasattr(values, "filled")


def with_coded_depth(description: Mapping[str, Any]) -> dict[str, Any]:
    """Make JPEG 2000's NBPP follow ABPP, for an image whose values are all checked against it."""
    given = {name: value for name, value in description.items() if value is not None}
    bits, dtype = given.get("abpp"), given.get("dtype")
    if (
        "nbpp" not in given
        and given.get("pjust", "R") == "R"
        and isinstance(bits, int)
        and isinstance(dtype, np.dtype)
        and dtype.itemsize == 2
        and compression_of(code_for(given.get("compression", "NC"))).has_levels
    ):
        return {**description, "nbpp": coded_depth(dtype, bits, given.get("pad"))}
    return dict(description)


def as_array(values: ArrayLike) -> NDArray[Any]:
    """Return the values as an array. A masked array keeps its mask."""
    try:
        if isinstance(values, list | tuple) and any(map(_is_masked_array, values)):
            return np.ma.stack(values)
        return values if _is_masked_array(values) else np.asarray(values)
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
) -> list[SegmentPlan]:
    """Add an image to the manifest. `base` is a subheader whose other fields are to be kept."""
    refuse_computed(fields, SegmentKind.IMAGE)
    factory = codecs.encoder_factory(compression)
    accepted = list(inspect.signature(factory).parameters)[1:]
    options = {name: fields.pop(name) for name in accepted if name in fields}
    for name in CodecOptions.__annotations__.keys() & fields:
        if name in _JPEG2000_OPTIONS and fields.pop(name) is None:
            continue
        choices = "jpeg2000" if name in _JPEG2000_OPTIONS else "jpeg or jpeg2000"
        has_hint = name in ("quality", *_JPEG2000_OPTIONS)
        hint = f"; choose {choices} as the compression" if has_hint else ""
        raise UsageError(f"IC is {compression}, which has no {name} to set{hint}", field="IC")
    spec = _image_spec(compression, rows, cols, bands, dtype, block, fields)
    if isinstance(fields.get("icom"), str):
        fields["icom"] = [fields["icom"]]
    if "lutd" in fields:
        fields["lutd"] = _checked_lutd(fields["lutd"], spec)
    if lut is None and bands == 1 and len(luts := fields.get("lutd", [()])[0]) in (1, 3):
        lut = np.stack([np.frombuffer(table, np.uint8) for table in luts], axis=1)
    if lut is not None:
        table = _checked_lut(lut, spec)
        table = table[:, 0] if table.shape[1:] == (1,) else table
        is_colour = table.ndim == 2 and table.shape[1] == 3
        irep = spec.irep or ("RGB/LUT" if is_colour else "MONO")
        spec = replace(spec, palette_size=len(table), irep=irep)
        columns = [column.tobytes() for column in table.reshape(len(table), -1).T]
        fields = {"irepband": ["LU"], "lutd": [columns], **fields}
        options |= {"lut": table} if "lut" in accepted else {}
    if "lutd" in fields:
        fields.setdefault("nelut", [len(luts[0]) if luts else None for luts in fields["lutd"]])
    georeference = checked_georeference(
        rows, cols, corners=corners, crs=crs, transform=transform, model=rpc
    )
    georeferencer = _Georeferencer(manifest, georeference, fields, tres, rows)
    if georeference.crs is not None:
        fields = {name: fields[name] for name in fields.keys() - {"icords", "igeolo"}}
    positions = None if absent is None else _checked_positions(absent)
    if options.get("profile"):
        if positions:
            raise UsageError("NPJE stores every block, so none can be absent", field="BMRnBNDm")
        positions = []
    if (pad is not None or positions) and not compression_of(compression).is_masked:
        raise UsageError(
            f"pad and absent need a mask, as in NM, but the compression is {compression}",
            field="IC",
        )

    options |= {"pad": pad} if "pad" in accepted else {}
    encoder = factory(spec, **options)
    check_blocks(encoder.layout)
    method = encoder.layout.compression
    if pad is not None and method.is_dct:
        raise UsageError("M3 has no pad pixels (table A-3(A)); use absent", field="TPXCD")
    if pad is not None and (encoder.layout.bands != spec.bands or method.blends_values(options)):
        raise UsageError("this compression would not keep the pad value", field="TPXCD")
    specs = split(spec, encoder)
    if base and len(specs) > 1:
        raise UsageError(f"as {compression} the image is too large for one segment", field="LI")
    if not may_split and len(specs) > 1:
        raise UsageError(
            "the image needs several segments, and on a pipe only the first can have late fields",
            field="LI",
        )
    parts: list[SegmentPlan] = []
    top = 0
    for part_spec in specs:
        if len(specs) > 1:
            encoder = factory(part_spec, **options)
        layout = encoder.layout
        values = _subheader_fields(layout, encoder, fields, base)
        above = parts[-1].planned.header if parts else None
        if above:
            values |= {"idlvl": above.idlvl + 1, "ialvl": above.idlvl, "iloc": (above.nrows, 0)}
        header = base._replace(**values) if base else manifest.new_header(SegmentKind.IMAGE, values)
        header = georeferencer.apply(header, top, part_spec.rows)
        if top or base:
            header = headers.with_more_tres(header, encoder.tres())
        else:
            georeferencer.tres = _with_own_tres(georeferencer.tres, encoder.tres())
        masking = MaskBuilder.plan(encoder, pad, positions, top, rows) if layout.masked else None
        parts.append(
            SegmentPlan(Planned(header, _length(encoder, masking)), part_spec, encoder, masking)
        )
        top += part_spec.rows or 0
    manifest.add([part.planned for part in parts], georeferencer.tres)
    georeferencer.finish()
    _warn_of_coding(parts[0], is_lossy=method.is_lossy(options), has_absent=bool(positions))
    return parts


def _warn_of_coding(part: SegmentPlan, *, is_lossy: bool, has_absent: bool) -> None:
    layout, pad = part.encoder.layout, part.masking.pad if part.masking else None
    if is_lossy and (kind := PixelFormat.of(part.planned.header).exact_kind):
        diagnostics.warn(f"the values are {kind}, and lossy {layout.ic} changes what they mean")
    if problem := gdal_problem(layout, pad, has_absent=has_absent):
        diagnostics.warn(problem)


def _with_own_tres(given: Sequence[Tre], own: Sequence[Tre]) -> list[Tre]:
    """Add the encoder's TREs to the caller's, in place of any that have the same tag."""
    tags = {tre.tag for tre in own}
    for tre in given:
        if tre.tag in tags and tre not in own:
            diagnostics.warn(f"replaced TRE {tre.tag} with one that describes this image's data")
    return [*(tre for tre in given if tre.tag not in tags), *own]


def _block_shape(
    block: int | tuple[int, int] | None, rows: int | None, cols: int, pixel_bytes: int, ic: str
) -> tuple[int, int]:
    """Return a block's height and width. A side given as 0 stands for the whole extent."""
    if block is None:
        return _usual_shape(rows, cols, pixel_bytes, even=compression_of(ic).is_raw)
    try:
        height, width = map(operator.index, np.broadcast_to(block, 2))
    except (TypeError, ValueError):
        raise UsageError(f"block is {block!r}, expected (height, width)", field="NPPBV") from None
    if not (height or rows):
        raise UsageError("a block of the whole height needs that height", field="NPPBV")
    if min(height, width) < 0:
        raise UsageError(f"block is {block!r}, expected positive sizes", field="NPPBV")
    return height or rows or 0, width or cols


def _usual_shape(rows: int | None, cols: int, pixel_bytes: int, *, even: bool) -> tuple[int, int]:
    height = _USUAL_SIDE
    while height > 64 and height * cols * pixel_bytes > _ROW_OF_BLOCKS_BYTES:
        height //= 2
    if rows is None:
        # Low blocks bring the first rows out sooner, but NBPC must last to the limit of LI.
        while height > 128 and height // 2 * cols * pixel_bytes * MOST_BLOCKS > _LONGEST_IMAGE:
            height //= 2
        return height, _side(cols, _USUAL_SIDE, even)
    return _side(rows, height, even), _side(cols, _USUAL_SIDE, even)


def _side(extent: int, usual: int, even: bool) -> int:
    while usual < _LARGEST_SIDE and usual * MOST_BLOCKS < extent:
        usual *= 2
    if extent <= usual:
        return extent
    # Uncompressed fill takes room, so the extent is shared out evenly, in multiples of 8.
    blocks = ceil_div(extent, usual)
    return ceil_div(extent, 8 * blocks) * 8 if even else usual


def block_field(side: int) -> int:
    """Return NPPBH or NPPBV for a side. One too large for the field is 0, the whole extent."""
    return side if side <= _LARGEST_SIDE else 0


def check_blocks(layout: BlockLayout) -> None:
    sides = ("NPPBV", layout.block_height, layout.rows), ("NPPBH", layout.block_width, layout.cols)
    for name, side, extent in sides:
        if side > _LARGEST_SIDE and side != extent:
            raise UsageError(
                f"{name} is {side}, expected at most 8192 or the whole extent", field=name
            )


def split(spec: ImageSpec, encoder: Encoder) -> list[ImageSpec]:
    """Return one spec for each segment. Compressed data is allowed the room of its pixels."""
    layout = encoder.layout
    if layout.rows is None or layout.blocks_down is None:
        return [spec]
    height = layout.block_height
    pixels = height * layout.block_width * layout.block_bands
    block_bytes = encoder.block_size or ceil_div(pixels * layout.nbpp, 8)
    blocks_in_row = layout.block_count // layout.blocks_down
    room = LONGEST_MASKED if layout.masked else _LONGEST_IMAGE
    most_down = min(MOST_BLOCKS, room // (block_bytes * blocks_in_row))
    if layout.blocks_down <= most_down:
        return [spec]
    whole_height = layout.blocks_down == 1
    if whole_height:
        step = min(FURTHEST_OFFSET, room * height // (block_bytes * blocks_in_row) - 1)
    else:
        step = min(most_down, FURTHEST_OFFSET // height) * height
    if step < 1:
        raise UsageError("one row of blocks is larger than a segment; use lower blocks", field="LI")
    heights = [min(step, layout.rows - top) for top in range(0, layout.rows, step)]
    return [
        replace(
            spec,
            rows=rows,
            block=(rows if whole_height else height, layout.block_width),
            block_chosen=True,
        )
        for rows in heights
    ]


class _Georeferencer:
    """Gives each segment of an image its position. The manifest changes only in `finish`."""

    def __init__(
        self,
        manifest: Manifest,
        georeference: Georeference,
        fields: Mapping[str, Any],
        tres: Iterable[Tre],
        rows: int | None,
    ) -> None:
        self.tres: Sequence[Tre] = headers.checked_tres(tres)
        """The TREs of the first segment."""
        self._manifest = manifest
        self._georeference = georeference
        self._icords = fields.get("icords")
        self._rows = rows
        self._file_tres: tuple[Tre, ...] = manifest.header.tres
        self._losses: list[str] = []

    def apply(self, header: Header, top: int, rows: int | None) -> Header:
        """Return the subheader, georeferenced for `rows` rows of the image from row `top` on."""
        georeference, is_part = self._georeference, rows != self._rows
        if is_part and georeference.crs is None and header.corners:
            shared = checked_georeference(self._rows, header.ncols, corners=header.corners)
            georeference = replace(shared, rpc=georeference.rpc)
        if not georeference:
            return header
        if top:
            georeference = replace(georeference, rpc=None).window(
                Window(top, 0, rows or 0, header.ncols)
            )
        own = () if top else tuple(self.tres)
        base = GeoFields(rows, header.ncols, header.icords, header.igeolo, own, self._file_tres)
        encoded, losses = encode_georeference(
            georeference,
            base,
            header.version,
            icords=self._icords,
            may_add_file_tres=not (self._manifest.is_sealed or self._manifest.overflows),
            # Corners beside the caller's own TREs for them are only meant for IGEOLO.
            igeolo_only=bool(georeference.points)
            and any(map(base.find, (BLOCKA_TAG, *GEOLOB_TAGS))),
        )
        self._losses += losses
        self._file_tres = encoded.file_tres
        header = header._replace(icords=encoded.icords, igeolo=encoded.igeolo)
        if top:
            return headers.place_tres(header, encoded.tres, 0)[0]
        self.tres = encoded.tres
        return header

    def finish(self) -> None:
        """Add GEOPSB and PRJPSB to the file header if needed, and warn of what was lost."""
        manifest = self._manifest
        if self._file_tres != manifest.header.tres:
            manifest.set_tres(self._file_tres)
        for loss in dict.fromkeys(self._losses):
            diagnostics.warn(loss)


def _image_spec(
    ic: str,
    rows: int | None,
    cols: int,
    bands: int,
    dtype: DTypeLike,
    block: int | tuple[int, int] | None,
    fields: dict[str, Any],
) -> ImageSpec:
    """Check an image's shape and type, and take out of `fields` those that the codec decides."""
    for name, value, most in (
        ("NROWS", rows, 99_999_998),
        ("NCOLS", cols, 99_999_999),
        ("XBANDS", bands, 99_999),
    ):
        unknown = name == "NROWS" and value is None
        if not unknown and not (isinstance(value, int | np.integer) and 1 <= value <= most):
            raise UsageError(f"{name} is {value!r}, expected 1 to {most:,}", field=name)
    try:
        native = np.dtype(dtype).newbyteorder("=")
    except TypeError as error:
        raise UsageError(str(error), field="PVTYPE") from None
    if native.kind not in "bui" and native.name not in ("float32", "float64", "complex64"):
        raise UsageError(
            f"dtype is {native}, expected bool, an integer type, float32, float64 or complex64",
            field="PVTYPE",
        )
    rows, cols, bands = rows and int(rows), int(cols), int(bands)
    spec = ImageSpec(
        ic=ic,
        rows=rows,
        cols=cols,
        bands=bands,
        dtype=native,
        block=_block_shape(block, rows, cols, bands * native.itemsize, ic),
        block_chosen=block is not None,
        **{name: value for name in _SPEC_FIELDS if (value := fields.pop(name, None))},
    )
    suits = {"b": ("B", "INT"), "u": ("INT", "B"), "i": ("SI",), "f": ("R",), "c": ("C",)}
    if spec.pvtype not in (None, *suits[native.kind]):
        raise UsageError(f"PVTYPE is {spec.pvtype}, which is not {native}", field="PVTYPE")
    for name, bits, most in ("NBPP", spec.nbpp, 8 * native.itemsize), ("ABPP", spec.abpp, 64):
        if bits is not None and not (isinstance(bits, int | np.integer) and 1 <= bits <= most):
            raise UsageError(f"{name} is {bits!r}, expected 1 to {most}", field=name)
    if spec.imode not in (None, "B", "P", "R", "S"):
        raise UsageError(f"IMODE is {spec.imode!r}, expected B, P, R or S", field="IMODE")
    if spec.imode == "S" and rows is None and bands > 1:
        raise UsageError("band-sequential order needs the height to be known", field="IMODE")
    return spec


def _checked_positions(absent: Collection[tuple[int, int]]) -> list[tuple[int, int]]:
    try:
        return [(operator.index(down), operator.index(across)) for down, across in absent]
    except (TypeError, ValueError):
        raise UsageError("absent takes (row, column) pairs", field="BMRnBNDm") from None


def _checked_lutd(lutd: Any, spec: ImageSpec) -> list[list[bytes]]:
    try:
        tables = [[bytes(iter(table)) for table in luts] for luts in lutd]
    except (TypeError, ValueError):
        tables = []
    if len(tables) != spec.bands or any(len(set(map(len, luts))) > 1 for luts in tables):
        raise UsageError(
            "in lutd the writer expected, for each band, a list of tables of one size",
            field="LUTD",
        )
    return tables


def _checked_lut(lut: ArrayLike, spec: ImageSpec) -> NDArray[np.uint8]:
    table = as_array(lut)
    if spec.bands != 1 or spec.dtype.kind not in "bu":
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
    layout: BlockLayout, encoder: Encoder, given: Mapping[str, Any], base: Header | None
) -> dict[str, Any]:
    values: dict[str, Any] = {
        "nrows": layout.rows,
        "ncols": layout.cols,
        "ic": layout.ic,
        "nbands": layout.bands if layout.bands < 10 else 0,
        "xbands": layout.bands if layout.bands >= 10 else None,
        "nbpr": layout.blocks_across,
        "nbpc": layout.blocks_down or MOST_BLOCKS,
        "nppbh": block_field(layout.block_width),
        "nppbv": block_field(layout.block_height),
        "comrat": layout.comrat or None,
        **{name: getattr(layout, name) for name in _SPEC_FIELDS},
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


def _usual_category(layout: BlockLayout) -> str:
    """Return an ICAT that table A-2(A) allows for such pixels."""
    if layout.irep == "MULTI":
        return "MS"
    if layout.pvtype == "C":
        return "SAR"
    return "MATR" if layout.irep == "NODISPLY" else "VIS"


def _length(encoder: Encoder, masking: MaskBuilder | None) -> int | None:
    layout = encoder.layout
    if encoder.block_size is None or layout.rows is None or (masking and not masking.is_known):
        return None
    blocks = layout.block_count - (len(masking.absent) if masking else 0)
    mask = len(masking.known_table()) if masking else 0
    ends = len(encoder.preamble(layout.rows)) + len(encoder.postamble())
    return mask + ends + blocks * encoder.block_size
