"""Every job gives the values that came in the trailer, whether or not its source can seek."""

import io
from datetime import UTC, datetime

import numpy as np
import pytest
import rasterio

import nitfstream
from nitfstream import Tre, UsageError, Writer
from tests.support import Pipe, chunks, codes, events_of, events_until_error, restream
from tests.support.places import model, placed, seen_through

pytestmark = pytest.mark.filterwarnings(
    "error::nitfstream.NitfWarning", "ignore:GDAL:nitfstream.NitfWarning"
)

PIXELS = np.random.default_rng(0).integers(0, 255, (1, 40, 32), "u1")
CORNERS = [(48.26012, 11.48034), (48.26012, 11.52034), (48.24012, 11.52034), (48.24012, 11.48034)]
END = datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC)
NOTE = Tre("ZZNOTE", b"late")
RPC = model(
    line_off=19.0, line_scale=20.0, samp_off=15.0, samp_scale=16.0, lat_scale=0.01, long_scale=0.02
)
VALUES = {"corners": CORNERS, "idatim": END, "rpc": RPC, "iid2": "Pass", "tres": [NOTE]}


def scan(sink, values=VALUES, rows=None, **options):
    with Writer(sink, images=1, texts=1, **options) as writer:
        with writer.image(rows=rows, cols=32, dtype="u1", block=16, late=[*VALUES]) as image:
            image.write_rows(PIXELS)
            image.update(**values)
        writer.text("End")
        writer.update(ftitle="Done")


@pytest.fixture(params=[None, 40], ids=["unknown height", "known height"])
def stream(request):
    scan(pipe := Pipe(), rows=request.param)
    return bytes(pipe.data)


@pytest.fixture(params=["pipe", "path"])
def source(request, stream, tmp_path):
    (path := tmp_path / "sent.ntf").write_bytes(stream)
    return path if request.param == "path" else chunks(stream, 500)


def check(data):
    assert [str(f) for f in nitfstream.validate(data) if f.severity == "error"] == []
    metadata = nitfstream.read_metadata(data)
    header = metadata.images[0].header
    assert (metadata.header.ftitle, header.idatim, header.iid2) == ("Done", END, "Pass")
    assert [tre.tag for tre in header.tres] == ["RPC00B", "BLOCKA", "ZZNOTE"]
    assert np.allclose(header.corners, CORNERS, atol=1 / 3600, rtol=0)
    assert np.allclose(seen_through(header.rpc), seen_through(RPC), atol=0.01)
    assert np.array_equal(nitfstream.read(data), PIXELS)


def test_the_placeholders_are_no_anomaly(stream):
    assert codes(events_of(stream, 100)) == []
    assert codes(events_until_error(stream[:2500])[0]) == []
    check(stream)


def test_blank_corners_that_stay_blank_are_an_anomaly():
    file = placed("G", " " * 60)
    assert codes(events_of(file)) == codes(events_of(restream(file))) == ["bad-field"]


def test_finalize(source):
    nitfstream.finalize(source, sink := io.BytesIO())
    check(sink.getvalue())


@pytest.mark.parametrize("kind", [Pipe, io.BytesIO])
@pytest.mark.parametrize("options", [{"compression": "C5"}, {"compression": "C8"}, {"block": 0}])
def test_convert(source, kind, options):
    nitfstream.convert(source, sink := kind(), **options)
    check(bytes(sink.data) if kind is Pipe else sink.getvalue())


def test_extract(source, tmp_path):
    paths = nitfstream.extract(source, tmp_path / "out")
    with rasterio.open(next(path for path in paths if path.suffix == ".tif")) as image:
        assert np.array_equal(image.read(), PIXELS)
        assert np.allclose(image.xy(39, 31), CORNERS[2][::-1], atol=1e-6, rtol=0)
        assert np.allclose(seen_through(image.rpcs), seen_through(RPC), atol=0.01)


def test_preview(source, stream):
    nitfstream.finalize(stream, plain := io.BytesIO())
    nitfstream.preview(plain.getvalue(), expected := io.BytesIO())
    nitfstream.preview(source, picture := io.BytesIO())
    assert picture.getvalue() == expected.getvalue()


@pytest.mark.parametrize("is_cut_stream", [False, True])
def test_salvage_drops_the_placeholders_of_values_that_never_came(is_cut_stream, tmp_path):
    partial, mended = tmp_path / "a.ntf.partial", tmp_path / "mended.ntf"
    if is_cut_stream:
        scan(pipe := Pipe())
        partial.write_bytes(pipe.data[:3000])
    else:
        with pytest.raises(UsageError, match="never given"):
            scan(tmp_path / "a.ntf", {}, keep_partial=True)
    with pytest.warns(nitfstream.NitfWarning) as said:
        nitfstream.finalize(partial, mended, salvage=True)
    assert any("corners and RPC never came" in str(warning.message) for warning in said)
    assert [str(f) for f in nitfstream.validate(mended) if f.severity == "error"] == []
    metadata = nitfstream.read_metadata(mended)
    assert (metadata.images[0].header.icords, metadata.images[0].header.tres) == (None, ())
    assert np.array_equal(nitfstream.read(mended)[:, :16], PIXELS[:, :16])
    assert len(metadata.segments) == (1 if is_cut_stream else 2)


def test_a_spooled_file_takes_late_tres_that_were_not_declared():
    tre = nitfstream.Tre("MYNOTE", b"late")
    with nitfstream.Writer(file := io.BytesIO()) as writer:
        with writer.image(rows=None, cols=8, dtype="uint8", late=["idatim"]) as image:
            image.write_rows(np.ones((4, 8), "uint8"))
            image.update(idatim="20260101120000", tres=[tre])
        writer.des(b"data", desid="MINE")
    assert nitfstream.read_metadata(file.getvalue()).images[0].header.tres == (tre,)
    assert nitfstream.validate(file.getvalue()) == []
