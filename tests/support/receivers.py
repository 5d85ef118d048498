"""`nitfstream receive` on an HTTP address, and a tus client whose every request a test chooses."""

import base64
import contextlib
import hashlib
import json
import socket
import subprocess

import httpx

from tests.support import COMMAND, ROOT
from tests.support.links import HOST, wait_until

OFFSET_STREAM = {"Content-Type": "application/offset+octet-stream"}


def b64(data):
    return base64.b64encode(data).decode()


def digest(data):
    return {"Repr-Digest": f"sha-256=:{b64(hashlib.sha256(data).digest())}:"}


class Tus:
    """Takes any httpx client that has a base URL."""

    def __init__(self, client):
        self.http = client
        client.headers["Tus-Resumable"] = "1.0.0"

    def create(self, length=None, headers=()):
        size = {"Upload-Defer-Length": "1"} if length is None else {"Upload-Length": str(length)}
        reply = self.http.post("/files/", headers=size | dict(headers))
        assert reply.status_code == 201, reply.text
        return "/files/" + reply.headers["Location"].rpartition("/")[2]

    def patch(self, url, offset, data, headers=()):
        fields = {**OFFSET_STREAM, "Upload-Offset": str(offset), **dict(headers)}
        return self.http.patch(url, content=data, headers=fields)

    def offset(self, url):
        return int(self.http.head(url).headers["Upload-Offset"])

    def receipt(self, url):
        wait_until(lambda: self.http.get(url).json()["status"] != "receiving")
        return self.http.get(url).json()

    def send(self, data, headers=()):
        """The URL of a new upload, and the reply to its one PATCH."""
        url = self.create(len(data))
        return url, self.patch(url, 0, data, headers)


class Process(Tus):
    def __init__(self, process, **settings):
        self.process = process
        self.url = process.stderr.readline().split()[-1]
        self.port = int(self.url.rpartition(":")[2])
        super().__init__(httpx.Client(base_url=self.url, trust_env=False, timeout=30, **settings))

    def begin(self, url, offset, size, data, method="PATCH"):
        """A connection that has sent only `data` of a request with `size` bytes."""
        fields = {"Host": HOST, "Tus-Resumable": "1.0.0", "Upload-Offset": offset, **OFFSET_STREAM}
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        connection = socket.create_connection((HOST, self.port), 30)
        request = f"{method} {url} HTTP/1.1\r\n{head}Content-Length: {size}\r\n\r\n"
        connection.sendall(request.encode() + data)
        return connection

    def next_receipt(self):
        return json.loads(self.process.stdout.readline())

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """The receipts not read yet."""
        self.process.terminate()
        assert self.process.wait(30) == 0
        assert self.process.stderr.read() == ""
        return [json.loads(line) for line in self.process.stdout]


@contextlib.contextmanager
def receiving(output, *options, scheme="http", client=(), **settings):
    command = [*COMMAND, "receive", "--listen", f"{scheme}://{HOST}:0", "-o", output, *options]
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **settings}
    with subprocess.Popen(list(map(str, command)), cwd=ROOT, text=True, **settings) as process:
        try:
            server = Process(process, **dict(client))
            with server.http:
                yield server
        finally:
            process.kill()
