"""JPEG 2000 that goes out before its height, TLM and COMRAT are known."""

import io
import itertools

import imagecodecs
import numpy as np
import pytest

import nitfstream
from nitfstream import FormatError, NitfWarning
from nitfstream.codecs.jpeg2000 import provisional
from tests.support import Pipe, assemble, codes, events_of, events_until_error, gdal_read
from tests.support.jpeg2000 import TLM, assert_listed, codestream_of, image_of, texture

pytestmark = pytest.mark.filterwarnings("ignore:GDAL cannot read")

PIXELS = texture((2, 150, 100), 8)
CODES = ["C8", "M8", "CD", "MD"]


def send(sink, pixels=PIXELS, ic="C8", *, rows=None, images=1, each=lambda top: None, **options):
    bands, height, cols = pixels.shape
    options = {"block": 64, **({"pad": 0} if ic[0] == "M" else {}), **options}
    with (
        nitfstream.Writer(sink, images=images, fdt="20260102030405") as writer,
        writer.image(
            rows=rows, cols=cols, bands=bands, dtype=pixels.dtype, compression=ic, **options
        ) as image,
    ):
        for top in range(0, height, 32):
            image.write_rows(pixels[:, top : top + 32])
            each(min(height, top + 32))
    return bytes(sink.data) if isinstance(sink, Pipe) else sink.getvalue()


def finalized(stream, **options):
    nitfstream.finalize(stream, sink := io.BytesIO(), **options)
    return sink.getvalue()


def assert_complete(file, pixels=PIXELS):
    found = imagecodecs.jpeg2k_decode(codestream_of(file), planar=True)
    np.testing.assert_array_equal(found.reshape(pixels.shape), pixels)
    assert_listed(file)
    image = image_of(file)
    assert image.header.nrows == pixels.shape[1]
    assert image.header.comrat == f"N{80 * image.length // pixels.size:03}"


@pytest.mark.parametrize("ic", CODES)
def test_each_row_of_tiles_is_decoded_as_soon_as_it_is_full(ic):
    pipe = Pipe()

    def check(rows):
        if full := rows // 64 * 64:
            events, _ = events_until_error(bytes(pipe.data))
            np.testing.assert_array_equal(assemble(events), PIXELS[:, :full])

    events = events_of(send(pipe, ic=ic, each=check), 97)
    np.testing.assert_array_equal(assemble(events), PIXELS)
    assert not codes(events)


@pytest.mark.parametrize("rows", [None, 150])
@pytest.mark.parametrize("ic", CODES)
def test_finalize_gives_what_a_seekable_sink_gets(ic, rows):
    stored = send(io.BytesIO(), ic=ic, rows=rows)
    assert_complete(stored)
    assert finalized(send(Pipe(), ic=ic, rows=rows)) == stored


@pytest.mark.parametrize("rows", [None, 150])
def test_every_way_to_a_plain_file_completes_the_codestream(rows, tmp_path):
    stream, path = send(Pipe(), rows=rows), tmp_path / "pass.ntf"
    assert_complete(send(Pipe(), rows=rows, images=None))
    for source in (lambda: stream, lambda: iter([stream])):
        nitfstream.convert(source(), path, set={"ftitle": "Edited"}, force=True)
        assert_complete(path.read_bytes())
        nitfstream.convert(source(), pipe := Pipe(), set={"ftitle": "Edited"})
        edited = bytes(pipe.data)
        assert_complete(finalized(edited) if b"STREAMING_FILE_HEADER" in edited else edited)
        nitfstream.convert(source(), path, compression="CD", force=True)
        assert_complete(path.read_bytes())
    assert_complete(finalized(stream, salvage=True))
    path.write_bytes(stream)
    nitfstream.finalize(path, in_place=True)
    assert_complete(path.read_bytes())


