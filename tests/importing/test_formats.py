import zlib

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import nitfstream as ns
from nitfstream.importing.pack import open_input
from nitfstream.transport.sources import as_source

ARRAY = np.random.default_rng(2).integers(0, 65536, (3, 70, 50)).astype("u2")


@pytest.fixture(autouse=True)
def thin_strips(monkeypatch):
    monkeypatch.setattr("nitfstream.importing.base._STRIP_BYTES", 4000)


def load(path):
    with open_input(as_source(path)) as raster:
        strips = list(raster.strips())
    array = np.concatenate(strips, axis=1)
    assert array.shape == (len(raster.pixel_format.bands), raster.rows, raster.cols)
    assert all(
        strip.dtype == raster.pixel_format.dtype and strip.dtype.isnative for strip in strips
    )
    return array


def save(path, array, driver="GTiff", **options):
    form = dict(zip(("count", "height", "width"), array.shape, strict=True))
    with rasterio.open(path, "w", driver, dtype=array.dtype, **form, **options) as made:
        made.write(array)
    return path


@pytest.mark.parametrize(
    "array", [ARRAY, ARRAY[0], ARRAY.astype(">f4"), np.asfortranarray(ARRAY), ARRAY[0].T]
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(load(tmp_path / "a.npy"), array.reshape(-1, *array.shape[-2:]))


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"endianness": "big"},
        {"compress": "lzw", "predictor": 2, "blockysize": 16},
        {"tiled": True, "blockxsize": 32, "blockysize": 16},
        {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "deflate"},
    ],
)
def test_tiff(tmp_path, interleave, options):
    assert np.array_equal(
        load(save(tmp_path / "a", ARRAY, interleave=interleave, **options)), ARRAY
    )


@pytest.mark.parametrize("options", [{}, {"nodata": 7}])
@pytest.mark.parametrize("array", [ARRAY, ARRAY[:1].astype("u1")])
def test_png(tmp_path, array, options):
    assert np.array_equal(load(save(tmp_path / "a", array, "PNG", **options)), array)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_palette(tmp_path, name):
    indices, colours = ARRAY[:1].astype("u1"), ARRAY.ravel()[:768].astype("u1")
    image = Image.fromarray(indices[0])
    image.putpalette(colours.tobytes())
    image.save(tmp_path / name)
    assert np.array_equal(load(tmp_path / name), indices)
    with open_input(as_source(tmp_path / name)) as raster:
        assert np.array_equal(raster.pixel_format.bands[0].lut, colours.reshape(256, 3))


@pytest.mark.parametrize("keep", [0, 9, 3000])
@pytest.mark.parametrize("kind", ["npy", "GTiff", "PNG"])
def test_a_cut_file_is_a_nitf_error(tmp_path, kind, keep):
    path = tmp_path / "a.npy"
    np.save(path, ARRAY) if kind == "npy" else save(path, ARRAY, kind)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ns.NitfError, match="the input"):
        load(path)


SMOOTH = np.stack([*np.mgrid[:70, :50] * 3, np.full((70, 50), 90), np.full((70, 50), 200)]).astype(
    "u1"
)
HOLES = np.where(ARRAY % 7, ARRAY / 3, np.nan).astype("f4")


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("array", "options"),
    [
        (ARRAY, {"compress": "lerc"}),
        (ARRAY, {"compress": "lerc_zstd", "interleave": "band"}),
        (SMOOTH.astype("u2") * 9, {"compress": "lerc", "endianness": "big"}),
        (HOLES[:1], {"compress": "lerc_deflate"}),
        (HOLES, {"compress": "lerc", "interleave": "band"}),
        (HOLES, {"compress": "lerc"}),
        (SMOOTH[:3], {"compress": "jpeg", "photometric": "ycbcr"}),
        (SMOOTH[:3], {"compress": "jpeg", "photometric": "minisblack"}),
        (SMOOTH[:3], {"compress": "jpeg", "interleave": "band"}),
        (SMOOTH[:3], {"compress": "jpeg"}),
        (SMOOTH[:2], {"compress": "jpeg"}),
        (SMOOTH, {"compress": "jpeg"}),
        (SMOOTH, {"compress": "jpeg", "photometric": "minisblack"}),
        (SMOOTH[:1].astype("u2") * 9, {"compress": "jpeg", "nbits": 12}),
        (SMOOTH[:3].astype("u2") * 9, {"compress": "jpeg", "nbits": 12}),
        (SMOOTH[:3], {"compress": "webp"}),
        (SMOOTH | np.uint8([[[0]], [[0]], [[0]], [[255]]]), {"compress": "webp"}),
        (SMOOTH.astype("f4"), {"nbits": 16}),
        (ARRAY % 2048, {"nbits": 11}),
    ],
)
def test_tiff_codings_agree_with_gdal(tmp_path, array, options, tiled):
    path = save(tmp_path / "a", array, tiled=tiled, blockxsize=32, blockysize=32, **options)
    with rasterio.open(path) as source:
        # Decoders of JPEG differ in how they spread subsampled colour.
        allowed = 6 * (options.get("compress") in ("jpeg", "webp"))
        assert np.allclose(load(path), source.read().astype(float), 0, allowed, equal_nan=True)


