"""What makes the parser a push parser: chunking, timing, and files that follow each other."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nitfstream as ns
from tests.support import (
    assemble,
    codes,
    corpus_names,
    des_subheader,
    events_of,
    events_until_error,
    image_file,
    image_subheader,
    nitf_file,
    of_type,
    outline,
    restream,
    text_subheader,
)

PIXELS = np.arange(16 * 16, dtype=np.uint8).reshape(1, 16, 16)
TILED = PIXELS.reshape(2, 8, 2, 8).transpose(0, 2, 1, 3).tobytes()
MIXED = nitf_file(
    images=[(image_subheader(16, 16, block=(8, 8), tres=b"ZZTEST00002hi"), TILED)],
    texts=[(text_subheader(), text_subheader() + b"mimic"), (text_subheader(), b"two")],
    des=[(des_subheader(), restream(image_file(TILED, 16, 16)))],
)
FILES = {
    "plain": MIXED,
    "data lengths unknown": restream(MIXED, every_length=False),
    "all lengths unknown": restream(MIXED),
    "two files and junk": restream(MIXED) + bytes(5) + MIXED + b"junk",
}


@settings(max_examples=60)
@given(st.sampled_from(list(FILES.values())), st.lists(st.integers(1, 700), min_size=1), st.data())
def test_chunking_changes_nothing(file, sizes, data):
    file = file[: data.draw(st.just(len(file)) | st.integers(1, len(file)))]
    pieces, position = [], 0
    while position < len(file):
        pieces.append(file[position : position + sizes[len(pieces) % len(sizes)]])
        position += len(pieces[-1])
    whole, expected_error = events_until_error(file)
    events, error = [], None
    try:
        events.extend(ns.parse(pieces))
    except ns.NitfError as raised:
        error = raised
    assert (outline(events), str(error)) == (outline(whole), str(expected_error))
    assert b"".join(event.raw for event in events) == file


@pytest.mark.parametrize(
    "name", corpus_names(lambda e: sum(s["length"] for s in e["segments"]) < 13_000)
)
def test_small_real_files_byte_by_byte(corpus, name):
    data = (corpus / name).read_bytes()
    assert outline(events_until_error(data, 1)[0]) == outline(events_until_error(data)[0])


@pytest.mark.parametrize(
    "name",
    ["jitc-2.1/i_3309a.ntf", "jitc-2.1/ns3301j.nsf", "jitc-2.1/ns3310a.nsf", "field/headmono7.ntf"],
)
def test_each_block_comes_with_its_last_byte(corpus, name):
    data = restream((corpus / name).read_bytes())
    blocks = [block for block in of_type(events_of(data), ns.Block) if not block.absent]
    parser, fed = ns.Parser(), 0
    for block in blocks:
        end = block.offset + len(block.raw)
        parser.feed(data[fed : end - 1])
        assert block not in list(parser.events())
        parser.feed(data[end - 1 : end])
        assert block in list(parser.events())
        fed = end


@pytest.mark.parametrize("form", ["plain", "all lengths unknown"])
def test_the_end_comes_while_the_input_is_open(form):
    parser = ns.Parser()
    parser.feed(FILES[form][:-1])
    assert not of_type(parser.events(), ns.FileEnd)
    parser.feed(FILES[form][-1:])
    assert isinstance(list(parser.events())[-1], ns.FileEnd)


@pytest.mark.parametrize("form", ["plain", "data lengths unknown", "all lengths unknown"])
def test_a_cut_at_any_byte_is_reported_after_every_complete_block(form):
    file = FILES[form]
    blocks = of_type(events_of(file), ns.Block)
    for size in range(len(file)):
        events, error = events_until_error(file[:size])
        assert isinstance(error, ns.TruncatedError), size
        assert of_type(events, ns.Block) == [b for b in blocks if b.offset + len(b.raw) <= size]


def test_files_follow_each_other():
    events = events_of(FILES["two files and junk"])
    assert len(of_type(events, ns.FileStart)) == len(of_type(events, ns.FileEnd)) == 2
    assert [event.raw for event in of_type(events, ns.Anomaly)] == [bytes(5), b"junk"]
    assert codes(events) == ["trailing-bytes"] * 2


def test_events_are_immutable_and_picklable():
    events = events_of(restream(MIXED))
    copies = pickle.loads(pickle.dumps(events))
    assert copies == events
    assert (assemble(copies) == PIXELS).all()
    with pytest.raises(AttributeError):
        events[0].offset = 1
    with pytest.raises(AttributeError):
        events[0].header.ostaid = "X"


def test_a_fed_buffer_may_be_reused():
    parser, buffer = ns.Parser(), bytearray(MIXED)
    parser.feed(buffer)
    buffer[:] = bytes(len(buffer))
    assert (assemble(list(parser.events())) == PIXELS).all()


def test_after_an_error_the_parser_refuses_input():
    parser = ns.Parser()
    parser.feed(b"not a NITF file")
    with pytest.raises(ns.FormatError):
        list(parser.events())
    with pytest.raises(ns.FormatError):
        parser.feed(MIXED)


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        (b"NITF01.10" + bytes(400), ns.UnsupportedError, "NITF 1.1"),
        (b"II*\0" + bytes(400), ns.FormatError, "TIFF"),
        (b"<html>", ns.FormatError, "HTML"),
        (b"", ns.TruncatedError, "empty"),
        (MIXED[:360] + b"0x1" + MIXED[363:], ns.FormatError, "file header, NUMI, byte 360"),
        (MIXED[:369] + b"12345678 x" + MIXED[379:], ns.FormatError, "LI001, byte 369"),
        (MIXED[:363] + b"000100" + MIXED[369:], ns.FormatError, "image 0, LISH001"),
        (MIXED.replace(b"IMIMAGE", b"XXIMAGE", 1), ns.FormatError, "starts with b'X'"),
    ],
    ids=range(8),
)
def test_errors_name_the_cause(data, kind, words):
    _, error = events_until_error(data)
    assert isinstance(error, kind)
    assert words in str(error)
