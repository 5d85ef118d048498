import gzip
import io
import tracemalloc

import numpy as np
import pytest

import nitfstream
from nitfstream.transport.gzip import InflatingReader
from nitfstream.transport.sources import as_source
from tests.support import restream
from tests.support.links import DRIVERS, Site, collect, joined, read, scene

PIXELS, FILE = scene(128, 32)
PACKED = gzip.compress(FILE)
each_driver = pytest.mark.parametrize("driver", DRIVERS)


def pieces(data, size):
    return (data[at : at + size] for at in range(0, len(data), size))


@each_driver
def test_every_kind_of_source_may_be_gzip(driver, tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(PACKED)
    with Site(PACKED) as site:
        for source in (PACKED, path, path.as_uri(), site.url, io.BytesIO(PACKED)):
            chip = read(source, driver, window=(100, 5, 9, 9))
            assert np.array_equal(chip, PIXELS[:, 100:109, 5:14])
        assert joined(collect(site.url, driver)[0]) == FILE


@pytest.mark.parametrize("size", [1, 7, 1 << 20])
def test_members_and_chunks_make_no_difference(size):
    data = restream(FILE) + FILE
    packed = b"".join(map(gzip.compress, (data[:999], b"", data[999:]))) + bytes(9)
    events, error = collect(pieces(packed, size))
    assert (joined(events), error) == (data, None)


@each_driver
def test_a_wrong_checksum_is_found_though_reading_stops_at_the_last_pixel(driver):
    damaged = bytearray(PACKED)
    damaged[9000] ^= 1
    with pytest.raises(nitfstream.FormatError, match="gzip data is damaged"):
        read([bytes(damaged[:-8]), bytes(damaged[-8:])], driver)


def test_a_cut_gives_what_arrived():
    events, error = collect(PACKED[:9000])
    assert isinstance(error, nitfstream.TruncatedError)
    assert FILE.startswith(joined(events)) and len(joined(events)) > 8900


def test_memory_does_not_follow_the_inflated_size():
    with as_source(gzip.compress(bytes(32 << 20), 1)).stream() as feed:
        tracemalloc.start()
        total = sum(map(len, iter(InflatingReader(feed).read, b"")))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert total == 32 << 20 and peak < 8 << 20


def test_a_segment_that_is_gzip_is_stored_as_it_is():
    with nitfstream.Writer(file := io.BytesIO()) as writer:
        writer.des(io.BytesIO(PACKED), desid="PACKED")
    assert file.getvalue().endswith(PACKED)


def test_gzip_is_finalized_but_never_in_place(tmp_path):
    (path := tmp_path / "a.ntf.gz").write_bytes(packed := gzip.compress(restream(FILE)))
    nitfstream.finalize(path, final := io.BytesIO())
    assert final.getvalue() == FILE
    with pytest.raises(nitfstream.UsageError, match="gzip"):
        nitfstream.finalize(path, in_place=True)
    assert path.read_bytes() == packed
