import ast
import graphlib

import pytest

import nitfstream
from tests.support import ROOT

# A module imports only from its own part, and from parts in the rows below.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["receiver", "xarray_backend"],
    ["importing"],
    ["export", "validation", "rewrite"],
    ["pipeline"],
    ["transport"],
    ["raster"],
    ["parser", "writer"],
    ["codecs"],
    ["format"],
    ["spool"],
    ["limits", "diagnostics"],
    ["errors"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
MODULES = sorted((ROOT / "nitfstream").rglob("*.py"))


def imports(path, at_run_time=False):
    tree = ast.parse(path.read_text())
    for node in ast.walk(tree):
        if at_run_time and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def home_of(name, homes):
    """The module that an imported name is, or is defined in."""
    return next((each for each in (name, name.rpartition(".")[0]) if each in homes), None)


def part_of(path):
    return path.relative_to(ROOT / "nitfstream").parts[0].removesuffix(".py")


def test_imports_point_down():
    for path in MODULES:
        parts = {name.split(".")[1] for name in imports(path) if name.startswith("nitfstream.")}
        upwards = [p for p in parts - {part_of(path)} if DEPTH[p] <= DEPTH[part_of(path)]]
        assert not upwards, path


def test_no_modules_import_one_another_in_a_circle():
    homes = {module_name(path): path for path in MODULES}
    graph = {
        name: {home_of(imported, homes) for imported in imports(path, at_run_time=True)}
        - {name, None}
        for name, path in homes.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_transport_knows_no_nitf():
    for path in (path for path in MODULES if part_of(path) == "transport"):
        parts = {name.split(".")[1] for name in imports(path) if name.startswith("nitfstream.")}
        assert parts <= {"transport", "errors", "limits", "diagnostics", "spool"}, path


def test_no_subpackage_has_the_name_of_a_public_function():
    assert not DEPTH.keys() & set(nitfstream.__all__)


def test_tests_share_code_only_through_their_support_package():
    for path in (ROOT / "tests").rglob("*.py"):
        shared = [name for name in imports(path) if name.startswith("tests.")]
        assert all(name.startswith("tests.support") for name in shared), path


def test_the_cores_know_nothing_of_sockets_or_loops():
    for path in MODULES:
        if DEPTH[part_of(path)] >= DEPTH["parser"]:
            libraries = {name.split(".")[0] for name in imports(path)}
            assert not libraries & {"anyio", "asyncio", "socket", "httpx"}, path


@pytest.mark.parametrize("name", nitfstream.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(nitfstream, name)
    assert any(name in page.read_text() for page in (ROOT / "docs").glob("*.md"))
