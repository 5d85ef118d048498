import io
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nitfstream as ns
from tests.support import Pipe, chunks, codes, events_of, gdal_read, of_type

DEPTHS = [
    ("bool", None),
    ("uint8", None),
    ("uint8", 3),
    ("uint16", 12),
    ("uint16", None),
    ("int8", None),
]
DEPTHS += [("int16", 12), ("int32", None), ("uint64", None), ("float32", None), ("complex64", None)]

titles = st.text(st.characters(min_codepoint=0x21, max_codepoint=0x7E), min_size=1, max_size=20)
tres = st.lists(
    st.builds(
        ns.Tre, st.sampled_from(["ZZONE", "ZZTWO2"]), st.sampled_from([b"a", b"\xff" * 60_000])
    ),
    max_size=3,
)


def contents(sink):
    return sink.getvalue() if isinstance(sink, io.BytesIO) else bytes(sink.data)


def random_pixels(shape, dtype, nbpp=None, seed=0):
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "fc":
        return (random.normal(size=shape) * (1 + 2j if dtype.kind == "c" else 1)).astype(dtype)
    bits = 1 if dtype.kind == "b" else min(62, nbpp or 8 * dtype.itemsize)
    return (random.integers(0, 1 << bits, shape) - (dtype.kind == "i") * (1 << bits - 1)).astype(
        dtype
    )


@st.composite
def images(draw):
    dtype, nbpp = draw(st.sampled_from(DEPTHS))
    shape = draw(
        st.tuples(st.sampled_from([1, 1, 2, 3, 11]), st.integers(1, 30), st.integers(1, 30))
    )
    description = dict(zip(("bands", "rows", "cols"), shape, strict=True)) | {
        "dtype": dtype,
        "nbpp": nbpp,
        "compression": draw(st.sampled_from(["NC", "NM"])),
        "imode": draw(st.sampled_from("BPRS")),
        "block": draw(st.tuples(st.integers(4, 32), st.integers(4, 32))),
        "iid2": draw(titles),
        "tres": draw(tres),
    }
    return (
        random_pixels(shape, dtype, nbpp),
        description,
        draw(st.sampled_from(["blocks", 1, 7, 100])),
    )


def supply(image, array, description, how):
    (height, width), (_, rows, cols) = description["block"], array.shape
    for row in range(0, rows, height if how == "blocks" else how):
        if how == "blocks":
            for col in range(0, cols, width):
                image.write_block(array[:, row : row + height, col : col + width])
        else:
            strip = array[:, row : row + how].copy()
            image.write_rows(strip)
            strip[...] = 0  # A sensor reuses its buffer.


@settings(max_examples=100)
@given(
    sink=st.sampled_from([io.BytesIO, Pipe]),
    version=st.sampled_from(["NITF02.10", "NSIF01.00", "NITF02.00"]),
    declare=st.sampled_from(["counts", "in full", "nothing"]),
    pictures=st.lists(images(), max_size=2),
    others=st.fixed_dictionaries(
        {kind: st.lists(titles, max_size=2) for kind in ("graphic", "text", "des", "res")}
    ),
    as_streams=st.booleans(),
    unknown_height=st.booleans(),
    file_tres=tres,
    title=titles,
)
def test_random_files(
    sink, version, declare, pictures, others, as_streams, unknown_height, file_tres, title
):
    others = {kind: others[kind] for kind in ("graphic", "text", "des", "res")}
    sink, descriptions = sink(), [dict(description) for _, description, _ in pictures]
    if declare == "counts":  # Only the first segment can still ask for an overflow DES.
        for description in descriptions[1:]:
            description["tres"] = description["tres"][:1]
    if unknown_height and pictures and descriptions[0]["imode"] != "S":
        descriptions[0]["rows"] = None
    fields = {
        "graphic": {"sname": title},
        "text": {"txtitl": title},
        "des": {"desid": title},
        "res": {"resid": title},
    }
    keywords = {"images": descriptions}
    for kind, keyword in zip(fields, ("graphics", "texts", "des", "res"), strict=True):
        keywords[keyword] = [
            fields[kind] | ({} if as_streams else {"length": len(d)}) for d in others[kind]
        ]
    declared = {
        "in full": keywords,
        "counts": {k: len(v) for k, v in keywords.items()},
        "nothing": {},
    }
    up_front = declare == "in full"
    with ns.Writer(
        sink, version=version, ftitle=title, tres=file_tres, **declared[declare]
    ) as writer:
        for (array, _, how), description in zip(pictures, descriptions, strict=True):
            with writer.image(**({} if up_front else description)) as image:
                supply(image, array, description, how)
        for kind, items in others.items():
            for data in map(str.encode, items):
                getattr(writer, kind)(
                    chunks(data, 3) if as_streams else data, **({} if up_front else fields[kind])
                )

    file = contents(sink)
    events = events_of(file, 999, strict=True)
    end = events[-1]
    assert (end.header.version, end.header.ftitle, end.header.fl) == (version, title, len(file))
    assert list(end.header.tres) == file_tres
    assert not [finding for finding in ns.validate(file) if finding.severity == "error"]
    assert not (isinstance(sink, io.BytesIO) and of_type(events, ns.HeaderReplaced))
    for index, ((array, _, _), description) in enumerate(zip(pictures, descriptions, strict=True)):
        np.testing.assert_array_equal(ns.read(chunks(file), index), array)
        header = end.segments[index].header
        assert (header.iid2, list(header.tres)) == (description["iid2"], description["tres"])
    stops = [segment.offset for segment in end.segments[1:]] + [len(file)]
    found = [
        (s.kind.replace("symbol", "graphic"), file[stop - s.length : stop].decode())
        for s, stop in zip(end.segments, stops, strict=False)
        if s.kind != "image" and title in s.header.fields().values()
        if s.kind != "des" or s.header.desid == title
    ]
    assert found == [(kind, data) for kind, items in others.items() for data in items]


