"""Blocks as other producers store them: without fill, or as a length and a frame for each band."""

import itertools

import numpy as np
import pytest

import nitfstream
from nitfstream import FormatError
from tests.support import assemble, codes, events_of, image_file, mask_table, restream
from tests.support.jpeg import pillow, reference, scene

SIDE, ROWS, COLS = 16, 36, 42
PLACES = list(itertools.product(range(0, ROWS, SIDE), range(0, COLS, SIDE)))
WINDOW = (10, 20, 25, 21)


def cut(pixels, *, padded=False):
    if padded:
        pixels = np.pad(pixels, ((0, 0), (0, -ROWS % SIDE), (0, -COLS % SIDE)))
    return [pixels[:, row : row + SIDE, col : col + SIDE] for row, col in PLACES]


def joined(blocks):
    return np.block([blocks[first : first + 3] for first in (0, 3, 6)])[:, :ROWS, :COLS]


def file_of(stored, ic, **fields):
    """None is an absent block."""
    data = b"".join(filter(None, stored))
    if "M" in ic:
        starts = itertools.accumulate((len(each or b"") for each in stored), initial=0)
        data = mask_table([each and at for each, at in zip(stored, starts, strict=False)]) + data
    return image_file(data, ROWS, COLS, block=(SIDE, SIDE), ic=ic, **fields)


def assert_reads(file, expected, anomalies):
    for source, options in ((file, {}), (restream(file), {}), (file, {"strip_rows": 8})):
        events = events_of(source, 37, **options)
        assert b"".join(event.raw for event in events) == source
        assert codes(events) == anomalies
        np.testing.assert_array_equal(assemble(events), expected)
    np.testing.assert_array_equal(nitfstream.read(file), expected)
    np.testing.assert_array_equal(nitfstream.read(file, window=WINDOW), expected[:, 10:35, 20:41])


def with_lengths(block):
    streams = [pillow(band[None]) for band in block]
    return b"".join(len(stream).to_bytes(4) + stream for stream in streams)


def through_jpeg(block):
    return np.concatenate([reference(pillow(band[None])) for band in block])


pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")


@pytest.mark.parametrize(("imode", "order"), [("B", (0, 1, 2)), ("P", (1, 2, 0)), ("R", (1, 0, 2))])
def test_raw_edge_blocks_without_fill(imode, order):
    pixels = scene(3, ROWS, COLS, bits=16)
    stored = [block.transpose(order).astype(">u2").tobytes() for block in cut(pixels)]
    stored[0], pixels[:, :SIDE, :SIDE] = None, 0
    assert_reads(file_of(stored, "NM", bands=3, nbpp=16, imode=imode), pixels, ["unpadded-block"])


def test_a_raw_edge_block_of_any_other_size_is_refused():
    stored = [block.tobytes() + b"\0" for block in cut(scene(1, ROWS, COLS))]
    with pytest.raises(FormatError, match="block 3 is said to start at 675, inside the block"):
        nitfstream.read(file_of(stored, "NM"))


def test_a_mask_for_one_band_of_imode_s_is_refused():
    data = mask_table([0, 3 * SIDE * SIDE, 0, 0, 0, 0]) + scene(3, SIDE, 2 * SIDE).tobytes()
    file = image_file(data, SIDE, 2 * SIDE, block=(SIDE, SIDE), ic="NM", bands=3, imode="S")
    with pytest.raises(FormatError, match="blocks that each hold every band"):
        nitfstream.read(file)


@pytest.mark.parametrize("offsets", [[0, 14], []])
def test_masked_bands_packed_end_to_end(offsets):
    pixels = scene(3, 1, 6, bits=12)
    digits = [
        "".join(f"{value:03x}" for value in half.ravel()) + "0" for half in np.split(pixels, 2, 2)
    ]
    data = mask_table(offsets) + bytes.fromhex("".join(digits))
    file = image_file(data, 1, 6, block=(1, 3), bands=3, nbpp=12, ic="NM")
    np.testing.assert_array_equal(nitfstream.read(file), pixels)


@pytest.mark.parametrize("ic", ["C3", "M3"])
def test_jpeg_edge_blocks_without_fill(ic):
    streams = [pillow(block) for block in cut(scene(1, ROWS, COLS))]
    assert_reads(file_of(streams, ic), joined(list(map(reference, streams))), ["unpadded-block"])


def test_a_small_frame_is_damage_away_from_the_edge():
    streams = [pillow(block) for block in cut(scene(1, ROWS, COLS))]
    streams[3] = streams[2]
    with pytest.raises(FormatError, match=r"block 3 is damaged .* 16 x 10 pixels"):
        nitfstream.read(file_of(streams, "C3"))


@pytest.mark.parametrize(("bands", "imode"), [(3, "B"), (3, "S"), (4, "B")])
def test_a_length_and_a_grey_frame_for_each_band(bands, imode):
    blocks = cut(scene(bands, ROWS, COLS), padded=True)
    file = file_of(list(map(with_lengths, blocks)), "C3", bands=bands, imode=imode)
    assert_reads(file, joined(list(map(through_jpeg, blocks))), ["jpeg-lengths"])


def test_lengths_in_a_masked_image_without_fill():
    blocks = cut(scene(3, ROWS, COLS))
    stored, expected = list(map(with_lengths, blocks)), list(map(through_jpeg, blocks))
    stored[0], expected[0] = None, 0 * expected[0]
    file = file_of(stored, "M3", bands=3)
    assert_reads(file, joined(expected), ["jpeg-lengths", "unpadded-block"])


def test_a_wrong_length_is_an_error():
    stored = list(map(with_lengths, cut(scene(3, ROWS, COLS), padded=True)))
    stored[4] = (int.from_bytes(stored[4][:4]) + 1).to_bytes(4) + stored[4][4:]
    with pytest.raises(FormatError, match="band 1 of block 4 does not start with a length"):
        nitfstream.read(file_of(stored, "C3", bands=3))


def test_four_stray_bytes_are_not_a_length():
    stream = pillow(scene(3, SIDE, SIDE))
    file = image_file(b"\0\0\0\x40" + stream, SIDE, SIDE, ic="C3", bands=3, imode="P")
    events = events_of(file)
    assert codes(events) == ["block-padding"]
    np.testing.assert_array_equal(assemble(events), reference(stream))


@pytest.mark.parametrize("block", [(30, 26), (64, 64)])
def test_a_lone_frame_that_is_rounded_up_to_whole_mcus(block):
    stream = pillow(scene(1, 32, 32))
    file = image_file(stream, 30, 26, block=block, ic="C3")
    for strip_rows in (None, 8):
        events = events_of(file, strip_rows=strip_rows)
        assert codes(events) == ["unpadded-block"]
        np.testing.assert_array_equal(assemble(events), reference(stream)[:, :30, :26])
