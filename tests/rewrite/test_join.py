"""An image that is split over segments, and images whose values are no picture."""

import io

import numpy as np
import pytest
import rasterio
import xarray

import nitfstream as ns
from nitfstream.xarray_backend import NitfBackend
from tests.support import run
from tests.support.extraction import noise

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

WHOLE = noise(1, 96, 64)


def stacked(parts, *options):
    """The parts one below the other, each with its own place on the map."""
    top = 0
    with ns.Writer(file := io.BytesIO(), images=len(parts), texts=1) as writer:
        for number, (part, own) in enumerate(zip(parts, options, strict=True)):
            bands, rows, cols = part.shape
            place = {"ialvl": number, "iloc": (parts[number - 1].shape[1], 0)} if number else {}
            place |= {"crs": "EPSG:4326", "transform": (0.25, 0, 10, 0, -0.25, 50 - top / 4)}
            shape = {"bands": bands, "rows": rows, "cols": cols, "dtype": part.dtype}
            with writer.image(**shape | place | own) as image:
                image.write_rows(part)
            top += rows
        writer.text("Calm sea")
    return file.getvalue()


def split(*options):
    return stacked(np.split(WHOLE, 3, axis=1), *options or [{}] * 3)


def converted(source, **options):
    ns.convert(source, sink := io.BytesIO(), **options)
    return sink.getvalue()


@pytest.mark.parametrize("as_stream", [False, True])
@pytest.mark.parametrize("compression", ["NC", "C8"])
@pytest.mark.parametrize("window", [None, (20, 8, 60, 40), (70, 0, 10, 64), (0, 0, 32, 64)])
def test_convert_joins_pixels_and_position(window, compression, as_stream):
    source = iter([split()]) if as_stream else split()
    file = converted(source, join=True, window=window, compression=compression)
    row, col, height, width = window or (0, 0, 96, 64)
    with rasterio.MemoryFile(file) as memory, memory.open() as gdal:
        assert np.array_equal(gdal.read(), WHOLE[:, row : row + height, col : col + width])
        bounds = 10 + col / 4, 50 - (row + height) / 4, 10 + (col + width) / 4, 50 - row / 4
        assert gdal.bounds == pytest.approx(bounds, abs=1e-3)
    assert [segment.kind for segment in ns.read_metadata(file).segments] == ["image", "text"]
    assert not [found for found in ns.validate(file) if found.severity == "error"]


@pytest.mark.parametrize(
    "take",
    [
        lambda path, **options: ns.read(path, **options),
        lambda path, **options: list(ns.tiles(path, **options)),
        lambda path, **options: ns.extract(
            path, path.parent / str(len(options)), bands=[0], force=True, **options
        ),
        lambda path, **options: xarray.open_dataset(path, engine=NitfBackend, **options).close(),
    ],
    ids=["read", "tiles", "extract", "xarray"],
)
def test_taking_only_the_first_segment_says_so_unless_it_was_asked_for(take, tmp_path):
    (path := tmp_path / "split.ntf").write_bytes(split())
    with pytest.warns(ns.NitfWarning, match="only the first of the 3 segments"):
        take(path)
    take(path, image=0)
    take(path, join=True)


def test_cat_says_so_too():
    assert b"only the first of the 3 segments" in run("cat", "-", stdin=split()).stderr


def test_an_image_that_does_not_continue_is_dropped_with_a_warning():
    with pytest.warns(ns.NitfWarning, match="image 2: dropped, as it does not continue image 0"):
        file = converted(split({}, {}, {"icat": "LEG"}), join=True)
    assert np.array_equal(ns.read(file), WHOLE[:, :64])


def test_joining_never_loses_a_marking_or_a_tre_silently():
    with pytest.raises(ns.UsageError, match="security fields differ"):
        converted(split({}, {"isctlh": "XX", "isclsy": "US"}, {}), join=True)
    with pytest.warns(ns.NitfWarning, match="image 1: dropped its own ABCDEF"):
        converted(split({}, {"tres": [ns.Tre("ABCDEF", b"x")]}, {}), join=True)


@pytest.mark.parametrize(
    ("later", "difference"),
    [
        ({"lut": np.arange(256)[::-1]}, "lookup tables"),
        ({"isubcat": ["850"]}, "bands"),
        ({"icat": "CLOUD"}, "bands"),
    ],
)
def test_a_segment_whose_values_mean_something_else_is_not_joined(later, difference):
    with pytest.warns(ns.NitfWarning, match=f"image 2 is not joined .* {difference} differ"):
        assert np.array_equal(ns.read(split({}, {}, later), join=True), WHOLE[:, :64])


def test_another_pad_value_in_a_joined_segment_is_named():
    pads = [{"compression": "NM", "pad": pad} for pad in (0, 0, 255)]
    with pytest.warns(ns.NitfWarning, match="of image 2 is 255, but that of the joined image is 0"):
        ns.read(split(*pads), join=True)


@pytest.mark.parametrize("reduce", [1, 2])
@pytest.mark.parametrize("coding", [{"compression": "C3"}, {"compression": "C8", "quality": 1}])
@pytest.mark.parametrize("icat", ["CLOUD", "PIXQUAL"])
def test_codes_beside_a_picture_are_not_coded_with_loss(icat, coding, reduce):
    file = stacked([WHOLE, WHOLE], {}, {"icat": icat, "irep": "NODISPLY"})
    with pytest.warns(ns.NitfWarning, match="image 1: its compression is kept"):
        made = converted(file, reduce=reduce, **coding)
    assert [i.header.ic for i in ns.read_metadata(made).images] == [coding["compression"], "NC"]
    assert np.array_equal(ns.read(made, image=1), WHOLE[:, ::reduce, ::reduce])
    with pytest.warns(ns.NitfWarning, match="the values are codes, and lossy"):
        converted(file, image=1, **coding)
