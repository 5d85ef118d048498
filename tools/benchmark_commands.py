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
_ROUNDS = 5


def races(corpus, folder):
    """Each has a name, our arguments, and the commands of GDAL that do the same."""
    raw, jpeg, npje, one_tile = (input_file(c, corpus, folder) for c in (RAW, JPEG, NPJE, ONE_TILE))
    tifffile.imwrite(tiff := folder / "grey.tif", pixels(JPEG, corpus)[0], tile=(1024, 1024))

    def translate(options, source, output):
        return [["gdal_translate", *options.split(), source, output]]

    yield "`info`", ["info", npje], [["gdalinfo", npje]]
    yield f"`info` of {_MANY} files", ["info", *[npje] * _MANY], [["gdalinfo", npje]] * _MANY
    for name, path in ("raw", raw), ("JPEG", jpeg):
        ours = ["extract", path, "-o", "out", "--force"]
        yield f"`extract`, {name}", ours, translate("-co TILED=YES", path, "gdal.tif")
    cog = "-of COG -co COMPRESS=DEFLATE -co RESAMPLING=AVERAGE -co NUM_THREADS=ALL_CPUS"
    ours = ["extract", jpeg, "-o", "out", "--force", "--format", "cog"]
    yield "`extract --format cog`, JPEG", ours, translate(cog, jpeg, "gdal.tif")
    small = "-of PNG -outsize 512 512 -r average"
    previewed = {
        "raw": raw,
        "JPEG": jpeg,
        "JPEG 2000, tiled": npje,
        "JPEG 2000, one tile": one_tile,
    }
    for name, path in previewed.items():
        ours = ["preview", path, "-o", "out.png", "--force", "--size", 512]
        yield f"`preview`, {name}", ours, translate(small, path, "gdal.png")
    ours = ["pack", tiff, "-o", "out.ntf", "--force", "--compression", "C3"]
    yield (
        "`pack` to JPEG",
        ours,
        translate("-of NITF -co IC=C3 -co BLOCKSIZE=1024", tiff, "gdal.ntf"),
    )


def commands(corpus, folder):
    def run(*lines):
        return [
            subprocess.run(list(map(str, line)), cwd=folder, check=True, capture_output=True).stdout
            for line in lines
        ]

    # An installed package is compiled. A checkout may not be, and would then be at every start.
    compileall.compile_dir(Path(ns.__file__).parent, quiet=2)
    has_gdal = shutil.which("gdalinfo") and shutil.which("gdal_translate")
    peer = run(["gdalinfo", "--version"])[0].decode().split(",")[0] if has_gdal else "no GDAL"
    table(f"whole commands, against {peer}", "Command", "Ours, s", "GDAL, s", "Ratio")
    for name, ours, theirs in races(corpus, folder.resolve()):
        contenders = {"ours": functools.partial(run, [*COMMAND, *ours])}
        if has_gdal:
            contenders["GDAL"] = functools.partial(run, *theirs)
        mine, *other = medians(contenders, _ROUNDS).values()
        cells = (f"{other[0]:.2f}", f"{other[0] / mine:.2f}x") if other else ("-", "-")
        row(name, f"{mine:.2f}", *cells)
