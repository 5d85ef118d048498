import io
import struct

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

import nitfstream
from nitfstream import NitfWarning, Tre
from tests.support import (
    chunks,
    des_subheader,
    events_of,
    gdal_read,
    image_subheader,
    jpeg,
    nitf_file,
    of_type,
)
from tests.support.cgm import metafile
from tests.support.extraction import noise
from tests.support.places import (
    CHIP_CORNERS,
    gdal_place,
    header_of,
    ichipb,
    in_gdal,
    model,
    pixels_apart,
    placed,
    seen_through,
    tre,
)

pytestmark = pytest.mark.filterwarnings(
    "error::nitfstream.NitfWarning", "ignore:GDAL:nitfstream.NitfWarning"
)

PIXELS = noise(1, 100, 200)
WINDOW = (10, 30, 50, 60)
DEGREES = Affine(1.23e-5, 0, -84.21234, 0, -1.23e-5, 39.81234)
METRES = Affine(0.3, 0, 500000.37, 0, -0.3, 4600000.41)
RPC00B = bytes(Tre.from_fields("RPC00B", **model()))
CUT = ichipb([*CHIP_CORNERS, *np.add(CHIP_CORNERS, (2500, 1200))])
GEOLOB = tre("GEOLOB", "036000000036000000-084.5000100000+039.2500100000")


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def written(pixels=PIXELS, **options):
    nitfstream.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def chip(file, sink=io.BytesIO, **options):
    nitfstream.convert(file, out := sink(), **options)
    assert not [each for each in nitfstream.validate(out.getvalue()) if each.severity == "error"]
    return out.getvalue()


def moved(transform, window=WINDOW, reduce=1):
    return Affine(*transform[:6]) @ Affine.translation(window[1], window[0]) @ Affine.scale(reduce)


def assert_lies_at(file, meant):
    header = header_of(file)
    assert pixels_apart((header.crs, header.transform), meant, *header.shape[1:]) < 0.5
    with in_gdal(file) as dataset:
        assert pixels_apart(gdal_place(dataset), meant, *dataset.shape) < 0.5


@pytest.mark.parametrize("reduce", [1, 4])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", DEGREES),
        ("EPSG:4326", DEGREES @ Affine.rotation(30)),
        ("EPSG:4326", Affine(0.01, 0, 179.5, 0, -0.01, 10)),
        ("EPSG:32633", METRES),
        ("EPSG:32733", METRES @ Affine.scale(5) @ Affine.rotation(30)),
        ("EPSG:32633", Affine(2.5, 0, 500000.75, 0, -2.5, 4600000.25)),
    ],
)
def test_a_chip_keeps_its_pixels_its_marking_and_its_place(crs, transform, reduce):
    file = written(crs=crs, transform=transform, fsclas="S", fsclsy="US")
    made = chip(chunks(file), Pipe, window=WINDOW, reduce=reduce)
    assert np.array_equal(gdal_read(made), nitfstream.read(file, window=WINDOW, reduce=reduce))
    assert (header_of(made).marking, header_of(made).imag) == ("SECRET", ["1.0", "/4"][reduce > 1])
    assert_lies_at(made, (crs, moved(transform, reduce=reduce)))


@pytest.mark.parametrize("name", ["U_3058B.NTF", "bug3337.ntf"])
@pytest.mark.parametrize("window", [None, (100, 200, 64, 80)])
def test_a_map_frame_keeps_its_coverage(corpus, name, window):
    path = next(corpus.glob(f"*/{name}"))
    with pytest.warns(NitfWarning):
        nitfstream.convert(path, out := io.BytesIO(), compression="NC", window=window)
    with in_gdal(path.read_bytes()) as dataset:
        assert_lies_at(out.getvalue(), (dataset.crs, moved(dataset.transform, window or (0, 0))))


def test_a_chip_of_a_chip_refers_to_the_original():
    header = header_of(chip(placed(tres=RPC00B + CUT), window=WINDOW, reduce=2))
    assert [each.tag for each in header.tres] == ["RPC00B", "ICHIPB"]
    assert bytes(header.tres[0]) == RPC00B
    fields = header.tres[1].fields
    assert (fields["scale_factor"], fields["fi_row"], fields["fi_col"]) == (2, 6000, 8000)
    assert (fields["op_row_22"], fields["op_col_22"]) == (24.5, 29.5)
    assert (fields["fi_row_22"], fields["fi_col_22"]) == (2559, 1289)
    expected = (seen_through(model()) - (2510, 1230)) / 2
    assert seen_through(header.pixel_rpc) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("tres", "options"),
    [(RPC00B + CUT, {}), (RPC00B + CUT, {"window": WINDOW}), (RPC00B, {"reduce": 2})],
)
def test_a_model_that_is_left_without_its_ichipb_gives_a_warning(tres, options):
    with pytest.warns(NitfWarning) as said:
        chip(placed(tres=tres), drop_tres=["ICHIPB"], **options)
    assert any("RPC00B puts this chip in the wrong place" in str(each.message) for each in said)


