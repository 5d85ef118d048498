"""Coverage-guided fuzzing of the parser, the codecs, and every job that takes a file.

    pip install atheris
    python tools/fuzz.py FOLDER -max_total_time=1800 -rss_limit_mb=2048 -timeout=25

FOLDER is seeded with a small file of each compression, and collects what the fuzzer finds.
"""

import contextlib
import dataclasses
import io
import itertools
import random
import struct
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nitfstream.format.fields.decode import field_map
from nitfstream.format.header import segment_table, with_entries

with contextlib.ExitStack() as stack:
    if __name__ == "__main__":
        import atheris

        stack.enter_context(atheris.instrument_imports(include=["nitfstream"]))
    import nitfstream as ns
    from nitfstream.export.svg import svg_lines
    from nitfstream.format import streaming_header
    from nitfstream.format.cgm.elements import ElementKind
    from nitfstream.format.cgm.interpreter import picture_of
    from nitfstream.format.metadata import holds_metafile
    from nitfstream.format.rpf import RpfComponent
    from nitfstream.format.segments import OVERLAID, SegmentEntry
    from nitfstream.parser.events import state_of
    from nitfstream.raster.overlays import overlay_for
    from nitfstream.raster.thumbnail import Figure, compose

LIMIT = 4 << 20
GRID = (0.5, 0, 500_000, 0, -0.5, 4_000_000)
MODEL = {
    **{f"{axis}_off": 0 for axis in ("line", "samp", "lat", "long", "height")},
    **{f"{axis}_scale": 9 for axis in ("line", "samp", "lat", "long", "height")},
    **{f"{axis}_den_coeff": [1] + [0] * 19 for axis in ("line", "samp")},
    "line_num_coeff": [0, 0, -1] + [0] * 17,
    "samp_num_coeff": [0, 1] + [0] * 18,
}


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

    ends = [ElementKind.END_PICTURE, ElementKind.END_METAFILE]
    parts = [spell(kind, 1) for kind in ElementKind if kind.group < 3 and kind not in ends]
    for style in (0, 1, 3):
        parts += (spell(kind, style) for kind in ElementKind if kind.group in (3, 5))
        parts += (spell(kind, 20, 31, 42, 9, 13) for kind in ElementKind if kind.group == 4)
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


def streamed(file, reach):
    """A plain file with one image and no DES, sent with 9s and a trailer that repeats `reach`
    bytes after the file header."""
    metadata = ns.read_metadata(file)
    header, body = metadata.header, file[metadata.header.hl :]
    subheader = b"DE" + b"STREAMING_FILE_HEADER".ljust(25) + b"01U" + b" " * 166 + b"0000"
    size = header.hl + 13 + reach
    entries = [
        *segment_table(header).entries,
        SegmentEntry(ns.SegmentKind.DES, 0, len(subheader), size + 22),
    ]
    true = with_entries(header, entries)
    first = with_entries(header, [entries[0]._replace(data=None), *entries[1:]])
    return bytes(first) + body + subheader + streaming_header.wrap(bytes(true) + body[:reach])


def written(array, **options):
    ns.write(sink := io.BytesIO(), array, **options)
    return sink.getvalue()


def map_frame():
    """A VQ image with an RPF location table and a coverage section."""
    codebook = np.arange(256, dtype="u1").reshape(16, 4, 4)
    lut = np.arange(768).reshape(256, 3) % 256

    def build(table_start, data_start):
        places = {
            RpfComponent.COVERAGE: (96, table_start + 54),
            RpfComponent.DISPLAY: (9, data_start),
            RpfComponent.COMPRESSION: (6, data_start + 9),
            RpfComponent.LOOKUP: (300, data_start + 15),
        }
        table = struct.pack(">HIHHI", 54, 14, len(places), 10, 0)
        table += b"".join(struct.pack(">HII", part, *place) for part, place in places.items())
        table += struct.pack(">12d", 1, 1, 0, 1, 1, 2, 0, 2, 5, 5, 0.1, 0.1)
        name = struct.pack(">BH12s29xI", 0, 48, b"0000001A.ON1", table_start)
        sink = io.BytesIO()
        with ns.Writer(sink, tres=[ns.Tre("RPFHDR", name, "udhd")]) as writer:
            shape = {"rows": 32, "cols": 32, "dtype": "u1", "block": 16, "lut": lut}
            tres = [ns.Tre("RPFIMG", table, "udid")]
            with writer.image(compression="C4", codebook=codebook, tres=tres, **shape) as image:
                image.write_rows(np.arange(1024).reshape(1, 32, 32).astype("u1"))
        return sink.getvalue()

    draft = build(0, 0)
    data_start = len(draft) - ns.read_metadata(draft).images[0].length
    return build(draft.index(b"RPFIMG") + 11, data_start)


