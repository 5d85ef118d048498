"""`pack`: a NITF file from an image of another format.

The input's format is told by its first bytes, whatever its name is. Sidecar files are read if the
source is a whole local file. Whatever NITF cannot hold is named in a warning.
"""

import contextlib
import io
import os
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import IO, Any, Self, Unpack

from numpy.typing import DTypeLike

from nitfstream import diagnostics
from nitfstream.codecs.coding import Coding, checked_coding
from nitfstream.codecs.pixel_conversion import PixelConversion, fit, image_keywords
from nitfstream.errors import FormatError, NitfError, UnsupportedError, UsageError
from nitfstream.format.compression import compression
from nitfstream.format.field_paths import assigned, marking_assignments, parse_assignments
from nitfstream.format.gdal_metadata import from_items
from nitfstream.format.security import BANNER_NAME, CLASSIFICATION_NAMES, security_names
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import NITF21
from nitfstream.frozen import frozen
from nitfstream.importing import gdal_metadata, tiff
from nitfstream.importing.base import (
    InputImage,
    as_format_errors,
    with_pad,
    without_logs,
    without_warnings,
)
from nitfstream.importing.simple import (
    JPEG_SIGNATURES,
    NPY_SIGNATURES,
    PNG_SIGNATURES,
    chunks_of,
    open_raw,
    read_jpeg,
    read_npy,
    read_png,
)
from nitfstream.pipeline.writer import InheritingWriter, Writer
from nitfstream.spool import open_spool
from nitfstream.transport.sinks import Sink, as_sink, warn_of_misleading_name
from nitfstream.transport.sources import ByteSource, Source, as_source
from nitfstream.writer.image_plan import with_coded_depth

_START_BYTES = 12
_READERS = (
    (NPY_SIGNATURES, read_npy),
    (tiff.TIFF_SIGNATURES, tiff.read_tiff),
    (PNG_SIGNATURES, read_png),
    (JPEG_SIGNATURES, read_jpeg),
)
_NOT_READ = {
    "NITF already; convert recodes it": (b"NITF", b"NSIF"),
    "JPEG 2000": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "GIF": (b"GIF87a", b"GIF89a"),
    "WebP, or another RIFF file": (b"RIFF",),
    "a zip archive, as npz is": (b"PK\x03\x04",),
    "HDF5": (b"\x89HDF",),
    "PDF": (b"%PDF",),
}


def pack(
    input: Source,
    sink: Sink,
    *,
    set: Mapping[str, object] | None = None,
    mark: Mapping[str, object] | None = None,
    cols: int | None = None,
    dtype: DTypeLike | None = None,
    bands: int | None = None,
    rows: int | None = None,
    force: bool = False,
    **coding: Unpack[Coding],
) -> None:
    """Make a NITF file from a TIFF, PNG, JPEG or npy file, or from raw rows.

    The image keeps its colours, bit depth, no-data value, position and security marking. Whatever
    NITF cannot hold is named in a `NitfWarning`.

    Args:
        input: Any source. Its format is told by its first bytes.
        sink: A path, URL, `Link`, binary file or socket.
        compression: A name or a code. The default is "NC", or "NM" for an image with no-data,
            or "C3" for a JPEG file that NITF can hold as it is.
        block: The height and width of a block, or one number for both. 0 is the whole image.
        quality: From 1 (smallest) to 5 (best), for JPEG and JPEG 2000.
        rate: For JPEG 2000, the bits a sample to aim at, in place of `quality`.
        profile: "npje" for JPEG 2000 with the parameters of NPJE. Without `rate` it is lossless.
        set: Fields of the file header or of the image, such as `{"ftitle": "Harbour"}`.
        mark: Security fields for both headers, such as `{"clas": "S"}`.
        cols: For raw rows, the pixels in a row.
        dtype: For raw rows, the type of a value. Values are little-endian.
        bands: For raw rows, the values in a pixel. The default is 1.
        rows: For raw rows, the height, if it is known.
        force: Whether to replace a file that exists.

    Raises:
        FileExistsError: The sink is an existing file, and `force` is false.
        FormatError: The input is damaged, or is of no format named above.
        TruncatedError: The input ends early.
        UnsupportedError: The input is of a form that is not read.
        UsageError: A field or an option does not suit the image, or the sink is the input.

    Examples:
        >>> import io, nitfstream
        >>> file, fields = io.BytesIO(), {"ftitle": "Steps"}
        >>> nitfstream.pack(bytes([1, 2, 3, 4]), file, cols=2, dtype="uint8", set=fields)
        >>> nitfstream.read(file.getvalue()).tolist()
        [[[1, 2], [3, 4]]]
    """
    source, sink = as_source(input), as_sink(sink, force=force)
    sink.check_free()
    sink.check_is_not(source)
    warn_of_misleading_name(sink)
    given = checked_coding(coding)
    with _open(source, cols, dtype, bands, rows) as opened:
        if given.get("block") == 0 and not opened.rows:
            raise UsageError("a single block needs --rows")
        raster = with_pad(opened, may_pad=compression(given.get("compression", "NM")).is_masked)
        fields = _Fields.of(raster, set or {}, mark or {})
        for warning in raster.warnings:
            diagnostics.warn(warning)
        if not (raster.jpeg and _pass_through(raster, sink, given, fields)):
            _encode(raster, sink, given, fields)


