import io
import itertools
import struct

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile

import nitfstream as ns
from nitfstream.export import cog, tiff
from nitfstream.raster import overviews
from tests.support import chunks, image_file, mask_table
from tests.support.extraction import blocked, names, noise, of_unknown_height, unpack
from tests.support.places import model


def written(array, **options):
    ns.write(file := io.BytesIO(), array, **options)
    return file.getvalue()


def checked_levels(path):
    """The pixels of each level, once the order that OGC 21-026 asks for is seen to hold."""
    data = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        pages = list(file.pages)
        images = [page for page in pages if not page.is_mask]
        assert [page.is_reduced for page in images] == [False, *[True] * (len(images) - 1)]
        assert max(images[-1].imagelength, images[-1].imagewidth) <= images[0].tilewidth
        offsets = [at for page in reversed(images) for at in page.dataoffsets if at]
        assert offsets == sorted(offsets)
        assert max(tag.valueoffset for page in pages for tag in page.tags) < offsets[0]
        for page in pages:
            for at, size in zip(page.dataoffsets, page.databytecounts, strict=True):
                if size:
                    assert data[at - 4 : at] == struct.pack("<I", size)
                    assert data[at + size : at + size + 4] == data[at + size - 4 : at + size]
    with rasterio.open(path) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert len(dataset.overviews(1)) == len(images) - 1
    levels = []
    for level in range(len(images)):
        with rasterio.open(path, **({"overview_level": level - 1} if level else {})) as dataset:
            levels.append(dataset.read())
    return levels


