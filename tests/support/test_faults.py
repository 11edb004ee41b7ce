import ast
from pathlib import Path

import pytest

from dataprovider import batches
from tests.support import faults


def test_a_name_that_has_gone_cannot_be_replaced():
    with pytest.raises(AssertionError, match="has no _RENAMED"):
        faults.inject(batches, "_RENAMED", 1)


def assignments_to_our_code(source):
    nodes = list(ast.walk(ast.parse(source)))
    imported = {
        alias.asname or alias.name
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dataprovider")
        for alias in node.names
    }
    assigned = (it for it in nodes if isinstance(it, ast.Attribute) and type(it.ctx) is ast.Store)
    return [name for name in map(ast.unparse, assigned) if name.split(".")[0] in imported]


def test_no_test_replaces_our_code_by_a_plain_assignment():
    assert assignments_to_our_code("from dataprovider import x\nx.y._z = 1") == ["x.y._z"]
    sources = {path: path.read_text() for path in Path(__file__).parents[1].rglob("*.py")}
    found = {path: assignments_to_our_code(source) for path, source in sources.items()}
    assert {path: names for path, names in found.items() if names} == {}
