import contextlib
import io

import pytest

import nitfstream as ns
from tests.support import (
    Pipe,
    chunks,
    events_of,
    gdal_read,
    image_subheader,
    nitf_file,
    of_type,
    restream,
)
from tests.support.commands import call
from tests.support.streams import ARRAY, errors, streamed


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "NC", "block": 32},
        {"compression": "NC", "block": 32, "known_height": False},
        {"compression": "NC", "block": 32, "imode": "S"},
        {"compression": "NC", "block": 0},
        {"compression": "NM", "block": 32, "absent": [(0, 1)]},
        {"compression": "C3", "block": 32},
        {"compression": "C8", "block": 32},
    ],
    ids=str,
)
def test_salvage_masks_what_is_missing(options):
    whole = streamed(**options)
    cut = whole[: len(whole) * 6 // 10]
    call("finalize", "-", "-o", "-", stdin=cut, status=1)
    result = call("finalize", "-", "-o", "-", "--salvage", stdin=cut)
    assert "text 0: left out" in result.stderr
    assert not [f for f in ns.validate(result.stdout_bytes) if f.severity == "error"]
    blocks, true = of_type(events_of(result.stdout_bytes, strict=True), ns.Block), ns.read(whole)
    present = [block for block in blocks if not block.absent]
    assert 0.3 < sum(block.pixels.size for block in present) / true.size < 0.7
    for block in present:
        row, col, height, width = block.window
        assert (
            block.pixels == true[list(block.bands), row : row + height, col : col + width]
        ).all()
    assert gdal_read(result.stdout_bytes).shape[2] == 96


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (ARRAY[:, :40, :16], {"block": 16}),
        (ARRAY[:1, :16, :16], {"block": 32, "compression": "NM"}),
        (ARRAY[0, :24, :24] > 99, {"block": 16, "compression": "C1"}),
        (ARRAY[0, :16, :16] > 99, {"compression": "C1"}),
        (ARRAY[0, :24, :16], {"block": 16, "compression": "C3"}),
    ],
)
def test_salvage_of_a_cut_in_the_last_blocks_fill_or_end_marker(array, options):
    sink = Pipe()
    ns.write(sink, array, **options)
    whole = call("finalize", "-", "-o", "-", stdin=sink.data).stdout_bytes
    for missing in 1, 2, 5, 12, 20:
        file = call("finalize", "-", "-o", "-", "--salvage", stdin=whole[:-missing]).stdout_bytes
        assert errors(file) == []
        if missing < 5:
            assert (ns.read(file)[:, :16] == ns.read(whole)[:, :16]).all()


@pytest.mark.parametrize("name", ["p0_03a.ntf", "p1_05b.ntf"])
def test_salvage_describes_the_blocks_that_it_decodes(corpus, name):
    whole = (corpus / "jitc-jpeg2000" / name).read_bytes()
    file = call("finalize", "-", "-o", "-", "--salvage", stdin=whole[:-2000]).stdout_bytes
    assert ns.read_metadata(file).header.numi == 1
    assert set(errors(file)) <= set(errors(whole))


def test_salvage_detaches_an_image_from_a_lost_graphic():
    sink = Pipe()
    with ns.Writer(sink) as writer:
        writer.graphic(b"CGM", sloc=(9, 9))
        with writer.image(rows=80, cols=96, dtype="u1", ialvl=1, iloc=(-2, -2)) as image:
            image.write_rows(ARRAY[0])
    result = call("finalize", "-", "-o", "-", "--salvage", stdin=sink.data[:-1])
    assert "detached" in result.stderr
    assert errors(result.stdout_bytes) == []


@pytest.mark.parametrize("rows", [None, 80])
@pytest.mark.parametrize("compression", ["NC", "C5"])
def test_salvage_of_what_a_failed_writer_left(rows, compression):
    sink, options = io.BytesIO(), {"rows": rows, "compression": compression, "block": 32}
    with (
        contextlib.suppress(KeyError),
        ns.Writer(sink, images=2, texts=1) as writer,
        writer.image(cols=96, dtype="u1", **options) as image,
    ):
        image.write_rows(ARRAY[0, :70])
        raise KeyError
    file = call("finalize", "-", "-o", "-", "--salvage", stdin=sink.getvalue()).stdout_bytes
    assert errors(file) == []
    assert (ns.read(file)[0, :64] == ARRAY[0, :64]).all()


def test_salvage_keeps_to_held_bytes(tmp_path):
    limits = ns.Limits(held_bytes=5000)
    with pytest.raises(ns.LimitError, match="held_bytes"):
        ns.finalize(streamed()[:-2000], tmp_path / "a.ntf", salvage=True, limits=limits)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
def test_salvage_of_a_whole_stream_has_nothing_to_say():
    image = image_subheader(80, 96), ARRAY[0].tobytes()
    ns.finalize(chunks(restream(nitf_file(images=[image]))), output := io.BytesIO(), salvage=True)
    assert output.getvalue() == nitf_file(images=[image])
