"""Tables as people have them are read rightly, or refused with the flag that reads them rightly."""

import json
import random

import pandas as pd
import pytest

from adapters.files import sorting, table_logs, transposed
from tests.files.conftest import CATALOG, DECLARED, NUMBERED, OPEN, RIGHT, WIDE
from tests.support import datasets

LONG = "p1,ann,0.9\np2,ann,0.2\np1,bob,0.6\np2,bob,0.8\n"
POOLS = pytest.mark.parametrize("pool", [DECLARED, OPEN], ids=["declared", "open"])


def short(value):
    return repr(value)[:50]


@POOLS
@pytest.mark.parametrize(
    "content",
    [
        ",id,ann,bob\n0,p1,0.9,0.6\n1,p2,0.2,0.8\n",
        ",ann,bob\np1,0.9,0.6\np2,0.2,0.8\n",
        ",Unnamed: 0,id,ann,bob\n0,0,p1,0.9,0.6\n1,1,p2,0.2,0.8\n",
        '"","id","ann","bob"\n"1","p1",0.9,0.6\n"2","p2",NA,0.8\n',
        '"";"ann";"bob"\n"p1";0,9;0,6\n"p2";NA;0,8\n',
        '"ann" "bob"\n"p1" 0.9 0.6\n"p2" NA 0.8\n',
        "id\tann\tbob\n1\tp1\t0.9\t0.6\n2\tp2\t0.2\t0.8\n",
        "id  ann  bob\np1  0.9  0.6\np2  0.2  0.8\n",
        "Scores\n,,ann,bob\n,p1,0.9,0.6\n,p2,0.2,0.8\n",
        *(
            WIDE.replace("0.2", x)
            for x in ["N/A", "NaN", "null", "#N/A", "-", "\\N", "$ -", "None"]
        ),
        "id,user,offer\n" + LONG,
        ",score,score\nreviewer,ann,bob\npaper,,\np1,0.9,0.6\np2,,0.8\n",
        WIDE.replace("p2", "ID,Ann,Bob\np2"),
        "| id | ann | bob |\n|:---|---:|---:|\n| p1 | 0.9 | 0.6 |\n| p2 | | 0.8 |\n",
        WIDE.replace("0.9", "０．９"),
        '"id","user","offer","topic"\n"p1","ann",0.9,NA\n"p2","bob",0.8,NA\n',
        ",id,user,offer\n0,p1,ann,0.9\n1,p2,bob,0.8\n2,p1,bob,NA\n",
    ],
    ids=short,
)
def test_ordinary_forms_need_no_flag_and_get_no_warning(folder, content, pool):
    result = folder.replay(content, pool=pool)
    assert result.won == RIGHT
    assert "warning" not in result.err


