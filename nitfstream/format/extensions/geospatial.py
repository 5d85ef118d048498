"""The geospatial extensions of DIGEST: datums, projections, grids, accuracy and map sources."""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import counted, equals, given, layout, table, when
from nitfstream.format.fields.table import Item

_POINT = "lon 15 +real, lat 15 +real"
_DATUMS = table("dag 80, dcd 4, ell 80, elc 3, dvr 80, vdcdvr 4, sda 80, vdcsda 4")
_GRID = table("grd 3, grn 80, zna 4 int")
_PROJECTION = table(
    "prn 80, pco 2", counted("num_prj", 1, "prj 15 +real"), "xor 15 real, yor 15 real"
)
_POLYGONS = counted("num_bp", 2, counted("num_pts", 3, _POINT))


def _measured(unit: str, values: str, unit_width: int = 3) -> tuple[Item, ...]:
    """A unit of measure, and values that are left out if it is blank."""
    return table(f"{unit} {unit_width}", when(given(unit), values))


def _accuracy(count: str, *measures: str) -> ExtensionLayout:
    values = (_measured(f"uni{name}", f"{name} 5 int") for name in measures)
    return layout(counted(count, 2, *values, counted("num_pts", 3, _POINT)))


_SOURCE = table(
    _POLYGONS,
    "prt 10, urf 20, edn 7, nam 20, cdp 3 int, cdv 8, cdv27 8, srn 80, sca 9 int",
    _measured("unisqu", "squ 10 int"),
    _measured("unipci", "pci 4 int"),
    "wpc 3 int, nst 3 int",
    _measured("unihke", "hke 6 int, lonhke 15 +real, lathke 15 +real"),
    "qss 1, qod 1",
    when(lambda s: s["qss"] != "U" and s["qod"] != "Y", "cdv10 8"),
    "qle 80, cpy 80",
    counted(
        "nmi",
        2,
        "cdv30 8, unirat 3, rat 8 real, unigma 3, gma 8 real, longma 15 +real, latgma 15 +real",
        _measured("unigca", "gca 8 real"),
    ),
    counted("nli", 2, "bad 10"),
    _DATUMS,
    _PROJECTION,
    _GRID,
    counted(
        "nin",
        2,
        "int 10, ins_sca 9 int, ntl 15 +real, ttl 15 +real, nvl 15 +real, tvl 15 +real",
        "ntr 15 +real, ttr 15 +real, nvr 15 +real, tvr 15 +real, nrl 15 +real, trl 15 +real",
        "nsl 15 +real, tsl 15 +real, nrr 15 +real, trr 15 +real, nsr 15 +real, tsr 15 +real",
    ),
)

_SENSOR = table(
    _POLYGONS,
    counted("num_bnd", 2, "bid 5, ws1 5 int, ws2 5 int"),
    "unires 3, rex 6 real, rey 6 real, gsx 6 real, gsy 6 real, gsl 12, pltfm 8, ins 8, mod 4",
    "prl 5, sid 10, act 18",
    _measured("uninoa", "noa 7 real"),
    _measured("uniang", "ang 7 real"),
    _measured("unialt", "alt 9 real"),
    "lonscc 10 +real, latscc 10 +real",
    _measured("unisae", "saz 7 real, sel 7 real"),
    _measured("unirpy", "rol 7 real, pit 7 real, yaw 7 real"),
    _measured("unipxt", "pxt 14 real"),
    _measured("unispe", "ros 22 real, pis 22 real, yas 22 real", unit_width=7),
    counted(
        "num_aux",
        3,
        "api 20, apf 1, uniapx 7",
        when(equals("apf", "I"), "apn 10 int"),
        when(equals("apf", "R"), "apr 20 real"),
        when(equals("apf", "A"), "apa 20"),
    ),
)

TRES = {
    "ACCHZB": _accuracy("num_achz", "aah", "aph"),
    "ACCPOB": _accuracy("num_acpo", "aah", "aav", "aph", "apv"),
    "ACCVTB": _accuracy("num_acvt", "aav", "apv"),
    "BNDPLB": layout(counted("num_pts", 4, _POINT)),
    "GEOLOB": layout("arv 9 int, brv 9 int, lso 15 +real, pso 15 +real"),
    "GEOPSB": layout("typ 3, uni 3", _DATUMS, "zor 15 int", _GRID),
    "GRDPSB": layout(
        counted(
            "num_grds",
            2,
            "zvl 10 +real, bad 10, lod 12 real, lad 12 real, lso 11 +real, pso 11 +real",
        )
    ),
    "MAPLOB": layout("uniloa 3, lod 5 int, lad 5 int, lso 15 +.1f, pso 15 +.1f"),
    "PRJPSB": layout(_PROJECTION),
    "REGPTB": layout(
        counted("num_pts", 4, "pid 10", _POINT, "zvl 15 +real, dix 11 real, diy 11 real")
    ),
    "SNSPSB": layout(counted("num_sns", 2, _SENSOR)),
    "SOURCB": layout("is_sca 9 int, cpatch 10", counted("num_sour", 2, _SOURCE)),
}
