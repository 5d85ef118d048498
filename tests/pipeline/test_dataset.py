"""`open` gives what `read` gives, from one connection and a bounded cache, in any process."""

import copy
import functools
import gzip
import io
import multiprocessing
import os
import pickle
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nitfstream as ns
from nitfstream.codecs.base import decoder_threads
from nitfstream.codecs.raw import RawDecoder
from tests.support import chunks, corpus_names, restream
from tests.support.extraction import noise, of_unknown_height, stacked
from tests.support.links import Counted, Site, scene
from tests.support.places import model

PIXELS, FILE = scene(1024, 128)
CORNERS = range(128, 1024, 128)
FORMS = {
    "raw": {},
    "band by band": {"imode": "S"},
    "masked": {"compression": "NM", "pad": 7},
    "JPEG": {"compression": "C3"},
    "masked JPEG": {"compression": "M3"},
    "JPEG 2000": {"compression": "C8"},
}


def written(pixels, **options):
    ns.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def outcome(read, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NitfWarning)
        try:
            pixels = read(**options)
            result = pixels.shape, pixels.dtype, pixels.tobytes()
        except ns.NitfError as error:
            result = type(error)
    return result, {str(each.message) for each in caught}


def assert_agrees(source, dataset, requests, join=True):
    for options in requests:
        expected = outcome(functools.partial(ns.read, source, 0, join=join), **options)
        for _ in range(2):  # The second read comes from the cache.
            assert outcome(dataset.read, **options) == expected, options


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.ntf").write_bytes(FILE)
    return tmp_path / "a.ntf"


@pytest.fixture
def decoded(monkeypatch):
    """For each raw block that is decoded, its thread and the threads that its codec may use."""
    calls, stack = [], RawDecoder.stack

    def counting(self, data, sizes):
        calls.extend([(threading.get_ident(), decoder_threads.get())] * len(sizes))
        return stack(self, data, sizes)

    monkeypatch.setattr(RawDecoder, "stack", counting)
    return calls


