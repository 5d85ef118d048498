"""Coverage-guided fuzzing of the parser, the codecs and the validator.

    pip install atheris
    python tools/fuzz.py FOLDER -max_total_time=1200 -rss_limit_mb=2048 -timeout=25

FOLDER is seeded with a small file of each compression, and collects what the fuzzer finds.
"""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import numpy as np

LIMIT = 4 << 20


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def seeds():
    """Small files of each compression, as written to a file and to a pipe."""
    import nitfstream as ns

    grey = (np.add.outer(np.arange(24), np.arange(32)) * 4).astype("u1")[None]
    colour, deep = np.concatenate([grey, grey[:, ::-1], 255 - grey]), grey.astype("u2") * 16
    codebook = np.arange(256, dtype="u1").reshape(16, 4, 4)
    images = [
        (colour, {"compression": "NC", "imode": "R"}),
        (deep, {"compression": "NM", "nbpp": 12, "pad": 0}),
        (grey > 99, {"compression": "C1"}),
        (grey, {"compression": "C3", "minima": True, "directories": True}),
        (colour, {"compression": "M3", "subsampling": "2x2", "absent": [(0, 1)]}),
        (colour, {"compression": "C3", "irep": "MULTI"}),
        (deep, {"compression": "C3"}),
        (grey, {"compression": "M4", "codebook": codebook}),
        (deep, {"compression": "C5"}),
        (colour, {"compression": "C8"}),
        (grey, {"compression": "M8", "absent": [(1, 0)]}),
    ]
    tres = [ns.Tre.from_fields("BLOCKA", block_instance=1), ns.Tre("ZZTEST", b"x")]
    corners = [(1, 1), (1, 2), (0, 2), (0, 1)]
    for array, options in images:
        for sink, rows in ((io.BytesIO(), 24), (Pipe(), 24), (Pipe(), None)):
            with ns.Writer(sink, images=1, texts=1, des=1, fdt="20260101000000") as writer:
                shape = {"bands": len(array), "rows": rows, "cols": 32, "dtype": array.dtype}
                with writer.image(
                    block=16, tres=tres, corners=corners, **shape, **options
                ) as image:
                    image.write_rows(array)
                writer.text("text", txtdt="20260101000000")
                writer.des(b"<a/>", desid="XML_DATA_CONTENT")
            yield sink.getvalue()


def exercise(data):
    """Raises nothing, whatever the data."""
    import nitfstream as ns

    names = ("block_bytes", "decoded_bytes", "held_bytes", "read_bytes", "metadata_bytes")
    limits = ns.Limits(**dict.fromkeys(names, LIMIT))
    size = 97 + len(data) % 400
    received, strip_rows = [], 8 if len(data) % 2 else None
    with contextlib.suppress(ns.NitfError):
        pieces = (data[at : at + size] for at in range(0, len(data), size))
        for event in ns.parse(pieces, limits=limits, strip_rows=strip_rows):
            received.append(event.raw)
            if isinstance(event, ns.Block) and not event.absent:
                with contextlib.suppress(ns.NitfError):
                    assert event.pixels.shape == (len(event.bands), *event.window[2:])
            elif isinstance(event, ns.SegmentEnd):
                header = event.segment.header
                _ = header.fields(), header.footprint, header.rpc, event.segment.text
                _ = [tre.fields for tre in header.tres], event.segment.fields
    assert data.startswith(b"".join(received))
    with contextlib.suppress(ns.NitfError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ns.read(data, window=(3, 5, 16, 16) if strip_rows else None, limits=limits)
    with contextlib.suppress(ns.NitfError):
        ns.validate(data, limits=limits)


def main():
    import atheris

    with atheris.instrument_imports(include=["nitfstream"]):
        files = list(seeds())
        for file in files:  # Codecs load on first use, which must be while imports are watched.
            exercise(file)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for number, file in enumerate(files):
        (folder / f"seed-{number}").write_bytes(file)
    atheris.Setup(sys.argv, exercise)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
