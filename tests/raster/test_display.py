import io

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support import events_of, image_file

GREY = [[0, 0, 0, 255], [85, 85, 85, 255], [255, 255, 255, 255]]


def header_of(changes=None, **form):
    start = next(e for e in events_of(image_file(b"", 1, 1, **form)) if hasattr(e, "index"))
    return start.header._replace(**changes or {})


def shown(bands, header, dtype="u1", **options):
    return ns.to_display(np.array(bands, dtype)[:, None], header, **options)[0].tolist()


def test_abpp_and_pjust():
    assert shown([[0, 5, 15]], header_of(abpp=4)) == GREY
    assert shown([[0, 0x50, 0xF0]], header_of({"pjust": "L"}, abpp=4)) == GREY
    assert shown([[0, 1]], header_of(nbpp=1, pvtype="B")) == GREY[::2]


def test_a_palette_and_the_transparent_index_past_it():
    header = header_of(irep="RGB/LUT", luts=[[1, 2], [3, 4], [5, 6]])
    first, second, past = shown([[0, 1, 2]], header)
    assert (first, second, past[3]) == ([1, 3, 5, 255], [2, 4, 6, 255], 0)


def test_two_luts_are_one_16_bit_grey():
    assert shown([[2, 1, 0]], header_of(luts=[[255, 85, 0], [255, 85, 0]])) == GREY


def test_two_luts_may_fill_only_nine_bits():
    assert shown([[0, 1, 2]], header_of(luts=[[0, 0, 1], [0, 170, 255]])) == GREY


def test_default_bands():
    bands = [[1], [2], [3], [4]]
    assert shown(bands, header_of({"irepband": ["B", "G", "R", None]}, bands=4)) == [[3, 2, 1, 255]]
    assert shown(bands, header_of({"irepband": [None, "M", None, None]}, bands=4))[0][0] == 2


def test_ycbcr_agrees_with_pillow():
    pixels = np.random.default_rng(3).integers(0, 256, (3, 20, 20), "u1")
    image = Image.merge("YCbCr", [Image.fromarray(band) for band in pixels])
    ours = ns.to_display(pixels, header_of(bands=3, irep="YCbCr601"))
    assert np.abs(ours.astype(int) - np.asarray(image.convert("RGB").convert("RGBA"))).max() <= 1


def test_a_pixel_is_pad_only_if_all_its_bands_are():
    pixels = shown([[0, 9], [0, 0], [0, 0]], header_of(bands=3, irep="RGB"), pad=0)
    assert [pixel[3] for pixel in pixels] == [0, 255]


def test_deep_data_is_stretched_in_spite_of_outliers_and_pad():
    values = [*[1000] * 300, *[1100] * 300, *[1300] * 300, 65535, *[0] * 500]
    assert shown([values], header_of(nbpp=16), "u2", pad=0)[:900:300] == GREY


def test_complex_data_shows_its_magnitude():
    header = header_of(pvtype="C", nbpp=64)
    assert shown([[0, 3 + 4j, -15j]], header, "c8", stretch=(0, 15)) == GREY
    header = header_of({"isubcat": ["I", "Q"]}, bands=2, pvtype="SI", nbpp=16)
    assert shown([[0, 3, 0], [0, 4, -15]], header, "i2", stretch=(0, 15)) == GREY


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_are_transparent():
    pixels = shown([[np.nan, np.inf, 1, 2]], header_of(pvtype="R", nbpp=64), "f8")
    assert [pixel[3] for pixel in pixels] == [0, 0, 255, 255]


def test_the_wrong_shape_is_refused():
    with pytest.raises(ns.UsageError, match="expected"):
        ns.to_display(np.zeros((4, 4), "u1"), header_of())


def test_q_may_come_before_i():
    header = header_of({"isubcat": ["Q", "I"]}, bands=2, pvtype="SI", nbpp=16)
    assert shown([[0, 3, 0], [0, 4, -15]], header, "i2", stretch=(0, 15)) == GREY


def radar_scene():
    """Speckled ground, and a town that is 32 dB brighter."""
    random = np.random.default_rng(0)
    pixels = (random.normal(size=(128, 128)) + 1j * random.normal(size=(128, 128))).astype("c8")
    pixels[:20, :20] *= 40
    return pixels[None]


@pytest.mark.parametrize(
    ("stored", "fields"),
    [
        (lambda z: z, {}),
        (lambda z: np.concatenate([z.real, z.imag]), {"irep": "NODISPLY", "isubcat": ["I", "Q"]}),
        (lambda z: (abs(z) * 100).astype("u2"), {}),
    ],
    ids=["complex", "pair", "detected"],
)
def test_ground_shows_beside_a_bright_radar_target(stored, fields):
    ns.write(file := io.BytesIO(), stored(radar_scene()), icat="SAR", **fields)
    header = ns.read_metadata(file.getvalue()).images[0].header
    ns.preview(file.getvalue(), picture := io.BytesIO(), size=64, banners=False)
    whole = ns.to_display(ns.read(file.getvalue(), iq="isubcat" in fields), header)
    for grey in (whole[::2, ::2, 0], np.asarray(Image.open(picture))[..., 0]):
        assert 60 < np.median(grey) < 128 and np.median(grey[:10, :10]) > 220


@pytest.mark.parametrize("mark", [None, "M"])
@pytest.mark.parametrize("unit", [1, 1000])
def test_bands_without_colours_are_chosen_by_their_wavelengths(mark, unit):
    waves = [f"{wave / unit:g}" for wave in (427, 478, 546, 608, 659, 724, 831, 908)]
    header = header_of({"irepband": [mark] * 8, "isubcat": waves}, bands=8)
    assert shown([[band] for band in range(8)], header) == [[4, 2, 1, 255]]


def test_ground_shows_beside_clouds_inside_a_black_collar():
    values = [*[0] * 300, *range(200, 500), *[2000] * 100]
    grey = [pixel[0] for pixel in shown([values], header_of(nbpp=16), "u2")]
    assert (grey[0], grey[-1]) == (0, 255) and 75 < np.median(grey[300:600]) < 110
