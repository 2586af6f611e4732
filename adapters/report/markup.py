"""Building HTML so that users' text stays text: whatever is not `Html` already is escaped."""

import functools
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import NamedTuple, TypeAlias


class Html(str):
    """Markup that is safe as it stands."""

    __slots__ = ()


Content: TypeAlias = "str | Iterable[Content] | None"


class Column(NamedTuple):
    """A table's column. Its `kind` may have `number`, `prose`, and `minor` to hide on a phone."""

    heading: str
    kind: str = ""


def join(*parts: Content) -> Html:
    """The parts one after another, without those that are None."""
    return Html("".join(map(_as_markup, parts)))


def _as_markup(part: Content) -> str:
    if isinstance(part, str):
        return part if isinstance(part, Html) else escape(part)
    return "" if part is None else join(*part)


def tag(name: str, /, *children: Content, **attributes: object) -> Html:
    """An element. In an attribute's name `_` stands for `-`, and one with no value is left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None and value != ""
    )
    return Html(f"<{name}{written}>{join(*children)}</{name}>")


def paragraphs(*sentences: str) -> Html:
    return join(tag("p", each) for each in sentences if each)


def card(title: str, *content: Content) -> Html:
    """What one section of a page holds."""
    return join(tag("h2", title), *content)


def figures(*pairs: tuple[str, str]) -> Html:
    """Large figures side by side, each above its label."""
    return tag("div", (tag("p", tag("strong", x), label) for x, label in pairs), class_="figures")


def meter(share: float | None, text: str | None = None) -> Html:
    """A share from 0 to 1 as a bar, beside its percentage or another text."""
    if share is None:
        return join("-")
    share = min(1.0, share)  # An amount can be cut to below what is used.
    bar = tag("progress", value=f"{share:.3f}", aria_hidden="true")
    return join(f"{share:.0%}" if text is None else text, bar)


def table(
    columns: Sequence[Column], rows: Iterable[Sequence[str]], is_stacked: bool = False
) -> Html:
    """A table. On a phone, a stacked one wraps each row, with a heading before each cell."""

    def cell(column: Column, content: str) -> Html:
        # A long name is cut short, so it is also a tooltip.
        title = None if isinstance(content, Html) or column.kind or len(content) < 12 else content
        label = column.heading if is_stacked else None
        return tag("td", content, class_=column.kind, title=title, data_label=label)

    head = tag("tr", (tag("th", each.heading, class_=each.kind) for each in columns))
    body = (tag("tr", map(cell, columns, row)) for row in rows)
    return tag("div", tag("table", head, body), class_="table stacked" if is_stacked else "table")


def sections(cards: dict[str, Html | None]) -> Html:
    """The cards that apply, in order. The style sheet lays each out by its name."""
    return tag("main", (tag("section", x, class_=name) for name, x in cards.items() if x))


@functools.cache
def style_sheet() -> str:
    return (files("adapters.report") / "style.css").read_text("utf-8")


def document(title: str, parts: Iterable[Html]) -> str:
    """A whole page, which loads nothing from outside and runs no script."""
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
{tag("title", title)}<style>{style_sheet()}</style>
{tag("header", tag("h1", title))}
{join(parts)}
</html>
"""