def smooth(bands, dtype, top):
    rows, cols = np.mgrid[:150, :200]
    waves = [np.sin(rows / 19 + band) * np.cos(cols / 23) for band in range(bands)]
    return ((np.array(waves) + 1) / 2 * top).astype(dtype)


@pytest.mark.parametrize("sink", [io.BytesIO, Pipe])
@pytest.mark.parametrize(
    "dtype", ["uint8", "uint16", "int16", "int32", "float32", "float64", "complex64"]
)
def test_gdal_reads_raw(sink, dtype):
    sink, array = sink(), random_pixels((2, 70, 90), dtype)
    with ns.Writer(sink, images=1, texts=1) as writer:
        with writer.image(rows=70, cols=90, bands=2, dtype=dtype, block=32) as image:
            image.write_rows(array)
        writer.text("unknown when the header went out")
    assert contents(sink)[342:354].startswith(b"9") == isinstance(sink, Pipe)
    np.testing.assert_array_equal(gdal_read(contents(sink)), array, strict=True)


def test_gdal_reads_several_bands_with_an_absent_block():
    sink, array = io.BytesIO(), random_pixels((4, 64, 64), "uint16")
    ns.write(sink, array, compression="NM", block=32, absent=[(0, 1)])
    array[:, :32, 32:] = 0
    np.testing.assert_array_equal(gdal_read(contents(sink)), array, strict=True)


@pytest.mark.parametrize("sink", [io.BytesIO, Pipe])
@pytest.mark.parametrize("form", [(1, "uint8", 255), (3, "uint8", 255), (1, "uint16", 4095)])
def test_gdal_reads_jpeg(sink, form):
    sink, array = sink(), smooth(*form)
    ns.write(sink, array, compression="C3", block=64, quality=5)
    theirs = gdal_read(contents(sink)).astype(int)
    assert abs(theirs - array).max() <= 6
    assert abs(theirs - ns.read(contents(sink))).max() <= 2


@pytest.mark.parametrize(
    "compression", ["C1", "M1", "C3", "M3", "C4", "M4", "C5", "M5", "C8", "M8"]
)
@pytest.mark.parametrize("block", [64, (64, 200)])
def test_unknown_height_gives_the_same_pixels_with_every_codec(compression, block):
    array = smooth(1, "uint8", 1.99 if "1" in compression else 7)
    known, unknown = io.BytesIO(), Pipe()
    ns.write(known, array, compression=compression, block=block)
    description = {"cols": 200, "dtype": "uint8", "compression": compression, "block": block}
    with ns.Writer(unknown, images=1) as writer, writer.image(rows=None, **description) as image:
        for row in range(0, 150, 11):
            image.write_rows(array[0, row : row + 11])
    expected = array if "3" not in compression else gdal_read(known.getvalue())
    assert abs(ns.read(chunks(contents(unknown))).astype(int) - expected).max() <= (
        "3" in compression
    )


def test_a_pipe_gets_a_plain_file_when_every_length_is_known():
    seekable, pipe, date = io.BytesIO(), Pipe(), datetime(2026, 1, 2, tzinfo=UTC)
    for sink in (seekable, pipe):
        described = {
            "images": [{"rows": 1, "cols": 2, "dtype": "u1"}],
            "texts": [{"data": "hi", "txtdt": date}],
        }
        with ns.Writer(sink, fdt=date, **described) as writer:
            with writer.image() as image:
                image.write_rows(np.ones((1, 2), "u1"))
            writer.text()
    assert contents(pipe) == contents(seekable)


def test_blocks_go_out_as_their_rows_come_in():
    pipe = Pipe()
    with (
        ns.Writer(pipe, images=1) as writer,
        writer.image(rows=None, cols=4, dtype="u1", block=2) as image,
    ):
        before = len(pipe.data)
        image.write_rows(np.arange(8, dtype="u1").reshape(2, 4))
        assert list(pipe.data[before:]) == [0, 1, 4, 5, 2, 3, 6, 7]


