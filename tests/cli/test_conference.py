"""`solve` with minimums, filled places, and forbidden and kept pairs."""

import csv
import json
import random
import shlex
import signal
from collections import Counter

import pandas as pd
import pytest

from allocator.offline.flow import best_flow
from tests.support import conferences

ONE_EACH = '[pools.p]\ndefault = { valuation = "linear", capacity = 1 }\n'
TWO_PAPERS = "id,ann,bob\np1,5,1\np2,1,\n"


@pytest.fixture
def solve(site):
    def run(pool, scores, flags="", status=0, **files):
        """Gives the output with its lines joined, the pool's JSON, and the pairs that won."""
        site.configure(pool)
        site.write("scores.csv", scores)
        for name, content in files.items():
            site.write(name.replace("_", "."), content)
        command = "solve", site.config, "scores.csv", *shlex.split(flags)
        result = site.run(*command, "--decisions", "d.csv", "--users", "u.csv", status=status)
        result.text = " ".join(result.out.split())
        if status != 2:
            result.json = json.loads(site.run(*command, "--json", status=status).out)["pools"]["p"]
            with (site.path / "d.csv").open() as file:
                result.pairs = sorted(
                    (x["id"], x["user"]) for x in csv.DictReader(file) if x["user"]
                )
        return result

    return run


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[header], *rows])


@pytest.mark.parametrize("seed", range(16))
def test_exact_equals_a_linear_program(solve, seed):
    rng = random.Random(seed)
    winners, fill, otherwise = rng.randint(1, 3), seed % 4 > 0, rng.choice([0, 0.01])
    rows = list(conferences.scores(30, 14, rng.choice([3, 6]), seed, seed % 2, seed % 3 == 0))
    rows = [(p, r, x * (rng.random() > 0.05), "yes" * (rng.random() < 0.05)) for p, r, x in rows]
    papers, users = sorted({x[0] for x in rows}), [f"r{n}" for n in range(14)]
    capacities = {user: rng.randint(2, 3 * winners) for user in users} | {"r0": 0}
    minimums = {user: rng.randint(0, min(most, 2 * winners)) for user, most in capacities.items()}
    every = [(paper, user) for paper in papers for user in users]
    forbidden, wanted = set(rng.sample(every, 40)), set(rng.sample(every, rng.choice([5, 25])))
    barred = forbidden | {(p, r) for p, r, x, conflict in rows if conflict or not x}
    kept = {pair for pair in wanted - barred if pair[1] != "r0"}
    scored = {(p, r): x for p, r, x, _ in rows}
    offers = {x: scored.get(x, otherwise) for x in every if x not in barred}
    offers = {pair: x for pair, x in offers.items() if x or pair in kept}
    goals, worth = conferences.optimum(offers, winners, capacities, minimums, kept, fill)
    is_feasible = goals[:2] == [len(kept), sum(minimums.values())]
    result = solve(
        f'[pools.p]\nwinners = {winners}\nroster = {{ file = "r.csv", valuation = "linear" }}',
        table("paper,reviewer,score,conflict", rng.sample(rows, len(rows))),
        "--exact --columns id=paper,user=reviewer,offer=score,forbid=conflict --forbid no.csv "
        f"--keep yes.csv --otherwise {otherwise} {'--fill' * fill}",
        status=int(not is_feasible),
        r_csv=table("user,capacity,minimum", [(x, capacities[x], minimums[x]) for x in users]),
        no_csv=table("paper,reviewer", sorted(forbidden)),
        yes_csv=table("id,user", sorted(wanted)),
    )
    loads, wins = (Counter(side) for side in zip(*result.pairs, strict=True))
    reached = [len(kept & {*result.pairs}), sum(min(wins[x], minimums[x]) for x in users)]
    reached += [sum(min(x, n + 1) for x in loads.values()) for n in range(winners) if fill]
    assert reached == goals
    assert sum(offers[pair] for pair in result.pairs) == pytest.approx(worth, rel=1e-9)
    assert all(wins[user] <= capacities[user] for user in users)
    assert [result.json[x] for x in ("welfare", "upper_bound")] == pytest.approx(
        [worth] * 2, rel=1e-9
    )
    assert (result.json["optimal"], result.json["feasible"]) == (is_feasible, is_feasible)
    assert {(x["id"], x["user"]) for x in result.json.get("dropped", [])} == wanted - kept


