import ast
import collections
import graphlib
import re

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
    ["errors", "frozen"],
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
        assert parts <= {"transport", "errors", "limits", "diagnostics", "spool", "frozen"}, path


def functions(path):
    return [
        node
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
    ]


def classes(path):
    return [
        node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ClassDef)
    ]


def words(node):
    return set(re.findall(r"\w+", ast.unparse(node)))


def asks_what_it_was_given(node, types, *, is_transport):
    """Return whether a node tests for a kind of source or sink, by type, method or scheme."""
    match node:
        case ast.Call(ast.Name("isinstance"), [_, kinds]) | ast.MatchClass(kinds):
            return bool(words(kinds) & types)
        case ast.Call(ast.Name("as_link" | "path_of")):
            return True
        case ast.Call(ast.Name("hasattr"), [_, ast.Constant("read" | "write" | "sendall")]):
            return not is_transport
        case ast.Constant("://") | ast.Attribute(attr="scheme"):
            return not is_transport
    return False


def test_only_as_source_and_as_sink_ask_what_they_were_given():
    transport = ROOT / "nitfstream" / "transport"
    types = {"Link", "PathLike", "TextIOBase", "ByteSource", "ByteSink"}
    for node in classes(transport / "sources.py") + classes(transport / "sinks.py"):
        if any(words(base) & types for base in node.bases):
            types.add(node.name)
    askers = {
        f"{module_name(path).removeprefix('nitfstream.')}.{function.name}"
        for path in MODULES
        if path != transport / "link.py"
        for function in functions(path)
        for node in ast.walk(function)
        if asks_what_it_was_given(node, types, is_transport=part_of(path) == "transport")
    }
    assert askers == {
        "transport.sources.as_source",
        "transport.sinks.as_sink",
        # These choose no way to read or write.
        "transport.descriptors.path_of_open",  # Asks whether an open file's name is a path.
        "cli.options.link_to",  # Refuses --spool where no upload would use it.
        "cli.options._gets_headers",  # Keeps --header for the HTTP requests that it is meant for.
        "receiver.settings.destination",  # Refuses an output that is no folder of any kind.
        "receiver.tus._own_url",  # Writes the receiver's own address.
        # These look at an address to listen on, which is neither a source nor a sink.
        "cli.receive._check_security",
        "cli.receive._monitor_address",
        "cli.receive._url",
        "cli.receive.command",
        "xarray_backend.guess_can_open",  # Answers xarray about an object that may be no source.
    }


def test_no_class_name_has_two_meanings():
    homes = collections.defaultdict(list)
    for path in MODULES:
        for node in classes(path):
            homes[node.name.lstrip("_")].append(module_name(path))
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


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
    pages = [page for page in (ROOT / "docs").rglob("*.md") if page.name != "python.md"]
    assert any(name in page.read_text("utf-8") for page in pages)
