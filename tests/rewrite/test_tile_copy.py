"""Chips and edits of NPJE."""

import io

import numpy as np
import pytest

import nitfstream
from tests.support import Pipe, gdal_read
from tests.support.jpeg2000 import (
    PLT,
    SIZ,
    assert_listed,
    codestream_of,
    cut,
    image_of,
    patch,
    texture,
)

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

PIXELS = np.zeros((2, 1055, 1031), "uint16")
PIXELS[:, -60:, -60:] = texture((2, 60, 60), 11)
CORNER = (1024, 1024, 31, 7)


@pytest.fixture(scope="module", params=[None, 1.0])
def source(request):
    nitfstream.write(sink := io.BytesIO(), PIXELS, profile="npje", abpp=11, rate=request.param)
    return sink.getvalue()


def converted(source, **options):
    nitfstream.convert(source, sink := io.BytesIO(), **options)
    assert nitfstream.validate(sink.getvalue(), profile="npje") == []
    assert_listed(sink.getvalue())
    return sink.getvalue()


def tiles(file):
    return [part[12:] for part in cut(codestream_of(file))[1]]


def part_of(pixels, window):
    row, col, height, width = window
    return pixels[:, row : row + height, col : col + width]


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    ("window", "numbers"),
    [(CORNER, [3]), ((1024, 0, 31, 1031), [2, 3]), ((0, 1024, 1055, 7), [1, 3])],
)
def test_whole_tiles_are_copied(source, window, numbers, piped):
    chip = converted(iter([source]) if piped else source, window=window)
    assert tiles(chip) == [tiles(source)[number] for number in numbers]
    assert image_of(chip).header.tres["J2KLRA"] == image_of(source).header.tres["J2KLRA"]
    np.testing.assert_array_equal(gdal_read(chip), part_of(gdal_read(source), window))


@pytest.mark.parametrize("options", [{"set": {"ftitle": "Edited"}}, {"profile": "npje"}])
def test_an_edit_keeps_every_tile(source, options):
    assert tiles(converted(source, **options)) == tiles(source)


def test_any_other_chip_is_coded_again_without_loss(source):
    window = (1000, 1010, 40, 20)
    chip = converted(source, window=window, bands=[1, 0, 1])
    described = image_of(chip).header.tres["J2KLRA"].fields
    assert (described["nbands_o"], described["nlayers_o"]) == (3, 20)
    np.testing.assert_array_equal(gdal_read(chip), part_of(gdal_read(source), window)[[1, 0, 1]])


@pytest.mark.parametrize(
    ("options", "layers"), [({"reduce": 16}, 20), ({"window": CORNER, "rate": 0.25}, 4)]
)
def test_a_reduction_or_a_new_rate_stays_npje(source, options, layers):
    assert (
        image_of(converted(source, **options)).header.tres["J2KLRA"].fields["nlayers_o"] == layers
    )


def test_another_coding_is_not_called_npje(source):
    with pytest.warns(nitfstream.NitfWarning, match="dropped TRE J2KLRA"):
        nitfstream.convert(source, sink := io.BytesIO(), window=CORNER, block=16)
    assert "J2KLRA" not in image_of(sink.getvalue()).header.tres


@pytest.mark.parametrize("fault", ["no PLT", "Rsiz"])
def test_a_codestream_that_only_claims_npje_is_coded_again(source, fault):
    if fault == "Rsiz":
        source = patch(source, source.index(SIZ) + 4, "H", 0)
    else:
        source = patch(source, source.rindex(PLT), "H", 0xFF64)
    chip = converted(source, window=CORNER)
    np.testing.assert_array_equal(gdal_read(chip), part_of(gdal_read(source), CORNER))


def test_a_chip_of_a_stream_of_unknown_height():
    with (
        nitfstream.Writer(pipe := Pipe(), images=1) as writer,
        writer.image(rows=None, cols=7, dtype="uint16", profile="npje") as image,
    ):
        image.write_rows(PIXELS[0, :, -7:])
    for source in (bytes(pipe.data), iter([bytes(pipe.data)])):
        chip = converted(source, window=(1024, 0, 31, 7))
        np.testing.assert_array_equal(gdal_read(chip), part_of(PIXELS, CORNER)[:1])
