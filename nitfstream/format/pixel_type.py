"""The type of an image's values, from PVTYPE and NBPP (2500C table A-3)."""

from nitfstream.errors import UnsupportedError

_KINDS = {"u": "uint", "i": "int", "f": "float", "c": "complex"}


def type_code(pvtype: str | None, nbpp: int | None) -> str:
    """numpy's code, such as "u2", for the smallest native type that holds a stored value."""
    if pvtype in ("INT", "B", "SI") and nbpp is not None and 1 <= nbpp <= 64:
        size = next(size for size in (1, 2, 4, 8) if nbpp <= 8 * size)
        return f"{'i' if pvtype == 'SI' else 'u'}{size}"
    if nbpp and (pvtype, nbpp) in (("R", 16), ("R", 32), ("R", 64), ("C", 64)):
        return f"{'f' if pvtype == 'R' else 'c'}{nbpp // 8}"
    raise UnsupportedError(f"no pixel type has PVTYPE {pvtype!r} and {nbpp} bits", field="NBPP")


def type_name(pvtype: str | None, nbpp: int | None) -> str:
    """numpy's name for the same type, such as "uint16"."""
    code = type_code(pvtype, nbpp)
    return f"{_KINDS[code[0]]}{8 * int(code[1:])}"
