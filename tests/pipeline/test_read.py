"""Every way of reading an image gives the same pixels: streamed, by path, window, index or join."""

import itertools
import pickle

import anyio
import imagecodecs
import numpy as np
import pytest
import rasterio

import nitfstream
from nitfstream import Anomaly, Block, FormatError
from nitfstream.parser.core import ParserCore
from nitfstream.parser.state import ParseOptions
from nitfstream.raster.mosaic import runs_of
from tests.support import (
    assemble,
    chunks,
    events_of,
    gdal_read,
    image_file,
    image_subheader,
    mask_table,
    nitf_file,
    of_type,
    restream,
)
from tests.support.bilevel import coded_by_libtiff
from tests.support.commands import call
from tests.support.jpeg import (
    DHT,
    DRI,
    EOI,
    SOF1,
    SOF3,
    SOI,
    SOS,
    pillow,
    put_together,
    reference,
    scene,
    segment,
    take_apart,
)
from tests.support.vq import expand, packed, vq_header

# Eight restart intervals to a JPEG block, so that blocks can be stacked. Both edges have fill.
BLOCK, DOWN, ACROSS, ROWS, COLS = (64, 16), 3, 4, 150, 55
WINDOWS = [(0, 0, ROWS, COLS), (60, 10, 80, 40), (ROWS - 1, COLS - 1, 1, 1), (70, 16, 3, 32)]
BOOK = np.random.default_rng(0).integers(256, size=(9, 4, 4))


def raw(imode, bits):
    def coder(seed):
        pixels = scene(3, *BLOCK, bits=bits, seed=seed)
        order = {"B": (0, 1, 2), "P": (1, 2, 0), "R": (1, 0, 2)}[imode]
        return packed(pixels.transpose(order), bits), pixels

    return coder, b"", {"ic": "NC", "imode": imode, "nbpp": bits}


def jpeg(bands, fields=(), **options):
    def coder(seed):
        stream = pillow(scene(bands, *BLOCK, seed=seed), **options)
        return stream, reference(stream)

    return coder, b"", {"ic": "C3", **dict(fields)}


def with_restarts(streams, mcus):
    """The library writes no restart markers, so each interval is coded as a frame of its own."""
    (*headers, scan), _ = take_apart(streams[0])
    headers = [
        (code, payload[:1] + BLOCK[0].to_bytes(2) + payload[3:])
        if code in (SOF1, SOF3)
        else (code, payload)
        for code, payload in headers
    ]
    coded = b"".join(
        bytes((0xFF, 0xD0 + (number - 1) % 8)) * bool(number) + take_apart(stream)[1]
        for number, stream in enumerate(streams)
    )
    return put_together([*headers, (DRI, mcus.to_bytes(2)), scan], coded)


def deep_jpeg(ic, mcus, **options):
    # Alike intervals get alike optimised tables.
    def coder(seed):
        band = scene(1, 8, BLOCK[1], bits=12, seed=seed % 2)[0]
        stream = imagecodecs.jpeg_encode(band, bitspersample=12, **options)
        return with_restarts([stream] * 8, mcus), np.tile(reference(stream), (8, 1))

    return coder, b"", {"ic": ic, "nbpp": 12}


def vq(seed):
    codes = np.random.default_rng(seed).integers(9, size=(1, 16, 4))
    return packed(codes, 12), expand(BOOK, codes).astype(np.uint8)


def bilevel(seed):
    pixels = np.random.default_rng(seed).integers(2, size=(1, *BLOCK), dtype=np.uint8)
    return coded_by_libtiff(pixels[0].astype(bool), "1D"), pixels


