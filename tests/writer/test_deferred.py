"""Values that come after the pixels, on each kind of sink."""

import io
from datetime import UTC, datetime

import anyio
import numpy as np
import pytest

import nitfstream
from nitfstream import AsyncWriter, SegmentStart, Tre, UsageError, Writer
from tests.support import Pipe, events_of, of_type
from tests.support.places import in_gdal, model, pixels_apart, seen_through

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

PIXELS = np.random.default_rng(0).integers(0, 255, (1, 40, 32), "u1")
IMAGE = {"rows": 40, "cols": 32, "dtype": "u1", "block": 16}
CORNERS = [(48.26012, 11.48034), (48.26012, 11.52034), (48.24012, 11.52034), (48.24012, 11.48034)]
END = datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC)
NOTE, OTHER = Tre("ZZNOTE", b"late"), Tre("ZZMORE", b"early")
ALL = ["corners", "idatim", "rpc", "iid2", "tres"]
RPC = model(
    line_off=19.0, line_scale=20.0, samp_off=15.0, samp_scale=16.0, lat_scale=0.01, long_scale=0.02
)
VALUES = {"corners": CORNERS, "idatim": END, "rpc": RPC, "iid2": "Pass", "tres": [NOTE]}
UTM = "EPSG:32632", (2, 0, 500_001, 0, -2, 5_300_001)
FINE = "EPSG:4326", (1e-5, 0, 11.500123, 0, -1e-5, 48.250123)


def contents(sink):
    return bytes(sink.data) if isinstance(sink, Pipe) else sink.getvalue()


def final(sink):
    data = contents(sink)
    assert [str(f) for f in nitfstream.validate(data) if f.severity == "error"] == []
    return nitfstream.read_metadata(data)


def scan(sink, late, values, counts=None, **options):
    with (
        Writer(sink, **({"images": 1} if counts is None else counts)) as writer,
        writer.image(**IMAGE | options, late=late) as image,
    ):
        image.write_rows(PIXELS)
        image.update(**values)
    return sink


@pytest.mark.parametrize("kind", [Pipe, io.BytesIO])
@pytest.mark.parametrize("counts", [{"images": 1}, {}, {"images": 1, "version": "NITF02.00"}])
@pytest.mark.parametrize(
    "options",
    [{}, {"rows": None}, {"rows": None, "compression": "C8", "block": 32}, {"compression": "NM"}],
)
def test_every_sink_ends_with_the_late_values(kind, counts, options):
    sink = scan(kind(), ALL, VALUES, counts, tres=[OTHER], **options)
    header = final(sink).images[0].header
    assert np.allclose(header.corners, CORNERS, atol=1 / 3600, rtol=0)
    assert (header.idatim, header.iid2, header.tres[-2:]) == (END, "Pass", (OTHER, NOTE))
    assert np.allclose(seen_through(header.rpc), seen_through(RPC), atol=0.01)
    assert np.array_equal(nitfstream.read(contents(sink)), PIXELS)


def test_gdal_reads_late_corners_to_a_millionth_of_a_degree():
    with in_gdal(contents(scan(io.BytesIO(), ALL, VALUES, rows=None))) as dataset:
        first, last = dataset.xy(0, 0), dataset.xy(39, 31)
    assert np.allclose([first[::-1], last[::-1]], CORNERS[::2], atol=1e-6, rtol=0)


def test_pixels_go_out_at_once_behind_placeholders():
    with Writer(pipe := Pipe(), images=1) as writer, writer.image(**IMAGE, late=ALL) as image:
        image.write_rows(PIXELS[:, :16])
        assert PIXELS[0, :16, 16:].tobytes() in pipe.data
        image.write_rows(PIXELS[:, 16:])
        image.update(**VALUES)
    first = of_type(events_of(bytes(pipe.data), 100), SegmentStart)[0].header
    assert (first.corners, first.idatim, first.rpc, first.iid2, first.crs) == (None,) * 5


@pytest.mark.parametrize("kind", [Pipe, io.BytesIO])
def test_a_later_image_and_the_file_header_take_late_tres(kind):
    images = [IMAGE, IMAGE | {"late": ["tres", "rpc"]}]
    with Writer(sink := kind(), images=images, des=1, late=["tres", "fdt"]) as writer:
        for _ in images:
            with writer.image() as image:
                image.write_rows(PIXELS)
        with pytest.raises(UsageError, match="tres was declared late"):
            writer.des(b"x", desid="TEST")
        image.update(tres=[NOTE], rpc=RPC)
        image.update(tres=[OTHER])
        writer.update(tres=[OTHER])
        writer.des(b"x", desid="TEST")
        with pytest.raises(UsageError, match="has gone out"):
            image.update(tres=[NOTE])
        writer.update(fdt=END, ftitle="Done")
    metadata = final(sink)
    header = metadata.header
    assert (header.tres, header.fdt, header.ftitle) == ((OTHER,), END, "Done")
    tags = [[tre.tag for tre in image.header.tres] for image in metadata.images]
    assert tags == [[], ["RPC00B", "ZZNOTE", "ZZMORE"]]


def test_late_tres_follow_those_that_overflowed():
    large = [Tre("ZZHUGE", bytes([n]) * 60_000) for n in range(2)]
    metadata = final(scan(Pipe(), ["tres"], {"tres": [NOTE]}, tres=large))
    assert metadata.images[0].header.tres == (*large, NOTE)


