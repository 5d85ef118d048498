"""The processing of pixels: history, amplitude mapping, JPEG 2000 layers, engineering data."""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import (
    counted,
    equals,
    given,
    layout,
    repeat,
    table,
    when,
)
from nitfstream.format.fields.table import Field, Item, Size


def _flagged(flag: str, fields: str) -> tuple[Item, ...]:
    """Return a flag, and the fields that follow if it is 1. It is text, as it may be blank."""
    return table(f"{flag} 1", when(equals(flag, "1"), fields))


def _engineering_data(width: Size) -> tuple[Item, ...]:
    return table(
        "resrc 20",
        counted(
            "recnt",
            3,
            "engln 2 int, englbl engln, engmtxc 4 int, engmtxr 4 int, engtyp 1, engdts 1 int",
            "engdtu 2, engdatc 8 int",
            Field("engdata", width, "bytes"),
        ),
    )


_EVENT = table(
    "pdate 14, psite 10, pas 10",
    counted("nipcom", 1, "ipcom 80"),
    "ibpp 2 int, ipvtype 3, inbwc 10, disp_flag 1",
    _flagged("rot_flag", "rot_angle 8 .4f"),
    _flagged("asym_flag", "zoomrow 7 .4f, zoomcol 7 .4f"),
    "proj_flag 1",
    _flagged("sharp_flag", "sharpfam 2 int, sharpmem 2 int"),
    _flagged("mag_flag", "mag_level 7 .4f"),
    _flagged("dra_flag", "dra_mult 7 .3f, dra_sub 5 signed"),
    _flagged("ttc_flag", "ttcfam 2 int, ttcmem 2 int"),
    "devlut_flag 1, obpp 2 int, opvtype 3, outbwc 10",
)

# An odd ORIG marks a codestream cut down from the original.
_CUT_DOWN = when(equals("orig", 1, 3, 5, 7, 9), "nlevels_i 2 int, nbands_i 5 int, nlayers_i 3 int")

TRES = {
    "BCKGDA": layout(
        "bgwidth 8 int, bgheight 8 int, bgred 8 int, bggreen 8 int, bgblue 8 int, pixsize 8 int",
        "pixunits 8",
    ),
    # Producers disagree on whether ENGDATC counts elements or bytes.
    "ENGRDA": ExtensionLayout(
        _engineering_data(lambda s: s["engdatc"] * s["engdts"]), _engineering_data("engdatc")
    ),
    "HISTOA": layout(
        "systype 20, pc 12, pe 4, remap_flag 1, lutid 2 int", counted("nevents", 2, _EVENT)
    ),
    "IOMAPA": layout(
        "band_number 3 int, map_select 1 int",
        when(given("map_select"), "table_id 2 int, s1 2 int"),
        "s2 2 int",
        when(equals("map_select", 1), repeat(4096, "output_map_value 2 uint")),
        when(equals("map_select", 2), "r_whole 3 int, r_fraction 3 int"),
        when(
            equals("map_select", 3),
            "no_of_segments 1 int, xob_1 4 int, xob_2 4 int",
            repeat(3, *(f"out_b{power} 4 float" for power in range(6))),
        ),
    ),
    "J2KLRA": layout(
        "orig 1 int, nlevels_o 2 int, nbands_o 5 int",
        counted("nlayers_o", 3, "layer_id 3 int, bitrate 9 .6f"),
        _CUT_DOWN,
    ),
    "J2KLRB": layout(
        "orig 1 int, cstream 10, nlevels_o 2 int, nbands_o 5 int",
        counted("nlayers_o", 3, "layer_id 3 int, bitrate 9 .6f, placehold 1"),
        _CUT_DOWN,
    ),
    "NBLOCA": layout(
        "frame_1_offset 4 uint, number_of_frames 4 uint",
        repeat(lambda s: s["number_of_frames"] - 1, "frame_offset 4 uint"),
    ),
}
