"""Work and memory follow the input's size, whatever its headers claim."""

import io
import pickle

import numpy as np
import pytest

import nitfstream
from nitfstream import Block, FileEnd, LimitError, Parser
from nitfstream.format import streaming_header
from nitfstream.parser.buffer import ReceiveBuffer
from tests.support import (
    des_subheader,
    events_of,
    image_file,
    mask_table,
    nitf_file,
    of_type,
    restream,
    text_subheader,
)

OPENING, CLOSING = b"\x0a\x6e\x1d\x97", b"\x0e\xca\x14\xbf"


class CountingSpool(io.BytesIO):
    moved = 0

    def read(self, size):
        data = super().read(size)
        CountingSpool.moved += len(data)
        return data


def bytes_read_from_spools(file):
    CountingSpool.moved = 0
    parser = Parser(spool=CountingSpool)
    parser.feed(file)
    parser.close()
    events = list(parser.events())
    assert isinstance(events[-1], FileEnd)
    assert b"".join(event.raw for event in events) == file
    return CountingSpool.moved


def test_a_vast_absent_block_is_refused_but_gives_a_window():
    side = 99_999_998
    file = image_file(mask_table([None], pad=b"\7", pad_bits=8), side, side, block=(0, 0), ic="NM")
    with pytest.raises(LimitError, match="decoded_bytes"):
        events_of(file)
    assert nitfstream.read(file, window=(side - 1, side - 2, 1, 2)).tolist() == [[[7, 7]]]


def test_the_fill_of_an_absent_block_is_not_cut_into_strips():
    file = image_file(mask_table([None]), 300, 1, block=(9999, 9999), ic="NM", bands=500)
    assert [block.window for block in of_type(events_of(file), Block)] == [(0, 0, 300, 1)]


def test_a_large_block_of_many_bands_arrives_a_band_at_a_time():
    pixels = np.random.default_rng(0).integers(256, size=(40, 512, 512), dtype=np.uint8)
    blocks = of_type(events_of(image_file(pixels.tobytes(), 512, 512, bands=40)), Block)
    assert [block.bands for block in blocks] == [(band,) for band in range(40)]
    np.testing.assert_array_equal(np.concatenate([block.pixels for block in blocks]), pixels)


def test_the_search_for_a_jpeg_marker_stops_at_the_next_recorded_block(monkeypatch):
    data = mask_table(range(0, 4000, 40)) + bytes(4000)
    file, looks, run = image_file(data, 80, 80, block=(8, 8), ic="M3"), [], ReceiveBuffer.run
    monkeypatch.setattr(ReceiveBuffer, "run", lambda *where: looks.append(None) or run(*where))
    monkeypatch.setattr("nitfstream.parser.buffer._SMALL", 0)
    assert len(of_type(events_of(file, 10), Block)) > 100
    assert len(looks) < len(file)


def test_false_trailers_within_each_other_are_not_read_in_full():
    sizes = range(0, 22 * 2000, 22)
    starts = b"".join(b"%07d" % size + OPENING for size in reversed(sizes))
    ends = b"".join(CLOSING + b"%07d" % size for size in sizes)
    file = restream(nitf_file(des=[(des_subheader(), starts + ends)]))
    assert bytes_read_from_spools(file) < 25 * len(file)


def test_a_trailer_too_short_to_give_the_lengths_costs_no_parse(monkeypatch):
    parses, parse = [], streaming_header.replace_header
    monkeypatch.setattr(
        streaming_header, "replace_header", lambda *a: parses.append(None) or parse(*a)
    )
    empty = b"0000000" + OPENING + CLOSING + b"0000000"
    events_of(restream(nitf_file(texts=[(text_subheader(), empty * 100)])))
    assert len(parses) == 1


def test_a_missing_trailer_is_looked_for_once():
    file = nitf_file(texts=[(text_subheader(), b"   " + b"x" * 997)] * 50)
    file = file.replace(b"028201000", b"999901000")
    assert bytes_read_from_spools(file) < len(file)


def test_a_pickled_block_holds_its_bytes_once():
    (block,) = of_type(events_of(image_file(bytes(40_000), 200, 200)), Block)
    assert len(pickle.dumps(block)) < 45_000
