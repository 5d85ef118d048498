"""A dataset opens its source once, and serves any number of reads from it."""

import gzip
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nitfstream as ns
from nitfstream.parser.state import Selection
from nitfstream.pipeline.dataset import Dataset
from nitfstream.transport.sources import as_source
from tests.support.links import Counted, Site, scene

PIXELS, FILE = scene(1024, 128)
CORNERS = range(128, 1024, 128)


def test_threads_share_one_index_and_each_read_is_one_request():
    with Site(FILE) as site, Dataset(as_source(site.url)) as dataset, ThreadPoolExecutor(4) as pool:
        assert len(set(map(id, pool.map(dataset.index, [0] * 4)))) == 1
        site.requests.clear()
        crops = pool.map(lambda at: dataset.read(Selection.of(0, (at, at, 8, 8))), CORNERS)
        for at, crop in zip(CORNERS, crops, strict=True):
            assert np.array_equal(crop, PIXELS[:, at : at + 8, at : at + 8])
        assert dataset.metadata.images[0].header.shape == PIXELS.shape
        assert len(site.requests) == len(CORNERS)


def test_the_metadata_needs_no_pixels():
    with Dataset(as_source(source := Counted(FILE))) as dataset:
        assert dataset.metadata.header.fl == len(FILE)
    assert source.served < 20_000


@pytest.mark.parametrize("source", [[FILE], gzip.compress(FILE[:9000])], ids=["chunks", "gzip"])
def test_a_source_that_cannot_seek_is_refused(source):
    with pytest.raises(ns.UsageError, match="needs a source that can seek"):
        ns.index_blocks(source)


@pytest.mark.parametrize("is_indexed", [False, True])
def test_an_open_file_serves_many_windows_and_stays_where_it_was(tmp_path, is_indexed):
    (path := tmp_path / "a.bin").write_bytes(b"before" + FILE)
    with path.open("rb") as file:
        file.seek(6)
        index = ns.index_blocks(file) if is_indexed else None
        for at in CORNERS:
            crop = ns.read(file, window=(at, at, 8, 8), index=index)
            assert np.array_equal(crop, PIXELS[:, at : at + 8, at : at + 8])
            assert file.tell() == 6
