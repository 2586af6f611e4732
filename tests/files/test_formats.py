"""Workbooks, Parquet files and NumPy matrices read as the same table in CSV does."""

import datetime
import gzip
import importlib.util
import io
import json
import random
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from tests.files.conftest import NUMBERED, OPEN, RIGHT
from tests.fuzz.targets import logs, quietly
from tests.fuzz.test_fuzz import mutated

ROWS = [["id", "ann", "bob"], ["p1", 0.9, 0.6], ["p2", None, 0.8]]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])
MATRIX = np.array([[0.9, 0.6], [np.nan, 0.8]])


def workbook(suffix, **sheets):
    file = io.BytesIO()
    if suffix == "xls":
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for line, row in enumerate(rows):
                for column, value in enumerate(row):
                    sheet.write(line, column, value)
        book.save(file)
    else:
        with pd.ExcelWriter(file, engine={"xlsx": "openpyxl", "ods": "odf"}[suffix]) as book:
            for name, rows in sheets.items():
                pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)
    return file.getvalue()


def edited(rows, change):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook("xlsx", Bids=rows))), io.BytesIO()
    change(book.active)
    book.save(file)
    return file.getvalue()


def npy(matrix):
    file = io.BytesIO()
    np.save(file, matrix)
    return file.getvalue()


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_workbook_as_log_roster_catalog_and_items(folder, suffix):
    content = workbook(
        suffix,
        Bids=[["Bids in March", None, None], [None] * 3, *ROWS, ["Total", 0.9, 1.4]],
        Users=[["user", "k"], ["ann", 1], ["bob", 1], [17, 0]],
        Kinds=[["user", "kind", "offer"], ["ann", "shoes", 0.9], ["bob", "tea", 0.8]],
        Queries=[["kind"], ["shoes"], ["tea"]],
    )
    name = folder.write(f"book.{suffix}", content)
    pool = f"""[pools.p]
roster = {{ file = "{name}", sheet = "Users", valuation = "top_k" }}
catalog = {{ file = "{name}", sheet = "kinds" }}
"""
    assert folder.replay(None, "--sheet Queries", pool, name).won == NUMBERED
    first = folder.replay(None, name=name)
    assert first.won == RIGHT
    assert "only sheet 'Bids' is read" in first.err
    assert "row 6: 'Total' is left out" in first.err
    assert "did you mean 'Bids'" in folder.replay(None, "--sheet Bds", name=name, status=2).err
    assert json.loads(folder.run(f"select {name} --sheet 1 --k 1 --json").out)["selected"] == ["p1"]


def test_a_cover_sheet_is_passed_over(folder):
    result = folder.replay(workbook("xlsx", Cover=[["Bids"]], Bids=ROWS), name="b.xlsx")
    assert result.won == RIGHT
    assert "only sheet 'Bids' is read, and not 'Cover'" in result.err


def test_a_workbook_is_told_by_content_also_gzipped_on_standard_input(folder):
    assert folder.replay(gzip.compress(workbook("xlsx", Bids=ROWS)), name="-").won == RIGHT


def test_typed_cells_are_never_ambiguous_and_dates_are_no_offers(folder):
    day = datetime.datetime(2026, 1, 5)
    rows = [["id", "when", "a", "b"], [17, day, 1.234, "0,5"], [day, day, 800, "900,5"]]
    won = folder.replay(workbook("xlsx", Bids=rows), pool=OPEN, name="b.xlsx").won
    assert won == [("17", "a", 1.234), ("2026-01-05", "b", 900.5)]


@pytest.mark.parametrize(("value", "words"), [("#DIV/0!", "#DIV/0!"), ("=1+1", "NOT CALCULATED")])
def test_a_failed_formula_is_not_a_blank(folder, value, words):
    content = edited(ROWS, lambda sheet: sheet.cell(3, 2, value))
    err = folder.replay(content, name="b.xlsx", status=1).err
    assert "b.xlsx, row 3: invalid_offer: column 'ann'" in err
    assert words in err


