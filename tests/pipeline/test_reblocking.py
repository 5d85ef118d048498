"""Small blocks are merged and large ones cut, which changes when pixels come and no more."""

import io

import numpy as np
import pytest
import tifffile

import nitfstream
from nitfstream import Block, FormatError, TruncatedError
from nitfstream.codecs import base
from tests.support import chunks, image_file, of_type
from tests.support.vq import expand, packed, vq_header

PIXELS = np.random.default_rng(0).integers(0, 256, (2, 40, 64), "uint8")


def in_small_blocks():
    data = PIXELS.reshape(2, 5, 8, 8, 8).transpose(1, 3, 0, 2, 4).tobytes()
    return image_file(data, 40, 59, block=(8, 8), bands=2, imode="B")


class Sender:
    """A source that counts the bytes of pixels that have been asked of it."""

    def __init__(self, file, pixel_bytes, size):
        self.file, self.start, self.size, self.sent = file, len(file) - pixel_bytes, size, 0

    def __iter__(self):
        yield self.file[: self.start]
        for chunk in chunks(self.file[self.start :], self.size):
            self.sent += len(chunk)
            yield chunk


class Watcher(nitfstream.Extractor):
    widths = ()

    def take(self, event):
        self.widths += (event.window.width,) if isinstance(event, Block) else ()
        super().take(event)


@pytest.mark.parametrize("size", [100, 300, 2500, 1 << 20])
def test_merged_blocks_give_the_same_file_however_they_arrive(tmp_path, size):
    extractor = Watcher(tmp_path)
    nitfstream.run(chunks(in_small_blocks(), size), extractor, nitfstream.Validator())
    np.testing.assert_array_equal(tifffile.imread(extractor.paths[0]), PIXELS[:, :, :59])
    assert (extractor.widths == (59,)) == (size == 1 << 20)


def vq_file(book, codes):
    """Six blocks of 8 x 8, for an image of 15 x 22."""
    stored = codes.reshape(2, 2, 3, 2).transpose(0, 2, 1, 3)
    data = vq_header(book, 2, 2, 4) + packed(stored, 4)
    return image_file(data, 15, 22, block=(8, 8), ic="C4", comrat="1.00")


def test_vq_blocks_are_merged_if_every_code_has_a_kernel(tmp_path):
    book, codes = PIXELS[0, :4].reshape(16, 4, 4), PIXELS[1:, :4, :6] % 16
    nitfstream.run(vq_file(book, codes), extractor := Watcher(tmp_path))
    expected = expand(book, codes)[:, :15, :22]
    np.testing.assert_array_equal(tifffile.imread(extractor.paths[0]), expected[0])
    np.testing.assert_array_equal(nitfstream.read(vq_file(book, codes)), expected)
    assert extractor.widths == (22,)


def test_a_bad_vq_code_costs_only_its_block(tmp_path):
    codes = np.zeros((1, 4, 6), int)
    codes[0, 3, 0] = 15
    with pytest.raises(FormatError, match="rows 0-7 of 15 are good"):
        nitfstream.extract(vq_file(PIXELS[0, :4].reshape(16, 4, 4)[:15], codes), tmp_path)


def test_a_callers_consumer_gets_each_block(tmp_path):
    events = []
    nitfstream.run(in_small_blocks(), nitfstream.Extractor(tmp_path), events.append)
    assert [block.window.width for block in of_type(events, Block)] == ([8] * 7 + [3]) * 5


def test_a_cut_among_merged_blocks_loses_none_that_arrived(tmp_path):
    cut = in_small_blocks()[: -(2 * 8 + 4) * 128 - 1]
    with pytest.raises(TruncatedError), pytest.warns(match="rows 0-15 of 40 are good"):
        nitfstream.extract(cut, tmp_path)
    kept = tifffile.imread(tmp_path / "image-0.partial.tif")
    np.testing.assert_array_equal(kept[:, :24, :24], PIXELS[:, :24, :24])


def test_no_block_waits_to_be_merged():
    sender = Sender(in_small_blocks(), PIXELS.size, 128)
    due = [sender.sent for _ in nitfstream.tiles(iter(sender), 8)]
    assert due == list(range(128, PIXELS.size + 1, 128))


@pytest.mark.parametrize("whole_block_bytes", [1 << 23, 4096])
@pytest.mark.parametrize(
    ("options", "bottoms"),
    [
        ({}, [16, 32, 40]),
        ({"overlap": 6}, [16, 26, 36, 40]),
        ({"window": (3, 0, 20, 64)}, [19, 23]),
        ({"reduce": 2}, [32, 40]),
    ],
)
def test_the_tiles_of_one_block_follow_its_rows(monkeypatch, whole_block_bytes, options, bottoms):
    monkeypatch.setattr(base, "WHOLE_BLOCK_BYTES", whole_block_bytes)
    file = image_file(PIXELS.transpose(1, 2, 0).tobytes(), 40, 64, bands=2, imode="P")
    sender = Sender(file, PIXELS.size, 32)
    due = {sender.sent // 128 for _ in nitfstream.tiles(iter(sender), 16, **options)}
    assert sorted(due) == bottoms


@pytest.mark.filterwarnings("ignore:GDAL")
@pytest.mark.parametrize("imode", "BPRS")
@pytest.mark.parametrize("nbpp", [1, 3, 8, 12])
@pytest.mark.parametrize("size", [1, 50])
def test_rows_that_end_inside_a_byte_are_followed(imode, nbpp, size):
    pixels = (PIXELS[:, :37, :13].astype("uint16") % (1 << nbpp)).astype(f"u{1 + nbpp // 9}")
    nitfstream.write(file := io.BytesIO(), pixels, nbpp=nbpp, imode=imode, block=0)
    found = [tile.pixels for tile in nitfstream.tiles(chunks(file.getvalue(), size), 15)]
    np.testing.assert_array_equal(np.concatenate(found, axis=1), pixels)


def test_a_live_preview_takes_rows_before_their_block_ends(tmp_path):
    sender = Sender(image_file(PIXELS[0].tobytes(), 40, 64), 40 * 64, 64)
    due = []

    class Live(nitfstream.Previewer):
        def take(self, event):
            due.extend([sender.sent // 64] * isinstance(event, Block))
            super().take(event)

    nitfstream.run(iter(sender), Live(tmp_path / "live.png", every=60))
    assert due == [16, 32, 40]
