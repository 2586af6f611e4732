"""The waiting line through a take-over."""

from tests.daemon.test_waiting import AGENTS, ANN, POOL, decision
from tests.support.cluster import Cluster, pools_of


def test_another_worker_takes_over_the_line_and_its_timers(site):
    cluster = Cluster(site.use_mosquitto())
    site.configure(f'[pools.ads]\nwait = "1h"\nhold = "1h"\n{AGENTS}{cluster.section()}')
    cluster.add_worker(), cluster.add_worker()
    owner, other = sorted(cluster.spread(1, 0), key=pools_of, reverse=True)
    client = site.client()
    client.ask({"id": "t1", "offers": ANN})
    for id, terms in ("t2", {}), ("t3", {"priority": 1, "hold": 0.5}), ("t4", {"wait": 3}):
        client.ask({"id": id, "offers": ANN, **terms}, "waiting")
    owner.kill()
    cluster.spread(1)
    assert decision(other, "t4")["reason"] == "expired"
    assert [each["id"] for each in other.json(f"{POOL}/waiting")["waiting"]] == ["t3", "t2"]
    client.publish("allocator/ads/arrivals", {"id": "c", "command": "release", "arrival": "t1"})
    assert [(x["user"], x["seq"]) for x in (decision(other, "t3"), decision(other, "t2"))] == [
        ("ann", 3),
        ("ann", 4),
    ]
    assert len(site.exported_decisions()) == 4
