"""The library touches no file, clock, socket or adapter."""

import ast
from pathlib import Path

import pytest

import allocator

ALLOWED_IMPORTS = {
    *("allocator", "msgspec", "numpy", "array", "bisect", "collections", "copy", "dataclasses"),
    *("difflib", "functools", "heapq", "inspect", "itertools", "math", "numbers", "operator"),
    *("random", "re", "typing", "unicodedata", "zlib", "highspy", "contextlib", "decimal"),
    *("librt", "mypy_extensions", "rapidfuzz", "importlib", "pickle", "sys"),
}
FORBIDDEN_CALLS = {"open", "print", "input", "exec", "eval", "__import__"}


def impurities(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            yield from (m for m in modules if (m or "").split(".")[0] not in ALLOWED_IMPORTS)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) in FORBIDDEN_CALLS:
            yield node.func.id


def test_the_library_is_pure():
    files = list(Path(allocator.__file__).parent.rglob("*.py"))
    assert len(files) > 20
    assert [(file.name, found) for file in files for found in impurities(file.read_text())] == []


@pytest.mark.parametrize("source", ["import time", "from adapters.bus import x", "open('f')"])
def test_the_check_notices(source):
    assert list(impurities(source))
