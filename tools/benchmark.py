"""Speed as ratios to peers, and memory, all from one run.

    pip install ".[benchmark]"
    python tools/benchmark.py CORPUS [SECTION ...]

CORPUS is the folder of sample files that the tests use. The sections are commands, read, write,
headers, streaming, growth, memory, jobs, crops and cache. With none named, all run.
"""

import argparse
import contextlib
import functools
import logging
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import rasterio
from aws.osml import io as osml

import nitfstream as ns
from nitfstream.parser.events import data_of

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tools import benchmark_crops as crops
from tools import benchmark_streaming as streaming
from tools.benchmark_commands import commands
from tools.benchmark_inputs import READS, WRITES, gdal_write, input_file, pixels
from tools.benchmark_jobs import jobs
from tools.benchmark_timing import medians, row, table

CORES = len(os.sched_getaffinity(0))
HEADINGS = ("Work", "Ours, ms", "GDAL", "osml", "Limit", "Floor", "Met")


def gdal_read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def agrees(reader, expected):
    """JPEG decoders differ a little in rounding and in how they enlarge chrominance."""
    try:
        array = reader()
    except Exception:
        return False
    difference = array[:, ::7].astype(np.int32) - expected[:, ::7]
    return array.shape == expected.shape and np.abs(difference).mean() < 1


def bare_codec(path, compression):
    """The least work that gives the pixels: a copy, or the library on every core."""
    if compression in ("NC", "C4"):
        return functools.partial(np.fromfile, path, np.uint8) if compression == "NC" else None
    blocks = [event for event in ns.parse(path) if isinstance(event, ns.Block)]
    whole_frames = all(block.raw.startswith(b"\xff\xd8") for block in blocks)
    if whole_frames:
        decode, items = imagecodecs.jpeg_decode, [block.raw for block in blocks]
    else:  # Strips and tiles need their tables put back first.
        decode, items = (lambda block: data_of(block).decode()), blocks

    def work():
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(lambda n: [decode(item).size for item in items[n::CORES]], range(CORES)))

    return work


def compare(name, floor, contenders, notes=()):
    times = medians({who: work for who, work in contenders.items() if work})
    ratios = {who: seconds / times["ours"] for who, seconds in times.items()}
    least = min(ratios[who] for who in ratios if who not in ("ours", "limit"))
    cells = [
        f"{ratios[who]:.2f}x{' (wrong)' * (who in notes)}" if who in ratios else "-"
        for who in contenders
        if who != "ours"
    ]
    row(name, f"{times['ours'] * 1e3:.4g}", *cells, f"{floor}x", "yes" if least >= floor else "NO")


def works(work):
    with contextlib.suppress(Exception):
        work()
        return work
    return None


def read(corpus, folder):
    table("read: how many times as fast as each", *HEADINGS)
    files = [(c.name, c.floor, c.compression, input_file(c, corpus, folder)) for c in READS]
    files.append(("VQ, a CADRG frame", 1.25, "C4", corpus / "field/001zc013.on1"))
    for name, floor, compression, path in files:
        readers = {
            "ours": functools.partial(ns.read, path),
            "GDAL": functools.partial(gdal_read, path),
            "osml": works(functools.partial(osml.imread, str(path))),
        }
        expected = readers["GDAL"]()
        if not agrees(readers["ours"], expected):
            raise SystemExit(f"{name}: our pixels are not GDAL's")
        wrong = [] if agrees(readers["osml"], expected) else ["osml"]
        compare(name, floor, readers | {"limit": bare_codec(path, compression)}, wrong)


def write(corpus, folder):
    table("write: how many times as fast as each", *HEADINGS)
    path = folder / "written.ntf"

    def anew(work):
        def timed():
            path.unlink(missing_ok=True)
            work()

        return timed

    for case in WRITES:
        array, raw = pixels(case, corpus), case.compression == "NC"
        ours = functools.partial(ns.write, path, array, compression=case.compression, block=1024)
        theirs = {"compression": "none" if raw else "jpeg", "block_size": (1024, 1024)}
        ours()
        if not agrees(functools.partial(gdal_read, path), array if raw else ns.read(path)):
            raise SystemExit(f"{case.name}: GDAL does not read what we wrote")

        def encode(array=array, bits=case.bits):
            tiles = np.split(np.ascontiguousarray(np.moveaxis(array, 0, -1).squeeze()), 16)
            with ThreadPoolExecutor(CORES) as pool:
                list(pool.map(lambda t: imagecodecs.jpeg_encode(t, 75, bitspersample=bits), tiles))

        writers = {
            "ours": anew(ours),
            "GDAL": anew(functools.partial(gdal_write, path, array, case)),
            "osml": works(anew(functools.partial(osml.imsave, str(path), array, **theirs))),
            "limit": anew(functools.partial(array.tofile, path)) if raw else encode,
        }
        compare(case.name, case.floor, writers)


def headers(corpus, folder):
    import jbpy
    from sarpy.io.general.nitf import NITFDetails

    logging.getLogger("sarpy").setLevel(logging.CRITICAL)

    def ours(path):
        metadata = ns.read_metadata(path)
        return [h.fields() for h in (metadata.header, *(s.header for s in metadata.segments))]

    def with_gdal(path):
        with rasterio.open(path) as dataset:
            return dataset.tags()

    def with_osml(path):
        with osml.IO.open([str(path)], "r") as reader:
            assets = [reader.get_asset(key) for key in reader.get_asset_keys()]
            return [dict(owner.metadata) for owner in (reader, *assets)]

    def with_sarpy(path):
        return NITFDetails(str(path)).get_headers_json()

    def with_jbpy(path):
        with open(path, "rb") as file:
            return jbpy.Jbp().load(file)

    peers = {
        "ours": ours,
        "GDAL": with_gdal,
        "osml": with_osml,
        "sarpy": with_sarpy,
        "jbpy": with_jbpy,
    }
    table("every field of every header", *HEADINGS[:4], "sarpy", "jbpy", *HEADINGS[5:])
    for name in ("i_3034c.ntf", "i_3113g.ntf"):
        path = corpus / "jitc-2.1" / name
        compare(name, 1, {who: works(functools.partial(work, path)) for who, work in peers.items()})


def main():
    sections = {
        "commands": commands,
        "read": read,
        "write": write,
        "headers": headers,
        "streaming": streaming.speed,
        "growth": streaming.growth,
        "memory": streaming.memory,
        "jobs": jobs,
        "crops": crops.speed,
        "cache": crops.memory,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    parser.add_argument("--folder", type=Path, help="keep the inputs here, for the next run")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    if arguments.folder:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    print(f"{CORES} cores, GDAL {rasterio.__gdal_version__}, Python {sys.version.split()[0]}")
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.sections or sections:
            sections[name](arguments.corpus, arguments.folder or Path(temporary))
    print(f"\n{time.monotonic() - began:.0f} s in all")


if __name__ == "__main__":
    main()
