"""Times a million points through an RPC, each way, against GDAL.

Run `python -m tools.benchmark_ground`. GDAL's transformer is called in C through ctypes, as
rasterio's wrapper would add more time than the transformer takes.
"""

import ctypes
import io
from pathlib import Path

import numpy as np
import rasterio
from rasterio.rpc import RPC

import nitfstream
from tests.support.places import model
from tools.benchmark_timing import medians, row, table

POINTS = 1_000_000
HEIGHT = 250.0
# GDAL's inverse stops at a tenth of a pixel unless it is told otherwise. Ours goes to a millionth.
THRESHOLDS = {"its default of 0.1 pixel": 0.1, "a millionth of a pixel": 1e-6}
_POINTER = ctypes.c_void_p


class GdalRpc:
    """The RPC transformer of the GDAL that rasterio has loaded."""

    def __init__(self, rpc: dict[str, object], threshold: float) -> None:
        self._gdal = ctypes.CDLL(str(next(Path(rasterio.__file__).parent.glob("_transform.*.so"))))
        items = [f"{name}={value}".encode() for name, value in RPC(**rpc).to_gdal().items()]
        info = ctypes.create_string_buffer(4096)
        self._gdal.GDALExtractRPCInfoV2((ctypes.c_char_p * (len(items) + 1))(*items), info)
        create = self._gdal.GDALCreateRPCTransformerV2
        create.restype = _POINTER
        self._handle = _POINTER(create(info, 0, ctypes.c_double(threshold), None))

    def __call__(self, x: np.ndarray, y: np.ndarray, *, to_pixel: bool) -> list[np.ndarray]:
        arrays = [x.copy(), y.copy(), np.full(x.size, HEIGHT), np.empty(x.size, np.intc)]
        pointers = (_POINTER(array.ctypes.data) for array in arrays)
        self._gdal.GDALRPCTransform(self._handle, int(to_pixel), x.size, *pointers)
        return arrays[:2]


def main() -> None:
    nitfstream.write(file := io.BytesIO(), np.zeros((1, 1), "uint8"), rpc=model())
    header = nitfstream.read_metadata(file.getvalue()).images[0].header
    rows, cols = np.random.default_rng(0).random((2, POINTS)) * [[6000], [8000]]
    lon, lat = header.to_ground(rows, cols, HEIGHT)
    exact = GdalRpc(header.rpc, 1e-6)
    np.testing.assert_allclose(exact(lon, lat, to_pixel=True), [cols, rows], rtol=0, atol=1e-5)

    table(f"{POINTS:,} points through an RPC", "Job", "nitfstream", "GDAL", "GDAL's time over ours")
    jobs = {
        "to_pixel": (
            lambda: header.to_pixel(lon, lat, HEIGHT),
            lambda: exact(lon, lat, to_pixel=True),
        )
    }
    for name, threshold in THRESHOLDS.items():
        jobs[f"to_ground, with GDAL at {name}"] = (
            lambda: header.to_ground(rows, cols, HEIGHT),
            lambda gdal=GdalRpc(header.rpc, threshold): gdal(cols, rows, to_pixel=False),  # noqa: B008
        )
    for job, (ours, theirs) in jobs.items():
        times = medians({"ours": ours, "GDAL": theirs}, rounds=3)
        shown = (f"{seconds * 1000:.0f} ms" for seconds in times.values())
        row(job, *shown, f"{times['GDAL'] / times['ours']:.2f}")


if __name__ == "__main__":
    main()