def _open(
    source: ByteSource,
    cols: int | None,
    dtype: DTypeLike | None,
    bands: int | None,
    rows: int | None,
) -> contextlib.AbstractContextManager[InputImage]:
    if cols and dtype is not None:
        path = _regular_path(source)
        return open_raw(source, path, cols=cols, dtype=dtype, bands=bands or 1, rows=rows)
    if cols or dtype is not None or bands or rows:
        raise UsageError("raw rows need --cols and --dtype")
    return open_input(source)


def _regular_path(source: ByteSource) -> str | None:
    """Return the path of a source that is a whole regular file, where sidecar files may lie."""
    return str(source.local_path) if source.local_path and source.may_seek() else None


@contextlib.contextmanager
def open_input(source: ByteSource) -> Iterator[InputImage]:
    """Open an image file. Its format may point back and forth, so a stream is spooled first."""
    with without_logs(), contextlib.ExitStack() as stack:
        if path := _regular_path(source):
            file: IO[bytes] = stack.enter_context(open(path, "rb"))
        else:
            file = stack.enter_context(open_spool())
            _copy(source, file)
        file.seek(0)
        start = file.read(_START_BYTES)
        _check_known(start)
        file.seek(0)
        read = next(read for signatures, read in _READERS if start.startswith(signatures))
        with as_format_errors(), without_warnings():
            raster = gdal_metadata.with_aux_xml(read(file, path), path)
        if path and raster.mask is None and os.path.isfile(f"{path}.msk"):
            raster = raster.with_warnings(
                "dropped the mask that GDAL left beside the image, as .msk"
            )
        yield raster


def _copy(source: ByteSource, spool: IO[bytes]) -> None:
    with source.stream() as reader:
        start, chunks = b"", chunks_of(reader)
        while len(start) < _START_BYTES and (chunk := next(chunks, b"")):
            start += chunk
        _check_known(start)  # Before an endless stream of raw rows fills the disk.
        for chunk in chain([start], chunks):
            spool.write(chunk)


def _check_known(start: bytes) -> None:
    if any(start.startswith(signatures) for signatures, _ in _READERS):
        return
    expected = "expected npy, TIFF, PNG or JPEG"
    for name, signatures in _NOT_READ.items():
        if start.startswith(signatures):
            raise UnsupportedError(f"pack {expected}, but the input is {name}")
    found = f"starts with {start[:8]!r}" if start else "is empty"
    raise FormatError(f"the input {found}, {expected}; raw rows need --cols and --dtype")


