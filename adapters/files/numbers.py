"""Numbers as spreadsheets write them. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, TypeAlias

from allocator.errors import quote

Mark: TypeAlias = Literal[".", ","]

_PLAIN = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<group>[., '\u2019])([0-9]{2,3}(?P=group))*[0-9]{3})"
    r"((?!(?P=group))(?P<mark>[.,])(?P<fraction>[0-9]*))?"
)


class Numbers:
    """Reads one file's cells, and learns its decimal mark from those that show it."""

    def __init__(self, delimiter: str, declared: Mark | None) -> None:
        self._declared = declared
        self._seen: set[str] = set()
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        self._point_by_default = delimiter != ";"
        self._groups_with_commas = False

    def learn(self, cells: Iterable[str]) -> None:
        for cell in cells:
            try:
                self.read(cell)
            except ValueError:
                continue

    def read(self, cell: str) -> float:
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
        if self._seen == {mark} or (mark == "." and not self._seen and self._point_by_default):
            return True
        if mark == "," and self._seen == {"."} and self._groups_with_commas:
            return False
        raise ValueError(
            f"{quote(cell)} is ambiguous: {mark!r} may be a decimal mark or separate thousands; "
            "say which with `decimal`, or save the numbers without separators"
        )


def _bare(cell: str) -> tuple[str, bool]:
    text = cell
    if not cell.isascii() or "$" in cell:
        text = "".join(
            {"Sc": "", "Zs": " "}.get(unicodedata.category(character), character)
            for character in cell.replace("\u2212", "-")
        ).strip()
    return text.removesuffix("%").rstrip(), text.endswith("%")
