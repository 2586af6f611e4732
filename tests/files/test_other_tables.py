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
        ("ann,2\nbob,0\n", 'header = ["user"'),
        ("user,ann,bob\nbudget,2,0\n", "transpose = true"),
        ("Who,budget\nann,2\n", 'columns = { "user" = "Who" }'),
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
    assert "t.csv as a catalog (CSV), users in column 'Ad group': 3 kind(s), 2 user(s)" in err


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
