"""Backups, restores, and exports of journals that have been through something."""

import contextlib
import ctypes
import itertools
import json
import os
import signal
import sqlite3
import subprocess
import sys

import pytest

from adapters.journal.sqlite import SqliteJournal
from tests.support.cluster import Cluster
from tests.support.processes import ALLOCATOR, ROOT, wait_for
from tests.support.site import ADS, arrivals


def send(site, stream, *flags):
    return site.run("send", site.config, site.write("log.jsonl", stream), "--batch", 20, *flags)


def verify_export(site):
    site.write("decisions.jsonl", b"\n".join(site.exported_decisions()))
    site.write("witnesses.jsonl", site.run("export", site.config, "--epochs").stdout)
    files = "export.jsonl", "--decisions", "decisions.jsonl", "--witness", "witnesses.jsonl"
    return site.run("verify", site.config, *files).out


@pytest.mark.system
def test_a_restore_after_kill_9_keeps_what_it_replaces_and_reuses_no_seq(site):
    daemon, stream = site.use_mosquitto().serve(), arrivals(300)
    consumer = site.spawn(
        [sys.executable, ROOT / "docs/examples/consumer.py", "127.0.0.1", site.port, "won"]
    )
    consumer.wait_for_output("listening")
    send(site, stream[:100])
    assert "up to decision 100" in site.run("backup", site.config, "copy").out
    assert "never overwrites" in site.run("backup", site.config, "copy", status=2).err
    send(site, stream[100:200])
    assert "another daemon" in site.run("restore", site.config, "copy", status=1).err
    daemon.kill()
    site.configure(ADS + '[pools.later]\ndefault = { valuation = "linear" }')
    assert "restored up to decision 100" in site.run("restore", site.config, "copy").out
    (replaced,) = (site.path / "state").glob("replaced-*")
    kept = site.run("export", site.config, "--state", replaced, "--decisions").stdout
    assert len(kept.splitlines()) == 200

    daemon.restart()
    client = site.client()
    assert client.ask({"id": 1, "offers": {"x": 1}}, pool="later")["seq"] > 10**13
    client.certificate(lambda each: each["arrivals"] == 100)  # `send` knows a repeat by it.
    assert "50 repeated" in send(site, stream[50:100] + stream[200:], "--pool", "ads").out
    consumer.wait_for_output(" r300 ")
    assert len(consumer.output.splitlines()) == 1 + 300 + 1
    wait_for(lambda: daemon.metric("unaudited_arrivals", pool="ads") == 0, lambda: daemon.output)
    site.write("witness.json", daemon.get("/api/pools/ads/witness")[1])
    site.write("decisions.jsonl", b"\n".join(site.exported_decisions()))
    files = "export.jsonl", "--decisions", "decisions.jsonl", "--witness", "witness.json"
    assert "200 arrivals" in site.run("verify", site.config, *files).out


