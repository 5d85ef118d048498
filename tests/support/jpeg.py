"""JPEG streams spelt out from the standard, and files that hold them."""

import io
import struct

import imagecodecs
import numpy as np
from PIL import Image

from nitfstream import Block
from tests.support import image_file, of_type, restream

SOI, EOI = b"\xff\xd8", b"\xff\xd9"
SOF0, SOF1, SOF3, DHT, SOS, DQT, DRI, APP6, APP7 = b"\xc0\xc1\xc3\xc4\xda\xdb\xdd\xe6\xe7"


def scene(bands=1, rows=64, cols=48, bits=8, seed=0):
    values = np.random.default_rng(seed).integers(1, 1 << bits, (bands, rows, cols))
    return values.astype(np.uint8 if bits <= 8 else np.uint16)


def pillow(pixels, **options):
    out = io.BytesIO()
    image = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    image.save(out, "JPEG", **({"restart_marker_rows": 1} | options))
    return out.getvalue()


def reference(stream):
    pixels = imagecodecs.jpeg_decode(stream)
    return pixels[None] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)


def segment(code, payload):
    return bytes((0xFF, code)) + struct.pack(">H", len(payload) + 2) + payload


def take_apart(stream):
    """The (code, payload) of each header, and the coded data."""
    headers, at = [], 2
    while not headers or headers[-1][0] != SOS:
        end = at + 2 + int.from_bytes(stream[at + 2 : at + 4])
        headers.append((stream[at + 1], stream[at + 4 : end]))
        at = end
    return headers, stream[at:-2]


def put_together(headers, coded):
    return SOI + b"".join(segment(*header) for header in headers) + coded + EOI


def scan_per_band(streams, ids=None):
    """Grey streams spliced into one frame. Each scan redefines table 0."""
    ids = ids or range(len(streams))
    code, size = next((c, p[:5]) for c, p in take_apart(streams[0])[0] if c in (SOF0, SOF1, SOF3))
    components = b"".join(bytes((number, 0x11, 0)) for number in ids)
    parts = [SOI, segment(code, size + bytes([len(streams)]) + components)]
    for number, stream in zip(ids, streams, strict=True):
        (*headers, (_, scan)), coded = take_apart(stream)
        parts += [segment(*header) for header in headers if header[0] in (DQT, DHT, DRI)]
        parts += [segment(SOS, bytes((1, number)) + scan[2:]), coded]
    return b"".join(parts) + EOI


def wrap(data, shape, *, ic="C3", unknown=False, **fields):
    bands, rows, cols = shape
    file = image_file(data, rows, cols, bands=bands, ic=ic, **fields)
    return restream(file) if unknown else file


def blocks_of(events):
    return of_type(events, Block)
