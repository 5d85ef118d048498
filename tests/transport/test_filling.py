"""Large blocks are received into buffers of their own, which must change no event."""

import os
import threading

import numpy as np
import pytest

import nitfstream
from nitfstream import Link
from nitfstream.parser.events import payload_of
from tests.support import assemble, of_type, restream
from tests.support.links import DRIVERS, HOST, collect, joined, scene, sending
from tools.linksim import LinkSimulator

# The first 10 MB of a streamed file may yet be replaced by its trailer, and take another way.
PIXELS, FILE = scene(4000, 1000)
each_driver = pytest.mark.parametrize("driver", DRIVERS)


def is_unjoined(block):
    return isinstance(getattr(payload_of(block), "obj", None), np.ndarray)


@each_driver
@pytest.mark.parametrize("data", [FILE, restream(FILE)], ids=["plain", "streamed"])
def test_blocks_from_a_socket_are_not_joined(driver, data):
    with sending(data) as port, LinkSimulator(port, rate=4e8) as link:
        events, error = collect(f"tcp://{HOST}:{link.port}", driver, decode=True)
    assert (error, joined(events)) == (None, data)
    assert np.array_equal(assemble(events), PIXELS)
    # A read can happen to bring most of a block, which is then not worth a buffer.
    assert any(map(is_unjoined, of_type(events, nitfstream.Block)))


@each_driver
@pytest.mark.parametrize("stalls", [False, True])
def test_a_cut_within_a_buffer_gives_only_the_bytes_that_came(driver, stalls):
    with sending(FILE[:2_500_000], linger=stalls) as port:
        events, error = collect(Link(f"tcp://{HOST}:{port}", timeout=0.5), driver)
    assert joined(events) == FILE[:2_500_000]
    assert isinstance(error, nitfstream.LinkError if stalls else nitfstream.TruncatedError)


@pytest.mark.parametrize("buffering", [0, -1])
def test_blocks_from_a_pipe_are_not_joined(buffering):
    def send():
        with open(into, "wb") as pipe:
            pipe.write(FILE)

    out, into = os.pipe()
    threading.Thread(target=send).start()
    with open(out, "rb", buffering) as pipe:
        events = list(nitfstream.parse(pipe))
    assert joined(events) == FILE
    assert all(map(is_unjoined, of_type(events, nitfstream.Block)))
