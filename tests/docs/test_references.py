"""Every link, command and flag in the manual exists."""

import re
from collections import Counter

import pytest
import typer

from lfopt.cli import app
from tests.docs.pages import PAGES, blocks, prose

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)
    return {f"{slug}-{index}" if index else slug for slug, count in counts.items() for index in range(count)}


def links(page):
    """The file and the anchor of each link into the checkout."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    parts = [target.partition("#") for target in targets if not re.match("[a-z]+:", target)]
    return [((page.parent / file).resolve() if file else page, anchor) for file, _, anchor in parts]


@each_page
def test_links_lead_somewhere(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    readme, *manual = PAGES
    assert {file for file, _ in links(readme)} >= set(manual)


@each_page
def test_commands_have_the_flags_that_they_are_shown_with(page):
    shell = "\n".join(block.code for block in blocks(page) if block.language in ("", "sh")).replace("\\\n", " ")
    for line in re.findall(r"^lfopt ([^#|\n]*)", shell, re.MULTILINE):
        command, words = typer.main.get_command(app), line.split()
        while hasattr(command, "commands") and not words[0].startswith("-"):
            command = command.commands[words.pop(0)]
        known = {"--help", *(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))}
        assert set(re.findall(r"(?<![\w-])--[a-z-]+", line)) <= known, line
