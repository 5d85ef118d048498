"""How the drivers end when a link fails, falls silent or is cancelled."""

import threading

import anyio
import pytest

import nitfstream
from nitfstream import Link, LinkError
from tests.support import of_type, restream
from tests.support.links import (
    BACKENDS,
    DRIVERS,
    HOST,
    Site,
    busy_workers,
    cancel_after,
    collect,
    joined,
    scene,
    sending,
    sockets_to,
)

FILE = scene()[1]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("decode", [False, True])
def test_every_byte_received_comes_out_before_the_error(driver, decode):
    data = restream(FILE)[:30_000]
    with sending(data, linger=True) as port:
        events, error = collect(Link(f"tcp://{HOST}:{port}", timeout=0.2), driver, decode=decode)
    assert joined(events) == data
    assert isinstance(error, LinkError)
    assert (error.offset, error.segment) == (30_000, "image 0")
    assert not of_type(events, nitfstream.FileEnd)


@pytest.mark.parametrize("driver", DRIVERS)
def test_silence_after_a_file_is_its_end(driver):
    with sending(FILE, linger=True) as port:
        events, error = collect(Link(f"tcp://{HOST}:{port}", timeout=0.2), driver)
    assert (joined(events), error) == (FILE, None)


@pytest.mark.parametrize("way", [*BACKENDS, "Task.cancel"])
@pytest.mark.parametrize("stalled_request", [1, 2])
def test_cancelling_a_window_interrupts_its_requests(way, stalled_request):
    reached, released = threading.Event(), threading.Event()
    waited_out = []

    def stall(handler):
        if len(site.requests) >= stalled_request:
            reached.set()
            waited_out.append(not released.wait(10))

    def until_stalled():
        return (0.005 for _ in range(2000) if not reached.is_set())

    async def main():
        def work():
            return nitfstream.aread(site.url, window=(100, 100, 50, 50))

        await cancel_after(until_stalled(), work, native=way == "Task.cancel")
        await anyio.sleep(0.01)
        return sockets_to(site.port), busy_workers()

    with Site(FILE, before=stall) as site:
        leaks = anyio.run(main, backend="trio" if way == "trio" else "asyncio")
        assert reached.is_set() and not waited_out
        released.set()
    assert leaks == ([], [])
