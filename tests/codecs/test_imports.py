"""A codec loads its libraries when it needs them, and never another codec's code."""

import subprocess
import sys

import pytest

PACKAGES = {"bilevel", "jpeg", "jpeg2000", "vq"}


@pytest.mark.parametrize(
    ("ic", "package"),
    [("NC", None), ("C1", "bilevel"), ("C5", "jpeg"), ("C4", "vq"), ("C8", "jpeg2000")],
)
def test_a_codec_loads_only_its_own_modules(ic, package):
    script = (
        "import sys; from nitfstream import codecs\n"
        f"codecs.splitter({ic!r}); print(*sys.modules)\n"
        f"codecs.encoder_factory({ic!r}); print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    reading, writing = (set(line.split()) for line in output.splitlines())
    assert f"nitfstream.codecs.{package}.encode" not in reading
    assert {name for name in PACKAGES if f"nitfstream.codecs.{name}" in writing} <= {package}
    assert not writing & {"PIL", "imagecodecs", "simplejpeg"}
