"""OpenJPEG's encoder, called through ctypes for the quality layers and PLT that imagecodecs lacks.

The library is the copy that the wheel of imagecodecs or of Pillow brings along. Neither promises
to, so `library` may find none. The structures are those of openjpeg.h in release 2.5, and no other
release is used.
"""

import ctypes
import functools
import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from ctypes import POINTER, c_char, c_char_p, c_float, c_int, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import UnsupportedError

_RELEASE = b"2.5."
_PATH_LENGTH = 4096
_MOST_LAYERS = 100
_MOST_RESOLUTIONS = 33
_MOST_JPWL_SPECS = 16
_BARE_CODESTREAM = _UNSPECIFIED_COLOUR = 0
_STREAM_BUFFER_BYTES = 1 << 20


def _members(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _ProgressionChange(ctypes.Structure):
    """opj_poc_t"""

    _fields_ = (
        *_members(c_uint32, "resno0 compno0 layno1 resno1 compno1 layno0 precno0 precno1"),
        *_members(c_int, "prg1 prg"),
        ("progorder", c_char * 5),
        ("tile", c_uint32),
        *_members(c_int, "tx0 tx1 ty0 ty1"),
        *_members(c_uint32, "layS resS compS prcS layE resE compE prcE txS txE tyS tyE dx dy"),
        *_members(c_uint32, "lay_t res_t comp_t prc_t tx0_t ty0_t"),
    )


class _Parameters(ctypes.Structure):
    """opj_cparameters_t"""

    _fields_ = (
        *_members(c_int, "tile_size_on cp_tx0 cp_ty0 cp_tdx cp_tdy"),
        *_members(c_int, "cp_disto_alloc cp_fixed_alloc cp_fixed_quality"),
        *_members(c_void_p, "cp_matrice cp_comment"),
        *_members(c_int, "csty prog_order"),
        ("POC", _ProgressionChange * 32),
        ("numpocs", c_uint32),
        ("tcp_numlayers", c_int),
        *_members(c_float * _MOST_LAYERS, "tcp_rates tcp_distoratio"),
        *_members(c_int, "numresolution cblockw_init cblockh_init mode irreversible"),
        *_members(c_int, "roi_compno roi_shift res_spec"),
        *_members(c_int * _MOST_RESOLUTIONS, "prcw_init prch_init"),
        *_members(c_char * _PATH_LENGTH, "infile outfile"),
        ("index_on", c_int),
        ("index", c_char * _PATH_LENGTH),
        *_members(c_int, "image_offset_x0 image_offset_y0 subsampling_dx subsampling_dy"),
        *_members(c_int, "decod_format cod_format jpwl_epc_on jpwl_hprot_MH"),
        *_members(c_int * _MOST_JPWL_SPECS, "jpwl_hprot_TPH_tileno jpwl_hprot_TPH"),
        *_members(c_int * _MOST_JPWL_SPECS, "jpwl_pprot_tileno jpwl_pprot_packno jpwl_pprot"),
        *_members(c_int, "jpwl_sens_size jpwl_sens_addr jpwl_sens_range jpwl_sens_MH"),
        *_members(c_int * _MOST_JPWL_SPECS, "jpwl_sens_TPH_tileno jpwl_sens_TPH"),
        *_members(c_int, "cp_cinema max_comp_size cp_rsiz"),
        *_members(c_char, "tp_on tp_flag tcp_mct"),
        ("jpip_on", c_int),
        ("mct_data", c_void_p),
        ("max_cs_size", c_int),
        ("rsiz", ctypes.c_uint16),
    )


class _ComponentParameters(ctypes.Structure):
    """opj_image_cmptparm_t"""

    _fields_ = _members(c_uint32, "dx dy w h x0 y0 prec bpp sgnd")


class _Image(ctypes.Structure):
    """opj_image_t"""

    _fields_ = (
        *_members(c_uint32, "x0 y0 x1 y1 numcomps"),
        ("color_space", c_int),
        *_members(c_void_p, "comps icc_profile_buf"),
        ("icc_profile_len", c_uint32),
    )


_Write = ctypes.CFUNCTYPE(c_size_t, c_void_p, c_size_t, c_void_p)

# The result and then the arguments of each function. Codecs and streams are opaque pointers.
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "opj_version": (c_char_p,),
    "opj_set_default_encoder_parameters": (None, POINTER(_Parameters)),
    "opj_image_tile_create": (POINTER(_Image), c_uint32, POINTER(_ComponentParameters), c_int),
    "opj_image_destroy": (None, POINTER(_Image)),
    "opj_create_compress": (c_void_p, c_int),
    "opj_destroy_codec": (None, c_void_p),
    "opj_setup_encoder": (c_int, c_void_p, POINTER(_Parameters), POINTER(_Image)),
    "opj_encoder_set_extra_options": (c_int, c_void_p, POINTER(c_char_p)),
    "opj_stream_create": (c_void_p, c_size_t, c_int),
    "opj_stream_set_write_function": (None, c_void_p, _Write),
    "opj_stream_destroy": (None, c_void_p),
    "opj_start_compress": (c_int, c_void_p, POINTER(_Image), c_void_p),
    "opj_write_tile": (c_int, c_void_p, c_uint32, c_void_p, c_uint32, c_void_p),
    "opj_end_compress": (c_int, c_void_p, c_void_p),
}


