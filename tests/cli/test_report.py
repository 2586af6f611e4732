"""Who got what: `report`, and the flags that pick an epoch."""

import csv
import datetime
import io
import json
import os
import re
import signal
from zoneinfo import ZoneInfo

import pytest

from tests.support.processes import solver_of, wait_for

POOL = """
[pools.idle]
default = { valuation = "linear" }
[pools.ads]
epoch = { arrivals = 3 }
[pools.ads.users]
acme = { valuation = "budget", budget = 5 }
"=cmd<b>" = { valuation = "linear", capacity = 1 }
"""
LOG = [
    {"id": "a", "offers": {"acme": 2}},
    {"id": "b", "offers": {"acme": 1, "=cmd<b>": 4}},
    {"id": "c", "offers": {"=cmd<b>": 4}},
    {"id": "d", "offers": {"acme": 0.5}},
]


@pytest.fixture
def served(site):
    site.use_mosquitto().configure(POOL)
    site.daemon = site.serve()
    site.client().ask(LOG)
    wait_for(lambda: any(each["final"] for each in site.daemon.json("/api/pools/ads/epochs")))
    return site


def test_the_last_epoch_in_every_form(served):
    def report(*flags, **options):
        return served.run("report", served.config, *flags, **options)

    found = json.loads(report("--epoch", "-1", "--json").out)["pools"]["ads"]
    listed = served.daemon.json("/api/pools/ads/epochs")[0]
    assert (found["started_at"], found["ended_at"]) == (listed["started_at"], listed["ended_at"])
    began, ended = map(datetime.datetime.fromisoformat, (found["started_at"], found["ended_at"]))
    assert began <= ended <= datetime.datetime.now(datetime.UTC)
    assert (found["certificate"]["welfare"], found["placed"]) == (6, 2)
    rows = list(csv.DictReader(io.StringIO(report("--epoch", 1, "--csv").out.lstrip("\ufeff"))))
    assert {row["user"]: (row["wins"], row["remaining"]) for row in rows} == {
        "acme": ("1", "3.0"),
        "'=cmd<b>": ("1", ""),
    }
    assert "2 of 3" in report("--epoch", 1).out
    assert report("--user", "acme").out.split()[-3:] == ["4", "0.5", "d"]
    assert "7" in report("--epoch", 7, status=2).err
    assert "nobody" in report("--user", "nobody", status=2).err
    served.daemon.kill()
    assert json.loads(report("--json").out)["pools"]["ads"]["certificate"]["welfare"] == 0.5


def test_export_of_one_epoch_and_after_a_seq(served):
    def exported(*flags):
        return served.run("export", served.config, "--pool", "ads", *flags).stdout

    every = exported("--decisions").splitlines(keepends=True)
    assert exported("--decisions", "--epoch", 1) == b"".join(every[:3])
    assert exported("--decisions", "--after", 2) == b"".join(every[2:])
    log = served.write("second.jsonl", exported("--epoch", 2))
    assert (
        served.run("replay", served.config, log, "--pool", "ads", "--decisions", "-").stdout
        == every[3]
    )


@pytest.mark.parametrize("command", ["replay", "solve"])
def test_a_table_by_user_for_one_epoch(site, command):
    site.configure(POOL[POOL.index("[pools.ads]") :])
    site.run(command, site.config, site.write("log.jsonl", LOG), "--epoch", 1, "--users", "by.csv")
    with (site.path / "by.csv").open(encoding="utf-8-sig") as file:
        rows = {row["user"]: row for row in csv.DictReader(file)}
    assert rows["'=cmd<b>"]["wins"] == "1"
    assert rows["acme"]["ids"].startswith("a")
    assert "d" not in rows["acme"]["ids"]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_html_reports_fit_a_phone(served, browser, scheme):
    # In a process of its own, because the browser's driver runs an event loop in this one.
    served.run("report", served.config, "--epoch", 1, "--html", "report.html", as_process=True)
    log = served.write("log.jsonl", [{"offers": {"acme": 1e6, "=cmd<b>": 123_456.789}}] * 2)
    served.run("compare", served.config, log, "--pool", "ads", "--html", "compare.html")
    for name in "report.html", "compare.html":
        page = browser.new_page(viewport={"width": 375, "height": 700}, color_scheme=scheme)
        page.goto((served.path / name).as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert "=cmd<b>" in page.inner_text("body")
        red = page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]")
        assert (int(red) < 128) == (scheme == "dark")
        lines = """cells => cells.map(cell => {
            const text = document.createRange();
            text.selectNodeContents(cell);
            return new Set([...text.getClientRects()].map(box => box.top)).size;
        })"""
        assert max(page.locator("td").evaluate_all(lines)) == 1


