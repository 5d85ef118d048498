import contextlib
import io
import queue
import socket
import ssl
import struct
import sys

import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError, UsageError
from nitfstream.pipeline.events import drain_after_error
from nitfstream.transport.link import idle_timeout
from tests.support import Pipe, gdal_read, of_type, restream
from tests.support.links import (
    DRIVERS,
    HOST,
    Certificates,
    collect,
    drain,
    joined,
    read,
    refusing_port,
    scene,
    sending,
    tcp_server,
    write,
)
from tools.linksim import LinkSimulator

PIXELS, FILE = scene()
pytestmark = pytest.mark.filterwarnings("error:.*never confirmed")
each_driver = pytest.mark.parametrize("driver", DRIVERS)


@each_driver
def test_files_arrive_over_a_slow_link(driver):
    data = FILE + restream(FILE)
    with sending(data) as port, LinkSimulator(port, rate=2e6, delay=0.01) as link:
        events, error = collect(f"tcp://{HOST}:{link.port}", driver)
    assert (error, joined(events)) == (None, data)


@each_driver
def test_a_cut_is_truncated_input(driver):
    with sending(FILE) as port, LinkSimulator(port, cuts=[30_000]) as link:
        events, error = collect(f"tcp://{HOST}:{link.port}", driver)
    assert isinstance(error, nitfstream.TruncatedError)
    assert joined(events) == FILE[:30_000]


@each_driver
@pytest.mark.parametrize(("fault", "reason"), [("stall", "stalled for 0.3 s"), ("reset", "lost")])
def test_a_failure_says_how_far_it_got(driver, fault, reason):
    with (
        sending(FILE) as port,
        LinkSimulator(port, cuts=[30_000], delay=0.05, **{fault: True}) as link,
    ):
        events, error = collect(Link(f"tcp://{HOST}:{link.port}", timeout=0.3), driver)
    assert isinstance(error, LinkError)
    assert f"{reason}, after 30,000 bytes" in str(error)
    assert len(of_type(events, nitfstream.Block)) == 7


@each_driver
@pytest.mark.parametrize("file", [FILE, restream(FILE)], ids=["plain", "streamed"])
def test_a_connection_left_open_after_the_file_is_not_waited_for(driver, file):
    def serve(connection, closing):
        connection.sendall(file)
        connection.settimeout(30)
        hung_up.put(connection.recv(1) == b"")

    hung_up = queue.Queue()
    with tcp_server(serve) as port:
        assert np.array_equal(read(Link(f"tcp://{HOST}:{port}", timeout=None), driver), PIXELS)
        assert hung_up.get(timeout=1)


def test_bit_errors_reach_the_pixels_as_sent():
    with sending(FILE) as port, LinkSimulator(port, bit_errors=1e-4, spare=1000) as link:
        pixels = nitfstream.read(f"tcp://{HOST}:{link.port}")
    assert np.unpackbits(pixels ^ PIXELS).sum() == link.bits_flipped > 20


@each_driver
def test_a_refused_connection_is_tried_again_and_then_reported(driver, monkeypatch):
    pauses = []
    monkeypatch.setattr("nitfstream.transport.tcp.sync.backoff", lambda n: pauses.append(n) or 0)
    with refusing_port() as port:
        _, error = collect(Link(f"tcp://{HOST}:{port}", retries=2), driver)
    assert "cannot connect: Connection refused" in str(error)
    assert pauses == [1, 2]


@pytest.mark.parametrize("url", [f"tcp://{HOST}", "tcp://:5", f"tcp://{HOST}:x", "tcp://[:5"])
def test_a_malformed_address_is_refused(url):
    assert isinstance(collect(url)[1], UsageError)


@each_driver
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_writer_sends_a_file_that_gdal_reads(driver, scheme, tmp_path):
    pems, received = Certificates(tmp_path), queue.Queue()

    def serve(connection, closing):
        if scheme == "tls":
            connection = pems.context().wrap_socket(connection, server_side=True)
        with connection:
            received.put(drain(connection))

    with tcp_server(serve) as port:
        write(Link(f"{scheme}://{HOST}:{port}", ca=pems.ca), driver, PIXELS)
        assert np.array_equal(gdal_read(received.get(timeout=30)), PIXELS)


@each_driver
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_reset_after_the_last_byte_fails_the_writer(driver, scheme, tmp_path):
    pems = Certificates(tmp_path)

    def serve(connection, closing):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if scheme == "tls":
            connection = pems.context().wrap_socket(connection, server_side=True)
        with connection:
            drain(connection)

    with tcp_server(serve) as port, pytest.raises(LinkError, match="lost"):
        write(Link(f"{scheme}://{HOST}:{port}", ca=pems.ca), driver, PIXELS)


