"""Reading bi-level data. The inputs are spelt out from T.4, coded by libtiff, or real files."""

import numpy as np
import pytest

import nitfstream
from nitfstream import Block, FormatError, NitfError, TruncatedError
from nitfstream.codecs.bilevel.decode import BilevelDecoder, decode_checked
from tests import support
from tests.support import assemble, events_of, image_file, of_type, outline, restream
from tests.support.bilevel import EOL, coded_by_libtiff, stream

# Rows of 8 pixels: white 2, black 3, white 3; then white 0, black 8.
ROWS = ["0111 10 1000", "00110101 000101"]
PIXELS = np.array([[[0, 0, 1, 1, 1, 0, 0, 0], [1] * 8]])
SAMPLES = [
    "jitc-2.0/U_1036A.NTF",
    "jitc-2.0/U_4004B.NTF",
    "jitc-2.1/i_3041a.ntf",
    "jitc-2.1/ns3050a.nsf",
]


def bilevel_file(data, rows=2, cols=8, comrat="1D", ic="C1", **subheader):
    return image_file(data, rows, cols, ic=ic, comrat=comrat, nbpp=1, pvtype="B", **subheader)


@pytest.mark.parametrize("strip_rows", [None, 50])
@pytest.mark.parametrize("name", SAMPLES)
def test_conformance_samples(corpus, name, strip_rows):
    file = (corpus / name).read_bytes()
    for sent in [file, restream(file)] if "2.1" in name else [file]:
        events = events_of(sent, 1000, strip_rows=strip_rows)
        expected = support.EXPECTED[name]["segments"][0]
        assert support.digest(assemble(events)) == expected["pixels"]["sha256"]
        assert of_type(events, nitfstream.SegmentEnd)[0].length == expected["length"]
        assert (len(of_type(events, Block)) > 1) == bool(strip_rows)
        assert not support.codes(events)


def test_every_mode_of_two_dimensional_coding():
    rows = {
        "1 0111 10 1000": "00111000",
        "0 011 010 1": "00010000",
        "0 0001 001 1000 010": "00000001",
        "0 0000010 000010 011": "00001100",
        "0 000010 1 1": "00111100",
        "0 0000011 000011": "00000111",
    }
    file = bilevel_file(stream(rows, tag="1"), len(rows), comrat="2DH")
    assert ["".join(map(str, row)) for row in nitfstream.read(file)[0]] == list(rows.values())


def test_an_empty_run_leaves_no_edge_for_the_next_row():
    # White 2, black 0, white 6; then one vertical code, which must find no edge before the end.
    file = bilevel_file(stream(["1 0111 0000110111 1110", "0 1"], tag="1"), comrat="2DS")
    assert np.array_equal(nitfstream.read(file), np.zeros((1, 2, 8)))


@pytest.mark.parametrize("comrat", ["1D", "2DS"])
def test_every_run_code_of_both_colours(comrat):
    lengths = np.array([*range(64), *range(64, 2700, 64), 5200])
    pixels = np.arange(5300) < lengths[:, None]
    pixels = np.vstack([pixels, ~pixels, np.random.default_rng(1).random((9, 5300)) < 0.3])
    file = bilevel_file(coded_by_libtiff(pixels, comrat), *pixels.shape, comrat=comrat)
    assert np.array_equal(nitfstream.read(file)[0], pixels)


@pytest.mark.parametrize("eols", [6, 7, 9])
@pytest.mark.parametrize("tag", ["", "1"])
def test_blocks_end_at_any_bit_however_they_are_chunked(eols, tag):
    # The fill moves each block's end, and a ninth block makes the last end like the first.
    rows = [tag + ROWS[0], tag + ROWS[1] + "{}"]
    for last in range(8):
        fills = [*range(8), last]
        blocks = [stream([row.format("0" * fill) for row in rows], eols, tag) for fill in fills]
        file = bilevel_file(b"".join(blocks), 6, 24, "2DS" if tag else "1D", block=(2, 8))
        for sent in (file, restream(file)):
            events = events_of(sent)
            assert np.array_equal(assemble(events), np.tile(PIXELS, (3, 3)))
            assert not support.codes(events)
        assert outline(events_of(sent, 1)) == outline(events)


def test_a_block_comes_with_its_last_byte():
    data = stream(ROWS)
    sent = restream(bilevel_file(data * 2, 4, block=(2, 8)))
    parser, arrivals = nitfstream.Parser(), []
    for at in range(len(sent)):
        parser.feed(sent[at : at + 1])
        arrivals += [at + 1 - sent.index(data) for _ in of_type(parser.events(), Block)]
    assert arrivals == [len(data), 2 * len(data)]


def test_masked_blocks_in_any_order():
    first, second = stream(ROWS, 7, fill=30), stream(ROWS[::-1], 7)
    mask = support.mask_table([len(first), None, 0, 0], pad=b"\x01", pad_bits=1)
    file = bilevel_file(mask + first + second, 8, ic="M1", block=(2, 8))
    expected = np.hstack([PIXELS[:, ::-1], np.ones_like(PIXELS), PIXELS, PIXELS])
    assert np.array_equal(assemble(events_of(file)), expected)


