"""Every verb gives the same result, however its source and its sink are named."""

import contextlib
import io
import warnings

import anyio
import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support import image_file, restream

PIXELS = np.arange(48 * 64, dtype="u1").reshape(1, 48, 64)
PLAIN = image_file(PIXELS.tobytes(), 48, 64, block=(16, 64))
DATES = {"fdt": "20260101000000", "idatim": "20260101000000"}
AUX_XML = """<PAMDataset><SRS>GEOGCS["WGS 84",AUTHORITY["EPSG","4326"]]</SRS>
<GeoTransform>10, 0.001, 0, 50, 0, -0.001</GeoTransform>
<Metadata><MDI key="NITF_FHDR">NITF02.10</MDI><MDI key="NITF_FSCLAS">U</MDI>
<MDI key="NITF_FSCLSY">US</MDI><MDI key="NITF_FSCTLH">FO</MDI></Metadata></PAMDataset>"""

FORMS = {
    "path": lambda path, mode: contextlib.nullcontext(path),
    "string": lambda path, mode: contextlib.nullcontext(str(path)),
    "Link": lambda path, mode: contextlib.nullcontext(ns.Link(path)),
    "file URL": lambda path, mode: contextlib.nullcontext(path.as_uri()),
    "open file": open,
}


def blocking(function):
    return lambda *arguments: anyio.run(function, *arguments)


def with_run(consumer):
    return lambda source, sink: ns.run(source, consumer(sink)) and None


def with_arun(consumer):
    return lambda source, sink: anyio.run(ns.arun, source, consumer(sink)) and None


async def collected(items):
    async with items as opened:
        return [item async for item in opened]


def joined(events):
    return b"".join(event.raw for event in events)


def corners(tiles):
    return [(tile.window, tile.pixels.tolist()) for tile in tiles]


def fields(metadata):
    return [each.header.fields() for each in (metadata, *metadata.images)]


def write(_, sink):
    ns.write(sink, PIXELS, **DATES)


def write_by_rows(_, sink):
    with (
        ns.Writer(sink, images=1, fdt=DATES["fdt"]) as writer,
        writer.image(rows=48, cols=64, dtype="u1", idatim=DATES["idatim"]) as image,
    ):
        image.write_rows(PIXELS)


async def awrite_by_rows(_, sink):
    async with (
        ns.AsyncWriter(sink, images=1, fdt=DATES["fdt"]) as writer,
        writer.image(rows=48, cols=64, dtype="u1", idatim=DATES["idatim"]) as image,
    ):
        await image.write_rows(PIXELS)


def pack(source, sink):
    ns.pack(source, sink, set=DATES)


def pack_raw_rows(source, sink):
    ns.pack(source, sink, cols=64, dtype="u1", block=0, set=DATES)


def read_with_index(source, _):
    return ns.read(source, window=(20, 8, 4, 4), index=ns.index_blocks(source)).tolist()


