"""JPEG 2000 codestreams made by GDAL or Pillow, and ways to take them apart and wrap them."""

import io
import struct

import numpy as np
import rasterio
from PIL import Image

import nitfstream
from tests.support import image_file, restream

COD, TLM, SOT, SOD, EOC = b"\xff\x52", b"\xff\x55", b"\xff\x90", b"\xff\x93", b"\xff\xd9"
SIZ, PLT = b"\xff\x51", b"\xff\x58"
SCENE = np.random.default_rng(8).integers(0, 256, (3, 80, 70), np.uint8)
GREY = SCENE[:1]


def wrap(data, shape=SCENE.shape, *, block=(32, 32), ic="C8", nines=False, **fields):
    bands, rows, cols = shape
    file = image_file(data, rows, cols, bands=bands, block=block, ic=ic, comrat="N080", **fields)
    return restream(file) if nines else file


def by_gdal(pixels=SCENE, block=32, **options):
    bands, rows, cols = pixels.shape
    options = {"codec": "J2K", "reversible": "YES", "quality": 100, "resolutions": 3} | options
    with rasterio.MemoryFile() as file:
        with file.open(
            "JP2OpenJPEG",
            cols,
            rows,
            bands,
            dtype=pixels.dtype,
            blockxsize=block,
            blockysize=block,
            **options,
        ) as dataset:
            dataset.write(pixels)
        return file.read()


def by_pillow(band, **options):
    stream = io.BytesIO()
    Image.fromarray(band).save(stream, "JPEG2000", no_jp2=True, **options)
    return stream.getvalue()


def cut(codestream):
    """The main header and the tile-parts."""
    start = 2
    while codestream[start : start + 2] != SOT:
        start += 2 + int.from_bytes(codestream[start + 2 : start + 4])
    main, parts = codestream[:start], []
    while codestream[start : start + 2] == SOT:
        parts.append(codestream[start : start + int.from_bytes(codestream[start + 6 : start + 10])])
        start += len(parts[-1])
    return main, parts


def join(main, parts):
    return main + b"".join(parts) + EOC


def patch(data, start, layout, *values):
    new = struct.pack(">" + layout, *values)
    return data[:start] + new + data[start + len(new) :]


def segment(marker, body):
    return marker + (len(body) + 2).to_bytes(2) + body


def reduced_by_openjpeg(file, factor):
    """Its own decoding of a lower resolution, through Pillow. For up to four bands of 8 bits."""
    with Image.open(io.BytesIO(file[file.index(b"\xff\x4f\xff\x51") :])) as image:
        # Pillow rounds the reduced size to the nearest, and OpenJPEG rounds it up.
        image._size = tuple(side + -side % factor for side in image.size)
        image.reduce = factor.bit_length() - 1
        image.load()
        return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def texture(shape, bits, signed=False):
    """A slope, with noise that spans a sixteenth of the range."""
    slope = np.indices(shape).sum(0) / sum(shape) * 15 / 16
    values = (slope + np.random.default_rng(8).random(shape) / 16) * ((1 << bits) - 2) + 1
    return (values - (signed << bits - 1)).astype(f"{'ui'[signed]}{(bits + 7) // 8}")


def image_of(file):
    return nitfstream.read_metadata(file).images[0]


def codestream_of(file):
    main, parts = cut(file[file.index(b"\xff\x4f\xff\x51") :])
    return join(main, parts)


def segments_of(data, start):
    """The markers and bodies of a header."""
    found = []
    while (marker := data[start : start + 2]) not in (SOT, SOD):
        end = start + 2 + int.from_bytes(data[start + 2 : start + 4])
        found.append((marker, data[start + 4 : end]))
        start = end
    return found


def assert_listed(file):
    """Check that TLM has the length of each tile, and that each is one part, in raster order."""
    codestream, listed = codestream_of(file), []
    bodies = [body for marker, body in segments_of(codestream, 2) if marker == TLM]
    for number, body in enumerate(bodies):
        assert body[:2] == bytes([number, 0x40])
        listed += [size for (size,) in struct.iter_unpack(">I", body[2:])]
    found = [struct.unpack_from(">HIBB", part, 4) for part in cut(codestream)[1]]
    assert found == [(number, size, 0, 1) for number, size in enumerate(listed)]
