"""The README and the manual, as the tests read them."""

import re
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[2]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
WALKTHROUGHS = [page for page in PAGES if page.name.startswith("walkthrough-")]

_BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    """`code` has its page's line numbers. `<!-- not run: REASON -->` above a block keeps it from being run."""

    language: str
    code: str
    runs: bool


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(found[2], "\n" * text.count("\n", 0, found.start(3)) + found[3], not found[1])
        for found in _BLOCK.finditer(text)
    ]


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))