@pytest.mark.parametrize("kind", [Pipe, io.BytesIO])
@pytest.mark.parametrize("known", [[], ["crs"], ["crs", "transform"]])
def test_a_transform_waits_for_the_height(kind, known):
    place = dict(zip(("crs", "transform"), UTM, strict=True))
    early = {name: place.pop(name) for name in known}
    header = final(scan(kind(), [*place], place, rows=None, **early)).images[0].header
    assert pixels_apart((header.crs, header.transform), UTM, 40, 32) < 0.01


def test_a_fine_late_transform_is_exact_in_the_des_or_else_a_warning():
    place = {"crs": FINE[0], "transform": FINE[1]}
    with pytest.warns(nitfstream.NitfWarning, match="pixels off"):
        scan(Pipe(), [*place], place)
    header = final(scan(Pipe(), [*place, "tres"], place | {"tres": [NOTE]})).images[0].header
    assert pixels_apart((header.crs, header.transform), FINE, 40, 32) < 0.25


def test_late_corners_are_shared_out_along_a_chain():
    tall = {"rows": 20_000, "cols": 2, "dtype": "u1", "block": (1, 2), "late": ["crs", "transform"]}
    with pytest.raises(UsageError, match="several segments"), Writer(Pipe(), images=[tall]):
        pass
    with Writer(sink := io.BytesIO(), images=1) as writer, writer.image(**tall) as image:
        image.write_rows(np.zeros((20_000, 2), "u1"))
        image.update(crs=UTM[0], transform=UTM[1])
    tops = [image.header.transform[5] for image in nitfstream.read_metadata(contents(sink)).images]
    assert tops == pytest.approx([5_300_001 - 2 * row for row in (0, 9999, 19_998)])


def test_a_plain_file_on_a_pipe_takes_only_declared_fields():
    with Writer(pipe := Pipe(), texts=1) as writer:
        writer.update(oname="Early")
        writer.text("x")
        with pytest.raises(UsageError, match="name it in late"):
            writer.update(ftitle="Done")
    assert final(pipe).header.oname == "Early"
    with Writer(pipe := Pipe(), texts=1, late=["ftitle"]) as writer:
        writer.text("x")
        writer.update(ftitle="Done")
    assert final(pipe).header.ftitle == "Done"


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"rows": None}, "only the first image"),
        ({"late": ["corners"]}, "only the first image"),
        ({"late": ["isclas"]}, "never late"),
        ({"late": ["abpp"]}, "cannot be late"),
        ({"late": "rpc"}, "a list of names"),
        ({"late": ["transform"]}, "crs with transform"),
        ({"late": ["rpc"], "rpc": RPC}, "given already"),
    ],
)
def test_the_impossible_is_refused_before_a_byte_goes_out(second, words):
    pipe = Pipe()
    with pytest.raises(UsageError, match=words), Writer(pipe, images=[IMAGE, IMAGE | second]):
        pass
    assert not pipe.data


@pytest.mark.parametrize(
    "wrong",
    [
        {"tgtid": "x"},
        {"corners": CORNERS[:3]},
        {"corners": None},
        {"idatim": "noon"},
        {"rpc": {}},
        {"tres": [b"x"]},
        {"iid2": "x" * 81},
    ],
)
def test_a_refused_update_changes_nothing(wrong):
    with Writer(pipe := Pipe(), images=1) as writer, writer.image(**IMAGE, late=ALL) as image:
        image.write_rows(PIXELS)
        image.update(**VALUES)
        with pytest.raises(UsageError):
            image.update(**{"iid2": "Other", "tres": [OTHER]} | wrong)
    header = final(pipe).images[0].header
    assert (header.iid2, header.tres[-1]) == ("Pass", NOTE)
    with pytest.raises(UsageError, match="inside its `with` block"):
        image.update(iid2="After")


@pytest.mark.parametrize("name", ALL)
def test_a_value_that_never_comes_fails_the_close(name, tmp_path):
    with pytest.raises(UsageError, match=f"image 0: {name} was declared late"):
        scan(tmp_path / "a.ntf", ALL, {key: VALUES[key] for key in ALL if key != name})
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_another_task_may_update_while_rows_are_written(backend):
    async def record(sink):
        async with (
            AsyncWriter(sink, images=1) as writer,
            writer.image(**IMAGE, late=ALL) as image,
            anyio.create_task_group() as group,
        ):
            group.start_soon(image.write_rows, PIXELS)
            await anyio.lowlevel.checkpoint()
            image.update(**VALUES)
            writer.update(ftitle="Done")

    anyio.run(record, pipe := Pipe(), backend=backend)
    metadata = final(pipe)
    assert (metadata.header.ftitle, metadata.images[0].header.idatim) == ("Done", END)


@pytest.mark.parametrize("sink", [io.BytesIO, Pipe])
def test_late_corners_that_cross_give_a_warning(sink):
    with (
        pytest.warns(nitfstream.NitfWarning, match="two sides of the image cross"),
        Writer(sink(), images=1) as writer,
        writer.image(**IMAGE, late=["corners"]) as image,
    ):
        image.write_rows(PIXELS)
        image.update(corners=[CORNERS[at] for at in (0, 1, 3, 2)])
