"""Costs, amounts and dates in logs, rosters and catalogs, and what the commands say of quotas."""

import json

import pytest

POOL = """
[pools.p]
users = { ann = { valuation = "linear" }, bob = { valuation = "linear" } }
quotas.dollars = { amount = 1 }
"""
ROSTER = """
[pools.p]
epoch = { every = "1d" }
roster = { file = "roster.csv", valuation = "linear" }
quotas.max_cpu = { %s }
"""
LONG = "id,user,offer,{}\np1,ann,9,0.75\np1,bob,5,0.1\np2,ann,9,0.75\np2,bob,5,\np3,bob,5,0.5\n"
RIGHT = [("p1", "ann", 9), ("p2", "bob", 5), ("p3", None, 0)]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (LONG.format("dollars"), ""),
        (LONG.format(" Dollars").replace(",", ";").replace(".", ","), ""),
        (LONG.format("dollars").replace(",0.", ",$0."), ""),
        (LONG.format("Price"), "--columns costs.dollars=Price"),
        (LONG.format("dollars").replace("p2,ann", "p2,ANN"), "--ignore-case"),
        ("id,ann,dollars,bob\np1,9,0.75,5\np2,,,5\np3,,0.5,5\n", ""),
    ],
)
def test_a_column_with_a_quotas_name_holds_its_costs(folder, content, flags):
    result = folder.replay(content, flags, POOL)
    assert (result.won, "WARNING" in result.err.upper()) == (RIGHT, False)


@pytest.mark.parametrize(
    "content", [LONG.format("Price"), "id,ann,bob\np1,9,5\n", "id,ann,dollars\np1,9,\n"]
)
def test_a_table_with_no_such_column_gets_a_warning(folder, content):
    assert (
        "no column holds the costs of the quota 'dollars'" in folder.replay(content, "", POOL).err
    )


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("p4,ann,1,-2", "line 7: invalid_offer: the cost in 'dollars' must be"),
        ("p4,ann,1,NaN", "line 7: invalid_offer: the cost in 'dollars' must be"),
        ("p4,ann,1,dear", "line 7: invalid_offer: column 'dollars'"),
        ("p4,ann,1,0.1\np4,ann,1,0.2", "line 8: invalid_offer: an earlier row gives 'ann' another"),
    ],
)
def test_a_bad_cost_is_refused_with_its_line(folder, row, words):
    result = folder.replay(f"{LONG.format('dollars')}{row}\n", "", POOL, status=1)
    assert (result.won, words in result.err) == (RIGHT, True), result.err


def test_a_catalog_holds_costs(folder):
    pool = POOL + 'catalog = { file = "catalog.csv" }\n'
    assert "no column holds the costs" in folder.replay("kind\nred shoes\n", "", pool).err
    folder.write("catalog.csv", "kind,user,offer,dollars\nk,ann,9,0.75\nk,bob,5,0.2\n")
    result = folder.replay("id,kind\n1,k\n2,k\n3,k\n", "", pool)
    assert ([each[1] for each in result.won], "costs" in result.err) == (
        ["ann", "bob", None],
        False,
    )
    folder.write("catalog.csv", "kind,user,offer,dollars\nk,ann,9,0.75\nk,bob,5,-1\n")
    assert "catalog.csv, line 3: the cost in 'dollars'" in folder.run("check a.toml", 2).err


@pytest.mark.parametrize(("keys", "wins"), [("", [2, 3]), (", each = 1", [2, 1])])
def test_a_rosters_column_gives_each_users_amount(folder, keys, wins):
    folder.write("roster.csv", "user,Max CPU\nann,2\nbob,\n")
    log = "id,ann,bob\n" + "".join(f"{number},2,1\n" for number in range(5))
    won = [each[1] for each in folder.replay(log, "", ROSTER % f'charge = "win"{keys}').won]
    assert [won.count("ann"), won.count("bob")] == wins


@pytest.mark.parametrize("day", ["2027-01-31", "31.01.2027", "1/31/2027", "2027-01-31 00:00:00"])
def test_a_rosters_last_day_counts_in_full(folder, day):
    folder.write("roster.csv", f"user,until,from\nann,{day},Berlin\nbob,,Paris\n")
    log = "at,ann,bob\n2027-01-31 23:59,2,1\n2027-02-01 00:00,2,1\n"
    result = folder.replay(log, "--columns id=", ROSTER % 'each = 9, charge = "win"')
    assert [each[1] for each in result.won] == ["ann", "bob"]
    assert "column 'from' holds no dates" in result.err


@pytest.mark.parametrize(
    ("roster", "words"),
    [
        ("user,max_cpu\nann,-2\n", "line 2: user 'ann': `max_cpu` must be"),
        ("user,cpus\nann,2\n", "pools.p.quotas.max_cpu: needs `amount`"),
        ("user,max_cpu,until\nann,2,03/04/2027\n", "line 2: until: '03/04/2027' is ambiguous"),
        ("user,max_cpu,until\nann,2,46418\n", "line 2: until: '46418' is a number"),
    ],
)
def test_a_bad_roster_is_refused_with_its_place(folder, roster, words):
    folder.write("roster.csv", roster), folder.write("a.toml", ROSTER % "")
    assert words in folder.run("check a.toml", 2).err


