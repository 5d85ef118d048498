"""Random images keep their values on every path, as a few lines of numpy and GDAL have them."""

import functools
import io
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import rasterio

import nitfstream as ns
from tests.support import gdal_read

pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")

BLOCK = 30  # No reduction divides it twice, so cells straddle the edges of blocks.
KINDS = {
    "bytes": ("u1", 1, {}),
    "spectral": ("u2", 4, {}),
    "heights": ("i2", 1, {}),
    "floats": ("f4", 2, {}),
    "complex": ("c8", 1, {}),
    "pairs": ("i2", 2, {"icat": "SAR", "irep": "NODISPLY", "isubcat": ["I", "Q"]}),
    "angles": ("u1", 2, {"icat": "SAR", "irep": "NODISPLY", "isubcat": ["M", "P"]}),
    "codes": ("u1", 1, {"icat": "CLOUD", "irep": "NODISPLY"}),
}
every_scene = pytest.mark.parametrize("seed", range(3 * len(KINDS)))


@dataclass
class Scene:
    file: bytes
    pixels: np.ndarray
    stored: np.ndarray
    """Where no absent block lies."""
    pad: int | None
    is_sampled: bool
    window: tuple
    reduce: int

    def cut(self, array):
        row, col, height, width = self.window
        return array[:, row : row + height, col : col + width]

    def reduced(self, pixels, stored, factor):
        if self.is_sampled or factor == 1:
            return pixels[:, ::factor, ::factor]
        is_data = stored if self.pad is None else pixels != self.pad
        sums, counts = pixels * is_data.astype(float), is_data.astype(int)
        for axis in (1, 2):
            starts = np.arange(0, pixels.shape[axis], factor)
            sums, counts = (np.add.reduceat(each, starts, axis) for each in (sums, counts))
        return np.where(counts, sums / np.maximum(counts, 1), self.pad or 0)

    def check(self, found, pixels, stored, factor):
        expected = self.reduced(pixels, stored, factor)
        assert found.shape == expected.shape
        is_rounded = factor > 1 and not self.is_sampled and pixels.dtype.kind != "f"
        # Half a step for rounding, and a whole one more to keep a mean off the pad value.
        slack = (0.5 + (np.abs(expected - (self.pad or 0)) <= 0.5)) * is_rounded + 1e-4
        assert (np.abs(found - expected) <= slack).all()
        if self.pad is not None and not self.is_sampled:
            has_data = self.reduced(np.where(pixels == self.pad, self.pad, 0), stored, factor) == 0
            assert np.array_equal(found != self.pad, has_data)


