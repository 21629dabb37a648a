"""The parts of a self-contained HTML page. Every text goes through `tag`, which escapes it."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

STYLE = Path(__file__).with_name("report.css")
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
MOST_TABLE_ROWS = 200  # shown, to keep the page readable


def tag(name: str, text: object, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    rows = list(rows)
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", cell) for cell in row) for row in rows[:MOST_TABLE_ROWS]]
    more = (
        tag("p", f"And {len(rows) - MOST_TABLE_ROWS} more.") if len(rows) > MOST_TABLE_ROWS else ""
    )
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>{more}'


def chart(svg: str) -> str:
    return f'<div class="wide">{svg}</div>'


def document(title: str, sections: Iterable[str], styles: Sequence[Path] = (STYLE,)) -> str:
    head = f"""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
{tag("title", title)}
<style>{"".join(style.read_text() for style in styles)}</style>"""
    return "\n".join(
        ['<!doctype html>\n<html lang="en">', head, "<body>", *sections, "</body></html>\n"]
    )
