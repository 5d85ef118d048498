"""A codestream of one tile, decoded by the library that suits it."""

import io
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.header import JP2_SIGNATURE
from nitfstream.codecs.jpeg2000.markers import Component, Frame, Segment, TilePart
from nitfstream.codecs.jpeg2000.styles import Coding
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError, LimitError, UnsupportedError

_SRGB = 16
_READ_BY_OPENJPH = {markers.CAP, markers.CPF, markers.COD, markers.QCD, markers.QCC}
_DEEPEST_FOR_OPENJPH = 16
_ADDED_BITS = 4


class LoneTile(NamedTuple):
    """A tile as a codestream of its own."""

    frame: Frame
    main: Sequence[Segment]
    own: Sequence[Segment]
    packets: Sequence[Data]

    def __bytes__(self) -> bytes:
        own = markers.join(*self.own, markers.SOD)
        size = markers.SOT_SIZE + len(own) + sum(map(len, self.packets))
        # A length of 0 spares a tile of many parts the 4 GiB bound of Psot.
        main = markers.join(self.frame, *self.main, TilePart(0, 0 if size >> 32 else size))
        return b"".join([markers.SOC, main, own, *self.packets, markers.EOC])

    @property
    def coding(self) -> Coding:
        return Coding.in_force(len(self.frame.components), self.main, self.own)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.frame.components), self.frame.y.size, self.frame.x.size


def decode(tile: LoneTile, threads: int) -> Pixels:
    import imagecodecs

    kinds = set(tile.frame.components)
    if len({(kind.depth, kind.signed) for kind in kinds}) > 1:
        raise UnsupportedError("the JPEG 2000 components differ in depth or sign")
    try:
        if len(kinds) > 1:
            return _decode_subsampled_colour(bytes(tile), tile.frame)
        if _suits_openjph(tile):
            # OpenJPEG has the last word, as it reads more and says why it cannot.
            with suppress(imagecodecs.Htj2kError):
                return _decode_high_throughput(tile)
        pixels = imagecodecs.jpeg2k_decode(bytes(tile), planar=True, numthreads=threads)
        return pixels.reshape(tile.shape)
    except MemoryError as error:
        raise LimitError("there is not enough memory to decode a JPEG 2000 tile") from error
    except (RuntimeError, ValueError, OSError, SyntaxError) as error:
        raise FormatError(f"OpenJPEG cannot decode the JPEG 2000 tile: {error}") from error


def _suits_openjph(tile: LoneTile) -> bool:
    """OpenJPH passes over the segments that it does not know, and would give wrong pixels."""
    coding = tile.coding
    return (
        coding.styles[0].is_high_throughput
        and coding.layers == 1
        and not tile.own
        and all(segment.marker in _READ_BY_OPENJPH for segment in tile.main)
        and tile.frame.components[0].depth <= _DEEPEST_FOR_OPENJPH
    )


def _decode_high_throughput(tile: LoneTile) -> Pixels:
    """imagecodecs wraps round the values that overshoot their range, so they are given room.

    Reversible coding means the same at any depth. Irreversible coding scales with the depth, so
    there the added bits are a fraction.
    """
    import imagecodecs

    depth, signed, _, _ = tile.frame.components[0]
    fraction = 0 if tile.coding.styles[0].is_reversible else _ADDED_BITS
    roomy_depth = depth + _ADDED_BITS
    if roomy_depth % 8 == 0:
        # The type that holds it needs a bit to spare.
        roomy_depth, fraction = roomy_depth + 1, fraction and fraction + 1
    roomy = (Component(roomy_depth, signed=True),) * tile.shape[0]
    codestream = bytes(tile._replace(frame=tile.frame._replace(components=roomy)))
    centred = imagecodecs.htj2k_decode(codestream, planar=True).reshape(tile.shape)
    if fraction:
        centred += 1 << fraction - 1
        centred >>= fraction
    half = 1 << depth - 1
    pixels = np.empty(tile.shape, f"{'i' if signed else 'u'}{(depth + 7) // 8}")
    np.clip(centred, -half, half - 1, out=pixels, casting="unsafe")
    if not signed:
        pixels += half
    return pixels


def _decode_subsampled_colour(codestream: bytes, frame: Frame) -> Pixels:
    """Pillow repeats the coarser samples, which imagecodecs cannot, but only in whole groups."""
    x, y, components, _ = frame
    if (
        len(components) != 3
        or components[0] != Component(8, signed=False)
        or any(
            x.start % step_x or x.stop % step_x or y.start % step_y or y.stop % step_y
            for _, _, step_x, step_y in components
        )
    ):
        raise UnsupportedError(
            "JPEG 2000 components subsampled unequally are read only as three 8-bit bands, "
            "in tiles that hold a whole number of the coarser samples"
        )
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    # Told that the bands are sRGB already, Pillow leaves their values as stored.
    size = _box(b"ihdr", struct.pack(">IIH4B", y.size, x.size, 3, 7, 7, 0, 0))
    colour = _box(b"colr", struct.pack(">3BI", 1, 0, 0, _SRGB))
    wrapper = JP2_SIGNATURE + _box(b"ftyp", b"jp2 \0\0\0\0jp2 ") + _box(b"jp2h", size + colour)
    with Jpeg2KImageFile(io.BytesIO(wrapper + b"\0\0\0\0jp2c" + codestream)) as image:
        image.load()
        return np.asarray(image).transpose(2, 0, 1)


def _box(kind: bytes, content: bytes) -> bytes:
    return (8 + len(content)).to_bytes(4) + kind + content
