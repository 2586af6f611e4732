"""Fencing, lost answers, logins and migration, on one server."""

import asyncio
import base64
import json
import os
import sys

import nats.errors
import nkeys
import pytest
import trustme

from adapters.config import schema
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import Block, Fenced, JournalError
from tests.support.cluster import Cluster
from tests.support.processes import wait_for
from tests.support.site import ADS, arrivals


def with_store(site, step):
    async def run(servers):
        store = await JetStreamStore(Nats(schema.Cluster(servers), 30), writable=True).open()
        try:
            await step(store)
        finally:
            await store.close()

    asyncio.run(run(Cluster(site, size=1).urls))


def test_the_second_writer_is_fenced_even_with_an_equal_block(site):
    async def step(store):
        old, new = await store.journal("ads"), await store.journal("ads")
        await old.append([Block(1, 0, 0, b"[]")])
        await new.append([Block(2, 0, 0, b"[]")])
        with pytest.raises(Fenced):
            await old.append([Block(2, 0, 0, b"[]")])
        assert await new.span() == (1, 2)

    with_store(site, step)


@pytest.mark.parametrize("gets_through", [True, False])
def test_an_append_that_timed_out_is_stored_once(site, gets_through):
    async def step(store):
        journal, streams = await store.journal("ads"), store.nats.streams
        publish = streams.publish

        async def lose_once(*arguments, **options):
            streams.publish = publish
            if gets_through:
                await publish(*arguments, **options)
            raise nats.errors.TimeoutError

        streams.publish = lose_once
        blocks = [Block(1, 1, 0, b"a"), Block(2, 2, 0, b"b")]
        await journal.append(blocks)
        assert (await journal.span(), await journal.read(1, 2)) == ((1, 2), blocks)

    with_store(site, step)


def test_a_worker_that_lost_its_pool_publishes_nothing_even_while_its_lease_holds(site):
    cluster = Cluster(site.use_mosquitto(), size=1)
    site.configure(ADS + cluster.section(), mqtt="control = true")
    worker, client = cluster.add_worker(), site.client()
    client.ask(arrivals(1)[0])
    # Another's history gains a user, of whom this worker's memory knows nothing.
    site.write("planted.py", PLANT.format(servers=cluster.urls))
    assert site.spawn([sys.executable, "planted.py"]).wait() == 0
    assert client.ask({"id": "x", "offers": {"wayne": 1}})["user"] == "wayne"
    assert "another worker has written" in worker.output
    assert not client.raw("allocator/ads/rejections")


PLANT = """
import asyncio
from adapters.journal.nats_connection import Nats
from adapters.config.schema import Cluster
from adapters.daemon.recovery import recover
from adapters.journal.jetstream import JetStreamStore
from adapters.journal.protocol import Fenced
from allocator import Linear
from allocator.messages.control import SetUser

async def main():
    store = await JetStreamStore(Nats(Cluster({servers!r}), 30), writable=True).open()
    while True:
        journal = await store.journal("ads")
        state, _ = await recover("ads", journal)
        state.command(SetUser("wayne", Linear(), id="c"))
        try:
            return await journal.append(state.uncommitted(False))
        except Fenced:
            pass

asyncio.run(main())
"""


