"""How messages are put, so that each reads as a sentence without the place that goes before it."""

from collections.abc import Iterable

# A message that starts with one of these goes on from the name of its field.
_VERBS = ("is", "has", "ends", "may", "applies", "belongs", "puts")


def sentence(message: str, field: str | None) -> str:
    """Give a subject to a message that starts with its verb. Any other stays as it is.

    Code that judges a value seldom knows the name of its field, so it says "is blank", "got 3" of
    a caller's value, or "found 3" of a file's. Every error and finding passes through here.
    """
    verb = message.partition(" ")[0]
    if verb == "got":
        return f"the field {field} {message}" if field else f"the call {message}"
    if verb == "found":
        return f"the check of {field} {message}" if field else f"the check {message}"
    return f"{field} {message}" if field and verb in _VERBS else message


def opens_with(message: str, field: str | None) -> bool:
    """Whether the field is the subject of the message."""
    return message.removeprefix("the field ").startswith(f"{field} ")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name, such as "; did you mean ftitle?", or nothing.

    Of a known name such as "image.isorce", only the part after the dot is compared.
    """
    import difflib

    by_lower = {each.lower().rpartition(".")[2]: each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def counted(number: int, noun: str) -> str:
    """Such as "1 band" or "1,024 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
