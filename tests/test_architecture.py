import ast
import subprocess
import sys

import pytest

import nitfstream
from tests.support import ROOT, image_file

# A module imports only from its own part, and from parts in the rows below.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["jobs"],
    ["export", "validation", "rewrite"],
    ["importing"],
    ["streams"],
    ["transport"],
    ["raster"],
    ["parser", "writer"],
    ["codecs"],
    ["format"],
    ["limits", "notices"],
    ["errors"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
MODULES = sorted((ROOT / "nitfstream").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def part_of(path):
    return path.relative_to(ROOT / "nitfstream").parts[0].removesuffix(".py")


def test_imports_point_down():
    for path in MODULES:
        parts = {name.split(".")[1] for name in imports(path) if name.startswith("nitfstream.")}
        upwards = [p for p in parts - {part_of(path)} if DEPTH[p] <= DEPTH[part_of(path)]]
        assert not upwards, path


def test_the_cores_know_nothing_of_sockets_or_loops():
    for path in MODULES:
        if DEPTH[part_of(path)] >= DEPTH["parser"]:
            libraries = {name.split(".")[0] for name in imports(path)}
            assert not libraries & {"anyio", "asyncio", "socket", "httpx"}, path


def test_info_loads_no_heavy_library(tmp_path):
    (tmp_path / "a.ntf").write_bytes(image_file(b"x", 1, 1, ic="C3"))
    command = [sys.executable, "-X", "importtime", "-m", "nitfstream", "info", tmp_path / "a.ntf"]
    log = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "click" in loaded
    assert not loaded & {"imagecodecs", "PIL", "tifffile", "httpx", "fsspec", "xarray", "anyio"}


@pytest.mark.parametrize("name", nitfstream.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(nitfstream, name)
    assert any(name in page.read_text() for page in (ROOT / "docs").glob("*.md"))
