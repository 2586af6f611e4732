"""A backup is whole or fails, and a lost or partial history is never taken for an empty one."""

import asyncio
import json
import signal

import pytest

from adapters.config import schema
from adapters.daemon.recovery import Capture, recover
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import Block, Fenced
from allocator.messages.control import NewEpoch
from tests.support.cluster import Cluster, pools
from tests.support.processes import ALLOCATOR, wait_for

STREAM = "allocator-journal-ads"


def decide(daemon, id, pool="ads"):
    route, arrival = f"/api/pools/{pool}/arrivals", {"id": id, "offers": {"a": 1}}
    return wait_for(lambda: daemon.post(route, arrival)[1].get("seq"), lambda: daemon.output)


@pytest.fixture
def cluster(site):
    """One server, and a worker that has decided five arrivals in each of two pools."""
    cluster = Cluster(site.use_mosquitto(), size=1)
    section = cluster.section() + "lease_seconds = 2"
    site.configure(pools("ads", "jobs") + section, http="arrivals = true")
    cluster.worker = cluster.add_worker()
    for pool in "ads", "jobs":
        assert [decide(cluster.worker, n, pool) for n in range(5)] == [1, 2, 3, 4, 5]
    return cluster


def restore(site):
    def attempt():  # The lease of a worker that did not stop by itself takes a moment to run out.
        restoring = site.spawn([ALLOCATOR, "restore", site.config, "copy"])
        assert restoring.wait() == 0 or "hold a lease" in restoring.output, restoring.output
        return restoring.wait() == 0

    wait_for(attempt)


def with_stores(cluster, count, step):
    async def run():
        stores = [
            JetStreamStore(Nats(schema.Cluster(cluster.urls), 30), True) for _ in range(count)
        ]
        try:
            return await step(*[await each.open() for each in stores])
        finally:
            await asyncio.gather(*(each.close() for each in stores))

    return asyncio.run(run())


@pytest.mark.timeout(300)
def test_a_pool_whose_only_server_is_down_fails_a_backup_and_an_export(site):
    cluster, names = Cluster(site.use_mosquitto()), [f"p{number}" for number in range(6)]
    site.configure(pools("p0") + cluster.section())
    assert cluster.add_worker().stop() == 0
    site.configure(pools(*names) + cluster.section() + "replicas = 1")
    assert cluster.add_worker().stop() == 0
    home = cluster.admin(lambda streams: streams.stream_info("allocator-journal-p5")).cluster.leader
    (node := cluster.nodes[int(home[-1])]).kill()
    wait_for(lambda: site.spawn([ALLOCATOR, "export", site.config, "--pool", "p0"]).wait() == 0)
    commands = ["backup", site.config, "copy"], ["export", site.config]
    for each in [site.spawn([ALLOCATOR, *command]) for command in commands]:
        assert each.wait() == 1
        assert "the cluster failed on the stream allocator-journal-p" in each.output
    assert not (site.path / "copy").exists()
    node.start()
    assert site.run("backup", site.config, "copy").out.count("Pool p") == 6


def test_a_wrong_name_is_no_empty_cluster(cluster, site):
    wrong = {"ALLOCATOR_CLUSTER_NAME": "alocator"}
    for command in ["backup", site.config, "copy"], ["export", site.config]:
        assert "see cluster.name" in site.run(*command, env=wrong, status=1).err
    assert not (site.path / "copy").exists()
    assert "alocator" not in str(cluster.admin(lambda streams: streams.streams_info()))
    site.run("backup", site.config, "copy")
    assert "held no journal" in site.run("restore", site.config, "copy", env=wrong).err


async def delete_the_last(streams):
    await streams.delete_msg(STREAM, (await streams.stream_info(STREAM)).state.last_seq)