def layout_seeds():
    """Long replacements, a map frame, a place with a sensor model, joined and overflowing files."""
    grey = (np.add.outer(np.arange(24), np.arange(32)) * 4).astype("u1")[None]
    for options in ({}, {"compression": "NM", "absent": [(0, 1)]}, {"compression": "C3"}):
        file = written(grey, block=16, **options)
        yield streamed(file, ns.read_metadata(file).header.lish[0] + 60)
    yield map_frame()
    yield written(np.concatenate([grey] * 2) / 2, block=8, imode="S")
    yield written(grey, compression="C8", block=0, crs="EPSG:32633", transform=GRID)
    yield written(grey, block=0, crs="EPSG:4326", transform=(1e-5, 0, 9, 0, -1e-5, 45), rpc=MODEL)
    with ns.Writer(sink := Pipe(), images=2, texts=1) as writer:
        shape = {"rows": 24, "cols": 32, "dtype": "u1", "block": 16}
        with writer.image(late=["corners", "tres"], **shape) as image:
            image.write_rows(grey)
            image.update(corners=[(1, 1), (1, 2), (0, 2), (0, 1)], tres=[ns.Tre("ZZTEST", b"x")])
        with writer.image(ialvl=1, iloc=(24, 0), **shape) as image:
            image.write_rows(grey)
        writer.text("text")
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
        _ = header.crs, header.transform, header.pixel_rpc, header.marking
        _ = [tre.fields for tre in header.tres]
    ns.validate(data, limits=limits)


def draw(data, limits):
    """Whatever the bytes of a graphic, it gives a picture and well-formed SVG, and no error."""
    segments, pieces = ns.read_metadata(data, limits=limits).segments, []
    try:
        for at, segment in enumerate(segments):
            if (header := segment.header).kind in OVERLAID:
                content = data[segment.offset + len(bytes(header)) :][: segment.length]
                overlay = overlay_for(header, content)
                pieces += [Figure(at, overlay.box, overlay.paint)] if overlay.box else []
                if holds_metafile(header):
                    lines = svg_lines(header, picture_of(header, content).shapes)
                    ElementTree.fromstring("".join(lines).encode())
        assert max(compose([each.header for each in segments], pieces, (0, 0, 0), 99).size) <= 99
    except ns.NitfError as error:
        raise AssertionError("a graphic has stopped the file") from error


def choices(data):
    """A source and a selection. They follow from the data, so that a finding repeats."""
    chance = random.Random(data)
    selection = {
        "window": chance.choice([None, None, (3, 5, 16, 16), (16, 16, 8, 16), (23, 31, 1, 1)]),
        "bands": chance.choice([None, None, None, [0], [1, 0]]),
        "reduce": chance.choice([1, 1, 2, 8]),
    }
    return chance, chance.choice([bytes, Pipe])(data), selection


