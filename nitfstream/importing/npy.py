"""NumPy's npy files, which say nothing of what their axes are."""

import math
from typing import IO

import numpy as np

from nitfstream.codecs.meaning import RGB, Band, Meaning, has_bands_last
from nitfstream.errors import UnsupportedError
from nitfstream.importing.rasters import Raster, array_strips, held_type, plain_strips, read_at

SIGNATURES = (np.lib.format.MAGIC_PREFIX,)


def read(file: IO[bytes], path: str | None) -> Raster:
    npy = np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    stated, by_column, stored = read_header(file)
    shape, start, dtype = stated, file.tell(), held_type(stored)
    while len(shape) > 3 and shape[0] == 1:  # A batch of one image.
        shape = shape[1:]
    if len(shape) not in (2, 3) or not all(shape) or stored.kind not in "buifc":
        raise UnsupportedError(
            f"the array is {stored} of shape {stated}, "
            "expected numbers of shape (rows, columns) or (bands, rows, columns)"
        )
    bands_last = has_bands_last(shape)
    bands, rows, cols = (shape[2], *shape[:2]) if bands_last else (1, *shape)[-3:]
    meaning, remarks = Meaning.usual(bands, dtype), []
    if bands_last:
        remarks.append(f"took the array of shape {stated} as (rows, columns, bands)")
        if bands >= 3 and dtype.kind in "uf":
            meaning = Meaning.plain(map(Band, (*RGB, None)[:bands]), dtype)
            remarks[0] += ", starting with red, green and blue"
    if not by_column:
        layout = (1, rows, cols, bands) if bands_last else (bands, rows, cols, 1)
        raster = Raster(rows, cols, meaning, lambda: plain_strips(file, start, layout, stored))
        return raster.remarking(*remarks)
    data = read_at(file, start, math.prod(shape) * stored.itemsize)
    values = np.frombuffer(data, stored).reshape(shape, order="F")
    planes = np.moveaxis(values, 2, 0) if bands_last else values.reshape(bands, rows, cols)
    return Raster(rows, cols, meaning, lambda: array_strips(planes)).remarking(*remarks)