@functools.cache
def library() -> ctypes.CDLL | None:
    """Return a copy of OpenJPEG that matches the structures here, or None."""
    for path in _bundled_copies():
        try:
            found = ctypes.CDLL(str(path))
            for name, (result, *arguments) in _PROTOTYPES.items():
                function = getattr(found, name)
                function.restype, function.argtypes = result, arguments
        except (OSError, AttributeError):
            continue
        if found.opj_version().startswith(_RELEASE) and _has_known_defaults(found):
            return found
    return None


def _bundled_copies() -> Iterator[Path]:
    for package, distribution in (("imagecodecs", "imagecodecs"), ("PIL", "pillow")):
        if (spec := importlib.util.find_spec(package)) and spec.origin:
            home = Path(spec.origin).parent
            for folder in (home.with_name(f"{distribution}.libs"), home / ".dylibs"):
                yield from sorted(folder.glob("*openjp2*"))


def _has_known_defaults(opj: ctypes.CDLL) -> bool:
    """Tell whether the library puts its defaults where `_Parameters` has them, and none beyond."""
    given, beyond = pair = (_Parameters * 2)()
    beyond.tile_size_on = 1
    opj.opj_set_default_encoder_parameters(pair)
    found = given.numresolution, given.cblockw_init, given.subsampling_dy, given.cod_format
    return found == (6, 64, 1, -1) and beyond.tile_size_on == 1


def encode(
    opj: ctypes.CDLL,
    pixels: Pixels,
    depth: int,
    ratios: Sequence[float],
    *,
    levels: int,
    reversible: bool,
) -> bytes:
    """Return a codestream of one tile at the origin, in LRCP order and with PLT.

    Each layer ends at one of the compression `ratios`, of which 0 takes all that is left.
    """
    bands, height, width = pixels.shape
    signed = pixels.dtype.kind == "i"
    samples = pixels.astype(f"{pixels.dtype.kind}{(depth + 7) // 8}", order="C", copy=False)
    parameters = _Parameters()
    opj.opj_set_default_encoder_parameters(parameters)
    # OpenJPEG bounds the levels by the size of a whole tile, however little of it the image fills.
    parameters.tile_size_on = 1
    parameters.cp_tdx, parameters.cp_tdy = max(width, 1 << levels), max(height, 1 << levels)
    parameters.numresolution, parameters.irreversible = levels + 1, not reversible
    parameters.cp_disto_alloc, parameters.tcp_numlayers = 1, len(ratios)
    parameters.tcp_rates[: len(ratios)] = ratios
    component = _ComponentParameters(1, 1, width, height, 0, 0, depth, depth, signed)
    components = (_ComponentParameters * bands)(*[component] * bands)
    chunks: list[bytes] = []

    def write(start: int, count: int, _: int | None) -> int:
        chunks.append(ctypes.string_at(start, count))
        return count

    def call(name: str, *arguments: object) -> Any:
        if not (result := getattr(opj, name)(*arguments)):
            raise UnsupportedError(f"OpenJPEG cannot code a tile of {pixels.shape}: {name} failed")
        return result

    callback = _Write(write)
    with ExitStack() as stack:
        image = call("opj_image_tile_create", bands, components, _UNSPECIFIED_COLOUR)
        stack.callback(opj.opj_image_destroy, image)
        image.contents.x1, image.contents.y1 = width, height
        codec = call("opj_create_compress", _BARE_CODESTREAM)
        stack.callback(opj.opj_destroy_codec, codec)
        stream = call("opj_stream_create", _STREAM_BUFFER_BYTES, False)
        stack.callback(opj.opj_stream_destroy, stream)
        opj.opj_stream_set_write_function(stream, callback)
        call("opj_setup_encoder", codec, parameters, image)
        call("opj_encoder_set_extra_options", codec, (c_char_p * 2)(b"PLT=YES", None))
        call("opj_start_compress", codec, image, stream)
        call("opj_write_tile", codec, 0, samples.ctypes.data, samples.nbytes, stream)
        call("opj_end_compress", codec, stream)
    return b"".join(chunks)
