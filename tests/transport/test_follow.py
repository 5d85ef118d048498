import contextlib
import io
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError
from tests.support import assemble, codes, of_type, restream
from tests.support.links import DRIVERS, collect, joined, read, scene, wait_until

PIXELS, FILE = scene()
each_driver = pytest.mark.parametrize("driver", DRIVERS)


def followed(path, timeout=30):
    return Link(path, follow=True, timeout=timeout)


@contextlib.contextmanager
def following(path, driver):
    """Yields the events so far, which grow. At the exit, the follower has ended."""
    events = []

    async def gather():
        async with nitfstream.aparse(followed(path)) as stream:
            async for event in stream:
                events.append(event)

    def run():
        if driver != "blocking":
            return anyio.run(gather, backend=driver)
        return events.extend(nitfstream.parse(followed(path)))

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(run)
        yield events
        result.result()


@each_driver
@pytest.mark.parametrize("file", [FILE, restream(FILE)], ids=["plain", "streamed"])
def test_a_growing_file_is_read_to_its_end(tmp_path, driver, file):
    path = tmp_path / "a.ntf"
    with following(path, driver) as events, path.open("wb", buffering=0) as growing:
        growing.write(file[:100])
        growing.write(file[100:30_000])
        wait_until(lambda: len(of_type(events, nitfstream.Block)) == 7)
        growing.write(file[30_000:-3])
        wait_until(lambda: len(of_type(events, nitfstream.Block)) >= 15)
        growing.write(file[-3:] + FILE)
    assert (joined(events), codes(events)) == (file, [])


@each_driver
@pytest.mark.parametrize(
    ("rows", "text", "compression"),
    [(200, None, "C5"), (200, b"End", "NC"), (None, None, "NC"), (None, b"End", "C5")],
)
def test_our_own_writer_is_followed(tmp_path, driver, rows, text, compression):
    path = tmp_path / "a.ntf"
    with (
        following(path, driver) as events,
        nitfstream.Writer(path, images=1, texts=int(bool(text))) as writer,
    ):
        shape = {"rows": rows, "cols": 256, "dtype": "uint8", "block": (64, 64)}
        with writer.image(**shape, compression=compression) as image:
            image.write_rows(PIXELS[:, :192])
            wait_until(lambda: of_type(events, nitfstream.Block))
            image.write_rows(PIXELS[:, 192:200])
        if text:
            writer.text(io.BytesIO(text))
    assert np.array_equal(assemble(events), PIXELS[:, :200])
    assert codes(events) == []
    assert events[-1].header.fl == path.stat().st_size
    assert events[-1].segments[0].header.nrows == 200


def test_a_writer_that_replaces_a_file_is_preferred_to_the_old_one(tmp_path):
    path = tmp_path / "a.ntf"
    path.write_bytes(FILE)
    os.utime(path, (0, 0))
    (tmp_path / "a.ntf.0123abcd.part").write_bytes(scene(seed=1)[1])
    assert np.array_equal(nitfstream.read(followed(path)), scene(seed=1)[0])


def test_a_crashed_writers_old_leftovers_are_passed_over(tmp_path):
    leftovers = tmp_path / "a.ntf.0123abcd.part"
    leftovers.write_bytes(FILE[:5000])
    os.utime(leftovers, (0, 0))
    assert "no such file appeared" in str(collect(followed(tmp_path / "a.ntf", 0.05))[1])


@each_driver
def test_a_writer_that_fails_is_noticed(tmp_path, driver):
    path = tmp_path / "a.ntf"
    with (
        pytest.raises(LinkError, match="removed"),
        following(path, driver) as events,
        contextlib.suppress(KeyError),
        nitfstream.Writer(path, images=1) as writer,
        writer.image(rows=None, cols=256, dtype="uint8", block=(64, 64)) as image,
    ):
        image.write_rows(PIXELS)
        wait_until(lambda: of_type(events, nitfstream.Block))
        raise KeyError
    assert not of_type(events, nitfstream.FileEnd)


def test_a_file_that_shrinks_is_noticed(tmp_path):
    path = tmp_path / "a.ntf"
    path.write_bytes(FILE[:30_000])
    with pytest.raises(LinkError, match="shrank"), following(path, "blocking") as events:
        wait_until(lambda: events)
        os.truncate(path, 10)


@each_driver
def test_a_stall_says_how_far_it_got(tmp_path, driver):
    (tmp_path / "a.ntf").write_bytes(FILE[:30_000])
    events, error = collect(followed(tmp_path / "a.ntf", 0.1), driver)
    assert f"stalled for 0.1 s, after 30,000 of {len(FILE):,} bytes" in str(error)
    assert len(of_type(events, nitfstream.Block)) == 7


def test_what_is_not_nitf_is_refused_at_once(tmp_path):
    (tmp_path / "a.ntf").write_bytes(b"plain text, and nothing more")
    assert isinstance(collect(followed(tmp_path / "a.ntf"))[1], nitfstream.FormatError)


@each_driver
def test_a_fifo_is_read_as_usual(tmp_path, driver):
    os.mkfifo(path := tmp_path / "fifo")
    threading.Timer(0.05, path.write_bytes, [FILE]).start()
    assert np.array_equal(read(followed(path), driver), PIXELS)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who is writing a file")
def test_the_part_file_of_a_killed_writer_is_passed_over(tmp_path):
    (tmp_path / "a.ntf.1a2b3c4d.part").write_bytes(scene(seed=1)[1][:-500])
    writer = threading.Timer(0.2, nitfstream.finalize, (FILE, tmp_path / "a.ntf"))
    writer.start()
    assert np.array_equal(nitfstream.read(followed(tmp_path / "a.ntf", timeout=10)), PIXELS)
    writer.join()
