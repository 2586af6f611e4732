"""What is not used is named, a hint never leads astray, and a ranking is refused as one."""

import json

import pytest

from tests.files.conftest import CATALOG, DECLARED, NUMBERED, OPEN, RIGHT, WIDE

LONG = "p1,ann,0.9\np2,ann,0.2\np1,bob,0.6\np2,bob,0.8\n"
LINEAR = '[pools.p]\nwinners = 3\ndefault = { valuation = "linear" }\n'


def offers(folder, content, flags, pool=LINEAR):
    """Every offer that counted, as each has a place to win."""
    lines = map(json.loads, folder.replay(content, flags, pool).out.splitlines())
    return {x["id"]: {each["user"]: each["gain"] for each in x["winners"]} for x in lines}


@pytest.mark.parametrize(
    ("content", "pool", "hint", "flag", "won"),
    [
        ("A,B,C\n" + LONG, OPEN, "user=COLUMN,offer=", "--columns id=#1,user=#2,offer=#3", RIGHT),
        ("id,who,x\n" + LONG, OPEN, "user=COLUMN", "--columns user=who,offer=x", RIGHT),
        (
            "paper,reviewer,email,score\np1,A,ann,0.9\np2,A,bob,0.8\n",
            OPEN,
            "user=COLUMN",
            "--columns id=paper,user=email,offer=score,ignore=reviewer",
            RIGHT,
        ),
        (WIDE.replace("id", "course"), OPEN, "id=COLUMN", "--columns id=course", RIGHT),
        ("ann,p1,0.9\nbob,p2,0.8\n", DECLARED, "in order", "--header user,id,offer", RIGHT),
        ("0.9,0.6\n0.2,0.8\n", DECLARED, "--transpose if the rows", "--header ann,bob", NUMBERED),
        ("9.0e-01 6.0e-01\n2.0e-01 8.0e-01\n", DECLARED, "USER,USER", "--header ann,bob", NUMBERED),
        ("p1;0,9;0,6\np2;0,2;0,8\n", DECLARED, "USER,USER", "--header id,ann,bob", RIGHT),
        ("Query\nred shoes\ngreen tea\n", CATALOG, "kind=COLUMN", "--columns kind=Query", NUMBERED),
        (
            "id,ann,bob\np1,Keen,Willing\np2,Willing,Keen\n",
            DECLARED,
            "--values keen=NUMBER,willing=NUMBER",
            "--values keen=2,willing=1",
            [("p1", "ann", 2), ("p2", "bob", 2)],
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_table_with_several_readings_gets_its_columns_shown(
    folder, content, pool, hint, flag, won
):
    err = folder.replay(content, pool=pool, status=2).err
    assert "Its columns are #1 " in err
    assert hint in err
    assert flag not in err
    assert folder.replay(content, flag, pool).won == won


def test_no_hint_has_roles_under_which_a_pair_repeats(folder):
    content = "track,reviewer,score\nai,ann,1\nai,ann,2\n"
    assert "id=track" not in folder.replay(content, pool=OPEN, status=2).err


def test_positions_do_not_turn_the_first_offer_into_a_header(folder):
    assert "--header" in folder.replay(LONG, "--columns id=#1,user=#2,offer=#3", OPEN, status=2).err
    assert "no column '#9'" in folder.replay(WIDE, "--columns id=#9", OPEN, status=2).err


@pytest.mark.parametrize(
    ("title", "marks"),
    [
        ("conflict", ["advisor", "", "", ""]),
        ("COI", ["1", "0", "0.0", "NA"]),
        ("flag", ["TRUE", "FALSE", "FALSE", "FALSE"]),
        ("status", ["Conflict", "no", "", "n"]),
    ],
)
def test_a_column_that_marks_pairs_is_a_doubt_until_it_has_a_role(folder, title, marks):
    rows = (f"{row},{mark}\n" for row, mark in zip(LONG.split(), marks, strict=True))
    content = f"id,user,offer,{title}\n{''.join(rows)}"
    assert f"--columns forbid={title}" in folder.replay(content, pool=OPEN).err
    assert "is optimal" not in folder.run("solve a.toml log.csv --exact").out
    assert "is optimal" in folder.run(f"solve a.toml log.csv --exact --columns ignore={title}").out
    found = offers(folder, content, f"--columns forbid={title} --otherwise 0.1")
    assert found == {"p1": {"bob": 0.6}, "p2": {"ann": 0.2, "bob": 0.8}}


def test_two_words_that_both_forbid_are_pointed_out(folder):
    content = "id,user,offer,coi\np1,ann,5,Ja\np1,bob,2,Nein\np1,cy,1,\n"
    assert "both 'ja' and 'nein' forbid" in folder.replay(content, "--columns forbid=coi", OPEN).err
    found = offers(folder, content, "--columns forbid=coi --values nein=0")
    assert found == {"p1": {"bob": 2, "cy": 1}}


def test_a_forbidding_row_outweighs_any_offer(folder):
    content = "id,user,offer,no\np1,ann,5,\np1,bob,X,x\np1,cy,1,\np1,ann,,x\n"
    assert offers(folder, content, "--columns forbid=no") == {"p1": {"cy": 1}}


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("id,ann,bob\np1,5,0\np2,NA,\n", ""),
        ("id,user,offer\np1,ann,5\np1,bob,0\np2,bob,\n", ""),
        ("id,user,offer\np1,ann,5\nP1,bob,0\np2,BOB,\n", "--ignore-case"),
        ("who,p1,p2\nann,5,\nbob,never,\n", "--transpose --values never=0"),
    ],
)
def test_otherwise_is_for_what_is_blank_or_left_out_and_not_for_0(folder, content, flags):
    pool = LINEAR + 'users.cy = { valuation = "linear" }'
    assert offers(folder, content, f"--otherwise 0.5 {flags}", pool) == {
        "p1": {"ann": 5, "cy": 0.5},
        "p2": {"ann": 0.5, "bob": 0.5, "cy": 0.5},
    }


def test_otherwise_keeps_each_pools_users_apart(folder):
    content = "pool,id,user,offer\np,x,ann,1\nq,y,bob,1\nq,z,cy,1\n"
    found = offers(folder, content, "--otherwise 2", LINEAR + LINEAR.replace(".p]", ".q]"))
    assert found == {"x": {"ann": 1}, "y": {"bob": 1, "cy": 2}, "z": {"bob": 2, "cy": 1}}


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ('{"offers": {}}\n', "--otherwise 1", "is for tables"),
        ("id,kind\nx,tea\n", "--otherwise 1", "no kinds or topics"),
        (WIDE, "--otherwise -1", "must be a number from"),
        (WIDE, "--otherwise nan", "must be a number from"),
        (WIDE, "--columns forbid=ann", "a long table needs"),
    ],
)
def test_otherwise_and_forbid_are_refused_where_they_have_no_meaning(folder, content, flags, words):
    assert words in folder.replay(content, flags, status=2).err


