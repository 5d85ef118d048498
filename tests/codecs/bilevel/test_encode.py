"""Writing bi-level images."""

import io
import re

import numpy as np
import pytest

import nitfstream
from nitfstream import UsageError
from tests import support

PAGE = np.random.default_rng(3).random((1, 45, 72)) < 0.2


def written(array, compression="C1", **options):
    sink = io.BytesIO()
    nitfstream.write(sink, array, compression=compression, **options)
    return sink.getvalue()


def blocks_of(file):
    return support.of_type(support.events_of(file), nitfstream.Block)


def header_of(file):
    return support.of_type(support.events_of(file), nitfstream.SegmentStart)[0].header


# GDAL finds blocks after the first only through a mask table.
@pytest.mark.parametrize(("compression", "block"), [("C1", None), ("M1", (16, 24))])
@pytest.mark.parametrize("comrat", ["1D", "2DS", "2DH"])
def test_gdal_reads_what_we_write(comrat, compression, block):
    file = written(PAGE, compression, comrat=comrat, block=block)
    assert np.array_equal(support.gdal_read(file), PAGE)
    assert np.array_equal(nitfstream.read(file), PAGE)


@pytest.mark.parametrize(("comrat", "tags"), [("2DS", "10" * 4), ("2DH", "1000" * 2)])
def test_k_and_rtc_are_those_of_the_standard(comrat, tags):
    [block] = blocks_of(written(PAGE[:, :8], comrat=comrat))
    digits = "".join(f"{octet:08b}" for octet in bytes(block.raw))
    assert "".join(re.findall("0{11}1(.)", digits)) == tags + "1" * 6


def test_the_default_is_the_single_block_of_table_a_10():
    page = np.tile(PAGE, (30, 30))[:, :, :-3]
    file = written(page)
    header = header_of(file)
    assert (header.nbpr, header.nbpc, header.nbpp, header.pvtype) == (1, 1, 1, "B")
    assert np.array_equal(nitfstream.read(file), page)


@pytest.mark.parametrize("compression", ["C1", "M1"])
@pytest.mark.parametrize(("rows", "block"), [(45, None), (45, (16, 40)), (None, (16, 40))])
def test_rows_stream_to_a_pipe(compression, rows, block):
    pipe = support.Pipe()
    options = {"rows": rows, "cols": 72, "dtype": "uint8", "block": block}
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(compression=compression, **options) as image,
    ):
        for top in range(0, 45, 7):
            image.write_rows(PAGE[:, top : top + 7].astype(np.uint8))
    events = support.events_of(bytes(pipe.data), 5)
    assert np.array_equal(support.assemble(events), PAGE)
    assert not support.codes(events)


def rewritten(data):
    sink = io.BytesIO()
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=45, cols=72, dtype="bool", compression="C1") as image,
    ):
        image.write_encoded(data)
    return sink.getvalue()


def test_a_coded_block_is_checked_and_given_its_rtc():
    data = bytes(blocks_of(written(PAGE))[0].raw)
    assert bytes(blocks_of(rewritten(data[:-10]))[0].raw) == data
    with pytest.raises(UsageError, match="damaged"):
        rewritten(data[:100])
    with pytest.raises(UsageError, match="start with an EOL"):
        rewritten(data[1:])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (PAGE, {"comrat": "2D"}, "COMRAT"),
        (PAGE.repeat(2, axis=0), {}, "one band"),
        (PAGE.astype(np.float32), {}, "PVTYPE"),
        (PAGE * np.uint8(255), {}, "255"),
    ],
)
def test_what_cannot_be_held_is_refused(array, options, message):
    with pytest.raises(UsageError, match=message):
        written(array, **options)