@pytest.mark.parametrize("eols", [0, 1, 5])
def test_a_field_may_end_without_rtc(eols):
    events = events_of(bilevel_file(stream(ROWS, eols)))
    assert np.array_equal(assemble(events), PIXELS)
    assert support.codes(events) == ["bilevel-end"]


def test_a_cut_block_delivers_its_whole_rows():
    file = bilevel_file(stream(ROWS * 4), 8)
    events, error = support.events_until_error(file[:-13])
    assert isinstance(error, TruncatedError)
    assert np.array_equal(assemble(events), np.tile(PIXELS, (3, 1)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["1" + ROWS[0], "1 0111 10"], "row 1: there is no run code at column 5"),
        (["1" + ROWS[0], "1 10100"], "row 1: a run reaches column 9"),
        (["1" + ROWS[0], "1 10011 11"], "row 1: more codes follow"),
        (["1" + ROWS[0], "0 0000001"], "row 1: there is no mode code"),
        (["1" + ROWS[0], "0 0000010"], "row 1: an edge lies at column -1"),
        (["0 1", "0 1"], "row 0: the first row refers"),
        (["1" + ROWS[0]], "there are 1 rows, expected 2"),
        (["1" + ROWS[0]] * 3, "more than the expected 2 rows"),
    ],
)
def test_damage_is_reported_and_spares_the_next_block(rows, message):
    data = stream(rows, tag="1") + stream(["1" + row for row in ROWS], tag="1")
    damaged, sound = of_type(events_of(bilevel_file(data, 4, comrat="2DS", block=(2, 8))), Block)
    with pytest.raises(FormatError, match=message):
        _ = damaged.pixels
    assert np.array_equal(sound.pixels, PIXELS)


def test_a_lost_rtc_does_not_shift_later_blocks():
    file = bilevel_file(stream(ROWS, 0) + stream(ROWS) * 2, 6, block=(2, 8))
    [refusal] = of_type(events_of(file), Block)
    with pytest.raises(FormatError, match="no end of block"):
        _ = refusal.pixels


def test_a_window_is_not_shifted_by_damage_in_the_strips_above_it():
    white, black = "000000011111 00110101", "00110101 000000011111 0000110111"
    rows = [white, black] * 2000
    window = (1000, 0, 2, 1)
    found = nitfstream.read(bilevel_file(stream(rows), 4000, 2560), window=window)
    assert found.ravel().tolist() == [0, 1]
    rows[0] = "0111" + EOL + "0111"
    with pytest.raises(FormatError, match="damaged at row 0"):
        nitfstream.read(bilevel_file(stream(rows), 4000, 2560), window=window)


def test_a_flipped_bit_is_refused_or_stays_within_its_rows():
    """T.4 has no checksum: a flip may leave a legal row, but must not move any other."""
    pixels = np.random.default_rng(2).random((6, 24)) < 0.3
    data, refused = coded_by_libtiff(pixels, "2DS"), 0
    for bit in range(8 * len(data)):
        flipped = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        try:
            found = nitfstream.read(bilevel_file(flipped, 6, 24, "2DS"))
        except NitfError:
            refused += 1
        else:
            assert (found[0] != pixels).any(axis=1).sum() <= 2
    assert refused > 4 * len(data)


def test_an_unknown_comrat_is_refused():
    with pytest.raises(FormatError, match=r"COMRAT.*expected 1D, 2DS or 2DH"):
        nitfstream.read(bilevel_file(stream(ROWS), comrat="2D"))


@pytest.mark.parametrize("fill", [0, 3, 700])
@pytest.mark.parametrize("tag", ["", "1"])
def test_many_rows_come_out_alike_however_much_has_arrived(tag, fill):
    rows = [tag + row for row in ROWS * 300]
    file = bilevel_file(
        stream(rows, tag=tag, fill=fill) * 2, 1200, 8, "2DS" if tag else "1D", block=(600, 8)
    )
    for strip_rows in (None, 250):
        events = events_of(file, strip_rows=strip_rows)
        assert np.array_equal(assemble(events), np.tile(PIXELS, (600, 1)))
        assert outline(events) == outline(events_of(file, 90, strip_rows=strip_rows))


@pytest.mark.parametrize("comrat", ["1D", "2DS"])
def test_libtiff_is_believed_only_about_sound_data(comrat, capfd):
    def outcome(decode, data):
        try:
            found, end = decode(data)
        except FormatError as error:
            return str(error)
        return found.tobytes(), end

    random = np.random.default_rng(3)
    pixels = random.random((40, 150)) < 0.3
    data, decoder = coded_by_libtiff(pixels, comrat), BilevelDecoder(40, 150, comrat != "1D")
    assert len(data) > 1024
    assert np.array_equal(decode_checked(data, 40, 150, decoder.tagged)[0][0], pixels)
    bits = [*random.integers(8 * len(data), size=100).tolist(), *range(60, 110)]
    flipped = [(int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in bits]
    for damaged in [*flipped, *(data[:-cut] for cut in range(1, 16))]:
        assert outcome(decoder.decode, damaged) == outcome(decoder.decode_slowly, damaged)
    assert capfd.readouterr().err == ""
