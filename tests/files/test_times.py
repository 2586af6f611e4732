"""Times in logs of every format, and what a replay makes of them."""

import csv
import gzip
import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from tests.support.outside import folder

POOL = '[pools.p]\n{}\n[pools.p.users]\nann = {{ valuation = "linear", concurrency = 1 }}\n'
BERLIN = 'timed = true\nepoch = { every = "1d", timezone = "Europe/Berlin" }'
AT = "2026-03-14T08:30:00.000Z"


def replay(site, settings, name, content, *flags, status=0):
    site.configure(POOL.format(settings))
    log = site.path / name if content is None else site.write(name, content)
    result = site.run("replay", site.config, log, "--decisions", "-", *flags, status=status)
    return [json.loads(line) for line in result.out.splitlines()], result.err


def at_times(*times):
    return [{"offers": {"ann": 1}, "hold": 0, "at": at} for at in times]


def test_each_spelling_of_one_moment(site):
    spellings = [
        *(1773477000, 1773477000.0004, "1773477000", "1.773477e9"),
        *(
            "2026-03-14T08:30:00Z",
            "2026-03-14t08:30:00z",
            "2026-03-14 10:30+0200",
            "20260314T093000",
        ),
        *("2026-03-14 09:30", " 2026-03-14  09:30:00.000000000 ", "2026-03-14 08:30:00 UTC"),
        *("2026/3/14 9:30", "14.03.2026 09:30", "3/14/2026 9:30:00 AM", "14-Mar-2026 09:30"),
        *(
            "March 14, 2026, 9:30\u202fam",
            "Sat, 14 Mar 2026 08:30:00 GMT",
            "2026-03-14 03:30:00 -0500",
        ),
        "2026-03-14T09:30:00.000000Z+0100",
    ]
    decisions, err = replay(site, BERLIN, "log.jsonl", at_times(*spellings))
    assert ([x["at"] for x in decisions], "earlier" in err) == ([AT] * len(spellings), False)


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ("03/04/2026 09:30", "could be 4 March or 3 April; add --dates"),
        ("03.04.26", "a year of two digits"),
        (20260304, "could be seconds"),
        (1773477000000, "milliseconds"),
        ("09:30", "expected seconds since 1970, or a date"),
        ("2026-02-30", "is no date"),
        ("0001-01-01", "1970"),
        ([1], "expected"),
        pytest.param(10**400, "too large", id="huge"),
    ],
)
def test_a_time_that_is_unclear_is_refused_with_its_cause(site, at, cause):
    decisions, err = replay(site, BERLIN, "log.jsonl", at_times(at, AT), status=1)
    assert (len(decisions), cause in err, "line 1" in err) == (1, True, True), err
    assert len(replay(site, "", "log.jsonl", None)[0]) == 2


@pytest.mark.parametrize(("order", "date"), [("day-first", "04-03"), ("month-first", "03-04")])
def test_the_flag_settles_the_order(site, order, date):
    decisions, _ = replay(site, "timed = true", "a.csv", "at,ann\n03/04/26,1\n", "--dates", order)
    assert decisions[0]["at"] == f"2026-{date}T00:00:00.000Z"


def test_every_format_gives_the_same_decisions(site):
    start, settings = datetime(2026, 3, 14, 23, 59, 58), 'wait = "1m"'
    rows = [
        {
            "id": f"t{n}",
            "created": start + timedelta(seconds=n),
            "priority": n % 2,
            "hold": 1.5,
            "ann": 1,
        }
        for n in range(8)
    ]
    messages = [
        {**x, "created": None, "at": x["created"].isoformat(), "offers": {"ann": 1}} for x in rows
    ]
    expected, _ = replay(site, settings, "log.jsonl", messages)
    assert [x["id"] for x in expected] == ["t0", "t1", "t2", "t3", "t5"]
    frame = pd.DataFrame(rows)
    frame.to_excel(site.path / "log.xlsx", index=False)
    frame.to_excel(site.path / "log.ods", index=False)
    frame.to_parquet(site.path / "log.parquet")
    zoned = (
        frame["created"].astype("datetime64[ns]").dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    )
    frame.assign(created=zoned).to_parquet(site.path / "zoned.parquet")
    frame.to_csv(site.path / "de.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S")
    frame.rename(columns={"ann": "offer"}).assign(user="ann").to_csv(site.path / "long.csv")
    for name in "log.xlsx", "log.ods", "log.parquet", "zoned.parquet", "de.csv", "long.csv":
        assert replay(site, settings, name, None, "--columns", "at=created")[0] == expected, name
    bare = [(x.pop("at"), x) for x in map(dict, messages)]
    others = {
        "batch.jsonl": json.dumps(messages) + "\n[]\n",
        "mixed.jsonl": f"{json.dumps(messages[0])}\n{json.dumps(messages[1:])}\n",
        "capture.txt": "".join(
            f"{at}+0000 allocator/p/arrivals {json.dumps(x)}\n" for at, x in bare
        ),
        "capture.jsonl": [{"tst": at, "topic": "a/p/arrivals", "payload": x} for at, x in bare],
    }
    for name, content in others.items():
        assert replay(site, settings, name, content)[0] == expected, name


def test_without_time_a_column_keeps_its_old_meaning(site):
    default = 'default = { valuation = "linear" }'
    assert replay(site, default, "log.csv", "id,ann,hold\nx,1,2\n")[0][0]["user"] == "hold"


