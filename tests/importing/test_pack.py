import io
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image

import nitfstream as ns
from tests.support import gdal_read, run

ROW, COL = np.mgrid[:48, :64]
RGB = np.stack([ROW * 4 + 1, COL * 3, ROW + COL]).astype("u1")
SEEN = COL >= 20


def packed(source, *, warns=None, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        ns.pack(source, file := io.BytesIO(), **options)
    said = [str(each.message) for each in heard if each.category is ns.NitfWarning]
    assert any(warns in text for text in said) if warns else not said
    assert not [found for found in ns.validate(file.getvalue()) if found.severity == "error"]
    return file.getvalue()


def header_of(file):
    return ns.read_metadata(file).images[0].header


def pad_of(file):
    image = ns.read_metadata(file).images[0]
    table = file[image.offset + len(bytes(image.header)) :]
    code = table[10 : 10 + int.from_bytes(table[8:10]) // 8]
    return np.frombuffer(code, image.header.dtype.newbyteorder(">")).item()


def saved(image, form, **options):
    image.save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def picture(array):
    return Image.fromarray(np.moveaxis(array, 0, 2))


def geotiff(array, change=lambda made: None, **options):
    form = dict(zip(("count", "height", "width"), array.shape, strict=True))
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", dtype=array.dtype, **form, **options) as made:
            made.write(array)
            change(made)
        return memory.read()


def test_an_existing_file_needs_force(tmp_path):
    (target := tmp_path / "a.ntf").write_bytes(b"old")
    with pytest.raises(FileExistsError):
        ns.pack(b"ab", target, cols=2, dtype="uint8")
    assert target.read_bytes() == b"old"
    ns.pack(b"ab", target, cols=2, dtype="uint8", force=True)
    assert ns.read(target).tobytes() == b"ab"


def test_the_command_takes_a_piped_picture_and_sets_fields():
    settings = ["fsclas=S", "fsclsy=US", "iid2=Pier", "image:0.idatim=2024-05-01T12:00Z"]
    options = [word for setting in settings for word in ("--set", setting)]
    done = run("pack", "-", "-o", "-", *options, stdin=saved(picture(RGB), "PNG"))
    header = header_of(done.stdout)
    assert (header.marking, header.iid2, header.idatim.hour) == ("SECRET", "Pier", 12)
    assert np.array_equal(gdal_read(done.stdout), RGB)


def test_a_setting_for_another_segment_is_refused():
    with pytest.raises(ns.UsageError, match="no image:1"):
        packed(b"ab", cols=2, dtype="uint8", set={"image:1.iid2": "x"})


@pytest.mark.parametrize("compression", ["NC", "C3", "C5", "C8"])
def test_an_11_bit_tiff_keeps_its_11(compression):
    warns = "GDAL cannot read C5" if compression == "C5" else None
    file = packed(geotiff(RGB[:1].astype("u2") * 8, nbits=11), compression=compression, warns=warns)
    assert header_of(file).abpp == 11


def test_stated_bits_are_believed_only_if_the_values_fit():
    def state(made):
        made.update_tags(NITF_ABPP="11")

    assert header_of(packed(geotiff(RGB[:1].astype("u2") * 8, state))).abpp == 11
    stretched = geotiff(RGB[:1].astype("u2") * 300, state)
    assert header_of(packed(stretched, warns="do not fit the 11 bits")).abpp == 16


def test_bands_keep_their_colours_and_wavelengths():
    def describe(made):
        names = ("blue", "green", "red", "undefined")
        made.colorinterp = [rasterio.enums.ColorInterp[name] for name in names]
        made.update_tags(1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.4825")
        made.update_tags(4, wavelength="865", wavelength_units="Nanometers")

    header = header_of(packed(geotiff(RGB[[2, 1, 0, 0]].astype("u2"), describe)))
    assert header.irepband == ("B", "G", "R", None)
    assert header.isubcat == ("482.5", None, None, "865")


def test_16_bit_rgb_stays_colour():
    assert header_of(packed(geotiff(RGB.astype("u2"), photometric="rgb"))).irep == "RGB"


def test_no_data_becomes_the_pad_value_and_gdal_still_reads_it():
    heights = np.where(COL >= 32, ROW, -9999).astype("i2")[None]
    file = packed(geotiff(heights, nodata=-9999), block=16, warns="GDAL ignores")
    assert (header_of(file).ic, pad_of(file)) == ("NM", -9999)
    assert np.array_equal(gdal_read(file), heights)
    packed(geotiff(heights, nodata=-9999), compression="NC", warns="dropped the no-data value")


def test_a_tile_that_a_tiff_leaves_out_holds_the_no_data_value():
    levels = np.where(COL >= 32, ROW, 200).astype("u1")[None]
    tiff = geotiff(levels, nodata=200, sparse_ok=True, tiled=True, blockxsize=16, blockysize=16)
    assert 0 in tifffile.TiffFile(io.BytesIO(tiff)).pages[0].databytecounts
    assert np.array_equal(ns.read(packed(tiff)), levels)


@pytest.mark.parametrize("kind", ["alpha", "mask"])
def test_transparency_becomes_a_pad_value_where_no_pixel_must_change(kind):
    def image(colours):
        if kind == "mask":
            return geotiff(colours, lambda made: made.write_mask(SEEN))
        return saved(picture(np.concatenate([colours, [SEEN * np.uint8(255)]])), "PNG")

    file = packed(image(RGB * SEEN))
    assert pad_of(file) == 0
    assert np.array_equal(ns.read(file), RGB * SEEN)
    assert np.array_equal(ns.read(packed(image(RGB), warns=kind))[:3], RGB)


def test_a_palette_keeps_its_transparent_index_or_gives_lossy_jpeg_its_colours():
    image = Image.fromarray(SEEN.astype("u1"))
    image.putpalette([200, 0, 0, 0, 0, 0])
    assert pad_of(packed(saved(image, "PNG", transparency=1))) == 1
    image.putpalette([200, 0, 0, 0, 0, 200])
    packed(saved(image, "PNG", transparency=1), warns="transparency of palette entry 1")
    file = packed(saved(image, "PNG"), compression="C3", warns="alters indices")
    assert np.allclose(gdal_read(file)[:, 0, [0, -1]].T, [[200, 0, 0], [0, 0, 200]], atol=6)


def test_a_1_bit_png_stays_1_bit():
    file = packed(saved(Image.fromarray(SEEN), "PNG"))
    assert header_of(file).nbpp == 1
    assert np.array_equal(gdal_read(file)[0], SEEN)


@pytest.mark.parametrize(("mode", "subsampling"), [("L", 0), ("RGB", 0), ("RGB", 1), ("RGB", 2)])
def test_a_conforming_jpeg_is_not_recoded(mode, subsampling):
    image = picture(RGB[:, :45, :61]).convert(mode)
    jpeg = saved(image, "JPEG", subsampling=subsampling, restart_marker_rows=1)
    file = packed(jpeg)
    assert file.endswith(jpeg[jpeg.rindex(b"\xff\xda") + 14 :])
    decoded = np.moveaxis(np.atleast_3d(Image.open(io.BytesIO(jpeg))), 2, 0)
    assert np.array_equal(ns.read(file), decoded)
    assert np.allclose(gdal_read(file), decoded.astype(int), atol=6)


@pytest.mark.parametrize(
    ("options", "reason"), [({}, "restart"), ({"progressive": True}, "progressive")]
)
def test_any_other_jpeg_loses_nothing_more(options, reason):
    jpeg = saved(picture(RGB), "JPEG", **options)
    pixels = ns.read(packed(jpeg, warns=reason))
    assert np.array_equal(np.moveaxis(pixels, 0, 2), Image.open(io.BytesIO(jpeg)))


@pytest.mark.parametrize(
    ("array", "photometric", "warns", "first"),
    [
        (np.uint8([[[255, 0, 0, 51]]]), "separated", "CMYK", [0, 204, 204]),
        (np.uint16([[1000]]), "miniswhite", "inverted", [64535]),
        (np.uint8([[[1, 2, 3]]]), "cielab", "CIELAB", [1, 2, 3]),
        (np.float16([[0.5]]), "minisblack", None, [0.5]),
    ],
)
def test_forms_that_nitf_lacks(array, photometric, warns, first):
    tifffile.imwrite(file := io.BytesIO(), array, photometric=photometric)
    assert ns.read(packed(file.getvalue(), warns=warns))[:, 0, 0].tolist() == first


def test_write_warns_of_an_array_with_its_bands_last():
    with pytest.warns(ns.NitfWarning, match="moveaxis"):
        ns.write(io.BytesIO(), np.moveaxis(RGB, 0, 2))


def test_rows_from_a_pipe_outlive_an_interruption(tmp_path):
    def recording():
        yield RGB[0].tobytes()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ns.pack(recording(), tmp_path / "a.ntf", cols=64, dtype="uint8", block=16)
    assert [path.name for path in tmp_path.iterdir()] == ["a.ntf.partial"]
    assert run("finalize", "a.ntf.partial", "-o", "b.ntf", "--salvage", cwd=tmp_path).stderr
    assert np.array_equal(ns.read(tmp_path / "b.ntf")[0], RGB[0])


SECRET = {"fsclas": "S", "fsclsy": "US", "fsrel": "US UK"}


@pytest.mark.parametrize(
    ("driver", "options", "warns"),
    [("PNG", {}, None), ("GTiff", {"profile": "BASELINE"}, None), ("JPEG", {}, "no-data value 0")],
)
def test_what_gdal_notes_beside_an_image_comes_back(tmp_path, driver, options, warns):
    place = {"crs": "EPSG:32733", "transform": (10, 0, 500_005, 0, -10, 7_000_005)}
    ns.write(tmp_path / "a.ntf", RGB, compression="NM", pad=0, **SECRET, **place)
    rasterio.shutil.copy(tmp_path / "a.ntf", tmp_path / "b.img", driver=driver, **options)
    header = header_of(file := packed(tmp_path / "b.img", warns=warns))
    assert header.marking == "SECRET//REL TO US UK"
    assert (header.crs, header.transform) == (place["crs"], pytest.approx(place["transform"]))
    assert warns or pad_of(file) == 0


def test_notes_do_not_overrule_the_marking_in_the_image_and_damaged_ones_are_named(tmp_path):
    ns.write(file := io.BytesIO(), RGB, **SECRET)
    [path] = ns.extract(file.getvalue(), tmp_path)
    notes = '<PAMDataset><Metadata><MDI key="NITF_FSCLAS">U</MDI></Metadata></PAMDataset>'
    for text, warns in (notes, None), (notes[:-3], "any security marking in them"):
        path.with_suffix(".tif.aux.xml").write_text(text)
        assert header_of(packed(path, warns=warns)).marking == "SECRET//REL TO US UK"


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_the_banner_of_a_preview_is_not_lost_silently(tmp_path, name):
    ns.write(file := io.BytesIO(), RGB, **SECRET)
    ns.preview(file.getvalue(), tmp_path / name)
    packed(tmp_path / name, warns="is marked 'SECRET//REL TO US UK'", compression="NC")
    packed(tmp_path / name, set=SECRET, compression="NC")


def test_a_mask_beside_the_image_is_not_lost_silently(tmp_path):
    (path := tmp_path / "a.tif").write_bytes(geotiff(RGB))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(path, "r+") as made:
        made.write_mask(SEEN)
    packed(path, warns="dropped the mask that GDAL left beside")
