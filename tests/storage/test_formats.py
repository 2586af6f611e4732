"""What a release stored opens, whole. These files are never made again; a new format adds more."""

import asyncio
import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import msgspec
import pytest

from adapters.config import schema
from adapters.daemon.recovery import SNAPSHOT_VERSION
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import Block
from allocator import Pool
from tests.support.cluster import Cluster

FORMAT_1 = Path(__file__).with_name("format-1")
FORMAT_2 = Path(__file__).with_name("format-2")


@pytest.mark.parametrize("with_snapshot", [True, False])
def test_format_1_opens_and_goes_on(site, with_snapshot):
    ignored = shutil.ignore_patterns(*[] if with_snapshot else ["*.snapshot"])
    shutil.copytree(FORMAT_1, site.path / "state", ignore=ignored)
    site.configure((FORMAT_1 / "pools.toml").read_text(), mqtt="control = true")
    stored = (FORMAT_1 / "decisions.jsonl").read_bytes().splitlines()
    assert site.run("export", site.config, "--decisions").stdout.splitlines() == stored
    daemon, client = site.serve(), site.client()
    # A change to what snapshots hold needs a new version, or old ones might be misread.
    assert ("rebuilding" in daemon.output) == (with_snapshot and SNAPSHOT_VERSION > 1)
    assert [final["arrivals"] for final in daemon.json("/api/pools/ads/epochs")] == [6, 2]
    assert client.ask({"id": "é", "kind": "shoes"})["seq"] == 1
    assert client.command("c4", "new_epoch")["epoch"] == 3
    decision = client.ask({"id": "next", "offers": {"a": 9, "g": 99}})
    assert (decision["epoch"], decision["seq"], decision["gain"]) == (3, 13, 1.5)
    # By this number the release refuses the journal from now on.
    with contextlib.closing(sqlite3.connect(site.path / "state/journal.sqlite")) as journal:
        assert journal.execute("PRAGMA user_version").fetchone() == (3,)


@pytest.mark.system
def test_a_format_1_message_in_a_cluster_is_read(site):
    async def step(servers):
        store = await JetStreamStore(Nats(schema.Cluster(servers), 30), writable=True).open()
        subject = "_allocator.journal.ads"
        await store.nats.streams.add_stream(name="allocator-journal-ads", subjects=[subject])
        await store.nats.streams.publish(subject, b"\x95\x01\xa2ab\x07\x09\xc4\x02[]")
        assert await (await store.journal("ads")).read(1, 1) == [Block(1, 7, 9, b"[]")]
        await store.close()

    asyncio.run(step(Cluster(site, size=1).urls))


def test_an_export_of_every_valuation_and_both_policies_replays_and_verifies(site):
    folder = FORMAT_1.with_name("export-1")
    inputs, decisions = (folder / "pools.toml", folder / "log.jsonl"), folder / "decisions.jsonl"
    assert site.run("replay", *inputs, "--decisions", "-").stdout == decisions.read_bytes()
    files = "--decisions", decisions, "--witness", folder / "witnesses.jsonl"
    assert site.run("verify", *inputs, *files).out.count("follows from the witness") == 6


@pytest.mark.system
def test_format_1_goes_on_in_a_cluster_in_a_format_that_the_release_refuses(site):
    async def stored_formats(servers, fill):
        store = await JetStreamStore(Nats(schema.Cluster(servers), 30), writable=True).open()
        streams, stream, subject = (
            store.nats.streams,
            "allocator-journal-ads",
            "_allocator.journal.ads",
        )
        if fill:
            await streams.add_stream(name=stream, subjects=[subject])
            shutil.copy(FORMAT_1 / "journal.sqlite", site.path)
            with contextlib.closing(sqlite3.connect(site.path / "journal.sqlite")) as old:
                for row in old.execute(
                    "SELECT last_seq, checksum, body FROM blocks ORDER BY position"
                ):
                    await streams.publish(subject, msgspec.msgpack.encode([1, "old", *row]))
        last = (await streams.stream_info(stream)).state.last_seq
        message = await streams.get_msg(stream, last)
        await store.close()
        return msgspec.msgpack.decode(message.data)[0]

    cluster = Cluster(site.use_mosquitto(), size=1)
    assert asyncio.run(stored_formats(cluster.urls, fill=True)) == 1
    site.configure((FORMAT_1 / "pools.toml").read_text() + cluster.section())
    cluster.add_worker()
    assert site.client().ask({"id": "next", "offers": {"a": 9, "g": 99}})["seq"] == 13
    assert (
        site.exported_decisions()[:12] == (FORMAT_1 / "decisions.jsonl").read_bytes().splitlines()
    )
    assert asyncio.run(stored_formats(cluster.urls, fill=False)) == 3


def test_format_2_opens_and_goes_on(site):
    """It holds rules, pacing, a catalog, an adjustment and open slots, and ended with kill -9."""
    shutil.copytree(FORMAT_2, site.path / "state")
    site.use_mosquitto().configure((FORMAT_2 / "pools.toml").read_text(), mqtt="control = true")
    shutil.copy(FORMAT_2 / "catalog.csv", site.path)
    stored = (FORMAT_2 / "decisions.jsonl").read_bytes().splitlines()
    daemon, client = site.serve(), site.client()
    assert site.exported_decisions() == stored
    assert daemon.json("/api/pools/ads/users/b")["open"] == 2
    assert daemon.json("/api/pools/ads/users/a")["budget"] == 7
    assert client.ask({"id": 3, "kind": "shoes"}) == json.loads(stored[3])
    assert client.ask({"id": "next", "kind": "shoes"})["seq"] == len(stored) + 1


def test_a_saved_pool_of_format_1_loads_and_goes_on():
    pool = Pool.load(FORMAT_1.with_name("pool-1.bin").read_bytes())
    assert [x.wins for x in pool.users()] == [4, 2, 1, 3, 5, 4, 2, 2]
    assert pool.allocate(kind="shoes", id=3).seq == 4
    assert pool.allocate(kind="shoes").seq == 13
    assert pool.tighten().welfare == pytest.approx(15.2966705)