def test_ichipb_goes_quietly_together_with_its_model():
    assert not header_of(chip(placed(tres=RPC00B + CUT), drop_tres=["ICHIPB", "RPC00B"])).tres


def test_a_chip_of_one_row_still_has_its_model():
    header = header_of(chip(placed(tres=RPC00B), window=(7, 9, 1, 20)))
    assert seen_through(header.pixel_rpc) == pytest.approx(seen_through(model()) - (7, 9), abs=1e-6)


def test_blocka_is_moved_for_a_chip_of_full_height():
    turned, window = DEGREES @ Affine.rotation(30), (0, 50, 100, 20)
    made = chip(written(crs=4326, transform=turned), window=window)
    assert_lies_at(made, ("EPSG:4326", moved(turned, window)))


def test_tres_that_come_after_the_pixels_count():
    file = nitf_file(
        images=[(image_subheader(100, 200, overflow=1), PIXELS.tobytes())],
        des=[(des_subheader("TRE_OVERFLOW", link=b"IXSHD 001"), RPC00B + CUT + GEOLOB)],
    )
    header = header_of(made := chip(chunks(file), Pipe, window=WINDOW))
    assert sorted(each.tag for each in header.tres) == ["GEOLOB", "ICHIPB", "RPC00B"]
    assert header.pixel_rpc["line_off"] == 3000 - 2510
    assert_lies_at(made, ("EPSG:4326", moved(header_of(file).transform)))


@pytest.mark.parametrize("options", [{"window": WINDOW}, {"reduce": 2}])
def test_a_height_and_corners_that_come_last_count(options):
    late = {"rows": None, "cols": 200, "dtype": "uint8", "late": ["corners", "rpc"]}
    rpc = model(line_off=50, line_scale=50, samp_off=100, samp_scale=100)
    rpc |= {"lat_off": 9.5, "lat_scale": 0.5, "long_off": 20.5, "long_scale": 0.5}
    with nitfstream.Writer(sent := Pipe(), images=1) as writer, writer.image(**late) as image:
        image.write_rows(PIXELS)
        image.update(corners=[(10, 20), (10, 21), (9, 21), (9, 20)], rpc=rpc)
    made = chip(chunks(sent.getvalue()), Pipe, **options)
    assert np.array_equal(gdal_read(made), nitfstream.read(sent.getvalue(), **options))
    whole = header_of(sent.getvalue()).transform
    place = moved(whole, options.get("window", (0, 0)), options.get("reduce", 1))
    assert_lies_at(made, ("EPSG:4326", place))
    assert header_of(made).rpc == rpc


def test_other_pictures_go_and_texts_stay():
    with nitfstream.Writer(file := io.BytesIO()) as writer:
        for number in range(2):
            where = {"iloc": (100 * number, 0), "ialvl": number}
            with writer.image(rows=100, cols=200, dtype="uint8", **where) as image:
                image.write_rows(PIXELS + number)
        writer.graphic(metafile())
        writer.text("Notes")
    whole = nitfstream.read_metadata(chip(file.getvalue(), image=1))
    assert [each.kind for each in whole.segments] == ["image", "graphic", "text"]
    assert whole.position(whole.images[0]) == (100, 0)
    with pytest.warns(NitfWarning, match="dropped the graphic"):
        made = chip(file.getvalue(), image=1, window=WINDOW)
    assert np.array_equal(nitfstream.read(made), PIXELS[:, 10:60, 30:90] + 1)
    assert (header_of(made).iloc, nitfstream.read_metadata(made).segments[1].text) == (
        (0, 0),
        "Notes",
    )
    with pytest.warns(NitfWarning, match="dropped the graphic"):
        halved = chip(file.getvalue(), reduce=2)
    assert nitfstream.read(halved, join=True).shape == (1, 100, 100)
    with pytest.warns(NitfWarning, match="only image 0 of 2"):
        chip(file.getvalue(), bands=[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": 1}, "no image 1"),
        ({"bands": [1]}, "no band 1"),
        ({"window": (90, 0, 20, 5)}, "outside"),
    ],
)
def test_pixels_that_the_file_lacks_are_refused(options, message):
    with pytest.raises(nitfstream.UsageError, match=message):
        chip(written(), **options)