def test_check_warns_that_greedy_ignores_costs_and_of_a_name_that_is_not_declared(folder):
    folder.write("a.toml", POOL)
    assert "greedy ignores costs" in folder.run("check a.toml").err
    more = (
        'policy = "paced"\ndefault = { valuation = "linear" }\nquotas.q = { each = { anne = 1 } }'
    )
    folder.write("a.toml", POOL + more)
    warnings = folder.run("check a.toml").err
    assert ("ignores costs" in warnings, "did you mean 'ann'" in warnings) == (False, True)


def test_check_warns_of_a_quota_that_binds_nobody(folder):
    folder.write("roster.csv", "user,max_cpu\nann,\n"), folder.write("a.toml", ROSTER % "")
    assert "'max_cpu' binds nobody" in folder.run("check a.toml").err


def test_a_log_with_no_times_says_what_that_does_to_dates(folder):
    pool = '[pools.p.users]\nann = { valuation = "linear", from = 2020-01-01 }'
    assert "for `from` and `until` it is 1970" in folder.replay("id,ann\n1,1\n", "", pool).err


def test_replay_says_what_a_price_means_and_solve_obeys_the_quota(folder):
    folder.write("a.toml", POOL)
    folder.write("log.csv", "id,ann,dollars\n1,24.6,0.6\n2,30,0.6\n3,13,0.4\n")
    assert "one more dollar would have added about 41" in folder.run("replay a.toml log.csv").out
    for flag in "", "--best", "--exact":
        result = folder.run(f"solve a.toml log.csv --json {flag}")
        assert json.loads(result.out)["pools"]["p"]["welfare"] == 43
        assert ("try --best" in result.err) == (not flag)


def test_a_shared_quota_makes_no_users_own_capacity_look_scarce(folder):
    folder.write("a.toml", POOL)
    folder.write("log.csv", LONG.format("dollars"))
    rows = folder.run("replay a.toml log.csv").out.splitlines()
    users = [row for row in rows if row.startswith(("  ann", "  bob"))]
    assert [row.split()[-4:] for row in users] == [["100%", "does", "not", "bind"]] * 2


def test_solve_gives_a_flight_only_that_epochs_part(folder):
    flight = 'amount = 6, charge = "spend", renews = "never", until = 2027-01-03'
    folder.write("roster.csv", "user,weight\nann,1\n"), folder.write("a.toml", ROSTER % flight)
    rows = [f"{day}{x},2027-01-0{day},{x}\n" for day in (1, 2) for x in (1, 1.5, 2.5)]
    folder.write("log.csv", "id,at,ann\n" + "".join(rows))
    found = [folder.run(f"solve a.toml log.csv --exact --json --epoch {x}").out for x in (1, 2)]
    assert [json.loads(each)["pools"]["p"]["welfare"] for each in found] == [1.5, 2.5]


def test_an_ended_epoch_shows_its_own_part_of_a_flight_that_it_never_met(folder):
    flight = 'amount = 6, renews = "never", until = 2027-01-03'
    folder.write("roster.csv", "user,weight\nann,1\n"), folder.write("a.toml", ROSTER % flight)
    folder.write("log.csv", "id,at,ann\n1,2027-01-01,1\n2,2027-01-03,1\n")
    assert "in this epoch 0 of 2 " in folder.run("replay a.toml log.csv --epoch 1").out


def test_a_recorded_pool_with_dates_in_an_unknown_zone_is_refused(folder):
    users = {"ann": {"valuation": "linear", "until": "2027-01-31"}}
    definition = {"users": users, "options": {"epoch": {"timezone": "Mars/Gale"}}}
    start = {"command": "start", "id": "start", "source": "config", "definition": definition}
    result = folder.replay(json.dumps(start), "", POOL, "log.jsonl", status=1)
    assert "unknown time zone 'Mars/Gale'" in result.err


def test_verify_refuses_prices_that_prove_less_or_that_no_quota_has(folder):
    folder.write("a.toml", POOL + 'quotas.cpu = { amount = 9, renews = "release" }')
    folder.write("log.csv", "id,ann,dollars,cpu\n1,24.6,0.6,1\n2,30,0.6,1\n")
    files = "a.toml log.csv --decisions d.csv --witness w.json"
    folder.run(f"replay {files}"), folder.run(f"verify {files}")
    witness = json.loads((folder.path / "w.json").read_text())
    price = witness["quota_prices"]["dollars"]
    others = [
        {"cpu": 1},
        {"none": 1},
        {"dollars": -1},
        {"dollars": {"ann": price}},
        {"dollars": 1e308},
    ]
    for prices in {}, {"dollars": 2 * price}, *({"dollars": price} | each for each in others):
        folder.write("w.json", json.dumps(witness | {"quota_prices": prices}))
        assert "the witness for pool 'p'" in folder.run(f"verify {files}", 1).err
