"""The program that unpacks a sheet. It prints which sheet it chose, then each row as JSON."""

import contextlib
import datetime
import json
import posixpath
import re
import resource
import sys
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_MAY_BE_UNREAD = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")
_REFERENCE = re.compile(r"([A-Z]{1,3})([0-9]+)")
_NOT_CALCULATED = "#NOT CALCULATED"


def main(path: str, sheet: str | None, memory: int) -> None:
    for limit, most in (resource.RLIMIT_AS, memory), (resource.RLIMIT_CORE, 0):
        with contextlib.suppress(ValueError, OSError):  # A lower limit is already in force.
            resource.setrlimit(limit, (most, most))
    # As an open file, since its content tells the format and its name may not.
    with open(path, "rb") as file:  # noqa: PTH123
        book = CalamineWorkbook.from_filelike(file)
    chosen, others = _named(book, sheet) if sheet else _first_in_use(book)
    print(json.dumps({"sheet": chosen and chosen.name, "others": others}))
    if chosen is None:
        return
    rows = chosen.to_python(skip_empty_area=False)
    _fill_merged(chosen, rows)
    for line, column, text in _unread_cells(path, chosen.name):
        rows.extend([] for _ in range(line + 1 - len(rows)))
        rows[line].extend([""] * (column + 1 - len(rows[line])))
        rows[line][column] = text
    for line, row in enumerate(rows, 1):
        if row.count("") < len(row):
            print(json.dumps([line, row], default=_as_text))


def _named(book: CalamineWorkbook, wanted: str) -> tuple[CalamineSheet | None, list[str]]:
    """By its name, by its name in any case, or by its number from 1."""
    names = book.sheet_names
    found = [name for name in names if name == wanted]
    found += [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    found += [name for number, name in enumerate(names, 1) if str(number) == wanted]
    return (book.get_sheet_by_name(found[0]), []) if found else (None, names)


def _first_in_use(book: CalamineWorkbook) -> tuple[CalamineSheet | None, list[str]]:
    sheets = (
        book.get_sheet_by_name(each.name)
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    )
    in_use = (sheet for sheet in sheets if sheet.start is not None)
    return next(in_use, None), [sheet.name for sheet in in_use]


def _fill_merged(sheet: CalamineSheet, rows: list[list[Any]]) -> None:
    """A cell that is merged downwards holds for each row that it spans."""
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _unread_cells(path: str, sheet: str) -> Iterator[tuple[int, int, str]]:
    """An .xlsx sheet's errors and formulas with no saved result, which calamine gives as blanks."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        member = _member_of(archive, sheet)
        if member is None or not _MAY_BE_UNREAD.search(archive.read(member)):
            return
        for _, element in ElementTree.iterparse(archive.open(member)):
            tag = element.tag.rpartition("}")[2]
            if tag == "c" and (match := _REFERENCE.fullmatch(element.get("r", ""))):
                value, kind = element.findtext("{*}v"), element.get("t", "n")
                if kind == "e" or (kind == "n" and not value and element.find("{*}f") is not None):
                    letters = enumerate(reversed(match[1]))
                    column = sum((ord(letter) - 64) * 26**place for place, letter in letters)
                    yield int(match[2]) - 1, column - 1, value or _NOT_CALCULATED
            elif tag == "row":
                element.clear()


def _member_of(archive: zipfile.ZipFile, sheet: str) -> str | None:
    index, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    names = set(archive.namelist())
    if not {index, links} <= names:
        return None
    targets = {
        x.get("Id"): x.get("Target", "") for x in ElementTree.parse(archive.open(links)).iter()
    }
    for element in ElementTree.parse(archive.open(index)).iterfind(".//{*}sheet"):
        if element.get("name") == sheet:
            link = next((id for key, id in element.items() if key.endswith("}id")), None)
            member = posixpath.join("/xl", targets.get(link, "")).lstrip("/")
            return member if member in names else None
    return None


def _as_text(value: object) -> str:
    is_moment = isinstance(value, datetime.datetime)
    return str(value).removesuffix(" 00:00:00") if is_moment else str(value)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
