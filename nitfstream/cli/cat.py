import contextlib

import click
import numpy as np

from nitfstream.cli.messages import watched
from nitfstream.cli.options import source_options, standard_output
from nitfstream.errors import FormatError
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Anomaly, Block, FileEnd
from nitfstream.raster.chain import Chain
from nitfstream.raster.rows import RowAssembler
from nitfstream.streams.parsing import drive
from nitfstream.streams.reading import focus
from nitfstream.transport.sources import Source
from nitfstream.transport.spool import open_spool


@click.command("cat")
@source_options
@click.option(
    "--image", type=click.IntRange(min=0), default=0, metavar="N", help="Which image, from 0."
)
@click.option("--join", is_flag=True, help="Go on with the attached segments that continue it.")
def command(source: Source, limits: Limits, image: int, join: bool) -> None:
    """Write an image's rows to standard output.

    Pixels are raw, little-endian and interleaved by pixel. Rows go out as they are complete.
    """
    output, parser, chain = standard_output(), Parser(limits=limits), Chain(image, join=join)
    focus(parser, image, join=join)
    rows, damaged = None, False
    with (
        open_spool() as spool,
        contextlib.closing(drive(source, parser, decode=True)) as events,
    ):
        for event in watched(events):
            if chain.follow(event) and isinstance(event, Block):
                if event.refusal:
                    raise event.refusal
                rows = rows or RowAssembler(
                    chain.header.ncols, len(chain.header.irepband), spool, limits
                )
                for run in rows.add(event, chain.window_of(event)):
                    output.write(
                        np.ascontiguousarray(
                            run.transpose(1, 2, 0), run.dtype.newbyteorder("<")
                        ).data
                    )
                    output.flush()
            elif isinstance(event, Anomaly):
                damaged |= bool(chain.spoilt_by(event))
            elif isinstance(event, FileEnd):
                break
    if damaged:
        raise FormatError("the rows named above hold no true values", segment=f"image {image}")
    if not rows or rows.row != chain.height:
        raise FormatError("the blocks do not cover the image", segment=f"image {image}")
