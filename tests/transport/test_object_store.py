import gc
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import anyio
import fsspec
import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError, UsageError
from nitfstream.transport.sinks import as_sink
from nitfstream.transport.sources import as_source
from tests.support import gdal_read
from tests.support.links import DRIVERS, Site, collect, joined, read, scene, write
from tests.support.stores import s3_options, s3_server

PIXELS, FILE = scene(2048, 128)
each_driver = pytest.mark.parametrize("driver", DRIVERS)


def archived(folder, kind):
    """The URL of `FILE` in a new archive."""
    (folder / "a.ntf").write_bytes(FILE)
    path = folder / f"an order.{kind}"
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
            archive.write(folder / "a.ntf", "a.ntf")
    else:
        with tarfile.open(path, "w") as archive:
            archive.add(folder / "a.ntf", "a.ntf")
    return f"{kind}://a.ntf::{path.as_uri()}"


def test_threads_share_an_archive_without_mixing_its_bytes(tmp_path):
    starts = np.random.default_rng(0).integers(0, len(FILE) - 30_000, 1000).tolist()
    with as_source(archived(tmp_path, "tar")).ranges() as ranges, ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda at: ranges.read(at, at + 30_000) == FILE[at:][:30_000], starts))


@each_driver
def test_a_zipped_file_is_inflated_once(driver, tmp_path, monkeypatch):
    def counting(member, size=-1):
        counts.append(len(data := inflate(member, size)))
        return data

    url, counts, inflate = archived(tmp_path, "zip"), [], zipfile.ZipExtFile.read
    monkeypatch.setattr(zipfile.ZipExtFile, "read", counting)
    assert joined(collect(url, driver)[0]) == FILE
    assert sum(counts) == len(FILE)


def test_a_window_of_a_zipped_file_takes_one_pass_unless_it_has_an_index(tmp_path):
    url, window = archived(tmp_path, "zip"), (2000, 5, 9, 9)
    with as_source(url).ranges() as ranges:
        assert ranges is None
    for index in (None, nitfstream.index_blocks(url)):
        pixels = nitfstream.read(url, window=window, index=index)
        assert np.array_equal(pixels, PIXELS[:, 2000:2009, 5:14])


@pytest.mark.parametrize("name", ["my scène.ntf", "a#b?.ntf", "a%20b.ntf"])
def test_a_file_url_is_unquoted(tmp_path, name):
    path = tmp_path / name
    nitfstream.write(path.as_uri(), PIXELS[:, :9, :9])
    assert list(tmp_path.iterdir()) == [path]
    for url in (path.as_uri(), path.as_uri().replace("//", "//localhost"), f"file://{path}"):
        assert np.array_equal(nitfstream.read(url, window=(1, 1, 2, 2)), PIXELS[:, 1:3, 1:3])


@pytest.fixture(scope="module")
def s3():
    with s3_server() as found:
        yield found


@pytest.fixture(params=["memory", "s3"])
def store(request):
    """The link of an object that does not exist, its file system, and its folder there."""
    if request.param == "s3":
        port, files = request.getfixturevalue("s3")
        options = s3_options(port) | {"default_block_size": 5 << 20}
    else:
        files, options = fsspec.filesystem("memory"), {}
    folder = f"{request.param}://scenes/sinks"
    yield Link(f"{folder}/a.ntf", storage_options=options), files, folder
    for name in listed(files, folder):
        files.rm_file(name)


def listed(files, folder):
    files.invalidate_cache()
    return files.find(folder)


@each_driver
def test_an_object_is_written(driver, store):
    link, files, folder = store
    as_sink(link).check_free()
    write(link, driver, PIXELS[:, :99, :99])
    (name,) = listed(files, folder)
    assert np.array_equal(gdal_read(files.cat_file(name)), PIXELS[:, :99, :99])
    assert np.array_equal(read(link, driver), PIXELS[:, :99, :99])
    with pytest.raises(FileExistsError, match=r"sinks/a\.ntf exists"):
        nitfstream.finalize(FILE, link)
    nitfstream.finalize(FILE, link, force=True)
    assert files.cat_file(name) == FILE


@each_driver
def test_parts_go_out_early_and_a_failure_leaves_the_old_object(driver, store):
    link, files, folder = store

    def uploads():
        if link.scheme == "s3":
            return files.list_multipart_uploads("scenes")
        return listed(files, folder)[1:]

    def fail(outlet):
        outlet.write(bytes(6 << 20))
        assert len(uploads()) == 1
        raise KeyError

    async def afail():
        async with as_sink(link, force=True).aopen() as outlet:
            fail(outlet)

    files.pipe_file(link.url, b"old")
    with pytest.raises(KeyError):
        if driver != "blocking":
            anyio.run(afail, backend=driver)
        with as_sink(link, force=True).open() as outlet:
            fail(outlet)
    gc.collect(1)
    assert [files.cat_file(name) for name in listed(files, folder)] == [b"old"]
    assert not uploads()


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(LinkError, match=r"s3://none/a\.ntf: there is no such bucket"):
        nitfstream.write(Link("s3://none/a.ntf", storage_options=s3_options(s3[0])), PIXELS[0, :9])


@each_driver
def test_what_cannot_be_written_is_refused(driver, tmp_path):
    with pytest.raises(UsageError, match="archive"):
        write(archived(tmp_path, "zip"), driver, PIXELS)


@pytest.mark.parametrize("compression", ["gz", "bz2", "xz"])
def test_a_compressed_tar_is_known_by_its_first_bytes(tmp_path, compression):
    pixels, file = scene()
    (tmp_path / "a.ntf").write_bytes(file)
    with tarfile.open(tmp_path / "order.bin", f"w:{compression}") as archive:
        archive.add(tmp_path / "a.ntf", "a.ntf")
    assert np.array_equal(nitfstream.read(f"tar://a.ntf::{tmp_path.as_uri()}/order.bin"), pixels)


@pytest.mark.parametrize("kind", ["zip", "tar"])
@pytest.mark.parametrize("ranges", [True, False])
def test_headers_reach_the_server_of_an_archive(tmp_path, kind, ranges):
    def refuse_strangers(handler):
        if is_refused := handler.headers["X-Token"] != "abc":
            handler.send_error(401)
        return is_refused

    archived(tmp_path, kind)
    data = (tmp_path / f"an order.{kind}").read_bytes()
    with Site(data, before=refuse_strangers, ranges=ranges) as site:
        url = f"{kind}://a.ntf::{site.url}"
        assert np.array_equal(nitfstream.read(Link(url, headers={"X-Token": "abc"})), PIXELS)
        with pytest.raises(LinkError, match="401"):
            nitfstream.read(url)


def test_a_failed_look_at_a_store_is_not_a_free_name(monkeypatch):
    def unavailable(*_, **__):
        raise OSError("503 Service Unavailable")

    monkeypatch.setattr(type(fsspec.filesystem("memory")), "info", unavailable)
    with pytest.raises(LinkError, match="503"):
        nitfstream.finalize(FILE, "memory://unseen.ntf")