def test_the_summary_names_who_wins_nothing_and_fill_puts_places_first(solve):
    result = solve(ONE_EACH, "id,ann,bob,cy\np1,5,1,\np2,1,,\n", "--exact")
    assert (
        "Loads: 2 user(s) with 0 win(s), 1 with 1. 2 user(s) win nothing: bob, cy." in result.text
    )
    assert "--fill would put places before worth" in result.text
    assert (result.json["loads"], result.json["without_wins"]) == ({"0": 2, "1": 1}, ["bob", "cy"])
    result = solve(ONE_EACH, TWO_PAPERS, "--fill")
    assert (result.pairs, result.json["optimal"]) == ([("p1", "bob"), ("p2", "ann")], True)
    assert "fills the most places evenly: no such one is worth more than 2." in result.text


@pytest.mark.parametrize("score", [1, 0.1])
def test_of_two_best_allocations_the_more_even_is_taken(solve, score):
    scores = f"id,ann,bob\np1,{score},{score}\np2,{score},{score}\n"
    assert solve(ONE_EACH + "winners = 2", scores, "--exact").json["empty_places"] == {
        "p1": 1,
        "p2": 1,
    }


@pytest.mark.parametrize(
    ("scores", "more", "words"),
    [
        (
            "id,ann,bob\np1,5,1\np2,1,\np3,1,\n",
            "",
            "bob (1 of 2): they have an offer in 1 arrival(s)",
        ),
        ("id,ann,bob\np1,5,\np2,1,\n", "", "bob (0 of 2): they have an offer in 0 arrival(s)"),
        (
            "id,user,offer\np1,ann,5\np2,ann,1\np2,bob,0\n",
            "",
            "bob (0 of 2): they have an offer in 0",
        ),
        (
            "id,ann,bob,cy\np1,5,1,1\np2,5,1,\np3,5,1,\np4,,,1\np5,,,1\n",
            "",
            "bob (1 of 2): 'bob', 'ann' together need 4 wins, and have offers for only 3 places",
        ),
        (
            "id,ann\np1,1\np2,1\n",
            'quotas.q = { amount = 1, charge = "win" }',
            "a quota has no room",
        ),
    ],
)
def test_who_falls_short_and_why(solve, scores, more, words):
    result = solve(
        f'[pools.p]\ndefault = {{ valuation = "linear", minimum = 2 }}\n{more}', scores, status=1
    )
    assert "No allocation meets all that was asked, and this is the nearest." in result.text
    assert words in result.text
    assert (result.json["optimal"], len(result.json["shortfalls"])) == (False, 1)


def test_a_method_that_cannot_honour_a_goal_says_so(solve, site):
    pool = '[pools.p]\ndefault = { valuation = "linear", minimum = 1 }'
    result = solve(pool, TWO_PAPERS, "--best", status=1)
    assert "--best cannot honour `minimum`" in result.err
    assert (result.json["ignored"], list(result.json["shortfalls"])) == (["minimum"], ["bob"])
    assert "honours `minimum`" in site.run("compare", site.config, "scores.csv").err
    assert "cannot honour --fill" in solve(pool, TWO_PAPERS, "--best --fill", status=2).err
    assert "cannot honour --keep" in solve(pool, TWO_PAPERS, "--best --keep k", status=2).err
    result = solve(ONE_EACH, TWO_PAPERS, "--fill --time-limit 0")
    assert "another allocation may meet more of what was asked" in result.text


@pytest.mark.parametrize("method", ["", "--best", "--exact"])
@pytest.mark.parametrize(
    "content",
    [
        "id,user\np1,ann\n",
        "Conflicts\n\nUser;ID;Reason\nann;p1;her student\n",
        "id,user\np1,eve\n,ann\n",
        "Reviewer,Submission\nann,p1\n",
        "pool,id,user\np,p1,ann\nq,p2,ann\n",
        '{"id": "p1", "user": "ann"}\n',
        '[{"id": "p1", "user": "ann"}]',
    ],
)
def test_every_method_obeys_a_file_of_forbidden_pairs(solve, content, method):
    result = solve(ONE_EACH, TWO_PAPERS, f"{method} --forbid no.txt", no_txt=content)
    assert (result.pairs, result.json["upper_bound"]) == ([("p1", "bob"), ("p2", "ann")], 2)


