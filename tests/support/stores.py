"""An S3 server on loopback."""

import contextlib
import logging
import os

import httpx
import pytest

from tests.support.links import HOST


def s3_options(port):
    return {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://{HOST}:{port}"}


@contextlib.contextmanager
def s3_server():
    """Yields its port, and a file system on which the bucket `scenes` exists."""
    import s3fs
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = ThreadedMotoServer(HOST, 0, verbose=False)
        server.start()
        port = server.get_host_and_port()[1]
        # moto keeps its objects in the process, where an earlier test's server has left some.
        httpx.post(f"http://{HOST}:{port}/moto-api/reset", trust_env=False).raise_for_status()

        files = s3fs.S3FileSystem(**s3_options(port))
        files.mkdirs("scenes", exist_ok=True)
        try:
            yield port, files
        finally:
            server.stop()
