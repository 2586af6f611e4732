"""The documentation's examples run, and its links lead somewhere."""

import doctest
import functools
import json
import os
import random
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from adapters.config import schema
from allocator import Budget, Linear, Pool
from tests.support.processes import ALLOCATOR, ROOT, need, wait_for
from tests.support.site import fetch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "pycon")], ids=lambda page: page.name
)
def test_python_examples(page):
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert (failed, attempted > 0) == (0, True)


def test_the_readme_session(site):
    """Each line shown under a command must appear in its output. Only the ports differ."""
    ports = {
        "ALLOCATOR_MQTT_LISTEN": f"127.0.0.1:{site.port}",
        "ALLOCATOR_HTTP_LISTEN": f"127.0.0.1:{site.http_port}",
    }
    site.config.unlink()
    waiting = []
    for step in "".join(blocks(ROOT / "README.md", "console")).split("$ ")[1:]:
        line, *shown = step.splitlines()
        program, *arguments = shlex.split(line.removesuffix("&"))
        command = (
            [ALLOCATOR]
            if program == "allocator"
            else [need(program), "-h", "127.0.0.1", "-p", site.port]
        )
        if program == "mosquitto_sub":
            command = [need("stdbuf"), "-oL", *command, "-d"]
        process = site.spawn([*command, *arguments], env=ports)
        if program == "mosquitto_sub":
            # A retained message may come before the SUBACK, and end the program.
            wait_for(lambda done=process: re.search("Subscribed|received PUBLISH", done.output))
        if "serve" in arguments:
            wait_for(lambda: fetch(f"http://127.0.0.1:{site.http_port}/-/ready")[0] == 200)
        elif not line.endswith("&"):
            assert process.wait() == 0, process.output
        if program == "mosquitto_pub":
            waiting[-1][0].wait_for_output('"seq":11')
        waiting += [(process, text) for text in shown]
    assert len(waiting) >= 5
    for process, text in waiting:
        process.wait_for_output(text)


@pytest.mark.parametrize("name", ["ads", "dispatch", "llm", "reviewers", "subcarriers"])
@pytest.mark.system
def test_a_guide_shows_what_its_commands_print(site, name):
    """Each part of a line shown, between any `...`, must be in the command's output."""
    steps = "".join(blocks(ROOT / "docs" / f"guide-{name}.md", "console")).split("$ ")[1:]
    assert len(steps) >= 2
    site.config.unlink()
    if name == "subcarriers":
        shutil.copytree(ROOT / "docs/examples" / name, site.path, dirs_exist_ok=True)
    env = {
        "ALLOCATOR_MQTT_LISTEN": f"127.0.0.1:{site.port}",
        "ALLOCATOR_HTTP_LISTEN": f"127.0.0.1:{site.http_port}",
        "PATH": f"{Path(ALLOCATOR).parent}:{os.environ['PATH']}",
        "no_proxy": "127.0.0.1",
        "COLUMNS": "200",
    }

    def missing(line, shown):
        process = site.spawn(["sh", "-c", line.replace("8464", str(site.http_port))], env)
        assert process.wait() == 0, process.output
        printed = " ".join(process.output.split())
        parts = [" ".join(part.split()) for text in shown for part in text.split("...")]
        return [(part, printed) for part in parts if part not in printed]

    for step in steps:
        line, *shown = step.replace("\\\n", "").splitlines()
        if line.startswith("curl"):
            need("curl")
        if line.endswith("&"):
            site.spawn(shlex.split(line.removesuffix("&")), env)
            wait_for(lambda: fetch(f"http://127.0.0.1:{site.http_port}/-/ready")[0] == 200)
        elif line.startswith("allocator report"):
            # The solver's process adds an epoch's final figures a moment after its end.
            again = functools.partial(missing, line, shown)
            wait_for(lambda again=again: not again(), again)
        else:
            assert missing(line, shown) == []


def test_the_readme_shows_real_messages():
    arrival, *answers = map(json.loads, blocks(ROOT / "README.md", "json")[0].split("\n\n"))
    pool = Pool({"acme": Budget(0.4), "globex": Linear()}, name="ads")
    made = pool.allocate(arrival["offers"], id=arrival["id"]), pool.tighten()
    assert answers == json.loads(msgspec.json.encode(made))


def test_the_example_of_choosing_makes_budgets_last_the_day(site):
    site.configure(blocks(ROOT / "docs/choosing.md", "toml")[0])
    rng, count = random.Random(0), 6000
    offers = [{f"u{u}": rng.uniform(0.1, 1) for u in rng.sample(range(9), 4)} for _ in range(count)]
    log = [{"at": 86_400 * (1 + n / count), "offers": each} for n, each in enumerate(offers)]
    decisions = site.run(
        "replay", site.config, site.write("day.jsonl", log), "--decisions", "-"
    ).out
    won = [each for each in map(json.loads, decisions.splitlines()) if each["gain"]]
    last = {winner["user"]: each["seq"] for each in won for winner in each["winners"]}
    assert min(last.values()) > 0.9 * count
    assert sum(winner["gain"] for each in won for winner in each["winners"]) > 0.99 * 900


def test_an_example_overwrites_nothing(site):
    assert "nothing was written" in site.run("init", "--example", "ads", status=2).err
    assert not (site.path / "bids.csv").exists()
    assert "dispatch" in site.run("init", "new", "--example", "taxis", status=2).err


@pytest.mark.system
def test_the_producer_and_the_consumer(site):
    examples, broker = ROOT / "docs" / "examples", ("127.0.0.1", site.use_mosquitto().port)
    consumer = site.spawn([sys.executable, examples / "consumer.py", *broker, "won.sqlite"])
    consumer.wait_for_output("listening")
    producer = site.spawn([sys.executable, examples / "producer.py", *broker, "a"])
    producer.wait_for_output("no answer yet")
    site.serve()
    assert producer.wait() == 0
    for id in "ab":
        assert site.spawn([sys.executable, examples / "producer.py", *broker, id]).wait() == 0
    consumer.wait_for_output("2 b")
    assert consumer.output.splitlines() == ["listening", "1 a globex", "2 b globex"]


def test_configurations_are_valid(site):
    site.write("bidders.csv", "Advertiser,Keyword,Bid Value,Budget\nacme,shoes,0.5,10\n")
    site.write("mine.py", "def Saturating(held, cap): return min(cap, sum(held))\n")
    examples = [block for page in PAGES for block in blocks(page, "toml") if "[pools." in block]
    assert len(examples) >= 4
    for example in examples:
        site.run("check", site.write("example.toml", example))


def test_every_key_and_command_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    sections = [
        f.type for f in msgspec.structs.fields(schema.File) if isinstance(f.default, msgspec.Struct)
    ]
    keys = [key for section in [*sections, schema.Pool] for key in section.__struct_fields__]
    assert [key for key in keys if not re.search(rf"`(\w+\.)?{key}`", text)] == []
    listing = subprocess.run([ALLOCATOR, "--help"], capture_output=True, text=True).stdout
    commands = re.findall(r"^  (\w+)", listing.split("Commands:")[1], re.MULTILINE)
    assert len(commands) >= 8
    assert [name for name in commands if f"| `{name} " not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], link
