"""How much room text takes, whichever font stands in for the one that a metafile names.

CHARACTER HEIGHT is the height of a capital (2301A 5.1.1.4.2), and nothing gives a width. Producers
frame their captions, and work out SBND2, as if that height were the font's em. So letters here have
the full height but that narrower width, which keeps a caption inside the frame drawn round it.
"""

from typing import Literal, NamedTuple, Self, TypeAlias

Family: TypeAlias = Literal["sans-serif", "serif", "monospace"]

DESCENT = 0.3
"""How far letters reach below the baseline, for a capital of height 1."""

# Characters by their advance in Helvetica, in ems. Any other is as wide as a digit.
_BY_ADVANCE = {
    0.22: "'ijl",
    0.28: " !,./:;I[\\]ft|",
    0.34: '"()*-`r{}',
    0.50: "J^cksvxyz",
    0.60: "+<=>FTZ~",
    0.67: "&ABEKPSVXY",
    0.72: "CDHNRUw",
    0.78: "GOQ",
    0.83: "Mm",
    0.95: "%@W",
}
_ADVANCES = {letter: advance for advance, letters in _BY_ADVANCE.items() for letter in letters}
_DIGIT = 0.556
_FIXED_PITCH = 0.6
_SERIF_NARROWING = 0.92
_BOLD_WIDENING = 1.06


class Font(NamedTuple):
    family: Family = "sans-serif"
    is_bold: bool = False
    is_italic: bool = False

    @classmethod
    def named(cls, name: str) -> Self:
        """The nearest to a name of the FONT LIST, such as TIMES_BOLD or HERSHEY/SIMPLEX_SCRIPT."""

        def says(*parts: str) -> bool:
            return any(part in name.upper() for part in parts)

        family: Family = "serif" if says("TIMES", "COMPLEX", "TRIPLEX") else "sans-serif"
        return cls(
            "monospace" if says("COURIER") else family,
            says("BOLD", "DUPLEX", "TRIPLEX"),
            says("ITALIC", "OBLIQUE", "SCRIPT"),
        )

    def advance(self, letter: str) -> float:
        """How far a letter moves the pen, for a capital of height 1."""
        if self.family == "monospace":
            return _FIXED_PITCH
        advance = _ADVANCES.get(letter, _DIGIT) * (_BOLD_WIDENING if self.is_bold else 1)
        return advance * (_SERIF_NARROWING if self.family == "serif" else 1)
