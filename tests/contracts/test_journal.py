"""What every journal does."""

import asyncio

import pytest

from adapters.config import schema
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import Block, JournalError, scan
from adapters.journal.sqlite import SqliteStore
from tests.support.cluster import Cluster


@pytest.fixture(params=["sqlite", "jetstream"])
def check(request, site):
    """Runs each step on a store opened anew, as after a restart."""

    servers = Cluster(site, size=1).urls if request.param == "jetstream" else ()

    async def opened():
        if servers:
            return await JetStreamStore(Nats(schema.Cluster(servers), 30), writable=True).open()
        return SqliteStore(site.path, writable=True)

    async def run(step):
        store = await opened()
        try:
            await step(store, await store.journal("ads"))
        finally:
            await store.close()

    return lambda *steps: [asyncio.run(run(step)) for step in steps]


def block(position, last_seq=None, size=10):
    seq = 2 * position if last_seq is None else last_seq
    return Block(position, seq, 2**32 - position, bytes([position % 256]) * size)


async def everything(journal):
    return [each async for each in scan(journal, *await journal.span())]


def test_what_is_appended_is_there_after_a_restart(check):
    blocks = [block(1), block(2, size=3 << 20), *(block(n, size=9000) for n in range(3, 200))]

    async def write(store, journal):
        assert await journal.span() == (1, 0)
        assert (await journal.find(1), await journal.get("snapshot")) == (None, None)
        await journal.append(blocks[:1])
        await journal.append(blocks[1:])

    async def read(store, journal):
        assert await everything(journal) == blocks
        assert await journal.read(5, 5) == [blocks[4]]
        assert len(await journal.read(1, 199)) < 199
        assert await store.pools() == ["ads"]

    check(write, read)


@pytest.mark.parametrize("position", [1, 3])
def test_a_block_must_follow_the_last(check, position):
    async def write(store, journal):
        await journal.append([block(1)])
        with pytest.raises(JournalError):
            await journal.append([block(position, size=5)])

    async def read(store, journal):
        assert await everything(journal) == [block(1)]

    check(write, read)


def test_pools_are_apart_though_written_at_once(check):
    async def step(store, _):
        journals = [await store.journal(name) for name in ("a", "A", "b-1")]
        await asyncio.gather(*(each.append([block(1, seq)]) for seq, each in enumerate(journals)))
        for seq, journal in enumerate(journals):
            await journal.put("snapshot", b"%d" % seq)
        for seq, journal in enumerate(journals):
            assert await everything(journal) == [block(1, seq)]
            assert await journal.get("snapshot") == b"%d" % seq

    check(step)


def test_a_decision_is_found_by_its_seq_and_pruning_keeps_positions(check):
    async def write(store, journal):
        await journal.append([block(n, seq) for n, seq in enumerate([0, 3, 3, 4, 9, 9], 1)])
        found = [await journal.find(seq) for seq in (1, 3, 4, 5, 9, 10)]
        assert [each and each.position for each in found] == [2, 2, 4, 5, 5, None]
        await journal.prune(4)

    async def read(store, journal):
        assert await journal.span() == (4, 6)
        assert (await journal.find(1)).position == 4
        await journal.append([block(7)])
        with pytest.raises(JournalError, match="block 1 is missing"):
            await anext(scan(journal, 1, 7))

    check(write, read)


@pytest.mark.parametrize(
    ("name", "size"), [("confirmed", 9), ("prices", 2 << 20), ("snapshot", 3 << 20)]
)
def test_a_note_replaces_the_last(check, name, size):
    async def write(store, journal):
        await journal.put(name, b"old")
        await journal.put(name, b"\xff" * size)

    async def read(store, journal):
        assert await journal.get(name) == b"\xff" * size

    check(write, read)


def test_a_note_in_sqlite_waits_to_share_the_next_commit(site, monkeypatch):
    monkeypatch.setattr("adapters.journal.sqlite._NOTE_WAITS_SECONDS", 600)

    async def run():
        store = SqliteStore(site.path, writable=True)
        journal = await store.journal("ads")
        noting = asyncio.create_task(journal.put("confirmed", b"note"))
        await asyncio.sleep(0.1)
        assert await journal.get("confirmed") is None
        await journal.append([block(1)])
        assert await journal.get("confirmed") == b"note"
        await noting
        await store.close()

    asyncio.run(run())
