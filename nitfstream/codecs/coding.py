"""`Coding`: the options that choose how an image is stored.

`convert`, `pack` and the commands pass them on unread to `Writer.image`, so an option that is
declared here reaches the codec from all of them.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

from nitfstream.format.compression import checked_profile, code_for


class Coding(TypedDict, total=False):
    """Keywords of `Writer.image`. None is the same as leaving one out."""

    compression: str | None
    block: int | tuple[int, int] | None
    quality: int | None
    rate: float | None
    profile: str | None


def checked_coding(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that have a value, with the compression as its IC code."""
    for name in given:
        if name not in Coding.__optional_keys__:
            raise TypeError(f"the call got an unexpected keyword argument {name!r}")
    coding = {name: value for name, value in given.items() if value is not None}
    if "profile" in coding:
        coding = {"compression": "C8", **coding, "profile": checked_profile(coding["profile"])}
    if "compression" in coding:
        coding["compression"] = code_for(coding["compression"])
    return coding
