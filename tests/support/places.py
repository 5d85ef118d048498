"""Files that say where they lie, spelt by hand, and where GDAL thinks that is."""

import contextlib
import math

import numpy as np
import rasterio
from rasterio.rpc import RPC
from rasterio.transform import Affine, RPCTransformer, from_gcps
from rasterio.warp import transform as reproject

import nitfstream
from tests.support import image_subheader, nitf_file

ROWS, COLS = 100, 200
GEOREFERENCED = [
    "jitc-2.0/U_1001A.NTF",
    "jitc-2.0/U_3058B.NTF",
    "jitc-2.1/i_3001a.ntf",
    "jitc-2.1/ns3004f.nsf",
    "field/001zc013.on1",
    "field/NITF21_CGM_ANNO_Uncompressed_unmasked.ntf",
    "field/autzen-utm10.ntf",
    "field/bug3337.ntf",
    "field/fake_nsif.ntf",
]
CHIP_CORNERS = [(0.5, 0.5), (0.5, 199.5), (99.5, 0.5), (99.5, 199.5)]


def tre(tag, data):
    return f"{tag}{len(data):05}{data}".encode()


def placed(icords=None, igeolo="", tres=b"", rows=ROWS, cols=COLS):
    """The bytes of a file with one image."""
    subheader = bytes(image_subheader(rows, cols, tres=tres))
    if icords:
        subheader = subheader.replace(b"08R 0NC", f"08R{icords}{igeolo}0NC".encode())
    return nitf_file(images=[(subheader, bytes(rows * cols))])


def placed_by_blocka():
    """A turned image of small pixels, whose IGEOLO is several pixels off the corners in BLOCKA."""
    igeolo = "394844N0841244W394847N0841240W394845N0841238W394843N0841242W"
    first_row = "+39.812340-084.212340", "+39.812937-084.211146"
    last_row = "+39.811944-084.211944", "+39.812541-084.210750"
    corners = first_row[1] + last_row[1] + last_row[0] + first_row[0]
    return placed("G", igeolo, tre("BLOCKA", f"0100000{ROWS:05}{'':22}{corners}010.0"))


def header_of(file):
    return nitfstream.read_metadata(file).images[0].header


def ichipb(points, scale=1, flag=0):
    """`points` are the (row, col) of points 11, 12, 21 and 22 in the chip, and then in full."""
    spelt = "".join(f"{value:012.3f}" for point in points for value in point)
    return tre("ICHIPB", f"{flag:02}{scale:010.5f}0000{spelt}{6000:08}{8000:08}")


def model(seed=0, **changes):
    """A gently curved RPC of a scene of 6,000 by 8,000 pixels."""
    noise = np.random.default_rng(seed).normal(0, 0.002, (4, 20))
    noise = (noise * np.repeat([1, 0.01, 0.001], [4, 6, 10])).round(9)
    noise[[1, 3], 0] = 1
    noise[0, 2], noise[2, 1] = -1, 1
    names = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")
    return {
        "line_off": 3000.0,
        "samp_off": 4000.0,
        "line_scale": 3000.0,
        "samp_scale": 4000.0,
        "lat_off": 48.25,
        "long_off": 11.5,
        "lat_scale": 0.0138,
        "long_scale": 0.024,
        "height_off": 100.0,
        "height_scale": 500.0,
        "err_bias": 3.5,
        "err_rand": 0.25,
        **dict(zip(names, noise.tolist(), strict=True)),
    } | changes


def seen_through(rpc):
    """The (row, col) at which GDAL finds nine places in the scene of `model`."""
    lons, lats = (axis.ravel() for axis in np.meshgrid([11.49, 11.5, 11.52], [48.24, 48.25, 48.26]))
    with RPCTransformer(RPC(**rpc) if isinstance(rpc, dict) else rpc) as sensor:
        return np.transpose(sensor.rowcol(lons, lats, zs=np.full(9, 250), op=lambda value: value))


@contextlib.contextmanager
def in_gdal(file):
    with rasterio.MemoryFile(bytes(file), ext=".ntf") as memory, memory.open() as dataset:
        yield dataset


def gdal_place(dataset):
    points, crs = dataset.gcps
    return (dataset.crs, dataset.transform) if dataset.crs else (crs, from_gcps(points))


def pixels_apart(found, meant, rows=ROWS, cols=COLS):
    """The worst distance between two pairs of CRS and transform, in pixels of the second."""
    ours, theirs = Affine(*found[1][:6]), Affine(*meant[1][:6])
    worst = 0
    for pixel in [(0, 0), (cols, 0), (cols / 2, rows / 2), (cols, rows), (0, rows)]:
        x, y = ours @ pixel
        if found[0] != meant[0]:
            (x,), (y,) = reproject(found[0], meant[0], [x], [y])
        if rasterio.CRS.from_user_input(meant[0]).is_geographic:
            x += 360 * round(((theirs @ pixel)[0] - x) / 360)
        worst = max(worst, math.dist(~theirs @ (x, y), pixel))
    return worst