@POOLS
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (WIDE + "Total: Account,1.1,1.4\n", "line 4: 'Total: Account' is left out as a total"),
        (WIDE.replace("p1", ",-,-\np1"), "line 2: the row has no name and no number"),
        ("id,when,ann,bob\np1,46027,0.9,0.6\np2,46020,0.2,0.8\n", "'when' looks like a date"),
        (WIDE + "All,1.1,1.4\nThis report is private\n", "line 5: 'This report is private'"),
        (WIDE + "\nGenerated,2026-01-05\nRows,2\n", "line 6: 'Rows' is left out"),
        ("id,RowTotal,ann,bob\np1,1.5,0.9,0.6\np2,1,0.2,0.8\n", "'RowTotal' looks like a total"),
        (WIDE.replace("p2", "# late, by mail\np2"), "line 3: '# late' is left out as a comment"),
        (
            "offer,user,id,when\n0.9,ann,p1,2026-01-05\n0.8,bob,p2,2026-01-06\n",
            "not used: column 'when'",
        ),
        ("id,ann,bob,,\np1,0.9,0.6,,Key\np2,0.2,0.8,,1 = best\n,,,,0 = never\n", "column 5 has no"),
        ("id,ann,,bob\np1,0.9,late,0.6\np2,0.2,,0.8\n", "line 2: column 3 has no heading"),
        (WIDE + "TOTAL,7,9\n", "line 4: 'TOTAL' is left out"),
        (WIDE + "Total papers,1.1,1.4\n", "line 4: 'Total papers' is left out"),
        (WIDE + "Gesamtergebnis,1.1,1.4\n", "line 4"),
        (WIDE + ",1.1,1.4\n", "line 4: the row is left out as a total"),
        (WIDE + "Average,0.55,0.7\nMax,0.9,0.8\n", "line 5: 'Max' is left out"),
        (WIDE + "Sum,1.1,1.4\n\nAll figures are final\n", "line 6: 'All figures are final' is"),
        (WIDE + "(2 rows)", "line 4: '(2 rows)' is left out as a footer"),
        (WIDE + "Exported by Eve, 5 May\n", "is left out as a footer"),
        (
            WIDE.replace("p2", "Subtotal,0.9,0.6\np2") + "Grand Total,1.1,1.4\n",
            "line 3: 'Subtotal'",
        ),
        ("id,user,offer\np1,ann,0.9\np1,bob,0.6\np1 Total,,1.5\np2,bob,0.8\n", "line 4"),
        ("id,user,offer\np1,ann,0.9\np1,bob,0.6\np1,Total,1.5\np2,bob,0.8\n", "line 4"),
        (",id,ann,bob\n0,p1,0.9,0.6\n1,p2,0.2,0.8\n2,Total,1.1,1.4\n", "line 4: 'Total'"),
        ("id,Start,ann,bob\np1,2026-01-05 10:00,0.9,0.6\np2,05.01.2026,0.2,0.8\n", "'Start'"),
        ("id,timestamp,ann,bob\np1,1700000000,0.9,0.6\np2,1700000060,0.2,0.8\n", "like a date"),
        ("id,Date,ann,bob\np1,20260105,0.9,0.6\np2,20260104,0.2,0.8\n", "'Date' looks like a date"),
        ("id,ann,bob,Total\np1,0.9,0.6,1.5\np2,0.2,0.8,1.0\n", "'Total' looks like a total"),
        ("id,ann,bob,Mean score\np1,0.9,0.6,0.75\np2,0.2,0.8,0.5\n", "looks like a total"),
        ("No.,id,ann,bob\n1,p1,0.9,0.6\n2,p2,0.2,0.8\n", "'No.' looks like an index"),
    ],
    ids=short,
)
def test_what_is_not_data_is_left_out_with_a_warning(folder, content, words, pool):
    result = folder.replay(content, pool=pool)
    assert result.won == RIGHT
    assert words in result.err


@pytest.mark.parametrize(
    ("content", "flags", "won"),
    [
        ("id,a\nTotal,2\nx,3\nTotal,5\n", "", ["Total", "x"]),
        ("id,a\nx,1\nTotal Recall,4\ny,2\nsummer,7\n", "", ["x", "Total Recall", "y", "summer"]),
        ("id,a\nx,1\ny,2\nz,3\nnew paper,\n", "", ["x", "y", "z", "new paper"]),
        ("id,a\nx,1\nTotal,1\n", "--totals keep", ["x", "Total"]),
        ("id,a\nTotal,3\nx,1\ny,2\n", "--totals drop", ["x", "y"]),
        ("id,a,b\nx,1,1\ny,1,2\nz,1,3\nAll,3,6\n", "--totals drop", ["x", "y", "z"]),
    ],
    ids=short,
)
def test_a_row_is_a_total_only_with_reason(folder, content, flags, won):
    assert [id for id, _, _ in folder.replay(content, flags, OPEN).won] == won