@pytest.mark.parametrize(("pad", "dtype"), [(7, "uint8"), (0, "int16"), (0, "float32")])
def test_blocks_of_pad_are_left_out_where_gdal_restores_them(pad, dtype):
    array = np.ones((1, 4, 4), dtype)
    array[0, :2, :3] = pad
    sink = Pipe()
    ns.write(sink, array, compression="NM", block=2, pad=pad)
    events = events_of(contents(sink))
    assert [block.absent for block in of_type(events, ns.Block)] == [True, False, False, False]
    pad_records = of_type(events, ns.SegmentData)[0].raw[-16:]
    assert pad_records == b"\xff" * 4 + bytes(4) + b"\xff" * 8
    np.testing.assert_array_equal(ns.read(contents(sink)), array)


def test_blocks_declared_absent_let_a_masked_image_stream():
    pipe = Pipe()
    description = {"rows": 2, "cols": 6, "dtype": "u1", "block": 2, "compression": "NM"}
    with ns.Writer(pipe, images=1) as writer, writer.image(absent=[(0, 1)], **description) as image:
        image.write_encoded(b"\1\2\3\4")
        assert pipe.data.endswith(b"\1\2\3\4")
        image.write_block(None)
        image.write_block(np.full((2, 2), 9, "u1"))
    assert gdal_read(pipe.data).tolist() == [[[1, 2, 0, 0, 9, 9], [3, 4, 0, 0, 9, 9]]]


def test_fields_reach_gdal(tmp_path):
    import rasterio

    lut = np.array([[0, 0, 0], [255, 128, 1]])
    corners = [(10.5, 20.0), (10.5, 20.5), (10.0, 20.5), (10.0, 20.0)]
    fields = {"fsclas": "C", "fsclsy": "US", "icom": ["one", "two"], "ftitle": "T", "isorce": "S"}
    ns.write(tmp_path / "a.ntf", np.eye(2, dtype="u1"), lut=lut, corners=corners, **fields)
    with rasterio.open(tmp_path / "a.ntf") as gdal:
        tags = gdal.tags()
        assert gdal.colormap(1)[1] == (255, 128, 1, 255)
        assert gdal.xy(0, 0) == pytest.approx((20.0, 10.5))
    assert [tags[f"NITF_{n}"] for n in ("ISCLAS", "ISCLSY", "FTITLE", "ISORCE")] == [
        "C",
        "US",
        "T",
        "S",
    ]
    assert tags["NITF_IMAGE_COMMENTS"].split() == ["one", "two"]


def test_text_takes_the_narrowest_format_and_tres_overflow():
    sink, big = io.BytesIO(), [ns.Tre("ZZBIG", b"x" * 9800)]
    with ns.Writer(sink) as writer:
        for text in ("plain", "Zürich", "Αθήνα"):
            writer.text(text, tres=big)
    texts = ns.read_metadata(sink.getvalue()).segments[:3]
    assert [(s.header.txtfmt, s.text) for s in texts] == [
        ("STA", "plain"),
        ("UT1", "Zürich"),
        ("U8S", "Αθήνα"),
    ]
    assert [(s.header.txsofl, list(s.header.tres)) for s in texts] == [(n, big) for n in (1, 2, 3)]
    assert not codes(events_of(sink.getvalue()))


class Counting:
    """A pipe that keeps only what is too small to be pixels."""

    def __init__(self):
        self.size, self.headers = 0, []

    def write(self, data):
        self.size += len(data)
        if len(data) < 1000:
            self.headers.append(bytes(data))


def test_an_image_past_the_limit_of_li_becomes_a_chain():
    sink, strip = Counting(), np.zeros((1024, 65536), "u1")
    with ns.Writer(sink, images=1) as writer:
        shape = {"rows": 150 * 1024, "cols": 65536, "dtype": "u1", "block": (1024, 0)}
        with writer.image(**shape) as image:
            for _ in range(150):
                image.write_rows(strip)
    header, first, second = sink.headers[:3]
    assert int(header[342:354]) == sink.size > 10**10
    assert header[360:363] == b"002"
    assert [int(subheader[333:341]) for subheader in (first, second)] == [97 * 1024, 53 * 1024]
    assert [subheader[-30:-14] for subheader in (first, second)] == [
        b"001000" + b"0" * 10,
        b"0020019932800000",
    ]


def test_a_chain_is_joined_when_asked():
    sink, array = Pipe(), random_pixels((1, 10_005, 2), "uint8")
    ns.write(sink, array, block=(1, 2))  # NBPC has four digits.
    file = contents(sink)
    assert ns.read(file).shape == (1, 9999, 2)
    assert (ns.read(chunks(file), join=True) == array).all()
    assert (ns.read(file, window=(9990, 0, 15, 2), join=True) == array[:, 9990:]).all()
