"""Putting measured tables into the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print it, and replace what stands between the page's two markers of this name."""
    print(f"{text}\n", flush=True)
    path, between = DOCS / page, re.compile(f"<!-- {name} -->\n.*?<!-- end -->", re.DOTALL)
    content, count = between.subn(
        lambda _: f"<!-- {name} -->\n{text}\n<!-- end -->", path.read_text(encoding="utf-8")
    )
    if count != 1:
        raise LookupError(f"{path} has {count} places for {name}")
    path.write_text(content, encoding="utf-8")