@pytest.mark.parametrize(
    ("content", "pool", "flag", "won"),
    [
        (
            "paper,reviewer,score\n" + LONG,
            DECLARED,
            "--columns id=paper,user=reviewer,offer=score",
            RIGHT,
        ),
        (
            "paper,reviewer,score\n" + LONG,
            OPEN,
            "--columns id=paper,user=reviewer,offer=score",
            RIGHT,
        ),
        ("id,who,score\n" + LONG, DECLARED, "--columns user=who,offer=score", RIGHT),
        ("Paper no,user,offer\n" + LONG, OPEN, "--columns 'id=Paper no'", RIGHT),
        (
            ",paper,reviewer,score\n0,p1,ann,0.9\n1,p2,bob,0.8\n",
            OPEN,
            "--columns id=paper,user=reviewer,offer=score",
            RIGHT,
        ),
        (
            "id,reviewer,score\np1,17,0.9\np2,18,0.8\n",
            OPEN,
            "--columns user=reviewer,offer=score",
            [("p1", "17", 0.9), ("p2", "18", 0.8)],
        ),
        ("ann,bob\n0.9,0.6\n0.2,0.8\n", OPEN, "--columns id=", NUMBERED),
        (LONG, OPEN, "--header id,user,offer", RIGHT),
        (LONG, DECLARED, "--header id,user,offer", RIGHT),
        ("reviewer,p1,p2\nann,0.9,0.2\nbob,0.6,0.8\n", DECLARED, "--transpose", RIGHT),
        ("Bids\nreviewer,p1,p2\nann,0.9,0.2\nbob,0.6,0.8\n", OPEN, "--transpose", RIGHT),
        ("id,p1,p2\nann,0.9,0.2\nbob,0.6,0.8\n", DECLARED, "--transpose", RIGHT),
        (",p1,p2\nann,0.9,0.2\nbob,0.6,0.8\nTotal,1.5,1\n", DECLARED, "--transpose", RIGHT),
        ("ann,0.9,\nbob,0.6,0.8\n", DECLARED, "--transpose", NUMBERED),
        ("Time,Who,p1,p2\n10:01,ann,0.9,0.2\n10:07,bob,0.6,0.8\n", DECLARED, "--transpose", RIGHT),
        ("Time,Name,p1,p2\n10:01,ann,0.9,0.2\n10:07,bob,0.6,0.8\n", OPEN, "--transpose", RIGHT),
        (
            "id,ann,bob\np1,Yes,no\np2,,maybe\n",
            DECLARED,
            "--values yes=2,maybe=1,no=0",
            [("p1", "ann", 2), ("p2", "bob", 1)],
        ),
        (
            "id,user,offer\np1,ann,yes\np2,bob,maybe\n",
            OPEN,
            "--values yes=2,maybe=1",
            [("p1", "ann", 2), ("p2", "bob", 1)],
        ),
        ("id,Query\np1,red shoes\np2,green tea\n", CATALOG, "--columns kind=Query", RIGHT),
    ],
    ids=short,
)
def test_another_layout_is_refused_with_the_flag_that_reads_it(folder, content, pool, flag, won):
    refused = folder.replay(content, pool=pool, status=2)
    assert (refused.err.count("error: log.csv, line"), refused.won) == (1, [])
    assert flag in refused.err
    assert folder.replay(content, flag, pool).won == won


@pytest.mark.parametrize(
    ("content", "pool", "words", "flag"),
    [
        (
            "id,ann,bob\nalgebra,5,4\nalgebra,5,4\n",
            DECLARED,
            "line 3: the row repeats",
            "--columns id=",
        ),
        ("id,p1,p2\nann,0.9,0.2\nbob,0.6,0.8\n", OPEN + DECLARED, "transposed", "--transpose"),
        (
            "id,user,offer\np1,ann,1\np2,Ann,2\n",
            OPEN,
            "line 3: the users 'Ann' and 'ann'",
            "--ignore-case",
        ),
        ("id,user,offer\np1,ann,1\nP1,bob,2\n", OPEN, "the ids 'P1' and 'p1'", "--ignore-case"),
        ("kind\nRed Shoes\ngreen tea\n", CATALOG, "did you mean 'red shoes'", "--ignore-case"),
        (
            "id,ann,Total\np1,1,7\np2,4,3\n",
            OPEN,
            "'Total' looks like a total",
            "--columns keep=Total",
        ),
        ("id,a,b,t\nx,1,2,1700000000\ny,4,3,1700000009\n", OPEN, "a date", "--columns ignore=t"),
        (
            "id,a,b,c\nx,1,2,3\ny,4,3,7\nz,5,1,6\n",
            OPEN,
            "'c' looks like a total",
            "--columns ignore=c",
        ),
        ("paper,ann,bob\n101,1,2\n205,4,3\n", OPEN + DECLARED, "an index", "--columns id=paper"),
        ("X,id,a,b\n1,p1,5,6\n2,p2,2,8\n", OPEN, "'X' looks like an index", "--columns ignore=X"),
        ("id,score\np1,0.9\n", OPEN, "'score' looks like a heading", "--columns keep=score"),
        ("id,a,b\nx,0.5,2\ny,1,1.5\nz,1.5,3.5\n", OPEN, "line 4: the row looks", "--totals keep"),
        ("id,a\nTotal,3\nx,1\ny,2\n", OPEN, "line 2: the row looks like a total", "--totals drop"),
        ("id\tann\tbob\np1\t1.234\t800\n", DECLARED, "line 2: the point in '1.234'", "--decimal ,"),
    ],
    ids=short,
)
def test_a_doubt_names_its_flag_stops_send_and_bars_a_claim_of_optimum(
    folder, content, pool, words, flag
):
    warned = folder.replay(content, pool=pool).err
    assert words in warned
    assert flag in warned
    assert "nothing was sent" in folder.run("send a.toml log.csv", status=2).err
    assert "nothing was sent" in folder.run("send a.toml -", status=2, input=content).err
    assert "is optimal" not in folder.run("solve a.toml log.csv --exact").out
    settled = folder.run(f"solve a.toml log.csv --exact --json {flag}")
    assert json.loads(settled.out)["pools"]["p"]["optimal"]
    assert "warning" not in settled.err


