"""Damaged JPEG: the rows affected are named and blank, and everything else is in its place."""

import contextlib
import random
import re

import numpy as np
import pytest

from nitfstream import Anomaly, NitfError, Parser, TruncatedError
from tests.support import assemble, codes, events_of, mask_table
from tests.support.jpeg import (
    EOI,
    SOI,
    blocks_of,
    pillow,
    reference,
    scan_per_band,
    scene,
    take_apart,
    wrap,
)
from tests.support.jpeg_damage import (
    EXPECTED,
    HEIGHT,
    STREAMS,
    WIDTH,
    at_marker,
    file_of,
    overwrite,
    restart,
)

# These tests are about the markers. libjpeg often sees the same damage, which gives a warning.
pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")


def drop(first, last):
    return lambda s: s[: restart(s, first) - 5] + s[restart(s, last) + 7 :]


def named_rows(events):
    notes = [e.message for e in events if isinstance(e, Anomaly) and e.code == "damaged-block"]
    runs = re.findall(r"(\d+) to (\d+)", " ".join(notes))
    return {row for first, last in runs for row in range(int(first), int(last) + 1)}


def blank_rows(events):
    return {row for block in blocks_of(events) for rows in block.damaged for row in rows}


def check_loss(events, expected, rows):
    assert named_rows(events) == blank_rows(events) == set(rows)
    expected = expected.copy()
    expected[:, list(rows)] = 0
    np.testing.assert_array_equal(assemble(events), expected)


# The fault, then the first interval lost and the one after the last.
FAULTS = {
    "lost RST": (at_marker(3, b"ab"), 3, 5),
    "lost last RST": (at_marker(18, b"ab"), 18, 20),
    "renumbered RST": (at_marker(3, b"\xff\xd6"), 3, 5),
    "RST renumbered as the next": (at_marker(3, b"\xff\xd4"), 3, 5),
    "false RST": (at_marker(3, b"\xff\xd6", -9), 3, 4),
    "false RST in the last interval": (at_marker(18, b"\xff\xd6", 9), 19, 20),
    "stray DHT": (at_marker(3, b"\xff\xc4", -9), 3, 4),
    "stray SOS": (at_marker(3, b"\xff\xda\0\2", -9), 3, 4),
    "stray reserved marker": (at_marker(3, b"\xff\x42", -9), 3, 4),
    "false SOI": (at_marker(3, SOI, -9), 3, 4),
    "false EOI": (at_marker(3, EOI, -9), 3, 4),
    "RST turned to EOI": (at_marker(3, EOI), 3, 5),
    "three intervals dropped": (drop(3, 5), 3, 7),
    "interval emptied": (lambda s: s[: restart(s, 2) + 2] + s[restart(s, 3) :], 3, 4),
    "lost EOI": (lambda s: s[:-2], 19, 20),
    "tail dropped": (lambda s: s[: restart(s, 14) + 9] + EOI, 15, 20),
    "lost SOI": (lambda s: b"ab" + s[2:], 0, 20),
    "header blanked": (lambda s: bytes(400) + s[400:], 0, 20),
    "broken length": (lambda s: overwrite(s, 4, b"\x7f"), 0, 20),
    "wrong frame size": (lambda s: overwrite(s, s.index(b"\xff\xc0") + 5, b"\xf0"), 0, 20),
}


