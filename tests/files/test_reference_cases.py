"""The reference files, which once misled. Each has the outcome that its `expected.txt` allows."""

import json
import shlex
import shutil

import pytest

from tests.support import outside

pytestmark = pytest.mark.system

PLACEHOLDERS = "--columns id=COLUMN,user=COLUMN,offer=COLUMN"
MATRIX = "is not a catalog"
# For each case, what each of its own commands gives, and then any commands that follow its hints.
# An outcome is the exit status, some words that are said, and for a result its welfare and whether
# it is called optimal.
CASES = {
    "blank-heading-roster": (
        [(2, "#1 '' ('0', '1')"), (2, "columns.user"), (2, "line 1")],
        {"check d.toml": (0, "budget: 10 to 20 for 2 of 2 users")},
    ),
    "capacity-column-as-arrival": ([(2, "--transpose"), (0, "2 arrivals", 4, True)], {}),
    "conflict-column": (
        [(2, PLACEHOLDERS), (0, "--columns forbid=conflict", 6, False)],
        {
            "solve a.toml prefs.csv --exact --columns id=#1,user=email,offer=#6,forbid=conflict": (
                0,
                "not used: column 'title'",
                3,
                True,
            )
        },
    ),
    "doodle-two-days": ([(0, "ignore=Count", 8, False), (0, "4 arrivals", 8, True)], {}),
    "easychair-hint": (
        [(2, PLACEHOLDERS), (1, "another offer", 0, False)],
        {
            "solve a.toml b.csv --exact --columns id=#3,user=#1,offer=bid --values yes=2,maybe=1": (
                0,
                "'member name'",
                4,
                True,
            )
        },
    ),
    "form-student-number": ([(2, "ranked choices")], {}),
    "hotcrp-first-name-hint": (
        [(2, PLACEHOLDERS), (0, "column 'email'", 5, True)],
        {
            "solve a.toml prefs.csv --exact --columns id=paper,user=email,offer=preference": (
                0,
                "2 users",
                9,
                True,
            )
        },
    ),
    "legend-column": ([(2, "c.csv, line 1"), (0, "column 4 has no heading", 7, True)], {}),
    "matrix-orientation": ([(2, "--transpose if the rows are the users")], {}),
    "paper-left-without-reviewer": (
        [(0, "--fill", 5, True), (0, "p1 (1), p2 (1)", 2, True)],
        {"solve a.toml s.csv --fill": (0, "Every place is filled", 2, True)},
    ),
    "ranked-list-tabs": ([(2, "ranked choices"), (2, "2 cell(s)")], {}),
    "roster-blank-capacity": ([(0, "no capacity is given for 'ann'", 10, True)], {}),
    "roster-header-only": ([(0, "the roster has no rows", 5, True)], {}),
    "roster-limit-ignored": (
        [
            (0, '{ "capacity" = "max papers" }'),
            (0, "'max papers'", 10, True),
            (0, "did you mean 'capacity'", 10, True),
        ],
        {
            "check d.toml": (0, "capacity: 0 to 2 for 2 of 2 users"),
            "solve d.toml s.csv --exact": (0, "1 user(s) with 2 win(s)", 2, True),
        },
    ),
    "skill-matrix-catalog": ([(2, MATRIX), (2, MATRIX), (2, MATRIX), (0, MATRIX)], {}),
    "values-hint-flat": ([(2, "preferred=NUMBER,conflict=NUMBER")], {}),
}
NAMED = {"blank-heading-roster": 'user = "#1"', "roster-limit-ignored": 'capacity = "max papers"'}


def test_no_case_is_left_out():
    assert {each.name for each in outside.folder("../cases/files").iterdir()} == CASES.keys()


@pytest.mark.parametrize("name", CASES)
def test_the_outcome(folder, name):
    for file in (outside.folder("../cases/files") / name).iterdir():
        shutil.copyfile(file, folder.path / file.name)
    if name in NAMED:
        pool = (folder.path / "a.toml").read_text()
        folder.write("d.toml", pool.replace(" }", f", columns = {{ {NAMED[name]} }} }}"))
    lines = (folder.path / "cmd.txt").read_text().splitlines()
    own = zip((line.removeprefix("allocator ") for line in lines), CASES[name][0], strict=True)
    for command, (status, words, *figures) in [*own, *CASES[name][1].items()]:
        result = folder.run(command, status)
        assert words in " ".join((result.out + result.err).split())
        if figures:
            arguments = [x for x in shlex.split(command) if x not in ("--users", "-")]
            pool = json.loads(folder.run(shlex.join([*arguments, "--json"]), status).out)["pools"][
                "p"
            ]
            assert [pool["welfare"], pool["optimal"]] == figures
