"""Tables, read back by other parsers: the standard library's for CSV, and markdown-it for Markdown."""

import csv
import io
import re

import pytest
from markdown_it import MarkdownIt

from lfopt.report.tables import Column, Table, text_of_cell

COLUMNS = [Column("name", "Name"), Column("psnr", "PSNR", 2, "max"), Column("mse", "MSE×100", 1, "min")]
FORMULAS = ["=3+3", "x;=3+3", "x;  +3", "x\t-3+3", "x,@SUM(A1)", "x|=3", "x\n=3", "x\r=3", 'x;"=3+3"', " =1", ";;=1;=2"]
MARKUP = ["a|b", "*a* _b_ **c**", "`a`", "[a](b)", "<b>a</b>", "a\\|b", "a\\", "&amp;", "~~a~~", "![a](b)", "$a$"]


def named(names):
    return Table(COLUMNS, [{"name": name, "psnr": -1.5} for name in names], protocol=names[0])


def markdown_cells(table):
    """For each row under the head, the tokens of each cell."""
    rows = []
    for token in MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(table.markdown()):
        if token.type == "table_close":
            return rows[1:]
        if token.type == "tr_open":
            rows.append([])
        elif token.type == "inline":
            rows[-1].append(token.children)
    raise AssertionError("It is no table.")


def bold(table):
    return [[any(token.type == "strong_open" for token in cell) for cell in row[1:]] for row in markdown_cells(table)]


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONE])
def test_no_name_becomes_a_formula_however_a_spreadsheet_splits(separator, quoting):
    for name in FORMULAS:
        rows = csv.reader(io.StringIO(named([name]).csv(), newline=""), delimiter=separator, quoting=quoting)
        cells = [cell.lstrip(' "') for row in rows for cell in row]
        assert [cell for cell in cells if cell.startswith(tuple("=+-@")) and cell != "-1.5"] == [], name


def test_ordinary_text_and_numbers_come_back_from_csv_as_they_were():
    names = ["fern", "a-b", "a, b; c", 'say "a"', "Give --layout - or data = 'x'", "Grüße 桜"]
    rows = list(csv.DictReader(io.StringIO(named(names).csv())))
    assert rows == [{"name": name, "psnr": "-1.5", "mse": "", "protocol": "fern"} for name in names]


def test_names_are_plain_text_in_markdown():
    cells = [row[0] for row in markdown_cells(named([*MARKUP, "two\nlines"]))]
    assert {token.type for cell in cells for token in cell} == {"text"}
    assert ["".join(token.content for token in cell) for cell in cells] == [*MARKUP, "two lines"]


def test_names_are_plain_text_in_latex():
    latex = named([r"a_b & 5% #1 $x^2$ ~{\input}", "[1]", "a--b\n\nc"]).latex()
    escaped = r"a\_b \& 5\% \#1 \$x\textasciicircum{}2\$ \textasciitilde{}\{\textbackslash{}input\}"
    assert f"\\caption{{Protocol: {escaped}.}}" in latex
    assert re.findall(r"^(.*) & .* & – \\\\$", latex, re.MULTILINE) == [escaped, "{[}1{]}", "a-{}-b c"]


def test_the_best_is_bold_among_rivals_and_a_printed_tie_is_a_tie():
    rows = [
        {"name": "a", "psnr": 30.001, "mse": 2.0},
        {"name": "a", "psnr": 30.004, "mse": 1.0},
        {"name": "b", "psnr": 20.0, "mse": float("nan")},
        {"name": "b", "psnr": 21.0, "mse": 5.0},
    ]
    means = [{"psnr": 25.0, "mse": 3.0}, {"psnr": 26.0, "mse": 4.0}]
    assert bold(Table(COLUMNS, rows)) == [[True, False], [True, True], [False, False], [False, False]]
    table = Table(COLUMNS, rows, footer=means, rivals="name")
    assert bold(table) == [[True, False], [True, True], [False, False], [True, False], [False, True], [True, False]]
    assert re.findall(r"\\textbf\{(.*?)\}", table.latex()) == ["30.00", "30.00", "1.0", "21.00", "3.0", "26.00"]


def test_names_come_back_from_a_csv():
    names = [*FORMULAS, "o'clock", "a;'b'"]
    rows = csv.DictReader(io.StringIO(named(names).csv(), newline=""))
    assert [text_of_cell(row["name"]) for row in rows] == names
