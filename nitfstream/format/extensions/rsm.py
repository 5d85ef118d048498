"""The Replacement Sensor Model: polynomials and grids that stand in for a physical model."""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import (
    counted,
    equals,
    layout,
    repeat,
    table,
    triangle,
    when,
)
from nitfstream.format.fields.table import Item

_TERMS = ("x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")
_IMAGE = "iid 80, edition 40"


def _reals(names: str) -> tuple[Item, ...]:
    return table(*(f"{name} 21 +.14E" for name in names.split()))


def _sections(prefix: str) -> ExtensionLayout:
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


def _powers(count: str, axis: str) -> tuple[Item, ...]:
    return counted(count, 2, *(f"{ground}pwr{axis} 1 int" for ground in "xyz"))


def _correlation(count: str, names: str) -> tuple[Item, ...]:
    """A correlation that falls off in straight segments."""
    return counted(count, 1, _reals(names))


_LOCAL_SYSTEM = _reals("xuol yuol zuol xuxl xuyl xuzl yuxl yuyl yuzl zuxl zuyl zuzl")

# The A editions give the place of each adjustable parameter in the list of active ones.
_PARAMETERS = table(
    _LOCAL_SYSTEM,
    "iro 2 int, irx 2 int, iry 2 int, irz 2 int, irxx 2 int, irxy 2 int, irxz 2 int, iryy 2 int",
    "iryz 2 int, irzz 2 int, ic0 2 int, icx 2 int, icy 2 int, icz 2 int, icxx 2 int, icxy 2 int",
    "icxz 2 int, icyy 2 int, icyz 2 int, iczz 2 int, gxo 2 int, gyo 2 int, gzo 2 int, gxr 2 int",
    "gyr 2 int, gzr 2 int, gs 2 int, gxx 2 int, gxy 2 int, gxz 2 int, gyx 2 int, gyy 2 int",
    "gyz 2 int, gzx 2 int, gzy 2 int, gzz 2 int",
)

# The B editions list the active ones: terms in image space, or named ones in ground space.
_LISTED_PARAMETERS = table(
    "npar 2 int, aptyp 1, loctyp 1",
    _reals("nsfx nsfy nsfz noffx noffy noffz"),
    when(equals("loctyp", "R"), _LOCAL_SYSTEM),
    "apbase 1",
    when(equals("aptyp", "I"), "nisap 2 int", _powers("nisapr", "r"), _powers("nisapc", "c")),
    when(equals("aptyp", "G"), counted("ngsap", 2, "gsapid 4")),
    when(equals("apbase", "Y"), "nbasis 2 int", repeat("npar", repeat("nbasis", _reals("ael")))),
)

_ERROR_GROUP = table("numopg 2 int", repeat(triangle("numopg"), _reals("errcvg")), "tcdf 1 int")
_GROUP_CORRELATION = _correlation("ncseg", "corseg tauseg")
_UNMODELLED_CORRELATION = table(
    _correlation("uncsr", "ucorsr utausr"), _correlation("uncsc", "ucorsc utausc")
)

TRES = {
    "RSMAPA": layout(_IMAGE, "tid 40, npar 2 int", _PARAMETERS, repeat("npar", _reals("parval"))),
    "RSMAPB": layout(_IMAGE, "tid 40", _LISTED_PARAMETERS, repeat("npar", _reals("parval"))),
    "RSMDCA": layout(
        _IMAGE,
        "tid 40, npar 2 int, nimge 3 int, npart 5 int",
        repeat("nimge", "iidi 80, npari 2 int"),
        _PARAMETERS,
        repeat(triangle("npart"), _reals("dercov")),
    ),
    "RSMDCB": layout(
        _IMAGE,
        "tid 40, nrowcb 2 int",
        counted("nimge", 3, "iidi 80, ncolcb 2 int"),
        "incapd 1",
        when(equals("incapd", "Y"), _LISTED_PARAMETERS),
        repeat(
            "nimge", repeat("nrowcb", repeat(lambda s: s["ncolcb"][s.index[0]], _reals("crscov")))
        ),
    ),
    "RSMECA": layout(
        _IMAGE,
        "tid 40, inclic 1, incluc 1",
        when(
            equals("inclic", "Y"),
            "npar 2 int, nparo 2 int, ign 2 int, cvdate 8",
            _PARAMETERS,
            repeat("ign", _ERROR_GROUP, _GROUP_CORRELATION),
            repeat(lambda s: s["npar"] * s["nparo"], _reals("map")),
        ),
        when(equals("incluc", "Y"), _reals("urr urc ucc"), _UNMODELLED_CORRELATION),
    ),
    "RSMECB": layout(
        _IMAGE,
        "tid 40, inclic 1, incluc 1",
        when(
            equals("inclic", "Y"),
            "nparo 2 int, ign 2 int, cvdate 8",
            _LISTED_PARAMETERS,
            repeat(
                "ign",
                _ERROR_GROUP,
                "acsmc 1",
                when(equals("acsmc", "N"), _GROUP_CORRELATION),
                when(equals("acsmc", "Y"), _reals("ac alpc betc tc")),
            ),
            repeat("npar", repeat("nparo", _reals("map"))),
        ),
        when(
            equals("incluc", "Y"),
            _reals("urr urc ucc"),
            "uacsmc 1",
            when(equals("uacsmc", "N"), _UNMODELLED_CORRELATION),
            when(equals("uacsmc", "Y"), _reals("uacr ualpcr ubetcr utcr uacc ualpcc ubetcc utcc")),
        ),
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
