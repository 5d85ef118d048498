"""A receiver in a process of its own, and the outside programs that tests put beside it."""

import base64
import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import httpx
import pytest

from tests.support import COMMAND, ROOT
from tests.support.links import HOST, wait_until
from tests.support.receivers import OFFSET_STREAM, b64

TUS = {"Tus-Resumable": "1.0.0"}


def require(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def program(name):
    return require(shutil.which(name) or shutil.which(name, path="/usr/sbin"), name)


def node(package):
    """Returns the command for Node, which finds its packages through NODE_PATH."""
    command = [program("node")]
    found = subprocess.run([*command, "-e", f"require.resolve({package!r})"], capture_output=True)
    require(found.returncode == 0, f"the npm package {package}")
    return command


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def running(command, ready, **options):
    """Yields the process and the match of `ready` in what it prints, and then stops it."""
    with tempfile.TemporaryDirectory() as folder, open(path := Path(folder, "log"), "w") as log:
        options = {"stdout": log, "stderr": log, "stdin": subprocess.DEVNULL, **options}
        with subprocess.Popen(list(map(str, command)), **options) as process:
            try:
                wait_until(lambda: re.search(ready, path.read_text()) or process.poll() is not None)
                match = re.search(ready, path.read_text())
                assert match, path.read_text()
                yield process, match
            finally:
                process.terminate()
                try:
                    process.wait(30)
                finally:
                    process.kill()


class Service:
    """`receive` over HTTP with a monitor. It prints its receipts to `log`."""

    def __init__(self, log, client, url, monitor):
        self._log, self.client, self.url, self.monitor = log, client, url, monitor
        self.port = httpx.URL(url).port

    def receipts(self, count):
        wait_until(lambda: self._log.read_text().count("\n") >= count)
        return list(map(json.loads, self._log.read_text().splitlines()))

    def picture(self, upload):
        self.client.get(f"{self.monitor}/status")
        return self.client.get(f"{self.monitor}/pictures/{upload.rpartition('/')[2]}")

    def create(self, name, length=None):
        size = {"Upload-Length": str(length)} if length else {"Upload-Defer-Length": "1"}
        metadata = {"Upload-Metadata": f"filename {b64(name.encode())}"}
        return self.client.post(self.url, headers=TUS | size | metadata).headers["Location"]

    def patch(self, upload, data, *, is_last=False):
        offset = self.client.head(upload, headers=TUS).headers["Upload-Offset"]
        headers = {"Upload-Offset": offset, **OFFSET_STREAM}
        if is_last:
            headers["Upload-Length"] = str(int(offset) + len(data))
        return self.client.patch(upload, content=data, headers=TUS | headers)


@contextlib.contextmanager
def service(*options, **settings):
    command = [*COMMAND, "receive", "--listen", f"http://{HOST}:0", "--monitor", 0, *options]
    ready = r"listening on (\S+)\n(?s:.*)monitoring on (\S+)\n"
    with (
        tempfile.TemporaryDirectory() as folder,
        open(log := Path(folder, "receipts"), "w") as receipts,
        running(command, ready, stdout=receipts, cwd=ROOT, **settings) as (_, urls),
        httpx.Client(trust_env=False, timeout=60) as client,
    ):
        yield Service(log, client, f"{urls[1]}/files/", urls[2])


class Browser:
    """One window, through the WebDriver protocol."""

    def __init__(self, client, session):
        self._client, self._session = client, f"/session/{session}"

    def _call(self, method, path, body=None):
        reply = self._client.request(method, self._session + path, json=body)
        assert reply.is_success, reply.text
        return reply.json()["value"]

    def visit(self, url):
        self._call("POST", "/url", {"url": url})

    def evaluate(self, expression):
        return self._call("POST", "/execute/sync", {"script": f"return {expression}", "args": []})

    def devtools(self, command, **parameters):
        return self._call("POST", "/goog/cdp/execute", {"cmd": command, "params": parameters})

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.devtools("Emulation.setDeviceMetricsOverride", **size)

    def screenshot(self):
        return base64.b64decode(self._call("GET", "/screenshot"))

    def console(self):
        return [entry["message"] for entry in self._call("POST", "/se/log", {"type": "browser"})]


@contextlib.contextmanager
def browser():
    """Yields a Chromium that can look up no name, and so reaches only loopback."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server disable-dev-shm-usage"
    flags += " no-sandbox" * (os.geteuid() == 0)
    arguments = [f"--{flag}" for flag in flags.split()]
    arguments.append(f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}")
    wanted = {
        "goog:chromeOptions": {"binary": program("chromium"), "args": arguments},
        "goog:loggingPrefs": {"browser": "WARNING"},
    }
    with (
        running([program("chromedriver"), "--port=0"], r"successfully on port (\d+)") as (_, port),
        httpx.Client(base_url=f"http://{HOST}:{port[1]}", trust_env=False, timeout=60) as client,
    ):
        reply = client.post("/session", json={"capabilities": {"alwaysMatch": wanted}})
        assert reply.is_success, reply.text
        session = reply.json()["value"]["sessionId"]
        try:
            yield Browser(client, session)
        finally:
            client.delete(f"/session/{session}")
