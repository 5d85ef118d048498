"""A write that fails leaves NAME.partial, from which salvage makes a sound file."""

import contextlib
from datetime import UTC, datetime

import anyio
import numpy as np
import pytest

import nitfstream
from nitfstream import AsyncWriter, UsageError, Writer

pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")

PIXELS = np.random.default_rng(0).integers(1, 255, (1, 40, 64), "u1")
IMAGE = {"rows": None, "cols": 64, "dtype": "u1", "block": (16, 32)}
END = datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC)


def salvaged(path):
    assert [file.name for file in path.parent.iterdir()] == [f"{path.name}.partial"]
    nitfstream.finalize(f"{path}.partial", path, salvage=True)
    assert [str(f) for f in nitfstream.validate(path) if f.severity == "error"] == []
    return nitfstream.read(path)


@pytest.mark.parametrize("counts", [{"images": 1, "texts": 1}, {}])
@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, 40),
        ({"compression": "C8"}, 40),
        ({"rows": 100}, 32),
        ({"rows": 100, "compression": "NM"}, 32),
    ],
)
def test_what_came_before_a_failure_is_kept(counts, options, rows, tmp_path):
    with (
        pytest.raises(KeyboardInterrupt),
        Writer(path := tmp_path / "a.ntf", keep_partial=True, **counts) as writer,
        writer.image(**IMAGE | options, late=["idatim"]) as image,
    ):
        image.write_rows(PIXELS)
        image.update(idatim=END)
        raise KeyboardInterrupt
    pixels = salvaged(path)
    assert np.array_equal(pixels[:, :rows], PIXELS[:, :rows])
    assert not pixels[:, rows:].any()
    header = nitfstream.read_metadata(path).images[0].header
    assert (header.nrows, header.idatim) == (options.get("rows", 40), END)


@pytest.mark.parametrize("compression", ["NC", "C8"])
def test_a_call_that_is_cut_short_leaves_whole_blocks(compression, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with (
        pytest.raises(KeyboardInterrupt),
        Writer(path := tmp_path / "a.ntf", images=1, keep_partial=True) as writer,
        writer.image(**IMAGE, compression=compression) as image,
    ):
        image.write_rows(PIXELS)
        monkeypatch.setattr("nitfstream.writer.image_segment.ImageSegmentWriter._encode", interrupt)
        image.write_rows(PIXELS)
    assert np.array_equal(salvaged(path), PIXELS[:, :32])


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_cancelled_recording_keeps_every_row(backend, tmp_path):
    async def record(path):
        with anyio.CancelScope() as scope:
            async with (
                AsyncWriter(path, images=1, keep_partial=True) as writer,
                writer.image(**IMAGE) as image,
            ):
                await image.write_rows(PIXELS)
                scope.cancel()
                await image.write_rows(PIXELS)

    anyio.run(record, path := tmp_path / "a.ntf", backend=backend)
    assert np.array_equal(salvaged(path), PIXELS)


def test_success_and_an_empty_failure_leave_no_partial(tmp_path):
    with contextlib.suppress(UsageError), Writer(tmp_path / "a.ntf", texts=1, keep_partial=True):
        pass
    with Writer(tmp_path / "b.ntf", texts=1, keep_partial=True) as writer:
        writer.text("x")
    assert [file.name for file in tmp_path.iterdir()] == ["b.ntf"]