COLOUR = {"irep": "YCbCr601", "imode": "P"}
FORMS = {
    "raw B": raw("B", 16),
    "raw P": raw("P", 12),
    "raw R": raw("R", 3),
    "grey": jpeg(1),
    "4:4:4": jpeg(3, COLOUR, subsampling=0),
    "4:2:2": jpeg(3, COLOUR, subsampling=1),
    "4:2:0": jpeg(3, COLOUR, subsampling=2, restart_marker_rows=0, restart_marker_blocks=1),
    "no restarts": jpeg(1, restart_marker_rows=0),
    "12-bit": deep_jpeg("C3", 2),
    "lossless": deep_jpeg("C5", 8 * BLOCK[1], lossless=True),
    "vq": (vq, vq_header(BOOK, 16, 4, 12), {"ic": "C4"}),
    "bi-level": (bilevel, b"", {"ic": "C1", "comrat": "1D", "nbpp": 1, "pvtype": "B"}),
}
IN_ORDER = range(DOWN * ACROSS)
# Which stored block each block of the image shows: neighbours, absent, shared and out of order.
SCATTERED = [0, 1, 2, 2, None, 3, 4, 0, 7, 5, 6, None]


def image_of(form, shown=IN_ORDER, spoil=lambda number, data: data):
    """The subheader's fields, the data field and the pixels."""
    coder, preamble, fields = FORMS[form]
    stored = [coder(seed) for seed in range(1 + max(n or 0 for n in shown))]
    coded = [spoil(number, data) for number, (data, _) in enumerate(stored)]
    blank = np.zeros_like(stored[0][1])
    tiles = [blank if n is None else stored[n][1] for n in shown]
    pixels = np.block([tiles[at : at + ACROSS] for at in range(0, len(tiles), ACROSS)])
    fields = fields | {"block": BLOCK, "bands": len(blank)}
    if shown is not IN_ORDER:
        starts = list(itertools.accumulate(map(len, coded), initial=0))
        offsets = [None if n is None else starts[n] for n in shown]
        preamble = mask_table(offsets, preamble=len(preamble)) + preamble
        fields["ic"] = "NM" if fields["ic"] == "NC" else "M" + fields["ic"][1]
    return fields, preamble + b"".join(coded), pixels[:, :ROWS, :COLS]


def file_of(form, shown=IN_ORDER, **options):
    fields, data, pixels = image_of(form, shown, **options)
    return image_file(data, ROWS, COLS, **fields), pixels


def crop(pixels, window):
    row, col, height, width = window
    return pixels[:, row : row + height, col : col + width]


def readers(file):
    index = pickle.loads(pickle.dumps(nitfstream.index_blocks(file)))
    return [
        lambda window: nitfstream.read(file, window=window),
        lambda window: nitfstream.read(chunks(file, 999), window=window),
        lambda window: nitfstream.read(file, window=window, index=index),
        lambda window: nitfstream.read(file, window=window, join=True),
        lambda window: anyio.run(nitfstream.aread, chunks(file), 0, window),
    ]


def assert_all_agree(file, pixels):
    for decode in (False, True):
        events = events_of(file, decode=decode)
        assert b"".join(event.raw for event in events) == file
        np.testing.assert_array_equal(assemble(events), pixels, strict=True)
    for read in readers(file):
        np.testing.assert_array_equal(read(None), pixels, strict=True)
        for window in WINDOWS:
            np.testing.assert_array_equal(read(window), crop(pixels, window))


@pytest.mark.parametrize("shown", [IN_ORDER, SCATTERED], ids=["plain", "masked"])
@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_reading_agrees(form, shown):
    assert_all_agree(*file_of(form, shown))


@pytest.mark.parametrize("shown", [IN_ORDER, SCATTERED], ids=["plain", "masked"])
@pytest.mark.parametrize("form", ["raw P", "grey", "lossless", "vq", "bi-level"])
def test_the_height_may_come_last_in_every_compression(form, shown):
    fields, data, pixels = image_of(form, shown)
    unknown = image_subheader(None, COLS, **fields)
    file = restream(image_file(data, ROWS, COLS, **fields), first_subheader=unknown)
    assert_all_agree(file, pixels)
    # With another file behind it, the trailer is not where a source that can seek looks first.
    np.testing.assert_array_equal(
        nitfstream.read(file * 2, 0, WINDOWS[1]), crop(pixels, WINDOWS[1])
    )


