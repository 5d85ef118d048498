"""The files in which vendors put an image's RPC beside it, under the names that GDAL looks for.

Every form is read by its keys. Invariant: an RPC file is either used or raises `ValueError`, so
that none is left behind without a word.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nitfstream.errors import UsageError
from nitfstream.format.geo import rpc
from nitfstream.format.tre import Tre
from nitfstream.importing.base import sibling_texts

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# The XML of a long WorldView strip is mostly attitudes, and its RPC comes last.
_MOST_BYTES = 64 << 20
_ENDINGS = (".rpb", "_rpc.txt", ".rpc", ".rpc.txt", ".xml")
_DIMAP_TILE = re.compile(r"(?i)(.*)_R([0-9]+)C([0-9]+)")
_ASSIGNMENT = re.compile(r"(?m)^[ \t]*(\w+)[ \t]*[=:]\s?(\([^()]*\)|.*)")
# RPC00B without its first three fields, which is how ALOS gives it.
_FIXED_WIDTH = re.compile(r"[0-9 ]{11}[-+][-+0-9.eE ]{1014}")
# A key without underscores or a number, in either of its two usual spellings.
_NAMES = {
    **{name.replace("_", ""): name for name in (*rpc.ERRORS, *rpc.NORMALISERS, *rpc.POLYNOMIALS)},
    **{f"{axis}offset": f"{axis}_off" for axis in rpc.AXES},
    **{name.replace("_", "").removesuffix("f"): name for name in rpc.POLYNOMIALS},
}


def rpc_beside(image: Path) -> rpc.Rpc | None:
    """Return the RPC from the first file beside an image that has one."""
    for name, text in sibling_texts(image, _file_names(image.stem), _MOST_BYTES):
        try:
            if not name.lower().endswith(".xml"):
                return _from_text(text)
            if re.search(r"<(RPB|Global_RFM)[\s>]", text) or name.upper().startswith("RPC_"):
                return _from_xml(_parsed(text), image)
        except (ValueError, UsageError) as error:
            raise ValueError(f"in {name}, {getattr(error, 'message', error)}") from None
    return None


def _file_names(stem: str) -> Iterator[str]:
    yield from (stem + ending for ending in _ENDINGS)
    if stem.upper().startswith("IMG"):
        # Airbus has IMG_NAME_R1C1, or IMG_NAME_RGB_R1C1 for some bands. ALOS has IMG-BAND-NAME.
        yield from _dimap_names("RPC", stem)
        yield from (f"RPC{stem[start:]}.txt" for start in (6, 3))


def _dimap_names(prefix: str, stem: str) -> list[str]:
    tile = _DIMAP_TILE.fullmatch(stem)
    product = tile[1] if tile else stem
    stems = stem, product, re.sub(r"(?i)_(RGB|NED|P|RGBN)$", "", product)
    return [f"{prefix}{each[3:]}.xml" for each in stems]


def _from_text(text: str) -> rpc.Rpc:
    line = _FIXED_WIDTH.fullmatch(text.rstrip())
    if line and (model := rpc.rpc([Tre("RPC00B", f"1{'':14}{line[0]}".encode())])):
        return rpc.checked(model)
    return _from_pairs(_ASSIGNMENT.findall(text))


def _from_pairs(pairs: Iterable[tuple[str, str]]) -> rpc.Rpc:
    """Build a model from keys such as "lineNumCoef" with 20 numbers, or "LINE_NUM_COEFF_1"."""
    given: dict[str, dict[int, float]] = {}
    for key, text in pairs:
        word = key.rstrip("0123456789")
        if (name := _NAMES.get(word.lower().replace("_", ""))) is None:
            continue
        terms, numbers = given.setdefault(name, {}), _numbers(key, text)
        if len(numbers) > 1 and (word != key or name not in rpc.POLYNOMIALS):
            raise ValueError(f"{key} is {text.strip()[:40]!a}, expected one number")
        for term, number in enumerate(numbers, int(key[len(word) :][:9] or 1)):
            if terms.setdefault(term, number) != number:
                raise ValueError(f"{key} is given twice, with different values")
    model: dict[str, Any] = {name: terms.get(1) for name, terms in given.items()}
    for name in given.keys() & rpc.POLYNOMIALS:
        first = 0 if 0 in given[name] else 1  # Some count their terms from 0.
        model[name] = [given[name].get(first + term) for term in range(len(given[name]))]
    for name in (*rpc.NORMALISERS, *rpc.POLYNOMIALS):
        if model.get(name) is None:
            raise ValueError(f"there is no value for {name.upper()}")
    return rpc.checked(model)


def _numbers(key: str, text: str) -> list[float]:
    """Return the numbers in a value, which a unit such as "pixels" or a comment may follow."""
    value = re.split(r"[;#]", text)[0].replace("\N{MINUS SIGN}", "-")
    words = re.findall(r"[^\s,()\"']+", re.sub(r"[A-Za-z]{3,}\s*$", "", value))
    words = [word.upper().replace("D", "E") for word in words]  # Fortran's exponent.
    if not all(re.fullmatch(NUMBER, word[:400]) for word in words):
        raise ValueError(f"{key} is {text.strip()[:40]!a}, expected numbers")
    return list(map(float, words))


def _parsed(text: str) -> "Element":
    from xml.etree import ElementTree

    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"the XML is broken: {error}") from None


def _leaves(*parents: "Element | None") -> Iterator[tuple[str, str]]:
    for parent in parents:
        for element in () if parent is None else parent.iter():
            yield element.tag.rpartition("}")[2], element.text or ""


def _from_xml(root: "Element", image: Path) -> rpc.Rpc:
    """Read the RPB element of Maxar's XML, or the ground-to-image model of Airbus's DIMAP."""
    if (rfm := root.find(".//{*}Global_RFM")) is None:
        return _from_pairs(_leaves(root if root.tag == "RPB" else root.find(".//{*}RPB")))
    parts = ("Inverse_Model", "GroundtoImage_Values", "RFM_Validity")
    leaves = _leaves(*(rfm.find(f"{{*}}{part}") for part in parts))
    # DIMAP's errors are in pixels, where an RPC's are in metres.
    model = _from_pairs(pair for pair in leaves if not pair[0].startswith("ERR"))
    # Pleiades and SPOT count pixels from 1, and Pleiades Neo from 0.
    is_neo = "PNEO" in (root.findtext(".//{*}METADATA_PROFILE") or "")
    first = 0 if is_neo or rfm.find("{*}GroundtoImage_Values") is not None else 1
    top, left = _tile_origin(image)
    model["line_off"] -= first + top
    model["samp_off"] -= first + left
    return model


def _tile_origin(image: Path) -> tuple[int, int]:
    """Return the row and column at which a DIMAP tile starts in the scene that its RPC is of."""
    tile = _DIMAP_TILE.fullmatch(image.stem)
    if tile is None or (int(tile[2]), int(tile[3])) == (1, 1):
        return 0, 0
    for _, text in sibling_texts(image, _dimap_names("DIM", image.stem), _MOST_BYTES):
        tiling = _parsed(text).find(".//{*}Regular_Tiling")
        size = None if tiling is None else tiling.find("{*}NTILES_SIZE")
        overlaps = (value for key, value in _leaves(tiling) if key.startswith("OVERLAP"))
        if size is not None and not any(value.strip(" \n0") for value in overlaps):
            height, width = (int(size.get(name, "")) for name in ("nrows", "ncols"))
            return (int(tile[2]) - 1) * height, (int(tile[3]) - 1) * width
    raise ValueError("the model is of a whole scene, and no DIM file says where this tile lies")
