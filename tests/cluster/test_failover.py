"""Three real NATS servers and several workers, under load, through one failure after another."""

import itertools
import json
import signal
import threading
import time

import pytest

from tests.support.cluster import MQTT_LOGIN, PASSWORD, Cluster, pools_of
from tests.support.processes import wait_for
from tests.support.site import ADS, arrivals

POOLS = ["ads", "b", "c", "d"]


def pool_sections(names):
    one = "[pools.ads]\nepoch = { arrivals = 80 }\n" + ADS
    return "".join(one.replace("pools.ads", f"pools.{name}") for name in names)


class Load:
    """A producer that never sends again, and a consumer."""

    def __init__(self, site, login=None):
        self.site, self.sent = site, 0
        self.client = site.client(["allocator/+/decisions", "allocator/status"], login=login)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._produce, daemon=True)
        self._thread.start()
        site.cleanup.callback(self._stop.set)

    def _produce(self):
        while not self._stop.wait(0.08):
            self.sent += 1
            for pool in POOLS:
                self.client.publish(
                    f"allocator/{pool}/arrivals", arrivals(1, self.sent, self.sent)[0]
                )

    def decided(self, pool):
        return set(self.client.raw(f"allocator/{pool}/decisions"))

    def catch_up(self):
        """Wait until every pool has decided something sent after now."""
        target = self.sent + 5
        wait_for(lambda: all(len(self.decided(pool)) >= target for pool in POOLS), "decisions", 90)

    def check(self):
        self._stop.set()
        self._thread.join()
        wait_for(
            lambda: all(len(self.decided(pool)) >= self.sent for pool in POOLS), "the rest", 90
        )
        exported = self.site.exported_decisions()
        assert set(exported) == set().union(*map(self.decided, POOLS))
        for pool, group in itertools.groupby(map(json.loads, exported), lambda each: each["pool"]):
            decisions = list(group)
            assert [each["seq"] for each in decisions] == [*range(1, self.sent + 1)], pool
            assert len({each["id"] for each in decisions}) == self.sent
        assert b"offline" not in self.client.raw("allocator/status")


@pytest.fixture
def cluster(site):
    cluster = Cluster(site.use_mosquitto())
    site.configure(pool_sections(POOLS) + cluster.section(), mqtt="control = true")
    return cluster


def owner_of(held, pool="ads"):
    return next(worker for worker, pools in held.items() if pool in pools)


@pytest.mark.timeout(300)
def test_workers_join_die_freeze_and_leave(cluster, site):
    cluster.add_worker()
    cluster.spread(4)
    load = Load(site)
    cluster.add_worker(), cluster.add_worker()
    killed = owner_of(cluster.spread(2, 1, 1))
    load.catch_up()
    assert len(cluster.stream("ads")["replicas"]) == 2

    killed.kill()
    frozen = owner_of(cluster.spread(2, 2))
    load.catch_up()

    (other,) = (each for each in cluster.workers if each not in (killed, frozen))
    frozen.send(signal.SIGSTOP)
    wait_for(lambda: len(pools_of(other)) == 4)
    load.catch_up()
    frozen.send(signal.SIGCONT)
    held = cluster.spread(2, 2)
    load.catch_up()
    assert {pool for pool in POOLS if frozen.metric("welfare", pool=pool) is not None} == held[
        frozen
    ]
    assert all(pool["owner"] for pool in frozen.json("/api/status")["pools"])

    assert frozen.stop() == 0
    cluster.spread(4)
    load.check()

    # On a busy machine the solver, with its low priority, is slow to get through four pools.
    wait_for(lambda: other.metric("unaudited_arrivals", pool="ads") == 0, "the solves", 200)
    witness = site.write(
        "witness.json",
        other.get("/api/pools/ads/witness")[1] + site.run("export", site.config, "--epochs").out,
    )
    decisions = site.write("decisions.jsonl", site.run("export", site.config, "--decisions").stdout)
    verdict = site.run(
        "verify", site.config, "export.jsonl", "--decisions", decisions, "--witness", witness
    )
    assert "Pool d, epoch 1, 80 arrivals" in verdict.out
    client = site.client()
    assert client.ask(arrivals(1, 1, 1)[0])["seq"] == 1
    assert client.command("c1", "retire_user", user="acme")["effective"] == "now"
    other.kill()
    client.status(b"offline")
    assert PASSWORD not in other.output


@pytest.mark.timeout(300)
def test_the_leader_dies_and_then_the_quorum_goes_and_returns(cluster, site):
    cluster.add_worker(), cluster.add_worker()
    cluster.spread(2, 2)
    load = Load(site)
    load.catch_up()

    first = cluster.leader("ads")
    first.kill()
    load.catch_up()

    second = next(node for node in cluster.nodes if node is not first)
    second.kill()
    wait_for(lambda: all(worker.get("/-/ready")[0] == 503 for worker in cluster.workers))
    before = len(load.decided("ads"))
    time.sleep(1)
    assert len(load.decided("ads")) == before < load.sent
    assert [worker.get("/-/healthy")[0] for worker in cluster.workers] == [200, 200]

    first.start(), second.start()
    load.catch_up()
    load.check()


@pytest.mark.timeout(300)
@pytest.mark.parametrize("size", [1, 3])
def test_workers_outlast_a_restart_of_each_server(site, size):
    cluster = Cluster(site.use_mosquitto(), size)
    site.configure(pool_sections(POOLS) + cluster.section())
    cluster.add_worker(), cluster.add_worker()
    load = Load(site)
    for node in (cluster.nodes * 3)[:3]:
        load.catch_up()
        node.stop()
        node.start()
    load.check()
    assert [worker.popen.poll() for worker in cluster.workers] == [None, None]


@pytest.mark.timeout(300)
def test_over_the_clusters_own_mqtt_listener_sigterm_does_not_wait_for_the_lease(site):
    cluster = Cluster(site)
    site.port = cluster.mqtt_ports[0]
    site.url = f"mqtt://{':'.join(MQTT_LOGIN)}@127.0.0.1:{site.port}"
    site.configure(pool_sections(POOLS) + cluster.section() + "lease_seconds = 200")
    leaving = cluster.add_worker()
    load = Load(site, login=MQTT_LOGIN)
    load.catch_up()
    cluster.add_worker()
    assert leaving.stop() == 0
    cluster.spread(4)
    load.catch_up()
    load.check()