def read_part(data, limits):
    chance, source, selection = choices(data)
    part = ns.read(source, join=chance.random() < 0.3, limits=limits, **selection)
    if window := selection["window"]:
        assert part.shape[1:] == tuple(-(-side // selection["reduce"]) for side in window[2:])


def cut_tiles(data, limits):
    chance, source, selection = choices(data)
    del selection["window"]
    size, overlap = chance.choice([(7, 2), (16, 0), (64, 9)])
    tiles = ns.tiles(source, size=size, overlap=overlap, limits=limits, **selection)
    with contextlib.closing(tiles):
        first = list(itertools.islice(tiles, 200))
    like = comparable(data, limits) if isinstance(source, Pipe) else data
    whole = ns.read(like, limits=limits, **selection)
    for tile in first:
        row, col, height, width = tile.window
        assert tile.pixels.tobytes() == whole[:, row : row + height, col : col + width].tobytes()


def extract(data, limits):
    chance, source, selection = choices(data)
    options = {"format": chance.choice(["tif", "cog", "npy", "png"]), "join": chance.random() < 0.3}
    with tempfile.TemporaryDirectory() as folder:
        ns.extract(source, folder, limits=limits, **options, **selection)


def preview(data, limits):
    ns.preview(choices(data)[1], io.BytesIO(), size=16, limits=limits)


def convert(data, limits):
    chance, source, selection = choices(data)
    coding = chance.choice([None, None, "NC", "NM", "C3", "C5", "C8", "M8"])
    sink = chance.choice([io.BytesIO, Pipe])()
    ns.convert(source, sink, compression=coding, limits=limits, **selection)
    check_whole(sink.getvalue())


EDITS = [
    {"set": {"ftitle": "New", "image.iid2": "Harbour"}},
    {"set": {"image:0.icom": ["A comment"], "fsclas": "R", "fsclsy": "US"}},
    {"drop": ["text"]},
    {"drop": ["image:0"]},
    {"drop_tres": ["ZZTEST", "BLOCKA", "RPFHDR"]},
    {"add_tres": {"image:0": [ns.Tre("ZZMORE", b"y")], "file": [ns.Tre("ZZMORE", b"z")]}},
    {"add_tres": {"image": [ns.Tre("ZZLONG", bytes(99_985))]}},
]


def edit(data, limits):
    chance, source, _ = choices(data)
    sink = chance.choice([io.BytesIO, Pipe])()
    ns.convert(source, sink, limits=limits, **(chance.choice(EDITS) | chance.choice(EDITS)))
    check_whole(sink.getvalue())


def finalize(data, limits):
    chance, source, _ = choices(data)
    ns.finalize(source, chance.choice([io.BytesIO, Pipe])(), limits=limits)


def salvage(data, limits):
    cut = data[: round(len(data) * random.Random(data).uniform(0.4, 1.1))]
    ns.finalize(cut, sink := io.BytesIO(), salvage=True, limits=limits)
    check_whole(sink.getvalue())
    if ns.read_metadata(sink.getvalue()).images and len(cut) < len(data):
        whole = ns.read(comparable(data, limits), limits=limits)
        first = ns.read_metadata(data).images[0]
        replaced = state_of([*ns.parse(data, limits=limits)][-1]).replacement
        if len(replaced) <= first.offset:
            check_blocks(sink.getvalue(), whole, limits)


def comparable(data, limits):
    """A source with a stream's pixels. One that can seek may find a trailer that a stream loses."""
    anomalies = (event for event in ns.parse(data, limits=limits) if isinstance(event, ns.Anomaly))
    return Pipe(data) if any(anomaly.code == "no-trailer" for anomaly in anomalies) else data


def check_blocks(file, whole, limits):
    """Each block that the first image has holds the same pixels as in the whole file."""
    for event in ns.parse(file, limits=limits):
        if isinstance(event, ns.Block) and not (event.image or event.absent):
            row, col, height, width = event.window
            true = whole[list(event.bands), row : row + height, col : col + width]
            assert event.pixels[:, : true.shape[1]].tobytes() == true.tobytes()


def check_whole(file):
    """What a job has written without an error has true lengths, whatever its data holds."""
    try:
        ns.read_metadata(file)
    except ns.NitfError as error:
        raise AssertionError("the output does not parse") from error


USES = (stream, read_whole, read_window, describe, draw)
JOBS = (read_part, cut_tiles, extract, preview, convert, edit, finalize, salvage)


def exercise(data, uses=USES):
    """Raises nothing, whatever the data."""
    limits = ns.Limits(**{field.name: LIMIT for field in dataclasses.fields(ns.Limits)})
    for use in uses:
        with contextlib.suppress(ns.NitfError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            use(data, limits)


def exercise_one(data):
    """One use for each input, chosen by its content, so that a finding repeats."""
    uses = USES + JOBS
    exercise(data, [uses[zlib.crc32(data) % len(uses)]])


def with_other_field(data, chance):
    """The file with a field of one of its headers at an extreme, such as a far larger size."""
    starts = []
    with contextlib.suppress(ns.NitfError), warnings.catch_warnings(action="ignore"):
        for event in itertools.islice(ns.parse(data), 200):
            if isinstance(event, ns.FileStart | ns.SegmentStart):
                starts.append(event)
    if not starts:
        return data
    event = chance.choice(starts)
    cells = [
        cell for cell in field_map(event.header).cells() if cell.raw.strip() and len(cell.raw) < 15
    ]
    cell = chance.choice(cells)
    width, at = len(cell.raw), event.offset + cell.offset
    values = [b" ", b"-1", *chance.sample(b"B S P R C SI NM M3 M8 RGB LU NODISPLY".split(), 3)]
    values = [value.ljust(width) for value in values]
    if cell.raw.isdigit():
        old = int(cell.raw)
        numbers = (0, 1, old + 1, abs(old - 1), old * 2, old // 2, old * 100, 10**width - 2)
        values = values[:2] + [b"%0*d" % (width, number) for number in numbers] + [b"9" * width]
    return data[:at] + chance.choice(values)[:width] + data[at + width :]


def mutate(data, most, seed):
    """Mostly keeps the length, as a fixed-width header that has shifted is refused at once."""
    chance = random.Random(seed)
    if len(data) < 400 or chance.random() < 0.2:
        return atheris.Mutate(data, most)
    if chance.random() < 0.2:
        return with_other_field(data, chance)[:most]
    at = chance.randrange(340, len(data))
    piece = data[at : at + chance.choice((1, 2, 4, 16))]
    changed = atheris.Mutate(piece, len(piece))
    return data[:at] + changed + data[at + len(changed) :]


def main():
    with atheris.instrument_imports(include=["nitfstream"]):
        files = [*seeds(), *graphic_seeds(), *layout_seeds()]
        for file in files:  # Codecs load on first use, which must be while imports are watched.
            exercise(file, USES + JOBS)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for number, file in enumerate(files):
        (folder / f"seed-{number}").write_bytes(file)
    atheris.Setup(sys.argv, exercise_one, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
