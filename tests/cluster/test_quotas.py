"""Quotas through a take-over."""

from tests.daemon.test_quotas import QUOTAS, amounts, control, winner
from tests.support.cluster import Cluster, pools_of


def test_another_worker_takes_over_a_flight_and_what_is_held(site):
    cluster = Cluster(site.use_mosquitto())
    site.configure(
        QUOTAS.format('["a"]') + cluster.section(), http="arrivals = true\ncontrol = true"
    )
    cluster.add_worker(), cluster.add_worker()
    owner, other = sorted(cluster.spread(1, 0), key=pools_of, reverse=True)
    assert [winner(owner, "m", "m", cpu=3), *(winner(owner, n, "a") for n in range(19))].count(
        None
    ) == 0
    owner.kill()
    cluster.spread(1)
    assert [winner(other, id, "a") for id in "xy"] + [winner(other, "z", "m", cpu=2)] == [
        "a",
        None,
        None,
    ]
    control(other, "c", "release", arrival="m")
    assert amounts(other) == {"flight": (20, 20), "cpu": (0, 4)}
    assert len(site.exported_decisions()) == 23
    assert "20 of 20 used in all" in other.json("/api/pools/ads/explain?id=y")["offers"][0]["why"]
