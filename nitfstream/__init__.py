"""Streaming reader and writer for NITF imagery."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nitfstream.errors import (
    FormatError,
    LimitError,
    LinkError,
    NitfError,
    NitfWarning,
    TruncatedError,
    UnsupportedError,
    UsageError,
)
from nitfstream.format.contents import Metadata, Segment
from nitfstream.format.extensions import register_des, register_tre
from nitfstream.format.fields.table import Field, Repeat, When
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentData,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.streams.parsing import parse
from nitfstream.streams.reading import BlockIndex, index_blocks, read, read_metadata
from nitfstream.transport.link import Link

if TYPE_CHECKING:
    from nitfstream.format.rules.findings import Finding
    from nitfstream.raster.display import to_display
    from nitfstream.streams.aparsing import aparse
    from nitfstream.streams.areading import aread
    from nitfstream.streams.awriting import AsyncWriter
    from nitfstream.streams.writing import Writer, write
    from nitfstream.transport.output import output_of
    from nitfstream.validation.run import validate

# Imported on first use, so that a command pays only for what it needs.
_DEFERRED = {
    "to_display": "raster.display",
    "Finding": "format.rules.findings",
    "validate": "validation.run",
    "AsyncWriter": "streams.awriting",
    "Writer": "streams.writing",
    "write": "streams.writing",
    "aparse": "streams.aparsing",
    "aread": "streams.areading",
    "output_of": "transport.output",
}

__all__ = [
    "Anomaly",
    "AsyncWriter",
    "Block",
    "BlockIndex",
    "Event",
    "Field",
    "FileEnd",
    "FileStart",
    "Finding",
    "FormatError",
    "Header",
    "HeaderReplaced",
    "LimitError",
    "Limits",
    "Link",
    "LinkError",
    "Metadata",
    "NitfError",
    "NitfWarning",
    "Parser",
    "Repeat",
    "Segment",
    "SegmentData",
    "SegmentEnd",
    "SegmentKind",
    "SegmentStart",
    "Tre",
    "TruncatedError",
    "UnsupportedError",
    "UsageError",
    "When",
    "Window",
    "Writer",
    "aparse",
    "aread",
    "index_blocks",
    "output_of",
    "parse",
    "read",
    "read_metadata",
    "register_des",
    "register_tre",
    "to_display",
    "validate",
    "write",
]


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_DEFERRED[name]}"), name)
