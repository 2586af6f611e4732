"""The library touches no file, clock, socket or adapter. It only looks up time zones by name."""

import ast
from pathlib import Path

import pytest

import allocator

ALLOWED_IMPORTS = {
    *("allocator", "msgspec", "numpy", "array", "bisect", "collections", "copy", "dataclasses"),
    *("difflib", "functools", "heapq", "inspect", "itertools", "math", "numbers", "operator"),
    *("random", "re", "typing", "unicodedata", "zlib", "highspy", "contextlib", "decimal"),
    *("librt", "mypy_extensions", "rapidfuzz", "importlib", "pickle", "sys", "datetime", "ortools"),
}
FORBIDDEN_CALLS = {"open", "print", "input", "exec", "eval", "__import__"}
# What `datetime` reads the clock or the machine's time zone with.
FORBIDDEN_METHODS = {"now", "utcnow", "today", "astimezone", "fromtimestamp"}


def impurities(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            yield from (m for m in modules if (m or "").split(".")[0] not in ALLOWED_IMPORTS)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) in FORBIDDEN_CALLS:
            yield node.func.id
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in FORBIDDEN_METHODS:
            yield node.func.attr


def test_the_library_is_pure():
    files = list(Path(allocator.__file__).parent.rglob("*.py"))
    assert len(files) > 20
    assert [(file.name, found) for file in files for found in impurities(file.read_text())] == [
        ("schedule.py", "zoneinfo")
    ]


@pytest.mark.parametrize(
    "source", ["import time", "from adapters.bus import x", "open('f')", "datetime.now()"]
)
def test_the_check_notices(source):
    assert list(impurities(source))