@pytest.mark.parametrize(
    "black_and_white", [(0, 255, 128, 255, 128, 255), (16, 235, *(128, 240) * 2)]
)
@pytest.mark.parametrize("across", [1, 2])
def test_uncompressed_ycbcr_agrees_with_libtiff(tmp_path, across, black_and_white):
    luma = SMOOTH[0, :, :48] // 2 + 60
    units = luma.reshape(70 // across, across, 48 // across, across).swapaxes(1, 2)
    units = units.reshape(*units.shape[:2], -1)
    stored = np.dstack([units, units[..., 0], 250 - units[..., 0]]).tobytes()
    tifffile.imwrite(
        path := tmp_path / "a.tif",
        iter([zlib.compress(stored)]),
        shape=(70, 48, 3),
        dtype="u1",
        compression="zlib",
        photometric="ycbcr",
        rowsperstrip=70,
    )
    with tifffile.TiffFile(path, mode="r+b") as made:
        made.pages.first.tags[530].overwrite((across, across))
        made.pages.first.tags[532].overwrite([n for v in black_and_white for n in (v, 1)])
    with rasterio.open(path) as source:
        assert np.allclose(load(path), source.read()[:3].astype(int), 0, 3)


def test_pages_of_one_size_are_bands(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as made:
        for band, height in zip(ARRAY, (70, 9, 16), strict=True):
            made.write(band, rowsperstrip=height, compression="zlib")
    assert np.array_equal(load(tmp_path / "a.tif"), ARRAY)


@pytest.mark.parametrize("order", "CF")
def test_an_array_with_its_bands_last(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(np.moveaxis(ARRAY, 0, 2), order=order))
    assert np.array_equal(load(tmp_path / "a.npy"), ARRAY)
    with open_input(as_source(tmp_path / "a.npy")) as raster:
        assert raster.pixel_format.rgb == (0, 1, 2)
        assert "as (rows, columns, bands)" in raster.warnings[0]


@pytest.mark.parametrize(
    ("start", "name"), [(b"GIF89a", "GIF"), (b"NITF02.10", "convert"), (b"", "empty")]
)
def test_other_formats_are_refused_by_name(start, name):
    with pytest.raises(ns.NitfError, match=name):
        load(start)


@pytest.mark.filterwarnings("error::nitfstream.NitfWarning")
@pytest.mark.parametrize(
    ("driver", "bands", "options"),
    [
        ("JPEG", 1, {}),
        ("JPEG", 3, {}),
        ("JPEG", 4, {}),
        ("JPEG", 3, {"progressive": "on"}),
        ("GTiff", 1, {"compress": "jpeg"}),
        ("GTiff", 3, {"compress": "jpeg"}),
        ("GTiff", 3, {"compress": "jpeg", "photometric": "ycbcr", "tiled": True}),
    ],
)
def test_jpeg_data_that_ends_early_gives_one_warning(tmp_path, driver, bands, options):
    path = save(tmp_path / "a", ARRAY.astype("u1")[[0, 1, 2, 0][:bands]], driver, **options)
    load(path)
    data = path.read_bytes()
    at = data.rindex(b"\xff\xda") + 40
    path.write_bytes(data[:at] + b"\xff\xd9" + data[at + 2 :])
    with pytest.warns(ns.NitfWarning, match="libjpeg reports corrupt data") as said:
        load(path)
    assert len(said) == 1


@pytest.mark.parametrize("value", [0, (3, 4)])
@pytest.mark.parametrize("tag", ["ImageWidth", "ImageLength", "TileLength", "SamplesPerPixel"])
def test_a_tiff_with_a_size_that_is_none_is_refused(tmp_path, tag, value):
    tifffile.imwrite(path := tmp_path / "a.tif", ARRAY[0], tile=(16, 16), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags[tag].overwrite(value)
    with pytest.raises(ns.FormatError, match=f"{tag} is|structure is damaged"):
        ns.pack(path, tmp_path / "a.ntf")


def test_a_tile_too_large_for_memory_is_a_limit(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", ARRAY[0], tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("TileWidth", "TileLength"):
            tiff.pages[0].tags[tag].overwrite(1 << 30)
    with pytest.raises(ns.LimitError, match="does not fit in memory"):
        ns.pack(path, tmp_path / "a.ntf")
