"""A folder with a small pool, in which to try one file after another."""

import json
import shlex
from types import SimpleNamespace

import pytest

from tests.support.commands import run_here

DECLARED = """
[pools.p.users]
ann = { valuation = "top_k", k = 1 }
bob = { valuation = "top_k", k = 1 }
"""
OPEN = '[pools.p]\ndefault = { valuation = "top_k", k = 1 }\n'
CATALOG = DECLARED + '[pools.p.catalog]\nfile = "catalog.csv"\n'
WIDE = "id,ann,bob\np1,0.9,0.6\np2,0.2,0.8\n"
RIGHT = [("p1", "ann", 0.9), ("p2", "bob", 0.8)]
NUMBERED = [("1", "ann", 0.9), ("2", "bob", 0.8)]


class Folder:
    def __init__(self, path):
        self.path = path
        self.write("catalog.csv", "user,kind,offer\nann,red shoes,0.9\nbob,green tea,0.8\n")

    def write(self, name, content):
        (self.path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    def run(self, command, status=0, input=""):
        stdin = input if isinstance(input, bytes) else input.encode()
        result = run_here(shlex.split(command), self.path, input=stdin)
        out, err = result.stdout.decode(), result.stderr.decode()
        assert result.returncode == status, err
        return SimpleNamespace(out=out, err=err)

    def replay(self, content, flags="", pool=DECLARED, name="log.csv", status=0):
        """`content` is None for a file that is already there. `won` has each decision."""
        self.write("a.toml", pool)
        if content is not None and name != "-":
            self.write(name, content)
        command = f"replay a.toml {name} --decisions - --json {flags}"
        result = self.run(command, status, content if name == "-" else "")
        decisions = map(json.loads, result.out.splitlines())
        result.won = [(each["id"], each["user"], each["gain"]) for each in decisions]
        return result


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Folder(tmp_path)
