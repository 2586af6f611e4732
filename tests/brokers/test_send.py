"""`allocator send` against brokers' limits, and what it says about ids that were used before."""

import pytest

from tests.support.processes import ALLOCATOR
from tests.support.site import ADS, TUNED, arrivals


def test_batches_shrink_to_the_brokers_limit_and_an_oversize_record_is_rejected(site):
    site.use_mosquitto(TUNED + "max_packet_size 131072\n").serve()
    for first, protocol in (1, "5"), (3001, "3.1.1"):
        huge = {"id": "huge", "offers": {"acme": 1}, "meta": "x" * 140_000}
        log = site.write("log.jsonl", [*arrivals(2999, first), huge, *arrivals(1, first + 2999)])
        env = {"ALLOCATOR_MQTT_PROTOCOL": protocol}
        flags = "--batch", 5000, "--timeout", 30
        result = site.run("send", site.config, log, *flags, env=env, status=1)
        assert result.out.startswith(
            "3,000 decided, 0 repeated, 0 control message(s) answered, 1 r"
        )
        assert "over the broker's size limit" in result.err
        assert "another daemon" not in result.err


def test_seventy_pools_on_the_embedded_broker(site):
    pools = "".join(f'[pools.p{n}.users]\na = {{ valuation = "linear" }}\n' for n in range(70))
    site.configure(pools, mqtt="sync_every_message = false")
    site.serve()
    log = site.write("log.jsonl", [{"pool": f"p{n}", "offers": {"a": 1}} for n in range(70)])
    assert site.run("send", site.config, log).out.startswith("70 decided")


@pytest.mark.parametrize("epoch", ["", "[pools.ads.epoch]\narrivals = 2\n"], ids=["same", "ended"])
def test_a_second_file_without_ids_is_not_reported_as_decided(any_site, epoch):
    site = any_site
    site.configure(ADS + epoch, mqtt="sync_every_message = false")
    site.serve()
    first = site.write("first.jsonl", [{"offers": {"acme": n}} for n in (1, 2, 3)])
    result = site.run("send", site.config, first)
    assert result.out.startswith("3 decided")
    assert result.err == f"Read {first} as JSON Lines, ids in `id`: 3 arrivals, 1 user.\n"
    site.client().certificate(lambda each: 2 * (each["epoch"] - 1) + each["arrivals"] == 3)
    second = site.write("second.jsonl", [{"offers": {"acme": n}} for n in (1, 2, 9, 4)])
    result = site.run("send", site.config, second, status=1)
    assert result.out.startswith("1 decided, 2 repeated, 0 control message(s) answered, 1 rejected")
    assert "3 id(s) had been used before" in result.err
    assert "--id-prefix" in result.err


def test_the_certificate_of_a_deleted_journal_makes_no_repeats(site):
    client = site.use_mosquitto().client()
    client.publish("allocator/ads/certificate", {"epoch": 7, "arrivals": 9}, retain=True)
    sender = site.spawn([ALLOCATOR, "send", site.config, site.write("log.jsonl", arrivals(1))])
    client.heard("arrivals")
    client.publish("allocator/ads/certificate", {"epoch": 1, "arrivals": 0}, retain=True)
    client.publish("allocator/ads/decisions", {"id": "r1", "epoch": 1, "seq": 1})
    assert sender.wait() == 0
    assert "1 decided, 0 repeated" in sender.output


def test_of_what_a_daemon_recorded_only_new_epochs_are_sent(site):
    site.use_mosquitto().configure(mqtt="control = true")
    site.serve()
    client = site.client()
    retire = {"command": "retire_user", "user": "acme"}
    records = [
        {"id": "a", "source": "config", **retire},
        {"id": "b", "source": "clock", **retire},
        {"id": "c", "source": "config", "command": "new_epoch"},
        {"id": "d", "source": "clock", "command": "new_epoch"},
        {"id": "e", **retire},
    ]
    assert "left out 2" in site.run("send", site.config, site.write("log.jsonl", records)).err
    assert [each["id"] for each in client.heard("control", 3)] == ["c", "d", "e"]
