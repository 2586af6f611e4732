"""What a release stored opens, whole. These files are never made again; a new format adds more."""

import asyncio
import shutil
from pathlib import Path

import pytest

from adapters.config import schema
from adapters.daemon.recovery import SNAPSHOT_VERSION
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import Block
from tests.support.cluster import Cluster

FORMAT_1 = Path(__file__).with_name("format-1")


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


def test_a_format_1_message_in_a_cluster_is_read(site):
    async def step(servers):
        store = await JetStreamStore(Nats(schema.Cluster(servers), 30), writable=True).open()
        subject = "_allocator.journal.ads"
        await store.nats.streams.add_stream(name="allocator-journal-ads", subjects=[subject])
        await store.nats.streams.publish(subject, b"\x95\x01\xa2ab\x07\x09\xc4\x02[]")
        assert await (await store.journal("ads")).read(1, 1) == [Block(1, 7, 9, b"[]")]
        await store.close()

    asyncio.run(step(Cluster(site, size=1).urls))
