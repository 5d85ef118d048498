"""`receive` on an HTTP address: cuts, crashes, signals and load."""

import contextlib
import json
import os
import resource
import shlex
import socket
import ssl
import sys
from pathlib import Path

import pytest

from tests.support import restream, run
from tests.support.links import HOST, Certificates, drain, scene, wait_until
from tests.support.receivers import digest, receiving

FILE = scene()[1]
STREAMED = restream(FILE)


def wait_for_parts(folder, *sizes):
    wait_until(lambda: sorted(path.stat().st_size for path in folder.glob("*.part")) == [*sizes])


def tcp_port(server):
    return int(server.process.stderr.readline().rpartition(":")[2])


def test_a_new_request_ends_the_one_that_hangs(tmp_path):
    with receiving(tmp_path) as server:
        url = server.create(len(FILE))
        with server.begin(url, 0, len(FILE), FILE[:9000]) as hanging:
            wait_for_parts(tmp_path, 9000)
            assert server.offset(url) == 9000
            assert hanging.recv(12) == b"HTTP/1.1 409"
            hanging.sendall(b"these bytes come too late")
        assert server.patch(url, 9000, FILE[9000:], digest(FILE)).status_code == 204
        assert [Path(each["path"]).read_bytes() for each in server.stop()] == [FILE]


def test_after_a_kill_tus_goes_on_and_the_rest_is_kept(tmp_path):
    with receiving(tmp_path, "--listen", "0") as server:
        url = server.create(len(STREAMED))
        with (
            server.begin(url, 0, len(STREAMED), STREAMED[:7000]),
            server.begin("/files/put.ntf", 0, len(FILE), FILE[:8000], "PUT"),
            socket.create_connection((HOST, tcp_port(server))) as raw,
        ):
            raw.sendall(FILE[:9000])
            wait_for_parts(tmp_path, 7000, 8000, 9000)
            server.kill()
    # Release 0.2.0 kept no records.
    (tmp_path / "20260101T000000Z-0123456789abcdef.ntf.1a2b3c4d.part").write_bytes(FILE[:6000])
    with receiving(tmp_path) as server:
        kept = sorted((server.next_receipt() for _ in range(3)), key=lambda each: each["bytes"])
        assert [(each["status"], Path(each["path"]).read_bytes()) for each in kept] == [
            ("partial", FILE[:size]) for size in (6000, 8000, 9000)
        ]
        assert server.offset(url) == 7000
        assert server.patch(url, 7000, STREAMED[7000:], digest(STREAMED)).status_code == 204
        assert [Path(each["path"]).read_bytes() for each in server.stop()] == [FILE]
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_receipt_that_cannot_be_printed_is_printed_at_the_next_start(tmp_path):
    with open("/dev/full", "w") as full, receiving(tmp_path, stdout=full) as server:
        receipt = server.http.put("/files/a.ntf", content=FILE).json()
        assert server.process.wait(30) == 1
        assert "No space left on device" in server.process.stderr.read()
    with receiving(tmp_path) as server:
        assert server.stop() == [receipt]


def test_exec_gets_a_receipt_that_was_waiting_at_a_kill(tmp_path):
    def hook(code):
        return "--exec", shlex.join([sys.executable, "-S", "-c", f"import sys; {code}", str(told)])

    inbox, told = tmp_path / "inbox", tmp_path / "told"
    with receiving(inbox, *hook("sys.exit(3)")) as server:
        receipt = server.http.put("/files/$(a); b.ntf", content=FILE).json()
        assert "ended with status 3" in server.process.stderr.readline()
        server.kill()
    with receiving(inbox, *hook("open(sys.argv[1], 'w').write(input())")) as server:
        wait_until(lambda: not list(inbox.glob(".nitfstream/hooks/exec/*.json")))
    assert (json.loads(told.read_text()), receipt["name"]) == (receipt, "$(a); b.ntf")


def test_a_stop_sends_tus_away_and_lets_a_put_end(tmp_path):
    with receiving(tmp_path) as server:
        with (
            server.begin(server.create(len(FILE)), 0, len(FILE), FILE[:7000]) as patch,
            server.begin("/files/a.ntf", 0, len(FILE), FILE[:8000], "PUT") as put,
        ):
            wait_for_parts(tmp_path, 7000, 8000)
            server.process.terminate()
            assert patch.recv(12) == b"HTTP/1.1 503"
            put.sendall(FILE[8000:])
            assert put.recv(12) == b"HTTP/1.1 201"
        assert server.process.wait(30) == 0
    wait_for_parts(tmp_path, 7000)


