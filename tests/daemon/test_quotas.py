"""Quotas on a live daemon: through restarts, retention and edits, and on every route."""

import json
import signal
from datetime import UTC, datetime, timedelta

from tests.daemon.test_rules import verify_live
from tests.support.processes import wait_for

POOL = "/api/pools/ads"
HTTP = {"mqtt": "enabled = false", "http": "control = true"}
QUOTAS = """
[pools.ads]
epoch = {{ arrivals = 3 }}
default = {{ valuation = "linear" }}
[pools.ads.quotas]
flight = {{ amount = 20, users = {}, charge = "spend", renews = "never" }}
cpu = {{ each = 4, users = ["m"], renews = "release" }}
"""


def winner(daemon, id, user, **costs):
    status, answer = daemon.post(
        f"{POOL}/arrivals", {"id": id, "offers": {user: 1}, "costs": costs}
    )
    assert status == 200, answer
    return answer["user"]


def control(daemon, id, command, **fields):
    status, answer = daemon.post(f"{POOL}/control", {"id": id, "command": command, **fields})
    assert status == 200, answer
    return answer


def amounts(daemon):
    return {x["quota"]: (x["used"], x["amount"]) for x in daemon.json(f"{POOL}/quotas")["quotas"]}


def test_a_flight_and_held_costs_outlast_epochs_pruning_and_kill_9(site):
    pruned = '[state]\nretention = "1s"\n[limits]\nremembered_ids = 2'
    site.configure(QUOTAS.format('["a"]') + pruned, **HTTP)
    daemon = site.serve()
    assert [winner(daemon, f"m{n}", "m", cpu=1.5) for n in range(3)] == ["m", "m", None]
    control(daemon, "c1", "adjust", quota="flight", add=5)
    assert [winner(daemon, f"a{n}", "a") for n in range(60)] == ["a"] * 25 + [None] * 35
    daemon.wait_for_output("dropped the epochs")
    daemon.kill()
    (site.path / "state" / "ads.snapshot").unlink()
    daemon.restart()
    control(daemon, "c2", "release", arrival="m0")
    control(daemon, "c3", "adjust", quota="flight", add=1)
    assert [winner(daemon, id, "a") for id in "xy"] == ["a", None]
    assert amounts(daemon) == {"flight": (26, 26), "cpu": (1.5, 4)}
    assert "free of cpu" in verify_live(site, daemon)
    log = site.write("last.jsonl", site.run("export", site.config, "--epoch", 22).stdout)
    for flags in [], ["--reconfigure"]:
        assert site.replay(log, *flags)["pools"]["ads"]["welfare"] == 1


def test_a_user_whom_an_edit_adds_shares_the_budget_at_once(site):
    site.configure(QUOTAS.format('["a"]').replace("20", "1"), **HTTP)
    daemon = site.serve()
    assert winner(daemon, "r1", "a") == "a"
    site.configure(QUOTAS.format('["a", "b"]').replace("20", "2"), **HTTP)
    daemon.popen.send_signal(signal.SIGHUP)
    daemon.wait_for_output("binds its new users at once")
    assert [winner(daemon, f"r{n}", "b") for n in range(2, 6)] == [None, None, "b", None]
    site.exported_decisions()


def test_dates_that_a_message_brings_follow_the_daemons_clock(site):
    site.configure("[pools.ads.users]\n", **HTTP)
    daemon, today = site.serve(), datetime.now(UTC).date()
    for user, key in ("past", "until"), ("present", "from"):
        spec = {"valuation": "linear", key: str(today - timedelta(days=2))}
        control(daemon, user, "set_user", user=user, spec=spec)
    assert [winner(daemon, user, user) for user in ("past", "present")] == [None, "present"]
    assert len(site.exported_decisions()) == 2


def test_send_reads_ahead_at_todays_date(site):
    site.configure('[pools.ads.users]\na = { valuation = "linear", from = 2020-01-01 }', **HTTP)
    site.serve()
    assert "1 decided" in site.run("send", site.config, site.write("log.csv", "id,a\n1,1\n")).out


def test_the_route_the_metrics_and_the_report_show_use_and_prices(site):
    many = "".join(f"q{number} = {{ each = 5 }}\n" for number in range(30))
    users = '[pools.ads.users]\na = { valuation = "linear" }\n"<b>" = { valuation = "linear" }'
    site.configure(f"{users}\n[pools.ads.quotas]\n{many}", **HTTP)
    daemon = site.serve()
    assert control(daemon, "c", "set_quota", quota="dollars", amount=2.5)["effective"] == "now"
    assert [winner(daemon, id, "<b>", dollars=1, q29=1) for id in "xyz"] == ["<b>", "<b>", None]
    wait_for(lambda: daemon.metric("quota_price", quota="dollars"))
    assert daemon.metric("quota_used_ratio", quota="q29", user="<b>", renews="epoch") == 0.4
    assert daemon.get("/metrics")[1].count("allocator_quota_used{") == 20
    listed, after = [], ""
    while after is not None:
        page = daemon.json(f"{POOL}/quotas?limit=7&after={after}")
        listed, after = listed + page["quotas"], page["next"]
    assert [(x["quota"], x["user"]) for x in listed[:3]] == [
        ("q0", "a"),
        ("q0", "<b>"),
        ("q1", "a"),
    ]
    assert (len(listed), listed[-1]["used"], round(listed[-1]["price"], 2)) == (61, 2, 1)
    assert "one more dollar would have added about 1" in site.run("report", site.config).out
    site.run("report", site.config, "--html", "report.html")
    assert "q29, for &lt;b&gt;" in (site.path / "report.html").read_text()
    own = json.loads(site.run("report", site.config, "--json", "--user", "a").out)["pools"]["ads"]
    assert {each["user"] for each in own["quotas"]} == {"a", None}
    bad = {"id": "bad", "offers": {"a": 1}, "costs": {"dollars": -1}}
    assert daemon.post(f"{POOL}/arrivals", bad)[1]["reason"] == "invalid_offer"
    assert "Verified" in verify_live(site, daemon)
