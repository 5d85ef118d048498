"""How the fields of the security group depend on one another (2500C table A-1)."""

from collections.abc import Sequence

from nitfstream.format.marking import CLASSIFICATION_NAMES, classification, rank, security_field
from nitfstream.format.rules.findings import Findings, Part

_NEED_A_SYSTEM = (
    *("code", "rel", "dctp", "dcdt", "dcxm", "dg", "dgdt"),
    *("cltx", "catp", "caut", "crsn", "srdt", "ctln"),
)
# Each field, and the declassification types that call for it.
_CALLED_FOR = {
    "dcdt": ("DD",),
    "dcxm": ("X",),
    "dg": ("GD", "GE"),
    "dgdt": ("GD",),
    "cltx": ("DE", "GE"),
}


def check(part: Part) -> Findings:
    if part.is_legacy:
        return

    def name(suffix: str) -> str:
        return security_field(part.header.kind, suffix).upper()

    def value(suffix: str) -> str:
        return str(part.header.stored(name(suffix).lower()).decode("latin-1").strip(" "))

    levels = list(CLASSIFICATION_NAMES)
    level, action = value("clas"), value("dctp")
    if not value("clsy"):
        if level in levels[1:]:
            message = f"is blank, but {name('clas')} is {level}, which needs a system such as US"
            yield part.error(name("clsy"), message)
        elif filled := next(filter(value, _NEED_A_SYSTEM), None):
            yield part.error(name("clsy"), f"is blank, but {name(filled)} is filled in")
    for suffix, actions in _CALLED_FOR.items():
        if action in actions and not value(suffix):
            yield part.error(name(suffix), f"is blank, but {name('dctp')} is {action}")
        elif action not in actions and value(suffix) and suffix != "cltx":
            wanted = " or ".join(actions)
            message = f"is {value(suffix)!a}, but applies only if {name('dctp')} is {wanted}"
            yield part.warning(name(suffix), message)
    if level in levels and value("dg") in levels[levels.index(level) :]:
        yield part.warning(
            name("dg"), f"is {value('dg')}, and {value('dg')} is no downgrade from {level}"
        )
    if value("catp") and not value("caut"):
        yield part.warning(name("caut"), f"is blank, but {name('catp')} is filled in")


def check_file(file: Part, segments: Sequence[Part]) -> Findings:
    header = file.header
    known = [part for part in segments if classification(part.header) in CLASSIFICATION_NAMES]
    highest = max([file, *known], key=lambda part: rank(part.header))
    if highest is not file:
        level = classification(highest.header)
        yield file.error("fsclas", f"is {header.fsclas}, but {highest.name} is marked {level}")
    if header.fscpys and (header.fscop or 0) > header.fscpys:
        yield file.warning("fscop", f"is copy {header.fscop} of only {header.fscpys}")
