"""The kill test that each broker must pass."""

import json

from tests.support.processes import wait_for
from tests.support.site import arrivals


def survives_a_kill(site, prefix="allocator"):
    """Nothing is sent twice, so the broker and the daemon alone must bring every decision."""
    daemon, client = site.serve(), site.client([f"{prefix}/ads/decisions"])
    stream = arrivals(1200)
    batches = [stream[start : start + 40] for start in range(0, len(stream), 40)]

    def heard():
        payloads = map(json.loads, client.raw(f"{prefix}/ads/decisions"))
        return {json.dumps(each) for p in payloads for each in (p if isinstance(p, list) else [p])}

    client.publish(f"{prefix}/ads/arrivals", batches[0])
    wait_for(heard, lambda: f"a decision:\n{daemon.output}")
    client.publish_all(f"{prefix}/ads/arrivals", batches[1:20])
    daemon.kill()
    client.publish_all(f"{prefix}/ads/arrivals", batches[20:])
    daemon.restart()
    wait_for(lambda: len(heard()) >= len(stream), lambda: f"{len(heard())}:\n{daemon.output}")
    journal = site.run("export", site.config, "--decisions").out.splitlines()
    assert heard() == {json.dumps(json.loads(line)) for line in journal}
    assert sorted(json.loads(line)["id"] for line in journal) == sorted(a["id"] for a in stream)
    return daemon
