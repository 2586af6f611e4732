import copy
import json
import unicodedata

import pytest

from tests.support.site import MODULE_PATH, arrivals

FILES = "log.jsonl", "--decisions", "decisions.jsonl", "--witness", "witness.json"


@pytest.fixture
def records(site):
    log = arrivals(400)
    log[20]["offers"] = {"acme": 0.9, "hooli": 0.8, "globex": 0.001}
    site.write("log.jsonl", log)
    site.run("replay", site.config, *FILES)
    names = "log.jsonl", "decisions.jsonl", "witness.json"
    return {
        name: list(map(json.loads, (site.path / name).read_text().splitlines())) for name in names
    }


def test_an_honest_run_verifies_without_the_solver(site, records):
    site.write("sitecustomize.py", "import allocator.certificate.solver as s\ndel s.Descent\n")
    sabotaged = {"PYTHONPATH": f"{site.path}:{MODULE_PATH}"}
    assert (
        "all 400 decisions follow"
        in site.run("verify", site.config, *FILES, env=sabotaged, as_process=True).out
    )
    with pytest.raises(AssertionError, match="Descent"):
        site.replay("log.jsonl", env=sabotaged, as_process=True)


ALTERATIONS = [
    (
        "decisions.jsonl",
        [30, "user"],
        "nobody",
        "decision 31 of pool 'ads', for arrival 'r31', has user",
    ),
    ("decisions.jsonl", [30, "gain"], 99.0, "'r31', has gain 99.0"),
    (
        "decisions.jsonl",
        [slice(399, None)],
        [],
        "decision 400 of pool 'ads', for 'r400', is missing",
    ),
    ("decisions.jsonl", [7], {"id": 1}, "decisions.jsonl, line 8: not a decision"),
    ("log.jsonl", [30, "offers", "acme"], 50, "for arrival 'r31'"),
    ("log.jsonl", [20, "offers", "globex"], 0.002, "an offer, kind or meta differs"),
    ("log.jsonl", [slice(399, None)], [], "for 'r400', has no arrival in the log"),
    ("witness.json", [0, "certificate", "ratio"], 0.9999, "claims ratio 0.9999"),
    ("witness.json", [0, "certificate", "upper_bound"], 1.0, "claims upper_bound 1.0"),
    ("witness.json", [0, "certificate", "bounds", "stepwise"], 0.9, "claims bounds.stepwise"),
    ("witness.json", [0, "prices", "acme"], 1e-3, "claims ratio"),
    ("witness.json", [0, "prices", "acme"], 1.5, "the price 1.5 for 'acme' is out of range"),
    ("witness.json", [0, "prices", "globex"], -1, "out of range"),
    ("witness.json", [0, "prices", "acme"], {"t": 1}, "does not fit"),
    ("witness.json", [0, "last_seq"], 401, "which the log does not reach"),
    ("witness.json", [0, "first_seq"], 2, "claims first_seq 2"),
    ("witness.json", [0, "revision"], 3, "claims revision 3"),
    ("witness.json", [0, "certificate", "counterexample"], "made up", "claims counterexample"),
    ("witness.json", [0, "certificate", "bounds", "dual"], None, "claims bounds.dual None"),
    ("witness.json", [0, "certificate", "last_seq"], None, "claims last_seq None"),
    ("witness.json", [0, "capacity_prices"], {"acme": 1e-17}, "capacity price"),
]


def test_each_alteration_is_named(site, records):
    for name, (*path, last), value, words in ALTERATIONS:
        altered = part = copy.deepcopy(records[name])
        for key in path:
            part = part[key]
        part[last] = value
        site.write(name, altered)
        assert words in site.run("verify", site.config, *FILES, status=1).err
        site.write(name, records[name])


def test_another_policy_verifies_only_when_named(site, records):
    site.run("replay", site.config, *FILES, "--policy", "balance")
    assert "not verified" in site.run("verify", site.config, *FILES, status=1).err
    assert "Verified" in site.run("verify", site.config, *FILES, "--policy", "balance").out


@pytest.mark.parametrize("name", ["decisions.jsonl", "decisions.csv"])
def test_files_verify_as_people_save_them(site, name):
    site.configure('[pools.ads]\ndefault = { valuation = "budget", budget = 2 }')
    ids = ["\u00e9", "e\u0301e", "plain"]
    log = site.write("log.jsonl", [{"id": id, "offers": {"René": 1.25, "Zoë": 0.5}} for id in ids])
    files = "--decisions", name, "--witness", "witness.json"
    site.replay(log, *files)
    text = (site.path / name).read_text("utf-8")
    if name.endswith("csv"):
        header, rows = text.replace(",", ";").replace(".", ",").split("\n", 1)
        text = header.replace('"', " ").upper() + "\n" + rows
    for file, content in (name, text), ("witness.json", (site.path / files[3]).read_text("utf-8")):
        site.write(file, unicodedata.normalize("NFD", content))
    assert "all 3 decisions" in site.run("verify", site.config, log, *files).out


