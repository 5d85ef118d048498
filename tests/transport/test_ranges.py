import mmap
import os
import subprocess
import sys
import threading
import time

import anyio
import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError
from nitfstream.transport.sources import as_source
from tests.support import ROOT, image_subheader, nitf_file, restream
from tests.support.links import DRIVERS, HOST, Site, collect, joined, read, scene
from tests.support.stores import s3_options, s3_server
from tools.linksim import LinkSimulator

PIXELS, FILE = scene(1024, 128)
WINDOW = (100, 200, 300, 400)
EXPECTED = PIXELS[:, 100:400, 200:600]

SIDE, TILE = 14336, 512
LARGE_WINDOW = (7000, 9000, 512, 512)  # It touches four tiles.


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A sparse file of 205 MB, and the pixels of `LARGE_WINDOW`."""
    empty = nitf_file(images=[(image_subheader(SIDE, SIDE, block=(TILE, TILE)), b"")])
    total, size = len(empty) + SIDE**2, SIDE**2
    head = empty[:342] + b"%012d" % total + empty[354:369] + b"%010d" % size + empty[379:]
    path = tmp_path_factory.mktemp("large") / "large.ntf"
    path.write_bytes(head)
    os.truncate(path, total)
    count = SIDE // TILE
    tiles = np.memmap(path, np.uint8, "r+", len(head), (count, count, TILE, TILE))
    pixels = np.random.default_rng(0).integers(0, 256, (2 * TILE, 2 * TILE), np.uint8)
    tiles[13:15, 17:19] = pixels.reshape(2, TILE, 2, TILE).swapaxes(1, 2)
    tiles.flush()
    yield path, pixels[None, 7000 - 13 * TILE :, 9000 - 17 * TILE :][:, :512, :512]
    path.unlink()


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_window_of_a_200_mb_file_costs_under_2_percent(large, driver):
    path, expected = large
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with Site(data, etag='"1"') as site, LinkSimulator(site.port) as link:
        pixels = read(f"http://{HOST}:{link.port}/", driver, window=LARGE_WINDOW)
    assert np.array_equal(pixels, expected)
    assert len(data) > 200e6
    assert link.bytes_carried < 0.02 * len(data)
    print(link.bytes_carried, len(site.requests), link.connections)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_window_takes_two_round_trips(large, driver):
    def hold(handler):
        if len(site.requests) > 1:
            together.wait()  # No block is served until all four have been asked for.

    together = threading.Barrier(4, timeout=10)
    with large[0].open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with Site(data, etag='"1"', before=hold) as site:
        pixels = read(Link(site.url, retries=0), driver, window=LARGE_WINDOW)
    assert np.array_equal(pixels, large[1])
    assert len(site.requests) == 5


@pytest.mark.parametrize("file", [FILE, restream(FILE)], ids=["plain", "streamed"])
def test_metadata_skips_the_pixels(file):
    with Site(file) as site, LinkSimulator(site.port) as link:
        metadata = nitfstream.read_metadata(f"http://{HOST}:{link.port}/")
    assert metadata.header.fl == len(file)
    assert link.bytes_carried < 20_000


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "behaviour",
    [{"ranges": False}, {"validator": None}, {"validator": "weak"}, {"longest": 50_000}],
    ids=str,
)
def test_a_window_comes_from_any_server(driver, behaviour):
    with Site(FILE, **behaviour) as site:
        assert np.array_equal(read(site.url, driver, window=WINDOW), EXPECTED)
        with as_source(site.url).ranges() as ranges:
            assert (ranges is not None) == ("longest" in behaviour)


def test_a_file_just_written_has_ranges_once_its_date_is_strong():
    with (
        Site(FILE, validator="date", modified=time.time()) as site,
        as_source(site.url).ranges() as ranges,
    ):
        assert ranges.read(5, 500) == FILE[5:500]


@pytest.mark.parametrize("driver", DRIVERS)
def test_ranges_are_resumed(driver):
    with Site(FILE) as site, LinkSimulator(site.port, cuts=[30_000] * 50) as link:
        pixels = read(f"http://{HOST}:{link.port}/", driver, window=WINDOW)
    assert np.array_equal(pixels, EXPECTED)
    assert link.cuts_made > 5


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("ignores", [False, True])
def test_ranges_never_mix_two_versions(driver, ignores):
    def change(handler):
        if len(site.requests) == 2:
            site.data = FILE[:-1] + bytes([FILE[-1] ^ 1])

    with (
        Site(FILE, before=change, ignores_if_range=ignores) as site,
        pytest.raises(LinkError, match="changed"),
    ):
        read(site.url, driver, window=WINDOW)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_stalled_range_is_asked_for_again(driver):
    released = threading.Event()
    with Site(FILE, before=lambda _: len(site.requests) == 2 and released.wait(30)) as site:
        pixels = read(Link(site.url, timeout=0.4), driver, window=WINDOW)
        released.set()
    assert np.array_equal(pixels, EXPECTED)


def test_the_headers_take_one_request():
    with Site(FILE) as site:
        assert nitfstream.read_metadata(site.url).header.fl == len(FILE)
    assert len(site.requests) == 1


@pytest.mark.parametrize("backend", DRIVERS[1:])
def test_windows_leave_the_shared_threads_free_for_their_requests(backend):
    async def window():
        results.append(await nitfstream.aread(link, window=WINDOW))

    async def main():
        anyio.to_thread.current_default_thread_limiter().total_tokens = 1
        async with anyio.create_task_group() as tasks:
            for _ in range(3):
                tasks.start_soon(window)

    def close_after(handler):
        handler.close_connection = True  # So each request looks the name up, on a shared thread.

    results = []
    with Site(FILE, before=close_after) as site:
        link = Link(site.url.replace(HOST, "localhost"), timeout=5)
        anyio.run(main, backend=backend)
    assert np.array_equal(results, [EXPECTED] * 3)


def test_an_empty_object_is_truncated_input():
    with Site(b"") as site, pytest.raises(nitfstream.TruncatedError):
        nitfstream.read_metadata(site.url)


@pytest.fixture(scope="module")
def s3(large):
    """Yields a function from a key to its link, and the file system."""
    with s3_server() as (port, files), LinkSimulator(port) as wire:
        files.put_file(str(large[0]), "scenes/large.ntf", chunksize=1 << 30)
        options = s3_options(wire.port)
        yield lambda key: Link(f"s3://scenes/{key}", storage_options=options), files, wire


class TestS3:
    def test_a_window_costs_under_2_percent(self, s3, large):
        link, _, wire = s3
        before = wire.bytes_carried
        assert np.array_equal(nitfstream.read(link("large.ntf"), window=LARGE_WINDOW), large[1])
        assert 4 * 512 < wire.bytes_carried - before < 0.02 * large[0].stat().st_size
        print(wire.bytes_carried - before)

    def test_an_object_streams(self, s3):
        link, files, _ = s3
        files.pipe_file("scenes/small.ntf", FILE)
        for driver in DRIVERS:
            assert joined(collect(link("small.ntf"), driver)[0]) == FILE

    def test_two_versions_are_never_mixed(self, s3):
        link, files, _ = s3
        files.pipe_file("scenes/changing.ntf", FILE)
        with as_source(link("changing.ntf")).ranges() as ranges:
            assert ranges.read(0, 9) == b"NITF02.10"
            files.pipe_file("scenes/changing.ntf", FILE[::-1])
            with pytest.raises(LinkError, match="changed"):
                ranges.read(99_000, 99_099)

    def test_a_missing_object_is_named(self, s3):
        assert "s3://scenes/none.ntf: there is no such" in str(collect(s3[0]("none.ntf"))[1])


def test_an_unknown_scheme_or_a_missing_fsspec_is_explained(monkeypatch):
    assert "not known" in str(collect("nothing://a/b")[1])
    monkeypatch.setitem(sys.modules, "fsspec", None)
    assert "pip install fsspec" in str(collect("memory://a")[1])


def test_a_path_loads_no_network_library(tmp_path):
    (tmp_path / "a.ntf").write_bytes(FILE)
    script = (
        "import sys, nitfstream; nitfstream.read_metadata(nitfstream.Link(sys.argv[1]));"
        "print({'httpx', 'anyio', 'fsspec'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.ntf"], cwd=ROOT)
    assert output == b"set()\n"
