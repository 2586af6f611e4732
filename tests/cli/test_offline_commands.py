import json
import signal
import time
from pathlib import Path

import pytest

from tests.support import streams
from tests.support.processes import ALLOCATOR, wait_for
from tests.support.site import arrivals

TRAP = '[pools.ads.users]\na = { valuation = "budget", budget = 1 }\nb = { valuation = "linear" }\n'
TRAP_LOG = [
    {"id": "x", "offers": {"a": 1, "b": 0.9}, "meta": 7},
    {"id": "y", "offers": {"a": 0.95}},
]
ITEMS = "Stories\n\nID;desk;sport;news;art\np;red;3;0;\nq;red;2;2,5;\nr;blue;;;2\ns;blue;1;;\n"


def test_solve_and_solve_exact(site):
    site.configure(TRAP)
    log = site.write("log.jsonl", TRAP_LOG)
    report = json.loads(site.run("solve", site.config, log, "--json").out)
    assert (report["pools"]["ads"]["welfare"], report["rejected"]) == (1, 0)
    assert "optimal" not in report["pools"]["ads"]
    result = site.run("solve", site.config, log, "--exact", "--json", "--decisions", "-")
    best = json.loads(result.err)["pools"]["ads"]
    assert (best["welfare"], best["optimal"], best["gap"]) == (pytest.approx(1.85), True, 0)
    decisions = list(map(json.loads, result.out.splitlines()))
    assert [(d["id"], d["user"], d.get("meta")) for d in decisions] == [
        ("x", "b", 7),
        ("y", "a", None),
    ]


def test_solve_takes_each_epoch_by_itself(site):
    site.configure("[pools.ads]\nepoch = { arrivals = 1 }\n" + TRAP)
    result = site.run("solve", site.config, site.write("log.jsonl", TRAP_LOG), "--decisions", "-")
    assert [
        (d["epoch"], d["seq"], d["gain"]) for d in map(json.loads, result.out.splitlines())
    ] == [(1, 1, 1), (2, 2, 0.95)]


def test_custom_code_that_fails_only_with_hindsight_is_explained(site):
    site.write("picky.py", "def value(held): return max(held) / (held[0] < 2 or len(held) > 2)\n")
    site.configure('[pools.ads.users]\na = { valuation = "custom", factory = "picky:value" }')
    log = site.write("log.jsonl", [{"offers": {"a": offer}} for offer in (1, 2)])
    assert "a custom valuation raised" in site.run("solve", site.config, log, status=1).err


def test_a_time_limit_gives_the_gap(site):
    command = (
        "solve",
        site.config,
        site.write("log.jsonl", arrivals(300)),
        "--exact",
        "--time-limit",
        0,
    )
    best = json.loads(site.run(*command, "--json").out)["pools"]["ads"]
    assert best["optimal"] is False
    assert best["gap"] == pytest.approx(1 - best["welfare"] / best["upper_bound"])
    assert "Not proved optimal" in site.run(*command).out


@pytest.mark.parametrize(
    ("flags", "selected", "value"),
    [
        (["--k", 2], ["q", "r"], 6.5),
        (["--group", "Desk", "--per-group", 2], ["q", "r", "p", "s"], 7.5),
        (["--group", "desk"], ["q", "r"], 6.5),
        (["--group", "desk", "--per-group", 2, "--k", 1], ["q"], 4.5),
    ],
)
def test_select(site, flags, selected, value):
    report = json.loads(site.run("select", site.write("items.csv", ITEMS), *flags, "--json").out)
    assert list(report) == ["selected", "value", "ratio", "upper_bound", "bounds"]
    assert (report["selected"], report["value"]) == (selected, value)
    assert f"Selected {len(selected)} of 4" in site.run("select", "items.csv", *flags).out


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (ITEMS, [], "say how many"),
        (ITEMS, ["--group", "dsk"], "did you mean 'desk'"),
        (ITEMS + "t;red;-1;;\n", ["--k", 1], "line 8: column 'sport'"),
        (ITEMS + "p;red;1;;\n", ["--k", 1], "line 8: the id 'p' is also in line 4"),
    ],
)
def test_select_refuses(site, content, flags, words):
    assert words in site.run("select", site.write("items.csv", content), *flags, status=2).err


