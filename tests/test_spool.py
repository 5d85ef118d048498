import errno
import io

import pytest

import nitfstream as ns
from nitfstream.spool import open_spool, output_limits
from tests.support import chunks
from tests.support.streams import streamed


def test_bytes_and_position_survive_the_move_to_the_disk():
    with open_spool(memory=8) as spool:
        spool.write(b"abcdef")
        spool.seek(4)
        spool.write(b"123456")
        spool.seek(0)
        assert spool.read() == b"abcd123456"


@pytest.mark.parametrize("memory", [0, 100])
def test_the_size_is_charged_and_not_the_bytes_written(memory):
    with open_spool(memory=memory, limits=ns.Limits(held_bytes=10)) as spool:
        for _ in range(3):
            spool.seek(0)
            spool.write(bytes(10))
        with pytest.raises(ns.LimitError, match=r"11 bytes.*held_bytes"):
            spool.write(b"x")
        with pytest.raises(ns.LimitError, match="held_bytes"):
            spool.truncate(11)


def test_a_full_disk_names_the_folder(tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", lambda dir: Full())
    with open_spool(tmp_path, memory=2) as spool, pytest.raises(OSError, match="space") as caught:
        spool.write(b"abc")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path))


def test_only_a_changed_limit_bounds_an_output():
    assert output_limits(ns.Limits(read_bytes=1)) is None
    assert output_limits(ns.Limits(held_bytes=1)).held_bytes == 1


@pytest.mark.parametrize("verb", ["convert", "tiles"])
def test_bands_that_wait_their_turn_keep_to_held_bytes(verb, monkeypatch, tmp_path):
    monkeypatch.setattr("nitfstream.raster.reorder._EARLY_BYTES", 0)
    # In one chunk, the blocks of a band would be merged, and none would have to wait.
    source, limits = chunks(streamed(imode="S", block=32), 500), ns.Limits(held_bytes=2000)
    calls = {
        "convert": lambda: ns.convert(source, tmp_path / "a.ntf", block=16, limits=limits),
        "tiles": lambda: list(ns.tiles(source, size=16, limits=limits)),
    }
    with pytest.raises(ns.LimitError, match=r"a temporary file needs .* held_bytes"):
        calls[verb]()
