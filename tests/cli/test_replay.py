import csv
import gzip
import json
import os
import pty
import resource
import subprocess

import pytest

from tests.support import datasets
from tests.support.processes import ALLOCATOR
from tests.support.site import arrivals

LINEAR = '[pools.ads]\ndefault = { valuation = "linear" }\n'


def decisions_of(site, log, *flags, **options):
    result = site.run(
        "replay", site.config, site.write("log.jsonl", log), "--decisions", "-", *flags, **options
    )
    return [json.loads(line) for line in result.out.splitlines()]


def test_bad_records_are_placed_and_duplicates_add_no_line(site):
    stream = arrivals(3)
    log = site.write("log.jsonl", [stream[0], {"id": "x", "offers": {"acne": 1}}, *stream])
    result = site.run("replay", site.config, log, "--json", "--decisions", "out.jsonl", status=1)
    assert "log.jsonl, line 2: unknown_user: no user 'acne'" in result.err
    report = json.loads(result.out)
    assert (report["rejected"], report["duplicates"], report["pools"]["ads"]["arrivals"]) == (
        1,
        1,
        3,
    )
    assert len((site.path / "out.jsonl").read_text().splitlines()) == 3


def test_a_long_plain_log_keeps_its_lines_ids_and_pools(site):
    site.configure("".join(f'[pools.{p}.users]\na = {{ valuation = "linear" }}\n' for p in "pq"))
    # Each oddity has a block of plain lines before it.
    stream = [{"id": f"r{n}", "offers": {"a": 1}, "pool": "pq"[n > 7000]} for n in range(1, 18_001)]
    stream[3499]["offers"] = {"b": 1}
    stream[10_499] = stream[10_498]
    del stream[13_999]["pool"], stream[17_499]["id"]
    log = site.write("log.jsonl", stream)
    result = site.run("replay", site.config, log, "--decisions", "-", status=1)
    assert "line 3500: unknown_user" in result.err
    assert "line 14000: unknown_pool" in result.err
    assert "2 rejected, 1 duplicate(s)" in result.err
    expected = [(each["pool"], each.get("id", "17500")) for each in stream if "pool" in each]
    del expected[10_499], expected[3499]
    assert [(d["pool"], d["id"]) for d in map(json.loads, result.out.splitlines())] == expected


def test_standard_input_ends_with_a_solve_too(site):
    log = site.write("log.jsonl", arrivals(3000))
    report = site.replay("-", input=gzip.compress(log.read_bytes()))
    assert report == site.replay(log)
    assert report["pools"]["ads"]["ratio"] > 1.2 * report["pools"]["ads"]["bounds"]["stepwise"]


def test_the_summary_says_what_the_ratio_means_and_who_is_scarce(site):
    site.configure(LINEAR + 'users."[red]small\\u001b" = { valuation = "budget", budget = 1 }')
    log = site.write("log.jsonl", [{"offers": {"[red]small\x1b": 1, "big": 0.01}}] * 50)
    summary = site.run("replay", site.config, log).out
    assert "worth at least 99.9% of the best allocation" in " ".join(summary.split())
    assert "The dual bound proves it" in " ".join(summary.split())
    rows = {line.split()[0]: line.rstrip() for line in summary.splitlines() if "%  " in line}
    assert rows["[red]small\\x1b"].endswith("  budget binds")
    assert rows["big"].endswith("does not bind")


def test_a_terminal_gets_a_progress_bar(site):
    log, (ours, theirs) = site.write("log.jsonl", arrivals(20_000)), pty.openpty()
    command = [ALLOCATOR, "replay", site.config, log, "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    ) as process:
        assert json.loads(process.stdout.read())["rejected"] == 0
    assert b"Replaying" in os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)


def test_records_find_their_pools(site):
    site.configure(LINEAR + LINEAR.replace("ads", "jobs"))
    log = [
        {"offers": {"a": 1}, **where}
        for where in ({"pool": "jobs"}, {}, {"pool": "ads"}, {"pool": "x"})
    ]
    assert [(d["id"], d["pool"]) for d in decisions_of(site, log, status=1)] == [
        ("1", "jobs"),
        ("3", "ads"),
    ]
    assert [d["id"] for d in decisions_of(site, log, "--pool", "ads")] == ["2", "3"]
    assert (
        "did you mean 'jobs'" in site.run("replay", site.config, "-", "--pool", "job", status=2).err
    )


def test_pool_options(site):
    options = 'decline_worthless = true\nnegative_offers = "ignore"\n'
    options += 'epoch = { every = "1s", arrivals = 3 }'
    site.configure(f'[pools.ads]\n{options}\nusers.a = {{ valuation = "budget", budget = 1 }}')
    log = [{"offers": {"a": offer}} for offer in (-1, 1, 1, 1, 1, 1)]
    found = [(each["epoch"], each["user"]) for each in decisions_of(site, log)]
    assert found == [(1, None), (1, "a"), (1, None), (2, "a"), (2, None), (2, None)]
    assert site.replay("log.jsonl")["pools"]["ads"]["epoch"] == 2


