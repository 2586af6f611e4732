"""What the offline commands write is whole, and says what they warned of."""

import csv
import json

import pytest

LINEAR = '[pools.p]\ndefault = { valuation = "linear" }\n'


def table(site, name):
    with (site.path / name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_a_user_who_wins_nothing_has_a_row(site, command):
    site.configure(LINEAR)
    site.run(command, site.config, site.write("t.csv", "id,ann,bob\nP1,5,1\n"), "--users", "u.csv")
    rows = [(row["user"], row["wins"], row["welfare"]) for row in table(site, "u.csv")]
    assert rows == [("ann", "1", "5.0"), ("bob", "0", "0.0")]


@pytest.mark.parametrize("first", [3, 300, 20_000])
def test_a_table_has_columns_for_a_rule_that_comes_late(site, first):
    site.configure(LINEAR)
    log = [{"offers": {"a": 1}, "meta": [10**30, 0.1]}] * first
    site.replay(site.write("log.jsonl", log), "--decisions", "plain.csv")
    log += [{"command": "adjust", "user": "a", "capacity": 1}, {"offers": {"a": 1}}]
    site.replay(site.write("log.jsonl", log), "--decisions", "ruled.csv")
    plain, (*ruled, last) = table(site, "plain.csv"), table(site, "ruled.csv")
    assert (len(plain), json.loads(plain[0]["meta"])) == (first, [10**30, 0.1])
    assert "reason" not in plain[0]
    assert ruled == [row | {"place": "", "reason": ""} for row in plain]
    assert last["reason"] == "full"


def test_the_page_of_compare_has_the_terminals_warnings(site):
    site.configure(LINEAR + "spread = true")
    log = [{"offers": {"a": 1}}, {"command": "adjust", "user": "a", "capacity": 1}]
    printed = site.run(
        "compare", site.config, site.write("log.jsonl", log), "--html", "page.html"
    ).err
    for words in "ignores what depends on time (spread and adjust)", "sets no expected_arrivals":
        assert words in printed
        assert words in (site.path / "page.html").read_text()


@pytest.mark.parametrize(
    ("options", "warns"),
    [("spread = true", True), ("spread = true\ndecline_worthless = true", False), ("", False)],
)
def test_check_says_that_a_stopped_campaign_wins_under_spread(site, options, warns):
    site.configure(f'[pools.p]\n{options}\nusers.stopped = {{ valuation = "budget", budget = 0 }}')
    assert ("decline_worthless = true" in site.run("check", site.config).err) == warns


def test_a_whole_number_with_a_point_is_a_count_in_a_command(site):
    site.configure(LINEAR)
    spec = {"valuation": "top_k", "k": 1.0, "capacity": 1.0, "concurrency": 5.0}
    commands = [{"command": "set_user", "spec": spec}, {"command": "adjust", "capacity": 2.0}]
    log = [each | {"user": "a"} for each in commands] + [{"offers": {"a": x}} for x in (1, 2, 3)]
    assert site.replay(site.write("log.jsonl", log))["pools"]["p"]["welfare"] == 2