@pytest.mark.parametrize("block", [0, 1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_only_the_rows_affected_are_lost(fault, block):
    spoil, first, stop = FAULTS[fault]
    streams = [spoil(s) if number == block else s for number, s in enumerate(STREAMS)]
    rows = range(block * HEIGHT + 8 * first, block * HEIGHT + 8 * stop)
    check_loss(events_of(file_of(streams)), EXPECTED, rows)
    check_loss(events_of(file_of(streams, masked=True)), EXPECTED, rows)
    check_loss(events_of(file_of(streams), 7, strip_rows=16), EXPECTED, rows)
    if (fault, block) != ("lost EOI", 2):
        check_loss(events_of(file_of(streams, unknown=True)), EXPECTED, rows)


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_long_scans_are_checked_as_closely(fault):
    spoil, first, stop = FAULTS.get(fault, (bytes, 0, 0))
    streams = [pillow(scene(1, HEIGHT, 4096, seed=seed)) for seed in range(3)]
    expected = np.concatenate(list(map(reference, streams)), axis=1)
    streams[1] = spoil(streams[1])
    file = wrap(b"".join(streams), expected.shape, block=(HEIGHT, 4096))
    for size in (len(file), 50_000):
        check_loss(events_of(file, size), expected, range(HEIGHT + 8 * first, HEIGHT + 8 * stop))


@pytest.mark.parametrize("shift", range(-2, 2))
def test_the_end_of_a_long_scan_is_found_at_any_seam(shift):
    stream = pillow(scene(1, 1024, 512), quality=50)
    scan_size = len(take_apart(stream)[1])
    fill = b"\xff" * ((shift - scan_size) % (1 << 17))
    padded = stream[:-2] + fill + EOI
    file = wrap(padded + stream, (1, 2048, 512), block=(1024, 512))
    for size in (len(file), file.index(padded) + len(padded) + shift):
        check_loss(events_of(file, size), np.tile(reference(stream), (1, 2, 1)), ())


@pytest.mark.parametrize(
    ("spoil", "rows"),
    [
        (at_marker(3, b"\xff\xd3", -9), range(24, 40)),
        (drop(3, 12), range(24, 112)),
        (drop(3, 10), range(HEIGHT)),
    ],
    ids=["false RST with the right number", "ten intervals dropped", "eight intervals dropped"],
)
def test_faults_that_only_later_markers_show(spoil, rows):
    file = file_of([spoil(STREAMS[0]), *STREAMS[1:]])
    check_loss(events_of(file), EXPECTED, rows)
    events = events_of(file, strip_rows=8)
    wrong = (assemble(events) != EXPECTED).any(axis=(0, 2))
    assert set(np.flatnonzero(wrong)) <= named_rows(events) <= set(range(HEIGHT))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("block", [0, 2])
def test_a_false_eoi_in_the_last_interval_is_reported_afterwards(block, masked):
    streams = list(STREAMS)
    streams[block] = at_marker(18, EOI, 9)(streams[block])
    events = events_of(file_of(streams, masked))
    rows = list(range(block * HEIGHT + 152, block * HEIGHT + 160))
    assert named_rows(events) == set(rows)
    image = assemble(events)
    np.testing.assert_array_equal(np.delete(image, rows, 1), np.delete(EXPECTED, rows, 1))


def test_a_burst_across_two_blocks_leaves_the_third_in_place():
    one, two, three = STREAMS
    streams = [one[: restart(one, 16) + 9], two[restart(two, 2) + 9 :], three]
    check_loss(events_of(file_of(streams)), EXPECTED, range(136, 2 * HEIGHT))


def test_lost_eoi_and_soi_between_two_blocks():
    events = events_of(file_of([STREAMS[0][:-2], STREAMS[1][2:], STREAMS[2]]))
    check_loss(events, EXPECTED, range(152, 2 * HEIGHT))


@pytest.mark.parametrize("strip_rows", [None, 16])
def test_subsampled_colour_also_loses_the_rows_that_blend_with_lost_ones(strip_rows):
    stream = pillow(scene(3, 128, 32), subsampling=2)
    file = wrap(at_marker(2, b"\xff\x42", -9)(stream), (3, 128, 32), irep="YCbCr601")
    check_loss(events_of(file, strip_rows=strip_rows), reference(stream), range(31, 49))


def test_damage_in_one_scan_of_several():
    frame = scan_per_band([at_marker(3, EOI, -9)(STREAMS[0]), *STREAMS[1:]])
    expected = EXPECTED.reshape(3, HEIGHT, WIDTH)
    check_loss(events_of(wrap(frame, expected.shape)), expected, range(24, 32))


def test_padding_between_blocks_is_harmless():
    events = events_of(file_of([STREAMS[0] + bytes(100), STREAMS[1] + EOI, STREAMS[2]]))
    check_loss(events, EXPECTED, ())
    assert codes(events) == ["block-padding"] * 2


@pytest.mark.parametrize("unknown", [False, True])
def test_input_that_ends_is_truncation_and_no_damage(unknown):
    file = file_of(STREAMS, unknown=unknown)
    ends = [block.offset + len(block.raw) for block in blocks_of(events_of(file))]
    for size in [*range(ends[0] - 3, ends[1] + 3, 3), ends[2] - 1]:
        parser, events = Parser(), []
        parser.feed(file[:size])
        parser.close()
        with pytest.raises(TruncatedError):
            events.extend(parser.events())
        assert len(blocks_of(events)) == sum(end <= size for end in ends)
        assert not named_rows(events)


def outcome(file, chunk, strip_rows):
    parser, events = Parser(strip_rows=strip_rows), []
    with contextlib.suppress(NitfError):
        for start in range(0, len(file), chunk):
            parser.feed(file[start : start + chunk])
            events.extend(parser.events())
        parser.close()
        events.extend(parser.events())
    for block in blocks_of(events):
        with contextlib.suppress(NitfError):
            assert block.pixels.shape == (len(block.bands), *block.window[2:])
    notes = [event.message for event in events if isinstance(event, Anomaly)]
    return notes, [(block.raw, block.window, block.damaged) for block in blocks_of(events)]


def mutated_file(seed):
    chance = random.Random(seed)
    colour = pillow(scene(3, 64, 16), quality=10, progressive=chance.random() < 0.3)
    streams, shape = chance.choice([
        (STREAMS, (1, HEIGHT, WIDTH)),
        ([scan_per_band(STREAMS)] * 3, (3, HEIGHT, WIDTH)),
        ([colour] * 3, (3, 64, 16)),
    ])  # fmt: skip
    data = bytearray(b"".join(streams))
    masked = chance.random() < 0.3
    for _ in range(chance.randint(1, 5)):
        at = chance.randrange(len(data))
        marker = bytes((0xFF, chance.choice(b"\xc0\xc4\xd0\xd1\xd2\xd7\xd8\xd9\xda\xdd\xfe\xff")))
        size = chance.choice((1, 2, 40, 400))
        data[at : at + size] = chance.choice((marker, b"", bytes(size), chance.randbytes(size)))
    if masked:
        data[:0] = mask_table([0, len(streams[0]), len(data) * 2 // 3])
    fields = {"ic": "M3" if masked else "C3", "unknown": chance.random() < 0.5}
    return wrap(bytes(data), (shape[0], 3 * shape[1], shape[2]), block=shape[1:], **fields)


def test_mutations_raise_only_our_errors_however_they_are_chunked():
    for seed in range(200):
        file, strip_rows = mutated_file(seed), (None, 16)[seed % 2]
        assert outcome(file, len(file), strip_rows) == outcome(file, 13, strip_rows), seed
