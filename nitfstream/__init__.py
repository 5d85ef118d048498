"""Streaming reader and writer for NITF imagery."""

# Each public name appears twice: as an import that only type checkers see, and in `_NAMES`, which
# loads it on first use so that a program pays only for what it needs. A test compares the two.

__version__ = "0.2.0"

TYPE_CHECKING = False  # Type checkers take this name as true, and `typing` stays unloaded.

if TYPE_CHECKING:
    from nitfstream.errors import FormatError as FormatError
    from nitfstream.errors import LimitError as LimitError
    from nitfstream.errors import LinkError as LinkError
    from nitfstream.errors import NitfError as NitfError
    from nitfstream.errors import NitfWarning as NitfWarning
    from nitfstream.errors import TruncatedError as TruncatedError
    from nitfstream.errors import UnsupportedError as UnsupportedError
    from nitfstream.errors import UsageError as UsageError
    from nitfstream.export.extraction import Extractor as Extractor
    from nitfstream.export.previewer import Previewer as Previewer
    from nitfstream.format.contents import Metadata as Metadata
    from nitfstream.format.contents import Segment as Segment
    from nitfstream.format.extensions import register_des as register_des
    from nitfstream.format.extensions import register_tre as register_tre
    from nitfstream.format.fields.table import Field as Field
    from nitfstream.format.fields.table import Repeat as Repeat
    from nitfstream.format.fields.table import When as When
    from nitfstream.format.header import Header as Header
    from nitfstream.format.rules.findings import Finding as Finding
    from nitfstream.format.segments import SegmentKind as SegmentKind
    from nitfstream.format.tre import Tre as Tre
    from nitfstream.format.window import Window as Window
    from nitfstream.jobs.converting import convert as convert
    from nitfstream.jobs.extracting import extract as extract
    from nitfstream.jobs.finalizing import finalize as finalize
    from nitfstream.jobs.packing import pack as pack
    from nitfstream.jobs.previewing import preview as preview
    from nitfstream.jobs.running import arun as arun
    from nitfstream.jobs.running import run as run
    from nitfstream.jobs.tiling import atiles as atiles
    from nitfstream.jobs.tiling import tiles as tiles
    from nitfstream.jobs.validating import avalidate as avalidate
    from nitfstream.jobs.validating import validate as validate
    from nitfstream.limits import Limits as Limits
    from nitfstream.parser.core import Parser as Parser
    from nitfstream.parser.events import Anomaly as Anomaly
    from nitfstream.parser.events import Block as Block
    from nitfstream.parser.events import Event as Event
    from nitfstream.parser.events import FileEnd as FileEnd
    from nitfstream.parser.events import FileStart as FileStart
    from nitfstream.parser.events import HeaderReplaced as HeaderReplaced
    from nitfstream.parser.events import SegmentData as SegmentData
    from nitfstream.parser.events import SegmentEnd as SegmentEnd
    from nitfstream.parser.events import SegmentStart as SegmentStart
    from nitfstream.raster.display import to_display as to_display
    from nitfstream.raster.tiling import Tile as Tile
    from nitfstream.rewrite.converter import Converter as Converter
    from nitfstream.rewrite.finalizing import Finalizer as Finalizer
    from nitfstream.streams.aparsing import aparse as aparse
    from nitfstream.streams.areading import aread as aread
    from nitfstream.streams.areading import aread_metadata as aread_metadata
    from nitfstream.streams.awriting import AsyncImageWriter as AsyncImageWriter
    from nitfstream.streams.awriting import AsyncWriter as AsyncWriter
    from nitfstream.streams.consumers import Consumer as Consumer
    from nitfstream.streams.indexing import BlockIndex as BlockIndex
    from nitfstream.streams.indexing import index_blocks as index_blocks
    from nitfstream.streams.metadata import read_metadata as read_metadata
    from nitfstream.streams.parsing import parse as parse
    from nitfstream.streams.reading import read as read
    from nitfstream.streams.writing import ImageWriter as ImageWriter
    from nitfstream.streams.writing import Writer as Writer
    from nitfstream.streams.writing import write as write
    from nitfstream.transport.link import Link as Link
    from nitfstream.transport.output import output_of as output_of
    from nitfstream.transport.sinks import Sink as Sink
    from nitfstream.transport.sources import Source as Source
    from nitfstream.validation.validator import Validator as Validator
else:
    _NAMES = {
        "errors": [
            "FormatError",
            "LimitError",
            "LinkError",
            "NitfError",
            "NitfWarning",
            "TruncatedError",
            "UnsupportedError",
            "UsageError",
        ],
        "export.extraction": ["Extractor"],
        "export.previewer": ["Previewer"],
        "format.contents": ["Metadata", "Segment"],
        "format.extensions": ["register_des", "register_tre"],
        "format.fields.table": ["Field", "Repeat", "When"],
        "format.header": ["Header"],
        "format.rules.findings": ["Finding"],
        "format.segments": ["SegmentKind"],
        "format.tre": ["Tre"],
        "format.window": ["Window"],
        "jobs.converting": ["convert"],
        "jobs.extracting": ["extract"],
        "jobs.finalizing": ["finalize"],
        "jobs.packing": ["pack"],
        "jobs.previewing": ["preview"],
        "jobs.running": ["arun", "run"],
        "jobs.tiling": ["atiles", "tiles"],
        "jobs.validating": ["avalidate", "validate"],
        "limits": ["Limits"],
        "parser.core": ["Parser"],
        "parser.events": [
            "Anomaly",
            "Block",
            "Event",
            "FileEnd",
            "FileStart",
            "HeaderReplaced",
            "SegmentData",
            "SegmentEnd",
            "SegmentStart",
        ],
        "raster.display": ["to_display"],
        "raster.tiling": ["Tile"],
        "rewrite.converter": ["Converter"],
        "rewrite.finalizing": ["Finalizer"],
        "streams.aparsing": ["aparse"],
        "streams.areading": ["aread", "aread_metadata"],
        "streams.awriting": ["AsyncImageWriter", "AsyncWriter"],
        "streams.consumers": ["Consumer"],
        "streams.indexing": ["BlockIndex", "index_blocks"],
        "streams.metadata": ["read_metadata"],
        "streams.parsing": ["parse"],
        "streams.reading": ["read"],
        "streams.writing": ["ImageWriter", "Writer", "write"],
        "transport.link": ["Link"],
        "transport.output": ["output_of"],
        "transport.sinks": ["Sink"],
        "transport.sources": ["Source"],
        "validation.validator": ["Validator"],
    }
    _HOMES = {name: module for module, names in _NAMES.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = __import__(f"{__name__}.{_HOMES[name]}", fromlist=[name])
        value = globals()[name] = getattr(module, name)
        return value

    def __dir__():
        return [*__all__, *(name for name in globals() if name.startswith("__"))]


del TYPE_CHECKING