def replayed(site, pool, log, *flags, decisions="decisions.jsonl"):
    """The arguments with which `replay` has run, and `verify` can."""
    site.configure(pool)
    files = "--decisions", decisions, "--witness", "witness.json", *flags
    site.run("replay", site.config, site.write("log.jsonl", log), *files)
    return site.config, "log.jsonl", *files


def test_only_a_capacity_gets_a_capacitys_price(site):
    pool = (
        '[pools.p.users]\na = { valuation = "linear", capacity = 1 }\nb = { valuation = "linear" }'
    )
    log = [{"offers": {"a": a, "b": b}} for a, b in ((1, 2), (4, 3), (1, 1), (3, 1))]
    assert "Verified" in site.run("verify", *replayed(site, pool, log)).out
    assert list(json.loads((site.path / "witness.json").read_text())["capacity_prices"]) == ["a"]


@pytest.mark.parametrize(
    ("line", "place"),
    [(1, "0"), (1, "-1"), (1, "2"), (1, '""'), (2, "3"), (2, "1"), (3, "1"), (3, '""')],
)
def test_an_altered_place_in_a_table_is_rejected(site, line, place):
    log = [{"offers": {"a": 2, "b": 1}}, {"offers": {}}]
    pool = '[pools.p]\nwinners = 2\ndefault = { valuation = "linear" }'
    arguments = replayed(site, pool, log, decisions="d.csv")
    site.run("verify", *arguments)
    rows = [row.split(",") for row in (site.path / "d.csv").read_text().splitlines()]
    rows[line][-2] = place
    site.write("d.csv", "".join(",".join(row) + "\n" for row in rows))
    assert not site.run("verify", *arguments, status=1).out


@pytest.mark.parametrize("name", ["d.csv", "d.jsonl"])
@pytest.mark.parametrize("text", ["a\rb", "a\r\nb", "\r", "a\0b", "a\n\ufeffb"])
def test_any_text_in_an_id_or_a_name_verifies(site, name, text):
    log = [{"id": text, "offers": {text: 2, "b" + text: 1}, "meta": text}]
    arguments = replayed(site, '[pools.p]\ndefault = { valuation = "linear" }', log, decisions=name)
    assert "Verified" in site.run("verify", *arguments).out


def test_one_epoch_of_a_replay_verifies_with_the_same_flag(site):
    pool = '[pools.p]\nepoch = { arrivals = 2 }\ndefault = { valuation = "log" }'
    arguments = replayed(site, pool, [{"offers": {"a": 1}}] * 5, "--epoch", 2)
    assert "all 2 decisions" in site.run("verify", *arguments).out
    assert "add --epoch 2" in site.run("verify", *arguments[:-2], status=1).err


def test_the_limits_on_messages_bind_neither_a_witness_nor_a_recorded_configuration(site):
    pool = '[pools.p]\ndefault = { valuation = "top_k", k = 1 }\n'
    pool += "[limits]\nmessage_bytes = 40\nnesting = 3"
    log = [{"offers": {f"u{n // 2}": 1 + n % 2}} for n in range(9000)]
    assert "Verified" in site.run("verify", *replayed(site, pool, log, decisions="d.csv")).out
    definition = {"users": {"a": {"valuation": "coverage", "topics": {"news": 2}}}}
    start = {"command": "start", "source": "config", "definition": definition}
    log = site.write("export.jsonl", [start, {"offers": {"a": {"news": 1}}}])
    site.configure(pool.replace("40", "400"))
    assert site.replay(log)["pools"]["p"]["welfare"] == 2


@pytest.mark.parametrize("price", [1.7e308, -1.7e308])
def test_a_price_beyond_any_sum_is_rejected_plainly(site, price):
    pool = '[pools.p]\ndefault = { valuation = "linear", capacity = 1 }'
    arguments = replayed(site, pool, [{"offers": {"a": 1, "b": 2}}] * 3)
    witness = json.loads((site.path / "witness.json").read_text())
    site.write("witness.json", [witness | {"capacity_prices": {"a": price, "b": price}}])
    assert "not verified" in site.run("verify", *arguments, status=1).err


@pytest.mark.parametrize("name", ["d.csv", "d.jsonl"])
def test_replacement_characters_do_not_make_a_file_look_like_another_encoding(site, name):
    log = [
        {"id": f"r{n}", "offers": {"caf\u00e9": 1}, "meta": "cut \ufffd\ufffd"} for n in range(9)
    ]
    arguments = replayed(site, '[pools.p]\ndefault = { valuation = "linear" }', log, decisions=name)
    assert "not UTF-8" not in site.run("verify", *arguments).err