@frozen
class _Fields:
    """The keywords for the file and its image that do not depend on the compression."""

    file: dict[str, Any]
    image: dict[str, Any]
    inherits_marking: bool = False

    @classmethod
    def of(
        cls, raster: InputImage, settings: Mapping[str, object], mark: Mapping[str, object]
    ) -> Self:
        """Return the fields of the input's metadata, with the caller's `settings` over them."""
        file, image, losses = from_items(
            raster.metadata, raster.georeference, raster.rows, raster.cols
        )
        kind = SegmentKind.IMAGE
        version = file.get("version", NITF21)
        assignments = parse_assignments(settings, version, bare=kind)
        for segments, _, _ in assignments:
            if segments.kind and not segments.includes(kind, 0):
                raise UsageError(f"pack writes one image, so there is no {segments}")
        assignments = [*marking_assignments(mark, version), *assignments]
        for loss in losses:
            diagnostics.warn(loss)
        marks = {*security_names(None), *security_names(kind)}
        is_inherited = not any(each.name in marks for each in assignments)
        if is_inherited and "fsclas" not in file:
            _warn_of_banner(raster.metadata.get("", {}).get(BANNER_NAME, ""))
        if not is_inherited and image.get("isclas") == file.get("fsclas") == "U":
            del image["isclas"]  # The image then takes whatever marking the file is given.
        file, image = file | assigned(assignments, None), image | assigned(assignments, kind, 0)
        return cls(file, image, is_inherited)

    def writer(self, sink: Sink, raster: InputImage) -> Writer:
        # Rows from a pipe may be the only copy of a recording.
        kind = InheritingWriter if self.inherits_marking else Writer
        return kind(sink, images=1, keep_partial=raster.is_read_once, **self.file)

    def description(self, raster: InputImage, keywords: Mapping[str, Any]) -> dict[str, Any]:
        keywords = {"rows": raster.rows, "cols": raster.cols, **keywords}
        if "irep" in self.image:  # The writer names the bands to suit it.
            keywords.pop("irepband", None)
        if "abpp" in self.image and compression(keywords["compression"]).has_levels:
            keywords.pop("nbpp", None)  # It follows the new ABPP.
        if "abpp" in keywords and isinstance(depth := self.image.get("nbpp"), int):
            keywords["abpp"] = min(keywords["abpp"], depth)
        return with_coded_depth(keywords | self.image)


def _warn_of_banner(banner: str) -> None:
    """Warn of a preview's marking, whose words do not say what each security field was."""
    if banner and banner.partition(" (")[0] != CLASSIFICATION_NAMES["U"]:
        diagnostics.warn(
            f"the input is marked {banner!a}, but the new file is UNCLASSIFIED; "
            "give its security fields with `mark` or --mark"
        )


def _pass_through(
    raster: InputImage, sink: Sink, coding: Mapping[str, Any], fields: _Fields
) -> bool:
    """Store a JPEG's own stream as one block, and return whether that could be done.

    It can if no other coding was asked for, and the stream conforms to MIL-STD-188-198A.
    """
    as_stored = {"compression": "C3", "block": 0}
    if any(value != as_stored.get(name) for name, value in coding.items()):
        return False
    from nitfstream.codecs.jpeg.passthrough import options_for
    from nitfstream.validation.validator import validate

    assert raster.jpeg
    stream, pixel_format = raster.jpeg, raster.pixel_format

    def write(target: Sink, given: _Fields) -> None:
        keywords = options_for(stream) | {
            "bands": len(pixel_format.bands),
            "dtype": pixel_format.dtype,
        }
        with given.writer(target, raster) as writer:
            description = given.description(raster, keywords | as_stored)
            with writer.image(**description) as output:
                output.write_encoded(stream)

    try:
        write(trial := io.BytesIO(), _Fields({}, {}))
        faults = [each.message for each in validate(trial.getvalue()) if each.severity == "error"]
    except NitfError as error:
        faults = [error.message]
    if faults:
        diagnostics.warn(f"decoded the JPEG, as NITF cannot hold its stream as it is: {faults[0]}")
    else:
        write(sink, fields)
    return not faults


def _encode(raster: InputImage, sink: Sink, coding: Mapping[str, Any], fields: _Fields) -> None:
    coding = {"compression": "NC" if raster.pixel_format.pad is None else "NM", **coding}
    conversion = fit(raster.pixel_format, coding)
    keywords = image_keywords(conversion.pixel_format, coding["compression"]) | coding
    total, done = raster.rows and raster.rows * raster.row_bytes, 0
    with (
        fields.writer(sink, raster) as writer,
        writer.image(**fields.description(raster, keywords)) as image,
    ):
        for warning in (*conversion.warnings, *_gdal_warnings(conversion)):
            diagnostics.warn(warning)
        for strip in raster.strips():
            image.write_rows(conversion(strip))
            diagnostics.advance(done := done + strip.nbytes, total)
            del strip


def _gdal_warnings(conversion: PixelConversion) -> list[str]:
    pixel_format, warnings = conversion.pixel_format, []
    if pixel_format.pad is not None and pixel_format.depth > 8:
        warnings.append(
            f"the no-data value {pixel_format.pad} is kept, "
            "but GDAL ignores one of more than 8 bits"
        )
    return warnings
