"""Rosters, catalogs and the items of `select`, in the layouts that logs have."""

import json

import pytest

from adapters.config.load import load_config
from allocator import Budget, TopK
from tests.files.conftest import OPEN


def pool(folder, section, content, keys=""):
    folder.write("t.csv", content)
    folder.write("a.toml", f'{OPEN}[pools.p.{section}]\nfile = "t.csv"\n{keys}')
    return lambda: load_config(folder.path / "a.toml").pools["p"]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("user,k\nann,2\nbob,0\n", ""),
        (",user,k,weight\n0,ann,2,NA\n1,bob,0.0,\n", ""),
        (",k\nann,2\nbob,0\n", ""),
        ("user,k\nann,2\nbob,0\nTotal,2\n\nSource: the registry\n", ""),
        ("ann,2\nbob,0\n", 'header = ["user", "k"]'),
        ("user,ann,bob\nk,2,0\n", "transpose = true"),
        ("user,k\nann,Full\nbob,away\n", "values = { full = 2, Away = 0 }"),
    ],
)
def test_rosters(folder, content, keys):
    load = pool(folder, "roster", content, f'valuation = "top_k"\n{keys}')
    assert load().users == {"ann": TopK(2), "bob": TopK(0)}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("ann,2\nbob,0\n", 'header = ["ROLE"'),
        ("user,ann,bob\nbudget,2,0\n", "transpose = true"),
        ("Who,budget\nann,2\n", "#1 'Who' ('ann'); #2 'budget' ('2'). Name it"),
        ("user\tbudget\nann\t1.500 €\nbob\t800 €\n", "line 2: column 'budget': '1.500 €' is ambig"),
        ("user\tbudget\nann\t1.500\nbob\t800\n", "line 2: column 'budget': '1.500' is ambiguous"),
    ],
)
def test_a_roster_in_another_layout_names_the_key(folder, content, words):
    pool(folder, "roster", content, 'valuation = "budget"')
    assert words in folder.run("check a.toml", status=2).err


def test_keys_settle_thousands_and_a_user_named_total(folder):
    keys = 'valuation = "budget"\ndecimal = ","\ntotals = "keep"'
    load = pool(folder, "roster", "user\tbudget\nann\t1.500 €\nTotal\t800 €\n", keys)
    assert load().users == {"ann": Budget(1500), "Total": Budget(800)}


def test_a_keyword_report_with_its_totals(folder):
    report = (
        "Keyword report\nAll of May\nStatus,Keyword,Match,Ad group,Max. CPC,Clicks\n"
        "On,total gym,Broad,Sport,0.90,4\nOn,tea,Broad,Food,0.80,2\nOn,Tea,Exact,Food, --,0\n"
        ",,Total: Your keywords,,,6\n --, --,Total: Campaign, --, --,6\n"
    )
    keys = 'columns = { user = "Ad group", kind = "Keyword", offer = "Max. CPC" }'
    load = pool(folder, "catalog", report, keys)
    assert load().catalog == {"total gym": {"Sport": 0.9}, "tea": {"Food": 0.8}, "Tea": {}}
    err = folder.run("check a.toml").err
    assert "line 8: 'Total: Campaign' is left out as a total" in err
    assert "line 6: the kinds 'Tea' and 'tea' differ only in case" in err
    assert "t.csv as a catalog (CSV), users in column 'Ad group', kind in column 'Keyword'" in err
    assert "offer in column 'Max. CPC': 3 kind(s), 2 user(s)" in err
    assert "the catalog does not use column 'Clicks'" in err


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("user,k,load\nann,2,1\n", 'add columns = { "capacity" = "load" }'),
        ("user,k,minimun\nann,2,1\n", "did you mean 'minimum'?"),
        ("user,k,Capacity (papers)\nann,2,1\n", "did you mean 'capacity'?"),
        ("user,k,score\nann,2,1\n", "column 'score'. If it is the most that a user may win"),
        ("user,k,age,rank\nann,2,30,1\n", "numbers in column 'age', column 'rank'"),
        ("user,k\n", "the roster has no rows"),
    ],
)
def test_what_a_roster_does_not_use_is_named(folder, content, words):
    pool(folder, "roster", content, 'valuation = "top_k"')
    assert words in folder.run("check a.toml").err


def test_ignore_confirms_a_column_and_a_catalog_may_read_the_rest(folder):
    keys = (
        'valuation = "top_k"\nignore = ["age"]\n[pools.p.catalog]\nfile = "t.csv"\nignore = ["#3"]'
    )
    pool(folder, "roster", "user,k,age,kind,offer\nann,2,30,tea,1\n", keys)
    assert "warning" not in folder.run("check a.toml").err


def test_an_ignored_column_loses_the_role_of_its_heading(folder):
    content = "user,k,minimum\nann,2,0.25\n"
    pool(folder, "roster", content, 'valuation = "top_k"')
    assert "minimum" in folder.run("check a.toml", 2).err
    pool(folder, "roster", content, 'valuation = "top_k"\nignore = ["minimum"]')
    assert "minimum" not in folder.run("check a.toml").out


@pytest.mark.parametrize("content", ["user,capacity\nann,\nbob,3\n", "user,minimum\nann,1\n"])
def test_a_blank_limit_is_not_the_defaults_and_check_lists_the_limits(folder, content):
    folder.write("t.csv", content)
    folder.write(
        "a.toml",
        '[pools.p]\ndefault = { valuation = "linear", capacity = 2 }\n'
        'roster = { file = "t.csv", valuation = "linear" }',
    )
    result = folder.run("check a.toml")
    assert "no capacity is given for 'ann', so none applies to them" in result.err
    limits = "capacity: 3 for 1 of 2 users, and 3 in all; 2 for those who join"
    assert (limits if "bob" in content else "minimum: 1 for 1 of 1 users") in result.out


def test_a_column_with_no_heading_is_named_by_its_position(folder):
    keys = 'valuation = "top_k"\ncolumns = { user = "#1", k = "#3" }'
    assert pool(folder, "roster", ",town,\n7,Ulm,2\n", keys)().users == {"7": TopK(2)}


def selected(folder, content, flags):
    result = folder.run(f"select {folder.write('items.csv', content)} --json {flags}")
    return json.loads(result.out)["selected"], result.err


@pytest.mark.parametrize(
    ("group", "words", "flag"),
    [("Metro", "differ only in case", "--ignore-case"), ("", "has no group", "--fill-down")],
)
def test_a_doubtful_group(folder, group, words, flag):
    content = f"id,desk,sports,arts\na,metro,5,0\nb,{group},0,4\n"
    err = selected(folder, content, "--group desk")[1]
    assert all(each in err for each in ("line 3", words, flag))
    assert selected(folder, content, f"--group desk {flag}") == (
        ["a"],
        "Read items.csv as CSV, ids in column 'id': 2 items, 2 topics, 1 group.\n",
    )


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (",x,y\na,5,NA\nb,1,2\nTotal,6,2\n", ""),
        ("id,timestamp,x,y\na,1700000000,5,0\nb,1700000060,1,2\n", ""),
        ("story,x,y\na,5,0\nb,1,2\n", "--columns id=story"),
        ("a,5,0\nb,1,2\n", "--header id,x,y"),
        ("topic,a,b\nx,5,1\ny,0,2\n", "--transpose"),
        ("id,x,y\na,high,\nb,low,low\n", "--values high=5,low=1"),
    ],
)
def test_items(folder, content, flags):
    assert selected(folder, content, f"--k 1 {flags}")[0] == ["a"]
