"""What deploy/ ships, checked by each tool's own checker and run natively."""

import json
import os
import socket
import subprocess
import urllib.parse
from pathlib import Path

import pytest
import yaml

from tests.support.processes import ALLOCATOR, ROOT, free_port, need, wait_for
from tests.support.site import fetch

DEPLOY = ROOT / "deploy"


def passes(program, *arguments):
    result = subprocess.run([need(program), *arguments], cwd=DEPLOY, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config prometheus/prometheus.yml",
        "promtool check config prometheus/workers.yml",
        "promtool test rules prometheus/alerts_test.yml",
        "hadolint Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec compose/compose.yaml",
    ],
)
def test_the_tools_own_check(command):
    assert "error" not in passes(*command.split()).lower()


@pytest.mark.parametrize(
    "manifest", sorted((DEPLOY / "kubernetes").glob("*.yaml")), ids=lambda path: path.name
)
def test_kubernetes(site, manifest):
    assert "passed for resource" in passes("kubernetes-validate", "--strict", manifest)
    objects = {each["kind"]: each for each in yaml.safe_load_all(manifest.read_text())}
    site.run("check", site.write("pod.toml", objects["ConfigMap"]["data"]["allocator.toml"]))
    workload = objects.get("StatefulSet") or objects["Deployment"]
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    assert container["livenessProbe"]["httpGet"]["path"] == "/-/healthy"


def test_every_alert_has_a_runbook_entry_and_a_test():
    rules = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
    assert len(rules) == 11
    for rule in rules:
        page, anchor = rule["annotations"]["runbook"].split("#")
        assert f"### {anchor}\n" in (ROOT / page).read_text().lower()
        assert f"alertname: {rule['alert']}" in (DEPLOY / "prometheus/alerts_test.yml").read_text()


def test_every_metric_is_documented(site):
    site.configure(http="user_metrics = 1")
    lines = site.serve().get("/metrics")[1].splitlines()
    names = [line.split()[2] for line in lines if line.startswith("# TYPE allocator_")]
    assert len(names) > 20
    assert [
        name for name in names if f"`{name}`" not in (ROOT / "docs/monitoring.md").read_text()
    ] == []


def test_the_systemd_unit(site):
    unit = (DEPLOY / "systemd/allocator.service").read_text()
    unit = site.write("allocator.service", unit.replace("/opt/allocator/bin/allocator", ALLOCATOR))
    assert "allocator.service" not in passes("systemd-analyze", "verify", unit)


def test_systemd_hears_of_recovery_even_with_no_broker_and_then_of_life(site, tmp_path_factory):
    address = str(tmp_path_factory.mktemp("n") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address)
        systemd.settimeout(30)
        daemon = site.serve(
            "--broker", f"mqtt://127.0.0.1:{site.port}", env={"NOTIFY_SOCKET": address}, ready=False
        )
        wait_for(lambda: systemd.recv(99) == b"READY=1")
        assert "recovered in" in daemon.output
        assert systemd.recv(99) == b"WATCHDOG=1"
        daemon.popen.terminate()
        wait_for(lambda: systemd.recv(99) == b"STOPPING=1")
        assert daemon.wait() == 0


def test_the_compose_stack_natively_gives_every_panel_data(site):
    port = free_port()
    local = {
        "mosquitto:1883": f"127.0.0.1:{site.port}",
        "1883 0.0.0.0": f"{site.port} 127.0.0.1",
        "allocator:8464": f"127.0.0.1:{site.http_port}",
        "/mosquitto/data": str(site.path),
        "/etc/allocator": str(site.path),
        "15s": "1s",
        'every = "5m"': 'every = "8s"',  # Some panels need an earlier epoch.
    }
    for file in [*(DEPLOY / "compose").glob("*.*"), *(DEPLOY / "prometheus").iterdir()]:
        text = file.read_text()
        for theirs, ours in local.items():
            text = text.replace(theirs, ours)
        site.write(file.name, text)
    services = yaml.safe_load((site.path / "compose.yaml").read_text())["services"]
    configuration = site.config.read_text()
    site.use_mosquitto(whole=(site.path / "mosquitto.conf").read_text()).config.write_text(
        configuration
    )
    env = {
        "ALLOCATOR_HTTP_LISTEN": f"127.0.0.1:{site.http_port}",
        "PATH": f"{Path(ALLOCATOR).parent}{os.pathsep}{os.environ['PATH']}",
    }
    site.spawn([ALLOCATOR, *services["allocator"]["command"]], env).wait_for_output("ready")
    site.spawn([*services["traffic"]["entrypoint"], *services["traffic"]["command"]], env)
    flags = f"--config.file={site.path}/prometheus.yml", f"--storage.tsdb.path={site.path}/tsdb"
    site.server([need("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"], port)

    def has_data(expression):
        query = expression.replace("$pool", "ads").replace("$__rate_interval", "1m")
        status, body = fetch(
            f"http://127.0.0.1:{port}/api/v1/query?query={urllib.parse.quote(query)}"
        )
        return status == 200 and any(
            row["value"][1] != "NaN" for row in json.loads(body)["data"]["result"]
        )

    dashboard = json.loads((DEPLOY / "grafana/dashboards/allocator.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) >= len(dashboard["panels"]) >= 10
    for query in queries:
        wait_for(lambda query=query: has_data(query), query)
    assert (
        dashboard["templating"]["list"][1]["query"]
        == "label_values(allocator_certified_ratio, pool)"
    )
