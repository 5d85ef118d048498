"""Damage that leaves JPEG's markers whole, so that only libjpeg can see it."""

import pickle

import numpy as np
import pytest

import nitfstream
from nitfstream import NitfWarning
from tests.support import (
    assemble,
    chunks,
    des_subheader,
    events_of,
    image_subheader,
    nitf_file,
    run,
)
from tests.support.jpeg import blocks_of, pillow, reference, scan_per_band, scene, wrap
from tests.support.jpeg_damage import restart

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

GREY = pillow(scene(1, 64, 48))


def shortened(stream, interval=3):
    end = restart(stream, interval)
    return stream[: end - 20] + stream[end:]


def lengthened(stream, extra=b"\x55" * 3):
    end = restart(stream, 3)
    return stream[:end] + extra + stream[end:]


def damage_findings(file):
    return [each for each in nitfstream.validate(file) if "libjpeg" in each.message]


@pytest.mark.parametrize("spoil", [shortened, lengthened])
def test_read_warns_of_the_rows_and_validate_finds_an_error(spoil):
    # The blocks are small, so that they are first decoded as one stack.
    streams = [GREY, spoil(GREY), GREY]
    file = wrap(b"".join(streams), (1, 64, 144), block=(64, 48))
    for source in (file, chunks(file, 100)):
        with pytest.warns(NitfWarning, match="rows 24 to 31 of columns 48 to 95 may be") as said:
            pixels = nitfstream.read(source)
        assert [each.filename for each in said] == [__file__]
        np.testing.assert_array_equal(pixels, np.concatenate(list(map(reference, streams)), 2))
    assert [each.severity for each in damage_findings(file)] == ["error"]
    nitfstream.read(file, window=(0, 0, 64, 48))


@pytest.mark.parametrize("options", [{}, {"decode": True}, {"strip_rows": 16}])
def test_a_block_warns_once_when_its_pixels_are_taken(options):
    blocks = blocks_of(events_of(wrap(shortened(GREY), (1, 64, 48)), **options))
    for each in (pickle.loads(pickle.dumps(blocks)), blocks):
        with pytest.warns(NitfWarning, match=r"rows 24 to 31 .*premature end") as said:
            assemble(each)
        assert len(said) == 1


@pytest.mark.parametrize(
    ("stream", "bands", "rows"),
    [
        (shortened(pillow(scene(3, 64, 48)), 1), 3, "15 to 32"),
        (shortened(pillow(scene(3, 64, 48), keep_rgb=True)), 3, "24 to 31"),
        (scan_per_band([GREY, shortened(GREY), GREY, GREY, GREY]), 5, "24 to 31"),
        (shortened(pillow(scene(1, 64, 48), progressive=True), -1), 1, "0 to 63"),
        (pillow(scene(1, 64, 48), restart_marker_rows=0)[:-90] + b"\xff\xd9", 1, "0 to 63"),
    ],
    ids=["subsampled", "rgb", "scans", "progressive", "no restarts"],
)
def test_every_shape_of_frame(stream, bands, rows):
    with pytest.warns(NitfWarning, match=f"rows {rows} of"):
        nitfstream.read(wrap(stream, (bands, 64, 48)))


def test_a_downsampled_image_is_still_enlarged():
    with pytest.warns(NitfWarning, match="rows 44 to 67 of"):
        pixels = nitfstream.read(wrap(shortened(GREY), (1, 128, 96), ic="I1"))
    sound = nitfstream.read(wrap(GREY, (1, 128, 96), ic="I1"))
    np.testing.assert_array_equal(pixels[:, 68:], sound[:, 68:])


def test_an_interval_that_is_padded_with_zeros_is_sound():
    file = wrap(lengthened(GREY, bytes(12)), (1, 64, 48))
    np.testing.assert_array_equal(nitfstream.read(file), reference(GREY))
    assert not damage_findings(file)


def test_a_command_prints_the_warning(tmp_path):
    done = run("extract", "-", "-o", tmp_path / "out", stdin=wrap(shortened(GREY), (1, 64, 48)))
    assert done.returncode == 0
    assert b"rows 24 to 31" in done.stderr


def test_an_iomapa_that_has_overflowed_is_warned_of():
    overflow = des_subheader("TRE_OVERFLOW", b"IXSHD 001"), b"IOMAPA00006000000"
    image = image_subheader(64, 48, ic="C3", overflow=1), GREY
    file = nitf_file(images=[image], des=[overflow])
    for source in (file, chunks(file)):
        with pytest.warns(NitfWarning, match="image 0: values are as stored; IOMAPA"):
            nitfstream.read(source)
