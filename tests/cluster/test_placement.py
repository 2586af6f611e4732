"""Who runs which pool, and what a caller is told while that changes."""

import concurrent.futures
import contextlib
import json
import random
import signal
import threading
from collections import Counter

import pytest

from adapters.cluster.shares import share_out
from tests.support.cluster import Cluster, pools, pools_of
from tests.support.processes import wait_for
from tests.support.sockets import answer, connect, head

POST, ARRIVAL = "/api/pools/ads/arrivals", {"id": "a", "offers": {"a": 1}}


@pytest.fixture
def cluster(site):
    return Cluster(site.use_mosquitto(), size=1)


def test_the_wrong_worker_gives_the_owners_url(cluster, site):
    site.configure(pools("ads") + cluster.section(), http="arrivals = true")
    owner = cluster.add_worker()
    other = cluster.add_worker(env={"ALLOCATOR_HTTP_URL": "https://b.example/allocator/"})
    status, refusal = other.post(POST, ARRIVAL)
    assert (status, refusal["owner_url"]) == (503, owner.url)
    assert f"{refusal['owner']}, at {owner.url}" in refusal["error"]
    assert owner.post(POST, ARRIVAL)[1]["seq"] == 1
    assert owner.stop() == 0
    cluster.spread(1)
    assert cluster.add_worker().post(POST, ARRIVAL)[1]["owner_url"] == "https://b.example/allocator"


def test_requests_end_with_their_pool_and_do_not_wait_out_their_time(cluster, site):
    site.configure(pools("ads") + cluster.section() + "lease_seconds = 2", http="arrivals = true")
    worker, body = cluster.add_worker(), json.dumps(ARRIVAL).encode()
    port = int(worker.url.rpartition(":")[2])
    cluster.nodes[0].send(signal.SIGSTOP)
    sent = head(POST, len(body)) + body, head("/api/pools/ads/decisions?after=0&timeout=200")
    for connection in [connect(site, each, port) for each in sent]:
        status, refusal = answer(connection)
        assert (status, "is not running here" in refusal["error"]) == (503, True)


def test_no_post_is_left_waiting_by_a_hand_over(cluster, site):
    site.configure(pools("ads", "b") + cluster.section(), http="arrivals = true")
    first = cluster.add_worker()
    errors, has_moved = set(), threading.Event()

    def post(pool):
        while not has_moved.is_set():
            errors.add(first.post(f"/api/pools/{pool}/arrivals", ARRIVAL)[1].get("error"))

    with concurrent.futures.ThreadPoolExecutor(16) as threads, contextlib.ExitStack() as stack:
        stack.callback(has_moved.set)
        posting = threads.map(post, ["ads", "b"] * 8)
        cluster.add_worker()
        cluster.spread(1, 1)
    assert len(list(posting)) == 16
    assert {"is not running here" in error for error in errors - {None}} == {True}


def test_a_pool_that_only_one_file_has_goes_to_that_worker(cluster, site):
    site.configure(pools("a", "b", "c") + cluster.section())
    first = cluster.add_worker()
    site.configure(pools("a", "b", "new") + cluster.section())
    second = cluster.add_worker()
    held = cluster.spread(2, 2)
    assert ("c" in held[first], "new" in held[second]) == (True, True)
    site.configure(pools("a", "b", "new", "x", "y", "z") + cluster.section())
    second.send(signal.SIGHUP)
    assert cluster.spread(3, 4)[second] == {"new", "x", "y", "z"}


def test_workers_that_differ_in_their_lease_keep_to_one_length(cluster, site):
    def length():
        return cluster.admin(lambda x: x.stream_info("KV_allocator-leases")).config.max_age

    site.configure(pools("a", "b") + cluster.section() + "lease_seconds = 3")
    first = cluster.add_worker()
    second = cluster.add_worker(env={"ALLOCATOR_CLUSTER_LEASE_SECONDS": "500"})
    second.wait_for_output("leases last 3 s and not 500 s")
    cluster.spread(1, 1)
    cluster.nodes[0].send(signal.SIGSTOP)
    wait_for(lambda: not pools_of(second), "its lease to run out with the others'")
    cluster.nodes[0].send(signal.SIGCONT)
    assert first.stop() == 0
    wait_for(lambda: length() == 500)


@pytest.mark.parametrize("alike", [True, False])
def test_shares_are_even_move_little_and_come_to_rest(alike):
    for seed in range(300):
        rng = random.Random(seed)
        names = [f"p{number}" for number in range(rng.randrange(14))]
        able = {
            w: {x for x in names if alike or rng.random() < 0.6} for w in "abcd"[: seed % 4 + 1]
        }
        before = owners = {x: rng.choice(list(able)) for x in names if rng.random() < 0.7}
        for worker in rng.choices(list(able), k=200):
            plan = share_out(able, owners)
            kept = {
                x: owner for x, owner in owners.items() if owner != worker or plan.get(x) == owner
            }
            due = {x: owner for x, owner in plan.items() if owner == worker}
            owners = kept if kept != owners else due | owners
        assert owners == share_out(able, owners)
        assert owners.keys() == set().union(*able.values())
        loads = Counter(owners.values())
        for pool, owner in owners.items():
            assert pool in able[owner]
            assert all(loads[owner] <= loads[other] + 1 for other in able if pool in able[other])
        if alike:
            had = Counter(before.values())
            moved = sum(owners[pool] != owner for pool, owner in before.items())
            assert moved == sum(max(0, had[worker] - loads[worker]) for worker in able)