def test_a_forms_export_has_a_row_for_each_user(folder):
    form = (
        ",Timestamp,Email,Who,p1,p2,Hours,Remarks\n"
        "0,1700000000,a@example.org,ann,Yes,No,3,None really\n"
        "1,1700000060,b@example.org,bob,No,Maybe,4,\n"
    )
    flags = "--transpose --columns user=Who,ignore=Hours --values yes=2,maybe=1,no=0"
    assert folder.replay(form, flags, OPEN).won == [("p1", "ann", 2), ("p2", "bob", 1)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,ann,bob\nx,1,2\nx,3,4\n", "line 3: the row repeats the id 'x'"),
        ("id,user,offer\nx,ann,2\ny,Bob,4\n", "line 3: the users 'Bob' and 'bob'"),
        ("anne,bob\n3,4\n5,1\n", "'anne' looks like an index and is left out"),
    ],
)
def test_send_stops_for_what_the_daemon_would_reject_too_late(folder, content, words):
    folder.write("a.toml", DECLARED)
    err = folder.run(f"send a.toml {folder.write('log.csv', content)}", status=2).err
    assert words in err
    assert "nothing was sent" in err


def test_repeated_rows_count_once_they_are_numbered(folder):
    won = folder.replay("id,ann,bob\nalgebra,5,4\nalgebra,5,4\n", "--columns id=").won
    assert won == [("1", "ann", 5), ("2", "bob", 4)]
    assert (
        "line 4: the row repeats" in folder.replay("id,user,offer\n" + "a,ann,1\nb,ann,1\n" * 2).err
    )


def test_a_run_without_any_offer_claims_nothing(folder):
    assert "no arrival had an offer" in folder.replay("id,ann,bob\np1,0,\np2,NA,0\n").err
    assert "100%" not in folder.run("replay a.toml log.csv").out
    assert "nothing was sent" in folder.run("send a.toml log.csv", status=2).err
    assert "no catalog" in folder.replay("shoes\nhats\n", name="q.txt", status=2).err
    assert "no arrival had an offer" in folder.replay("hats\n", pool=CATALOG, name="q.txt").err


def test_numbers_that_name_users_are_not_taken_for_a_header_below_one(folder):
    pool = OPEN + "".join(f'users.{n} = {{ valuation = "linear" }}\n' for n in (1, 2, 3))
    refused = folder.replay("paper,reviewer,score\n1,2,3\n2,3,1\n", pool=pool, status=2)
    assert "--columns id=paper,user=reviewer,offer=score" in refused.err
    assert "taken for the header" in folder.replay("1,2,3\n2,3,1\n", pool=pool).err
    assert len(folder.replay("1,2,3\n2,3,1\n1,2,3\n", "--header 1,2,3", pool).won) == 3


@pytest.mark.parametrize("name", ["-", "q.txt", "q.csv", "q"])
def test_kinds_under_any_name(folder, name):
    assert folder.replay("red shoes\ngreen tea\n", pool=CATALOG, name=name).won == NUMBERED


def test_kinds_match_in_any_case_if_asked(folder):
    assert (
        folder.replay("Red  Shoes\nGREEN TEA\n", "--ignore-case", CATALOG, "q.txt").won == NUMBERED
    )


def test_a_table_in_a_txt_file_is_a_table(folder):
    assert (
        folder.replay("paper\tann\tbob\np1\t0.9\t0.6\np2\t0.2\t0.8\n", name="s.txt").won == NUMBERED
    )
    for pool in DECLARED, CATALOG:
        assert "has no header" in folder.replay("0.9,0.6\n0.2,0.8\n", "", pool, "m.txt", 2).err