# The verbs of one group must also agree with each other.
GROUPS = {
    "read": {
        "read": lambda source, _: ns.read(source).tolist(),
        "aread": lambda source, _: anyio.run(ns.aread, source).tolist(),
    },
    "index": {"index_blocks": read_with_index},
    "metadata": {
        "read_metadata": lambda source, _: fields(ns.read_metadata(source)),
        "aread_metadata": lambda source, _: fields(anyio.run(ns.aread_metadata, source)),
    },
    "parse": {
        "parse": lambda source, _: joined(ns.parse(source)),
        "aparse": lambda source, _: joined(anyio.run(collected, ns.aparse(source))),
    },
    "tiles": {
        "tiles": lambda source, _: corners(ns.tiles(source, 32)),
        "atiles": lambda source, _: corners(anyio.run(collected, ns.atiles(source, 32))),
    },
    "validate": {
        "validate": lambda source, _: ns.validate(source),
        "avalidate": lambda source, _: anyio.run(ns.avalidate, source),
    },
    "extract": {
        "extract": lambda source, sink: ns.extract(source, sink) and None,
        "run Extractor": with_run(ns.Extractor),
        "arun Extractor": with_arun(ns.Extractor),
    },
    "preview": {
        "preview": ns.preview,
        "run Previewer": with_run(ns.Previewer),
        "arun Previewer": with_arun(ns.Previewer),
    },
    "convert": {
        "convert": lambda source, sink: ns.convert(source, sink, block=32),
        "run Converter": with_run(lambda sink: ns.Converter(sink, block=32)),
        "arun Converter": with_arun(lambda sink: ns.Converter(sink, block=32)),
    },
    "finalize": {
        "finalize": ns.finalize,
        "run Finalizer": with_run(ns.Finalizer),
        "arun Finalizer": with_arun(ns.Finalizer),
    },
    "salvage": {"salvage": lambda source, sink: ns.finalize(source, sink, salvage=True)},
    "write": {"write": write, "Writer": write_by_rows, "AsyncWriter": blocking(awrite_by_rows)},
    "pack": {"pack": pack},
    "pack raw": {"pack raw rows": pack_raw_rows},
}
INPUTS = {"pack": "scene.png", "pack raw": "rows", "salvage": "cut.ntf"}
OUTPUTS = {"preview": "out.jpg", "extract": "out"}
WITHOUT_SINK = {"read", "index", "metadata", "parse", "tiles", "validate"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The inputs, in a folder whose name a URL has to quote."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "pass 12 #é").mkdir()
    (folder / "scene.ntf").write_bytes(restream(PLAIN))
    (folder / "cut.ntf").write_bytes(PLAIN[:-100])
    (folder / "rows").write_bytes(PIXELS.tobytes())
    Image.fromarray(PIXELS[0]).save(folder / "scene.png")
    (folder / "scene.png.aux.xml").write_text(AUX_XML)
    return folder


def outcome(folder, group, verb, source_form="path", sink_form="path"):
    """Return the verb's value, the bytes of each file that it made, and its warnings."""
    (room := folder / f"{verb}, {source_form} to {sink_form}").mkdir()
    with (
        warnings.catch_warnings(record=True, action="always", category=ns.NitfWarning) as caught,
        FORMS[source_form](folder / INPUTS.get(group, "scene.ntf"), "rb") as source,
        FORMS[sink_form](room / OUTPUTS.get(group, "out.ntf"), "wb") as sink,
    ):
        value = GROUPS[group][verb](source, sink)
    files = {path.name: path.read_bytes() for path in room.rglob("*") if path.is_file()}
    return value or None, files, [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("group", "verb"), [(group, verb) for group, verbs in GROUPS.items() for verb in verbs]
)
def test_every_form_of_source_and_sink_gives_the_same_result(folder, group, verb):
    expected = outcome(folder, group, next(iter(GROUPS[group])))
    assert group in WITHOUT_SINK or expected[1]
    for source_form in [form for form in FORMS if form != "path"]:
        assert outcome(folder, group, verb, source_form) == expected, source_form
    # An open file is no folder.
    sink_forms = FORMS.keys() - {"path", "open file" if group == "extract" else "path"}
    for sink_form in () if group in WITHOUT_SINK else sorted(sink_forms):
        assert outcome(folder, group, verb, "path", sink_form) == expected, sink_form
    assert list(folder.parent.iterdir()) == [folder]  # No URL was taken for a relative path.


def test_the_results_that_the_forms_share_are_right(folder):
    def output(group):
        [data] = outcome(folder, group, next(iter(GROUPS[group])))[1].values()
        return data

    assert outcome(folder, "read", "read")[0] == PIXELS.tolist()
    assert outcome(folder, "parse", "parse")[0] == restream(PLAIN)
    assert output("finalize") == PLAIN
    assert Image.open(io.BytesIO(output("preview"))).format == "JPEG"
    assert np.array_equal(Image.open(io.BytesIO(output("extract"))), PIXELS[0])
    for group in ("convert", "write", "pack raw"):
        assert np.array_equal(ns.read(output(group)), PIXELS)
    packed = ns.read_metadata(output("pack"))
    assert (packed.header.marking, packed.images[0].header.crs) == ("UNCLASSIFIED//FO", "EPSG:4326")
