"""What the manual says that each layout was checked against."""

import re
from pathlib import Path

MANUAL = (Path(__file__).parents[2] / "docs/reference/tre-layouts.md").read_text("utf-8")
_ROWS = re.findall(r"^\| (.+?) \| (`.+`) \|$", MANUAL.split("## Shipped layouts")[1], re.M)
CHECKED_AGAINST = {check: re.findall("`(.+?)`", names) for check, names in _ROWS}
# The manual picks the layouts, as each release of GDAL knows more of them, some only in part.
IN_GDAL = {name for check, names in CHECKED_AGAINST.items() if "GDAL" in check for name in names}