def signed(signer, subject, claims):
    def part(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    body = {
        "iss": signer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": {"version": 2, **claims},
    }
    text = ".".join(
        part(json.dumps(each).encode()) for each in ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
    )
    return f"{text}.{part(signer.sign(text.encode()))}"


def operator_mode(site):
    """A server's settings for decentralised logins, and a user's credentials file."""
    kinds = (
        nkeys.PREFIX_BYTE_OPERATOR,
        nkeys.PREFIX_BYTE_ACCOUNT,
        nkeys.PREFIX_BYTE_ACCOUNT,
        nkeys.PREFIX_BYTE_USER,
    )
    operator, system, account, user = (
        nkeys.from_seed(nkeys.encode_seed(os.urandom(32), kind)) for kind in kinds
    )
    free = dict.fromkeys(["subs", "data", "payload"], -1)
    limits = free | dict.fromkeys(["conn", "disk_storage", "streams", "consumer"], -1)
    accounts = {
        system.public_key.decode(): signed(operator, system, {"type": "account", "limits": free}),
        account.public_key.decode(): signed(
            operator, account, {"type": "account", "limits": limits}
        ),
    }
    parts = {
        "NATS USER JWT": signed(account, user, {"type": "user", **free}),
        "USER NKEY SEED": user.seed.decode(),
    }
    site.write(
        "user.creds",
        "".join(f"-----BEGIN {k}-----\n{v}\n------END {k}------\n\n" for k, v in parts.items()),
    )
    return (
        f"operator: {signed(operator, operator, {'type': 'operator'})}\nresolver: MEMORY\n"
        f"system_account: {system.public_key.decode()}\nresolver_preload: {json.dumps(accounts)}\n"
    )


@pytest.mark.parametrize("login", ["token", "credentials"])
def test_mutual_tls_with_a_login(site, login):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        site.path / "both.pem"
    )
    both = site.path / "both.pem"
    files = f'ca_file: "{site.path}/ca.pem", cert_file: "{both}", key_file: "{both}"'
    tls = f"tls {{ {files}, verify: true }}\n"
    theirs = operator_mode(site) if login == "credentials" else "authorization { token: sesame }"
    ours = 'credentials_file = "user.creds"' if login == "credentials" else 'token = "sesame"'
    cluster = Cluster(site.use_mosquitto(), size=1, settings=tls + theirs)
    site.configure(f'{ADS}{cluster.section()}ca_file = "ca.pem"\ncert_file = "both.pem"\n{ours}')
    worker = cluster.add_worker()
    assert len(site.client().ask(arrivals(20))) == 20
    wait_for(lambda: worker.metric("last_audit_timestamp_seconds"), lambda: worker.output)
    assert len(site.exported_decisions()) == 20


def test_a_server_without_tls_is_refused_where_tls_is_asked_for(site):
    (url,) = Cluster(site, size=1).urls
    with pytest.raises(JournalError, match="secure connection not available"):
        asyncio.run(Nats(schema.Cluster((url.replace("nats:", "tls:"),)), 2).connect())


@pytest.mark.parametrize(
    "retention",
    ["", '[state]\nretention = "1s"\n[limits]\nremembered_ids = 250\n'],
    ids=["whole", "pruned"],
)
def test_a_sqlite_journal_moves_into_a_cluster(site, retention):
    pools, stream = f"{retention}[pools.ads]\nepoch = {{ arrivals = 100 }}\n{ADS}", arrivals(600)
    site.use_mosquitto().configure(pools)
    daemon, cluster = site.serve(), Cluster(site, size=1)
    site.run("send", site.config, site.write("first.jsonl", stream[:520]), "--batch", 10)
    if retention:
        daemon.wait_for_output("up to decision 200")
    before = site.exported_decisions()
    site.configure(pools + cluster.section())
    assert "another daemon" in site.run("migrate", site.config, status=1).err
    assert daemon.stop() == 0
    assert "allocator migrate" in site.run("serve", site.config, status=2).err
    assert "up to decision 520" in site.run("migrate", site.config).out
    assert site.exported_decisions() == before
    cluster.add_worker()
    site.run("send", site.config, site.write("rest.jsonl", stream[500:]), "--batch", 10)
    after = site.exported_decisions()
    assert (json.loads(after[-1])["seq"], after[-81]) == (600, before[-1])
    site.configure(pools)
    assert "has moved to a cluster" in site.run("serve", site.config, status=2).err


def test_objects_that_format_2_wrote_with_nats_py_are_read_and_replaced(site):
    large = os.urandom(3 << 20)

    async def step(store):
        journal, streams = await store.journal("ads"), store.nats.streams
        bucket = await streams.object_store("allocator-objects")
        await bucket.put("note/ads/snapshot", large)
        await store.notes.put("ads.snapshot", b">")
        assert await journal.get("snapshot") == large
        await journal.put("snapshot", b"new")
        assert (await bucket.get("note/ads/snapshot")).data == b"new"
        assert (await bucket.status()).size < 2000

    with_store(site, step)