PAYLOADS = [{"id": "p1", "offers": {"ann": 0.9, "bob": 0.6}}, {"id": "p2", "offers": {"bob": 0.8}}]


def envelope(topic, payload, **options):
    return json.dumps(
        {"tst": "2026-01-05T10:00:00Z", "topic": topic, "payload": payload}, **options
    )


@pytest.mark.parametrize(
    "line",
    [
        lambda topic, payload: envelope(topic, json.dumps(payload)),
        envelope,
        lambda topic, payload: envelope(topic, payload, indent=2),
        lambda topic, payload: f"2026-01-05T10:00:00+0000 {topic} {json.dumps(payload)}",
        lambda topic, payload: f"1767607200.123456789 {topic} {json.dumps(payload, indent=1)}",
        lambda topic, payload: f"[2026/01/05 10:00:00]\t{topic}\t{json.dumps(payload)}",
        lambda topic, payload: f"1767607200 {json.dumps(payload)}" * topic.endswith("arrivals"),
    ],
)
def test_captures(folder, line):
    messages = [("allocator/p/decisions", {"id": "p0", "user": "ann"})]
    messages += [("allocator/p/arrivals", payload) for payload in PAYLOADS]
    assert folder.replay("\n".join(line(*each) for each in messages), name="c.txt").won == RIGHT


def test_an_arrivals_own_topic_and_payload_make_no_envelope(folder):
    lines = (json.dumps({"topic": "t", "payload": "x", **each}) for each in PAYLOADS)
    assert folder.replay("\n".join(lines), name="log.jsonl").won == RIGHT


def test_any_row_order_and_a_transposed_table_give_the_same_through_the_disk(folder, monkeypatch):
    monkeypatch.setattr(sorting, "_RUN_BYTES", 5000)
    monkeypatch.setattr(table_logs, "_GATHERED_BYTES", 20_000)
    monkeypatch.setattr(transposed, "_BLOCK_CELLS", 200)
    rng = random.Random(1)
    rows = [(f"p{n}", f"u{u}", rng.randint(1, 999) / 100) for n in range(150) for u in range(6)]
    rng.shuffle(rows)
    long = pd.DataFrame(rows, columns=["id", "user", "offer"])
    wide = long.pivot(index="id", columns="user", values="offer").loc[long["id"].unique()]
    expected = folder.replay(wide.to_csv(), pool=OPEN)
    assert len(expected.won) == 150
    assert folder.replay(long.to_csv(), pool=OPEN).out == expected.out
    assert folder.replay(wide.T.to_csv(), "--transpose", OPEN).out == expected.out


def test_every_command_takes_the_flags_and_says_what_it_understood(folder):
    folder.replay("paper,reviewer,score\n" + LONG, status=2)
    files = "--decisions d.jsonl --witness w.json"
    for command in f"replay {files}", f"verify {files}", "solve", "compare":
        err = folder.run(
            f"{command} a.toml log.csv --columns id=paper,user=reviewer,offer=score"
        ).err
        assert (
            "Read log.csv as a long table (CSV), ids in column 'paper': 2 arrivals, 2 users.\n"
            in err
        )


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (WIDE, "--columns idd=x", "did you mean 'id'"),
        (WIDE, "--columns paper", "expected ROLE=HEADING"),
        (WIDE, "--columns id=anne", "no column 'anne'; did you mean 'ann'"),
        (WIDE, "--columns user=ann", "needs `user` and `offer`"),
        (WIDE, "--columns user=ann,offer=ann", "two roles"),
        (WIDE, "--values yes", "expected WORD=NUMBER"),
        (WIDE, "--values yes=nan", "finite"),
        ("0.9,0.2\n0.6,0.8\n", "--transpose", "add --header"),
        ("paper,reviewer,bid\np1,ann,yes\n", "", "Add --columns id=paper,user=reviewer,offer=bid"),
        (WIDE, "--sheet x", "is not a workbook"),
        ("1,2\n3,4\n", "--header id,ann,bob", "3 heading(s), but the rows of log.csv have 2"),
        ("1,2,3\n3,4,5\n", "--header ann,bob", "2 heading(s), but the rows of log.csv have 3"),
        ('{"offers": {}}\n', "--transpose", "is for tables"),
        ("id,p1\nann,1\nbob,1\neve,1,5\n", "--transpose", "line 4: the row has a value"),
    ],
    ids=short,
)
def test_a_flag_that_does_not_fit_is_refused(folder, content, flags, words):
    assert words in folder.replay(content, flags, status=2).err


