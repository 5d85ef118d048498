"""Whole commands, start-up included, against those of GDAL if they are on the PATH."""

import compileall
import functools
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import tifffile

import nitfstream as ns
from tools.benchmark_inputs import READS, Case, input_file, pixels
from tools.benchmark_timing import medians, row, table

COMMAND = [sys.executable, "-m", "nitfstream"]
RAW, JPEG = READS[0], READS[2]
_OPENJPEG = {"JPEG2000_DRIVER": "JP2OPENJPEG"}
NPJE = replace(
    RAW, compression="C8", gdal_options=_OPENJPEG | {"PROFILE": "NPJE_VISUALLY_LOSSLESS"}
)
ONE_TILE = Case("one tile", 0, "C8", 0, gdal_options=_OPENJPEG | {"QUALITY": "25"})
_MANY = 50
_ROUNDS = 11

# What each kind of work needs of other libraries. No command can be faster than their loading.
_HEADERS = "import click"
_ARRAYS = f"{_HEADERS}, numpy"
_JPEG = f"{_ARRAYS}, simplejpeg"
_PICTURE = "; import PIL.ImageDraw"
_JPEG2000 = f"{_ARRAYS}; from imagecodecs import jpeg2k_decode"


def races(corpus, folder):
    """Each has a name, our arguments, the commands of GDAL that do the same, and our libraries."""
    raw, jpeg, npje, one_tile = (input_file(c, corpus, folder) for c in (RAW, JPEG, NPJE, ONE_TILE))
    tifffile.imwrite(tiff := folder / "grey.tif", pixels(JPEG, corpus)[0], tile=(1024, 1024))

    def translate(options, source, output):
        return [["gdal_translate", *options.split(), source, output]]

    yield "`info`", ["info", npje], [["gdalinfo", npje]], _HEADERS
    many = f"`info` of {_MANY} files"
    yield many, ["info", *[npje] * _MANY], [["gdalinfo", npje]] * _MANY, _HEADERS
    for name, path, libraries in ("raw", raw, _ARRAYS), ("JPEG", jpeg, _JPEG):
        theirs = translate("-co TILED=YES", path, "out/gdal.tif")
        yield f"`extract`, {name}", ["extract", path, "-o", "out"], theirs, libraries
    cog = "-of COG -co COMPRESS=DEFLATE -co RESAMPLING=AVERAGE -co NUM_THREADS=ALL_CPUS"
    ours = ["extract", jpeg, "-o", "out", "--format", "cog"]
    yield "`extract --format cog`, JPEG", ours, translate(cog, jpeg, "out/gdal.tif"), _JPEG
    for name, path, libraries in (
        ("raw", raw, _ARRAYS),
        ("JPEG", jpeg, _JPEG),
        ("JPEG 2000, tiled", npje, _JPEG2000),
        ("JPEG 2000, one tile", one_tile, _JPEG2000),
    ):
        ours = ["preview", path, "-o", "out/ours.png", "--size", 512]
        theirs = translate("-of PNG -outsize 512 512 -r average", path, "out/gdal.png")
        yield f"`preview`, {name}", ours, theirs, libraries + _PICTURE
    ours = ["pack", tiff, "-o", "out/ours.ntf", "--compression", "C3"]
    theirs = translate("-of NITF -co IC=C3 -co BLOCKSIZE=1024", tiff, "out/gdal.ntf")
    yield "`pack` to JPEG", ours, theirs, f"{_ARRAYS}, tifffile, PIL.JpegImagePlugin"


def commands(corpus, folder):
    def run(*lines):
        return [
            subprocess.run(list(map(str, line)), cwd=folder, check=True, capture_output=True).stdout
            for line in lines
        ]

    def empty_output():
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "out").mkdir()

    # An installed package is compiled. A checkout may not be, and would then be at every start.
    compileall.compile_dir(Path(ns.__file__).parent, quiet=2)
    has_gdal = shutil.which("gdalinfo") and shutil.which("gdal_translate")
    peer = run(["gdalinfo", "--version"])[0].decode().split(",")[0] if has_gdal else "no GDAL"
    table(
        f"whole commands, against {peer}", "Command", "Ours, s", "Libraries, s", "GDAL, s", "Ratio"
    )
    for name, ours, theirs, libraries in races(corpus, folder.resolve()):
        loading = [sys.executable, "-c", f"import gc; gc.disable(); {libraries}; gc.freeze()"]
        contenders = {
            "ours": functools.partial(run, [*COMMAND, *ours]),
            "libraries": functools.partial(run, loading),
        }
        if has_gdal:
            contenders["GDAL"] = functools.partial(run, *theirs)
        mine, least, *other = medians(contenders, _ROUNDS, before=empty_output).values()
        cells = (f"{other[0]:.3f}", f"{other[0] / mine:.2f}x") if other else ("-", "-")
        row(name, f"{mine:.3f}", f"{least:.3f}", *cells)
