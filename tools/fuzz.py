"""Coverage-guided fuzzing of the parser, the codecs, the validator and the drawing of graphics.

    pip install atheris
    python tools/fuzz.py FOLDER -max_total_time=1200 -rss_limit_mb=2048 -timeout=25

FOLDER is seeded with a small file of each compression, and collects what the fuzzer finds.
"""

import contextlib
import dataclasses
import io
import random
import struct
import sys
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

with contextlib.ExitStack() as stack:
    if __name__ == "__main__":
        import atheris

        stack.enter_context(atheris.instrument_imports(include=["nitfstream"]))
    import nitfstream as ns
    from nitfstream.export.svg import svg_lines
    from nitfstream.format.cgm.elements import Kind, holds_metafile
    from nitfstream.format.cgm.picture import picture_of
    from nitfstream.raster.overlays import KINDS, overlay_for
    from nitfstream.raster.scene import Figure, compose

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
        (grey, {"compression": "CD"}),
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


def metafile():
    """Every element of the profile, with each primitive in three styles."""

    def spell(kind, *numbers):
        once, _, repeated = kind.parameters.partition("*")
        letters = b"\4Text" if kind.parameters.endswith("s") else b""
        layout = (once + repeated * 2).rstrip("s")
        data = struct.pack(f">{layout}", *(numbers * len(layout))[: len(layout)]) + letters
        word = kind.group << 12 | kind.number << 5 | len(data)
        return word.to_bytes(2) + data + bytes(len(data) % 2)

    ends = [Kind.END_PICTURE, Kind.END_METAFILE]
    parts = [spell(kind, 1) for kind in Kind if kind.group < 3 and kind not in ends]
    for style in (0, 1, 3):
        parts += (spell(kind, style) for kind in Kind if kind.group in (3, 5))
        parts += (spell(kind, 20, 31, 42, 9, 13) for kind in Kind if kind.group == 4)
    return b"".join([*parts, *map(spell, ends)])


def graphic_seeds():
    """A graphic of NITF 2.1, and the symbols and a label of NITF 2.0."""
    palette = {"nbpp": 2, "scolor": "C", "nelut": 3, "dlut": bytes(range(9))}
    for version in ("2.1", "2.0"):
        sink = io.BytesIO()
        with warnings.catch_warnings(action="ignore"), ns.Writer(sink, version=version) as writer:
            writer.graphic(metafile(), sloc=(50, 50))
            if version == "2.0":
                writer.graphic(bytes(range(9)), stype="B", nlips=6, npixpl=6, **palette)
                writer.label("Label", ltc=(9, 9, 9), lbc=(1, 1, 1), lcw=8)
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


def draw(data, limits):
    """Whatever the bytes of a graphic, it gives a picture and well-formed SVG, and no error."""
    segments, pieces = ns.read_metadata(data, limits=limits).segments, []
    try:
        for at, segment in enumerate(segments):
            if (header := segment.header).kind in KINDS:
                content = data[segment.offset + len(bytes(header)) :][: segment.length]
                overlay = overlay_for(header, content)
                pieces += [Figure(at, overlay.box, overlay.paint)] if overlay.box else []
                if holds_metafile(header):
                    lines = svg_lines(header, picture_of(header, content).shapes)
                    ElementTree.fromstring("".join(lines).encode())
        assert max(compose([each.header for each in segments], pieces, (0, 0, 0), 99).size) <= 99
    except ns.NitfError as error:
        raise AssertionError("a graphic has stopped the file") from error


USES = (stream, read_whole, read_window, describe, draw)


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
        files = [*seeds(), *graphic_seeds()]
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
