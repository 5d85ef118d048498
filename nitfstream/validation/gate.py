"""`Gate`: refuses a stream in which any header has a marking that is not on a list.

A marking is matched whole, as `Header.marking` shows it. The levels imply no order here: a system
that may hold SECRET may still not hold SECRET with a codeword, and only its operator knows.
"""

from collections.abc import Iterable, Iterator

from nitfstream.errors import MarkingError, UsageError
from nitfstream.format.header import Header
from nitfstream.format.security import CLASSIFICATION_NAMES, UNKNOWN_CLASSIFICATION
from nitfstream.parser.events import (
    BAD_TRAILER,
    Anomaly,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentStart,
)
from nitfstream.parser.state import NO_PIXELS
from nitfstream.pipeline.consumer import BuiltIn, Needs


class Gate(BuiltIn):
    """A consumer for `run` and `arun` that refuses a file by its security markings.

    It checks every header of every file in the stream, both as first sent and as a trailer
    replaces it, before any other consumer sees that header. After a refusal, the package's other
    consumers remove what they have written. `take` may also be given a `Parser`'s events.

    Args:
        accept: The markings that may pass, as `Header.marking` gives them. Each matches only
            itself, whatever its case: "SECRET" admits neither "SECRET//NF" nor "UNCLASSIFIED".

    Raises:
        UsageError: `accept` is empty, or has a text that is no marking.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]], fsclsy="US", fsctlh="FO")
        >>> gate = nitfstream.Gate(accept=["UNCLASSIFIED", "UNCLASSIFIED//FO"])
        >>> nitfstream.run(file.getvalue(), gate).header.marking
        'UNCLASSIFIED//FO'
    """

    needs = Needs(NO_PIXELS, every_file=True, is_gate=True, any_blocks=True)

    def __init__(self, accept: Iterable[str]) -> None:
        markings = [accept] if isinstance(accept, str) else list(accept)
        if not markings:
            raise UsageError("accept is empty, so every file would be refused")
        for marking in markings:
            if not (isinstance(marking, str) and _has_level(_folded(marking))):
                raise UsageError(
                    f"accept has {marking!r}, expected a marking that starts with one of "
                    + ", ".join(CLASSIFICATION_NAMES.values())
                )
        self._accepted = frozenset(map(_folded, markings))

    def take(self, event: Event, /) -> None:
        if isinstance(event, Anomaly) and event.code == BAD_TRAILER:
            raise MarkingError(
                f"the trailer cannot be read, so the true marking is unknown ({event.message})",
                offset=event.offset,
            )
        for place, header in _headers(event):
            if _folded(marking := header.marking) not in self._accepted:
                error = MarkingError(f"the marking {marking} is not accepted", segment=place)
                error.marking = marking
                raise error

    def finish(self, error: BaseException | None, /) -> None:
        pass


def _headers(event: Event) -> Iterator[tuple[str, Header]]:
    """Yield each header that an event brings, with its place for a message."""
    if isinstance(event, SegmentStart):
        yield f"{event.kind} {event.index}", event.header
    elif isinstance(event, FileStart):
        yield "file header", event.header
    elif isinstance(event, HeaderReplaced | FileEnd):
        # A followed file may have been patched in place, which only its `FileEnd` shows.
        where = " in the trailer" if isinstance(event, HeaderReplaced) else ""
        yield f"file header{where}", event.header
        for segment in event.segments:
            yield f"{segment.kind} {segment.index}{where}", segment.header


def _has_level(marking: str) -> bool:
    level = marking.partition("//")[0]
    return level in CLASSIFICATION_NAMES.values() or level.startswith(UNKNOWN_CLASSIFICATION)


def _folded(marking: str) -> str:
    return " ".join(marking.upper().split())
