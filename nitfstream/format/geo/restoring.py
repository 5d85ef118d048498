"""Saying where an image lies when it comes back from another format with its old TREs.

The other format's own position is the true one, since it may have been edited there. The old
fields and TREs are kept, byte for byte, only where they still agree with it.
"""

from dataclasses import replace

from nitfstream.errors import UsageError
from nitfstream.format.geo import blocka, ichipb, lattice, plane, rpc
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.coordinates import corners_fault, icords_forms
from nitfstream.format.geo.place import TOLERANCE, Place
from nitfstream.format.geo.reading import pixel_rpc, read_position
from nitfstream.format.geo.statement import Statement
from nitfstream.format.geo.writing import Stated, miss, state

_SYSTEM_TAGS = ("GEOPSB", "PRJPSB")


def restore(place: Place, old: Statement, version: str) -> Stated:
    """An RPC counts as that of the full image if `old` has an ICHIPB and no RPC of its own."""
    model, losses = place.rpc, []
    if model and rpc.rpc(old.tres):
        outwards = ichipb.to_full_image(old)
        is_new = outwards and not rpc.is_same(model, pixel_rpc(old))
        model = rpc.in_other_pixels(model, outwards or plane.IDENTITY) if is_new else None
    try:
        old = state(Place(rpc=model), old, version).statement
    except UsageError as error:
        losses.append(f"dropped the RPC, which RPC00B cannot hold: {error}")

    position = replace(place, rpc=None)
    if _agree(old, position, version):
        return Stated(old, tuple(losses))
    file_tres = tuple(tre for tre in old.file_tres if tre.tag not in _SYSTEM_TAGS)
    bare = old.without(*lattice.TAGS, *_SYSTEM_TAGS, *[blocka.TAG] * blocka.is_current(old))
    bare = bare._replace(icords=None, igeolo=None, file_tres=file_tres)
    try:
        stated = state(position, bare, version, may_add_file_tres=True)
    except UsageError as error:
        stated = Stated(bare, (f"dropped the georeferencing: {error.message}",))
    return stated._replace(losses=(*losses, *stated.losses))


def _agree(old: Statement, place: Place, version: str) -> bool:
    found = read_position(old)
    if place.crs is None or found.crs is None or old.icords not in tuple(icords_forms(version)):
        return False
    if corners_fault(old.icords or "", old.igeolo or ""):
        return False  # A new file must spell it properly.
    if not (systems.is_known(found.crs) and systems.is_known(place.crs)):
        return found == place
    try:
        return miss(old, place) <= TOLERANCE
    except (ArithmeticError, ValueError):
        return False
