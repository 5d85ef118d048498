import ast
import subprocess
import sys

import pytest

import nitfstream
from tests.support import ROOT


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse((ROOT / "nitfstream" / "__init__.py").read_text())
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    declared = {alias.asname: node.module for node in imports for alias in node.names}
    assert declared == {name: f"nitfstream.{home}" for name, home in nitfstream._HOMES.items()}


def test_importing_the_package_loads_nothing_else_yet_lists_every_name():
    program = (
        "import sys; before = set(sys.modules); import nitfstream;"
        "assert {*nitfstream.__all__, '__version__'} <= set(dir(nitfstream));"
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert loaded.split() == ["nitfstream"]


def test_importing_everything_leaves_the_builtin_open():
    assert "open" not in nitfstream.__all__
    assert "open" in dir(nitfstream)


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="raed"):
        _ = nitfstream.raed
