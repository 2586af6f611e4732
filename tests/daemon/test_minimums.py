"""A live pool cannot promise a minimum, and reports what is lacking."""

import json

import pytest

from allocator import Linear, Pool

POOL = """
[pools.ads.users]
ann = { valuation = "linear", minimum = 1 }
bob = { valuation = "linear", minimum = 2, capacity = 3 }
cy = { valuation = "linear" }
"""


def test_the_shortfall_is_shown_everywhere_and_an_adjustment_outlasts_kill_9(site):
    site.use_mosquitto().configure(POOL, mqtt="control = true")
    daemon, client = site.serve(), site.client()
    assert client.ask({"id": "x", "offers": {"ann": 2, "bob": 1}})["user"] == "ann"
    assert daemon.metric("minimum_shortfall") == 2
    adjust = {"id": "c", "command": "adjust", "user": "cy", "minimum": 4}
    site.run("send", site.config, site.write("log.jsonl", [adjust]))
    daemon.kill()
    daemon.restart()
    assert daemon.metric("minimum_shortfall") == 6
    words = "2 users are short of their minimum, by 6 wins in all: cy (4), bob (2)."
    assert words in json.loads(daemon.get("/api/status")[1])["detail"]["job"]
    assert "0 of 3, 2 short" in site.run("report", site.config).out
    assert site.run("report", site.config, "--csv").out.splitlines()[2].endswith(",2,2")
    site.exported_decisions()
    assert words in site.run("replay", site.config, "export.jsonl").out
    replayed = site.replay("export.jsonl")
    assert replayed["shortfalls"] == {"ads": {"bob": 2, "cy": 4}}
    assert replayed["pools"]["ads"]["ignores"] == ["minimum"]
    solved = json.loads(site.run("solve", site.config, "export.jsonl", "--json", status=1).out)
    assert solved["pools"]["ads"]["shortfalls"]["cy"]["minimum"] == 4


def test_in_the_library_it_changes_no_decision_and_renews_with_the_epoch():
    pool = Pool({"ann": Linear(), "bob": Linear(minimum=2)})
    assert pool.allocate({"ann": 2, "bob": 1}).user == "ann"
    pool.adjust("bob", minimum=5)
    pool = Pool.load(pool.save())
    assert (pool.user("ann").shortfall, pool.user("bob").shortfall) == (None, 5)
    assert pool.certificate().bounds.stepwise == 1
    pool.new_epoch()
    assert pool.user("bob").minimum == 2
    with pytest.raises(ValueError, match="above `capacity`"):
        Linear(minimum=3, capacity=2)
