"""Helpers for tests. Files are spelt out here from the standard, not made by our writer."""

import hashlib
import io
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np

import nitfstream

ROOT = Path(__file__).resolve().parents[2]
CORPUS = Path(os.environ.get("NITFSTREAM_CORPUS") or ROOT.parent / "shared" / "corpus")
COMMAND = [sys.executable, "-m", "nitfstream"]

_EXPECTED_FILE = CORPUS / "expected.json"
EXPECTED = json.loads(_EXPECTED_FILE.read_text()) if _EXPECTED_FILE.exists() else {}

SECURITY = b"U" + b" " * 166
DATE = b"20260101000000"
_WIDTHS = {"images": (6, 10), "graphics": (4, 6), "texts": (4, 5), "des": (4, 9), "res": (4, 7)}


def corpus_names(keep=lambda entry: True):
    """For `parametrize`. With no corpus there is still one case, for the fixture to skip."""
    return [name for name, entry in EXPECTED.items() if keep(entry)] or ["missing"]


def digest(array):
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()


def extension(tres=b"", overflow=0):
    return b"%05d%03d" % (len(tres) + 3, overflow) + tres if tres or overflow else b"00000"


def image_subheader(
    rows,
    cols,
    *,
    bands=1,
    block=None,
    nbpp=8,
    abpp=None,
    pvtype="INT",
    imode="B",
    ic="NC",
    comrat="00.0",
    irep=None,
    luts=(),
    tres=b"",
    overflow=0,
    levels=(1, 0),
    location=(0, 0),
):
    """`block` is (height, width), and 0 stands for the whole extent. `luts` go to every band."""
    height, width = block or (rows, cols)
    down = 9999 if rows is None else -(-rows // (height or rows))
    irep = irep or ("MONO" if bands == 1 else "MULTI")
    names = {"RGB": ["R", "G", "B"], "YCbCr601": ["Y", "Cb", "Cr"], "RGB/LUT": ["LU"]}
    tables = b"%d%05d" % (len(luts), len(luts[0])) + b"".join(map(bytes, luts)) if luts else b"0"
    parts = [
        f"IM{'IMAGE':10}{DATE.decode()}{'':97}{SECURITY.decode()}0{'':42}",
        f"{rows or 99999999:08}{cols:08}{pvtype:3}{irep:8}{'VIS':8}{abpp or nbpp:02}R 0{ic}",
        "" if ic in ("NC", "NM") else f"{comrat:4}",
        f"{bands}" if bands < 10 else f"0{bands:05}",
        *(f"{name:8}N   ".encode() + tables for name in names.get(irep, ["M"] * bands)),
        f"0{imode}{-(-cols // (width or cols)):04}{down:04}{width:04}{height:04}{nbpp:02}",
        f"{levels[0]:03}{levels[1]:03}{location[0]:05}{location[1]:05}1.0 00000",
        extension(tres, overflow),
    ]
    return b"".join(part.encode() if isinstance(part, str) else part for part in parts)


def text_subheader(txtfmt=b"STA"):
    return b"TETEXT   000" + DATE + b" " * 80 + SECURITY + b"0" + txtfmt + b"00000"


def des_subheader(desid="TEST", link=b"", user=b""):
    return f"DE{desid:25}01".encode() + SECURITY + link + b"%04d" % len(user) + user


def mask_table(offsets=(), *, pad=b"", pad_bits=0, padded=(), preamble=0):
    """None in `offsets` is an absent block. `preamble` bytes lie between table and blocks."""
    records = [0xFFFFFFFF if at is None else at for at in (*offsets, *padded)]
    size = 10 + len(pad) + 4 * len(records) + preamble
    head = struct.pack(">IHHH", size, 4 * bool(offsets), 4 * bool(padded), pad_bits)
    return head + pad + struct.pack(f">{len(records)}I", *records)


def nitf_file(**segments):
    """A 2.1 file. Each of `images`, `graphics`, `texts`, `des`, `res` lists (subheader, data)."""
    start = b"NITF02.1003BF01STATION   " + DATE + b" " * 80 + SECURITY + b"0" * 11 + bytes(3)
    return _assemble(start + b" " * 42, segments, b"0" * 10)


def image_file(data, rows, cols, **subheader):
    return nitf_file(images=[(image_subheader(rows, cols, **subheader), bytes(data))])


def restream(file, *, every_length=True, first_subheader=None):
    """A plain 2.1 file as sent with 9s and a trailer.

    Without `every_length`, HL and the subheader lengths stay true. `first_subheader` is sent in
    place of the first one, and the trailer then reaches through the true one.
    """
    start, segments, tail = _disassemble(file)
    body = _body(segments)
    reach = len(first_subheader or b"")
    subheader = des_subheader("STREAMING_FILE_HEADER")
    size = len(file) - len(body) + 13 + reach
    segments["des"].append((subheader, bytes(size + 22)))
    replacement = _assemble(start, segments, tail)[:size]
    digits = b"%07d" % size
    trailer = digits + b"\x0a\x6e\x1d\x97" + replacement + b"\x0e\xca\x14\xbf" + digits
    segments["des"][-1] = (subheader, trailer)
    nines = _assemble(start, segments, tail, unknown="all" if every_length else "data")
    return nines[: size - reach] + (first_subheader or b"") + nines[size:]


def _body(segments):
    return b"".join(a + b for kind in _WIDTHS for a, b in segments.get(kind, ()))


def _assemble(start, segments, tail, unknown=None):
    def spell(value, width, hidden):
        return b"9" * width if hidden else b"%0*d" % (width, value)

    table = b""
    for kind, (subheader_width, data_width) in _WIDTHS.items():
        table += b"%03d" % len(segments.get(kind, ()))
        for subheader, data in segments.get(kind, ()):
            table += spell(len(subheader), subheader_width, unknown == "all")
            table += spell(len(data), data_width, unknown)
        table += b"000" if kind == "graphics" else b""
    size, body = 360 + len(table) + len(tail), _body(segments)
    lengths = spell(size + len(body), 12, unknown) + spell(size, 6, unknown == "all")
    return start + lengths + table + tail + body


def _disassemble(file):
    table, body = io.BytesIO(file[360:]), io.BytesIO(file[int(file[354:360]) :])
    segments = {}
    for kind, widths in _WIDTHS.items():
        count = int(table.read(3))
        segments[kind] = [
            tuple(body.read(int(table.read(w))) for w in widths) for _ in range(count)
        ]
        table.read(3 if kind == "graphics" else 0)
    return file[:342], segments, file[360 + table.tell() : int(file[354:360])]


def chunks(data, size=65536):
    """A source that cannot seek."""
    return (data[at : at + size] for at in range(0, len(data), size))


def events_of(data, size=65536, **options):
    return list(nitfstream.parse(chunks(data, size), **options))


def events_until_error(data, size=65536, **options):
    events = []
    try:
        events.extend(nitfstream.parse(chunks(data, size), **options))
    except nitfstream.NitfError as error:
        return events, error
    return events, None


def of_type(events, kind):
    return [event for event in events if isinstance(event, kind)]


def codes(events):
    return [event.code for event in of_type(events, nitfstream.Anomaly)]


def assemble(events, image=0):
    """An image from its `Block` events, each pixel given exactly once."""
    blocks = [block for block in of_type(events, nitfstream.Block) if block.image == image]
    shape = (
        max(block.bands[-1] for block in blocks) + 1,
        max(block.window.row + block.window.height for block in blocks),
        max(block.window.col + block.window.width for block in blocks),
    )
    array, given = np.zeros(shape, blocks[0].pixels.dtype), np.zeros(shape, np.uint8)
    for block in blocks:
        row, col, height, width = block.window
        where = (list(block.bands), slice(row, row + height), slice(col, col + width))
        array[where] = block.pixels
        given[where] += 1
    assert (given == 1).all()
    return array


def outline(events):
    """Events in a form that does not depend on chunking: adjacent `SegmentData` is merged."""
    merged = []
    for event in events:
        name = type(event).__name__
        if name == "SegmentData" and merged and merged[-1][0] == name:
            merged[-1][2].extend(event.raw)
        else:
            about = getattr(event, "window", None) or getattr(event, "message", None)
            merged.append((name, event.offset, bytearray(event.raw), about))
    return merged


class Pipe:
    """A sink that cannot seek."""

    def __init__(self):
        self.data = bytearray()

    def write(self, chunk):
        self.data += chunk
        return len(chunk)


def gdal_read(data, image=None):
    import rasterio

    with rasterio.MemoryFile(bytes(data), ext=".ntf") as file:
        name = file.name if image is None else f"NITF_IM:{image}:{file.name}"
        with rasterio.open(name) as dataset:
            return dataset.read()


def run(*arguments, stdin=b"", cwd=None):
    """Run the command line in a process of its own."""
    command = [*COMMAND, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run(
        command, input=stdin, capture_output=True, cwd=cwd, env=environment, timeout=120
    )
