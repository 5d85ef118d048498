"""What callers naturally give is taken, and a refused call leaves the writer able to go on."""

import io
import threading

import anyio
import numpy as np
import pytest

import nitfstream as ns
from tests.support import Pipe, gdal_read
from tests.support.cgm import metafile

ARRAY = np.arange(16, dtype="u1").reshape(4, 4)
IMAGE = {"rows": 4, "cols": 4, "dtype": "u1"}


def written(pixels, dtype, **options):
    sink = io.BytesIO()
    with ns.Writer(sink) as writer, writer.image(rows=1, cols=2, dtype=dtype, **options) as image:
        image.write_rows(pixels)
    return sink.getvalue()


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([0, 255], "u1"), ([-32768, 32767], "i2"), ([0, 1], "?"), ([0.5, -3], "f4"), ([1, 2j], "c8")],
)
def test_values_that_fit_are_taken_from_a_wider_type(values, dtype):
    assert gdal_read(written(values, dtype)).tolist() == [[values]]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([0, 256], "u1"),
        ([-1, 0], "u8"),
        ([0, 2], "?"),
        (np.array([0, 128], "u1"), "i1"),
        ([1e300, 0], "f4"),
        ([1j, 0], "f4"),
        ([[1], [1, 2]], "u1"),
    ],
)
def test_values_that_do_not_fit_are_refused(values, dtype):
    with pytest.raises(ns.UsageError):
        written(values, dtype)


def test_write_stores_the_type_that_is_asked_for():
    sink = io.BytesIO()
    absent, block = np.array([[0, 0], [1, 1]]), np.array([2, 2])
    ns.write(sink, ARRAY, dtype="u2", compression="NM", absent=absent, block=block, icom="One")
    pixels = gdal_read(sink.getvalue())
    assert pixels.dtype == "u2"
    assert (pixels == ARRAY * np.kron([[0, 1], [1, 0]], np.ones((2, 2)))).all()


@pytest.mark.parametrize(
    "options",
    [
        {"nbpp": "8"},
        {"abpp": "8"},
        {"imode": "X"},
        {"tres": ns.Tre("ZZ", b"x")},
        {"compression": "NM", "absent": [1]},
        {"lut": [[1], [1, 2]]},
        {"lutd": 3},
        {"lutd": [[b"a", b"ab", b"a"]]},
        {"version": []},
        {"rows": 3},
    ],
    ids=str,
)
def test_options_of_the_wrong_type(options):
    with pytest.raises(ns.UsageError):
        ns.write(Pipe(), ARRAY, **options)


@pytest.mark.parametrize(
    "declared", [{"images": IMAGE}, {"images": 1.0}, {"texts": ["a"]}, {"texts": [{"length": "1"}]}]
)
def test_declarations_of_the_wrong_type(declared):
    with pytest.raises(ns.UsageError):
        ns.Writer(Pipe(), **declared).__enter__()


def test_the_writer_goes_on_after_bad_data_or_levels(tmp_path):
    pipe = Pipe()

    def refuses(error, call, *arguments, **keywords):
        before = len(pipe.data)
        with pytest.raises(error):
            call(*arguments, **keywords)
        assert len(pipe.data) == before

    with ns.Writer(pipe, images=1, graphics=1, texts=[{}], des=1) as writer:
        with writer.image(**IMAGE) as image:
            refuses(ns.UsageError, image.write_encoded, "sixteen letters!")
            image.write_rows(ARRAY)
        refuses(ns.UsageError, writer.graphic, "drawing.cgm")
        refuses(FileNotFoundError, writer.graphic, tmp_path / "missing.cgm")
        refuses(ns.UsageError, writer.graphic, b"CGM", sdlvl=1)
        refuses(ns.UsageError, writer.graphic, b"CGM", sdlvl=2, salvl=2)
        refuses(ns.UsageError, writer.graphic, b"CGM", sloc=(-1, 0))
        writer.graphic(metafile(), salvl=1)
        refuses(ns.UsageError, writer.text, io.StringIO("text mode"))
        refuses(ns.UsageError, writer.text, "x" * 99_999)
        writer.text("fits")
        refuses(ns.UsageError, writer.des, b"x", desid="TRE_OVERFLOW", desoflw="UDHD", desitem=0)
        writer.des(b"x", desid="TEST")
    refuses(ns.UsageError, writer.text, "too late")
    refuses(ns.UsageError, image.write_rows, ARRAY)
    assert not [finding for finding in ns.validate(bytes(pipe.data)) if finding.severity == "error"]


def test_a_stream_that_fails_half_way_cannot_be_caught_and_forgotten(tmp_path):
    def stream():
        yield b"some"
        raise KeyError

    with (
        pytest.raises(ns.UsageError, match="KeyError"),
        ns.Writer(tmp_path / "a") as writer,
        pytest.raises(KeyError),
    ):
        writer.text(stream())
    assert not list(tmp_path.iterdir())


def test_a_block_refused_while_another_is_written_is_not_counted():
    async def write(sink):
        async def intrude():
            with pytest.raises(ns.UsageError, match="under way"):
                await image.write_block(ARRAY[2:])

        async with (
            ns.AsyncWriter(sink, images=1) as writer,
            writer.image(**IMAGE, compression="C5", block=(2, 4)) as image,
        ):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(intrude)
                await image.write_block(ARRAY[:2])
            await image.write_block(ARRAY[2:])

    sink = io.BytesIO()
    anyio.run(write, sink)
    assert (ns.read(sink.getvalue()) == ARRAY).all()


def test_pixels_are_not_touched_on_the_event_loop():
    threads = set()

    class Watched:
        def __array__(self, dtype=None, copy=None):
            threads.add(threading.current_thread())
            return ARRAY[:2]

    async def write():
        async with ns.AsyncWriter(Pipe()) as writer:
            for method in "write_rows", "write_block":
                async with writer.image(rows=2, cols=4, dtype="u1") as image:
                    await getattr(image, method)(Watched())

    anyio.run(write)
    assert threads and threading.current_thread() not in threads


def test_an_encoded_block_is_listed_as_holding_pad():
    sink = io.BytesIO()
    with ns.Writer(sink) as writer, writer.image(**IMAGE, compression="NM", pad=0) as image:
        image.write_encoded(ARRAY.tobytes())
    assert sink.getvalue()[-20:-16] == bytes(4)  # TMR0BND1 is the block's offset.