@functools.cache
def scene_of(seed):
    random = np.random.default_rng(seed)
    name, gaps = list(KINDS)[seed % len(KINDS)], ("none", "pad", "absent")[seed // len(KINDS)]
    dtype, bands, fields = KINDS[name]
    segments, cols = random.integers(1, 4), int(random.integers(520, 560))
    rows = 2 * BLOCK * segments
    pixels = random.choice([98, 99, 101, 102, 120], (bands, rows, cols)).astype(dtype)
    if name == "complex":
        pixels *= np.exp(6j * random.random(pixels.shape))
    is_sampled, pad = name in ("complex", "pairs", "angles", "codes"), None
    gone = random.random((rows // BLOCK, -(-cols // BLOCK))) < 0.3 * (gaps != "none")
    stored = np.broadcast_to(~gone.repeat(BLOCK, 0).repeat(BLOCK, 1)[:, :cols], pixels.shape)
    if gaps == "pad":
        pad = 100
        pixels[~stored | (random.random((rows, cols)) < 0.2)] = pad
    else:
        pixels[~stored] = 0
    codes = {
        "none": ["NC", "C8" if is_sampled else "NC"],
        "pad": ["NM", "M8"],
        "absent": ["NM"] * 2,
    }
    options = {"compression": codes[gaps][pixels.dtype.kind in "ui" and random.random() < 0.6]}
    with ns.Writer(file := io.BytesIO(), images=segments) as writer:
        for number, part in enumerate(np.split(pixels, segments, axis=1)):
            if number:
                options |= {"ialvl": number, "iloc": (2 * BLOCK, 0)}
            if gaps == "absent":
                options["absent"] = np.argwhere(gone[2 * number : 2 * number + 2]).tolist()
            shape = {"bands": bands, "rows": 2 * BLOCK, "cols": cols, "dtype": dtype}
            with writer.image(block=BLOCK, pad=pad, **shape, **fields, **options) as image:
                image.write_rows(part)
    row, col = random.integers(0, BLOCK, 2).tolist()
    window = row, col, int(random.integers(BLOCK, rows - row + 1)), int(random.integers(40, 400))
    reduce = int(random.choice([2, 4, 8]))
    return Scene(file.getvalue(), pixels, stored, pad, is_sampled, window, reduce)


def made_by(write, *arguments, **options):
    """Return the new file's pixels, once GDAL has read the same or a warning has named GDAL."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NitfWarning)
        write(*arguments, sink := io.BytesIO(), **options)
    file, said = sink.getvalue(), " ".join(str(each.message) for each in caught)
    count = len(ns.read_metadata(file).images)
    parts = [ns.read(file, image=number) for number in range(count)]
    if "GDAL" not in said:  # The last image is always new. Salvage copies those before it.
        theirs = gdal_read(file, count - 1)
        if theirs.dtype.kind == "c" != parts[-1].dtype.kind:  # Newer GDAL pairs I and Q.
            theirs = np.concatenate([theirs.real, theirs.imag])
        assert np.array_equal(theirs, parts[-1])
    return np.concatenate(parts, axis=1), file, said


@every_scene
def test_read_and_tiles(seed):
    scene = scene_of(seed)
    whole, part = (scene.pixels, scene.stored), (scene.cut(scene.pixels), scene.cut(scene.stored))
    for factor in (1, scene.reduce):
        scene.check(ns.read(iter([scene.file]), join=True, reduce=factor), *whole, factor)
        found = ns.read(scene.file, window=scene.window, join=True, reduce=factor)
        scene.check(found, *part, factor)
        with ns.open(scene.file) as opened:
            scene.check(opened.read(window=scene.window, reduce=factor), *part, factor)
    (tile,) = ns.tiles(scene.file, size=600, join=True, reduce=scene.reduce)
    scene.check(tile.pixels, *whole, scene.reduce)


@every_scene
def test_geotiff_and_cog(seed, tmp_path):
    scene = scene_of(seed)
    chosen = {"window": scene.window, "reduce": scene.reduce, "image": 0, "join": True}
    (tiff,) = ns.extract(scene.file, tmp_path / "tif", **chosen)
    (cog,) = ns.extract(scene.file, tmp_path / "cog", format="cog", join=True)
    for path, level, pixels, stored, factor in [
        (tiff, {}, scene.cut(scene.pixels), scene.cut(scene.stored), scene.reduce),
        (cog, {}, scene.pixels, scene.stored, 1),
        (cog, {"overview_level": 0}, scene.pixels, scene.stored, 2),
    ]:
        with rasterio.open(path, **level) as gdal:
            scene.check(gdal.read(), pixels, stored, factor)
            assert gdal.nodata == scene.pad
            if scene.pad is None:
                assert np.array_equal(gdal.read_masks() > 0, stored[:, ::factor, ::factor])


@every_scene
def test_convert(seed):
    scene = scene_of(seed)
    chosen = {"join": True, "window": scene.window, "reduce": scene.reduce}
    found, file, said = made_by(ns.convert, scene.file, **chosen)
    scene.check(found, scene.cut(scene.pixels), scene.cut(scene.stored), scene.reduce)
    with ns.open(file) as opened:
        assert opened.no_data == scene.pad
    if scene.pad is None and not scene.cut(scene.stored).all():
        assert "dropped the mask" in said
    found, _, _ = made_by(ns.convert, scene.file, compression="NM", block=2 * BLOCK)
    assert np.array_equal(found, scene.pixels)


@every_scene
def test_salvage(seed):
    scene = scene_of(seed)
    last = ns.read_metadata(scene.file).images[-1]
    cut = scene.file[: len(scene.file) - last.length // 3]
    found, _, _ = made_by(ns.finalize, cut, salvage=True)
    assert ((found == scene.pixels) | (found == (scene.pad or 0))).all()
    top = scene.pixels.shape[1] - BLOCK - BLOCK // 2
    assert np.array_equal(found[:, :top, :200], scene.pixels[:, :top, :200])
