"""Names for the outputs of several inputs, which share one folder."""

import itertools
import os
import re
import unicodedata
from collections.abc import Sequence
from urllib.parse import unquote

from nitfstream.transport.link import Link

# Other endings stay, because in a map frame or a reduced copy they are what tells files apart.
_NITF_ENDING = re.compile(r"(\.(ntf|nitf|nsf|nsif))?(\.gz)?\Z", re.IGNORECASE)
_UNSAFE = re.compile(r"[^\w .,+=@()-]")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|\Z)", re.IGNORECASE)
# A file system allows 255, which must also hold a number and the ending of a temporary file.
_MOST_BYTES = 200


def output_names(sources: Sequence[str | Link]) -> list[str]:
    """One name for each, which differs from the rest even on a file system that ignores case.

    A repeated name gets -2, -3 and so on, but never a name that another input has by right.
    """
    own = [_own_name(source) for source in sources]
    reserved = {name.casefold() for name in own}
    numbers: dict[str, itertools.count[int]] = {}
    names = []
    for name in own:
        if counter := numbers.get(name.casefold()):
            numbered = (f"{name}-{number}" for number in counter)
            names.append(next(each for each in numbered if each.casefold() not in reserved))
        else:
            numbers[name.casefold()] = itertools.count(2)
            names.append(name)
    return names


def _own_name(source: str | Link) -> str:
    if isinstance(source, Link) and source.scheme:
        # A link shows itself without its query or its password.
        last = unquote(str(source).rstrip("/").rpartition("/")[2])
    else:
        last = os.path.basename(str(source))
    stem = unicodedata.normalize("NFC", _NITF_ENDING.sub("", last))
    name = _UNSAFE.sub("_", stem).encode()[:_MOST_BYTES].decode(errors="ignore")
    name = name.lstrip(". -").rstrip(". ") or "input"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name
