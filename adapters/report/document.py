"""What every HTML report shares. It loads nothing from outside, and runs no script."""

from collections.abc import Iterable
from html import escape

_STYLE = """
:root { color-scheme: light dark; --text: #1c2430; --page: #fff; --line: #e2e6ec; --fill: #cfe4f3 }
@media (prefers-color-scheme: dark) {
  :root { --text: #e6eaf0; --page: #10151c; --line: #2c3644; --fill: #24455f }
}
body { font: 15px/1.5 system-ui, sans-serif; color: var(--text); background: var(--page);
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem } h1, h2, p { overflow-wrap: break-word }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
          gap: 1.5rem }
figure { margin: 0 } figcaption, h3 { font-weight: 600; font-size: 1rem }
svg { width: 100%; height: auto; fill: currentColor }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
tr { break-inside: avoid }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid var(--line) }
td { white-space: nowrap;
     background: linear-gradient(to right, var(--fill) var(--part, 0%), transparent 0) }
th:first-child, td:first-child { text-align: left }
td:first-child { max-width: 11rem; overflow: hidden; text-overflow: ellipsis;
  unicode-bidi: isolate }
@media (max-width: 30rem) {
  th, td { padding: .2rem .35rem; font-size: .9rem }
  .explained tr > :nth-child(2) { display: none }
}
"""


def document(title: str, sections: Iterable[str]) -> str:
    """A whole HTML page. The title is escaped here, and the sections must be HTML already."""
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style>
<h1>{escape(title)}</h1>
{"".join(sections)}
</html>
"""


def html_table(headings: Iterable[str], rows: Iterable[str], explained: bool = False) -> str:
    """A table of rows that are HTML already. If too wide, it scrolls sideways and not the page.

    In an `explained` one the second column only explains the first, and a phone leaves it out.
    """
    head = "".join(f"<th>{escape(heading)}" for heading in headings)
    body, kind = "".join(f"<tr>{row}" for row in rows), "table explained" if explained else "table"
    return f'<div class="{kind}"><table><tr>{head}{body}</table></div>'


def html_cells(texts: Iterable[str]) -> str:
    """The cells of one row, escaped. Each has its text as a tooltip, in case it is cut short."""
    return "".join(f'<td title="{escape(text)}">{escape(text)}' for text in texts)
