"""The recipes of docs/architecture.md work as written, in a copy of the project."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.processes import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()


def follow_recipes(copy):
    """One new file and one registration for the policy, and the same for the rule."""
    files = re.findall(r"```python\n# (allocator/\S+)\n(.*?)```", PAGE, re.DOTALL)
    assert len(files) == 2
    for path, source in files:
        (copy / path).write_text(source)
    (name,) = re.findall(r"by adding `(\S+)` to `PolicyName`", PAGE)
    (key,) = re.findall(r"by adding `([^`]+)` as the last key of `Options`", PAGE)
    definition = copy / "allocator/messages/definition.py"
    text = re.sub(r"(PolicyName: .*)\]", rf"\1, {name}]", definition.read_text())
    definition.write_text(text.replace("\n\nPOOL_RULE_KEYS =", f"    {key}\n\n\nPOOL_RULE_KEYS ="))


@pytest.mark.system
@pytest.mark.timeout(600)
def test_the_contract_tests_find_the_new_policy_and_rule_and_pass(tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "build"))
    follow_recipes(copy)
    wanted = "patient and cooldown or test_every or test_each or test_a_rule"
    command = [sys.executable, "-m", "pytest", "-v", "tests/contracts/test_engine.py", "-k", wanted]
    environment = {**os.environ, "PYTHONPATH": str(copy), "COLUMNS": "200"}
    result = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    assert "test_recovery_reaches_the_same_state[patient+cooldown] PASSED" in result.stdout
