"""What other readers make of the colours, transparency and marking of extracted images."""

import io

import numpy as np
import pytest
import rasterio
from PIL import Image

import nitfstream as ns
from tests.support import chunks, image_file, restream, run

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

BANDS = np.uint8([20, 120, 220, 70])[:, None, None].repeat(32, 1).repeat(64, 2)
BGRN = {"irep": "MULTI", "irepband": ["B", "G", "R", None], "isubcat": ["480", "560", "655", "865"]}
SECRET = {"fsclas": "S", "fsclsy": "US"}


def written(pixels, **options):
    ns.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("bands", "colours", "micrometres"),
    [
        (None, ["blue", "green", "red", "undefined"], "0.48"),
        ([2, 1, 0, 3], ["red", "green", "blue", "undefined"], "0.655"),
        ([2, 1, 0], ["red", "green", "blue"], "0.655"),
        ([3, 2], ["gray", "undefined"], "0.865"),
    ],
)
def test_each_band_of_a_geotiff_keeps_its_meaning(tmp_path, bands, colours, micrometres):
    (path,) = ns.extract(written(BANDS, **BGRN), tmp_path, bands=bands)
    with rasterio.open(path) as tiff:
        assert [colour.name for colour in tiff.colorinterp] == colours
        assert tiff.tags(1, "IMAGERY")["CENTRAL_WAVELENGTH_UM"] == micrometres
        assert np.array_equal(tiff.read(), BANDS[bands or slice(None)])


def test_a_chosen_band_keeps_its_palette(tmp_path):
    lutd = [[], [bytes([0] * 120 + [level]) for level in (9, 8, 7)]]
    file = written(BANDS[:2], irep="MULTI", irepband=["M", "LU"], lutd=lutd)
    with rasterio.open(ns.extract(file, tmp_path, bands=[1])[0]) as tiff:
        assert tiff.colormap(1)[120] == (9, 8, 7, 255)
    with pytest.warns(ns.NitfWarning, match="dropped the LUTs"):
        ns.extract(file, tmp_path, force=True)


def test_a_png_has_true_colours_and_the_marking(tmp_path):
    with pytest.warns(ns.NitfWarning):
        (path,) = ns.extract(written(BANDS, **BGRN, **SECRET), tmp_path, format="png")
    with Image.open(path) as png:
        assert png.getpixel((0, 0)) == (220, 120, 20)
        assert (png.text["Marking"], png.text["NITF_FSCLAS"]) == ("SECRET", "S")


def test_an_output_that_cannot_carry_the_marking_says_so(tmp_path):
    with pytest.warns(ns.NitfWarning, match="marked SECRET, which npy cannot carry"):
        ns.extract(written(BANDS, **SECRET), tmp_path, format="npy")
    with ns.Writer(file := io.BytesIO(), texts=1, **SECRET) as writer:
        writer.text("Orders")
    with pytest.warns(ns.NitfWarning, match="text-0.txt: the data is marked SECRET"):
        ns.extract(file.getvalue(), tmp_path)
    assert b"marked SECRET" in run("cat", "-", stdin=written(BANDS, **SECRET)).stderr
    assert not run("cat", "-", stdin=written(BANDS)).stderr


@pytest.mark.parametrize("form", ["tif", "png"])
@pytest.mark.parametrize("reduce", [1, 2])
def test_an_absent_block_is_transparent_without_a_pad_value(tmp_path, form, reduce):
    file = written(BANDS[0], compression="NM", block=32, absent=[(0, 1)])
    (path,) = ns.extract(file, tmp_path, format=form, window=(0, 8, 32, 40), reduce=reduce)
    with rasterio.open(path) as image:
        assert (image.read_masks(1) == np.where(np.arange(0, 40, reduce) < 24, 255, 0)).all()
        assert image.read(1)[0, 0] == 20


def test_a_preview_shows_what_lies_under_an_absent_block(tmp_path):
    with ns.Writer(file := io.BytesIO(), images=2) as writer:
        for band, options in enumerate([{}, {"compression": "NM", "absent": [(0, 1)]}]):
            with writer.image(rows=32, cols=64, dtype="uint8", block=32, **options) as image:
                image.write_rows(BANDS[band])
    ns.preview(file.getvalue(), tmp_path / "a.png", banners=False)
    assert np.asarray(Image.open(tmp_path / "a.png"))[9, [9, -9], 0].tolist() == [120, 20]


@pytest.mark.parametrize("room", [1 << 20, 1000])
def test_a_preview_obeys_a_lut_that_comes_in_the_trailer(tmp_path, monkeypatch, room):
    monkeypatch.setattr("nitfstream.raster.thumbnail._MOST_BYTES", room)
    data = np.uint8([0, 1]).repeat(32 * 64).tobytes()
    true, first = (image_file(data, 64, 64, luts=[lut]) for lut in ([200, 50], [0, 1]))
    sent = bytes(ns.read_metadata(first).images[0].header)
    ns.preview(chunks(restream(true, first_subheader=sent)), tmp_path / "a.png", banners=False)
    assert np.asarray(Image.open(tmp_path / "a.png"))[[9, -9], 9, 0].tolist() == [200, 50]


def test_an_image_with_iomapa_is_not_recoded():
    tres = [ns.Tre("IOMAPA", b"000000")]
    file = written(BANDS[0].astype("u2"), compression="C3", minima=True, tres=tres)
    with pytest.raises(ns.UnsupportedError, match="IOMAPA"):
        ns.convert(file, io.BytesIO(), compression="NC")


@pytest.mark.parametrize("form", ["tif", "png"])
def test_the_palette_of_the_trailer_is_the_one_extracted(tmp_path, form):
    palettes = ([[200], [100], [50]], [[0], [0], [0]])
    true, first = (image_file(bytes(16), 4, 4, irep="RGB/LUT", luts=luts) for luts in palettes)
    sent = bytes(ns.read_metadata(first).images[0].header)
    (path,) = ns.extract(chunks(restream(true, first_subheader=sent)), tmp_path, format=form)
    with Image.open(path) as image:
        assert image.convert("RGB").getpixel((0, 0)) == (200, 100, 50)


def test_jpeg_bands_that_are_ycbcr_in_spite_of_irep_read_as_rgb():
    red = np.uint8([76, 85, 255])[:, None, None].repeat(16, 1).repeat(32, 2)
    file = bytearray(written(red, compression="C3", irep="RGB", imode="S", block=16))
    file[file.index(b"NITF\0") + 17] = 2  # The stream's colour, in table XV of 188-198A.
    with pytest.warns(ns.NitfWarning, match="coded as Y, Cb and Cr"):
        assert np.allclose(ns.read(file)[:, 0, 0], (254, 0, 0), atol=3)


def test_salvage_keeps_the_significance_of_left_justified_values():
    values = np.random.default_rng(1).integers(0, 1024, (1, 128, 64), "u2")
    file = written(values << 2, compression="C8", nbpp=12, abpp=10, pjust="L", block=64)
    saved = run("finalize", "-", "-o", "-", "--salvage", stdin=file[:-500]).stdout
    header = ns.read_metadata(saved).images[0].header
    assert (header.nbpp, header.abpp, header.pjust) == (16, 10, "L")
    assert np.array_equal(ns.read(saved)[:, :64] >> 6, values[:, :64])
