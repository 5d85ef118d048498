"""The receiver with other people's clients, and behind nginx with the manual's settings."""

import contextlib
import hashlib
import io
import json
import os
import re
import shlex
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
import rasterio
import tifffile
from tusclient.client import TusClient

import nitfstream as ns
from tests.support import ROOT
from tests.support.links import HOST, Certificates, wait_until
from tests.support.programs import TUS, free_port, node, program, running, service
from tests.support.stores import s3_server
from tests.support.streams import streamed
from tools.linksim import LinkSimulator

MANUAL = (ROOT / "docs/receiving.md").read_text("utf-8")
# It is larger than the 1 MiB that nginx takes by default.
ARRAY = np.random.default_rng(0).integers(0, 256, (1, 1536, 1024), dtype="u1")
PASS = streamed(ARRAY, known_height=False)
CUT = 400_000
BEARER = {"Authorization": "Bearer s3cret"}

TUS_JS = """
const upload = new (require("tus-js-client").Upload)(process.stdin, {
  endpoint: process.argv[1],
  headers: { Authorization: "Bearer s3cret" },
  metadata: { filename: "pass.ntf" },
  uploadLengthDeferred: true,
  chunkSize: Number(process.argv[2]),
  retryDelays: Array(20).fill(10),
  onError: (error) => { throw error; },
  onSuccess: () => console.log(upload.url),
});
upload.start();
"""


@pytest.fixture(scope="module")
def tokens(tmp_path_factory):
    (path := tmp_path_factory.mktemp("tokens") / "tokens").write_text("drone-7:s3cret\n")
    return path


@pytest.fixture(scope="module")
def receiver(tmp_path_factory, tokens):
    inbox = tmp_path_factory.mktemp("inbox")
    with service("-o", inbox, "--token-file", tokens, "--accept", "UNCLASSIFIED") as started:
        started.client.headers.update(BEARER)
        yield started


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "pass.ntf").write_bytes(PASS)
    return path


def check(receipt, read=lambda path: Path(path).read_bytes()):
    assert (receipt["status"], receipt["client"]) == ("complete", "drone-7")
    assert (receipt["name"], receipt["sha256"]) == ("pass.ntf", hashlib.sha256(PASS).hexdigest())
    assert np.array_equal(ns.read(read(receipt["path"])), ARRAY)


def receipt_at(client, url):
    return wait_until(lambda: (got := client.get(url).json())["status"] != "receiving" and got)