def test_nor_is_it_in_an_ods_file(folder):
    file = io.BytesIO()
    failed = b'xmlns:c="urn:calcext" c:value-type="error" office:value-type="string" '
    rows = [*ROWS[:2], ["p2", "#REF!", 0.8]]
    with (
        zipfile.ZipFile(io.BytesIO(workbook("ods", Bids=rows))) as old,
        zipfile.ZipFile(file, "w") as new,
    ):
        for name in old.namelist():
            cell = rb"<table:table-cell [^>]*>(?=<text:p>#REF!)"
            blank = b'<table:table-cell %s office:string-value="">' % failed
            new.writestr(name, re.sub(cell, blank, old.read(name)))
    err = folder.replay(file.getvalue(), name="b.ods", status=1).err
    assert "row 3: invalid_offer: column 'ann': '#REF!'" in err


def test_merged_cells_hold_for_each_row(folder):
    rows = [["id", "desk", "x", "y"], ["a", "metro", 5, 0], ["b", None, 0, 4]]
    folder.write("b.xlsx", edited(rows, lambda sheet: sheet.merge_cells("B2:B3")))
    assert json.loads(folder.run("select b.xlsx --group desk --json").out)["selected"] == ["a"]


def test_what_a_workbook_unpacks_to_is_limited(folder):
    far = edited(ROWS, lambda sheet: sheet.cell(1_000_000, 16_000, "x"))
    nearer = edited(ROWS, lambda sheet: sheet.cell(900_000, 100, "x"))
    for content in far, nearer:
        assert "unpacks to more than" in folder.replay(content, name="b.xlsx", status=2).err
    file = io.BytesIO(workbook("xlsx", Bids=ROWS))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * (20 << 20))
    assert "gzip_expansion" in folder.replay(file.getvalue(), name="b.xlsx", status=2).err


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("id"),
        FRAME.set_index("id").rename_axis(None),
        FRAME.astype({"ann": "float32", "id": "category"}),
        FRAME.assign(at=pd.to_datetime([1, 2])),
        FRAME.melt("id", var_name="user", value_name="offer"),
    ],
)
def test_parquet(folder, frame):
    assert folder.replay(frame.to_parquet(), pool=OPEN, name="log.parquet").won == RIGHT


def test_parquet_names_its_extra(folder, monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install '.[parquet]'" in folder.replay(content, name="l.parquet", status=2).err


def test_a_matrix(folder):
    assert "--header id,USER,USER" in folder.replay(npy(MATRIX), name="m.npy", status=2).err
    for matrix in MATRIX, MATRIX.astype(">f4"), np.asfortranarray(MATRIX):
        assert folder.replay(npy(matrix), "--header ann,bob", name="m.npy").won == NUMBERED
    turned = npy(MATRIX.T)
    assert folder.replay(turned, "--header ann,bob --transpose", name="m.npy").won == NUMBERED
    assert json.loads(folder.run("select m.npy --k 1 --json").out)["selected"] == ["2"]
    assert json.loads(folder.run("select m.npy --k 1 --json --transpose").out)["selected"] == ["1"]


class Planted:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    "content",
    [
        npy(np.array([[Planted()]])),
        npy(np.zeros((2, 2, 2))),
        npy(MATRIX).replace(b"(2, 2)", b"(9999999999, 2)"),
        npy(MATRIX)[:-3],
    ],
    ids=["objects", "cube", "huge", "cut"],
)
def test_only_a_whole_matrix_of_numbers_is_read(folder, content):
    assert "m.npy" in folder.replay(content, "--header ann,bob", name="m.npy", status=2).err
    assert not (folder.path / "unpickled").exists()


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods", "parquet", "npy"])
def test_damage_never_crashes(suffix):
    is_workbook = suffix not in ("parquet", "npy")
    whole = FRAME.to_parquet() if suffix == "parquet" else npy(MATRIX)
    whole = workbook(suffix, Bids=ROWS) if is_workbook else whole
    rng = random.Random(suffix)
    with quietly():
        for _ in range(8 if is_workbook else 150):
            at = rng.randrange(8, len(whole))
            overwritten = whole[:at] + rng.randbytes(4) + whole[at + 4 :]
            logs(b"\0" + rng.choice([mutated(whole, rng), overwritten, whole[:at]]))
