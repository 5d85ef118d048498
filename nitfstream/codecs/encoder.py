"""The interface between a codec and the writer: `encoder(spec, **options)` returns an `Encoder`.

The factory's keyword-only parameters are the options that `Writer.image` takes for that
compression. It raises `UsageError`, naming the field, for an image that it cannot hold.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nitfstream.codecs.base import Data
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UsageError
from nitfstream.format.tre import Tre
from nitfstream.format.window import ceil_div
from nitfstream.frozen import frozen

_PVTYPES = {"b": "B", "u": "INT", "i": "SI", "f": "R", "c": "C"}


@frozen(kw_only=True)
class ImageSpec:
    """The image that the caller will supply. None leaves a choice to the codec."""

    ic: str
    rows: int | None
    cols: int
    bands: int
    dtype: np.dtype[Any]
    block: tuple[int, int]
    """Height and width; the caller's if `block_chosen`, otherwise a suggestion."""
    block_chosen: bool = False
    pvtype: str | None = None
    nbpp: int | None = None
    abpp: int | None = None
    pjust: str = "R"
    imode: str | None = None
    irep: str | None = None
    palette_size: int = 0

    def layout(
        self,
        *,
        nbpp: int,
        imode: str,
        irep: str | None = None,
        comrat: str = "",
        bands: int | None = None,
        block: tuple[int, int] | None = None,
    ) -> BlockLayout:
        """Return the layout with the codec's choices, which may not overrule the caller's."""
        bands = bands or self.bands
        height, width = block or self.block
        down = None if self.rows is None else ceil_div(self.rows, height)
        across = ceil_div(self.cols, width)
        for name, asked, chosen in (("NBPP", self.nbpp, nbpp), ("IMODE", self.imode, imode)):
            if asked not in (None, chosen):
                raise UsageError(
                    f"{name} is {asked}, but this {self.ic} image needs {chosen}", field=name
                )
        if self.abpp and self.abpp > nbpp:
            raise UsageError(f"ABPP is {self.abpp}, but {self.ic} stores {nbpp} bits", field="ABPP")
        # Table A-3: where other modes coincide with B, the field shall say B.
        if bands == 1 or (imode == "S" and down == across == 1):
            imode = "B"
        return BlockLayout(
            rows=self.rows,
            cols=self.cols,
            bands=bands,
            block_height=height,
            block_width=width,
            blocks_down=down,
            blocks_across=across,
            pvtype=self.pvtype or ("B" if nbpp == 1 else _PVTYPES[self.dtype.kind]),
            nbpp=nbpp,
            abpp=self.abpp or nbpp,
            pjust=self.pjust,
            imode=imode,
            irep=irep or self.irep or self.usual_irep(),
            ic=self.ic,
            comrat=comrat,
            palette_size=self.palette_size,
        )

    def usual_irep(self) -> str:
        """Return the IREP that table A-2 has for such an array."""
        return PixelFormat.usual(self.bands, self.dtype).representation


class BlockPosition(NamedTuple):
    """The pixels that `encode` is given: a block, or its rows from `top` on."""

    slot: Slot
    top: int = 0


class Encoder:
    """Compresses the blocks of one image.

    Pixels reach `encode` with the bands of the `ImageSpec`, in range for NBPP, and filled out.
    `Compression.is_lossy` tells from the options whether their values will be kept.
    """

    layout: BlockLayout

    block_size: int | None = None
    """The bytes of every stored block, if that is known beforehand."""

    strip_multiple: int | None = None
    """If set, `encode` takes a block in strips of a multiple of this many rows (the last may be
    shorter), and the results joined are the block."""

    cost = 4
    """About how many times as long as a plain copy `encode` takes, to portion work for threads."""

    training_blocks = 0
    """How many of a stream's first blocks `train` should see."""

    fills_edges = True
    """True if blocks at the right and bottom are filled out to their full size."""

    repeat_edges = True
    """True if fill pixels repeat the edge, which compresses best. Otherwise they are zeros."""

    def train(self, blocks: Sequence[Pixels]) -> None:
        """Learn from the first blocks. Called before `encode`, unless `training_blocks` is 0."""

    def fields(self) -> dict[str, Any]:
        """Return further subheader fields. Training may change their values, not their size."""
        return {}

    def tres(self) -> list[Tre]:
        """Return the TREs that describe the compressed data."""
        return []

    def preamble(self, rows: int | None) -> bytes:
        """Return the bytes between the mask table and the first block. Training keeps the size."""
        return b""

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        """Compress a block or a strip, into memory that is not shared with `pixels`.

        Calls run on worker threads, several at a time.
        """
        raise NotImplementedError

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        """Check a block that the caller compressed, and return it as `encode` would have."""
        if self.block_size not in (None, len(data)):
            raise UsageError(f"the block has {len(data)} bytes, expected {self.block_size}")
        return data

    def fix_offsets(
        self, data: Data, position: BlockPosition, offset: int | None, *, first: bool
    ) -> Data:
        """Finish encoded data that depends on its position. Called in file order.

        `offset` counts from the start of the data field, and is None if the mask table's size is
        not known yet. `first` is true for the first bytes stored.
        """
        return data

    def postamble(self) -> bytes:
        """Return the bytes that follow the last block."""
        return b""


EncoderFactory: TypeAlias = Callable[..., Encoder]
