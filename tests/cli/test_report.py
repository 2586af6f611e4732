"""Who got what: `report`, and the flags that pick an epoch."""

import csv
import datetime
import io
import json

import pytest

from tests.support.processes import wait_for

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
    wait_for(lambda: site.daemon.json("/api/pools/ads/epochs"))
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