@pytest.mark.parametrize("join", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_it_gives_what_read_gives(form, join):
    pixels = noise(3, 150, 100)
    pixels[:, 32:64, 32:64] = pixels[:, 96:128, :32] = 7
    file = stacked(pixels, 64, block=32, **FORMS[form])
    requests = [
        {"window": window, "bands": bands, "reduce": reduce}
        for window in (None, (3, 5, 50, 70), (60, 31, 85, 69), (140, 0, 11, 5))
        for bands, reduce in ((None, 1), ([2, 0, 2], 1), ([3], 1), (None, 4), ([1], 2))
    ]
    with ns.open(file, join=join) as dataset:
        assert dataset.shape == (3, 150 if join else 64, 100)
        assert_agrees(file, dataset, requests, join)


@pytest.mark.parametrize("name", corpus_names()[::6])
@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
def test_it_gives_what_read_gives_in_the_corpus(corpus, name):
    try:
        dataset = ns.open(corpus / name, join=False)
    except ns.NitfError as error:
        with pytest.raises(type(error)):
            ns.read(corpus / name)
        return
    with dataset:
        _, rows, cols = dataset.shape
        window = rows // 3, cols // 3, min(rows // 2 + 1, 200), min(cols // 2 + 1, 200)
        assert_agrees(corpus / name, dataset, [{"window": window}], join=False)


def test_each_read_of_a_damaged_block_warns_or_raises():
    file, seen = written(noise(1, 64, 128), compression="C3", block=64), set()
    for at, junk in ((-900, b"\x55" * 200), (-900, b"\xff\xd9")):
        damaged = file[:at] + junk + file[at + len(junk) :]
        with ns.open(damaged) as dataset:
            sound, spoilt = {"window": (0, 0, 9, 9)}, {"window": (0, 60, 64, 9)}
            assert_agrees(damaged, dataset, [sound, spoilt, sound, spoilt | {"reduce": 2}])
            result, warned = outcome(dataset.read, **spoilt)
            seen.add(result if result is ns.FormatError else bool(warned))
    assert seen == {True, ns.FormatError}


def test_a_cut_file_gives_the_windows_that_it_has():
    with pytest.warns(ns.NitfWarning, match="before a fault"):
        dataset = ns.open(FILE[: len(FILE) // 2])
    assert np.array_equal(dataset.read((9, 9, 200, 200)), PIXELS[:, 9:209, 9:209])
    with pytest.raises(ns.TruncatedError):
        dataset.read((900, 0, 8, 8))


def test_a_height_that_comes_last():
    with ns.open(of_unknown_height(pixels := noise(1, 100, 30))) as dataset:
        assert dataset.shape == pixels.shape
        assert np.array_equal(dataset.read(), pixels)


def test_an_image_that_cannot_be_joined_opens_alone():
    upper, lower = noise(2, 1, 8, 8)
    with ns.Writer(file := io.BytesIO(), images=2) as writer:
        for row, pixels in ((8, lower), (0, upper)):
            with writer.image(rows=8, cols=8, dtype="u1", iloc=(row, 0)) as image:
                image.write_rows(pixels)
    with pytest.warns(ns.NitfWarning, match="opened alone"):
        dataset = ns.open(file.getvalue())
    assert np.array_equal(dataset.read(), lower)


@pytest.mark.parametrize("window", [(-5, -9, 20, 30), (1020, 1000, 9, 40), (-50, 2000, 4, 4)])
def test_fill_stands_outside_the_image(window):
    row, col, height, width = window
    padded = np.pad(PIXELS, ((0, 0), (50, 50), (50, 1000)), constant_values=9)
    expected = padded[:, row + 50 : row + 50 + height, col + 50 : col + 50 + width]
    with ns.open(FILE) as dataset:
        np.testing.assert_array_equal(dataset.read(window, fill=9), expected, strict=True)
        with pytest.raises(ns.UsageError, match="outside the image"):
            dataset.read(window)
        with pytest.raises(ns.UsageError, match="no band 5"):
            dataset.read(window, bands=[5], fill=9)


def test_fill_with_reduce_keeps_the_windows_own_cells():
    with ns.open(written(np.arange(16.0).reshape(4, 4))) as dataset:
        found = dataset.read((-1, 2, 6, 4), reduce=2, fill=-1)
    assert found.tolist() == [[[-1, -1], [8.5, -1], [14.5, -1]]]


@pytest.mark.parametrize("fill", [-1, 0.5, float("nan"), 1 << 70, "0", [0], 1j])
def test_a_fill_that_the_type_cannot_hold_is_refused(fill):
    with ns.open(FILE) as dataset, pytest.raises(ns.UsageError, match="fill is"):
        dataset.read((0, 0, 1, 1), fill=fill)


@pytest.mark.parametrize("options", [{"cache": -1}, {"cache": "1G"}, {"threads": 0}, {"image": 1}])
def test_impossible_arguments(options):
    with pytest.raises(ns.UsageError, match=next(iter(options))):
        ns.open(FILE, **options)


def test_a_crop_is_the_callers_to_change():
    with ns.open(FILE) as dataset:
        for _ in range(3):
            crop = dataset.read((0, 0, 128, 128))
            assert np.array_equal(crop, PIXELS[:, :128, :128])
            crop[:] = 0


def test_threads_share_the_index_and_fetch_and_decode_each_block_once(decoded):
    with Site(FILE) as site, ns.open(site.url) as dataset, ThreadPoolExecutor(8) as pool:
        dataset.read((0, 0, 1, 1))
        site.requests.clear()
        decoded.clear()
        corners = np.repeat(CORNERS, 8)
        crops = pool.map(lambda at: dataset.read((at, at, 8, 8)), corners)
        for at, crop in zip(corners, crops, strict=True):
            assert np.array_equal(crop, PIXELS[:, at : at + 8, at : at + 8])
        assert len(site.requests) == len(decoded) == len(CORNERS)


def test_what_a_scan_has_fetched_is_not_fetched_again():
    with Site(file := written(noise(1, 512, 512), compression="C3", block=64)) as site:
        with ns.open(site.url) as dataset:
            dataset.read((0, 0, 1, 1))
            site.requests.clear()
            assert np.array_equal(dataset.read(), ns.read(file))
        assert not site.requests


def test_the_cache_keeps_the_latest_blocks_within_its_bound(decoded):
    block = PIXELS[:, :128, :128].nbytes
    with ns.open(FILE, cache=3 * block + 2000) as dataset:
        for col in (0, 128, 256, 0, 384, 0, 128):
            dataset.read((0, col, 8, 8))
        assert len(decoded) == 5
        tracemalloc.start()
        try:
            dataset.read()
            assert tracemalloc.get_traced_memory()[0] < 8 * block
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("reduce", [1, 2])
def test_with_one_thread_only_the_caller_decodes(decoded, reduce):
    with ns.open(written(np.zeros((3072, 3072), "u1"), block=1024), threads=1) as dataset:
        dataset.read(reduce=reduce)
    assert set(decoded) == {(threading.get_ident(), 1)}


def test_opening_needs_no_pixels():
    with ns.open(source := Counted(FILE)) as dataset:
        assert (dataset.metadata.header.fl, dataset.dtype) == (len(FILE), PIXELS.dtype)
    assert source.served < 20_000


@pytest.mark.parametrize("call", [ns.open, ns.index_blocks])
@pytest.mark.parametrize("source", [[FILE], gzip.compress(FILE[:9000])], ids=["chunks", "gzip"])
def test_a_source_that_cannot_seek_is_refused(call, source):
    with pytest.raises(ns.UsageError, match=r"needs a source that can seek.*`tiles`"):
        call(source)


@pytest.mark.parametrize("is_renamed", [False, True])
def test_a_change_is_noticed_even_if_the_blocks_are_cached(path, is_renamed):
    with ns.open(path) as dataset:
        dataset.read((0, 0, 8, 8))
        twin, other = (
            pickle.loads(pickle.dumps(dataset)),
            path.with_name("b") if is_renamed else path,
        )
        other.write_bytes(FILE[:-1] + b"?")
        os.utime(other, (1, 1))
        other.replace(path)
        for each in (dataset, twin):
            with pytest.raises(ns.UsageError, match="has changed"):
                each.read((0, 0, 8, 8))


def test_a_closed_dataset_keeps_only_its_attributes(path):
    with ns.open(path) as dataset:
        dataset.read((0, 0, 8, 8))
    assert dataset.shape == PIXELS.shape
    with pytest.raises(ns.UsageError, match="closed"):
        dataset.read((0, 0, 8, 8))


def test_a_copy_outlives_the_original_and_its_working_directory(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with ns.open(path.name) as dataset:
        twin = copy.copy(dataset)
    monkeypatch.chdir(path.anchor)
    with twin:
        assert np.array_equal(twin.read(), PIXELS)


def send_crop(dataset, pipe):
    pipe.send(dataset.read((500, 500, 200, 200)))
    dataset.close()


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_read_and_leave_the_parents_connection_alone(path, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system has no {method}")
    context = multiprocessing.get_context(method)
    with Site(FILE) as site:
        for source in (path, site.url):
            with ns.open(source) as dataset:
                dataset.read((0, 0, 8, 8))
                ours, theirs = context.Pipe()
                (worker := context.Process(target=send_crop, args=(dataset, theirs))).start()
                assert ours.poll(60)
                assert np.array_equal(ours.recv(), PIXELS[:, 500:700, 500:700])
                worker.join()
                assert np.array_equal(dataset.read(), PIXELS)


def test_an_open_file_cannot_go_to_a_worker():
    with ns.open(io.BytesIO(FILE)) as dataset, pytest.raises(ns.UsageError, match="cannot share"):
        pickle.dumps(dataset)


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


def test_the_position_is_the_whole_images():
    grid = (0.25, 0, 10, 0, -0.25, 48)
    file = written(np.zeros((8, 8), "u1"), crs="EPSG:4326", transform=grid, rpc=model())
    with ns.open(file) as dataset:
        assert (dataset.crs, dataset.transform) == ("EPSG:4326", pytest.approx(grid))
        assert dataset.sensor_model == "rpc"
        assert dataset.to_ground(2, 3, model="transform") == pytest.approx((10.75, 47.5))
        twin = pickle.loads(pickle.dumps(dataset))
        assert twin.to_pixel(*dataset.to_ground(2, 3)) == pytest.approx((2, 3), abs=1e-4)


@pytest.mark.parametrize(("pad", "dtype"), [(None, "u1"), (7, "u1"), (-9999, "i2"), (0.5, "f4")])
def test_the_header_has_the_no_data_value(pad, dtype):
    file = written(np.ones((8, 8), dtype), compression="NM", pad=pad)
    with ns.open(file) as dataset:
        assert dataset.no_data == pickle.loads(pickle.dumps(dataset.header)).no_data == pad
    for source in (lambda: file, lambda: chunks(file, 7), lambda: chunks(restream(file), 7)):
        assert ns.read_metadata(source()).images[0].header.no_data == pad
        assert next(ns.tiles(source())).header.no_data == pad
