"""Many crops from an image that stays open: their speed beside rasterio's, and their memory."""

import functools
import io
import subprocess
import sys

import numpy as np
import rasterio

import nitfstream as ns
from nitfstream.format.header import segment_table, with_entries
from tools.benchmark_inputs import Case, input_file
from tools.benchmark_timing import medians, row, table

SIDE = 256
CACHE = 256 << 20
NPJE = {"JPEG2000_DRIVER": "JP2OPENJPEG", "PROFILE": "NPJE_VISUALLY_LOSSLESS"}
CASES = [
    (Case("raw 16-bit", 1, bits=16), 2000),
    (Case("grey JPEG", 1, "C3"), 2000),
    (Case("NPJE", 1, "C8", bits=16, gdal_options=NPJE), 500),
]
# The whole process counts, with Python and numpy. Linux gives the peak in KiB.
CROPPER = """
import sys, numpy, nitfstream
with nitfstream.open(sys.argv[1], cache=int(sys.argv[2])) as scene:
    random, count = numpy.random.default_rng(0), int(sys.argv[3])
    for row, col in random.integers(0, scene.shape[1] - 256, (count, 2)):
        scene.read(window=(row, col, 256, 256))
print(*[line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")])
"""


def ours(path, corners):
    with ns.open(path, cache=CACHE) as scene:
        for top, left in corners:
            scene.read(window=(top, left, SIDE, SIDE))


def with_gdal(path, corners):
    with rasterio.Env(GDAL_CACHEMAX=CACHE), rasterio.open(path) as scene:
        for top, left in corners:
            scene.read(window=((top, top + SIDE), (left, left + SIDE)))


def speed(corpus, folder):
    table("random crops of 256², opening included", "Image", "Crops", "Ours, ms", "GDAL")
    for case, count in CASES:
        path = input_file(case, corpus, folder)
        corners = np.random.default_rng(0).integers(0, case.side - SIDE, (count, 2)).tolist()
        jobs = {job: functools.partial(job, path, corners) for job in (ours, with_gdal)}
        times = medians(jobs, rounds=1)
        row(case.name, count, f"{1000 * times[ours]:.0f}", f"{times[with_gdal] / times[ours]:.2f}")


def write_sparse(path, block, side=69_632):
    """Write 9.7 GB of 16-bit zeros, of which only the headers take room on the disk."""
    ns.write(small := io.BytesIO(), np.zeros((8, 8), "u2"))
    metadata = ns.read_metadata(small.getvalue())
    count = side // block if block else 1
    sizes = {"nrows": side, "ncols": side, "nppbh": block, "nppbv": block}
    image = metadata.images[0].header._replace(**sizes, nbpr=count, nbpc=count)
    [entry] = segment_table(metadata.header).entries
    header = with_entries(metadata.header, [entry._replace(data=2 * side * side)])
    with path.open("wb") as file:
        file.write(bytes(header) + bytes(image))
        file.truncate(header.fl)


def memory(corpus, folder):
    table("peak memory of random crops from 9.7 GB, MiB", "Blocks", "Cache", "Peak", "Beyond it")
    path = folder / "sparse.ntf"
    # A single block is read in strips of its whole width, so far fewer crops fill the cache.
    for block, count in ((1024, 1000), (256, 1000), (128, 1000), (0, 30)):
        write_sparse(path, block)
        arguments = str(CACHE), str(count)
        output = subprocess.check_output([sys.executable, "-c", CROPPER, path, *arguments])
        peak = int(output) >> 10
        row(block or "one", CACHE >> 20, peak, peak - (CACHE >> 20))
    path.unlink()
