import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from adapters.cli.demo.run import reserve_port
from allocator.engine import engine
from tests.support.processes import ROOT, need


def test_help_and_version_load_none_of_the_machinery(site):
    result = site.run("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}, as_process=True)
    assert all(name in result.out for name in ("demo", "serve", "replay", "verify", "export"))
    assert "numpy" not in result.err
    built = "interpreted" if engine.__file__.endswith(".py") else "compiled"
    assert site.run("--version", as_process=True).out == f"allocator 0.2.0 ({built})\n"


def test_the_package_under_test_is_the_one_that_was_built():
    built = os.environ.get("PYTHONPATH", str(ROOT)).split(os.pathsep)[0]
    assert Path(engine.__file__).is_relative_to(built)


def test_init_writes_what_works_and_overwrites_nothing(site):
    site.run("init", "new folder")
    config = "new folder/allocator.toml"
    assert "3 users (1 budget, 1 top_k, 1 coverage)" in site.run("check", config).out
    assert "10 arrivals" in site.run("replay", config, "new folder/arrivals.jsonl").out
    assert "exists" in site.run("init", "new folder", status=2).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "absent.toml"], "cannot read absent.toml"),
        (["check", "."], "cannot read ."),
        (["serve", "bad.toml"], "pools.ads.polcy: unknown key; did you mean 'policy'?"),
        (["serve", "allocator.toml", "--broker", "localhost"], "mqtt.url"),
        (["export", "allocator.toml"], "there is no journal"),
        (["replay", "allocator.toml", "-", "--decisions", "no/such/folder"], "cannot write"),
        (["replay", "allocator.toml", "-", "--encoding", "klingon"], "unknown encoding"),
        (["send", "allocator.toml", "-", "--batch", "0"], "--batch"),
        (["demo", "--scenario", "nope"], "--scenario"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(site, arguments, words):
    site.write("bad.toml", "[pools.ads]\npolcy = 1")
    assert words in site.run(*arguments, status=2).err


def test_the_demo_s_port_stays_taken_until_its_broker_listens():
    address = ("127.0.0.1", reserve_port())
    with socket.socket() as other, pytest.raises(OSError, match="in use"):
        other.bind(address)
    socket.create_server(address).close()


@pytest.mark.system
@pytest.mark.parametrize("scenario", ["ads", "wireless", "coverage"])
def test_the_demo_is_seeded_and_ignores_the_environment(site, scenario):
    elsewhere = {"ALLOCATOR_STATE_DIRECTORY": "real", "ALLOCATOR_MQTT_URL": "mqtt://127.0.0.1:1"}
    runs = [
        site.run("demo", "--scenario", scenario, "--duration", 1, env=elsewhere) for _ in range(2)
    ]
    assert f"Pool {scenario}, epoch 1: 300 arrivals" in runs[0].out
    assert runs[0].out.splitlines()[-5:] == runs[1].out.splitlines()[-5:]
    assert not (site.path / "real").exists()


@pytest.mark.system
@pytest.mark.timeout(400)
def test_installed_from_a_git_url_with_no_compiler_the_demo_runs_anywhere(tmp_path, monkeypatch):
    """pip builds a wheel on the way. `make test` builds one with a compiler, by the same hook."""
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.delenv("PYTHONPATH", raising=False)

    def run(*command, cwd=tmp_path):
        return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True).stdout

    source, git = tmp_path / "source", need("git")
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "state", "build")
    )
    run(git, "init", "-q", cwd=source)
    run(git, "add", ".", cwd=source)
    run(
        git,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "-qm",
        "all",
        cwd=source,
    )
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    pip = sys.executable, "-m", "pip", "--python", "env/bin/python"
    run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", f"git+{source.as_uri()}")
    shutil.rmtree(source)
    assert "150 arrivals" in run("env/bin/allocator", "demo", "--duration", "0.5")
    assert "(interpreted)" in run("env/bin/allocator", "--version")
    assert "Wrote" in run("env/bin/allocator", "init")
