"""Streaming reader and writer for NITF imagery."""

# Each public name appears twice: as an import that only type checkers see, and in `_NAMES`, which
# loads it on first use so that a program pays only for what it needs. A test compares the two.

__version__ = "0.3.0"

TYPE_CHECKING = False  # Type checkers take this name as true, and `typing` stays unloaded.

if TYPE_CHECKING:
    from nitfstream.errors import FormatError as FormatError
    from nitfstream.errors import LimitError as LimitError
    from nitfstream.errors import LinkError as LinkError
    from nitfstream.errors import MarkingError as MarkingError
    from nitfstream.errors import NitfError as NitfError
    from nitfstream.errors import NitfWarning as NitfWarning
    from nitfstream.errors import TruncatedError as TruncatedError
    from nitfstream.errors import UnsupportedError as UnsupportedError
    from nitfstream.errors import UsageError as UsageError
    from nitfstream.export.extract import Extractor as Extractor
    from nitfstream.export.extract import extract as extract
    from nitfstream.export.preview import Previewer as Previewer
    from nitfstream.export.preview import preview as preview
    from nitfstream.export.stac import stac_items as stac_items
    from nitfstream.format.extensions import register_des as register_des
    from nitfstream.format.extensions import register_tre as register_tre
    from nitfstream.format.fields.table import Field as Field
    from nitfstream.format.fields.table import Repeat as Repeat
    from nitfstream.format.fields.table import When as When
    from nitfstream.format.header import Header as Header
    from nitfstream.format.metadata import Metadata as Metadata
    from nitfstream.format.metadata import Segment as Segment
    from nitfstream.format.rules.findings import Finding as Finding
    from nitfstream.format.segments import SegmentKind as SegmentKind
    from nitfstream.format.tre import Tre as Tre
    from nitfstream.format.window import Window as Window
    from nitfstream.importing.pack import pack as pack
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
    from nitfstream.pipeline.async_parse import aparse as aparse
    from nitfstream.pipeline.async_writer import AsyncImageWriter as AsyncImageWriter
    from nitfstream.pipeline.async_writer import AsyncWriter as AsyncWriter
    from nitfstream.pipeline.block_index import BlockIndex as BlockIndex
    from nitfstream.pipeline.consumer import Consumer as Consumer
    from nitfstream.pipeline.dataset import Dataset as Dataset
    from nitfstream.pipeline.dataset import open as open
    from nitfstream.pipeline.events import parse as parse
    from nitfstream.pipeline.metadata import aread_metadata as aread_metadata
    from nitfstream.pipeline.metadata import read_metadata as read_metadata
    from nitfstream.pipeline.read import aread as aread
    from nitfstream.pipeline.read import index_blocks as index_blocks
    from nitfstream.pipeline.read import read as read
    from nitfstream.pipeline.run import arun as arun
    from nitfstream.pipeline.run import run as run
    from nitfstream.pipeline.send import asend as asend
    from nitfstream.pipeline.send import send as send
    from nitfstream.pipeline.tiles import atiles as atiles
    from nitfstream.pipeline.tiles import tiles as tiles
    from nitfstream.pipeline.writer import ImageWriter as ImageWriter
    from nitfstream.pipeline.writer import Writer as Writer
    from nitfstream.pipeline.writer import write as write
    from nitfstream.raster.display import to_display as to_display
    from nitfstream.raster.tiles import Tile as Tile
    from nitfstream.receiver.app import Receiver as Receiver
    from nitfstream.rewrite.convert import Converter as Converter
    from nitfstream.rewrite.convert import convert as convert
    from nitfstream.rewrite.finalize import Finalizer as Finalizer
    from nitfstream.rewrite.finalize import finalize as finalize
    from nitfstream.transport.async_io import output_of as output_of
    from nitfstream.transport.link import Link as Link
    from nitfstream.transport.receipt import Receipt as Receipt
    from nitfstream.transport.sinks import Sink as Sink
    from nitfstream.transport.sources import Source as Source
    from nitfstream.validation.gate import Gate as Gate
    from nitfstream.validation.validator import Validator as Validator
    from nitfstream.validation.validator import avalidate as avalidate
    from nitfstream.validation.validator import validate as validate
else:
    _NAMES = {
        "errors": [
            "FormatError",
            "LimitError",
            "LinkError",
            "MarkingError",
            "NitfError",
            "NitfWarning",
            "TruncatedError",
            "UnsupportedError",
            "UsageError",
        ],
        "export.extract": ["Extractor", "extract"],
        "export.preview": ["Previewer", "preview"],
        "export.stac": ["stac_items"],
        "format.extensions": ["register_des", "register_tre"],
        "format.fields.table": ["Field", "Repeat", "When"],
        "format.header": ["Header"],
        "format.metadata": ["Metadata", "Segment"],
        "format.rules.findings": ["Finding"],
        "format.segments": ["SegmentKind"],
        "format.tre": ["Tre"],
        "format.window": ["Window"],
        "importing.pack": ["pack"],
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
        "pipeline.async_parse": ["aparse"],
        "pipeline.async_writer": ["AsyncImageWriter", "AsyncWriter"],
        "pipeline.consumer": ["Consumer"],
        "pipeline.block_index": ["BlockIndex"],
        "pipeline.dataset": ["Dataset", "open"],
        "pipeline.events": ["parse"],
        "pipeline.metadata": ["aread_metadata", "read_metadata"],
        "pipeline.read": ["aread", "index_blocks", "read"],
        "pipeline.run": ["arun", "run"],
        "pipeline.send": ["asend", "send"],
        "pipeline.tiles": ["atiles", "tiles"],
        "pipeline.writer": ["ImageWriter", "Writer", "write"],
        "raster.display": ["to_display"],
        "raster.tiles": ["Tile"],
        "receiver.app": ["Receiver"],
        "rewrite.convert": ["Converter", "convert"],
        "rewrite.finalize": ["Finalizer", "finalize"],
        "transport.async_io": ["output_of"],
        "transport.link": ["Link"],
        "transport.receipt": ["Receipt"],
        "transport.sinks": ["Sink"],
        "transport.sources": ["Source"],
        "validation.gate": ["Gate"],
        "validation.validator": ["Validator", "avalidate", "validate"],
    }
    _HOMES = {name: module for module, names in _NAMES.items() for name in names}
    __all__ = sorted(_HOMES.keys() - {"open"})  # `import *` must not hide the builtin.

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = __import__(f"{__name__}.{_HOMES[name]}", fromlist=[name])
        value = globals()[name] = getattr(module, name)
        return value

    def __dir__():
        return [*_HOMES, *(name for name in globals() if name.startswith("__"))]


del TYPE_CHECKING