@pytest.mark.parametrize("form", ["raw B", "grey", "4:2:2", "12-bit", "lossless", "vq"])
def test_neighbours_are_decoded_together(form):
    # The stored 12-bit blocks alternate between two sets of tables, so alike ones are chosen.
    coder, preamble, fields = FORMS[form]
    (first, left), (second, right) = coder(0), coder(2)
    expected = np.block([left, right, left])
    file = image_file(
        preamble + first + second + first, 64, 48, block=BLOCK, bands=len(left), **fields
    )
    (run,) = runs_of(of_type(events_of(file), Block))
    np.testing.assert_array_equal(np.block(list(run.decode(run.coded))), expected)


@pytest.mark.parametrize("imode", ["B", "S"])
@pytest.mark.parametrize("room", [1 << 30, 512, 384, 128])
def test_small_raw_blocks_are_merged_within_the_limits(imode, room):
    padded = scene(2, 24, 64)
    order = {"B": (1, 3, 0, 2, 4), "S": (0, 1, 3, 2, 4)}[imode]
    data = padded.reshape(2, 3, 8, 8, 8).transpose(order).tobytes()
    file = image_file(data, 20, 59, block=(8, 8), bands=2, imode=imode)
    limits = nitfstream.Limits(block_bytes=room, decoded_bytes=room)
    for source in (file, chunks(file, 100)):
        pixels = nitfstream.read(source, limits=limits)
        np.testing.assert_array_equal(pixels, padded[:, :20, :59], strict=True)

    parser = ParserCore(ParseOptions(limits=nitfstream.Limits(), merge_blocks=True))
    parser.feed(file)
    events = list(parser.events())
    assert {block.window for block in of_type(events, Block)} == {(0, 0, 20, 59)}
    np.testing.assert_array_equal(assemble(events), padded[:, :20, :59])


def test_a_window_of_joined_segments():
    fields, data, pixels = image_of("grey")
    upper = image_subheader(ROWS, COLS, **fields)
    lower = image_subheader(ROWS, COLS, levels=(2, 1), location=(ROWS, 0), **fields)
    file, window = nitf_file(images=[(upper, data), (lower, data)]), (100, 5, 150, 40)
    for source in (file, restream(file), chunks(file)):
        np.testing.assert_array_equal(
            nitfstream.read(source, window=window, join=True), crop(np.tile(pixels, (2, 1)), window)
        )


def without_restart(victim):
    return lambda number, data: data.replace(b"\xff\xd3", b"\0\0") if number == victim else data


def false_end(victim):
    return lambda number, data: data[:-12] + EOI + data[-10:] if number == victim else data


@pytest.mark.parametrize(
    ("shown", "spoil", "spoilt"),
    [
        (IN_ORDER, without_restart(1), (24, 16, 8, 16)),
        (SCATTERED, without_restart(0), (88, 48, 8, 4)),
        (SCATTERED, false_end(0), (120, 48, 8, 4)),
        ([*range(5), 6, 6, 5, 0, 1, 2, 3], false_end(6), (120, 32, 8, 4)),
        ([0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 3, 4], false_end(0), (56, 0, 8, 4)),
    ],
)
def test_damage_fails_the_windows_that_touch_it_even_in_a_shared_block(shown, spoil, spoilt):
    file, pixels = file_of("grey", shown, spoil=spoil)
    sound = (0, 32, 64, 23)
    for read in readers(file):
        with pytest.raises(FormatError, match="damaged"):
            read(spoilt)
        np.testing.assert_array_equal(read(sound), crop(pixels, sound))


@pytest.mark.parametrize("rows", [ROWS, None])
def test_damage_in_fill_rows_spoils_nothing(rows):
    fields, data, pixels = image_of("grey", spoil=without_restart(8))
    sent = image_subheader(rows, COLS, **fields)
    file = restream(image_file(data, ROWS, COLS, **fields), first_subheader=sent)
    assert [anomaly.spoilt for anomaly in of_type(events_of(file), Anomaly)] == [()]
    np.testing.assert_array_equal(nitfstream.read(chunks(file)), pixels)