@pytest.mark.parametrize("has_checksums", [False, True])
def test_tuspy_uploads_over_a_link_that_drops(has_checksums, receiver, path):
    options = {"chunk_size": CUT // 2, "retries": 5, "retry_delay": 0}
    with LinkSimulator(receiver.port, upload=True, cuts=[None, CUT // 4]) as link:
        uploader = TusClient(f"http://{HOST}:{link.port}/files/", BEARER).uploader(
            file_stream=io.BytesIO(PASS),
            metadata={"filename": path.name},
            upload_checksum=has_checksums,
            **options,
        )
        uploader.upload()
        check(receipt_at(receiver.client, uploader.url))
    assert link.cuts_made == 1


# If the size is a multiple of the chunk's, the length comes with an empty request.
@pytest.mark.parametrize("chunk", [CUT, len(PASS)])
def test_tus_js_client_uploads_from_a_pipe_over_a_link_that_drops(chunk, receiver):
    with LinkSimulator(receiver.port, upload=True, cuts=[CUT // 2] * 2) as link:
        command = [*node("tus-js-client"), "-e", TUS_JS, f"http://{HOST}:{link.port}/files/"]
        url = subprocess.check_output([*command, str(chunk)], input=PASS, timeout=60)
        check(receipt_at(receiver.client, url.decode().strip()))
    assert link.cuts_made


def curl(*arguments, **options):
    command = [program("curl"), "-sS", "--noproxy", "*", "-H", "Authorization: Bearer s3cret"]
    return json.loads(subprocess.check_output([*command, *arguments], timeout=60, **options))


def test_curl_uploads_a_file_and_a_pipe_and_hears_of_a_refusal(receiver, path):
    check(curl("-T", path, receiver.url))
    check(curl("-T", "-", receiver.url + path.name, input=PASS))
    path.unlink()
    ns.write(path, ARRAY, fsclas="S", fsclsy="US")
    assert "SECRET is not accepted" in curl("-T", path, receiver.url)["error"]


def test_the_manual_s_application_runs_under_uvicorn(path, tmp_path):
    (tmp_path / "app.py").write_text(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1])
    command = [sys.executable, "-m", "uvicorn", "app:app", "--host", HOST, "--port", 0]
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    with running(command, r"running on (\S+) ", **options) as (_, url):
        receipt = curl("-T", path, f"{url[1]}/files/")
    assert (receipt["status"], receipt["findings"]) == ("complete", [])
    assert np.array_equal(tifffile.imread(tmp_path / receipt["extracted"][0]), ARRAY[0])


@pytest.fixture(scope="module")
def bucket():
    """Yields a file system, and the environment in which a receiver finds the same store."""
    with s3_server() as (port, files):
        keys = dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy")
        places = dict.fromkeys(
            ("AWS_ENDPOINT_URL", "FSSPEC_S3_ENDPOINT_URL"), f"http://{HOST}:{port}"
        )
        yield files, os.environ | keys | places


@contextlib.contextmanager
def nginx(folder, port, certificate, first, second):
    site = re.search(r"```nginx\n(.*?)```", MANUAL, re.DOTALL)[1]
    ours = {":8081": f":{first}", ":8082": f":{second}", " 443": f" {HOST}:{port}"}
    ours["/etc/nitfstream/ground.pem"] = str(certificate)
    site = re.sub("|".join(ours), lambda match: ours[match[0]], site)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    spools = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {}\n"
        f"http {{ access_log off; {spools}\n{site} }}"
    )
    with running([program("nginx"), "-e", "stderr", "-p", folder, "-c", "nginx.conf"], "nginx/"):
        yield


def test_two_receivers_behind_nginx_share_a_bucket_and_keep_a_cut_request(
    bucket, tokens, path, tmp_path
):
    (files, environment), pems, port = bucket, Certificates(tmp_path), free_port()
    origin, trust = f"https://{HOST}:{port}", ssl.create_default_context(cafile=pems.ca)

    def behind(name):
        options = "--spool", tmp_path / name, "--base-url", f"{origin}/{name}"
        return service("-o", "s3://scenes/both", "--token-file", tokens, *options, env=environment)

    with (
        behind("a") as a,
        behind("b") as b,
        nginx(tmp_path, port, pems.server, a.port, b.port),
        httpx.Client(verify=trust, headers=BEARER, trust_env=False, timeout=60) as a.client,
    ):
        a.url = f"{origin}/files/"
        uploads = [a.create(path.name) for _ in "ab"]
        assert [httpx.URL(url).path[:9] for url in uploads] == ["/a/files/", "/b/files/"]
        for name, url in zip("ab", uploads, strict=True):
            head = (
                f"PATCH {httpx.URL(url).path} HTTP/1.1\r\nHost: {HOST}\r\nTus-Resumable: 1.0.0\r\n"
                "Authorization: Bearer s3cret\r\nTransfer-Encoding: chunked\r\nUpload-Offset: 0\r\n"
                f"Content-Type: application/offset+octet-stream\r\n\r\n{CUT:x}\r\n"
            )
            with trust.wrap_socket(
                socket.create_connection((HOST, port)), server_hostname=HOST
            ) as cut:
                cut.sendall(head.encode() + PASS[:CUT] + b"\r\n")
                parts = (tmp_path / name).glob
                wait_until(lambda parts=parts: [f.stat().st_size for f in parts("*.part")] == [CUT])
            assert a.client.head(url, headers=TUS).headers["Upload-Offset"] == str(CUT)
            assert a.patch(url, PASS[CUT:], is_last=True).status_code == 204
            check(receipt_at(a.client, url), files.cat_file)
        check(curl("--cacert", pems.ca, "-T", path, a.url), files.cat_file)
        link = ns.Link(a.url, headers=BEARER, ca=pems.ca, spool=tmp_path / "outbox")
        assert ns.send(path, link).status == "complete"
    assert len(files.ls("scenes/both", refresh=True)) == 4


def test_the_manual_s_first_command_does_all_that_it_says(bucket, tokens, tmp_path):
    files, environment = bucket
    (announce := tmp_path / "announce").write_text(f"#!/bin/sh\ncat >> '{tmp_path}/told'\n")
    announce.chmod(0o755)
    command = re.search(r"nitfstream receive (.*?)```", MANUAL, re.DOTALL)[1].replace("\\\n", "")
    ours = {"tokens": tokens, "spool": tmp_path / "spool", "./announce": announce}
    words = shlex.split(re.sub(r"--(listen|monitor) \S+", "", command))
    with (
        service(*(ours.get(word, word) for word in words), env=environment) as receiver,
        LinkSimulator(receiver.port, upload=True, cuts=[CUT] * 3, reset=True) as drops,
    ):
        url = f"http://{HOST}:{drops.port}/files/"
        link = ns.Link(url, headers=BEARER, spool=tmp_path / "outbox", name="pass.ntf")
        ns.send(iter([PASS]), link)
        with pytest.raises(ns.NitfError, match="SECRET is not accepted"):
            ns.write(link, ARRAY, fsclas="S", fsclsy="US")
        stored, refused = receiver.receipts(2)
        picture = wait_until(lambda: receiver.picture(stored["id"]).content)
    assert (drops.cuts_made, picture[:2]) == (3, b"\xff\xd8")
    assert list(map(json.loads, (tmp_path / "told").read_text().splitlines())) == [stored, refused]
    check(stored, files.cat_file)
    assert (refused["status"], refused["marking"]) == ("rejected", "SECRET")
    files.invalidate_cache()
    assert all(stored["id"] in name for name in files.find("scenes/inbox"))
    with rasterio.open(io.BytesIO(files.cat_file(stored["extracted"][0]))) as cog:
        assert cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert np.array_equal(cog.read(), ARRAY)
    item = json.loads(files.cat_file(stored["stac"][0]))
    assert stored["path"] in [asset["href"] for asset in item["assets"].values()]