@pytest.mark.parametrize(
    ("limit", "log", "words"),
    [
        ("users = 2", [{"a": 1, "b": 1}, {"c": 1}, {"b": 1}], "too_many_users"),
        (
            "topics = 2",
            [{"t": {"x": 1, "y": 1}}, {"t": {"z": 1}}, {"t": {"x": 2}}],
            "too_many_topics",
        ),
    ],
)
def test_users_and_topics_are_capped(site, limit, log, words):
    users = 'users.t = { valuation = "coverage" }' * ("topics" in limit)
    site.configure(f"{LINEAR}{users}\n[limits]\n{limit}")
    result = site.run(
        "replay", site.config, site.write("l.jsonl", [{"offers": o} for o in log]), status=1
    )
    assert f"line 2: {words}" in result.err
    assert "1 rejected" in result.out


def test_ids_are_remembered_across_epochs_up_to_the_limit(site):
    site.configure(f"{LINEAR}epoch = {{ arrivals = 2 }}\n[limits]\nremembered_ids = 3")
    log = [{"id": id, "offers": {}} for id in "abcadabefghf"]
    assert "".join(each["id"] for each in decisions_of(site, log)) == "abcdabefgh"


def test_a_recorded_configuration_beats_the_files_unless_asked(site):
    start = {"command": "start", "id": "start", "source": "config"}
    log = [{**start, "definition": {"users": {"acme": {"valuation": "linear", "weight": 9}}}}]
    log.append({"id": 1, "offers": {"acme": 1}})
    assert decisions_of(site, log)[0]["gain"] == 9
    assert "--reconfigure" in site.run("replay", site.config, "log.jsonl").err
    assert decisions_of(site, log, "--reconfigure")[0]["gain"] == 1


def test_a_log_loads_no_code_that_the_configuration_does_not_name(site):
    site.write("planted.py", "open('imported', 'w')\n")
    spec = {"valuation": "custom", "factory": "planted:x"}
    log = [
        {"command": "set_user", "user": "x", "spec": spec, **extra}
        for extra in ({}, {"source": "config"})
    ]
    assert decisions_of(site, [*log, {"offers": {"x": 1}}], status=1) == []
    assert not (site.path / "imported").exists()


def test_a_table_of_decisions_stays_text_and_verifies(site):
    site.configure(LINEAR)
    names = ["=1+1", "+x", "-x", "@x", "\t=x", "'quoted", 'a;=b,"c"\nd', " padded "]
    log = site.write("log.jsonl", [{"id": name, "offers": {name: 1}, "meta": -1} for name in names])
    files = "--decisions", "out.csv", "--witness", "w.json"
    site.run("replay", site.config, log, *files)
    with (site.path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["user"].removeprefix("'") for row in rows] == names
    assert not any(cell.strip().startswith(tuple("=+-@")) for row in rows for cell in row.values())
    assert "all 8 decisions" in site.run("verify", site.config, log, *files).out


def test_an_input_is_never_overwritten(site):
    log = site.write("log.jsonl", arrivals(2))
    before = log.read_bytes()
    assert (
        "will not write"
        in site.run("replay", site.config, log, "--decisions", "./log.jsonl", status=2).err
    )
    assert (
        "cannot read" in site.run("replay", site.config, "absent", "--decisions", log, status=2).err
    )
    assert log.read_bytes() == before


@pytest.mark.system
@pytest.mark.parametrize(
    ("start", "filler", "words"),
    [
        (b'{"id": "', b"x", "gzip_expansion"),
        (b"{}\n", b"\n", "gzip_expansion"),
        (b'{"id": "', None, "has no end"),
        (b'[{"id": "', None, "limits.message_bytes"),
        (b"id,acme\n1,", None, "has no end"),
    ],
)
def test_endless_input_is_refused_under_a_cap_on_memory_and_time(site, start, filler, words):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (600 << 20, 600 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    if filler:
        site.write("log", gzip.compress(start) + gzip.compress(filler * (1 << 24)) * 600)
    else:
        os.truncate(site.write("log", start + b"x" * 9), 1 << 33)
    assert words in site.run("replay", site.config, "log", status=1, preexec_fn=cap).err


@pytest.mark.system
def test_adwords_replays_from_its_two_files(site):
    site.config.write_text(datasets.adwords_pool())
    queries = datasets.folder("adwords") / "queries.txt"
    greedy = site.replay(queries)["pools"]["ads"]
    assert (greedy["arrivals"], greedy["welfare"]) == (23_945, pytest.approx(16_730.1))
    balance = site.replay(queries, "--policy", "balance")["pools"]["ads"]
    assert balance["welfare"] == pytest.approx(17_671, abs=3)
    assert balance["ratio"] == balance["bounds"]["dual"] > 0.985


@pytest.mark.system
def test_wifi_replays_with_only_a_default(site):
    site.config.write_text('[pools.air]\ndefault = { valuation = "waterfilling", power = 0.001 }')
    report = site.replay(datasets.folder("wifi") / "subcarriers.csv")
    assert report["pools"]["air"]["welfare"] == pytest.approx(190.0216, abs=5e-5)