@pytest.mark.parametrize("form", ["raw P", "grey", "vq"])
@pytest.mark.parametrize("more", [0, 5])
def test_a_window_needs_only_its_own_blocks_of_a_cut_file(form, more):
    file, pixels = file_of(form)
    cut, window = file[: of_type(events_of(file), Block)[2].offset + more], (0, 0, 64, 32)
    np.testing.assert_array_equal(nitfstream.read(cut, window=window), crop(pixels, window))


def test_a_bit_error_that_touches_no_marker_stays_in_its_block():
    def spoil(number, data):
        return data[:-40] + data[-10:] if number == 1 else data

    file, pixels = file_of("grey", spoil=spoil)
    found = nitfstream.read(file)
    np.testing.assert_array_equal(found, assemble(events_of(file)))
    found[:, 56:64, 16:32] = pixels[:, 56:64, 16:32]
    np.testing.assert_array_equal(found, pixels)


def test_a_bad_code_among_neighbours_is_blamed_on_its_own_block():
    file, _ = file_of("vq", spoil=lambda number, data: b"\xff" * 96 if number == 2 else data)
    blocks = of_type(events_of(file, decode=True), Block)
    np.testing.assert_array_equal(blocks[1].pixels, vq(1)[1])
    with pytest.raises(FormatError, match="4095") as caught:
        nitfstream.read(file)
    assert caught.value.offset == blocks[2].offset


def test_a_scan_may_hold_bands_that_are_not_adjacent(monkeypatch, tmp_path):
    monkeypatch.setattr("nitfstream.codecs.base.WHOLE_BLOCK_BYTES", 2048)
    rows = scene(4, 8, 16)
    components = b"".join(bytes((band, 0x11, 0)) for band in range(4))
    parts = [SOI, segment(SOF3, b"\x08\0\x40\0\x10\x04" + components)]
    for group in ([0, 2, 3], [1]):
        stream = imagecodecs.jpeg_encode(np.dstack(rows[group]).squeeze(), lossless=True)
        (*headers, (_, scan)), coded = take_apart(with_restarts([stream] * 8, 8 * 16))
        ids = b"".join(bytes((band, 0)) for band in group)
        parts += [segment(*header) for header in headers if header[0] in (DHT, DRI)]
        parts += [segment(SOS, bytes([len(group)]) + ids + scan[-3:]), coded]
    file = image_file(b"".join(parts) + EOI, 64, 16, bands=4, ic="C5")
    assert {block.bands for block in of_type(events_of(file), Block)} == {(0, 2, 3), (1,)}
    expected = np.tile(rows, (8, 1))
    np.testing.assert_array_equal(nitfstream.read(file), expected)
    for form in ("npy", "tif"):
        call("extract", "-", "-o", tmp_path / form, "--format", form, stdin=file)
    np.testing.assert_array_equal(np.load(tmp_path / "npy/image-0.npy"), expected)
    with rasterio.open(tmp_path / "tif/image-0.tif") as tiff:
        np.testing.assert_array_equal(tiff.read(), expected)
    assert call("cat", "-", stdin=file).stdout_bytes == expected.transpose(1, 2, 0).tobytes()
    converted = call("convert", "-", "-o", "-", "--compression", "NC", stdin=file).stdout_bytes
    np.testing.assert_array_equal(gdal_read(converted), expected)


def test_a_trailer_that_changes_the_size_is_refused_before_a_block_is_painted():
    file = image_file(bytes(512 * 512), 512, 512, block=(4, 4))
    sent = image_subheader(4, 512, block=(4, 4))
    with pytest.raises(FormatError, match="changes the layout"):
        nitfstream.read(chunks(restream(file, first_subheader=sent)))
    assert nitfstream.read(restream(file, first_subheader=sent)).shape == (1, 512, 512)