@pytest.mark.parametrize(
    ("content", "words", "is_doubt"),
    [
        ('{"id": "p1", "user": null}', "line 1: the pair has no user", False),
        ("id,user\nann,p1\n", "1 of 1 pair(s) do not count, as the log has no arrival 'ann'", True),
        ("id,user\np1,bob\np1,eve\np7,ann\n", "has no user 'eve', no arrival 'p7'", False),
        ("id,user,conflict\np1,ann,no\n", "column 'conflict' is not used", True),
        ("id,user\n", "it holds no pairs", False),
        ('id,user\np2,bob\np1,"Ann, eve"\n', "line 3: 'p1' with 'Ann, eve' seems to list", True),
        ("id,user\np2,bob\np1; p2,ann\n", "'p1; p2' with 'ann' seems to list", True),
        ("id,user\np2,bob\np1 p2,ann\n", "'p1 p2' with 'ann' seems to list", True),
        ('id,user\np2,bob\np1,"Elm, Eve"\np1,Ann Ash\n', "no user 'Elm, Eve'", False),
    ],
)
def test_a_forbidden_pair_that_names_nothing_is_pointed_out(solve, content, words, is_doubt):
    result = solve(ONE_EACH, TWO_PAPERS, "--exact --forbid no.csv", no_csv=content)
    assert words in result.err
    assert result.json["optimal"] != is_doubt


@pytest.mark.parametrize("pair", ["7,O'NEIL", "7.0,o'neil", "7,o\u2019neil"])
def test_a_pair_counts_in_any_spelling_that_fits_one_name(solve, pair):
    scores = "id,o'neil,bob\n7,5,1\n8,1,\n"
    result = solve(ONE_EACH, scores, "--exact --forbid no.csv", no_csv=f"id,user\n{pair}\n")
    assert (result.pairs, result.json["optimal"]) == ([("7", "bob"), ("8", "o'neil")], True)
    assert "is taken for '7' with" in result.err


def test_a_spelling_that_the_log_has_names_nothing_else(solve):
    log = "".join(f'{{"id": "{id}", "offers": {{"ann": 1, "Ann": 2}}}}\n' for id in ("a", "A"))
    pool, pairs = '[pools.p]\ndefault = { valuation = "linear" }', "id,user\na,Ann\nA,ANN\n"
    result = solve(pool, log, "--forbid no.csv", no_csv=pairs)
    assert result.pairs == [("A", "Ann"), ("a", "ann")]
    assert "no user 'ANN'" in result.err


def test_a_list_of_users_to_keep_is_a_doubt_but_a_name_with_a_comma_is_not(solve):
    scores = 'id,ann,bob,"bob, jr"\np1,5,1,2\n'
    listed = solve(ONE_EACH, scores, "--keep k.csv", k_csv="id,user\np1,ann;bob\n")
    assert ("seems to list" in listed.err, listed.json["optimal"]) == (True, False)
    named = solve(ONE_EACH, scores, "--keep k.csv", k_csv='id,user\np1,"bob, jr"\n')
    assert (named.pairs, named.json["optimal"]) == ([("p1", "bob, jr")], True)


@pytest.mark.parametrize("flag", ["--decisions", "--users"])
def test_an_output_that_is_named_as_a_workbook_gets_a_warning(site, flag):
    site.configure(ONE_EACH)
    command = "solve", site.config, site.write("s.csv", TWO_PAPERS), flag
    assert "out.xlsx is not written as .xlsx" in site.run(*command, "out.xlsx").err
    assert "warning" not in site.run(*command, "out.csv").err


def test_pairs_come_from_workbooks(solve, site):
    pd.DataFrame({"id": ["p1"], "user": ["ann"]}).to_excel(site.path / "no.xlsx")
    result = solve(ONE_EACH, TWO_PAPERS, "--exact --forbid no.xlsx")
    assert (result.json["welfare"], result.json["optimal"]) == (2, True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("p1,ann\np2,bob\n", "line 1: a file of pairs needs a header with `id` and `user`"),
        ("id,user\n,ann\n", "line 2: the row has no id"),
        ("id,user\np1,Ash, Ann\n", "line 2: the row has a value in a column with no heading"),
        ('{"id": "p1", "user": "ann"}\n{"user": "bob"}\n', "line 2: not a pair or a decision"),
    ],
)
def test_a_bad_file_of_pairs_stops_the_command(solve, content, words):
    assert words in solve(ONE_EACH, TWO_PAPERS, "--forbid no.txt", status=2, no_txt=content).err


