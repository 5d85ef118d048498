"""The other end of an upload: our receiver, which can be killed, and a server that takes a PUT."""

import contextlib
import json
import re
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.support import COMMAND, ROOT
from tests.support.links import HOST, wait_until


class Ground:
    """`receive` over HTTP, in a process that keeps its port when it is started again."""

    def __init__(self, folder, *options, port=0, scheme="http"):
        self.inbox, self._log, self._errors = (folder / n for n in ("inbox", "receipts", "errors"))
        self._options, self.port, self._scheme = options, port, scheme

    def __enter__(self):
        address = f"{self._scheme}://{HOST}:{self.port}"
        command = [*COMMAND, "receive", "--listen", address, "-o", self.inbox, *self._options]
        with self._log.open("a") as log, self._errors.open("w") as errors:
            self._process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=errors, cwd=ROOT
            )
        try:
            found = wait_until(lambda: re.search(r"on (\S+:(\d+))\n", self._errors.read_text()))
        except BaseException:
            self.__exit__()
            raise
        self.url, self.port = f"{found[1]}/files/", int(found[2])
        return self

    def __exit__(self, *exc_info):
        self._process.kill()
        self._process.wait()

    def receipts(self, name):
        found = [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]
        return list({each["id"]: each for each in found if each["name"] == name}.values())

    def copies(self, name):
        """The contents of the whole files that were sent under a name."""
        receipts = wait_until(lambda: self.receipts(name))
        return [Path(r["path"]).read_bytes() for r in receipts if r["status"] == "complete"]


def records_in(spool):
    return [json.loads(path.read_text()) for path in Path(spool).glob("*/upload.json")]


@contextlib.contextmanager
def put_server(status=201):
    """Yields the URL of a server with no tus, and a list of each PUT's path, headers and body."""

    class Handler(BaseHTTPRequestHandler):
        def do_PUT(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            puts.append((self.path, self.headers, body))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    puts = []
    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}", puts
        finally:
            server.shutdown()
