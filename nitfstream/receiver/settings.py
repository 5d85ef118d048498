"""The settings of a store: where files go, what may land, and what happens next."""

import dataclasses
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from nitfstream.errors import LimitError, UsageError
from nitfstream.frozen import frozen
from nitfstream.limits import GIB, MIB, Limits
from nitfstream.parser.buffer import ReceiveBuffer
from nitfstream.parser.core import ParserCore
from nitfstream.parser.state import NO_PIXELS, ParseOptions, SpoolFactory
from nitfstream.spool import open_spool
from nitfstream.transport.link import Link
from nitfstream.transport.sinks import ByteSink, StoreSink, as_sink
from nitfstream.validation.gate import Gate

if TYPE_CHECKING:
    from nitfstream.export.extract import ImageFormat
    from nitfstream.receiver.products import Products

ReceiptJson: TypeAlias = dict[str, Any]
"""A receipt, as `json.loads` gives it."""

MAX_SIZE = 64 * GIB
EXPIRE = 24 * 3600.0
_CENTURY = 36525 * EXPIRE


class FileTooLarge(LimitError):
    """The file is, or says that it will be, larger than `max_size`."""


@frozen
class Settings:
    folder: Path
    """The local folder: the output itself, or the spool of an object store."""
    bucket: ByteSink | None = None
    max_size: int = MAX_SIZE
    min_free: int = 0
    expire: float = EXPIRE
    """Seconds after which an upload that gets no request is ended, or 0 for never."""
    accept: Sequence[str] | None = None
    dedupe: bool = False
    limits: Limits = field(default_factory=Limits)
    products: "Products | None" = None
    command: str | None = None
    on_receipt: Callable[[ReceiptJson], object] | None = None
    report: Callable[[ReceiptJson], None] = lambda receipt: None
    """Takes each receipt, on any thread. After an `OSError` it gets it again at the next start."""

    def __post_init__(self) -> None:
        if self.max_size < 1 or self.min_free < 0 or not 0 <= self.expire <= _CENTURY:
            raise UsageError("max_size, min_free or expire is out of range")
        if self.accept is not None:
            Gate(accept=self.accept)  # A bad marking must fail now, and not at the first sender.

    def parser(
        self, spool: SpoolFactory | None = None, buffer: ReceiveBuffer | None = None
    ) -> ParserCore:
        """Return a parser that decodes and keeps nothing, and spools on the store's own disk."""
        options = ParseOptions(
            limits=dataclasses.replace(self.limits, metadata_bytes=0),
            selection=NO_PIXELS,
            spool=spool or (lambda: open_spool(self.folder, memory=MIB)),
        )
        return ParserCore(options, buffer)

    def check_size(self, size: int) -> None:
        if size > self.max_size:
            raise FileTooLarge(f"the file is over the size limit of {self.max_size:,} bytes")

    def place_of(self, path: Path) -> str:
        """Return the path or URL that a receipt gives for a file in the local folder."""
        return self.object_for(path).name if self.bucket else str(path)

    def href_of(self, path: Path) -> str:
        """As `place_of`, but a path is absolute, so that a catalogue can be moved."""
        return self.place_of(path) if self.bucket else os.path.abspath(path)

    def object_for(self, path: Path) -> ByteSink:
        assert self.bucket
        return self.bucket.child(path.relative_to(self.folder).as_posix())


def products_for(
    extract: bool, preview: bool, validate: bool, stac: bool, format: "ImageFormat"
) -> "Products | None":
    if format != "tif" and not extract:
        raise UsageError("a format applies only to extracted images; add extract=True or --extract")
    if not (extract or preview or validate or stac):
        return None
    from nitfstream.receiver.products import Products  # It brings numpy and the codecs.

    return Products(extract, preview, validate, stac, format)


def checked_base_url(url: str | None) -> str | None:
    """Return a receiver's own URL without the ending "/files/", which its routes add."""
    if url is None:
        return None
    if not re.fullmatch(r"https?://[!-~]+", url) or re.search("[?#@]", url):
        raise UsageError("the base URL must look like https://HOST:PORT or https://HOST/PATH")
    return url.rstrip("/").removesuffix("/files")


def destination(
    output: str | os.PathLike[str] | Link, spool: str | os.PathLike[str] | None
) -> tuple[Path, ByteSink | None]:
    """Return the local folder for an output, and its object store if it is in one."""
    sink = as_sink(output, force=True)
    if sink.local_path is not None:
        if spool is not None:
            raise UsageError("a spool is used only when the output is an object store")
        return sink.local_path, None
    if not isinstance(sink, StoreSink):
        raise UsageError(f"files are stored in a folder or an object store, not at {sink.name}")
    if spool is None:
        raise UsageError(
            f"{sink.name} is a URL, so spool= or --spool must name a local folder for the files "
            "that are still arriving"
        )
    return Path(spool), sink
