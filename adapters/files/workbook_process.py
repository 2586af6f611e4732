"""The program that unpacks a workbook.

It prints lines of JSON: all the sheets' names, and then each chosen sheet's name and its rows.
"""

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
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_NOT_CALCULATED = "#NOT CALCULATED"


def main(path: str, sheet: str | None, memory: int) -> None:
    """Print the workbook's rows, using no more than `memory` bytes of memory or of output."""
    for limit, most in (resource.RLIMIT_AS, memory), (resource.RLIMIT_CORE, 0):
        with contextlib.suppress(ValueError, OSError):  # A lower limit is already in force.
            resource.setrlimit(limit, (most, most))
    # As an open file, since its content tells the format and its name may not.
    with open(path, "rb") as file:  # noqa: PTH123
        book = CalamineWorkbook.from_filelike(file)
    print(json.dumps(book.sheet_names))
    room = memory
    for name in _named(book.sheet_names, sheet) if sheet else _visible(book):
        print(json.dumps(name))
        for line, row in enumerate(_rows(path, book.get_sheet_by_name(name)), 1):
            if row.count("") < len(row):
                # A file stores a text once, however many cells hold it.
                room -= sys.stdout.write(json.dumps([line, row], default=_as_text) + "\n")
                if room < 0:
                    raise MemoryError


def _named(names: list[str], wanted: str) -> list[str]:
    """Find a sheet by its name, by its name in any case, or by its number from 1."""
    found = [name for name in names if name == wanted]
    found += [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    found += [name for number, name in enumerate(names, 1) if str(number) == wanted]
    return found[:1]


def _visible(book: CalamineWorkbook) -> list[str]:
    return [
        each.name
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    ]


def _rows(path: str, sheet: CalamineSheet) -> list[list[Any]]:
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    _fill_merged(sheet, rows)
    for line, column, text in _unread_cells(path, sheet.name):
        rows.extend([] for _ in range(line + 1 - len(rows)))
        rows[line].extend([""] * (column + 1 - len(rows[line])))
        rows[line][column] = text
    return rows


def _fill_merged(sheet: CalamineSheet, rows: list[list[Any]]) -> None:
    """Copy each cell that is merged downwards into every row that it spans."""
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _unread_cells(path: str, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Errors and formulas with no saved result, which calamine gives as blanks."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            is_ods = "content.xml" in archive.namelist()
            yield from (_unread_in_ods if is_ods else _unread_in_xlsx)(archive, sheet)


def _unread_in_ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    if b':value-type="error"' not in archive.read("content.xml"):
        return
    line, is_ours = 0, False
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag == f"{_ODS}table":
            line, is_ours = 0, element.get(f"{_ODS}name") == sheet
        elif event == "end" and element.tag == f"{_ODS}table-row":
            column = 0
            for cell in element if is_ours else ():
                if any(key.endswith("}value-type") and x == "error" for key, x in cell.items()):
                    yield line, column, "".join(cell.itertext()).strip() or "#ERROR"
                column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            line += int(element.get(f"{_ODS}number-rows-repeated", 1))
            element.clear()


def _unread_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    member = _member_of(archive, sheet)
    if member is not None and _MAY_BE_UNREAD.search(archive.read(member)):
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
