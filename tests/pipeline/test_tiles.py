import io
import itertools

import anyio
import numpy as np
import pytest

import nitfstream as ns
from tests.support import chunks, image_file
from tests.support.extraction import blocked, noise, of_unknown_height
from tests.support.links import BACKENDS

ARRAY = noise(3, 150, 100)


def file_of(block=(32, 48), imode="B"):
    return image_file(blocked(ARRAY, *block, imode), 150, 100, bands=3, block=block, imode=imode)


def assert_tiles(found, array, tops, lefts, size):
    assert [tile.window[:2] for tile in found] == list(itertools.product(tops, lefts))
    for tile in found:
        row, col, height, width = tile.window
        assert np.array_equal(tile.pixels, array[:, row : row + size, col : col + size])
        assert tile.pixels.shape[1:] == (height, width)


@pytest.mark.parametrize(
    "file",
    [file_of(), file_of((150, 100)), file_of((16, 16), "S"), of_unknown_height(ARRAY)],
    ids=["blocks", "one block", "band after band", "unknown height"],
)
@pytest.mark.parametrize(
    ("size", "overlap", "tops", "lefts"),
    [(64, 16, [0, 48, 96], [0, 48]), (50, 0, [0, 50, 100], [0, 50]), (200, 10, [0], [0])],
)
def test_tiles_cover_the_image_whatever_its_blocks(file, size, overlap, tops, lefts):
    for source in (file, chunks(file, 1000)):
        assert_tiles(list(ns.tiles(source, size, overlap)), ARRAY, tops, lefts, size)


def test_bands_and_reduction():
    means = np.floor(ARRAY[[2, 0]].reshape(2, 75, 2, 50, 2).mean(axis=(2, 4)) + 0.5)
    found = list(ns.tiles(chunks(file_of()), 40, bands=[2, 0], reduce=2))
    assert_tiles(found, means, [0, 40], [0, 40], 40)


def test_a_tile_comes_as_soon_as_its_last_pixel_has():
    file, taken = file_of(), []

    def source():
        for chunk in chunks(file, 512):
            taken.append(chunk)
            yield chunk

    next(ns.tiles(source(), 32))
    assert 0 <= len(b"".join(taken)) - (file.index(blocked(ARRAY, 32, 48)) + 3 * 32 * 48) < 512


def test_each_tile_has_its_own_transform():
    place = {"crs": "EPSG:32633", "transform": (2, 0, 500_000, 0, -2, 4_000_000)}
    ns.write(file := io.BytesIO(), ARRAY, **place)
    last = list(ns.tiles(file.getvalue(), 64))[-1]
    assert last.transform == pytest.approx((2, 0, 500_128, 0, -2, 3_999_744), abs=0.01)
    assert next(ns.tiles(file_of())).transform is None


def test_a_cut_file_gives_its_tiles_and_then_raises():
    found = []
    with pytest.raises(ns.TruncatedError):
        found.extend(ns.tiles(chunks(file_of()[:-20_000]), 32))
    assert_tiles(found[:12], ARRAY, [0, 32, 64], [0, 32, 64, 96], 32)


@pytest.mark.parametrize(
    "options",
    [{"size": 0}, {"size": 8, "overlap": 8}, {"size": (8, 16)}, {"overlap": 0.25}, {"reduce": 3}],
)
def test_impossible_arguments_are_refused_at_once(options):
    with pytest.raises(ns.UsageError):
        ns.tiles(b"", **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_atiles_gives_the_same_and_can_be_left_early(backend):
    async def source(data):
        for chunk in chunks(data, 1000):
            yield chunk

    async def main():
        async with ns.atiles(source(file_of()), 8) as tiles:
            assert (await anext(tiles)).window == (0, 0, 8, 8)
        with pytest.raises(ns.TruncatedError):
            async with ns.atiles(source(file_of()[:-1]), 64) as tiles:
                _ = [tile async for tile in tiles]
        async with ns.atiles(source(file_of()), 64, 16) as tiles:
            return [tile async for tile in tiles]

    assert_tiles(anyio.run(main, backend=backend), ARRAY, [0, 48, 96], [0, 48], 64)
