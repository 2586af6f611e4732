"""Numbers as spreadsheets write them. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Final

from adapters.files.layout import Layout
from adapters.files.rows import Exact
from allocator.errors import quote

# As pandas, R, SQL, SAS, spreadsheets and people write that there is no value.
_MISSING = {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"}
_MISSING |= {"(null)", "(blank)", "missing", "\\n", ".", "?", "-", "--", "---", "\u2013", "\u2014"}
# The minus sign, and the full-width digits and signs of East Asian keyboards.
_PLAIN_FORMS = {0x2212: "-"} | {ord(char) + 0xFEE0: char for char in "0123456789.,%+-"}
_CLEAR_POINT: Final = re.compile(r"0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,})")
_PLAIN = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<group>[., '\u2019])([0-9]{2,3}(?P=group))*[0-9]{3})"
    r"((?!(?P=group))(?P<mark>[.,])(?P<fraction>[0-9]*))?"
)


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value, as NA and a dash do.

    Accounting formats write nothing as a dash with a currency sign.
    """
    return cell.lower() in _MISSING or (len(cell) < 12 and _bare(cell)[0] == "-")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    text = _bare(cell)[0]
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


class Numbers:
    """Reads one file's cells, and learns its decimal mark from those that show it."""

    def __init__(self, delimiter: str, layout: Layout) -> None:
        # A cell such as 1.234 that was read as a decimal though its neighbours are in the hundreds.
        self.doubtful: str | None = None
        self._declared, self._option = layout.decimal, layout.option("decimal")
        self._delimiter, self._words = delimiter, dict(layout.values)
        self._has_hundreds = self._groups_with_commas = False
        self._seen: set[str] = set()

    def learn(self, cells: Iterable[str]) -> None:
        """Look through a sample of cells first, so that later ones can show the decimal mark."""
        either_way = None
        for cell in filter(None, cells):
            text = _bare(cell)[0]
            self._has_hundreds |= len(text) == 3 and text.isdigit()
            try:
                self.read(cell)
            except ValueError:
                continue
            if not either_way and type(cell) is not Exact and _EITHER_WAY.fullmatch(text):
                either_way = cell
        is_open = not self._declared and not self._seen and self._delimiter != ","
        if is_open and self._has_hundreds and either_way and self._is_point_likely(either_way):
            self.doubtful = either_way

    def read(self, cell: str) -> float:
        """The number that a cell holds or stands for. Raises ValueError if none or ambiguous."""
        if self._words and cell.casefold() in self._words:
            return self._words[cell.casefold()]
        if type(cell) is Exact or (cell.isdigit() and cell.isascii()):
            return float(cell)
        if "." in self._seen and _CLEAR_POINT.fullmatch(cell):
            return float(cell)
        text, percent = _bare(cell)
        if _EITHER_WAY.fullmatch(text):
            whole, mark, fraction = text[:-4], text[-4], text[-3:]
            text = f"{whole}.{fraction}" if self._is_decimal(mark, cell) else whole + fraction
        elif _PLAIN.fullmatch(text):
            self._note("," if "," in text else "." if "." in text else None, cell)
            text = text.replace(",", ".")
        elif match := _GROUPED.fullmatch(text):
            group = match["group"]
            self._note(match["mark"] or {".": ",", ",": "."}.get(group), cell)
            self._groups_with_commas |= group == ","
            text = f"{match['whole'].replace(group, '')}.{match['fraction'] or 0}"
        else:
            raise ValueError(f"{quote(cell)} is not a number")
        if percent and "e" not in text.lower():
            return float(f"{text}e-2")  # Exactly the decimal, which a division is not.
        return float(text) / 100 if percent else float(text)

    def _note(self, mark: str | None, cell: str) -> None:
        if mark and self._declared and mark != self._declared:
            raise ValueError(f"{quote(cell)} does not use the decimal mark {self._declared!r}")
        if mark:
            self._seen.add(mark)

    def _is_decimal(self, mark: str, cell: str) -> bool:
        if self._declared:
            return mark == self._declared
        if self._seen == {mark} or (mark == "." and not self._seen and self._is_point_likely(cell)):
            return True
        if mark == "," and self._seen == {"."} and self._groups_with_commas:
            return False
        raise ValueError(
            f"{quote(cell)} is ambiguous: {mark!r} may be a decimal mark or separate thousands; "
            f"say which with {self._option}, or save the numbers without separators"
        )

    def _is_point_likely(self, cell: str) -> bool:
        """Whether the point in a cell such as 1.500 is a decimal mark, if no other cell shows."""
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        if self._delimiter == ";":
            return False
        if _bare(cell)[0] != cell and not cell.endswith("%"):
            return self._delimiter == "," and cell[0] in "$\u00a3"  # Money has two decimals.
        # Whatever wrote 800 with no decimals would have written 1.5 and not 1.500.
        return self._delimiter == "," or not (self._has_hundreds and cell.endswith("0"))


def _bare(cell: str) -> tuple[str, bool]:
    text = cell
    if not cell.isascii() or "$" in cell:
        text = "".join(
            {"Sc": "", "Zs": " "}.get(unicodedata.category(character), character)
            for character in cell.translate(_PLAIN_FORMS)
        ).strip()
    return text.removesuffix("%").rstrip(), text.endswith("%")
