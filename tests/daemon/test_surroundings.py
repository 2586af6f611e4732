"""The daemon among its neighbours: many subscribers, temporary files and a log collector."""

import json
import shutil
import signal

import openpyxl
import pytest
import yaml

from tests.support.cluster import Cluster
from tests.support.processes import ROOT, wait_for
from tests.support.site import ADS, arrivals

pytestmark = pytest.mark.system


@pytest.mark.parametrize("broker", ["embedded", "shipped"])
def test_over_a_thousand_subscriptions_work(site, broker):
    if broker == "shipped":  # One node, as three take over a minute to agree on so many.
        Cluster(
            site,
            size=1,
            settings=f'mqtt {{ listen: "127.0.0.1:{site.port}", max_ack_pending: 256 }}',
        )
        site.url = f"mqtt://127.0.0.1:{site.port}"
    site.configure('[pools.ads]\nroute_by_user = true\ndefault = { valuation = "linear" }')
    site.serve()
    # NATS gives each subscription a share of its session's unacknowledged messages.
    for start in range(0, 1010, 101):
        topics = [f"allocator/ads/decisions/u{n}" for n in range(start, start + 101)]
        last = site.client(topics)
    last.publish("allocator/ads/arrivals", {"id": "a", "offers": {"u1009": 1}})
    assert last.heard("decisions/u1009")[0]["id"] == "a"


def test_a_reload_that_cannot_unpack_its_roster_changes_nothing(site):
    book = openpyxl.Workbook()
    for row in ("user", "budget"), ("acme", 5):
        book.active.append(row)
    book.save(site.path / "users.xlsx")
    site.use_mosquitto().configure('[pools.ads.roster]\nfile = "users.xlsx"\nvaluation = "budget"')
    (scratch := site.path / "scratch").mkdir()
    daemon = site.serve(env={"TMPDIR": str(scratch)})
    shutil.rmtree(scratch)
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("nothing changed")
    assert "TMPDIR names another folder" in daemon.output
    assert site.client().ask({"id": "a", "offers": {"acme": 9}})["gain"] == 5
    scratch.mkdir()
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output(f"reloaded {site.config}")


@pytest.mark.parametrize("manifest", ["allocator.yaml", "workers.yaml"])
def test_a_pod_can_write_temporary_files(manifest):
    *_, workload = yaml.safe_load_all((ROOT / "deploy/kubernetes" / manifest).read_text())
    pod = workload["spec"]["template"]["spec"]
    mounts = {each["mountPath"]: each["name"] for each in pod["containers"][0]["volumeMounts"]}
    assert {"name": mounts["/tmp"], "emptyDir": {}} in pod["volumes"]


def test_the_solver_logs_json_too(site):
    cluster = Cluster(site.use_mosquitto(), size=1)
    site.configure(f'[log]\nformat = "json"\n{ADS}{cluster.section()}')
    worker = cluster.add_worker()
    site.client().ask(arrivals(20))
    wait_for(lambda: worker.metric("last_audit_timestamp_seconds"))
    worker.send(signal.SIGSTOP)  # So that what comes next is the solver's.
    before = worker.output
    cluster.nodes[0].kill()
    wait_for(lambda: worker.output != before and worker.output.endswith("\n"))
    assert "the cluster" in json.loads(worker.output.splitlines()[-1])["message"]