@pytest.mark.system
def test_a_backup_ends_under_traffic_and_a_damaged_one_replaces_nothing(site):
    daemon = site.use_mosquitto().serve()
    send(site, arrivals(2000))
    log = site.write("more.jsonl", arrivals(20_000, 2001))
    sender = site.spawn([ALLOCATOR, "send", site.config, log, "--rate", 200])
    wait_for(lambda: daemon.metric("arrivals_total", outcome="assigned") > 2010)
    site.run("backup", site.config, "copy")
    assert sender.popen.poll() is None
    assert daemon.stop() == 0
    whole, before = (site.path / "copy").read_bytes(), site.run("export", site.config).stdout
    for damaged in whole.replace(b'"r1000"', b'"r100O"'), whole[: len(whole) // 2], b"text":
        site.run("restore", site.config, site.write("damaged", damaged), status=1)
    assert site.run("export", site.config).stdout == before
    (site.path / "state" / "restore-in-progress").touch()
    assert "was interrupted" in site.run("serve", site.config, status=1).err


@pytest.mark.system
def test_a_cluster_is_backed_up_and_restored_and_says_when_it_is_away(site):
    cluster, stream = Cluster(site.use_mosquitto(), size=1), arrivals(120)
    site.configure(ADS + cluster.section() + "lease_seconds = 2")
    worker = cluster.add_worker()
    send(site, stream[:40])
    site.run("backup", site.config, "copy")
    send(site, stream[40:80])
    assert "stop every worker" in site.run("restore", site.config, "copy", status=1).err
    assert worker.stop() == 0
    assert "kept in" in site.run("restore", site.config, "copy").out
    worker = cluster.add_worker()
    send(site, stream[80:])
    seqs = [json.loads(each)["seq"] for each in site.exported_decisions()]
    assert (len(seqs), seqs[39], seqs[40] > 10**13) == (80, 40, True)
    assert worker.metric("journal_available") == 1
    cluster.nodes[0].kill()
    wait_for(lambda: worker.metric("journal_available") == 0)


@pytest.mark.system
def test_a_restore_names_its_target_and_leaves_it_to_its_owner(site):
    daemon, state = site.use_mosquitto().serve(), site.path / "state"
    send(site, arrivals(30))
    assert daemon.stop() == 0
    site.run("backup", site.config, "copy")
    astray = site.run("restore", site.config, "copy", "--state", "elsewhere")
    assert f"into {site.path / 'elsewhere'}." in astray.out
    assert "elsewhere held no journal" in astray.err
    (state / "lock").unlink()
    owner = (61_234, 61_235) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for path in [state, *state.iterdir()]:
        os.chown(path, *owner)
    assert not site.run("restore", site.config, "copy").err
    assert {(x.stat().st_uid, x.stat().st_gid) for x in state.rglob("*")} == {owner}


@pytest.mark.system
@pytest.mark.parametrize("lost", ["journal.sqlite", "journal.sqlite*"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_lost_journal_is_not_taken_for_a_new_one(site, lost, number):
    daemon = site.use_mosquitto().serve()
    send(site, arrivals(30))
    site.run("backup", site.config, "copy")
    daemon.stop(number)
    for file in (site.path / "state").glob(lost):
        file.unlink()
    for _ in range(2):
        assert "allocator restore" in site.run("serve", site.config, status=1).err
    has_file = (site.path / "state/journal.sqlite").exists()
    site.run("backup", site.config, "empty", status=1 if has_file else 2)
    site.run("restore", site.config, "copy")
    assert daemon.restart().json("/api/pools/ads")["arrivals"] == 30


@pytest.mark.system
@pytest.mark.parametrize("store", ["sqlite", "cluster"])
def test_a_reader_that_retention_overtakes_says_so_or_starts_again(site, store, monkeypatch):
    section = Cluster(site, size=1).section() if store == "cluster" else ""
    pool = "[pools.ads]\nepoch = { arrivals = 50 }\n[limits]\nremembered_ids = 60\n"
    site.use_mosquitto().configure(f'{pool}[state]\nretention = "1000d"\n{ADS}{section}')
    daemon = site.serve()
    send(
        site, [{**each, "meta": "x" * 5000} for each in arrivals(400)], "--batch", 1, "--rate", 100
    )
    site.configure(f'{pool}[state]\nretention = "1s"\n{ADS}{section}')

    def prune():
        daemon.send(signal.SIGHUP)
        daemon.wait_for_output("up to decision 300")

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([ALLOCATOR, "export", site.config], **pipes) as slow:
        assert slow.stdout.read(1)  # It now waits for its reader, with most of the journal unread.
        prune_the_copy = SqliteJournal.prune

        async def overtaken(journal, position):
            prune()
            await prune_the_copy(journal, position)

        monkeypatch.setattr(SqliteJournal, "prune", overtaken)
        assert "up to decision 400" in site.run("backup", site.config, "copy").out
        prune()
        error = slow.communicate()[1].decode()
    assert (slow.returncode, "retention" in error, "damaged" in error) == (1, True, False)
    assert daemon.stop() == 0
    assert "restored up to decision 400" in site.run("restore", site.config, "copy").out


@pytest.mark.parametrize(
    "command", ["export", "export --decisions", "export --epoch -1", "report --epoch -1 --json"]
)
def test_retention_between_any_two_reads_fails_no_command_that_has_yet_to_write(
    site, command, monkeypatch
):
    pool = '[pools.ads]\nepoch = { arrivals = 5 }\n[state]\nretention = "1000d"\n'
    site.use_mosquitto().configure(pool + ADS)
    daemon, client = site.serve(), site.client()
    for arrival in arrivals(22):
        client.ask(arrival)
    client.heard("epochs", 4)
    assert daemon.stop() == 0
    name, *flags = command.split()
    file, read = site.path / "state" / "journal.sqlite", SqliteJournal.read

    def begin_at(position):
        with contextlib.closing(sqlite3.connect(file)) as journal, journal:
            journal.execute("REPLACE INTO notes VALUES ('ads', 'first', ?)", [position])

    with contextlib.closing(sqlite3.connect(file)) as journal:
        bodies = journal.execute("SELECT position, body FROM blocks ORDER BY position")
        checkpoints = [position for position, body in bodies if b'["checkpoint",' in body]
    whole = site.run(name, site.config, *flags).stdout
    begin_at(checkpoints[1])
    pruned = site.run(name, site.config, *flags).stdout
    assert (pruned == whole) == ("--epoch" in flags)

    async def overtaken(journal, first, last):
        nonlocal reads_left
        if (reads_left := reads_left - 1) == 0:
            begin_at(checkpoints[1])
        return await read(journal, first, last)

    monkeypatch.setattr(SqliteJournal, "read", overtaken)
    for reads in itertools.count(1):
        begin_at(1)
        reads_left = reads
        output = site.run(name, site.config, *flags).stdout
        if reads_left > 0:
            break
        assert output in (whole, pruned), reads
    assert reads > 1


def obey_permissions():
    """Root ignores them, unless it gives up that capability."""
    if os.geteuid() == 0:
        drop_from_the_bounding_set, override_permissions = 24, 1
        assert ctypes.CDLL(None).prctl(drop_from_the_bounding_set, override_permissions) == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_export_reads_a_folder_that_cannot_be_written(site, number):
    daemon, state = site.use_mosquitto().serve(), site.path / "state"
    send(site, arrivals(30))
    daemon.stop(number)
    (state / "journal.sqlite-shm").unlink(missing_ok=True)
    for path in [*state.iterdir(), state]:
        path.chmod(0o500)
    site.cleanup.callback(state.chmod, 0o700)
    exported = site.run("export", site.config, "--decisions", preexec_fn=obey_permissions)
    assert len(exported.stdout.splitlines()) == 30


@pytest.mark.system
def test_an_export_verifies_after_pruning(site):
    pool = '[pools.ads]\nepoch = { arrivals = 50 }\n[state]\nretention = "1s"\n'
    site.use_mosquitto().configure(f"{pool}[limits]\nremembered_ids = 120\n{ADS}")
    daemon, client = site.serve(), site.client()
    send(site, arrivals(400))
    client.heard("epochs", 8)  # An epoch has no witness until its final solve.
    daemon.wait_for_output("up to decision 250")
    assert "follows from the witness" in verify_export(site)


def test_an_export_verifies_after_the_policy_was_edited_in_an_empty_epoch(site):
    site.use_mosquitto().configure(mqtt="control = true")
    daemon, client = site.serve(), site.client()
    site.configure('[pools.ads]\npolicy = "balance"\n' + ADS, mqtt="control = true")
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("reloaded")
    client.command("c", "new_epoch")
    client.heard("epochs")
    assert "follows from the witness" in verify_export(site)


def test_replay_stops_at_a_factory_that_was_renamed_and_says_how_to_allow_it(site):
    site.write("mine.py", "def old(held): return max(held)\ndef new(held): return 2 * max(held)\n")
    site.configure('[pools.ads.users]\nu = { valuation = "custom", factory = "mine:new" }')
    users = {"u": {"valuation": "custom", "factory": "mine:old"}}
    start = {"command": "start", "id": "start", "source": "config", "definition": {"users": users}}
    log = site.write("log.jsonl", [start, {"id": 1, "offers": {"u": 3}}])
    stopped = site.run("replay", site.config, log, "--decisions", "-", status=1)
    assert (stopped.out, "--allow-factory mine:old" in stopped.err) == ("", True)
    assert site.replay(log, "--allow-factory", "mine:old")["pools"]["ads"]["welfare"] == 3
    assert site.replay(log, "--reconfigure")["pools"]["ads"]["welfare"] == 6


def test_files_without_ids_are_told_apart_by_a_prefix(site):
    site.use_mosquitto().serve()
    stream = [{"offers": {"acme": 1}}]
    assert "1 decided" in send(site, stream).out
    assert "1 decided" in send(site, stream, "--id-prefix", "tuesday-").out
    assert [json.loads(each)["id"] for each in site.exported_decisions()] == ["1", "tuesday-1"]