@pytest.mark.parametrize("height", [1, 64, 65, 128])
@pytest.mark.parametrize("block", [64, (48, 40)])
def test_a_stream_reads_as_its_plain_file_does(height, block):
    pixels = PIXELS[:, :height]
    stream = send(Pipe(), pixels, block=block)
    plain = finalized(stream)
    np.testing.assert_array_equal(gdal_read(plain), pixels)
    for options in ({}, {"reduce": 4}, {"window": (height - 1, 50, 1, 30)}):
        expected = nitfstream.read(plain, **options)
        np.testing.assert_array_equal(nitfstream.read(stream, **options), expected)
        np.testing.assert_array_equal(nitfstream.read(iter([stream]), **options), expected)


def test_npje_of_unknown_height():
    pixels = texture((1, 1055, 40), 11)
    stream = send(Pipe(), pixels, block=None, profile="npje", abpp=11)
    np.testing.assert_array_equal(nitfstream.read(iter([stream])), pixels)
    assert_complete(plain := finalized(stream), pixels)
    np.testing.assert_array_equal(gdal_read(plain), pixels)


@pytest.mark.parametrize("ic", ["C8", "MD"])
@pytest.mark.parametrize(("tiles", "rows"), [(2, 64), (3, 128), (5, 150)])
def test_a_cut_stream_is_salvaged_to_its_last_whole_tile(ic, tiles, rows):
    stream = send(Pipe(), ic=ic)
    cut = stream.index(b"\xff\x90\x00\x0a" + tiles.to_bytes(2)) + 20
    with pytest.warns(NitfWarning):
        found = nitfstream.read(finalized(stream[:cut], salvage=True))
    expected = PIXELS[:, :rows].copy()
    expected[:, tiles // 2 * 64 :, 64:] = 0
    np.testing.assert_array_equal(found, expected)


def test_a_trailer_with_another_height_is_refused():
    stream = send(Pipe()).replace(b"0000015000000100", b"0000014900000100")
    with pytest.raises(FormatError, match="150 rows were delivered"):
        events_of(stream)


def test_a_block_left_out_of_a_stream_holds_the_pad_value():
    with (
        nitfstream.Writer(pipe := Pipe(), images=1) as writer,
        writer.image(rows=None, cols=8, dtype="uint8", compression="M8", block=4, pad=9) as image,
    ):
        image.write_block(np.ones((3, 4), "uint8"))
        image.write_block(None)
    assert nitfstream.read(bytes(pipe.data)).tolist() == [[[1] * 4 + [9] * 4] * 3]


@pytest.mark.parametrize("pad", [None, 0])
def test_a_masked_stream_is_reduced_from_a_pipe(pad):
    flat = np.full((1, 150, 100), 7, "uint8")
    stream = send(Pipe(), flat, "M8", pad=pad)
    np.testing.assert_array_equal(nitfstream.read(iter([stream]), reduce=2), flat[:, ::2, ::2])


def test_npje_that_outgrows_the_room_for_tlm_stays_readable_and_says_so(monkeypatch):
    monkeypatch.setattr(provisional, "_TILE_ROWS_RESERVED", 1)
    pixels = texture((1, 1025, 8), 8)
    with pytest.warns(NitfWarning, match="outgrew the room"):
        file = send(io.BytesIO(), pixels, block=None, profile="npje")
    assert TLM not in codestream_of(file)[:100]
    np.testing.assert_array_equal(gdal_read(file), pixels)
    nitfstream.convert(file, mended := io.BytesIO(), profile="npje")
    assert_complete(mended.getvalue(), pixels)


def test_tlm_goes_on_in_further_segments():
    from nitfstream.codecs.jpeg2000.codestream import Axis, ImageGrid, SizComponent, TilePart

    count = 16_383
    frame = ImageGrid(Axis(0, count, 0, 1), Axis(0, 1, 0, 1), (SizComponent(8, False),))
    tiles = (bytes(TilePart(n, 14 + n % 3)) + b"\xff\x93" + bytes(n % 3) for n in range(count))
    data = b"".join(itertools.chain([provisional.main_header(frame, ())], tiles, [b"\xff\xd9"]))
    header = image_of(send(io.BytesIO())).header
    done = provisional.completion_of(header, lambda span: data[span.start : span.stop])
    assert_listed(done.main_header + data[len(done.main_header) :])