def test_na_is_a_topic_for_a_user_who_takes_topics(folder):
    pool = '[pools.p]\ndefault = { valuation = "coverage", topics = { NA = 3 } }'
    assert folder.replay("id,user,offer,topic\nx,a,1,NA\n", pool=pool).won == [("x", "a", 3)]


def test_a_column_may_ask_for_fewer_winners(folder):
    pool = '[pools.p]\nwinners = 2\ndefault = { valuation = "linear" }'
    out = folder.replay("id,winners,a,b\nx,1.0,1,2\ny,,1,2\n", pool=pool).out
    assert [len(json.loads(line)["winners"]) for line in out.splitlines()] == [1, 2]


@pytest.mark.system
def test_the_display_sample_replays_as_published(folder):
    source = datasets.folder("display")
    lines = map(str.split, (source / "pub3-ads.txt").read_text().splitlines())
    limits = {user: int(float(share) * 100_000) for _, user, _, share in lines}
    users = (f'{user} = {{ valuation = "top_k", k = {k} }}\n' for user, k in limits.items())
    folder.write("a.toml", "[pools.p.users]\n" + "".join(users))
    result = folder.run(
        f"replay a.toml {source}/pub3-sample.csv.gz --json --header {','.join(limits)}"
    )
    assert json.loads(result.out)["pools"]["p"]["welfare"] == pytest.approx(
        98_081_336.806, abs=1e-3
    )
    assert "warning" not in result.err


@pytest.mark.parametrize(
    ("content", "words", "flag"),
    [
        (
            WIDE.replace("p1", "Capacity,3,5\np1"),
            "line 2: the row looks like limits",
            "--totals drop",
        ),
        (WIDE + "Daily budget,30,50\n", "line 4: the row looks like limits", "--totals drop"),
        ("id,Zip,ann,bob\np1,21,0.9,0.6\np2,7,0.2,0.8\n", "a code", "--columns ignore=Zip"),
        ("id,seen,ann,bob\np1,9400,0.9,0.6\np2,1200,0.2,0.8\n", "a count", "--columns ignore=seen"),
        (
            "id,ann,bob,ann.1\np1,0.9,0.6,2\np2,0.2,0.8,0.1\n",
            "a second column for 'ann'",
            "--columns ignore=ann.1",
        ),
        ("id,user,offer\n" + LONG.replace("2,ann", "2,ann\u200b"), "spacing", "--ignore-case"),
        ("id,user,offer\n" + LONG.replace("1,bob", "1\u00ad,bob"), "spacing", "--ignore-case"),
    ],
    ids=short,
)
def test_what_would_win_unseen_is_doubted_and_its_flag_settles_it(folder, content, words, flag):
    doubted = folder.replay(content, pool=OPEN).err
    assert words in doubted
    assert flag in doubted
    settled = folder.replay(content, flag, OPEN)
    assert (settled.won, "warning" in settled.err) == (RIGHT, False)


def test_whole_numbers_that_pandas_wrote_as_floats_are_the_same_names(folder):
    content = "id,user,offer\n1,7,1\n1.0,8.0,2\n2,8,4\n"
    assert folder.replay(content, pool=OPEN).err.count("differ only in a final .0") == 2
    assert [id for id, _, _ in folder.replay(content, "--ignore-case", OPEN).won] == ["1", "2"]


@pytest.mark.parametrize("second", ["id,bob,ann\np3,9,1\n", "\nname,budget,spent\nann,100,5\n"])
def test_a_second_table_under_the_first_is_doubted(folder, second):
    assert "the header of another table" in folder.replay(WIDE + second, status=1).err


def test_minus_infinity_and_negative_offers_name_what_reads_them_as_no_offer(folder):
    content = WIDE.replace("0.2", "-inf")
    assert "--values -inf=0" in folder.replay(content, status=1).err
    assert folder.replay(content, "--values -inf=0").won == RIGHT
    assert 'negative_offers = "ignore"' in folder.replay(WIDE.replace("0.2", "-1"), status=1).err
