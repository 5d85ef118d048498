"""Salvage past the 4 GiB that a masked image holds, with that bound made small."""

import io
import tracemalloc

import numpy as np
import pytest

import nitfstream as ns
from tests.support import events_of, events_until_error, gdal_read, image_file, mask_table, of_type
from tests.support.extraction import noise

pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")

TRANSFORM = (0.001, 0, 10, 0, -0.001, 50)


def salvaged(file):
    ns.finalize(file, sink := io.BytesIO(), salvage=True)
    return sink.getvalue()


@pytest.mark.parametrize(
    ("bands", "options", "ic"),
    [
        (3, {"compression": "NC"}, "NM"),
        (3, {"compression": "NC", "imode": "S"}, "NM"),
        (3, {"compression": "NC", "imode": "S", "block": (16, 64)}, "NM"),
        (1, {"compression": "NM", "pad": 0, "absent": [(1, 1)]}, "NM"),
        (3, {"compression": "NC", "block": 0, "imode": "P"}, "NM"),
        (1, {"compression": "C5"}, "NM"),
        (3, {"compression": "C8"}, "NM"),
    ],
    ids=str,
)
def test_segments_join_to_what_came(bands, options, ic, monkeypatch):
    array, options = noise(bands, 250, 64), {"block": 32} | options
    ns.write(sink := io.BytesIO(), array, crs="EPSG:4326", transform=TRANSFORM, **options)
    cut = sink.getvalue()[: sink.tell() * 9 // 10]
    monkeypatch.setattr("nitfstream.rewrite.salvage_image.LONGEST_MASKED", bound := 5000 * bands)
    with pytest.warns(ns.NitfWarning) as caught:
        file = salvaged(cut)
    images = ns.read_metadata(file).images
    assert len(images) > 2
    assert any(f"split into {len(images)} segments" in str(each.message) for each in caught)
    assert not [f for f in ns.validate(file) if f.severity == "error"]

    came = np.zeros(array.shape, bool)
    for block in of_type(events_until_error(cut)[0], ns.Block):
        row, col, height, width = block.window
        came[list(block.bands), row : row + height, col : col + width] = not block.absent
    joined = ns.read(file, join=True)
    assert joined.shape == array.shape
    assert ((joined == array) | (joined == 0)).all()
    assert np.array_equal(joined[:, :160], (array * came)[:, :160])
    top = 0
    for image in images:
        header = image.header
        assert header.ic == ic
        assert image.length < bound + 300
        assert header.transform == pytest.approx((*TRANSFORM[:5], 50 - top / 1000), abs=2e-4)
        assert np.array_equal(gdal_read(file, image.index), joined[:, top : top + header.nrows])
        top += header.nrows


def test_shared_blocks_in_any_order_are_split_too(monkeypatch):
    blocks = noise(5, 4, 4)
    order = [3, 0, 3, 2, 1, 0, 4, 4]
    file = image_file(
        mask_table([16 * n for n in order]) + blocks.tobytes(), 32, 4, block=(4, 4), ic="NM"
    )
    monkeypatch.setattr("nitfstream.rewrite.salvage_image.LONGEST_MASKED", 48)
    result = salvaged(file[:-16])
    assert len(ns.read_metadata(result).images) == 2
    blocks[4] = 0
    assert np.array_equal(ns.read(result, join=True)[0], np.concatenate(blocks[order]))


def test_each_segment_has_the_codebook(monkeypatch):
    ns.write(sink := io.BytesIO(), noise(1, 256, 64), compression="C4", block=32)
    whole = sink.getvalue()
    monkeypatch.setattr("nitfstream.rewrite.salvage_image.LONGEST_MASKED", 600)
    file = salvaged(whole[:-1])
    assert {image.header.ic for image in ns.read_metadata(file).images} == {"M4"}
    assert len(ns.read_metadata(file).images) > 1
    assert np.array_equal(ns.read(file, join=True)[:, :224], ns.read(whole)[:, :224])


def test_a_block_costs_salvage_only_a_few_numbers():
    def peak(across):
        file = image_file(bytes(50 * across), 50, across, block=(1, 1))[:-1]
        tracemalloc.start()
        try:
            result = salvaged([file[at : at + 100] for at in range(0, len(file), 100)])
            return tracemalloc.get_traced_memory()[1], result
        finally:
            tracemalloc.stop()

    peak(2)
    (few, _), (many, result) = peak(20), peak(100)
    assert sum(not block.absent for block in of_type(events_of(result), ns.Block)) == 4999
    assert (many - few) / 4000 < 150