def test_the_page_has_totals_charts_and_the_epochs_own_time(site):
    epoch = 'epoch = { arrivals = 4, timezone = "Asia/Kolkata" }'
    user = 'users.{} = {{ valuation = "budget", budget = {} }}\n'.format
    users = user("a", 4) + user("b", 6)
    site.configure(f"[pools.ads]\n{epoch}\n{users}", http=OPEN)
    daemon = site.serve()
    daemon.post("/api/pools/ads/arrivals", [{"id": n, "offers": {"a": 1.065}} for n in range(2)])
    started = datetime.datetime.fromisoformat(daemon.json("/api/pools/ads")["started_at"])
    page = site.run("report", site.config, "--html", "-").out
    assert f"{started.astimezone(ZoneInfo('Asia/Kolkata')):%H:%M} IST" in page
    assert "<strong>2.13</strong>of 10.00 (budgets)" in page
    assert page.index("Furthest behind plan") < page.index("<td>b</td>") < page.index("<td>a</td>")
    # Half of the arrivals have come, and 21.3% of the money is spent.
    assert re.search(r'L500.0 787" class="blue line"', page)
    assert re.search(r'L500.0 500L1000.0 0" class="blue dashed"', page)
    plans = json.loads(site.run("report", site.config, "--json").out)["pools"]["ads"]["plans"]
    assert [(x["user"], x["standing"], x["planned"]) for x in plans] == [
        ("b", "behind", 3),
        ("a", "on_plan", 2),
    ]
    assert daemon.metric("plan_due_ratio", user="b") == 0.5


SHADOWED = """
[pools.ads]
shadow = ["balance"]
epoch = { arrivals = 2 }
users.acme = { valuation = "budget", budget = 5 }
users.idle = { valuation = "budget", budget = 7 }
"""
OPEN = "arrivals = true\ncontrol = true"


def command(daemon, id, name, **fields):
    assert daemon.post("/api/pools/ads/control", {"id": id, "command": name, **fields})[0] == 200


def test_an_ended_epoch_shows_its_own_terms_and_whether_it_is_final(site):
    site.configure(SHADOWED, http=OPEN)
    daemon = site.serve()
    daemon.post("/api/pools/ads/arrivals", LOG[0])
    os.kill(solver := solver_of(daemon), signal.SIGSTOP)
    command(daemon, "c", "set_user", user="idle", spec={"valuation": "budget", "budget": 99})
    daemon.post("/api/pools/ads/arrivals", LOG[3])

    def reported():
        return json.loads(site.run("report", site.config, "--epoch", 1, "--json").out)["pools"][
            "ads"
        ]

    assert daemon.json("/api/pools/ads/users/idle")["budget"] == 7
    assert {each["user"]: each["budget"] for each in reported()["users"]} == {"acme": 5, "idle": 7}
    (ended,) = daemon.json("/api/pools/ads/epochs")
    assert (ended["welfare"], ended["final"], reported()["final"]) == (2.5, False, False)
    assert "not yet final" in daemon.json("/api/status")["detail"]["epochs"]
    for flags in [], ["--html", "-"]:
        assert "not yet final" in site.run("report", site.config, "--epoch", 1, *flags).out
    os.kill(solver, signal.SIGCONT)
    wait_for(lambda: daemon.json("/api/pools/ads/epochs")[0]["final"])
    assert (reported()["final"], reported()["shadows"]) == (True, {"balance": 2.5})
    assert "not yet final" not in site.run("report", site.config, "--epoch", 1).out


def test_one_epoch_under_another_configuration_keeps_what_messages_had_set(site):
    pool = """
    [pools.ads]
    default = { valuation = "linear" }
    users.big = { valuation = "linear" }
    users.agent = { valuation = "linear", concurrency = 1 }
    users.small = { valuation = "budget", budget = 1 }
    users.code = { valuation = "custom", factory = "tests.support.definitions:RootOfTotal" }
    """
    site.configure(pool, http=OPEN)
    daemon = site.serve()
    earlier = [{"id": user, "offers": {user: 1}} for user in ("zed", "amy", "agent")]
    daemon.post("/api/pools/ads/arrivals", earlier)
    command(daemon, "c1", "retire_user", user="big")
    command(daemon, "c2", "set_user", user="new", spec={"valuation": "budget", "budget": 4})
    command(daemon, "c3", "set_offers", kind="k", offers={"new": 9})
    command(daemon, "c4", "new_epoch")
    later = [
        {"offers": {"big": 5, "small": 3}},
        {"kind": "k"},
        {"offers": {"amy": 1, "zed": 1, "agent": 7}},
    ]
    daemon.post("/api/pools/ads/arrivals", [x | {"id": n} for n, x in enumerate(later)])
    site.configure(pool.replace("budget = 1", "budget = 2").partition("users.code")[0])
    whole, one = (
        site.write(name, site.run("export", site.config, *flags).stdout)
        for name, flags in (("whole.jsonl", []), ("one.jsonl", ["--epoch", 2]))
    )
    files = "--reconfigure", "--epoch", 2, "--decisions", "d.jsonl", "--witness", "w.json"
    for log in whole, one:
        site.replay(log, *files)
        decisions = map(json.loads, (site.path / "d.jsonl").read_text().splitlines())
        expected = [(4, "small", 2), (5, "new", 4), (6, "zed", 1)]
        assert [(each["seq"], each["user"], each["gain"]) for each in decisions] == expected
        assert "Verified" in site.run("verify", site.config, log, *files).out
