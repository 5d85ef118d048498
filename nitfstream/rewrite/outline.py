"""What a converted file's header can say before its segments have come."""

from collections import Counter

from nitfstream.format import trailer
from nitfstream.format.header import Header
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.editing import Editor
from nitfstream.rewrite.overflow import may_be_overflow
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest
from nitfstream.writer.output import Facilities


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
    keeps_lengths = copies_all and not (editor.drops_segments or editor.may_resize_later_subheaders)
    stays_plain = keeps_lengths and known._is_complete and not (waits or borrowed.seekable)
    is_level_set = "clevel" in editor.settings(None, 0)
    manifest = Manifest(header, counts, copied=True, fixed_level=is_level_set)
    if stays_plain and len(kept) > 1:
        manifest.foretell(kept)
    composer = Composer(manifest, borrowed)
    composer.wants_trailer = not known._is_complete
    # A trailer that reaches past the file header may bring the first image's late values.
    if not file.is_settled and file.trailer and file.trailer.data:
        composer.repeats_subheader = trailer.reach(file.trailer) > len(bytes(file.first))
    return composer
