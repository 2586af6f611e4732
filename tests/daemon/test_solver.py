"""The live dual bound, and its solver's failures."""

import json
import os
import signal
import time
import urllib.parse

import pytest

from tests.support import datasets
from tests.support.processes import free_port, need, solver_of, wait_for
from tests.support.site import ADS, arrivals, fetch


def solved(daemon):
    wait_for(lambda: daemon.metric("unaudited_arrivals") == 0, lambda: f"a solve: {daemon.output}")
    return daemon.json("/api/pools/ads/certificate")


def verify_live(site, daemon):
    site.write("witness.json", daemon.get("/api/pools/ads/witness")[1])
    site.write("decisions.jsonl", b"\n".join(site.exported_decisions()))
    files = "export.jsonl", "--decisions", "decisions.jsonl", "--witness", "witness.json"
    return site.run("verify", site.config, *files).out


@pytest.mark.system
def test_adwords_through_mosquitto_into_prometheus(site):
    site.use_mosquitto().configure(datasets.adwords_pool())
    daemon, client, port = site.serve(), site.client(["allocator/ads/decisions"]), free_port()
    scraping = {
        "job_name": "allocator",
        "static_configs": [{"targets": [f"127.0.0.1:{site.http_port}"]}],
    }
    settings = site.write(
        "prometheus.yml", [{"global": {"scrape_interval": "1s"}, "scrape_configs": [scraping]}]
    )
    flags = f"--config.file={settings}", f"--storage.tsdb.path={site.path / 'tsdb'}"
    site.server([need("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"], port)
    assert (
        "23,945 decided"
        in site.run("send", site.config, datasets.folder("adwords") / "queries.txt").out
    )
    certificate = solved(daemon)
    assert certificate["welfare"] == pytest.approx(16_730.1)
    assert 17_843.82 <= certificate["upper_bound"] <= 17_843.83 * 1.005
    client.heard("decisions", 23_945)
    assert list(dict.fromkeys(client.raw("allocator/ads/decisions"))) == site.exported_decisions()
    assert "23,945 decisions follow" in verify_live(site, daemon)

    def scraped():
        query = urllib.parse.quote('allocator_certified_ratio{pool="ads"}')
        status, body = fetch(f"http://127.0.0.1:{port}/api/v1/query?query={query}")
        return status == 200 and [
            float(row["value"][1]) for row in json.loads(body)["data"]["result"]
        ]

    wait_for(lambda: scraped() == [certificate["ratio"]], "Prometheus")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.system
def test_decisions_and_a_true_bound_outlast_the_solver(site, number):
    site.configure(ADS + "[audit]\ntimeout_seconds = 4")
    daemon, client = site.serve(), site.client()
    client.ask(arrivals(300))
    solved(daemon)
    solver, failures = solver_of(daemon), daemon.metric("audit_failures_total")
    os.kill(solver, number)
    assert len(client.ask(arrivals(700, 301, seed=1))) == 700
    assert "1,000 arrivals: the ratio" in verify_live(site, daemon)
    tight = solved(daemon)
    assert daemon.metric("audit_failures_total") > failures
    assert solver_of(daemon) != solver
    assert tight["ratio"] == pytest.approx(
        site.replay("export.jsonl")["pools"]["ads"]["ratio"], rel=1e-3
    )


@pytest.mark.system
def test_waiting_for_a_core_does_not_use_up_the_solvers_share(site):
    site.configure(ADS + "[audit]\ncpu_share = 0.001")
    daemon, client = site.serve(), site.client()
    client.ask(arrivals(5))
    os.kill(solver := solver_of(daemon), signal.SIGSTOP)
    client.ask(arrivals(5, 6))
    time.sleep(3)  # If this counted as work, the solver would next rest for a quarter of an hour.
    os.kill(solver, signal.SIGCONT)
    solved(daemon)
    client.ask(arrivals(5, 11))
    assert solved(daemon)["arrivals"] == 15


def test_a_final_certificate_awaits_no_solve_after_a_restart(site):
    site.use_mosquitto().configure("[pools.ads]\nepoch = { arrivals = 5 }\n" + ADS)
    daemon, client = site.serve(), site.client()
    client.ask(arrivals(5))
    (final,) = client.heard("epochs")
    daemon.kill()
    assert solved(daemon.restart()) == final


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.system
def test_prices_survive_a_restart(site, number):
    daemon, client = site.serve(), site.client()
    client.ask(arrivals(2000))
    certificate = solved(daemon)
    assert certificate["bounds"]["dual"] > certificate["bounds"]["stepwise"]
    daemon.stop(number)
    # With no time to answer, the new solver cannot be what makes the bound tight.
    daemon = site.serve(env={"ALLOCATOR_AUDIT_TIMEOUT_SECONDS": "0.001"})
    assert daemon.json("/api/pools/ads/certificate") == certificate


@pytest.mark.system
def test_a_witness_taken_in_full_flow_verifies(site):
    custom = 'wayne = { valuation = "custom", factory = "tests.support.definitions:RootOfTotal" }'
    site.use_mosquitto().configure(ADS + custom)
    daemon, client, witnesses = site.serve(), site.client([]), []
    stream = [{**each, "offers": {"wayne": 2, **each["offers"]}} for each in arrivals(6000)]
    for start in range(0, 6000, 60):
        client.publish("allocator/ads/arrivals", stream[start : start + 60])
        witnesses.append(daemon.json("/api/pools/ads/witness"))
        if start == 600:
            solved(daemon)
    wait_for(lambda: daemon.metric("arrivals_total", outcome="assigned") == 6000)
    assert witnesses[-1]["prices"]
    site.write("decisions.jsonl", b"\n".join(site.exported_decisions()))
    files = (
        "export.jsonl",
        "--decisions",
        "decisions.jsonl",
        "--witness",
        site.write("w.json", witnesses),
    )
    assert site.run("verify", site.config, *files).out.count("follows from the witness") == 100


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_counterexample_outlasts_a_restart_and_an_export_of_one_epoch(site, number):
    pool = """
    [pools.ads]
    default = { valuation = "custom", factory = "tests.support.definitions:doubles_late" }
    users.x = { valuation = "linear" }
    """
    site.configure(pool, http="arrivals = true\ncontrol = true")
    daemon, route = site.serve(), "/api/pools/ads/arrivals"
    daemon.post(route, [{"id": n, "offers": {"a": 1}} for n in range(32)])
    daemon.stop(number)
    daemon.restart().post("/api/pools/ads/control", {"id": "c", "command": "new_epoch"})
    daemon.post(route, [{"id": f"b{n}", "offers": {"b": 1, "x": 1.1}} for n in range(12)])
    certificate = daemon.json("/api/pools/ads/certificate")
    assert (certificate["arrivals"], certificate["ratio"], certificate["upper_bound"]) == (
        12,
        0,
        None,
    )
    site.write("witness.json", daemon.get("/api/pools/ads/witness")[1])
    for name, flags in ("log.jsonl", []), ("decisions.jsonl", ["--decisions"]):
        site.write(name, site.run("export", site.config, "--epoch", 2, *flags).stdout)
    files = "log.jsonl", "--decisions", "decisions.jsonl", "--witness", "witness.json"
    assert "Nothing is proved" in site.run("verify", site.config, *files).out


READ_IN_BETWEEN = {
    "max_curvature": (
        'users.a = { valuation = "budget", budget = 10 }',
        [
            *[{"offers": {"a": 6}}] * 2,
            {"command": "adjust", "user": "a", "add_budget": 100},
            {"offers": {"a": 6}},
        ],
    ),
    "binding": (
        'winners = 2\nusers.a = { valuation = "top_k", k = 2 }\n'
        'users.b = { valuation = "top_k", k = 1 }',
        [{"offers": {"a": 1, "b": 1}}] * 3,
    ),
}


@pytest.mark.parametrize("field", READ_IN_BETWEEN)
def test_a_witness_does_not_depend_on_when_the_pool_was_read(site, field):
    pool, records = READ_IN_BETWEEN[field]
    site.configure(f"[pools.ads]\n{pool}", http="arrivals = true\ncontrol = true")
    daemon = site.serve()
    for number, record in enumerate(records):
        route = "control" if "command" in record else "arrivals"
        assert daemon.post(f"/api/pools/ads/{route}", record | {"id": number})[0] == 200
        daemon.json("/api/pools/ads/certificate")
    assert "3 arrivals: the ratio" in verify_live(site, daemon)


def test_shadows_run_once_the_user_with_a_concurrency_is_deleted(site):
    pool = '[pools.ads]\nshadow = ["balance"]\nusers.a = { valuation = "linear" }\n'
    site.configure(pool + 'users.gone = { valuation = "linear", concurrency = 1 }')
    site.serve().stop()
    site.configure(pool, http="arrivals = true")
    daemon = site.serve()
    daemon.post("/api/pools/ads/arrivals", {"id": 1, "offers": {"a": 2}})
    assert "ignores" not in solved(daemon)
    assert daemon.json("/api/pools/ads")["shadows"] == {"balance": 2}