@pytest.mark.parametrize("earlier", ["earlier.csv", "earlier.jsonl"])
@pytest.mark.parametrize("how", ["column", "capacity", "conflicts"])
def test_after_a_withdrawal_only_that_reviewers_papers_move(solve, site, earlier, how):
    pool = '[pools.p]\nwinners = 2\ndefault = { valuation = "linear", capacity = 4 }\n'
    rows = [(f"={p}", r, x) for p, r, x in conferences.scores(12, 8, 8)]
    before = solve(pool, table("id,user,offer", rows), "--exact").pairs
    site.run("solve", site.config, "scores.csv", "--exact", "--decisions", earlier)
    gone = [pair for pair in before if pair[1] == "r3"]
    pool += 'users.r3 = { valuation = "linear", capacity = 0 }' * (how == "capacity")
    scores = table("id,user,offer", [x for x in rows if how != "column" or x[1] != "r3"])
    conflicts = table("id,user", [x[:2] for x in rows if x[1] == "r3"])
    flags = f"--keep {earlier} --fill" + " --forbid no.csv" * (how == "conflicts")
    result = solve(pool, scores, flags, no_csv=conflicts)
    assert set(before) - set(result.pairs) == set(gone)
    assert (len(result.pairs), result.json["optimal"]) == (24, True)
    assert f"{len(gone)} pair(s) to keep are dropped: {gone[0][0][1:]} with r3" in result.text


def test_a_kept_pair_needs_no_score_but_must_fit(solve):
    result = solve(ONE_EACH, TWO_PAPERS, "--keep k.csv", k_csv="id,user\np2,bob\n")
    assert (result.pairs, result.json["welfare"]) == ([("p1", "ann"), ("p2", "bob")], 5)
    assert "1 kept pair(s) have no offer" in result.err
    result = solve(ONE_EACH, TWO_PAPERS, "--keep k.csv", 1, k_csv="id,user\np1,ann\np2,ann\n")
    assert "p2 with ann: the user has 2 kept pairs and a capacity of 1" in result.text
    result = solve(ONE_EACH, TWO_PAPERS, "--keep k.csv", 1, k_csv="id,user\np1,ann\np1,bob\n")
    assert "p1 with bob: the arrival has 2 kept pairs and 1 place(s)" in result.text


def test_each_epoch_has_its_own_goals_and_an_earlier_ones_shortfall_is_told(solve, site):
    site.configure(
        '[pools.p]\nepoch = { arrivals = 2 }\ndefault = { valuation = "linear", minimum = 1 }'
    )
    site.write("no.csv", "id,user\np1,bob\n")
    log = site.write("s.csv", TWO_PAPERS + "p3,5,1\np4,5,1\n")
    result = site.run("solve", site.config, log, "--forbid", "no.csv", "--users", "-", status=1)
    assert "epoch 1: 2 arrivals: bob (0 of 1)" in result.err
    assert (
        "do not count"
        not in result.err + site.run("solve", site.config, log, "--forbid", "no.csv").err
    )


def test_ctrl_c_before_the_flow_gives_an_allocation_at_once_and_no_claim(solve, monkeypatch):
    def interrupted(problem, should_stop):
        signal.raise_signal(signal.SIGINT)
        return best_flow(problem, should_stop)

    monkeypatch.setattr("allocator.offline.exact.best_flow", interrupted)
    monkeypatch.delattr("adapters.cli.solve.greedy_m")
    result = solve(ONE_EACH, TWO_PAPERS, "--fill")
    assert "Not proved optimal before Ctrl-C" in result.text
    assert (result.pairs, result.json["optimal"]) == ([("p1", "ann")], False)


def test_without_or_tools_highs_gives_the_same(solve, monkeypatch):
    monkeypatch.setattr("allocator.offline.exact.find_spec", lambda _: None)
    result = solve(ONE_EACH, TWO_PAPERS, "--fill")
    assert (result.json["welfare"], result.json["optimal"]) == (2, True)
    assert "quicker with ortools" in result.err
