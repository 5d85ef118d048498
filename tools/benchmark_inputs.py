"""The benchmark's imagery, and the files that GDAL makes of it."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)


@dataclass(frozen=True)
class Case:
    name: str
    floor: float
    """The least ratio to the faster peer that is acceptable."""
    compression: str = "NC"
    block: int = 1024
    """0 for a single block."""
    side: int = 8192
    bands: int = 1
    bits: int = 8
    gdal_options: dict = field(default_factory=dict)


LOSSLESS = {"JPEG2000_DRIVER": "JP2OPENJPEG", "REVERSIBLE": "YES", "QUALITY": "100"}
READS = [
    Case("raw 16-bit, 1024 blocks", 1.5, bits=16),
    Case("raw 8-bit, 256 blocks", 1.5, block=256),
    Case("grey JPEG, 1024 blocks", 1.75, "C3"),
    Case("grey JPEG, 256 blocks", 3, "C3", 256),
    Case("grey JPEG, one block", 1.5, "C3", 0),
    Case("colour JPEG, 4096²", 1, "C3", side=4096, bands=3),
    Case("12-bit JPEG, 4096²", 1, "C3", side=4096, bits=12),
    Case("JPEG 2000, 4096², 1024 tiles", 1, "C8", side=4096, gdal_options=LOSSLESS),
    Case("JPEG 2000, 4096², one tile", 1, "C8", 0, 4096, gdal_options=LOSSLESS),
]
WRITES = [
    Case("raw 16-bit", 1.5, bits=16),
    Case("grey JPEG", 1.5, "C3"),
    Case("colour JPEG, 4096²", 1, "C3", side=4096, bands=3),
    Case("12-bit JPEG, 4096²", 1, "C3", side=4096, bits=12),
]


def pixels(case: Case, corpus: Path) -> np.ndarray:
    """A real aerial photograph, mirrored to fill the size. Deeper bits get sensor noise."""
    name = "jitc-2.1/i_3301a.ntf" if case.bands == 3 else "jitc-2.1/i_3001a.ntf"
    with rasterio.open(corpus / name) as dataset:
        tile = dataset.read()
    if case.bits > 8:
        noise = np.random.default_rng(0).integers(0, 16, tile.shape, "u2")
        tile = tile.astype("u2") * 16 + noise
    growth = case.side - tile.shape[1]
    return np.pad(tile, ((0, 0), (0, growth), (0, growth)), "symmetric")


def gdal_write(path: Path, array: np.ndarray, case: Case) -> None:
    options = {"IC": case.compression, "BLOCKSIZE": case.block or case.side, **case.gdal_options}
    shape = dict(zip(("count", "height", "width"), array.shape, strict=True))
    if case.compression == "NC":
        with rasterio.open(path, "w", "NITF", dtype=array.dtype, **shape, **options) as dataset:
            dataset.write(array)
        return
    # GDAL compresses only by copying, so it gets the array as a dataset that shares its memory.
    with rasterio._io.MemoryDataset(array, copy=False) as source:
        rasterio.shutil.copy(source, path, "NITF", **options)


def input_file(case: Case, corpus: Path, folder: Path) -> Path:
    path = folder / f"{case.compression}-{case.side}-{case.block}-{case.bands}-{case.bits}.ntf"
    if not path.exists():
        gdal_write(path, pixels(case, corpus), case)
    return path
