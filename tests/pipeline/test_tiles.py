import io
import itertools
import pickle

import anyio
import numpy as np
import pytest

import nitfstream as ns
from tests.support import chunks, image_file
from tests.support.extraction import blocked, noise, of_unknown_height, stacked
from tests.support.links import BACKENDS
from tests.support.places import model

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


@pytest.mark.parametrize("reduce", [1, 2])
@pytest.mark.parametrize("cut", [bytes, chunks])
def test_a_window_is_tiled_from_its_own_corner(cut, reduce):
    file, window = stacked(ARRAY, 64, block=32), (40, 10, 100, 84)
    found = list(ns.tiles(cut(file), 30, window=window, reduce=reduce, join=True))
    expected = np.zeros((3, 140 // reduce, 94 // reduce), "u1")
    top, left = 40 // reduce, 10 // reduce
    expected[:, top:, left:] = ns.read(file, window=window, reduce=reduce, join=True)
    assert_tiles(found, expected, range(top, 140 // reduce, 30), range(left, 94 // reduce, 30), 30)


@pytest.mark.parametrize("reduce", [1, 2])
@pytest.mark.parametrize("pad", [None, 7])
def test_the_mask_is_false_where_no_band_has_data(pad, reduce):
    pixels = np.full((2, 64, 64), 9, "u1")
    pixels[0, :4], pixels[:, :2] = 7, 7
    with ns.Writer(file := io.BytesIO(), images=1) as writer:
        form = {"rows": 64, "cols": 64, "bands": 2, "dtype": "u1", "block": 32}
        with writer.image(**form, compression="NM", pad=pad, absent=[(1, 1)]) as image:
            image.write_rows(pixels)
    expected = np.ones((64, 64), bool)
    expected[32:, 32:], expected[:2] = False, pad is None
    for tile in ns.tiles(chunks(file.getvalue()), 24, reduce=reduce):
        row, col, height, width = tile.window
        part = expected[::reduce, ::reduce][row : row + height, col : col + width]
        np.testing.assert_array_equal(tile.mask, part, strict=True)


@pytest.mark.parametrize(
    "position",
    [
        {"crs": "EPSG:32633", "transform": (10, 0, 500_000, 0, -10, 4_000_000)},
        {"corners": [(10, 20), (10.2, 21), (9, 21.5), (9, 20)]},
        {"rpc": model()},
    ],
    ids=["UTM", "rotated", "RPC"],
)
@pytest.mark.parametrize("reduce", [1, 4])
def test_a_tile_counts_pixels_from_its_own_corner(position, reduce):
    ns.write(file := io.BytesIO(), ARRAY, **position)
    header = ns.read_metadata(file.getvalue()).images[0].header
    *_, last = ns.tiles(chunks(file.getvalue()), 16, window=(21, 10, 100, 80), reduce=reduce)
    row, col = 21 + (96 if reduce == 1 else 64), 10 + 64
    place = header.to_ground(row + 2.5 * reduce, col + 3 * reduce)
    for tile in (last, pickle.loads(pickle.dumps(last))):
        assert (tile.header, tile.sensor_model) == (header, header.sensor_model)
        assert tile.to_ground(2.5, 3) == pytest.approx(place, abs=1e-9)
        assert tile.to_pixel(*place) == pytest.approx((2.5, 3), abs=1e-3)


def test_a_joined_tile_lies_where_its_own_segment_says():
    with ns.Writer(file := io.BytesIO(), images=2) as writer:
        for at, top in enumerate((48, 46)):
            place = {"crs": "EPSG:4326", "transform": (0.25, 0, 10, 0, -0.25, top)}
            with writer.image(rows=8, cols=8, dtype="u1", iloc=(8 * at, 0), **place) as image:
                image.write_rows(ARRAY[0, :8, :8])
    *_, last = ns.tiles(chunks(file.getvalue()), 4, join=True)
    assert last.to_ground(1, 1) == pytest.approx((11.25, 44.75))
    with ns.open(file.getvalue()) as scene:
        assert scene.to_ground(13, 5) == pytest.approx((11.25, 44.75))


def test_a_model_that_follows_the_pixels_is_fetched_ahead_or_named():
    ns.write(plain := io.BytesIO(), ARRAY, rpc=model())
    [rpc] = ns.read_metadata(plain.getvalue()).images[0].header.tres
    corners, filler = [(10, 20), (10, 21), (9, 21), (9, 20)], ns.Tre("FILLER", b" " * 99_000)
    ns.write(file := io.BytesIO(), ARRAY, corners=corners, tres=[filler, filler, rpc])
    assert next(ns.tiles(file.getvalue())).sensor_model == "rpc"
    with pytest.warns(ns.NitfWarning, match="overflow DES, which has not arrived"):
        next(ns.tiles(chunks(file.getvalue()))).to_ground(0, 0)