@pytest.mark.parametrize("flags", ["", "--transpose", "--columns id=#1"])
@pytest.mark.parametrize(
    "content",
    [
        "id,Matriculation,1st choice,2nd choice\nann,70114,Chess,Choir\nbob,70233,Choir,Chess\n",
        "Pupil,Your wishes [Rank 1],Your wishes [Rank 2]\nann,4,7\nbob,7,2\n",
        "pupil;ranking\nann;Chess > Choir\nbob;Choir > Chess\n",
        "pupil\tlist\nann\t4,7,12\nbob\t7,2,12\n# one, by post, late\n",
        "# NUMBER ALTERNATIVES: 3\n5: 1,2,3\n4: 3,1,2\n2: 2,3,1\n",
    ],
    ids=lambda value: repr(value)[:30],
)
def test_ranked_choices_are_refused_as_such(folder, content, flags):
    assert "holds ranked choices" in folder.replay(content, flags, OPEN, status=2).err


@pytest.mark.parametrize(
    ("content", "flags", "settling", "welfare"),
    [
        ("id,1st,Second\nann,3,1\nbob,1,2\n", "", "--columns keep=1st,keep=Second", 5),
        ("id,user,Rank\nx,ann,1\nx,bob,2\n", "--columns offer=rank", "--values 1=9,2=4", 9),
        ("id,user,Rank\nx,ann,1\nx,bob,2\n", "--columns offer=#3", "--columns keep=Rank", 2),
    ],
)
def test_numbers_that_may_be_ranks_are_in_doubt(folder, content, flags, settling, welfare):
    folder.replay(content, flags, OPEN)
    command = f"solve a.toml log.csv --exact --json {flags}"
    before, after = (json.loads(folder.run(x).out) for x in (command, f"{command} {settling}"))
    assert (before["pools"]["p"]["optimal"], after["pools"]["p"]["optimal"]) == (False, True)
    assert after["pools"]["p"]["welfare"] == welfare


def test_a_table_of_words_with_one_column_of_numbers_is_in_doubt(folder):
    content = "id,Surname,Club,Badge\nx,Ash,Chess,17\ny,Birch,Choir,4\n"
    assert "2 columns are left out as words, and only 1" in folder.replay(content, pool=OPEN).err
    assert "is optimal" not in folder.run("solve a.toml log.csv --exact").out
    assert "is optimal" in folder.run("solve a.toml log.csv --exact --columns keep=Badge").out
    folder.write("a.toml", OPEN + 'users.Badge = { valuation = "linear" }')
    assert "is optimal" in folder.run("solve a.toml log.csv --exact").out


def test_a_number_under_no_heading_is_refused_until_its_column_is_ignored(folder):
    content = "id,ann,bob,\np1,0.9,0.6,7\np2,0.2,0.8,\n"
    assert "--columns 'ignore=#4'" in folder.replay(content, status=1).err
    assert folder.replay(content, "--columns ignore=#4").won == RIGHT


def test_a_poll_with_days_over_times_and_a_row_to_ignore(folder):
    content = ",Sat,,Sun\n,am,pm,am\nann,1,,\nbob,,1,1\nVotes,1/2,1/2,1/2\n"
    result = folder.replay(content, "--transpose --columns ignore=Votes", OPEN)
    assert [id for id, _, _ in result.won] == ["Sat am", "Sat pm", "Sun am"]
    assert "warning" not in result.err


def test_a_rosters_own_columns_are_no_arrivals(folder):
    pool = '[pools.p.roster]\nfile = "log.csv"\nvaluation = "top_k"\ncolumns = { k = "shifts" }'
    result = folder.replay("user,shifts,p1,p2\nann,1,0.9,0.2\nbob,1,0.6,0.8\n", "--transpose", pool)
    assert result.won == RIGHT