def test_the_xml_of_a_sicd_is_said_not_to_fit():
    des = (des_subheader("XML_DATA_CONTENT"), b'<SICD xmlns="urn:SICD:1.1.0"/>')
    file = nitf_file(images=[(image_subheader(100, 200), PIXELS.tobytes())], des=[des])
    with pytest.warns(NitfWarning, match="SICD or SIDD XML no longer fits"):
        nitfstream.convert(file, io.BytesIO(), window=WINDOW)


def bandsb(wavelengths):
    head = b"%05d" % len(wavelengths) + b"RAW".ljust(24) + b"D" + struct.pack(">2f", 1, 0)
    mask = struct.pack(">I", 1 << 24 | 1)
    bands = b"".join(b"%07.5f" % (each / 1000) for each in wavelengths)
    extra = b"0100I" + bytes(7 * b" ") + b"".join(b"%010d" % each for each in wavelengths)
    return Tre("BANDSB", head + b"0001.00M" * 4 + bytes(48) + mask + b"U" + bands + extra)


def test_bands_keep_their_labels_and_their_entries_in_bandsb():
    pixels, waves = noise(12, 20, 30), list(range(400, 1000, 50))
    file = written(pixels, isubcat=list(map(str, waves)), tres=[bandsb(waves)])
    made = chip(file, bands=[11, 0, 5])
    assert np.array_equal(gdal_read(made), pixels[[11, 0, 5]])
    assert header_of(made).isubcat == ("950", "400", "650")
    assert header_of(made).tres == (bandsb([950, 400, 650]),)
    with pytest.warns(NitfWarning, match="dropped TRE BANDSB"):
        assert not header_of(chip(written(pixels, tres=[bandsb([1])]), bands=[3])).tres


def test_colours_keep_their_names_in_any_order():
    pixels = noise(3, 20, 30)
    header = header_of(made := chip(written(pixels, irep="RGB"), bands=[2, 1, 0]))
    assert header.irepband == ("B", "G", "R")
    assert np.array_equal(nitfstream.read(made), pixels[::-1])


@pytest.mark.parametrize("source", [bytes, chunks])
@pytest.mark.parametrize(
    "coding",
    [
        {"compression": "C3", "irep": "YCbCr601", "subsampling": "2x2", "directories": True},
        {"compression": "C3", "irep": "MULTI", "imode": "S"},
        {"compression": "M3", "irep": "MULTI", "imode": "B", "absent": [(1, 1)]},
        {"compression": "M5", "irep": "MULTI", "pad": 7},
        {"compression": "NC", "irep": "MULTI", "imode": "R"},
        {"compression": "NM", "irep": "MULTI", "absent": [(1, 1)]},
    ],
)
def test_whole_blocks_are_copied_without_loss(coding, source):
    file = written(noise(3, 100, 130), block=(40, 48), **coding)
    made = chip(source(file), Pipe, window=(40, 48, 60, 82))
    assert np.array_equal(nitfstream.read(made), nitfstream.read(file)[:, 40:, 48:])
    old, new = header_of(file), header_of(made)
    assert (new.ic, new.imode, new.nppbv, new.nppbh) == (old.ic, old.imode, 40, 48)
    assert of_type(events_of(made), nitfstream.Block)[0].absent == ("absent" in coding)
    if old.ic != "M5" and old.imode != "S":  # GDAL reads neither of these kinds of JPEG.
        assert np.array_equal(gdal_read(made), gdal_read(file)[:, 40:, 48:])


def test_a_moved_block_gets_the_tables_that_it_inherited():
    pixels = jpeg.scene(rows=32, cols=16)
    first, second = (jpeg.pillow(part, quality=30) for part in np.split(pixels, 2, axis=1))
    headers, coded = jpeg.take_apart(second)
    bare = jpeg.put_together([h for h in headers if h[0] not in (jpeg.DQT, jpeg.DHT)], coded)
    file = jpeg.wrap(first + bare, pixels.shape, block=(16, 16))
    nitfstream.convert(file, out := io.BytesIO(), window=(16, 0, 16, 16))
    assert np.array_equal(gdal_read(out.getvalue()), jpeg.reference(second))


def test_a_window_through_jpeg_blocks_is_compressed_again_with_a_warning():
    with pytest.warns(NitfWarning, match="compressed again"):
        chip(written(compression="C3", block=32), window=WINDOW)


def test_blocks_that_are_not_wanted_are_not_fetched():
    class Counting(io.BytesIO):
        fetched = 0

        def read(self, size=-1):
            self.fetched += len(data := super().read(size))
            return data

        def readinto(self, buffer):
            self.fetched += (count := super().readinto(buffer))
            return count

    pixels = np.broadcast_to(noise(1, 2048, 2048), (2, 2048, 2048))
    source = Counting(written(pixels, block=256, imode="S"))
    made = chip(source, window=(300, 300, 100, 100), bands=[1])
    assert np.array_equal(nitfstream.read(made), pixels[1:, 300:400, 300:400])
    assert 0 < source.fetched < 500_000


