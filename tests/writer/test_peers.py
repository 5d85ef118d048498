"""GDAL reads what the writer makes, or one warning says that it does not."""

import io
import warnings

import numpy as np
import pytest
import rasterio

import nitfstream as ns
from tests.support import gdal_read


def ramp(bands, dtype, cols=77):
    values = np.add.outer(20 * np.arange(bands) + 5, np.add.outer(range(70), range(cols)) // 2)
    return values % 3 == 0 if dtype == "?" else values.astype(dtype)


def padded(dtype, pad):
    pixels = ramp(1, dtype)
    pixels[:, :32, 32:64] = pad
    return pixels, {"compression": "M1" if dtype == "?" else "NM", "block": 32, "pad": pad}


def written(pixels, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NitfWarning)
        ns.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue(), [str(each.message) for each in caught]


def is_read_by_gdal(file):
    try:
        theirs, ours = gdal_read(file), ns.read(file)
    except rasterio.RasterioIOError:
        return False
    return theirs.shape == ours.shape and np.allclose(
        theirs, ours, rtol=0, atol=0.9 + 5 * (b"C3" in file)
    )


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (ramp(1, "?"), {"compression": "C1"}),
        (ramp(1, "?"), {"compression": "M1"}),
        (ramp(1, "?", 1100), {}),
        (ramp(3, "u1"), {"compression": "C3"}),
        (ramp(4, "u2"), {"compression": "NM", "block": 32, "absent": [(0, 1)]}),
        (ramp(4, "u2"), {"compression": "C8"}),
        *(padded(*each) for each in [("?", 1), ("u1", 3), ("i2", -9999), ("f4", -1)]),
    ],
)
def test_the_form_that_gdal_reads_is_chosen(pixels, options):
    file, said = written(pixels, **options)
    assert is_read_by_gdal(file) and not said
    assert not [found for found in ns.validate(file) if found.severity == "error"]


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        *((ramp(1, "u1"), {"compression": ic}) for ic in ("C4", "C5", "M8", "CD")),
        *((ramp(bands, "u1"), {"compression": "C3"}) for bands in (2, 4, 5)),
        (ramp(3, "u1"), {"compression": "C3", "irep": "RGB"}),
        (ramp(1, "?"), {"compression": "C1", "block": 32}),
        (ramp(1, "?"), {"compression": "M1", "block": 32, "absent": [(0, 1)]}),
        (ramp(2, "?"), {}),
        (ramp(1, "u2"), {"nbpp": 12}),
        (ramp(1, "i8"), {}),
        (-ramp(1, "i1"), {}),
        (ramp(3, "u1"), {"compression": "NM", "block": 32, "imode": "B"}),
        (ramp(1, "i2"), {"compression": "NM", "block": 32, "pad": -1, "absent": [(0, 1)]}),
    ],
)
def test_any_other_form_has_one_warning(pixels, options):
    file, said = written(pixels, **options)
    assert len(said) == 1 and "GDAL" in said[0]
    if rasterio.__gdal_version__.startswith("3.10"):  # A later release may read more.
        assert not is_read_by_gdal(file)


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
@pytest.mark.parametrize("imode", "BPRS")
def test_gdal_reads_salvaged_bands(imode):
    file, _ = written(pixels := ramp(4, "u2"), block=16, imode=imode)
    ns.finalize(file[: len(file) * 9 // 10], sink := io.BytesIO(), salvage=True)
    assert is_read_by_gdal(sink.getvalue())
    assert np.array_equal(ns.read(sink.getvalue())[:, :32], pixels[:, :32])


def test_a_numpy_mask_becomes_the_pad_value_or_a_warning():
    pixels = np.ma.array([[9, -9999, 9]], mask=[[False, True, False]])
    file, said = written(pixels, dtype="u1", compression="NM", pad=255)
    assert ns.read(file).tolist() == [[[9, 255, 9]]] and not said
    file, said = written([pixels, pixels], dtype="i2")
    assert ns.read(file)[1].tolist() == [[9, -9999, 9]] and "mask is lost" in said[0]
