"""A daemon that learns: through restarts, retention and exports, and as people see it."""

import json
import time

import msgspec
import pytest
from playwright.sync_api import expect

from adapters.daemon.clock import PoolClock
from adapters.daemon.journaled import JournaledEngine
from adapters.journal.entries import decode_block
from allocator import Budget
from allocator.engine import snapshot
from allocator.messages.arrivals import Arrival
from allocator.messages.definition import Definition, EpochRule, Options
from tests.support.processes import wait_for
from tests.support.weeks import HOUR, MONDAY

OPEN = "arrivals = true\ncontrol = true"
LEARNING = """
[pools.ads]
epoch = {{ every = "{}" }}
learn = true
{}
[pools.ads.users]
eager = {{ valuation = "budget", budget = 8 }}
"<i>starved" = {{ valuation = "budget", budget = 500 }}
house = {{ valuation = "linear" }}
"""


def send(daemon, count=6):
    batch = [
        {"id": f"{time.time_ns()}-{n}", "offers": {"eager": 0.5 + n / 7, "house": 0.3}}
        for n in range(count)
    ]
    assert daemon.post("/api/pools/ads/arrivals", batch)[0] == 200


def send_until_learnt(daemon, epochs):
    """However slow the machine, some epochs get enough arrivals in time that was watched."""

    def has_learnt():
        send(daemon, 12)
        return (daemon.metric("learnt_epochs") or 0) >= epochs

    wait_for(has_learnt)


@pytest.mark.system
def test_what_is_learnt_outlasts_kill_9_and_retention_and_is_in_the_export_of_one_epoch(site):
    pools = LEARNING.format("1s", 'policy = "paced"\nshadow = ["paced"]')
    site.configure(f'{pools}[state]\nretention = "1s"\n[limits]\nremembered_ids = 20', http=OPEN)
    daemon = site.serve()
    send_until_learnt(daemon, 2)
    daemon.kill()
    assert daemon.restart().metric("learnt_epochs") >= 2
    wait_for(lambda: send(daemon, 60) or "dropped the epochs" in daemon.output)
    site.configure(pools, http=OPEN)  # So that the last epochs stay.
    daemon.kill()
    send_until_learnt(daemon.restart(), 3)
    number = daemon.post("/api/pools/ads/arrivals", {"id": "last", "offers": {"eager": 1}})[1][
        "epoch"
    ]

    def report():
        flags = "--epoch", number, "--json"
        return json.loads(site.run("report", site.config, *flags).out)["pools"]["ads"]

    wait_for(lambda: report()["final"])
    daemon.kill()
    assert report()["shadows"] == {"paced": report()["certificate"]["welfare"]}
    assert report()["forecast"]["learnt_epochs"] >= 3
    assert site.exported_decisions()
    log, decisions = (
        site.run("export", site.config, "--epoch", number, *flags).stdout
        for flags in ([], ["--decisions"])
    )
    assert len(json.loads(log.splitlines()[0])["learnt"]["periods"]) >= 3
    replayed = site.run("replay", site.config, site.write("one.jsonl", log), "--decisions", "-")
    assert replayed.stdout == decisions


def test_a_break_is_the_same_to_a_snapshot_and_to_the_journal():
    """Idle time is not journaled, though a snapshot has it."""
    options = Options(epoch=EpochRule(every="1d"), learn=True)
    state, now = (
        JournaledEngine.begin("p", Definition({"a": Budget(9)}, {}, options), MONDAY),
        [1.0],
    )

    def run(state, seconds):
        clock = PoolClock("p", lambda: MONDAY + now[0], lambda: now[0])
        for _ in range(seconds + 1):
            for command in clock.commands(state, is_timed=True):
                state.command(command)
            now[0] += 1

    run(state, 0)
    state.arrive(Arrival("first", {"a": 1.0}), 0, 10**6)
    run(state, 2 * HOUR)
    blocks = state.uncommitted(at_least_one=True)
    state = JournaledEngine(snapshot.load("p", snapshot.dump(state.engine)), state.index)
    now[0] += HOUR
    run(state, 0)
    state.arrive(Arrival("second", {"a": 1.0}), 0, 10**6)
    recovered = JournaledEngine.resume("p", blocks[0])
    for block in blocks[1:] + state.uncommitted(at_least_one=True):
        recovered.redo(block, decode_block(block))
    learnt, again = (each.engine.rulebook.learner.dump() for each in (state, recovered))
    assert (learnt.unseen, msgspec.to_builtins(learnt)) == ((4, 5, 6), msgspec.to_builtins(again))


def test_the_metrics_and_the_report_say_who_is_off_their_plan(site):
    site.configure(LEARNING.format("100mo", ""), http=OPEN)
    daemon = site.serve()
    send(daemon, 20)
    assert (daemon.metric("learnt_epochs"), daemon.metric("forecast_arrivals_by_now")) == (0, None)
    assert daemon.metric("forecast_arrivals") > daemon.metric("epoch_arrivals") == 20
    assert [daemon.metric("plans", standing=x) for x in ("behind", "on_plan", "ahead")] == [0, 1, 1]
    assert daemon.metric("plan_used_ratio", user="eager", quota="", charge="spend") == 1
    assert daemon.metric("plan_due_ratio", user="eager") < 0.01
    assert daemon.post("/api/pools/ads/control", {"id": "c", "command": "new_epoch"})[0] == 200
    flags = "report", site.config, "--epoch", 1
    text = " ".join(site.run(*flags).out.split())
    assert "No earlier epoch has been learnt from" in text
    assert "1 behind, 1 on plan, 0 ahead" in text
    assert "budget, for <i>starved behind 0 of 500 100% 0%" in text
    assert "&lt;i&gt;starved</td>" in site.run(*flags, "--html", "-").out
    (plan,) = json.loads(site.run(*flags, "--json", "--user", "eager").out)["pools"]["ads"]["plans"]
    assert (plan["user"], plan["standing"], plan["used"]) == ("eager", "on_plan", 8)


@pytest.mark.system
def test_a_budget_that_will_be_left_unspent_has_the_figures_that_its_alert_reads(site):
    site.configure(LEARNING.format("2s", ""), http=OPEN)
    daemon, labels = site.serve(), {"user": "<i>starved", "charge": "spend"}
    wait_for(lambda: send(daemon) or (daemon.metric("plan_due_ratio", **labels) or 0) > 0.5)
    wait_for(lambda: send(daemon) or daemon.metric("plan_projected_ratio", **labels) == 0)


def test_the_page_draws_the_forecast_and_lists_who_is_behind(site, browser):
    site.configure(LEARNING.format("2s", ""), http=OPEN)
    daemon, page = site.serve(), browser.new_page(viewport={"width": 375, "height": 700})
    send_until_learnt(daemon, 1)
    page.goto(daemon.url)
    expect(page.locator("#forecast")).to_contain_text("The forecast from", timeout=30_000)
    assert page.locator("#forecast path.blue").get_attribute("d").count("z") == 48
    wait_for(lambda: send(daemon) or "<i>starved" in page.locator("#plans").inner_text())
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_an_epoch_that_overruns_its_expected_count_is_warned_of(site):
    site.configure(
        '[pools.ads]\nspread = true\nexpected_arrivals = 9\ndefault.valuation = "linear"', http=OPEN
    )
    daemon = site.serve()
    send(daemon, 9)
    assert "More than" not in daemon.json("/api/status")["detail"]["job"]
    send(daemon, 1)
    daemon.wait_for_output("More than the 9 expected arrivals have come")
    assert "learn = true" in daemon.json("/api/status")["detail"]["job"]
