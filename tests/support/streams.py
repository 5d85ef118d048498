"""A streamed file from the writer, for the tests of what reads or rewrites one."""

import numpy as np

import nitfstream as ns
from tests.support import Pipe

ARRAY = np.random.default_rng(0).integers(1, 255, (3, 80, 96), dtype="u1")


def streamed(array=ARRAY, *, known_height=True, **options):
    pipe, (bands, rows, cols) = Pipe(), array.shape
    with ns.Writer(pipe, images=1, texts=1) as writer:
        shape = {"bands": bands, "rows": rows if known_height else None, "cols": cols}
        with writer.image(dtype=array.dtype, **shape, **options) as image:
            image.write_rows(array)
        writer.text("after")
    return bytes(pipe.data)


def errors(file):
    return [finding.message for finding in ns.validate(file) if finding.severity == "error"]