def test_the_gate_removes_a_tcp_upload_and_the_products_begun(tmp_path):
    options = ("--listen", "0", "--accept", "UNCLASSIFIED", "--extract", "--preview")
    at = STREAMED.rindex(b"NITF02.10") + 119  # The trailer's FSCLAS.
    with receiving(tmp_path, *options) as server:
        with socket.create_connection((HOST, tcp_port(server))) as raw:
            raw.sendall(STREAMED[:40_000])
            wait_until(lambda: [each for each in tmp_path.glob("[!.]*") if each.is_dir()])
            raw.sendall(STREAMED[40_000:at] + b"S" + STREAMED[at + 1 :])
            with pytest.raises(ConnectionResetError):
                raw.recv(1)
        receipt = server.next_receipt()
    assert (receipt["status"], receipt["marking"]) == ("rejected", "SECRET")
    assert not list(tmp_path.glob("[!.]*"))


def test_the_gate_refuses_a_tcp_file_too_broken_to_check(tmp_path):
    secret = FILE[:119] + b"S" + FILE[120:]  # FSCLAS
    bad_fl, bad_subheader = secret[:342] + b"x" * 9000, FILE[:500] + b"x" * 9000
    with receiving(tmp_path, "--listen", "0", "--accept", "UNCLASSIFIED") as server:
        port = tcp_port(server)
        for data in (bad_fl, bad_subheader, FILE[:9000]):
            with socket.create_connection((HOST, port)) as raw:
                raw.sendall(data)
            status = server.next_receipt()["status"]
            assert status == ("partial" if data == FILE[:9000] else "rejected")
    assert [path.read_bytes() for path in tmp_path.glob("[!.]*")] == [FILE[:9000]]


def test_slow_headers_and_an_idle_body_get_an_answer(tmp_path):
    with receiving(tmp_path, "--timeout", 0.5) as server:
        with socket.create_connection((HOST, server.port), 30) as slow:
            slow.sendall(b"PATCH /files/")
            assert drain(slow).startswith(b"HTTP/1.1 408")
        url = server.create(len(FILE))
        with server.begin(url, 0, len(FILE), FILE[:9000]) as idle:
            assert idle.recv(12) == b"HTTP/1.1 408"
        assert server.offset(url) == 9000


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_uploads_hold_only_their_sockets_and_too_many_are_turned_away(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (160, 160))

    with receiving(tmp_path, preexec_fn=limit) as server, contextlib.ExitStack() as stack:
        count = int(server.process.stderr.readline().split()[2])
        urls = [server.create(len(STREAMED)) for _ in range(count + 1)]
        uploads = [
            stack.enter_context(server.begin(url, 0, len(STREAMED), STREAMED[:9000]))
            for url in urls[1:]
        ]
        wait_for_parts(tmp_path, *[9000] * count)
        process = Path(f"/proc/{server.process.pid}")
        wait_until(lambda: len(os.listdir(process / "fd")) < count + 16)
        assert len(os.listdir(process / "task")) < count / 2
        reply = server.patch(urls[0], 0, STREAMED[:9])
        assert (reply.status_code, "Retry-After" in reply.headers) == (503, True)
        for _ in range(150):
            extra = stack.enter_context(socket.create_connection((HOST, server.port), 30))
        assert extra.recv(12) == b"HTTP/1.1 503"
        for upload in uploads:
            upload.sendall(STREAMED[9000:])
        for upload in uploads:
            assert upload.recv(12) == b"HTTP/1.1 204"
            assert Path(server.next_receipt()["path"]).read_bytes() == FILE


def test_a_certificate_names_the_client(tmp_path):
    pems = Certificates(tmp_path)
    context = ssl.create_default_context(cafile=pems.ca)
    context.load_cert_chain(pems.client)
    options = ("--cert", pems.server, "--ca", pems.ca)
    with receiving(tmp_path, *options, scheme="https", client={"verify": context}) as server:
        reply = server.http.post("/files/", headers={"Upload-Length": "9"})
        assert reply.headers["Location"].startswith(f"https://{HOST}:{server.port}/files/")
        client = server.http.put("/files/a", content=FILE).json()["client"]
    assert client.startswith("OU=Testing cert #") and ",O=trustme v" in client


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("--listen http://0.0.0.0:0", "--no-auth"),
        ("--listen https://127.0.0.1:0", "needs --cert"),
        ("--format cog", "--extract"),
        ("--accept UNCLASIFIED", "expected a marking"),
    ],
)
def test_options_that_would_mislead_are_refused(tmp_path, options, advice):
    result = run("receive", "-o", tmp_path / "inbox", *options.split())
    assert (result.returncode, os.listdir(tmp_path)) == (2, [])
    assert advice in result.stderr.decode()