@each_driver
def test_a_tls_source_is_verified(driver, tmp_path):
    pems = Certificates(tmp_path)

    def serve(connection, closing):
        with pems.context().wrap_socket(connection, server_side=True) as secure:
            secure.sendall(FILE)

    with tcp_server(serve) as port:
        assert joined(collect(Link(f"tls://{HOST}:{port}", ca=pems.ca), driver)[0]) == FILE
        assert "certificate verify failed" in str(collect(f"tls://{HOST}:{port}", driver)[1])


@each_driver
def test_a_receiver_that_stops_reading_stalls_the_writer(driver):
    with (
        tcp_server(lambda connection, closing: closing.wait(60)) as port,
        pytest.raises(LinkError, match=r"stalled for 0\.2 s, after [\d,]+ bytes"),
    ):
        large = np.zeros((1, 4096, 8192), np.uint8)
        write(Link(f"tcp://{HOST}:{port}", timeout=0.2), driver, large)


@each_driver
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_receiver_that_never_closes_has_confirmed_nothing(driver, scheme, tmp_path):
    pems = Certificates(tmp_path)

    def serve(connection, closing):
        if scheme == "tls":
            connection = pems.context().wrap_socket(connection, server_side=True)
        with connection:
            closing.wait(60)

    with tcp_server(serve) as port, pytest.warns(nitfstream.NitfWarning, match="never confirmed"):
        link = Link(f"{scheme}://{HOST}:{port}", ca=pems.ca, timeout=0.3)
        write(link, driver, PIXELS[:, :8, :8])


@each_driver
@pytest.mark.skipif(sys.platform != "linux", reason="needs the count of unacknowledged bytes")
def test_a_close_before_the_last_byte_confirms_nothing(driver):
    def serve(connection, closing):
        connection.shutdown(socket.SHUT_WR)
        closing.wait(60)

    # This fits in the sender's buffer on loopback, and not in the receiver's.
    pixels = np.zeros((1, 512, 1024), np.uint8)
    with tcp_server(serve) as port, pytest.warns(nitfstream.NitfWarning, match="never confirmed"):
        write(Link(f"tcp://{HOST}:{port}", timeout=0.3), driver, pixels)


@each_driver
def test_the_offset_of_a_failed_write_counts_only_what_arrived(driver):
    with socket.create_server((HOST, 0)) as server:
        link = Link(f"tcp://{HOST}:{server.getsockname()[1]}", timeout=0.2)
        with pytest.raises(LinkError, match="stalled") as caught:
            write(link, driver, np.zeros((1, 4096, 8192), np.uint8))
        with server.accept()[0] as peer:
            room = peer.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    assert (caught.value.offset or 0) <= room


@each_driver
def test_a_refused_client_certificate_always_fails_the_writer(driver, tmp_path):
    pems = Certificates(tmp_path)
    context = pems.context()
    context.load_verify_locations(pems.ca)
    context.verify_mode = ssl.CERT_REQUIRED

    def serve(connection, closing):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with contextlib.suppress(ssl.SSLError):
            context.wrap_socket(connection, server_side=True).close()

    with tcp_server(serve) as port:
        for side in range(8, 400, 32):  # The refusal races with the last byte.
            with pytest.raises(LinkError):
                pixels = np.zeros((1, side, side), np.uint8)
                write(Link(f"tls://{HOST}:{port}", ca=pems.ca), driver, pixels)


def after_failure(data, error):
    parser, events = nitfstream.Parser(), []
    parser.feed(data)
    events.extend(parser.events())
    try:
        events.extend(drain_after_error(parser, error))
    except LinkError:
        return events, True
    return events, False


def test_every_byte_comes_out_before_a_failure():
    pipe = Pipe()
    with nitfstream.Writer(pipe, images=1, texts=1) as writer:
        with writer.image(rows=None, cols=8, dtype="uint8", block=(4, 8)) as image:
            image.write_rows(PIXELS[:, :10, :8])
        writer.text(io.BytesIO(b"held until the trailer"))
    for cut in range(0, len(pipe.data), 7):
        events, raised = after_failure(pipe.data[:cut], idle_timeout(Link("a"), cut))
        assert raised
        assert joined(events) == pipe.data[:cut]
        assert not of_type(events, nitfstream.FileEnd)


def test_only_silence_between_files_is_no_failure():
    quiet = idle_timeout(Link("a"), len(FILE))
    assert not after_failure(FILE, quiet)[1]
    assert not after_failure(FILE + b"\n", quiet)[1]
    assert after_failure(FILE + b"NI", quiet)[1]
    assert after_failure(FILE, LinkError("lost"))[1]
