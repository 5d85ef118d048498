"""The Profile for Imagery Access: what an archive knows of an image, a product and its subjects."""

from nitfstream.format.extensions.notation import counted, layout, table

_IMAGE = table(
    "cloudcvr 3 int, srp 1, sensmode 12, sensname 18, source 255, comgen 2 int, subqual 1",
    "piamsnnum 7, camspecs 32, projid 2, generation 1 int, esd 1, othercond 2",
)
_TARGET = table(
    "tgtutm 15, piatgaid 15, piactry 2, piacat 5, tgtgeo 15, datum 3, tgtname 38, percover 3 int",
)
_PRODUCT = layout(
    "accessid 64, fmcontrol 32, subdet 1, prodcode 2, producerse 6, prodidno 20, prodsnme 10",
    "producercd 2, prodcrtime 14, mapid 40",
    counted("sectitlerep", 2, "sectitle 40, ppnum 5, tpp 3 int"),
    counted("reqorgrep", 2, "reqorg 64"),
    counted("keywordrep", 2, "keyword 255"),
    counted("assrptrep", 2, "assrpt 20"),
    counted("atextrep", 2, "atext 255"),
)

TRES = {
    "PIAEQA": layout(
        "eqpcode 7, eqpnomen 45, eqpman 64, obtype 1, ordbat 3, ctryprod 2, ctrydsn 2, objview 6",
    ),
    "PIAEVA": layout("eventname 38, eventtype 8"),
    "PIAIMB": layout(_IMAGE),
    "PIAIMC": layout(
        _IMAGE,
        "meangsd 7 .1f, idatum 3, iellip 3, preproc 2, iproj 2, sattrack_path 4 int",
        "sattrack_row 4 int",
    ),
    "PIAPEA": layout("lastnme 28, firstnme 28, midnme 28, dob 6, assoctry 2"),
    "PIAPEB": layout("lastnme 28, firstnme 28, midnme 28, dob 8, assoctry 2"),
    "PIAPRC": _PRODUCT,
    "PIAPRD": _PRODUCT,
    "PIATGA": layout(_TARGET),
    "PIATGB": layout(_TARGET, "tgtlat 10 +.6f, tgtlon 11 +.6f"),
}
