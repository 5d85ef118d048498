"""The files of a folder that are ready to send, once or as they appear."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from nitfstream import diagnostics
from nitfstream.errors import NitfError, TruncatedError
from nitfstream.transport.descriptors import is_being_written
from nitfstream.transport.tus.content import stamp_of

_UNFINISHED = (".part", ".partial", ".tmp")
_POLL_SECONDS = 0.25
_QUIET_SECONDS = 1.0
_SECONDS_BEFORE_WARNING = 60.0


def files_in(folder: str) -> list[str]:
    """Return a folder's files by name, without those that are hidden or named as unfinished."""
    with os.scandir(folder) as entries:
        return sorted(
            entry.path
            for entry in entries
            if entry.is_file()
            and not entry.name.startswith(".")
            and not entry.name.lower().endswith(_UNFINISHED)
        )


@dataclass
class _Sighting:
    stamp: list[int]
    since: float
    is_cut: bool | None = None
    is_settled: bool = False
    """Whether this version of the file has been yielded, or warned of."""


def watch(folders: Sequence[str]) -> Iterator[str]:
    """Yield each version of each file once it is complete, for ever.

    A file is complete when it has been still for a second, no program is known to have it open for
    writing, and it is as long as its NITF headers say.
    """
    seen: dict[str, _Sighting] = {}
    while True:
        paths = [path for folder in folders for path in files_in(folder)]
        seen = {path: seen[path] for path in paths if path in seen}
        for path in paths:
            is_ready = False
            with contextlib.suppress(FileNotFoundError):
                stamp = stamp_of(os.stat(path))
                if path not in seen or seen[path].stamp != stamp:
                    seen[path] = _Sighting(stamp, time.monotonic())
                is_ready = _has_become_complete(path, seen[path])
            if is_ready:
                yield path
        time.sleep(_POLL_SECONDS)


def _has_become_complete(path: str, sighting: _Sighting) -> bool:
    still = time.monotonic() - sighting.since
    if sighting.is_settled or still < _QUIET_SECONDS or is_being_written(path):
        return False
    if sighting.is_cut is None:
        sighting.is_cut = _is_cut(path)
    sighting.is_settled = not sighting.is_cut or still > _SECONDS_BEFORE_WARNING
    if sighting.is_cut and sighting.is_settled:
        diagnostics.warn(f"{path} is shorter than its headers say, so it waits to be completed")
    return not sighting.is_cut


def _is_cut(path: str) -> bool:
    from nitfstream.pipeline.metadata import read_metadata

    try:
        with diagnostics.collecting():
            read_metadata(path)
    except (NitfError, OSError) as error:  # Any other fault is for the receiver to name.
        return isinstance(error, TruncatedError)
    return False
