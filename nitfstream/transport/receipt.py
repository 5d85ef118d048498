"""`Receipt`, and the error for a file that is refused."""

import dataclasses
from collections.abc import Mapping
from dataclasses import field

from nitfstream.errors import LinkError
from nitfstream.frozen import frozen


@frozen(kw_only=True)
class Receipt:
    """A receiver's word on what became of one file.

    Every key of the receiver's JSON is an attribute, those of its products too. A server other
    than `nitfstream receive` gives only `status`, `bytes` and `sha256`, as the sender knows them.

    Examples:
        >>> import nitfstream
        >>> nitfstream.Receipt(status="complete", bytes=1024).path is None
        True
    """

    status: str
    """"complete", "duplicate" if the receiver had the file already, "partial" or "rejected"."""
    bytes: int
    """The size of the stored file."""
    sha256: str | None = None
    """The digest of the bytes as they were sent, in hex."""
    id: str | None = None
    """The receiver's name for the upload."""
    name: str | None = None
    """The sender's name for the file."""
    path: str | None = None
    """Where the receiver stored the file."""
    marking: str | None = None
    """The file's security marking."""
    client: str | None = None
    """Who the receiver takes the sender to be, by its token or certificate."""
    peer: str | None = None
    """The address that the file came from."""
    error: str | None = None
    """Why the file is not complete, or what else went wrong."""
    _others: Mapping[str, object] = field(default_factory=dict, repr=False, hash=False)

    def __getattr__(self, key: str) -> object:
        try:
            return vars(self)["_others"][key]
        except KeyError:
            raise AttributeError(f"the receipt has no key {key!r}") from None


_KEYS = [each.name for each in dataclasses.fields(Receipt) if not each.name.startswith("_")]


def receipt_from(members: object) -> Receipt | None:
    """Return the receipt that parsed JSON holds, or None if it is no receipt."""
    if not isinstance(members, dict) or not isinstance(members.get("status"), str):
        return None
    known = {key: members.get(key) for key in _KEYS} | {"bytes": members.get("bytes") or 0}
    if not isinstance(known["bytes"], int):
        return None
    others = {key: value for key, value in members.items() if key not in known}
    return Receipt(**known, _others=others)  # type: ignore[arg-type]


def members_of(receipt: Receipt) -> dict[str, object]:
    """Return a receipt as the members of a JSON object."""
    return {**{key: getattr(receipt, key) for key in _KEYS}, **vars(receipt)["_others"]}


class UploadRefused(LinkError):
    """The server will not take this file. It may well take the next."""

    receipt: Receipt | None = None
