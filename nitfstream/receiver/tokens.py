"""The bearer tokens of the clients that may send (RFC 6750 2.1).

Only digests are kept, and no message quotes the file: any part of a mistyped line may be a token.
"""

import codecs
import hashlib
import hmac
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from nitfstream.errors import UsageError

_QUOTES = "\"'\N{LEFT DOUBLE QUOTATION MARK}\N{LEFT SINGLE QUOTATION MARK}"


class Tokens:
    """Names the client that a request comes from."""

    def __init__(self, clients: Mapping[str, str]) -> None:
        """`clients` gives each token's client. One client may have several tokens."""
        self._clients = [(_digest(token), name) for token, name in clients.items()]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file of NAME:TOKEN lines. Blank lines and those that start with # are skipped."""
        clients: dict[str, str] = {}
        for number, line in enumerate(re.split(r"\r\n|\r|\n", _text_of(Path(path))), 1):
            # Each of several files that were joined may have brought its own byte-order mark.
            line = line.lstrip("\N{BYTE ORDER MARK}").strip()
            if not line or line.startswith("#"):
                continue
            name, _, token = map(str.strip, line.partition(":"))
            fault = _fault(name, token)
            if not fault and clients.setdefault(token, name) != name:
                fault = "this is another client's token; each client needs its own"
            if fault:
                raise UsageError(f"line {number} of {path}: {fault}")
        if not clients:
            raise UsageError(f"{path} has no token; each line is NAME:TOKEN")
        return cls(clients)

    def client_for(self, authorization: str | None) -> str | None:
        """Return the client whose token is in this `Authorization` header, or None."""
        scheme, _, token = (authorization or "").strip().partition(" ")
        if scheme.lower() != "bearer":
            return None
        # Digests are equally long, and all are compared, so the time tells nothing of any token.
        given = _digest(token.strip())
        names = [name for digest, name in self._clients if hmac.compare_digest(digest, given)]
        return names[0] if names else None


def _text_of(path: Path) -> str:
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8")
    except UnicodeDecodeError:
        pass  # That error holds the file's bytes, so it must not become the context of the next.
    raise UsageError(f"{path} is not UTF-8 text; save it as that")


def _fault(name: str, token: str) -> str | None:
    """Return what is wrong with a line, without quoting it."""
    if not (name and token and name.isprintable()):
        return "the line is not NAME:TOKEN"
    if name[0] in _QUOTES or token[0] in _QUOTES:
        return "the line has quotation marks; write NAME:TOKEN without them"
    if not re.fullmatch(r"[!-~]+", token):
        return "the token has a space, or a character that is not ASCII"
    return None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
