"""Python callers are told of keywords, and users of the command of flags."""

import ast
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import lfopt
from lfopt.api.settings import READ_KEYS
from lfopt.cli import app, wording
from lfopt.cli.wording import with_flags
from tests.released.interface import command_line

PACKAGE = Path(lfopt.__file__).parent
FLAGS = {flag.split()[0] for taken in command_line().values() for flag in taken["keywords"]}
ONLY_FOR_COMMANDS = ("cli/", "api/export", "api/frames", "api/compare")


@pytest.fixture(autouse=True)
def no_command(monkeypatch):
    monkeypatch.setattr(wording, "flags_of_optimize_alone", set())


def library_texts():
    """The strings in the code that Python callers reach, other than docstrings and the comments of written files."""
    for file in PACKAGE.rglob("*.py"):
        if not file.relative_to(PACKAGE).as_posix().startswith(ONLY_FOR_COMMANDS):
            nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
            inner = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
            inner |= {node.value for node in nodes if isinstance(node, ast.Expr)}
            strings = [node for node in nodes if isinstance(node, ast.Constant | ast.JoinedStr) and node not in inner]
            yield from (text for text in map(ast.unparse, strings) if not re.match(r"f?.# ", text))


def test_the_library_names_no_flag_and_only_keywords_that_have_one():
    texts = list(library_texts())
    assert [text for text in texts if FLAGS & set(re.findall(r" (--[a-z-]+)", text.replace("'", " ")))] == []
    keywords = {name for text in texts for name in re.findall(r"`(\w+)=", text)}
    assert "resume" in keywords and {"--" + name.replace("_", "-") for name in keywords} <= FLAGS


@pytest.mark.parametrize(
    ("python", "shown"),
    [
        (
            "Use `resume=True`, or `max_vertices=16` and `images=...`.",
            "Use --resume, or --max-vertices 16 and --images.",
        ),
        ("`lfopt.optimize('a.toml', out='my run', resume=True)`", '`lfopt optimize a.toml --out "my run" --resume`'),
        ("Run `lfopt.batch(...)`.", "Run `lfopt batch`."),
        ("runs/downscale=2 and `a=b` and `a=(` are files.", "runs/downscale=2 and `a=b` and `a=(` are files."),
    ],
)
def test_the_command_shows_keywords_as_flags(python, shown):
    assert with_flags(python) == shown


@pytest.mark.parametrize("name", ["info", "optimize", "evaluate", "batch"])
def test_every_command_that_reads_a_data_set_can_be_told_how(name):
    wanted = {"--" + key.replace("_", "-") for key in READ_KEYS if key != "reading"}
    assert wanted <= set(re.findall(r"--[a-z-]+", CliRunner().invoke(app, [name, "--help"]).output))


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("optimize", "--refine-cameras or --downscale 2"),
        ("info", "`lfopt optimize --refine-cameras` or --downscale 2"),
        ("render", "`lfopt optimize --refine-cameras` or `lfopt optimize --downscale 2`"),
    ],
)
def test_advice_names_the_command_that_has_the_flag(name, shown):
    CliRunner().invoke(app, [name, "--help"])
    assert with_flags("`refine_cameras=True` or `downscale=2`") == shown