def test_compare_agrees_with_replay_and_solve(site):
    log = site.write("log.jsonl", arrivals(500))
    pool = json.loads(site.run("compare", site.config, log, "--json").out)["pools"]["ads"]
    alone = {policy: site.replay(log, "--policy", policy) for policy in ("greedy", "balance")}
    alone["greedy_m"] = json.loads(site.run("solve", site.config, log, "--json").out)
    for policy, report in alone.items():
        assert pool["policies"][policy]["welfare"] == pytest.approx(
            report["pools"]["ads"]["welfare"]
        )
        assert pool["policies"][policy]["welfare"] <= pool["upper_bound"]
    assert "No allocation is worth more than" in site.run("compare", site.config, log).out


@pytest.mark.parametrize("count", [0, 60])
def test_the_report_stands_alone_and_keeps_names_as_text(site, browser, count):
    name = "<img src=x onerror=alert(1)>$x^$"
    site.configure('[pools.ads]\ndefault = { valuation = "log" }')
    log = site.write("<b>.jsonl", [{"offers": {name: 1 + n % 3, "b": 2}} for n in range(count)])
    site.run("compare", site.config, log, "--html", "report.html")
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((site.path / "report.html").as_uri())
    assert (page.locator("img, b").count(), len(requests)) == (0, 1)
    assert page.locator(".chart").count() == 3 if count else page.locator(".welfare").is_visible()
    assert (name in page.inner_text("body")) == bool(count)


def test_faulty_custom_code_fails_the_check_and_proves_nothing(site):
    site.configure('[pools.ads.users]\na = { valuation = "custom", factory = "mine:first" }')
    site.write("mine.py", "def first(held): return held[0]\n")
    assert "`capacity`" in site.run("check", site.config, status=1).err
    log = site.write("log.jsonl", [{"offers": {"a": 0.01}}, {"offers": {"a": 100}}])
    files = "--decisions", "decisions.jsonl", "--witness", "witness.json"
    assert "Nothing is proved" in site.run("replay", site.config, log, *files).out
    assert "Nothing is proved" in site.run("verify", site.config, log, *files).out
    assert "is optimal" not in site.run("solve", site.config, log, "--exact").out
    witness = json.loads((site.path / "witness.json").read_text())
    del witness["certificate"]["counterexample"]
    site.write("witness.json", [witness])
    assert "counterexample" in site.run("verify", site.config, log, *files, status=1).err


def test_solve_says_which_places_stay_empty(site):
    site.configure('[pools.ads]\nwinners = 2\ndefault = { valuation = "linear", capacity = 1 }')
    log = site.write("log.csv", "id,ann,bob,eve\np1,3,2,1.5\np2,2,,\n")
    assert "2 place(s) stay empty, in: p2 (2)" in site.run("solve", site.config, log).out
    result = json.loads(site.run("solve", site.config, log, "--exact", "--json").out)["pools"][
        "ads"
    ]
    assert (result["welfare"], result["optimal"], result["empty_places"]) == (5.5, True, {"p2": 1})


def test_ctrl_c_ends_the_search_with_the_best_found(site):
    users, stream = streams.contended_budgets(3000)
    rows = "".join(
        f'{u} = {{ valuation = "budget", budget = {1.7 * x.budget} }}\n' for u, x in users.items()
    )
    site.configure(f"[pools.ads.users]\n{rows}")
    log = site.write("log.jsonl", [{"offers": offers} for offers in stream])
    solving = site.spawn([ALLOCATOR, "solve", site.config, log, "--exact"])
    wait_for(lambda: "highspy" in Path(f"/proc/{solving.popen.pid}/maps").read_text())
    time.sleep(1)
    assert solving.stop(signal.SIGINT) == 0, solving.output
    assert "Not proved optimal before Ctrl-C" in solving.output