# The wavelet centres a sample on every eighth pixel, here first on the centre (24.5, 8.5).
@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize(("ic", "corner"), [("NC", (31, 15)), ("C8", (24.5 - 4, 8.5 - 4))])
def test_a_reduced_chip_says_where_its_pixels_truly_lie(tmp_path, ic, corner, waits):
    filler = [Tre("FILLER", b" " * 60_000)] * 2 if waits else []
    file = written(compression=ic, crs="EPSG:32633", transform=METRES, tres=filler)
    chosen = {"window": (15, 31, 50, 60), "reduce": 8}
    meant = "EPSG:32633", METRES @ Affine.translation(*corner) @ Affine.scale(8)
    made = chip(file, **chosen)
    header = header_of(made)
    assert pixels_apart((header.crs, header.transform), meant, 7, 8) <= 0.25
    ties = next(each.fields for each in header.tres if each.tag == "ICHIPB")
    assert (ties["fi_col_11"], ties["fi_row_11"]) == (corner[0] + 4, corner[1] + 4)
    [path] = nitfstream.extract(file, tmp_path, **chosen)
    with rasterio.open(path) as tiff:
        assert pixels_apart(gdal_place(tiff), meant, 7, 8) <= 0.01
        np.testing.assert_array_equal(tiff.read(), gdal_read(made))


EDGE = np.where(np.arange(128) % 90 > 40, 4095, 0).astype("u2") * np.ones((1, 64, 1), "u2")


@pytest.mark.parametrize(("coding", "reduce"), [({}, 4), ({"quality": 2}, 1)])
def test_the_ringing_of_a_wavelet_is_clipped_for_12_bit_jpeg(coding, reduce):
    file = written(EDGE, abpp=12, nbpp=16, compression="C8", **coding)
    decoded = nitfstream.read(file, reduce=reduce)
    assert decoded.max() > 4095
    with pytest.warns(NitfWarning, match="clipped the values .* beyond the 12 bits of C3"):
        made = chip(file, reduce=reduce, compression="C3", quality=5)
    np.testing.assert_allclose(nitfstream.read(made), decoded.clip(0, 4095), atol=32)


def test_a_level_of_left_justified_values_has_no_low_bits():
    file = written(EDGE << 4, abpp=12, pjust="L", compression="C8")
    made = chip(file, reduce=4, compression="NC")
    np.testing.assert_array_equal(nitfstream.read(made), nitfstream.read(file, reduce=4) & 0xFFF0)


def test_a_band_name_that_is_not_at_the_left_is_put_right():
    file = written(compression="NC").replace(b"1M       N", b"1 M      N")
    assert header_of(file).irepband[0] == " M"
    assert header_of(chip(file, window=WINDOW)).irepband[0] == "M"


def test_three_bands_of_many_become_a_jpeg_that_gdal_shows_truly_or_a_warning():
    levels = np.array([200, 90, 30, 10], "u1")[:, None, None] * np.ones((32, 32), "u1")
    names = {"irepband": ["B", "G", "R", None], "isubcat": ["480", "550", "660", "830"]}
    file = written(levels, irep="MULTI", icat="MS", **names)
    made = chip(file, bands=[2, 1, 0], compression="C3")
    np.testing.assert_allclose(gdal_read(made), levels[2::-1], atol=3)
    assert header_of(made).isubcat == ("660", "550", "480")
    with pytest.warns(NitfWarning, match="GDAL misreads"):
        made = chip(file, bands=[3, 2, 1], compression="C3")
    np.testing.assert_allclose(nitfstream.read(made), levels[:0:-1], atol=3)


@pytest.mark.parametrize("name", ["field/001zc013.on1", "jitc-2.0/U_3058B.NTF"])
def test_a_chip_of_vq_is_exact_and_gdal_reads_it(corpus, name):
    with pytest.warns(NitfWarning) as said:
        made = chip(corpus / name, window=WINDOW)
    assert any("the chip is not compressed" in str(each.message) for each in said)
    with rasterio.open(corpus / name) as whole, in_gdal(made) as part:
        np.testing.assert_array_equal(part.read(), whole.read()[:, 10:60, 30:90])
        assert part.colormap(1)[7] == whole.colormap(1)[7]


@pytest.mark.parametrize("chosen", [{"reduce": 1 << 70}, {"bands": [1]}, {"window": (99, 0, 2, 2)}])
def test_a_choice_that_the_image_does_not_allow_is_told_once(tmp_path, chosen):
    with pytest.raises(nitfstream.UsageError):
        nitfstream.extract(written(), tmp_path, **chosen)
