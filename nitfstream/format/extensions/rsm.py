"""The Replacement Sensor Model: polynomials and grids that stand in for a physical model."""

from nitfstream.format.extensions.layout import Layout
from nitfstream.format.extensions.notation import counted, layout, repeat, table, triangle
from nitfstream.format.fields.table import Item

_TERMS = ("x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")
_IMAGE = "iid 80, edition 40"


def _reals(names: str) -> tuple[Item, ...]:
    return table(*(f"{name} 21 +.14E" for name in names.split()))


def _sections(prefix: str) -> Layout:
    """The quadratics that choose a section of the image, then the number and size of sections."""
    return layout(
        _IMAGE,
        *(_reals(f"{prefix}{axis}{term}") for axis in "rc" for term in ("0", *_TERMS)),
        f"{prefix}rnis 3 int, {prefix}cnis 3 int, {prefix}tnis 3 int",
        _reals(f"{prefix}rssiz {prefix}cssiz"),
    )


def _polynomial(name: str) -> tuple[Item, ...]:
    powers = (f"{name}pwr{axis} 1 int" for axis in "xyz")
    return table(*powers, counted(f"{name}trms", 3, _reals(f"{name}pcf")))


# A local coordinate system, then the place of each adjustable parameter in the list of active ones.
_PARAMETERS = table(
    _reals("xuol yuol zuol xuxl xuyl xuzl yuxl yuyl yuzl zuxl zuyl zuzl"),
    "iro 2 int, irx 2 int, iry 2 int, irz 2 int, irxx 2 int, irxy 2 int, irxz 2 int, iryy 2 int",
    "iryz 2 int, irzz 2 int, ic0 2 int, icx 2 int, icy 2 int, icz 2 int, icxx 2 int, icxy 2 int",
    "icxz 2 int, icyy 2 int, icyz 2 int, iczz 2 int, gxo 2 int, gyo 2 int, gzo 2 int, gxr 2 int",
    "gyr 2 int, gzr 2 int, gs 2 int, gxx 2 int, gxy 2 int, gxz 2 int, gyx 2 int, gyy 2 int",
    "gyz 2 int, gzx 2 int, gzy 2 int, gzz 2 int",
)

TRES = {
    "RSMAPA": layout(_IMAGE, "tid 40, npar 2 int", _PARAMETERS, repeat("npar", _reals("parval"))),
    "RSMDCA": layout(
        _IMAGE,
        "tid 40, npar 2 int, nimge 3 int, npart 5 int",
        repeat("nimge", "iidi 80, npari 2 int"),
        _PARAMETERS,
        repeat(triangle("npart"), _reals("dercov")),
    ),
    "RSMGGA": layout(
        _IMAGE,
        "ggrsn 3 int, ggcsn 3 int",
        _reals("ggrfep ggcfep"),
        "intord 1 int, npln 3 int",
        _reals("deltaz deltax deltay zpln1 xipln1 yipln1"),
        "refrow 9 int, refcol 9 int, tnumrd 2 int, tnumcd 2 int, fnumrd 1 int, fnumcd 1 int",
        repeat(lambda s: s["npln"] - 1, "ixo 4 int, iyo 4 int"),
        repeat(
            "npln",
            "nxpts 3 int, nypts 3 int",
            repeat(lambda s: s["nxpts"] * s["nypts"], "rcoord tnumrd int, ccoord tnumcd int"),
        ),
    ),
    "RSMGIA": _sections("g"),
    "RSMIDA": layout(
        _IMAGE,
        "isid 40, sid 40, stid 40, year 4 int, month 2 int, day 2 int, hour 2 int, minute 2 int",
        "second 9 .6f, nrg 8 int, ncg 8 int, trg 21 +.14E, tcg 21 +.14E, grndd 1",
        _reals("xuor yuor zuor xuxr xuyr xuzr yuxr yuyr yuzr zuxr zuyr zuzr"),
        *(_reals(f"v{vertex}{axis}") for vertex in range(1, 9) for axis in "xyz"),
        _reals("grpx grpy grpz"),
        "fullr 8 int, fullc 8 int, minr 8 int, maxr 8 int, minc 8 int, maxc 8 int",
        _reals("ie0 ier iec ierr ierc iecc ia0 iar iac iarr iarc iacc"),
        _reals("spx svx sax spy svy say spz svz saz"),
    ),
    "RSMPCA": layout(
        _IMAGE,
        "rsn 3 int, csn 3 int",
        _reals("rfep cfep rnrmo cnrmo xnrmo ynrmo znrmo rnrmsf cnrmsf xnrmsf ynrmsf znrmsf"),
        *map(_polynomial, ("rn", "rd", "cn", "cd")),
    ),
    "RSMPIA": _sections(""),
}