DAMAGE = {
    "deleted": lambda streams: streams.delete_stream(STREAM),
    "purged": lambda streams: streams.purge_stream(STREAM),
    "partly purged": lambda streams: streams.purge_stream(STREAM, keep=2),
    "a gap": lambda streams: streams.delete_msg(STREAM, 4),
    "no end": delete_the_last,
    "junk": lambda streams: streams.publish("_allocator.journal.ads", b"junk"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_stops_workers_and_backups_and_a_restore_mends_it(cluster, site, damage):
    site.run("backup", site.config, "copy")
    assert decide(cluster.worker, "late", "jobs") == 6
    assert cluster.worker.stop() == 0
    cluster.admin(DAMAGE[damage])
    worker = cluster.add_worker(ready=False)
    assert worker.wait() == 1
    assert "restore" in worker.output.splitlines()[-1]
    for command in ["backup", site.config, "second"], ["export", site.config, "--pool", "ads"]:
        assert "restore" in site.run(*command, status=1).err
    restore(site)
    worker = cluster.add_worker()
    assert (decide(worker, 4), decide(worker, "new") > 10**13) == (5, True)
    assert site.run("backup", site.config, "second").out.count("Pool") == 2
    (replaced,) = (site.path / "state").glob("replaced-*")
    site.configure(pools("jobs"))
    kept = site.run("export", site.config, "--state", replaced, "--decisions").out
    assert json.loads(kept.splitlines()[-1])["id"] == "late"


@pytest.mark.parametrize("damage", ["deleted", "purged"])
def test_a_worker_stops_if_its_stream_is_lost_under_it(cluster, damage):
    cluster.admin(DAMAGE[damage])
    cluster.worker.post("/api/pools/ads/arrivals", {"id": "next", "offers": {}})
    assert cluster.worker.wait() == 1
    assert "allocator restore" in cluster.worker.output


def test_a_reader_is_not_led_past_a_missing_block(cluster):
    cluster.admin(DAMAGE["a gap"])
    pages = [cluster.worker.get(f"/api/pools/ads/decisions?after={n}") for n in range(5)]
    for after, (status, text) in enumerate(pages):
        seqs = [each["seq"] for each in json.loads(text).get("decisions", [])]
        assert status == 500 or seqs == [*range(after + 1, 6)]
    assert {status for status, _ in pages} == {200, 500}


def test_a_migration_that_is_killed_leaves_no_pool_to_start_empty(site):
    cluster, names = Cluster(site.use_mosquitto(), size=1), ["ads", "jobs"]
    site.configure(pools(*names), http="arrivals = true")
    daemon = site.serve()
    assert [decide(daemon, n) for n in range(1000)][-1] == 1000
    assert decide(daemon, "old", "jobs") == 1
    assert daemon.stop() == 0
    site.configure(pools(*names) + cluster.section(), http="arrivals = true")
    migrating = site.spawn([ALLOCATOR, "migrate", site.config])

    async def stop_at_the_first_block(streams):
        while not any(
            x.state.messages for x in await streams.streams_info() if x.config.name == STREAM
        ):
            await asyncio.sleep(0.002)
        migrating.kill()

    cluster.admin(stop_at_the_first_block)
    assert "Moved" not in migrating.output
    site.configure(pools("jobs") + cluster.section(), http="arrivals = true")
    worker = cluster.add_worker(ready=False, env={"ALLOCATOR_STATE_DIRECTORY": "elsewhere"})
    assert worker.wait() == 1
    assert "only partly copied" in worker.output
    assert "only partly copied" in site.run("backup", site.config, "copy", status=1).err
    assert "up to decision 1,000" in site.run("migrate", site.config).out
    assert decide(cluster.add_worker(), "new", "jobs") == 2


def test_a_worker_that_slept_through_a_restore_can_touch_nothing(cluster, site):
    site.run("backup", site.config, "copy")
    assert decide(cluster.worker, "lost") == 6
    assert cluster.worker.stop() == 0

    async def step(store):
        sleeper = await store.journal("ads")
        await asyncio.to_thread(restore, site)
        # Its next position is just the one that the restored stream expects.
        last = (await (await store.journal("ads")).span())[1]
        with pytest.raises(Fenced):
            await sleeper.append([Block(last + 1, 6, 0, b"[]")])
        await sleeper.put("snapshot", b"stale")
        await sleeper.prune(last)

    with_stores(cluster, 1, step)
    worker = cluster.add_worker()
    assert decide(worker, "new") > 10**13
    assert "damaged" not in worker.output
    assert len(site.exported_decisions()) == 11


def test_the_solver_of_a_worker_that_slept_through_a_restore_forgets_what_it_read(cluster, site):
    def solved():
        wait_for(lambda: worker.metric("unaudited_arrivals", pool="ads") == 0)
        return worker.metric("optimum_upper_bound", pool="ads")

    worker = cluster.worker
    solved()
    site.run("backup", site.config, "copy")
    assert (decide(worker, "lost"), solved()) == (6, pytest.approx(6))
    worker.send(signal.SIGSTOP)
    restore(site)
    worker.send(signal.SIGCONT)
    assert (decide(worker, "new") > 10**13, solved()) == (True, pytest.approx(6))
    assert "the solver failed" not in worker.output


def test_a_former_owners_late_snapshot_does_not_stop_the_new_one(cluster):
    assert cluster.worker.stop() == 0

    async def step(one, other):
        former, new = await one.journal("ads"), await other.journal("ads")
        state, get = (await recover("ads", former))[0], new.get

        async def overtaken(name):
            state.command(NewEpoch(id=f"c{state.index.position}"))
            await former.append(state.uncommitted(at_least_one=False))
            state.committed()
            await former.put("snapshot", await Capture(state).encode())
            return await get(name)

        new.get = overtaken
        return (await recover("ads", new))[0].engine.epoch.seq

    assert with_stores(cluster, 2, step) == 5


def test_chunks_of_killed_writes_go_and_lost_ones_hold_nobody_up(site):
    cluster, large = Cluster(site, size=1), bytes(3 << 20)

    async def step(store):
        streams, journal = store.nats.streams, await store.journal("ads")
        await journal.append([Block(1, 0, 0, b"[]")])
        publish, chunks = streams.publish, []

        async def die_at_every_third(*arguments, **options):
            chunks.append(await publish(*arguments, **options))
            if not len(chunks) % 3:
                raise asyncio.CancelledError
            return chunks[-1]

        streams.publish = die_at_every_third
        for write in journal.put("snapshot", large), journal.append([Block(2, 0, 0, large)]):
            with pytest.raises(asyncio.CancelledError):
                await write
        streams.publish, successor = publish, await store.journal("ads")
        await successor.append([Block(2, 0, 0, b"[]")])
        await successor.put("snapshot", b"small")
        assert await successor.get("snapshot") == b"small"
        assert (await streams.stream_info("OBJ_allocator-objects")).state.bytes < 2000
        await streams.purge_stream("OBJ_allocator-objects", subject="$O.allocator-objects.C.>")
        assert await successor.get("snapshot") is None

    with_stores(cluster, 1, step)


def test_a_worker_outlives_its_leases_but_not_the_whole_cluster(cluster):
    worker = cluster.worker
    cluster.admin(lambda streams: streams.delete_key_value("allocator-leases"))
    worker.wait_for_output("cannot")
    assert decide(worker, "next") == 6
    worker.send(signal.SIGSTOP)
    for stream in cluster.admin(lambda streams: streams.streams_info()):
        cluster.admin(lambda streams, name=stream.config.name: streams.delete_stream(name))
    worker.send(signal.SIGCONT)
    assert worker.wait() == 1
    assert "allocator restore" in worker.output
