import os

import pytest

from nitfstream.receiver.inbox import IncomingStream
from nitfstream.receiver.settings import Settings
from nitfstream.receiver.store import Store
from tests.support import restream
from tests.support.links import scene

FILE = scene()[1]


@pytest.mark.parametrize("sent", [FILE, restream(FILE)], ids=["plain", "streamed"])
def test_a_file_and_its_name_are_on_the_disk_before_its_receipt(tmp_path, monkeypatch, sent):
    def report(receipt):
        wanted = {os.stat(receipt["path"]).st_ino, tmp_path.stat().st_ino}
        was_synced.append(wanted <= synced)

    synced, was_synced = set(), []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino))
    store = Store(Settings(tmp_path, report=report))
    synced.clear()
    stream = IncomingStream(store, "a peer")
    stream.take(sent)
    stream.close()
    store.close()
    assert was_synced == [True]