def test_a_week_replays_as_seven_days_by_the_local_calendar(site):
    start = datetime(2026, 3, 25, tzinfo=UTC) - timedelta(hours=1)
    hours = [x for x in range(7 * 24 - 1) if not 48 <= x < 72]
    log = at_times(*((start + timedelta(hours=x)).isoformat() for x in hours))
    decisions, err = replay(site, BERLIN, "log.jsonl", [*log, {"command": "advance", "at": 3e9}])
    assert Counter(x["epoch"] for x in decisions) == {1: 24, 2: 24, 4: 24, 5: 23, 6: 24, 7: 24}
    assert "epoch 7: 24 arrivals" in err
    assert "with timed = true" in replay(site, 'epoch = { every = "1d" }', "log.jsonl", log)[1]


def test_missing_earlier_and_repeated_times(site):
    times = ["02:10", None, "02:50", "02:20", "01:00", "03:00"]
    log = at_times(*(x and f"2026-10-25 {x}" for x in times))
    decisions, err = replay(site, BERLIN, "log.jsonl", log)
    assert [x["at"][11:16] for x in decisions] == [
        "00:10",
        "00:10",
        "00:50",
        "01:20",
        "01:20",
        "02:00",
    ]
    assert "line 5: 1 record(s) are earlier" in err
    assert "line 1: 3 time(s) are ambiguous" in err
    assert "the log has no times" in replay(site, BERLIN, "log.csv", "id,ann\nx,1\n")[1]


def test_offline_commands_say_what_they_ignore_and_leave_out_nobody(site):
    site.configure(POOL.format('wait = "1h"\nhold = "1h"'))
    log = site.write("log.jsonl", [{"offers": {"ann": 1}, "at": n} for n in range(4)])
    for command in "solve", "compare":
        result = site.run(command, site.config, log)
        assert "(concurrency and wait and hold)" in result.err
        assert "4 arrivals" in result.out
    assert (
        "3 arrivals wait in the line, the oldest for 2 s"
        in site.run("replay", site.config, log).out
    )
    assert (
        "pools.p.wait: cannot"
        in site.run("replay", site.config, log, "--policy", "paced", status=2).err
    )
    site.configure(POOL.format('wait = "1h"\nspread = true'))
    assert "pools.p.wait: cannot go with spread" in site.run("check", site.config, status=2).err


@pytest.mark.system
def test_a_month_of_a_banks_calls_keeps_every_promise(site):
    with gzip.open(folder("calls") / "january.csv.gz", "rt") as file:
        calls = sorted(csv.DictReader(file), key=lambda call: call["at"])
    rng, agents = random.Random(0), [f"a{n}" for n in range(8)]
    skills = {
        kind: dict.fromkeys(rng.sample(agents, 6), 1) for kind in sorted({x["kind"] for x in calls})
    }
    log = [
        {
            "id": n,
            "at": x["at"],
            "offers": skills[x["kind"]],
            "priority": x["priority"],
            "hold": x["seconds"],
        }
        for n, x in enumerate(calls)
    ]
    settings = (
        'wait = "5m"\nties = "round_robin"\ndefault = { valuation = "linear", concurrency = 1 }'
    )
    decisions, _ = replay(site, settings, "log.jsonl", [*log, {"command": "advance", "at": 2e9}])
    assert sorted(int(x["id"]) for x in decisions) == [*range(len(calls))]
    free_at = dict.fromkeys(agents, 0)
    for each in decisions:
        at, call = datetime.fromisoformat(each["at"]).timestamp(), log[int(each["id"])]
        came = datetime.fromisoformat(call["at"]).replace(tzinfo=UTC).timestamp()
        assert each.get("waited", 0) == at - came <= 300
        if each["user"]:
            assert free_at[each["user"]] == at or (free_at[each["user"]] < at == came)
            free_at[each["user"]] = at + int(call["hold"])
        else:
            assert (at - came, min(map(free_at.get, call["offers"])) > at) == (300, True)


def test_numbers_that_may_be_misread_are_named(site):
    assert "count of days" in replay(site, BERLIN, "log.csv", "at,ann\n46097.33,1\n")[1]
    table = "at;hold;ann\n0;1.800;1\n900;600;1\n"
    assert "--decimal" in replay(site, BERLIN, "log.csv", table, status=1)[1]
    assert replay(site, BERLIN, "log.csv", table, "--decimal", ",")[0][1]["reason"] == "full"
    err = replay(site, BERLIN, "log.csv", 'at,hold,ann\n0,"1,800",1\n', status=1)[1]
    assert ("column 'hold'" in err, "--decimal" in err) == (True, True)


@pytest.mark.parametrize(
    ("arrivals", "cause"),
    [
        ([{"id": "x", "kind": "k"}] * 2, "two tickets"),
        ([{"id": 5}], "a ticket.id"),
        ([{"id": "x", "offers": {"ann": 1e300}}], "limits.offer"),
    ],
)
def test_an_export_whose_line_was_altered_is_refused(site, arrivals, cause):
    waiting = [{"arrival": json.dumps(x), "since": 0, "entered": 0, "turn": 1} for x in arrivals]
    start = {"command": "start", "source": "config", "definition": {}, "waiting": waiting}
    assert cause in replay(site, "", "log.jsonl", [start], status=1)[1]