def means(array, pad=None):
    values = np.where(array == pad, np.nan, array)
    odd = (0, 0), (0, array.shape[1] % 2), (0, array.shape[2] % 2)
    values = np.pad(values, odd, constant_values=np.nan)
    cells = np.ma.masked_invalid(values).reshape(len(array), -1, 2, values.shape[2] // 2, 2)
    result = cells.mean(axis=(2, 4))
    return (np.floor(result + 0.5) if array.dtype.kind in "iu" else result).filled(pad or 0)


def assert_pyramid_of(array, path, pad=None):
    levels = checked_levels(path)
    assert np.array_equal(levels[0], array)
    for larger, smaller in itertools.pairwise(levels):
        expected = larger[:, ::2, ::2] if array.dtype.kind == "c" else means(larger, pad)
        assert np.allclose(smaller, expected, rtol=1e-6, atol=0)
    return levels


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f4", "c8"])
def test_each_level_is_the_mean_of_the_one_before(tmp_path, dtype):
    ramp = np.add.outer(np.arange(515), np.arange(1027)) // 9 - 60
    array = (ramp + noise(1, 515, 1027) % 4).astype(dtype)
    (path,) = ns.extract(written(array, block=(200, 300)), tmp_path, format="cog")
    assert len(assert_pyramid_of(array, path)) == 3


@pytest.mark.parametrize("imode", ["B", "S"])
def test_tiles_wait_on_disk_once_the_memory_is_full(tmp_path, monkeypatch, imode):
    monkeypatch.setattr(overviews, "_WAITING_BYTES", 800_000)
    array = noise(3, 1030, 1100) // 16
    file = image_file(
        blocked(array, 200, 300, imode), 1030, 1100, bands=3, imode=imode, block=(200, 300)
    )
    assert unpack(file, tmp_path, "cog")
    assert_pyramid_of(array, tmp_path / "image-0.tif")


def test_height_that_comes_last(tmp_path):
    array = noise(2, 2100, 30)
    assert unpack(of_unknown_height(array), tmp_path, "cog")
    assert names(tmp_path) == ["image-0.tif"]
    assert len(assert_pyramid_of(array, tmp_path / "image-0.tif")) == 4


def test_a_cut_keeps_every_block_that_arrived(tmp_path):
    array = noise(2, 1200, 600)
    file = image_file(
        blocked(array, 200, 300, "S"), 1200, 600, bands=2, imode="S", block=(200, 300)
    )
    with pytest.raises(ns.TruncatedError):
        unpack(file[: -9 * 200 * 300], tmp_path, "cog")
    array[1, 200:, 300:] = array[1, 400:] = 0
    assert_pyramid_of(array, tmp_path / "image-0.partial.tif")


def test_pad_pixels_stay_out_of_the_means(tmp_path):
    array = noise(1, 600, 1100)
    array[:, :, :601] = array[:, 5::7] = 255
    (path,) = ns.extract(
        written(array, compression="NM", pad=255, block=256), tmp_path, format="cog"
    )
    assert_pyramid_of(array, path, pad=255)


def test_indices_are_sampled(tmp_path):
    array, palette = noise(1, 20, 600), noise(256, 3)
    (path,) = ns.extract(written(array, lut=palette), tmp_path, format="cog")
    assert np.array_equal(checked_levels(path)[1], array[:, ::2, ::2])


def test_absent_blocks_are_masked_at_every_level(tmp_path):
    data = mask_table([0, None]) + noise(8, 600).tobytes()
    (path,) = ns.extract(image_file(data, 8, 1200, ic="NM", block=(8, 600)), tmp_path, format="cog")
    assert len(checked_levels(path)) == 3
    for options, edge in ({}, 600), ({"overview_level": 1}, 150):
        with rasterio.open(path, **options) as dataset:
            shown = dataset.read_masks(1)
            assert shown[:, :edge].all()
            assert not shown[:, edge:].any()


class Pipe(list):
    def write(self, data):
        self.append(bytes(data))


@pytest.mark.parametrize("room", [0, 4096], ids=["tiles are moved", "head is replaced"])
def test_late_values_give_the_tags_of_a_plain_tiff(tmp_path, monkeypatch, room):
    monkeypatch.setattr(cog, "_ROOM_FOR_LATE_VALUES", room)
    array, sent = noise(3, 40, 600), Pipe()
    form = {"rows": 40, "cols": 600, "bands": 3, "dtype": "u1", "block": 32}
    marking, late = {"fsclas": "S", "fsclsy": "US"}, ["corners", "rpc"]
    with ns.Writer(sent, **marking) as writer, writer.image(**form, late=late) as image:
        image.write_rows(array)
        image.update(corners=[(2, 1), (2, 2), (1, 2), (1, 1)], rpc=model())
    described = []
    for form in "tif", "cog":
        (path,) = ns.extract(chunks(b"".join(sent)), tmp_path / form, format=form)
        with rasterio.open(path) as d:
            described.append((d.tags(), d.crs, d.transform, d.rpcs.to_dict(), d.colorinterp))
    assert described[0] == described[1]
    assert described[1][1] == "EPSG:4326"
    assert names(tmp_path / "cog") == ["image-0.tif"]
    assert_pyramid_of(array, path)


def test_a_large_file_is_a_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_BYTES", 10_000)
    array = noise(1, 40, 600)
    (path,) = ns.extract(written(array), tmp_path, format="cog")
    assert path.read_bytes()[:4] == b"II+\0"
    assert_pyramid_of(array, path)


@pytest.mark.parametrize(
    "name",
    ["jitc-2.1/i_3001a.ntf", "jitc-2.1/i_3301a.ntf", "jitc-2.1/i_3041a.ntf", "field/001zc013.on1"],
)
def test_it_is_at_most_a_tenth_larger_than_gdals(corpus, tmp_path, name):
    (path,) = ns.extract(corpus / name, tmp_path, format="cog", image=0)
    with rasterio.open(corpus / name) as original:
        assert np.array_equal(checked_levels(path)[0], original.read())
        resampling = "NEAREST" if original.colorinterp[0].name == "palette" else "AVERAGE"
    theirs = tmp_path / "gdal.tif"
    rasterio.shutil.copy(corpus / name, theirs, "COG", compress="DEFLATE", resampling=resampling)
    assert path.stat().st_size <= 1.1 * theirs.stat().st_size
