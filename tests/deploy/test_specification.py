import json
import os
import subprocess

import jsonschema
import pytest

from adapters.specification.documents import documents
from tests.cli.test_docs import blocks
from tests.support.processes import ROOT, need
from tests.support.site import arrivals

DOCS = ROOT / "docs"
PARSE = """
const { Parser } = require("@asyncapi/parser");
new Parser().parse(require("fs").readFileSync(0, "utf8")).then(({ document, diagnostics }) => {
  const errors = diagnostics.filter((each) => each.severity === 0).map((each) => each.message);
  console.log(JSON.stringify([document ? document.channels().length : null, errors]));
});
"""


def conforms(message, name):
    return jsonschema.Draft202012Validator(
        json.loads(documents()[f"schemas/{name}.json"])
    ).is_valid(message)


def test_the_files_are_what_the_types_give():
    stale = [path for path, text in documents().items() if (DOCS / path).read_text() != text]
    assert not stale, "run: python -m adapters.specification docs"


def test_the_asyncapi_parser_accepts_it():
    modules = ROOT / ".venv" / "node" / "node_modules"
    if not modules.exists():
        pytest.skip("run: npm install --prefix .venv/node @asyncapi/parser")
    options = {
        "env": {**os.environ, "NODE_PATH": str(modules)},
        "capture_output": True,
        "text": True,
    }
    result = subprocess.run(
        [need("node"), "-e", PARSE], input=documents()["asyncapi.json"], **options
    )
    assert json.loads(result.stdout) == [10, []], result.stderr


def test_real_messages_conform_and_wrong_ones_do_not(site):
    site.configure(mqtt="control = true")
    daemon, client = site.serve(), site.client()
    examples = blocks(DOCS / "messages.md", "json")
    for block, name, topic in (
        (examples[0], "arrival", "arrivals"),
        (examples[3], "control", "control"),
    ):
        for message in map(json.loads, block.splitlines()):
            assert conforms(message, name)
            client.publish(f"allocator/ads/{topic}", message)
    client.ask([*arrivals(3, 5), {"id": 9}], "rejections")
    client.heard("changes", 4)
    names = {"decisions": "decision", "changes": "change", "rejections": "rejection"}
    for topic, name in {**names, "certificate": "certificate", "epochs": "certificate"}.items():
        assert all(conforms(message, name) for message in client.heard(topic)), topic
    assert conforms(daemon.json("/api/pools/ads/witness"), "witness")
    code = {"valuation": "custom", "factory": "a:b"}
    assert not conforms({"id": "c", "command": "set_user", "user": "u", "spec": code}, "control")
    assert not conforms({"id": "r", "offers": {"acme": True}}, "arrival")
