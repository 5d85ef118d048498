"""What a converted file's header can say before its segments have come."""

from collections import Counter

from nitfstream.format import trailer
from nitfstream.format.clevel import LEVELS, UNLIMITED
from nitfstream.format.header import NITF20, Header
from nitfstream.format.segments import Entry, SegmentKind
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.editing import Editor
from nitfstream.rewrite.overflow import may_be_overflow
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest
from nitfstream.writer.output import Facilities

# Some producers leave off TXSHDL or miscount DESSHL. The copy has the whole subheader.
_SHORT_SUBHEADERS = {(SegmentKind.TEXT, 277), (SegmentKind.DES, 196), (SegmentKind.DES, 207)}


def composer_for(
    file: FileSoFar,
    header: Header,
    editor: Editor,
    borrowed: Facilities,
    *,
    copies_all: bool,
    drops_tres: bool,
    must_wait: bool,
) -> Composer:
    """The output starts at once if its segments can be counted. If not, it is spooled."""
    known = file.foreseen or file.first
    kept = [e for e in known._entries if editor.keeps(e.kind, e.number) and not file.is_trailer(e)]
    # An overflow DES goes with its owner, or with its last TRE, and only its subheader tells.
    may_lose_des = (drops_tres or editor.drops_segments) and any(map(may_be_overflow, kept))
    may_lack_trailer = file.trailer and file.first._is_complete and not file.foreseen
    waits = must_wait or may_lose_des or may_lack_trailer or editor.may_spill
    counts = None if waits else Counter(entry.kind for entry in kept)

    # A plain file stays plain on a pipe if every length stays as it is, and so does its level.
    keeps_all = copies_all and not editor.drops_segments
    keeps_lengths = keeps_all and not (
        editor.may_resize_later_subheaders or any(map(_is_short, kept[1:]))
    )
    stays_plain = keeps_lengths and known._is_complete and not (waits or borrowed.seekable)
    # NITF 2.0 has levels of its own, which the table of 2500C only approximates.
    is_level_kept = keeps_all and header.version == NITF20 and header.clevel is not None
    manifest = Manifest(
        header,
        counts,
        copied=True,
        fixed_level=is_level_kept or "clevel" in editor.settings(None, 0),
        least_level=header.clevel if keeps_all and header.clevel in (*LEVELS, UNLIMITED) else 0,
    )
    if stays_plain and len(kept) > 1:
        manifest.foretell(kept)
    composer = Composer(manifest, borrowed)
    composer.wants_trailer = not known._is_complete
    # A trailer that reaches past the file header may bring the first image's late values.
    if not file.is_settled and file.trailer and file.trailer.data:
        composer.repeats_subheader = trailer.reach(file.trailer) > len(bytes(file.first))
    return composer


def _is_short(entry: Entry) -> bool:
    return (entry.kind, entry.subheader) in _SHORT_SUBHEADERS
