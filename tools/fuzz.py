"""Coverage-guided fuzzing of the parser, the codecs and the validator.

    pip install atheris
    python tools/fuzz.py FOLDER -max_total_time=1200 -rss_limit_mb=2048 -timeout=25

FOLDER is seeded with a small file of each compression, and collects what the fuzzer finds.
"""

import contextlib
import dataclasses
import io
import random
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np

with contextlib.ExitStack() as stack:
    if __name__ == "__main__":
        import atheris

        stack.enter_context(atheris.instrument_imports(include=["nitfstream"]))
    import nitfstream as ns

LIMIT = 4 << 20


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def seeds():
    """Small files of each compression, as written to a file and to a pipe."""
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


def stream(data, limits):
    size, received = 400 + len(data) % 400, []
    pieces = (data[at : at + size] for at in range(0, len(data), size))
    try:
        for event in ns.parse(pieces, limits=limits, strip_rows=8 if len(data) % 2 else None):
            received.append(event.raw)
            if isinstance(event, ns.Block) and not event.absent:
                with contextlib.suppress(ns.NitfError):
                    assert event.pixels.shape == (len(event.bands), *event.window[2:])
    finally:
        assert data.startswith(b"".join(received))


def read_whole(data, limits):
    ns.read(data, limits=limits)


def read_window(data, limits):
    ns.read(data, window=(3, 5, 16, 16), limits=limits)


def describe(data, limits):
    for segment in ns.read_metadata(data, limits=limits).segments:
        header = segment.header
        _ = header.fields(), header.footprint, header.rpc, segment.text, segment.fields
        _ = [tre.fields for tre in header.tres]
    ns.validate(data, limits=limits)


USES = (stream, read_whole, read_window, describe)


def exercise(data, uses=USES):
    """Raises nothing, whatever the data."""
    limits = ns.Limits(**{field.name: LIMIT for field in dataclasses.fields(ns.Limits)})
    for use in uses:
        with contextlib.suppress(ns.NitfError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            use(data, limits)


def exercise_one(data):
    """One use for each input, chosen by its content, so that a finding repeats."""
    exercise(data, [USES[zlib.crc32(data) % len(USES)]])


def mutate(data, most, seed):
    """Mostly keeps the length, as a fixed-width header that has shifted is refused at once."""
    chance = random.Random(seed)
    if len(data) < 400 or chance.random() < 0.2:
        return atheris.Mutate(data, most)
    at = chance.randrange(340, len(data))
    piece = data[at : at + chance.choice((1, 2, 4, 16))]
    changed = atheris.Mutate(piece, len(piece))
    return data[:at] + changed + data[at + len(changed) :]


def main():
    with atheris.instrument_imports(include=["nitfstream"]):
        files = list(seeds())
        for file in files:  # Codecs load on first use, which must be while imports are watched.
            exercise(file)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for number, file in enumerate(files):
        (folder / f"seed-{number}").write_bytes(file)
    atheris.Setup(sys.argv, exercise_one, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
